import json

import launch
import numpy as np
import pytest

from irkpetsc import load_tableau
from irkpetsc.cli.main import main


@pytest.fixture
def design(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(words, status=0):
        assert main(["design", *words.split(), "--json"]) == status
        captured = capsys.readouterr()
        return captured.err if status else json.loads(captured.out)

    return run


def test_a_design_is_saved_as_printed_and_never_over_another_file(design):
    record = design("--stages 3 --alpha 4 --out mine.json")
    assert (record["name"], record["order"], round(record["X"], 10)) == ("mine", 4, 0.100081554)
    assert record["weighted_error"] < record["gauss_weighted_error"]
    assert "--overwrite" in design("--alpha inf --out mine.json", status=2)
    assert load_tableau("mine.json").A.tolist() == record["A"]
    assert design("--alpha inf --out mine.json --overwrite")["order"] == 6
    assert load_tableau("mine.json").A.tolist() == load_tableau("gauss3").A.tolist()


def test_a_spectrum_file_and_a_band_of_one_wave_give_the_scheme_exact_on_it(design, tmp_path):
    (tmp_path / "waves.csv").write_text("# sigma, amplitude\n1.5, 2\n3, 0\n")
    # tan(σ/2) = (σ/2) / (1 + σ²Y)
    exact = (0.75 / np.tan(0.75) - 1) / 1.5**2
    for words in ("--spectrum waves.csv", "--band 1.5 1.5 --minimax"):
        assert design(f"--stages 2 {words}")["Y"] == pytest.approx(exact, abs=1e-14)


def test_a_sector_moves_the_design_towards_gauss(design):
    assert 0.1 < design("--band 0 2 --sector 45")["X"] < design("--band 0 2")["X"]


def test_side_conditions_pick_a_published_member(design):
    record = design("--stages 2 --alpha 0 --where b1=b2 --where a11=a22")
    assert record["A"] == pytest.approx(load_tableau("S2A1").A, abs=1e-9)
    other = design("--stages 2 --alpha 0 --where b1=b2,a11=a22 --member 2")
    assert other["A"] == pytest.approx(load_tableau("S2A1").A.T, abs=1e-9)


@pytest.mark.sweep
def test_a_design_for_a_problem_on_two_ranks_predicts_the_run_that_reads_it(tmp_path):
    run = ["convection2d", "--n", "250,240", "--cfl", "0.9", "--steps", "6"]
    path = tmp_path / "mine.json"
    record = launch.cli_json("design", "--for", *run, "--out", path, ranks=2)
    measured = launch.cli_json("run", *run, "--scheme", path)["error_rms"]
    assert record["predicted_error"] == pytest.approx(measured, rel=1e-3)
    assert measured < record["gauss_error"] / 5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--stages 3", "--alpha --band --spectrum --for"),
        ("--stages 7 --alpha 0", "2 to 6 stages"),
        ("--alpha -1", "0 or more"),
        ("--stages 2 --alpha 0 --where a12=0", "No real 2-stage scheme"),
        ("--stages 2 --alpha 0 --where b1=b2,a11=a22 --member 3", "1 to 2"),
        ("--alpha 0 --order 4", "--where"),
        ("--alpha 0 --cfl 2", "needs --for"),
        ("--spectrum absent.txt", "Cannot read absent.txt"),
        ("--spectrum words.txt", "not a spectrum"),
        ("--spectrum empty.txt", "two columns"),
    ],
)
def test_bad_input_gets_status_two(design, tmp_path, words, message):
    (tmp_path / "words.txt").write_text("sigma amplitude\n")
    (tmp_path / "empty.txt").touch()
    assert message in design(words, status=2)


def test_analysis_starts_neither_petsc_nor_mpi_and_only_maps_load_matplotlib(tmp_path):
    program = """
import sys
from irkpetsc.cli.main import main

def loaded(*names):
    return [name for name in names if name in sys.modules]

assert main(["schemes", "S3A1"]) == main(["design", "--alpha", "4"]) == 0
assert not loaded("petsc4py", "mpi4py", "matplotlib", "numba", "h5py")
assert main(["map", "--out", "map.h5"]) == 0
assert not loaded("petsc4py", "mpi4py.MPI")
"""
    printed = launch.python(1, "-c", program, cwd=tmp_path).stdout
    assert "Gauss wins on waves that decay or grow quickly" in printed
