"""Point sources against the exact waves that they send out."""

import json

import launch
import numpy as np
import pytest

from irkpetsc import (
    Axis,
    Dirichlet,
    InputError,
    Outflow,
    Problem,
    Settings,
    Wall,
    clustered,
    dx,
    point,
    solve,
)

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.errors.IrkpetscWarning")


def pulse(t):
    return np.exp(-(((t - 0.5) / 0.1) ** 2))


def sound(axis, source, is_force=False):
    def rate(t, delta, p, u):
        drive = pulse(t) * delta
        return [-dx(u), drive - dx(p)] if is_force else [drive - dx(u), -dx(p)]

    return Problem(
        fields=["p", "u"], axes=[axis], coefficients={"delta": source}, rate=rate, initial=0,
        t_end=1.3, dt=0.0125, scheme="gauss4",
    )  # fmt: skip


# The ends, the mapping, the position in cells or in length, its image, and the least order.
PLACES = {
    "between nodes": ((Outflow(),), None, lambda h: 1.5 + 0.3 * h, None, 5.5),
    "stretched": ((), clustered(2), lambda h: 1.2345, None, 5.5),
    "across the seam": ((), None, lambda h: 0.4 * h, lambda x0: x0 + 3, 5.5),
    "beside a mirror": ((Wall("u"),), None, lambda h: 1.3 * h, lambda x0: -x0, 5.5),
    "on a mirror": ((Wall("u"),), None, lambda h: 3.0, lambda x0: 3.0, 5.5),
    "beside an open end": ((Dirichlet(u=0),), None, lambda h: 3 - 2.6 * h, lambda x0: 6 - x0, 3.7),
    "on an open end": ((Dirichlet(u=0),), None, lambda h: 0.0, lambda x0: 0.0, 3.7),
}


@pytest.mark.parametrize(
    ("place", "is_force"), [*((place, False) for place in PLACES), ("beside a mirror", True)]
)
def test_a_point_converges_at_the_order_of_the_stencil(place, is_force):
    ends, mapping, position, image, order = PLACES[place]
    errors = []
    for cells in (150, 300):
        x0, axis = position(3 / cells), Axis(0, 3, cells + bool(ends), *ends, mapping=mapping)
        result = solve(sound(axis, point(x0), is_force))
        (x,) = result.coordinates
        exact = pulse(1.3 - abs(x - x0)) / 2 * (np.sign(x - x0) if is_force else 1)
        if image:
            exact += pulse(1.3 - abs(x - image(x0))) / 2 * (-1 if is_force else 1)
        errors.append(abs(result.fields["p"] - exact).max())
    assert np.log2(errors[0] / errors[1]) > order, errors
    assert errors[1] < (1e-4 if order > 5 else 1e-3) * (1 + 2 * is_force)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (point(3.5), "x = 3.5, outside the domain"),
        (point(1, 1), "each of the problem's axes"),
        (lambda: 2 * point(1), "a coefficient by itself"),
    ],
)
def test_a_misplaced_point_is_refused(source, words):
    with pytest.raises(InputError, match=f"test_point_sources.py, line.*{words}"):
        solve(sound(Axis(0, 3, 40), source))


def test_a_restart_notices_that_the_point_has_moved(tmp_path):
    def run(x0, steps):
        settings = Settings(steps=steps, out=tmp_path / "run.h5", restart=True)
        return solve(sound(Axis(0, 3, 40), point(x0)), settings)

    run(1.0, 1)
    assert run(1.0, 2).steps == 2
    with pytest.raises(InputError, match=r"delta.*has changed"):
        run(1.01, 3)


HEATED = """
import json
from mpi4py import MPI
from irkpetsc import *

plate = Problem(
    fields=["u"],
    axes=[Axis(0, 1, 37, mapping=clustered(2)), Axis(0, 2, 41, Outflow())],
    coefficients={"delta": point(0.52, 1.93)},
    rate=lambda delta: delta,
    integrals={"total": lambda u: u, "x": lambda x, u: x * u, "y": lambda y, u: y**2 * u},
    initial=0, t_end=1, dt=1, scheme="rk4",
)
moments = [values[-1] for values in solve(plate).integrals.values()]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(moments))
"""


@pytest.mark.sweep
def test_a_point_shared_among_ranks_has_the_moments_of_a_delta():
    done = launch.python(4, "-W", "error::UserWarning", "-c", HEATED)
    np.testing.assert_allclose(json.loads(done.stdout), [1, 0.52, 1.93**2], rtol=1e-7)
