"""Derivatives, closures and filters as plain values. Nothing here needs PETSc or MPI."""
