"""A mistake in a user's file is reported with its line. Run as a program, this tries them all."""

import json
import os
import re
import sys
import warnings
from pathlib import Path

import launch
import numpy as np
import pytest
from discretise import mistaken

from irkpetsc import (
    Advection,
    Axis,
    Diffusion,
    Dirichlet,
    Flux,
    InputError,
    IrkpetscWarning,
    Outflow,
    Periodic,
    Problem,
    RunError,
    Settings,
    Source,
    Sponge,
    clustered,
    dx,
    solve,
)

LINES = Path(mistaken.__file__).read_text().splitlines()
MISTAKES = {name: rest for name, *rest in mistaken.every_mistake()}


def outcome(build):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IrkpetscWarning)
        try:
            solve(mistaken.problem(build))
        except (InputError, RunError) as error:
            return [isinstance(error, RunError), str(error)]
    return [None, "no error"]


@pytest.fixture(scope="module")
def on_two_ranks():
    done = launch.python(2, __file__, env={"PYTHONPATH": os.pathsep.join(sys.path)})
    return json.loads(done.stdout)


def check(name, started, message):
    _, mark, words, starts = MISTAKES[name]
    assert words in message
    assert started == starts
    line = LINES[int(re.search(r"mistaken\.py, line (\d+): ", message)[1]) - 1]
    # A function within a dict of the Problem's own is traced to that call if it returns.
    is_plain = name == "complex" and "Problem(" in line
    assert line.endswith(f"# {mark}") or line.lstrip().startswith(f'"{mark}":') or is_plain


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_names_its_line_and_cause(name):
    check(name, *outcome(MISTAKES[name][0]))


@pytest.mark.parametrize("name", MISTAKES)
@pytest.mark.sweep
def test_every_rank_raises_a_mistake_that_any_finds(name, on_two_ranks):
    for rank in on_two_ranks[name]:
        check(name, *rank)


def plain(**changes):
    axis = Axis(0, 1, 32)
    return Problem(**{"fields": "u", "axes": axis, "terms": Advection(x=1), "initial": 0} | changes)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Axis(1, 0, 10), "must end after"),
        (lambda: Axis(0, np.inf, 10), "finite"),
        (lambda: Axis(0, 1, 10.5), "whole number"),
        (lambda: Axis(0, 1, 10, Outflow), "no boundary condition"),
        (lambda: Axis(0, 1, 10, Periodic(), Outflow()), "both ends"),
        (lambda: Axis(0, 1, 10, mapping=np.arange(10)), "from_coordinates"),
        (lambda: Axis.from_coordinates(np.arange(10)[::-1], Outflow()), "increasing"),
        (lambda: clustered(0), "positive"),
        (lambda: clustered(2, "left"), "'ends' or 'middle'"),
        (Dirichlet, "needs a value"),
        (lambda: Outflow(20), "takes a Sponge"),
        (lambda: Sponge(None), "finite"),
        (lambda: Sponge(1, strength=-1), "strength >= 0"),
        (lambda: plain(fields=["u", "u"]), "cannot name"),
        (lambda: plain(fields="x"), "cannot name"),
        (lambda: plain(fields="lambda"), "cannot name"),
        (lambda: plain(terms=[np.sin]), "does not belong"),
        (lambda: plain(terms=Flux()), "along x, y or z"),
        (lambda: plain(axes=[], terms=Diffusion(1)), "needs an axis"),
        (lambda: plain(initial=None), "initial state or an exact"),
        (lambda: plain(integrals=[np.square]), "dict by name"),
        (lambda: plain(probes={"a": 2}), "outside"),
        (lambda: plain(probes={"a": (0, 0)}), "1 coordinates"),
        (lambda: plain(terms=[]), "a rate or terms"),
        (lambda: plain(outputs={"u": 1}), "both a field and an output"),
        (lambda: dx(np.ones(3)), "only within the functions"),
        (lambda: plain(filter="f6"), "must be a Filter"),
        (lambda: solve(plain(), Settings(n=4, steps=1)), "more points"),
    ],
)
def test_a_bad_description_is_refused(build, words):
    with pytest.raises(InputError, match=words):
        build()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"initial": lambda x: np.exp(-50 * (x - x.mean()) ** 2)}, "not pointwise"),
        ({"initial": 1, "terms": [Advection(x=1), Source(lambda u: u / u.sum())]}, "not pointwise"),
        ({"rate": lambda x, u: x.mean() * dx(u)}, "not pointwise"),
        ({"fields": ["p", "q"], "terms": [], "rate": lambda p, q: [q, -dx(dx(p))]}, "hyperbolic"),
        ({"axes": Axis(0, 1, 32, Dirichlet(u=0)), "rate": lambda u: dx(dx(dx(u)))}, "conditions"),
        ({"fields": ["p", "u"], "terms": Advection(x=[[0, 1], [-1, 0]])}, "not hyperbolic"),
    ],
)
def test_a_doubtful_description_gives_a_warning_with_its_line(changes, words):
    with pytest.warns(IrkpetscWarning, match=rf"test_mistakes\.py, line \d+: .*{words}"):
        solve(plain(**changes), Settings(steps=1))


if __name__ == "__main__":
    from mpi4py import MPI

    found = {name: MPI.COMM_WORLD.gather(outcome(rest[0])) for name, rest in MISTAKES.items()}
    if MPI.COMM_WORLD.rank == 0:
        json.dump(found, sys.stdout)
