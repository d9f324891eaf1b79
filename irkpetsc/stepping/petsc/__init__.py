"""What faces PETSc: the TS type, its options, and the calls that petsc4py lacks."""
