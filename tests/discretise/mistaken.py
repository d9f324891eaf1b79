"""Problems with one mistake each. The comment that ends the faulty line names the mistake."""

import sys

import numpy as np

from irkpetsc import (
    Advection,
    Axis,
    Diffusion,
    Dirichlet,
    Flux,
    Outflow,
    Problem,
    Source,
    Sponge,
    Wall,
    dx,
    dz,
    from_file,
    laplacian,
)

SOUND = Advection(x=[[0, 1], [1, 0]])


def pipe(*terms, ends=(), **changes):
    axis = changes.pop("axis", None) or Axis(0, 1, 41, *ends or [Wall("u")])
    return {
        "fields": ["p", "u"],
        "axes": [axis],
        "terms": terms or [SOUND],
        "initial": {"p": lambda x: np.cos(np.pi * x)},
        "t_end": 0.1,
    } | changes


def table(t, x, after=-1):
    """Fails on the last rank alone."""
    if t > after and x.max() > 0.9:
        raise LookupError("beyond the table")  # on one rank
    return 0 * x


def hole(t, x, after=-1):
    values = np.ones_like(x)
    values *= np.sqrt(1 - (t > after) * x / 0.9)  # NaN on one rank
    return 0 * values


def late(function):
    return lambda t, x: function(t, x, after=0.03)


def shrinking(t, x):  # shrinking
    return {"p": 0 * (x if t < 0.03 else x[1:])}


def no_return(p, u):  # no return
    np.add(p, u)


def overwrite(p, u):
    p *= 2  # overwrite
    return [u, p]


# fmt: off
#: For each mistake: the problem, the comment on the line at fault, and words of the message.
AT_SET_UP = {
    "shape": (lambda: pipe(initial=lambda x: {"p": np.ones(3)}), "shape (3,)"),
    "count": (lambda: pipe(Flux(x=lambda p, u: [u, p, p])), "3 entries"),
    "single": (lambda: pipe(SOUND, Source(lambda t: np.sin(t + 1))), "one value a field"),
    "ragged": (lambda: pipe(Advection(x=[[0, 1], [1]])), "1 entries"),
    "flat": (lambda: pipe(Advection(x=[0, 1])), "list of rows"),
    "field": (lambda: pipe(SOUND, Source(lambda p: {"uu": p})), "Did you mean u?"),
    "column": (lambda: pipe(Advection(x={"p": {"w": 1}})), "Unknown field 'w'"),
    "wall field": (lambda: pipe(ends=[Wall("v")]), "Unknown field 'v'"),
    "argument": (lambda: pipe(initial=lambda x, y: [x, y]), "Unknown argument 'y'"),
    "quasilinear": (lambda: pipe(Advection(x=lambda u: u)), "Only a Flux"),
    "direction": (lambda: pipe(Advection(y=1)), "no y axis"),
    "exception": (lambda: pipe(Flux(x=lambda p, u: [u, {}[1]])), "KeyError"),
    "exit": (lambda: pipe(SOUND, Source(lambda: sys.exit(3))), "SystemExit"),
    "complex": (lambda: pipe(initial={"p": lambda x: np.exp(1j * x)}), "real numbers"),
    "no return": (lambda: pipe(Flux(x=no_return)), "lack a return"),
    "overwrite": (lambda: pipe(Flux(x=overwrite)), "read-only"),
    "infinite": (lambda: pipe(coefficients={"c": lambda x: 1 / x}), "NaN or infinite"),
    "unsteady": (lambda: pipe(coefficients={"c": lambda t: t}), "cannot depend on t"),
    "negative": (lambda: pipe(SOUND, Diffusion(lambda x: 0.9 - x)), "cannot be negative"),
    "missing": (lambda: pipe(initial=from_file("absent.h5")), "no such file"),
    "mapping": (lambda: pipe(axis=Axis(0, 1, 41, Wall("u"), mapping=np.square)), "reach zero"),
    "seam": (lambda: pipe(axis=Axis(0, 1, 41, mapping=lambda s: (s + s * s) / 2)), "same spacing"),
    "no odd field": (lambda: pipe(ends=[Wall("u"), Wall()]), "mirror symmetry"),
    "leak": (lambda: pipe(Advection(x=1), ends=[Wall("u")]), "flow through"),
    "too few": (lambda: pipe(Advection(x=1), ends=[Dirichlet(u=0), Outflow()]), "2 waves enter"),
    "defective": (lambda: pipe(Advection(x=[[-1, 1], [0, -1]]), ends=[Outflow()]), "hyperbolic"),
    "still": (lambda: pipe(Diffusion(1), ends=[Outflow(Sponge(1))]), "nothing travels"),
    "ambient": (lambda: pipe(ends=[Outflow(Sponge(1, ambient={"q": 1}))]), "Unknown field 'q'"),
    "integrand": (lambda: pipe(integrals={"e": lambda p, u: [p, u]}), "integrand of e"),
    "no z axis": (lambda: pipe(rate=lambda p: [0, dz(p)]), "no z axis"),
    "slope of a start": (lambda: pipe(initial=lambda x: [dx(x), 0]), "cannot take derivatives"),
    "slope in a speed": (lambda: pipe(Advection(x=lambda x: dx(x))), "cannot take derivatives"),
    "branch": (lambda: pipe(rate=lambda p, u: [0, p if dx(p) > 0 else 0]), "np.where"),
    "largest": (lambda: pipe(rate=lambda p, u: [0, np.max(p) * dx(p)]), "max cannot be used"),
    "imaginary": (lambda: pipe(rate=lambda p, u: [1j * laplacian(p), 0]), "two fields"),
    "root of a slope": (lambda: pipe(rate=lambda p: [0, dx(np.sqrt(dx(p)))]), "NaN or infinite"),
    "typo in a rate": (lambda: pipe(rate=lambda p, w: [dx(w), 0]), "Unknown argument 'w'"),
    "output": (lambda: pipe(outputs={"q": lambda p: np.log(dx(p))}), "output q is NaN"),
    "open": (lambda: pipe(Source(lambda p, u: [u, laplacian(p)]), ends=[Outflow()]), "a Sponge"),
    "exact": (lambda: pipe(exact=lambda t, x: {"p": x.speed}), "AttributeError"),
}
IN_MID_RUN = {
    "shrinking": (lambda: pipe(SOUND, Source(shrinking)), "has shape"),
    "new entry": (lambda: pipe(SOUND, Diffusion(lambda t: {"u": 1} if t else {})), "same entries"),
    "turn": (lambda: pipe(rate=lambda t, p: [0, p if t else dx(p)], dt=0.02), "other steps"),
    "late root": (lambda: pipe(rate=lambda t, p: [0, np.sqrt(dx(p) + 4 - 40 * t)]), "NaN"),
    "spike": (lambda: pipe(ends=[Dirichlet(u=lambda t: np.log(t != 0.05)), Wall("u")]), "NaN"),
}
# fmt: on

