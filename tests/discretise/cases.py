"""Small problems with exact solutions, one for each kind of term and boundary."""

import numpy as np

from irkpetsc import (
    Advection,
    Axis,
    Diffusion,
    Dirichlet,
    Flux,
    Outflow,
    Periodic,
    Problem,
    Source,
    Wall,
    clustered,
)

PI = np.pi


def skewed(s):
    """A mapping with no symmetry at either end."""
    return np.expm1(s) / np.expm1(1)


def inflow():
    def wave(t, x):
        return np.sin(2 * PI * (x - t))

    axis = Axis(0, 1, 41, Dirichlet(u=wave), Outflow(), skewed)
    return Problem(fields="u", axes=axis, terms=Advection(x=1), exact=wave, t_end=0.7)


def oblique_inflow():
    def wave(t, x, y):
        return np.sin(3 * (x - t) + 2 * (y + t / 2))

    held = Dirichlet(u=wave)
    axes = [Axis(0, 1, 29, held, Outflow()), Axis(0, 1, 31, Outflow(), held)]
    return Problem(fields="u", axes=axes, terms=Advection(x=1, y=-0.5), exact=wave, t_end=0.5)


def piston():
    """Sound driven from one end of a pipe, and reflected at the other."""

    def u(t, x):
        return np.sin(4 * (1 - x)) * np.sin(4 * t + 1)

    def p(t, x):
        return -np.cos(4 * (1 - x)) * np.cos(4 * t + 1)

    return Problem(
        fields=["p", "u"],
        axes=Axis(0, 1, 41, Dirichlet(u=u), Wall("u")),
        terms=Advection(x={"p": {"u": 1}, "u": {"p": 1}}),
        exact={"p": p, "u": u},
        t_end=1,
    )


def driven_stream():
    """Sound that runs both ways in a stream, given by its velocity upstream and pressure down."""

    def p(t, x):
        return np.sin(3 * (x - 1.5 * t)) + np.cos(2 * (x + 0.5 * t))

    def u(t, x):
        return np.sin(3 * (x - 1.5 * t)) - np.cos(2 * (x + 0.5 * t))

    axis = Axis(0, 1, 41, Dirichlet(u=u), Dirichlet(p=p))
    terms = Advection(x=[[0.5, 1], [1, 0.5]])
    return Problem(fields=["p", "u"], axes=axis, terms=terms, exact=[p, u], t_end=0.5)


def forced():
    """Manufactured: u = sin(x - 3 t), with a varying speed, decay and a source."""

    def source(t, x, c, u):
        return np.sin(x - 3 * t) - u + (c - 3) * np.cos(x - 3 * t)

    return Problem(
        fields="u",
        axes=Axis(0, 2 * PI, 32),
        coefficients={"c": lambda x: 1 + np.sin(x) / 2},
        terms=[Advection(x=lambda c: c), Source(source)],
        exact=lambda t, x: np.sin(x - 3 * t),
        t_end=1,
    )


def changing_medium():
    """Manufactured, with a matrix that depends on position and time."""

    def matrix(t, x):
        return [[0, 2 + np.sin(x + t)], [1 + t, np.cos(x) / 2]]

    def source(t, x):
        (_, b), (c, d) = matrix(t, x)
        p_x, u_x = np.cos(x - t), -np.sin(x + 2 * t)
        return [-p_x + b * u_x, 2 * u_x + c * p_x + d * u_x]

    return Problem(
        fields=["p", "u"],
        axes=Axis(0, 2 * PI, 32),
        terms=[Advection(x=matrix), Source(source)],
        exact=lambda t, x: [np.sin(x - t), np.cos(x + 2 * t)],
        t_end=1,
    )


def linear_flux():
    """Steady transport of a density in a varying stream, with a travelling disturbance."""

    def exact(t, x):
        return (1 + np.sin(x + np.sin(x) / 2 - t) / 2) * (1 + np.cos(x) / 2)

    flux = Flux(x=lambda x, u: u / (1 + np.cos(x) / 2))
    return Problem(fields="u", axes=Axis(0, 2 * PI, 40), terms=flux, exact=exact, t_end=1)


def nonlinear():
    """Manufactured, with a nonlinear flux and a nonlinear source."""

    def exact(t, x):
        return 1 + np.sin(x - 2 * t) / 2

    def source(t, x, u):
        return exact(t, x) ** 3 - u**3 + (exact(t, x) - 2) * np.cos(x - 2 * t) / 2

    terms = [Flux(x=lambda u: u**2 / 2), Source(source)]
    return Problem(fields="u", axes=Axis(0, 2 * PI, 32), terms=terms, exact=exact, t_end=1)


def heat(left, right, mode, mapping=None):
    """``mode(pi x)`` must suit the ends and have a second derivative of minus itself."""

    def exact(t, x):
        return np.exp(-0.1 * PI**2 * t) * mode(PI * x)

    left, right = (Dirichlet(u=exact) if end is Dirichlet else end for end in (left, right))
    axis = Axis(0, 2, 41, left, right, mapping)
    return Problem(fields="u", axes=axis, terms=Diffusion(0.1), exact=exact, t_end=0.5, dt=0.02)


