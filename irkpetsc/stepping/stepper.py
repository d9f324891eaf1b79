"""The name by which compiled programs may ask PETSc's ``python`` type for the stepper."""

from irkpetsc.stepping.petsc.stepper import Stepper as Stepper
