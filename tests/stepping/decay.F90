! u' = -u^2 on a shared vector, with no Jacobian. Nothing in it knows of irkpetsc.
#include <petsc/finclude/petscts.h>

subroutine rate(ts, t, u, f, context, ierr)
  use petscts
  implicit none
  TS :: ts
  PetscReal :: t
  Vec :: u, f
  PetscInt :: context
  PetscErrorCode :: ierr

  call VecPointwiseMult(f, u, u, ierr)
  call VecScale(f, -1d0, ierr)
end subroutine

program decay
  use petscts
  implicit none
  external :: rate
  TS :: ts
  Vec :: u
  PetscInt :: points = 7, context = 0
  PetscReal :: error
  PetscErrorCode :: ierr
  character(len=40) :: line

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(VecCreateMPI(PETSC_COMM_WORLD, PETSC_DECIDE, points, u, ierr))
  PetscCallA(VecSet(u, 1d0, ierr))
  PetscCallA(TSCreate(PETSC_COMM_WORLD, ts, ierr))
  PetscCallA(TSSetRHSFunction(ts, PETSC_NULL_VEC, rate, context, ierr))
  PetscCallA(TSSetTimeStep(ts, 0.1d0, ierr))
  PetscCallA(TSSetMaxTime(ts, 1d0, ierr))
  PetscCallA(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP, ierr))
  PetscCallA(TSSetFromOptions(ts, ierr))
  PetscCallA(TSSolve(ts, u, ierr))
  PetscCallA(VecShift(u, -0.5d0, ierr))
  PetscCallA(VecNorm(u, NORM_INFINITY, error, ierr))
  write (line, '(a, es10.3, a)') 'error ', error, new_line('a')
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, trim(line), ierr))
  PetscCallA(TSDestroy(ts, ierr))
  PetscCallA(VecDestroy(u, ierr))
  PetscCallA(PetscFinalize(ierr))
end program
