"""Sizes beyond a command's limits are refused before any work."""

import numpy as np
import pytest

from irkpetsc import InputError, Settings
from irkpetsc.cli import main
from irkpetsc.figures.runs import history_figure
from irkpetsc.output.reader import History

HUGE = 10**12
BEYOND = {
    f"map --n {HUGE}": "at most 1000000",
    "map anisotropy --kh" + " 1" * 101: "up to 100 values",
    "map anisotropy --kh 1e300": "at most 1e+06",
    "map --scheme" + " rk4" * 13: "up to 12 schemes",
    f"design --alpha 1 --stages {HUGE}": "2 to 6 stages",
    "design --alpha 1 --where " + "b1=b2," * 101: "at most 100 side conditions",
    "design --alpha 1 --where " + "b1=" * 101 + "b2": "at most 100 side conditions",
    "design --spectrum /dev/zero": "more than 16 MiB",
    "design --spectrum many.txt": "up to 100000 waves",
    f"run vortex --n {HUGE}": "GiB of memory",
    f"run burgers --steps {HUGE}": "2147483647 steps",
    "run burgers" + " --set a=1" * 12_500: "up to 25000 words",
}


@pytest.mark.parametrize(("line", "limit"), BEYOND.items(), ids=[line[:30] for line in BEYOND])
def test_a_size_beyond_its_limit_is_refused_with_that_limit(
    tmp_path, monkeypatch, capsys, line, limit
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "many.txt").write_text("1 1\n" * 100_001)
    assert main(line.split()) == 2
    assert limit in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["many.txt"]


def test_a_run_refuses_too_many_probes():
    with pytest.raises(InputError, match="up to 10000 probes, not 10001"):
        Settings(probes={str(i): [0] for i in range(10_001)})


def test_a_picture_refuses_more_panels_or_curves_than_it_can_hold():
    t = np.zeros(2)
    with pytest.raises(InputError, match="up to 100 fields and integrals, not 101"):
        history_figure([History("u", t, {"": t})] * 101, "")
    with pytest.raises(InputError, match="up to 1000 probes, not 1001"):
        history_figure([History("u", t, {str(i): t for i in range(1001)})], "")
