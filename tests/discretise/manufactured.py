"""Equations written with ``rate``, each forced so that SymPy knows its exact solution."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import sympy
from discretise.cases import skewed
from sympy import cos, exp, sin

import irkpetsc
from irkpetsc import Axis, Dirichlet, Problem, Source, Wall, clustered

t, x, y, z = POSITION = sympy.symbols("t x y z")
TURN = 2 * np.pi

OURS = SimpleNamespace(
    dx=irkpetsc.dx, dy=irkpetsc.dy, dz=irkpetsc.dz, lap=irkpetsc.laplacian, exp=np.exp, cos=np.cos
)
SYMPYS = SimpleNamespace(
    **{f"d{s}": lambda f, s=s: sympy.diff(f, s) for s in (x, y, z)},
    lap=lambda f: sum(sympy.diff(f, s, 2) for s in (x, y, z)),
    exp=exp,
    cos=cos,
)

RING, STRETCHED = Axis(0, TURN, 24), Axis(0, TURN, 32, mapping=clustered(2))
EVEN, ODD = (Axis(0, np.pi, 17, wall, mapping=clustered(1.5)) for wall in (Wall(), Wall("u")))
HELD = Axis(0, 2, 49, Dirichlet(u=0), mapping=skewed)
TRAVELLING, STANDING = sin(x - t) / 2, cos(t) * cos(x) / 2

#: The rate, the solution, the axes, and the order in space that their ends allow.
EQUATIONS = {
    "third": (lambda D, x, u: -D.dx(3 * u**2) - D.dx(D.dx(D.dx(u))), TRAVELLING, [RING], 6),
    "third, stretched": (lambda D, x, u: D.dx(D.dx(D.dx(u))), TRAVELLING, [STRETCHED], 6),
    "fourth": (lambda D, x, u: -u * D.dx(u) - D.lap(u + D.lap(u)), TRAVELLING, [RING], 6),
    "fourth, even walls": (lambda D, x, u: D.lap(u**3 - D.lap(u)), STANDING, [EVEN], 6),
    "fourth, odd walls": (lambda D, x, u: -D.lap(D.lap(u)), cos(t) * sin(x), [ODD], 6),
    "biharmonic": (lambda D, x, u: -D.lap(D.lap(u)), sin(x - t) * cos(y), [RING, EVEN], 6),
    "mixed": (lambda D, x, u: D.lap(u) + D.dx(D.dy(u)), sin(x + y - t), [RING, STRETCHED], 6),
    "mixed, held": (
        lambda D, x, u: D.lap(u) + D.dy(D.dx(u)),
        sin(x + y - t),
        [Axis(0, TURN, 32), HELD],
        4,
    ),
    "mixed, 3D": (
        lambda D, x, u: D.dx(D.dy(D.dz(u))) / 4 - D.dz(u * u) / 4,
        sin(x + y + z - t) / 2,
        [Axis(0, TURN, 10), Axis(0, TURN, 9), Axis(0, TURN, 12)],
        6,
    ),
    "varying diffusion": (lambda D, x, u: D.dx((2 + D.cos(x)) * D.dx(u)), STANDING, [EVEN], 6),
    "nonlinear diffusion": (lambda D, x, u: D.dx(D.exp(u) * D.dx(u)), TRAVELLING, [STRETCHED], 6),
    "nonlinear, held": (lambda D, x, u: D.dx((1 + u**2) * D.dx(u)), TRAVELLING, [HELD], 4),
    "of the slope": (lambda D, x, u: D.dx(D.dx(u) + D.dx(u) ** 3), TRAVELLING, [RING], 6),
    "thin film": (lambda D, x, u: -D.dx((2 + u) ** 3 * D.dx(D.lap(u))) / 8, STANDING, [EVEN], 6),
    "eikonal": (
        lambda D, x, u: D.exp(-(D.dx(u) ** 2 + D.dy(u) ** 2)),
        sin(x + y - t) / 4,
        [RING] * 2,
        6,
    ),
}


@cache
def problem(name):
    rate, solution, axes, _ = EQUATIONS[name]
    names = POSITION[: 1 + len(axes)]
    exact = sympy.lambdify(names, solution)
    source = sympy.lambdify(names, solution.diff(t) - rate(SYMPYS, x, solution), cse=True)
    axes = [replace(a, left=Dirichlet(u=exact)) if a is HELD else a for a in axes]
    return Problem(
        fields="u",
        axes=axes,
        rate=lambda x, u: rate(OURS, x, u),
        terms=Source(source),
        exact=exact,
        t_end=0.2,
        dt=0.05,
        scheme="radau-iia4",
    )
