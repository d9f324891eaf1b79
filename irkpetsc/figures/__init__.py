"""Every picture. Importing this starts neither MPI, PETSc nor Matplotlib."""