def viscous_outflow():
    def exact(t, x):
        return np.exp(-0.001 * 16 * t) * np.sin(4 * (x - t))

    axis = Axis(0, 1, 41, Dirichlet(u=exact), Outflow())
    terms = [Advection(x=1), Diffusion(0.001)]
    return Problem(fields="u", axes=axis, terms=terms, exact=exact, t_end=0.5)


def varying_diffusivity():
    """Manufactured, with one diffusivity that varies in space and time and one that is zero."""

    def nu(t, x):
        return (2 + np.sin(x)) * (1 + t) / 10

    def source(t, x):
        return {"u": nu(t, x) * np.sin(x - t)}

    return Problem(
        fields=["u", "v"],
        axes=Axis(0, 2 * PI, 32),
        terms=[Advection(x=1), Diffusion({"u": nu}), Source(source)],
        exact=lambda t, x: [np.sin(x - t), np.cos(x - t)],
        t_end=1,
    )


def given_coordinates():
    x = 2 * PI * clustered(3)(np.linspace(0, 1, 49))
    axis = Axis.from_coordinates(x, Periodic())
    return Problem(
        fields="u", axes=axis, terms=Advection(x=1), exact=lambda t, x: np.sin(x - t), t_end=1
    )


def rotating_water():
    """An inertia-gravity wave in the linear shallow-water equations, with g = H = 1 and f = 2."""

    def exact(t, x, y):
        omega = np.sqrt(4 + 1 + 4)
        c, s = np.cos(x + 2 * y - omega * t), np.sin(x + 2 * y - omega * t)
        return [c, (omega * c - 4 * s) / 5, (2 * omega * c + 2 * s) / 5]

    return Problem(
        fields=["h", "u", "v"],
        axes=[Axis(0, 2 * PI, 20), Axis(0, 2 * PI, 27)],
        terms=[
            Flux(x=lambda h, u: [u, h, 0], y=lambda h, v: {"h": v, "v": h}),
            Source(lambda u, v: {"u": 2 * v, "v": -2 * u}),
        ],
        exact=exact,
        t_end=0.5,
    )


def room():
    """A standing wave in a box with six walls, stretched along z."""

    def exact(t, x, y, z):
        (cx, sx), (cy, sy), (cz, sz) = ((np.cos(s), np.sin(s)) for s in (x, y, z))
        a = np.sin(np.sqrt(3) * t + 1) / np.sqrt(3)
        p = np.cos(np.sqrt(3) * t + 1) * cx * cy * cz
        return [p, a * sx * cy * cz, a * cx * sy * cz, a * cx * cy * sz]

    x, y, z = ({"p": {u: 1}, u: {"p": 1}} for u in "uvw")
    return Problem(
        fields=["p", "u", "v", "w"],
        axes=[
            Axis(0, PI, 9, Wall("u")),
            Axis(0, PI, 10, Wall("v")),
            Axis(0, PI, 13, Wall("w"), mapping=clustered(2)),
        ],
        terms=Advection(x, y, z),
        exact=exact,
        t_end=0.3,
    )


def turning_flow():
    """A pulse sloshes between open ends, each of which is an inflow for half of the time."""

    def exact(t, x):
        return np.exp(-((x - (1 - np.cos(t))) ** 2) * 8)

    axis = Axis(-2, 4, 91, Outflow())
    terms = Advection(x=lambda t: np.sin(t))
    return Problem(fields="u", axes=axis, terms=terms, exact=exact, t_end=5, dt=0.1)


def shifted_sine(x):
    return np.sin(x + 1)


#: Each case, with the order in space that its ends allow.
CASES = {
    "inflow": (inflow(), 4),
    "oblique inflow": (oblique_inflow(), 4),
    "piston": (piston(), 4),
    "driven stream": (driven_stream(), 4),
    "forced": (forced(), 6),
    "changing medium": (changing_medium(), 6),
    "linear flux": (linear_flux(), 6),
    "nonlinear": (nonlinear(), 6),
    "heat, periodic": (heat(Periodic(), Periodic(), shifted_sine, clustered(2)), 6),
    "heat, even walls": (heat(Wall(), Wall(), np.cos, clustered(4)), 6),
    "heat, odd walls": (heat(Wall("u"), Wall("u"), np.sin), 6),
    "heat, given values": (heat(Dirichlet, Dirichlet, shifted_sine, skewed), 4),
    "heat, mixed ends": (heat(Wall(), Dirichlet, np.cos), 4),
    "viscous outflow": (viscous_outflow(), 4),
    "varying diffusivity": (varying_diffusivity(), 6),
    "given coordinates": (given_coordinates(), 6),
    "rotating water": (rotating_water(), 6),
    "room": (room(), 6),
    "turning flow": (turning_flow(), 6),
}
