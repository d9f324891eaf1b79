"""Real runs, and the exact discrete answer, against a spread of the paper's error tables."""

import json

import launch
import numpy as np
import pytest

from irkpetsc import InputError, Settings, Tableau, load_problem, solve
from irkpetsc.paper.discrete import discrete_error
from irkpetsc.paper.error_tables import error_tables
from irkpetsc.paper.exhibits import Case, Outcome, run
from irkpetsc.paper.scheme_tables import printed_tableaux

TABLES = {table.number: table for table in error_tables()}

# Cells of Giri and Sen (arXiv:1804.07979) as table, scheme, dt, steps and error. The errors
# were recomputed outside this package, by Fourier analysis or a dense solve.
SPREAD = [
    (9, "S2A2", 0.128, 6, 1.05415e-01),
    (9, "S2B2", 0.064, 12, 8.62885e-05),
    (9, "S3C1", 0.008, 96, 5.15804e-10),
    (9, "IRK36", 0.008, 96, 1.99638e-11),
    (10, "S2C1", 0.032, 24, 3.48852e-05),
    (10, "S3C2", 0.016, 48, 7.60103e-09),
    (10, "IRK36", 0.016, 48, 2.07158e-09),
    (11, "S2D2", 0.075, 267, 2.71327e-04),
    (11, "S3C1", 0.075, 267, 9.78014e-08),
    (11, "S3D1", 0.04, 500, 2.94341e-08),
    (11, "IRK36", 0.2, 100, 9.95468e-05),
    (12, "S2A1", 1.25, 240, 2.61610e-01),
    (12, "S3A1", 0.5, 600, 1.05936e-05),
    (12, "S3B1", 1.0, 300, 7.29752e-05),
    (13, "S2B1", 0.08, 38, 8.41926e-06),
    (13, "IRK24", 0.12, 25, 1.41274e-04),
    (14, "S3B1", 0.12, 60, 4.58955e-07),
    (14, "IRK36", 0.18, 40, 6.15662e-05),
]


@pytest.mark.parametrize(("table", "scheme", "dt", "steps", "expected"), SPREAD)
def test_run_and_exact_answer_match_the_recomputed_error(table, scheme, dt, steps, expected):
    (case,) = (c for c in TABLES[table].cases if (c.scheme, c.dt) == (scheme, dt))
    assert case.steps == steps
    assert run(case, None).error == pytest.approx(expected, rel=1e-3, abs=0)
    assert discrete_error(case) == pytest.approx(expected, rel=1e-3, abs=0)


def test_the_tables_have_232_cells():
    assert [len(table.cases) for table in TABLES.values()] == [80, 32, 40, 50, 15, 15]


def made(number, error=discrete_error):
    table = TABLES[number]
    return table.make([Outcome(case, error(case), np.zeros(0), ()) for case in table.cases])


@pytest.mark.parametrize(("number", "count"), [(9, 2), (10, 0), (11, 16), (12, 10)])
def test_cells_are_marked_where_the_paper_and_the_exact_answer_differ(number, count):
    table = made(number)
    assert sum(not cell.agrees for cell in table.cells) == count
    assert sum(bool(entry.remark) for _, row in table.rows for entry in row) == count


def test_orders_and_least_errors_are_those_that_the_paper_shows():
    row = dict(made(9).rows)["S2B1"]
    assert [entry.ours for entry in row[1::2]] == ["1.93", "1.69", "–", "7.81"]
    assert [entry.is_least for entry in row[::2]] == [False, False, False, True, True]


def test_a_run_that_misses_the_exact_answer_is_marked():
    table = made(10, lambda case: 1.01 * discrete_error(case))
    assert not any(cell.matches for cell in table.cells)
    assert "misses" in table.rows[0][1][0].remark


@pytest.mark.parametrize(
    "case",
    [
        Case("oscillator", "S3A1", 0.1, 9, None, (("omega", 3.0),)),
        Case("forced-oscillator", "radau-iia2", 0.1, 9, None, (("k", 2.0), ("omega", 5.0))),
        Case("wave-packet", "S2B4", 0.1, 70, "cd6", (("k", 7), ("b", 1), ("xm", 9), ("c", -2))),
        Case("two-waves", "S2A3", 0.5, 40, "cd4", (("k1", 0.1), ("b", 99), ("xm", 200), ("c", 2))),
    ],
    ids=str,
)
def test_exact_solutions_follow_the_parameters(case):
    error = run(case, None).error
    assert error == pytest.approx(discrete_error(case), rel=1e-6)
    assert error < 0.1


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("wave-packet", "b", 0), ("two-waves", "c", -1), ("burgers", "top", 3)],
)
def test_impossible_parameters_are_refused(name, key, value):
    with pytest.raises(InputError, match=rf"\b{key}\b"):
        load_problem(name, {key: value})


NAMES = ["oscillator", "forced-oscillator", "wave-packet", "two-waves", "burgers"]
ON_RANKS = f"""
import json
from irkpetsc import Settings, load_problem, runtime, solve
errors = [solve(load_problem(name), Settings(steps=6)).error_rms for name in {NAMES}]
if runtime.rank() == 0:
    print(json.dumps(errors))
"""


@pytest.mark.sweep
def test_errors_are_the_same_on_three_ranks():
    expected = [solve(load_problem(name), Settings(steps=6)).error_rms for name in NAMES]
    assert json.loads(launch.python(3, "-c", ON_RANKS).stdout) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("scheme", "printed"), [("S3D1", 1.7094e-11), ("S3D2", 2.5843e-11)])
def test_ten_digit_coefficients_explain_the_marked_cells_of_table_9(scheme, printed):
    rounded = Tableau(**printed_tableaux()[scheme])
    error = discrete_error(Case("oscillator", scheme, 0.008, 96), rounded)
    assert error == pytest.approx(printed, rel=2e-3, abs=0)
