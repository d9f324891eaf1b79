"""Generated kernels against NumPy, and their cache."""

import json

import launch
import numpy as np
import pytest

from irkpetsc.equations import graph
from irkpetsc.kernels.pointwise import OPERATIONS, Kernel, Place

SPECIAL = [0.0, -0.0, 1.0, -1.0, 2.5, np.inf, -np.inf, np.nan, 1e-300]


def computed(function, arrays, shape):
    leaves = [graph.data(array) for array in arrays]
    places = {n: Place(0, n.payload.ctypes.data, n.payload.shape) for n in leaves if n.needs}
    result = np.full(shape, 7.0)
    output = function(*leaves), Place(0, result.ctypes.data, shape)
    kernel = Kernel([output], places, shape, np.zeros(1, np.int64))
    kernel.values[:] = graph.Interpreter(kernel.scalars)({})
    kernel()
    return result


@pytest.mark.parametrize("function", OPERATIONS, ids=lambda function: function.__name__)
def test_each_operation_is_numpys_even_on_special_values(function):
    count = 3 if function is np.where else getattr(function, "nin", 1)
    arrays = [each.ravel().copy() for each in np.meshgrid(*[SPECIAL] * count)]
    for exponent in [[float(n)] for n in range(8)] if function.__name__ == "whole_power" else [[]]:
        found = computed(
            lambda *args: graph.make(function, *args), arrays + exponent, arrays[0].shape
        )
        with np.errstate(all="ignore"):
            assert np.array_equal(found, function(*arrays, *exponent), equal_nan=True)


@pytest.mark.parametrize("shape", [(3, 4, 1), (2, 3, 7), (2, 1, 8), (3, 5, 19)])
def test_arrays_broadcast_along_any_axis_of_any_length(shape):
    rng = np.random.default_rng(0)
    arrays = [rng.random(np.where(kept, shape, 1)) for kept in np.ndindex(2, 2, 2)] + [0.3]

    def function(*values):
        return (
            sum(k * value * values[k - 1] for k, value in enumerate(values, 1) if k < 9) + values[8]
        )

    assert np.array_equal(computed(function, arrays, shape), function(*arrays))


COUNT = """
import json, sys, irkpetsc
from irkpetsc.kernels import cache
compiled, store = [], cache.store
cache.store = lambda name, content: (compiled.append(name), store(name, content))
def problem(a, b, m):
    return irkpetsc.Problem(
        fields="u", axes=irkpetsc.Axis(0, a + 1, 40), initial=1, t_end=1e-3, dt=1e-3, scheme="rk4",
        rate=lambda u: irkpetsc.dx(a * u**m - 2 * abs(abs(u)) / (b + u) + b * irkpetsc.dx(u**a)),
    )
counts = []
for parameters in json.loads(sys.argv[1]):
    irkpetsc.solve(problem(*parameters))
    counts.append(sum(name.startswith("pointwise") for name in compiled))
print(json.dumps(counts))
"""


@pytest.mark.sweep
def test_ranks_share_a_cold_cache_and_a_new_parameter_compiles_nothing(tmp_path):
    def counts(ranks, *parameters):
        done = launch.python(ranks, "-c", COUNT, json.dumps(parameters), env=variables)
        return [json.loads(line) for line in done.stdout.replace("][", "]\n[").splitlines() if line]

    # The package's own cache is searched too, so this equation is one that no other test has.
    variables = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert max(counts(3, (1.5, 0.3, 3))) > [0]
    assert counts(1, (1.5, 0.3, 3), (2.0, 2.0, 2), (1.0, 0.0, 1)) == [[0, 0, 0]]
