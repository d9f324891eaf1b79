"""Systems of equations, each with the conditions that the manual recommends for it."""

import numpy as np

from irkpetsc import Condition, Dirichlet, Outflow, dx, dy, laplacian

GAMMA = 1.4


def skewed_grid(a, b):
    return a + 0.3 * b + 0.05 * np.sin(2 * b + a), b + 0.1 * np.sin(2 * a) - 0.1 * a * b


def sound(p, u, v):
    return [-dx(u) - dy(v), -dx(p), -dy(p)]


def solid(u, v, sxx, syy, sxy):
    stretch, shear = dx(u) + dy(v), dy(u) + dx(v)
    return [
        dx(sxx) + dy(sxy),
        dx(sxy) + dy(syy),
        2 * (stretch + dx(u)),
        2 * (stretch + dy(v)),
        shear,
    ]


def stress(a, b):
    stretch, shear = dx(a) + dy(b), dy(a) + dx(b)
    return 2 * (stretch + dx(a)), 2 * (stretch + dy(b)), shear


def displacements(a, b, u, v):
    sxx, syy, sxy = stress(a, b)
    return [u, v, dx(sxx) + dy(sxy), dx(sxy) + dy(syy)]


def traction(sxx, syy, sxy, nx, ny):
    return [sxx * nx + sxy * ny, sxy * nx + syy * ny]


def gas_stress(rho, mx, my):
    u, v = mx / rho, my / rho
    swelling = (dx(u) + dy(v)) / 3
    return 0.04 * (dx(u) - swelling), 0.04 * (dy(v) - swelling), 0.02 * (dy(u) + dx(v))


def heat(rho, mx, my, E):
    return (GAMMA - 1) * (E - (mx**2 + my**2) / (2 * rho)) / rho


def gas(rho, mx, my, E):
    u, v, T = mx / rho, my / rho, heat(rho, mx, my, E)
    p, (xx, yy, xy) = rho * T, gas_stress(rho, mx, my)
    F = [mx, mx * u + p - xx, mx * v - xy, (E + p - xx) * u - xy * v - 0.1 * dx(T)]
    G = [my, my * u - xy, my * v + p - yy, (E + p - yy) * v - xy * u - 0.1 * dy(T)]
    return [-dx(f) - dy(g) for f, g in zip(F, G, strict=True)]


def slip(rho, mx, my, E, nx, ny):
    (fx, fy), T = traction(*gas_stress(rho, mx, my), nx, ny), heat(rho, mx, my, E)
    return [nx * mx + ny * my, nx * fy - ny * fx, nx * dx(T) + ny * dy(T)]


def adiabatic(rho, mx, my, E, nx, ny):
    return [mx, my, nx * dx(heat(rho, mx, my, E)) + ny * dy(heat(rho, mx, my, E))]


RIGID = Condition(lambda u, v, nx, ny: nx * u + ny * v)
#: The fields, their rate, a state at rest, and conditions by name.
SYSTEMS = {
    "sound": (
        ["p", "u", "v"],
        sound,
        0,
        {
            "rigid": RIGID,
            "soft": Dirichlet(p=0),
            "impedance": Condition(lambda p, u, v, nx, ny: p - 3 * (nx * u + ny * v)),
            "open": Outflow(),
        },
    ),
    "solid": (
        ["u", "v", "sxx", "syy", "sxy"],
        solid,
        0,
        {"free": Condition(traction), "clamped": Dirichlet(u=0, v=0), "open": Outflow()},
    ),
    "displacements": (
        ["a", "b", "u", "v"],
        displacements,
        0,
        {
            "free": Condition(lambda a, b, nx, ny: traction(*stress(a, b), nx, ny)),
            "clamped": Dirichlet(a=0, b=0, u=0, v=0),
        },
    ),
    "light": (
        ["ex", "ey", "h"],
        lambda ex, ey, h: [dy(h) / 2, -dx(h) / 2, dy(ex) - dx(ey)],
        0,
        {"metal": Condition(lambda ex, ey, nx, ny: nx * ey - ny * ex), "open": Outflow()},
    ),
    "water": (
        ["h", "u", "v"],
        lambda h, u, v: [-dx(u) - dy(v), 5 * v - dx(h), -5 * u - dy(h)],
        0,
        {"coast": RIGID, "open": Outflow()},
    ),
    "membrane": (
        ["p", "q"],
        lambda p, q: [q, laplacian(p)],
        0,
        {
            "free": Condition(lambda p, nx, ny: nx * dx(p) + ny * dy(p)),
            "absorbing": Condition(lambda p, q, nx, ny: q + nx * dx(p) + ny * dy(p)),
        },
    ),
    "gas": (
        ["rho", "mx", "my", "E"],
        gas,
        [1, 0, 0, 2.5],
        {
            "cooled": Condition(lambda rho, mx, my, E: [mx, my, heat(rho, mx, my, E) - 1]),
            "adiabatic": Condition(adiabatic),
            "slip": Condition(slip),
        },
    ),
}
