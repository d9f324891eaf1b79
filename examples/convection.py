"""A wave packet carried across a periodic square (Giri & Sen, problem 6), in plain petsc4py.

    mpiexec -n 4 python convection.py -ts_irkpetsc_scheme S3B2

With ``-assembled`` the equation ``u' + c (Mx⁻¹ Qx + My⁻¹ Qy) u = 0`` is multiplied by ``Mx My``.
All its matrices are then sparse, so that any of PETSc's preconditioners will do.
"""

import numpy as np

import irkpetsc

irkpetsc.register()  # This starts PETSc with the command line.
from petsc4py import PETSc  # noqa: E402

options = PETSc.Options()
side, speed, points = options.getReal("side", 60.0), 0.5, options.getInt("points", 600)
h = side / points
grid = PETSc.DMDA().create([points, points], boundary_type=["periodic"] * 2, stencil_width=0)
dx, dy = (irkpetsc.compact_derivative(grid, axis, "lele6", spacing=h) for axis in "xy")


def exact(t: float) -> np.ndarray:
    x, y = np.meshgrid(*((h * np.arange(*span) - speed * t) % side for span in grid.getRanges()))
    envelope = np.exp(-((x - side / 2) ** 2 + (y - side / 2) ** 2) * 180 / side**2)
    return (envelope * np.sin(2 * np.pi * (x + y))).ravel()


u = grid.createGlobalVec()
u.array = exact(0)
work = u.duplicate()
ts = PETSc.TS().create()

if options.getBool("assembled", False):
    mass = dx.M.matMult(dy.M)
    transport = speed * (dy.M.matMult(dx.Q) + dx.M.matMult(dy.Q))

    def residual(ts, t, u, slope, f):
        mass.mult(slope, f)
        transport.multAdd(u, f, f)

    def jacobian(ts, t, u, slope, shift, J, P):
        P.zeroEntries()
        P.axpy(1, transport, P.Structure.SUBSET_NONZERO_PATTERN)
        P.axpy(shift, mass, P.Structure.SUBSET_NONZERO_PATTERN)

    ts.setIFunction(residual, work)
    ts.setIJacobian(jacobian, J := transport + mass)
else:

    class Convection:
        def mult(self, matrix, u, rate):
            dx.D.mult(u, rate)
            dy.D.mult(u, work)
            rate.axpby(-speed, -speed, work)

    J = PETSc.Mat().createPython(dx.D.getSizes(), Convection())
    J.setUp()
    ts.setRHSFunction(lambda ts, t, u, rate: J.mult(u, rate), u.duplicate())
    ts.setRHSJacobian(lambda *_: None, J)

ts.setType("irkpetsc")
ts.setTimeStep(0.9 * h / speed)
ts.setMaxTime(7.2)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setFromOptions()
ts.solve(u)

u.array -= exact(ts.getTime())
PETSc.Sys.Print(f"steps {ts.getStepNumber()} error {u.norm() / points:.6e}")
for thing in (ts, J, dx, dy):
    thing.destroy()
