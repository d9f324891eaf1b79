"""Butcher tableaux as plain values. Nothing here needs PETSc or MPI."""

from irkpetsc.schemes.catalogue import catalogue_names, load_tableau
from irkpetsc.schemes.files.writing import write_tableau
from irkpetsc.schemes.tableau import Tableau

__all__ = ["Tableau", "catalogue_names", "load_tableau", "write_tableau"]
