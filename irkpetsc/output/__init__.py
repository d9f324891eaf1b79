"""Result files: HDF5, XDMF and checkpoints. Importing this starts neither MPI nor PETSc."""
