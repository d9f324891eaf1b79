import json

import h5py
import numpy as np
import pytest

from irkpetsc.cli.main import main


@pytest.fixture(autouse=True)
def _in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("words", "dataset", "last"),
    [
        ("--scheme S2A1,rk4 --space cd6 --cfl 2 --n 51", "rk4/cfl", 2),
        ("anisotropy --scheme S3B1 --kh 1 2.5", "S3B1/kh", 2.5),
        ("phase --scheme rk4 gauss1 --sigma 2", "gauss1/phase_error", 2 - np.pi / 2),
        ("optimum --stages 2 --alpha 4", "optimum/optimum", -0.0839362135),
        ("stability --scheme radau-iia1 nazari", "radau-iia1/poles", 1),
    ],
)
@pytest.mark.sweep
def test_each_kind_writes_its_figure_and_its_arrays(tmp_path, capsys, words, dataset, last):
    assert main(["map", *words.split(), "--out", "a.svg", "--out", "a.h5", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["files"] == ["a.svg", "a.h5"]
    assert (tmp_path / "a.svg").read_text().rstrip().endswith("</svg>")
    with h5py.File("a.h5") as file:
        assert file[dataset][-1] == pytest.approx(last, abs=1e-10)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("phase --space cd2", "--space does not apply"),
        ("--cfl 0", "--cfl must be positive"),
        ("--space lele7", "Did you mean"),
        ("--node 3", "number of points"),
        ("optimum --stages 4", "two and three stages"),
        ("--out a.gif", "end its name in"),
        ("--out nowhere/a.png", "no directory"),
        ("--out a.png --out run.h5", "--overwrite"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(tmp_path, capsys, words, message):
    (tmp_path / "run.h5").write_text("a week of results")
    assert main(["map", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a week of results"]
