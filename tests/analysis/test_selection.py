import numpy as np
import pytest

from irkpetsc import InputError, load_tableau
from irkpetsc.analysis import Weight, classical_order, design, members
from irkpetsc.analysis.conditions import linear_conditions
from irkpetsc.analysis.published import STATED_CONDITIONS, derive_published

TWO, THREE = design(2, Weight.gaussian(1)), design(3, Weight.gaussian(1))


@pytest.mark.parametrize("name", STATED_CONDITIONS)
@pytest.mark.sweep
def test_each_published_tableau_is_derived_from_its_weight_and_side_conditions(name):
    derived = derive_published(name)
    # The printed X is off by up to 1e-9, and these three members magnify that thousands of times.
    sensitive = {"S3A1": 5e-8, "S3B1": 1e-6, "S3C1": 1e-5}
    assert derived.difference < sensitive.get(name, 5e-8 if name[1] == "3" else 5e-10)
    assert derived.stated_conditions_fit != (name[:3] in ("S2A", "S2B", "S2C") and name[3] in "34")


def test_with_the_printed_parameter_the_most_sensitive_member_is_derived_too():
    found = members(load_tableau("S3C2"), STATED_CONDITIONS["S3C1"])
    assert min(abs(each.A - load_tableau("S3C1").A).max() for each in found) < 1e-9


def test_all_solutions_of_a_quadratic_case_are_found_nearest_first():
    half_gap = np.sqrt(np.linalg.det(TWO.A))
    first, second = members(TWO, ["b1 = b2", "a11 = a22"])
    assert pytest.approx(np.array([[0.25, 0.25 - half_gap], [0.25 + half_gap, 0.25]])) == first.A
    assert pytest.approx(first.A.T) == second.A


def test_too_few_conditions_give_one_member_that_keeps_the_stability_function():
    [member] = members(THREE, "a13 = 0")
    z = np.array([0.5j, 3j, -4 + 1j])
    assert member.A[0, 2] == 0
    assert classical_order(member) == 4
    assert member.stability_function(z) == pytest.approx(THREE.stability_function(z), abs=1e-13)


@pytest.mark.parametrize(
    ("tableau", "conditions", "order", "message"),
    [
        (TWO, "a12=0", None, "No real 2-stage scheme"),  # a triangular A has real eigenvalues
        (TWO, "b1=1, b1=0", None, "No real 2-stage scheme"),
        (TWO, "b1=b2", 3, "of order 3"),
        (TWO, "b1=b2", 9, "from 1 to 4"),
        (TWO, "b3=0", None, "has no b3"),
        (TWO, "b1*b2=1", None, "not linear"),
        (TWO, "print(1)=1", None, "not linear"),
        (TWO, "b1", None, "no equals sign"),
        (TWO, "b1=", None, "not an equation"),
        (TWO, "b1=1/0", None, "divides by zero"),
        (load_tableau("gauss4"), "b1=b2", None, "two or three stages"),
        (load_tableau("radau-iia2"), "b1=b2", None, "A-stable scheme with"),
    ],
)
def test_impossible_conditions_get_a_clear_error(tableau, conditions, order, message):
    with pytest.raises(InputError, match=message):
        members(tableau, conditions, order)


def test_conditions_are_read_as_mathematicians_write_them():
    rows = linear_conditions(["B1 == 2b2, c1 = -(a21 - 1)/2", "a12=0=a22"], 2)
    expected = [
        [0, 0, 0, 0, 0.5, -1, 0],
        [1, 1, 0.5, 0, 0, 0, -0.5],
        [0, 1, 0, 0, 0, 0, 0],
        [0, 0, 0, -1, 0, 0, 0],
    ]
    assert rows.tolist() == expected
