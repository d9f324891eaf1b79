"""The same answers on 1 to 4 ranks. Run as a program, this is a user's script under mpiexec."""

import os
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import launch
import numpy as np
import pytest
from discretise import manufactured
from discretise.cases import CASES
from discretise.systems import SYSTEMS

import irkpetsc
from irkpetsc import Advection, Axis, Filter, Outflow, Problem, Settings, Source, Wall, from_file

X, Y = np.linspace(0, 1, 23), np.linspace(0, 2, 29)[:, None]


def from_data(folder):
    return Problem(
        fields=["p", "u"],
        axes=[Axis(0, 1, 23, Outflow()), Axis(0, 2, 29, Wall("u"))],
        coefficients={"c": from_file(folder / "medium.h5"), "mach": 0.2 + X * Y / 10},
        terms=Advection(x=lambda mach: mach, y=lambda c: [[0, c], [c, 0]]),
        initial={"p": from_file(folder / "pulse.npy")},
        filter=Filter("f8"),
    )


def one_sided_decay():
    """A function may return a number on some ranks and an array on others."""

    def decay(x, u):
        return 0.0 if x.max() < 0.6 else -(np.maximum(x - 0.6, 0) ** 3) * u

    terms = [Advection(x=1), Source(decay)]
    return Problem(fields="u", axes=Axis(0, 1, 41), terms=terms, initial=1)


def curved(name, end):
    fields, rate, rest, ends = SYSTEMS[name]

    def initial(x, y):
        return [level + 0.01 * np.sin(x + 2 * y) for level in np.broadcast_to(rest, len(fields))]

    return Problem(
        fields=fields,
        axes=[Axis(0, 1, 23, ends[end]), Axis(0, 1, 25, ends[end])],
        coordinates=lambda a, b: (a * (1 + 0.2 * b * b), b * (1 + 0.1 * np.sin(a))),
        rate=rate,
        initial=initial,
        dt=0.02,
    )


def sphere():
    return Problem(
        fields=["p", "u"],
        axes=Axis(0, 1, 43, irkpetsc.Pole("u"), Wall("u")),
        rate=lambda x, p, u: [-irkpetsc.dx(u) - 2 * u / x, -irkpetsc.dx(p)],
        initial={"p": lambda x: np.exp(-9 * x * x)},
    )


def runs(folder):
    chosen = ["oblique inflow", "piston", "changing medium", "heat, given values", "room"]
    chosen += ["rotating water", "turning flow", "linear flux"]
    yield from ((name, CASES[name][0], {}) for name in chosen)
    yield "assembled", CASES["oblique inflow"][0], {"solver": "assembled"}
    for name in ("third, stretched", "biharmonic", "nonlinear, held", "thin film"):
        yield name, manufactured.problem(name), {"n": 37}
    yield "assembled, nested", manufactured.problem("thin film"), {"n": 37, "solver": "assembled"}
    yield "taylor-green", irkpetsc.load_problem("taylor-green"), {"n": [17, 18, 19]}
    yield "lens", irkpetsc.load_problem("lens", {"width": 0.1}), {"n": [43, 45], "scheme": "S3B2"}
    yield "files", from_data(folder), {}
    yield "decay", one_sided_decay(), {}
    yield "duct", irkpetsc.load_problem("duct"), {"n": [14, 37]}
    yield "rotation", irkpetsc.load_problem("rotation", {"width": 0.15}), {"n": [37, 35]}
    yield "vortex", irkpetsc.load_problem("vortex"), {"n": [31, 34]}
    yield "viscous-burgers", irkpetsc.load_problem("viscous-burgers"), {"n": 101}
    yield "convection3d", irkpetsc.load_problem("convection3d", {"k": 0.2}), {"n": [21, 22, 23]}
    for name, end in (("solid", "free"), ("gas", "cooled"), ("membrane", "absorbing")):
        yield f"curved {name}", curved(name, end), {}
    yield "pole", sphere(), {}
    pulse = irkpetsc.load_problem("acoustic-pulse")
    axis = Axis(-8, 8, 17, Outflow(irkpetsc.Sponge(20)))
    yield "acoustic-pulse", replace(pulse, axes=[axis, axis], probes={}), {}


def write_results(folder, ranks):
    for name, problem, settings in runs(folder):
        first = problem.fields[0]
        problem = replace(
            problem,
            probes={
                f"at{s}": [a.start + s / 8 * (a.end - a.start) for a in problem.axes]
                for s in (0, 4, 7)
            },
            integrals={"square": lambda first=first, **names: names[first] ** 2},
            outputs={"slope": lambda first=first, **names: irkpetsc.dx(names[first])},
        )
        out = folder / f"{name}{ranks}.h5"
        irkpetsc.solve(problem, Settings(steps=2, out=out, **settings))


def contents(path):
    found = {}

    def keep(name, item):
        if isinstance(item, h5py.Dataset) and item.dtype == float:
            found[name] = item[()]

    with h5py.File(path) as file:
        file.visititems(keep)
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    np.save(folder / "pulse.npy", np.exp(-10 * ((X - 0.5) ** 2 + (Y - 1) ** 2)))
    with h5py.File(folder / "medium.h5", "w") as file:
        file["c"], file["other"] = 1 + X * np.cos(np.pi * Y) / 2, X
    write_results(folder, 1)
    return folder


@pytest.mark.parametrize("ranks", [2, 3, 4])
@pytest.mark.sweep
def test_states_errors_probes_and_integrals_do_not_depend_on_the_ranks(folder, ranks):
    launch.python(ranks, __file__, folder, ranks, env={"PYTHONPATH": os.pathsep.join(sys.path)})
    for name, problem, _ in runs(folder):
        serial, parallel = (contents(folder / f"{name}{n}.h5") for n in (1, ranks))
        assert {
            "integrals/square",
            "slope",
            "probes/slope",
            f"probes/{problem.fields[0]}",
            *problem.fields,
        } <= serial.keys()
        for key, values in serial.items():
            assert np.allclose(parallel[key], values, rtol=1e-9, atol=1e-9), (name, key)


if __name__ == "__main__":
    write_results(Path(sys.argv[1]), sys.argv[2])
