"""Every built-in time scheme, against the literature and against its observed order."""

import json
import re
import runpy
from decimal import Decimal, localcontext
from pathlib import Path

import numpy as np
import pytest

from irkpetsc.errors import InputError
from irkpetsc.schemes import catalogue_names, load_tableau
from irkpetsc.schemes.catalogue import citation
from irkpetsc.schemes.quadrature import FAMILIES
from irkpetsc.schemes.trees import classical_order, order_residuals, stage_order

DERIVATION = runpy.run_path(str(Path(__file__).with_name("refine_giri_sen.py")))
PRINTED = DERIVATION["PRINTED"]

# How far order and stage order fall short of 2s and s (Hairer and Wanner, table IV.5.13).
SHORTFALL = {
    "gauss": (0, 0),
    "radau-ia": (1, 1),
    "radau-iia": (1, 0),
    "lobatto-iiia": (2, 0),
    "lobatto-iiib": (2, 2),
    "lobatto-iiic": (2, 1),
}
GENERATED = {
    f"{family}{stages}": (family, stages)
    for family in SHORTFALL
    for stages in range(2 if family.startswith("lobatto") else 1, 11)
}
ORDER = (
    {name: 2 if name.startswith("S2") else 4 for name in PRINTED}
    | {"S2D1": 4, "S2D2": 3, "S2D3": 3, "S3D2": 6, "IRK24": 4, "IRK36": 6}
    | {name: 2 * stages - SHORTFALL[family][0] for name, (family, stages) in GENERATED.items()}
    | {"rk4": 4, "rk46nl": 4, "ilddrk": 2, "nazari": 4, "dop853": 8}
)


def test_the_catalogue_holds_exactly_these_schemes():
    assert len(PRINTED) == 31
    assert catalogue_names() == list(ORDER)


@pytest.mark.parametrize("name", ORDER)
def test_a_scheme_is_found_in_any_case_and_has_its_order_and_a_source(name):
    tableau = load_tableau(name.swapcase())
    assert tableau.name == name
    assert load_tableau(tableau) is tableau
    assert classical_order(tableau) == ORDER[name]
    assert citation(name)


@pytest.mark.parametrize("name", PRINTED)
def test_a_published_scheme_keeps_its_digits_and_meets_its_conditions_to_round_off(name):
    tableau, A = load_tableau(name), np.array(PRINTED[name]["A"])
    if name == "S2B2":
        A[1, 1] = 0.2702107858
    assert max(abs(tableau.A - A).max(), abs(tableau.b - PRINTED[name]["b"]).max()) < 1e-9
    assert np.array_equal(tableau.A == 0, A == 0)
    assert max(abs(order_residuals(tableau, n + 1)).max() for n in range(ORDER[name])) < 1e-15
    assert tableau.to_dict() == {"name": name, **DERIVATION["refine"](name)}
    # By a dense solve, since stability_function would hide an error of round-off size.
    z = 1j * np.linspace(0, np.pi, 30)
    inverses = np.linalg.inv(np.identity(tableau.stages) - z[:, None, None] * tableau.A)
    assert abs(abs(1 + z * (inverses.sum(axis=2) @ tableau.b)) - 1).max() < 1e-14


@pytest.mark.parametrize("name", [n for n in ORDER if re.match("S|IRK|gauss|lobatto-iii[ab]", n)])
def test_a_scheme_without_dissipation_keeps_the_amplitude_to_the_last_bits(name):
    sigma = np.concatenate([np.linspace(-40, 40, 2001), np.geomspace(1e-8, 1e12, 200)])
    error = abs(load_tableau(name).stability_function(1j * sigma)) - 1
    assert abs(error).max() <= 2 * np.finfo(float).eps


def test_the_papers_gauss_members_equal_the_generated_ones_bit_for_bit():
    assert load_tableau("S2D1") == load_tableau("IRK24") == load_tableau("gauss2")
    assert load_tableau("S3D2") == load_tableau("IRK36") == load_tableau("gauss3")


@pytest.mark.parametrize("name", GENERATED)
def test_a_generated_scheme_has_its_stage_order_and_its_order_to_round_off(name):
    family, stages = GENERATED[name]
    assert stage_order(load_tableau(name), 2e-15) == stages - SHORTFALL[family][1]
    assert classical_order(load_tableau(name), 2e-15) == ORDER[name]


@pytest.mark.parametrize(
    ("name", "numerators", "denominator"),
    [
        ("radau-ia2", [[3, -3], [3, 5]], 12),
        ("radau-iia2", [[5, -1], [9, 3]], 12),
        ("lobatto-iiia3", [[0, 0, 0], [5, 8, -1], [4, 16, 4]], 24),
        ("lobatto-iiib3", [[1, -1, 0], [1, 2, 0], [1, 5, 0]], 6),
        ("lobatto-iiic3", [[2, -4, 2], [2, 5, -1], [2, 8, 2]], 12),
    ],
)
def test_small_generated_schemes_equal_the_textbooks(name, numerators, denominator):
    assert np.array_equal(load_tableau(name).A, np.array(numerators) / denominator)


def step_error(A, b, c, h):
    """The error of one step of ``u' = u² e⁻ᵗ + t (u − eᵗ)`` along its solution ``eᵗ``."""
    start = Decimal("0.25")
    t = start + h * c
    slopes = exact = np.exp(t)
    for _ in range(40):
        u = start.exp() + h * A.dot(slopes)
        slopes = u * u / exact + t * (u - exact)
    return abs(start.exp() + h * b.dot(slopes) - (start + h).exp())


@pytest.mark.parametrize("name", ORDER)
def test_a_step_converges_at_the_order_of_the_scheme(name):
    tableau, h = load_tableau(name), Decimal("0.02" if ORDER[name] > 2 else "0.002")
    coefficients = (tableau.A, tableau.b, tableau.c)
    if name == "dop853":  # Its coefficients are doubles, whose rounding a short step would show.
        h = Decimal("0.2")
    if name in GENERATED:
        # Rounding to doubles hides an error of order 20, so step with the digits before rounding.
        family, stages = GENERATED[name]
        long = FAMILIES[family].coefficients(stages)
        assert all(map(np.array_equal, (x.astype(float) for x in long), coefficients))
        coefficients = long
    A, b, c = map(np.frompyfunc(Decimal, 1, 1), coefficients)
    with localcontext(prec=90):
        order = np.log2(float(step_error(A, b, c, h) / step_error(A, b, c, h / 2))) - 1
    assert order == pytest.approx(ORDER[name], abs=0.3)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("guass3", "Did you mean gauss3"),
        ("radauiia3", "radau-iia3"),
        ("gauss11", "gauss1 to gauss10"),
    ],
)
def test_a_misspelt_name_gets_a_suggestion(name, advice):
    with pytest.raises(InputError, match=advice):
        load_tableau(name)


def test_a_name_wins_over_a_file_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("rk4", "mine"):
        Path(name).write_text(json.dumps({"A": [[0]], "b": [1]}))
    assert [load_tableau(name).stages for name in ("rk4", "./rk4", "mine")] == [4, 1, 1]
