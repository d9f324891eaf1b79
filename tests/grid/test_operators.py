import json
from pathlib import Path

import launch
import pytest

RANKS = [3, *(pytest.param(ranks, marks=pytest.mark.sweep) for ranks in (1, 2, 4))]


@pytest.fixture(scope="module", params=RANKS, ids=lambda ranks: f"{ranks}ranks")
def report(request):
    program = Path(__file__).with_name("operator_cases.py")
    return json.loads(launch.python(request.param, program).stdout)


def beyond(errors, limit):
    assert errors
    return {name: error for name, error in errors.items() if not error < limit}


def test_kernels_equal_dense_and_assembled_derivatives_to_round_off(report):
    assert not beyond(report["derivatives"], 1e-13)


def test_every_back_end_matches_a_dense_solve(report):
    assert not beyond(report["operators"], 1e-11)


def test_dropping_decayed_coupling_leaves_line_solves_exact(report):
    for error, is_truncated in report["long"]:
        assert is_truncated
        assert error < 1e-13


def test_coupling_through_whole_ranks_is_kept_at_large_steps(report):
    error, is_truncated = report["stiff"]
    assert not is_truncated
    assert error < 1e-11
