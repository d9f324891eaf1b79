"""The slow vortex and the channel in Dedalus, with all that is linear taken implicitly."""

import logging

import dedalus.public as d3
import numpy as np
import serving
from numpy.polynomial import Chebyshev


def _stepped(problem, stepper, steps, end):
    solver = problem.build_solver(getattr(d3, stepper))
    yield
    for _ in range(steps):
        solver.step(end / steps)


def vortex(n, steps, stepper, stream):
    """``stream`` is the speed whose advection is implicit."""
    coordinates = d3.CartesianCoordinates("x", "y")
    layout = d3.Distributor(coordinates, dtype=float)
    bases = [d3.RealFourier(coordinates[name], n, (0, 16)) for name in "xy"]
    x, y = layout.local_grids(*bases)
    excess, p = (layout.Field(bases=bases) for _ in range(2))
    w = layout.VectorField(coordinates, bases=bases)
    rho, u, v, p["g"] = serving.vortex(0, x, y)
    excess["g"], w["g"] = rho - 1, [u - stream, v]

    def carried(field):
        change = d3.TimeDerivative(field)
        return change + stream * d3.Differentiate(field, coordinates["x"]) if stream else change

    problem, swelling, slope = d3.IVP([excess, w, p]), d3.div(w), d3.grad(p)
    problem.add_equation((carried(excess) + swelling, -d3.div(excess * w)))
    problem.add_equation((carried(w) + slope, excess / (1 + excess) * slope - w @ d3.grad(w)))
    problem.add_equation((carried(p) + 1e4 * swelling, -w @ slope - 1.4 * p * swelling))
    yield from _stepped(problem, stepper, steps, 1.0)
    yield ((1 + excess["g"]) * w["g"][1]).T, x, y


def channel(n, steps, stepper, shape, speed, is_compressible=True, mach=0.01, nu=1e-4):
    """For the departure w from the stream. Incompressible flow differs by the square of `mach`."""
    coordinates = d3.CartesianCoordinates("x", "y")
    layout = d3.Distributor(coordinates, dtype=float)
    along = d3.RealFourier(coordinates["x"], n[0], (0, 2 * np.pi))
    across = d3.ChebyshevT(coordinates["y"], n[1], (-1, 1))
    (x, y), (ex, ey) = layout.local_grids(along, across), coordinates.unit_vector_fields(layout)
    p, heat = (layout.Field(bases=(along, across)) for _ in range(2))
    w = layout.VectorField(coordinates, bases=(along, across))
    stream, shear = (layout.Field(bases=across) for _ in range(2))
    psi, c = Chebyshev(np.array(shape) @ [1, 1j]), complex(*speed)
    f, f1, f3 = (np.exp(1j * x) * psi.deriv(k)(y) for k in (0, 1, 3))
    stream["g"], shear["g"], w["g"] = 1 - y**2, -2 * y, [f1.real, f.imag]
    p["g"] = ((c - 1 + y**2) * f1 - 2 * y * f - 1j * nu * (f3 - f1)).real
    heat["g"] = 0.4 * mach**2 * (0.71 * (1 - y**4) / 3 + p["g"])
    taus = [layout.VectorField(coordinates, bases=along) for _ in range(2)]
    taus += [layout.Field(bases=along) for _ in range(2)]
    lifts = [d3.Lift(tau, across.derivative_basis(1), -1) for tau in taus]

    def carried(field):
        return d3.TimeDerivative(field) + stream * d3.Differentiate(field, coordinates["x"])

    gradient = d3.grad(w) + ey * lifts[0]
    swelling, advection = d3.trace(gradient), w @ d3.grad(w)
    motion = carried(w) + shear * (ey @ w) * ex + lifts[1]
    force, vanishing = nu * d3.div(gradient) - d3.grad(p), [w(y=-1), w(y=1)]
    if is_compressible:
        problem, squeeze = d3.IVP([p, w, heat, *taus]), 1.4 * mach**2 * p
        force, extra = force + nu / 3 * d3.grad(swelling), (heat - squeeze) / (1 + squeeze)
        strain = gradient + shear * ey * ex
        strain = strain + d3.transpose(strain)
        friction = 0.4 * nu * (d3.trace(strain @ strain) / 2 - 2 / 3 * swelling**2)
        conduction = nu / 0.71 * d3.div(d3.grad(heat) + ey * lifts[2])
        heating = 1.4 * (mach**2 * friction * (1 + extra) + extra * conduction)
        equations = [
            (
                carried(p) + (swelling - conduction) / mach**2,
                friction - w @ d3.grad(p) - 1.4 * p * swelling,
            ),
            (motion - force, extra * force - advection),
            (
                carried(heat) + 0.4 * swelling - 1.4 * conduction + lifts[3],
                heating - w @ d3.grad(heat) - 0.4 * heat * swelling,
            ),
        ]
        vanishing += [heat(y=-1), heat(y=1)]
    else:
        problem = d3.IVP([p, w, gauge := layout.Field(), *taus[:2]])
        equations, vanishing = (
            [(motion - force, -advection)],
            [swelling + gauge, *vanishing, d3.integ(p)],
        )
    for equation in equations + [(each, 0) for each in vanishing]:
        problem.add_equation(equation)
    yield from _stepped(problem, stepper, steps, 100.0)
    yield w["g"][1].T, x, y


logging.disable(logging.WARNING)
serving.serve(vortex=vortex, channel=channel)
