"""The plain petsc4py programs again, on uneven splits. With three ranks, one is empty.

Each kind of communication is covered here. Any of these files can be run whole in the same way:
``mpiexec -n 3 python -m pytest tests/stepping/test_stiff.py``.
"""

from pathlib import Path

import launch
import pytest

FILES = [
    Path(__file__).with_name(f"test_{name}.py")
    for name in (
        "problem_forms",
        "services",
        "stiff",
        "multigrid",
        "settings",
        "constraints",
        "second_order",
    )
]
SELECTIONS = {
    2: "any_kind or differencing or working_choice or krylov_space or a_dm or two_steppers "
    "or large_problem or refused or bounces or time_span or turns_nan or own_tolerance "
    "or as_a_dae or (as_scipy and hires) or hardly_grow "
    "or (tolerances_alone and vector) or (outside_the_domain and rtol) or (string and gauss3)",
    3: "(any_kind and mass) or (differencing_options and rhs) or (working_choice and asm) "
    "or (krylov_space and separable) or rolled_back or (bounces and basic) or as_a_dae "
    "or between_two_solves or bounds or (met_again and rtol) or (stokes and 1e-9) "
    "or (string and gauss2) or (iiia_takes and not jacobi)",
}


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.sweep
def test_the_programs_give_the_same_answers_in_parallel(ranks):
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", SELECTIONS[ranks]]
    done = launch.python(ranks, "-m", "pytest", *options, *FILES)
    assert done.stdout.count(" passed") == ranks
