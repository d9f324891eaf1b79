/* The heat equation on a DMDA with local functions. Nothing in it knows of irkpetsc.
   `irkpetsc doctor` prints the options that make it use irkpetsc.Stepper. */
#include <petscdmda.h>
#include <petscts.h>

static PetscErrorCode Residual(DMDALocalInfo *grid, PetscReal t, PetscScalar *u, PetscScalar *rate, PetscScalar *f, void *context)
{
  PetscReal scale = PetscSqr(grid->mx - 1);

  for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
    if (i == 0 || i == grid->mx - 1) f[i] = u[i];
    else f[i] = rate[i] - scale * (u[i - 1] - 2 * u[i] + u[i + 1]);
  }
  return 0;
}

static PetscErrorCode Jacobian(DMDALocalInfo *grid, PetscReal t, PetscScalar *u, PetscScalar *rate, PetscReal shift, Mat J, Mat P, void *context)
{
  PetscReal scale = PetscSqr(grid->mx - 1);

  for (PetscInt i = grid->xs; i < grid->xs + grid->xm; i++) {
    PetscInt    columns[] = {i - 1, i, i + 1};
    PetscScalar row[]     = {-scale, shift + 2 * scale, -scale};

    if (i == 0 || i == grid->mx - 1) PetscCall(MatSetValue(P, i, i, 1, INSERT_VALUES));
    else PetscCall(MatSetValues(P, 1, &i, 3, columns, row, INSERT_VALUES));
  }
  PetscCall(MatAssemblyBegin(P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(P, MAT_FINAL_ASSEMBLY));
  return 0;
}

int main(int argc, char **argv)
{
  const PetscInt  points = 41;
  const PetscReal end = 0.1, h = 1.0 / (points - 1);
  DM              grid;
  TS              ts;
  Vec             u, start;
  PetscInt        first, last, steps;
  PetscReal       error;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(DMDACreate1d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, points, 1, 1, NULL, &grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMDATSSetIFunctionLocal(grid, INSERT_VALUES, (void *)Residual, NULL));
  PetscCall(DMDATSSetIJacobianLocal(grid, (void *)Jacobian, NULL));

  PetscCall(DMCreateGlobalVector(grid, &u));
  PetscCall(VecGetOwnershipRange(u, &first, &last));
  for (PetscInt i = first; i < last; i++) PetscCall(VecSetValue(u, i, PetscSinReal(PETSC_PI * i * h), INSERT_VALUES));
  PetscCall(VecAssemblyBegin(u));
  PetscCall(VecAssemblyEnd(u));
  PetscCall(VecDuplicate(u, &start));
  PetscCall(VecCopy(u, start));

  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, grid));
  PetscCall(TSSetType(ts, TSBEULER));
  PetscCall(TSSetTimeStep(ts, 0.01));
  PetscCall(TSSetMaxTime(ts, end));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_MATCHSTEP));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));

  /* The start is an eigenvector of the second difference. */
  PetscCall(VecAXPY(u, -PetscExpReal(-end * PetscSqr(2 * PetscSinReal(PETSC_PI * h / 2) / h)), start));
  PetscCall(VecNorm(u, NORM_INFINITY, &error));
  PetscCall(TSGetStepNumber(ts, &steps));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "steps %d error %.3e\n", (int)steps, (double)error));

  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&start));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFinalize());
  return 0;
}
