"""Writing tableau files."""

import json
import tomllib

import numpy as np
import pytest

from irkpetsc.errors import InputError
from irkpetsc.schemes import load_tableau, write_tableau

GAUSS = load_tableau("gauss10")
EXTRA = {"order": np.int64(20), "band": np.array([0, 0.5]), "for": {"a b": 'x"\n😀'}, "b": "lost"}


@pytest.mark.parametrize("suffix", [".json", ".toml", ".csv", ".tsv", ".txt", ".TOML", ""])
def test_extra_keys_do_not_disturb_the_round_trip(tmp_path, suffix):
    write_tableau(GAUSS, tmp_path / f"out{suffix}", EXTRA | {"limit": None, "C": [1, None]})
    assert load_tableau(tmp_path / f"out{suffix}").to_dict() == GAUSS.to_dict()


@pytest.mark.parametrize(("suffix", "parse"), [(".json", json.loads), (".toml", tomllib.loads)])
def test_other_programs_can_read_what_is_written(tmp_path, suffix, parse):
    path = tmp_path / f"out{suffix}"
    write_tableau(GAUSS, path, EXTRA)
    expected = GAUSS.to_dict() | {"order": 20, "band": [0, 0.5], "for": EXTRA["for"]}
    assert parse(path.read_text(encoding="utf-8")) == expected


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path):
    path = tmp_path / "out.json"
    path.write_text("precious")
    with pytest.raises(InputError, match="exists"):
        write_tableau(GAUSS, path)
    with pytest.raises(InputError, match="not JSON"):
        write_tableau(GAUSS, path, {"limit": np.inf}, overwrite=True)
    assert path.read_text() == "precious"
    write_tableau(GAUSS, path, overwrite=True)
    assert load_tableau(path) == GAUSS
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_missing_directory_is_an_input_error(tmp_path, overwrite):
    with pytest.raises(InputError, match=r"Cannot write .*out\.json: No such file"):
        write_tableau(GAUSS, tmp_path / "absent" / "out.json", overwrite=overwrite)