#: Each place that takes a function of t and x.
PLACES = {
    "source": lambda f: pipe(SOUND, Source({"p": f})),
    "nonlinear source": lambda f: pipe(SOUND, Source(lambda t, x, p: {"p": f(t, x) * p * p})),
    "rate": lambda f: pipe(rate=lambda t, x, p: {"p": f(t, x) * laplacian(p)}),
    "flux": lambda f: pipe(Flux(x=lambda t, x, p, u: [u, p + f(t, x) * p])),
    "advection": lambda f: pipe(SOUND, Advection(x={"p": {"u": f}})),
    "diffusion": lambda f: pipe(SOUND, Diffusion(f)),
    "boundary": lambda f: pipe(ends=[Wall("u"), Dirichlet(u=f)]),
    "integral": lambda f: pipe(integrals={"e": f}),
    "exact solution": lambda f: pipe(exact={"p": f}),
}
FAULTS = {"on one rank": (table, "beyond the table"), "NaN on one rank": (hole, "NaN or infinite")}


def every_mistake():
    """Its name, what builds it, what marks its line, its message, and whether a run starts."""
    for starts, group in enumerate((AT_SET_UP, IN_MID_RUN)):
        for name, (build, words) in group.items():
            yield name, build, name, words, bool(starts)
    for place, build in PLACES.items():
        for fault, (function, words) in FAULTS.items():
            for starts, f in enumerate((function, late(function))):
                # An exact solution may be singular at t = 0, so its NaN shows only at the end.
                starts = starts or (place, function) == ("exact solution", hole)
                name = f"{place}, {fault}{', late' * (f is not function)}"
                yield name, lambda build=build, f=f: build(f), fault, words, bool(starts)


def problem(build):
    return Problem(**build())
