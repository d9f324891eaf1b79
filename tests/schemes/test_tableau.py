"""The tableau as a value, and its stability function."""

import copy
import dataclasses
import pickle
import tracemalloc
from fractions import Fraction
from math import factorial

import numpy as np
import pytest

from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau, catalogue_names, load_tableau


def test_c_defaults_to_the_row_sums():
    tableau = Tableau([[0, 0], [Fraction(1, 4), 0.5]], (0.5, 0.5))
    assert tableau.to_dict() == {
        "name": "custom",
        "A": [[0, 0], [0.25, 0.5]],
        "b": [0.5, 0.5],
        "c": [0, 0.75],
    }


def test_a_tableau_cannot_be_changed_even_through_its_source_or_a_copy():
    A = np.array([[0.5]])
    tableau = Tableau(A, [1], name="midpoint")
    A[0, 0] = 7
    for twin in (tableau, pickle.loads(pickle.dumps(tableau)), copy.deepcopy(tableau)):
        assert twin.to_dict() == {"name": "midpoint", "A": [[0.5]], "b": [1], "c": [0.5]}
        with pytest.raises(ValueError, match="WRITEABLE"):
            twin.A.flags.writeable = True
        with pytest.raises(dataclasses.FrozenInstanceError):
            twin.b = A


def test_equality_and_hash_follow_the_coefficients_alone():
    euler = Tableau([[0]], [1])
    assert len({euler, Tableau([[-0.0]], [1.0], name="Euler")}) == 1
    assert len({euler, Tableau([[0]], [1], [1]), Tableau([[1]], [1], [0]), "custom"}) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [1]], [0.5, 0.5]), "Row 2 of A has 1 entry, but b has 2"),
        (([[0, 0]], [0.5, 0.5]), "square"),
        (([[0]], [1], [0, 1]), "c has 2 entries"),
        (([], []), "1 to 40 stages"),
        ((np.zeros((41, 41)), np.ones(41)), "1 to 40 stages"),
        (([0.5], [1]), "row 1 of A must be a list"),
        (([[0.5]], np.array(1.0)), "b must be a list"),
        (([[np.nan]], [1]), "finite"),
        (([[0]], [np.inf]), "finite"),
        (([[10**400]], [1]), "finite"),
        ((np.array([[1j]]), [1]), "not a real number"),
        (([["0.5"]], [1]), "not a real number"),
        (([[0]], [True]), "not a real number"),
        (([[0]], [1], None, 3), "name"),
    ],
)
def test_malformed_coefficients_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Tableau(*arguments)


@pytest.mark.parametrize(
    ("name", "properties"),
    [
        ("rk4", {"explicit"}),
        ("nazari", {"diagonally_implicit", "invertible"}),
        ("lobatto-iiia2", {"diagonally_implicit", "stiffly_accurate"}),
        ("lobatto-iiia10", {"stiffly_accurate"}),
        ("lobatto-iiib10", set()),
        ("lobatto-iiic10", {"stiffly_accurate", "invertible"}),
        ("radau-iia3", {"stiffly_accurate", "invertible"}),
        ("gauss10", {"invertible"}),
        ("S3B1", {"invertible"}),
    ],
)
def test_structure_is_as_the_textbook_says(name, properties):
    known = ("explicit", "diagonally_implicit", "stiffly_accurate", "invertible")
    assert {p for p in known if getattr(load_tableau(name), f"is_{p}")} == properties


@pytest.mark.parametrize("name", catalogue_names())
def test_the_stability_function_equals_a_dense_solve(name):
    tableau = load_tableau(name)
    z = np.outer([0, 0.1, 2, 9, 40], [1j, -1j, -1, -0.3 + 1j])
    systems = np.identity(tableau.stages) - z[..., None, None] * tableau.A
    # Transposed, an explicit scheme's system needs no pivoting, which would lose digits.
    slopes = np.linalg.inv(systems.swapaxes(-1, -2)).sum(axis=-2)
    expected = 1 + z * (slopes @ tableau.b)
    # Where an explicit scheme is unstable, the dense solve itself loses digits.
    rtol = 1e-11 if tableau.is_explicit else 1e-13
    np.testing.assert_allclose(tableau.stability_function(z), expected, rtol=rtol, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "limit"),
    [("gauss10", 1), ("S3A4", -1), ("lobatto-iiib10", -1), ("radau-ia10", 0), ("rk4", np.inf)],
)
def test_the_stability_function_reaches_its_limit_without_overflow(name, limit):
    values = load_tableau(name).stability_function([-1e200, 1e200j, np.inf])
    np.testing.assert_allclose(abs(values) if limit == np.inf else values, limit, atol=1e-15)


def test_far_from_the_origin_the_stability_function_keeps_its_relative_accuracy():
    z = np.array([1e5j, -1e9])
    R = load_tableau("lobatto-iiic2").stability_function
    np.testing.assert_allclose(R(z), 1 / (1 - z + z**2 / 2), rtol=1e-15)


def test_tiny_coefficients_that_are_real_are_kept():
    nested = Tableau(np.diag(1 / np.arange(30, 1, -1), -1), np.identity(30)[-1])
    P, Q = nested.stability_polynomials
    np.testing.assert_allclose(P, [1 / factorial(k) for k in range(31)], rtol=1e-14)
    assert Q.tolist() == [1]


def test_slight_damping_is_not_mistaken_for_round_off():
    damping = 1 - abs(Tableau([[0.5 + 1e-12]], [1]).stability_function(np.inf))
    assert damping == pytest.approx(4e-12, rel=1e-3, abs=0)


def test_the_result_has_the_shape_of_z_and_is_infinite_at_a_pole():
    R = load_tableau("gauss1").stability_function
    assert R(1) == 3
    assert np.isinf(R(2))
    assert R(np.zeros((0, 3))).shape == (0, 3)
    z = (1j * np.arange(60_000.0)).reshape(30, 40, 50).transpose(1, 2, 0)[::2]
    np.testing.assert_allclose(R(z), (2 + z) / (2 - z), rtol=1e-15)


def test_evaluation_needs_little_memory_beyond_its_result():
    R, z = load_tableau("gauss10").stability_function, 1j * np.linspace(0, 30, 10**6)
    tracemalloc.start()
    R(z)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * z.nbytes
