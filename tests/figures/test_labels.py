"""Every name is in the picture, and nothing is cut off at its edge."""

import json
import re

import numpy as np
import pytest
from PIL import Image, ImageSequence

from irkpetsc.cli import main
from irkpetsc.figures import runs
from irkpetsc.output.reader import Frame, History

LONG = "WWW_a_scheme_designed_for_the_duct_at_a_CFL_number_of_100_second_try"
# A warning here says that Matplotlib gave up on a layout.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_blank_border(path):
    with Image.open(path) as picture:
        for frame in ImageSequence.Iterator(picture):
            ink = np.asarray(frame.convert("L")) < 200
            assert ink.any()
            assert not ink[[0, -1]].any()
            assert not ink[:, [0, -1]].any()


@pytest.fixture
def schemes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(*names):
        for i, name in enumerate(names):
            (tmp_path / f"{i}.json").write_text(json.dumps({"name": name, "A": [[0.5]], "b": [1]}))
        return ["--scheme", *(f"{i}.json" for i in range(len(names)))]

    return write


@pytest.mark.parametrize("kind", ["speeds", "anisotropy", "phase", "stability"])
def test_a_map_names_its_schemes_however_they_are_spelt(schemes, tmp_path, capsys, kind):
    assert main(["map", kind, *schemes("_trial", LONG), "--out", "m.svg", "--out", "m.png"]) == 0
    assert capsys.readouterr().err == ""
    drawn = "".join(re.findall(r"<!-- (.*?) -->", (tmp_path / "m.svg").read_text()))
    assert all(part in drawn for part in ("_trial", LONG[:12], LONG[-12:]))
    assert_blank_border("m.png")


def test_a_short_legend_keeps_a_name_that_starts_with_an_underscore(schemes, tmp_path):
    assert main(["map", "phase", *schemes("_trial", "$a$"), "--out", "m.svg"]) == 0
    assert "<!-- _trial -->" in (tmp_path / "m.svg").read_text()


class Waves:
    """What `save_animation` reads from a result file."""

    times = (0.0, 1.234567e-5, 123456.7)

    def __init__(self, lengths, names, size):
        self.fields, self._size = names, size
        self._axes = {a: np.linspace(-n, n, 9) for a, n in zip("xy", lengths, strict=False)}

    def frame(self, row, with_errors):
        values = self._size * np.sin(row + sum(np.meshgrid(*self._axes.values())))
        fields = dict.fromkeys(self.fields, values)
        return Frame(self.times[row], self._axes, fields, fields if with_errors else {})


@pytest.mark.parametrize(
    ("lengths", "names", "size", "title"),
    [
        ((100, 100), ["p"], 1, "acoustic-pulse, S3B2, lele6"),
        ((30000, 10000), ["p"], 0.0123, LONG),
        ((1, 3), ["u", LONG], 1e-9, "duct"),
        ((5,), ["u"], 1e6, LONG * 9),
    ],
    ids=["square", "wide", "tall", "line"],
)
def test_no_label_of_a_field_is_cut_off(tmp_path, lengths, names, size, title):
    waves = Waves(lengths, names, size)
    runs.save_animation(waves, title, tmp_path / "a.gif", 10)
    assert_blank_border(tmp_path / "a.gif")
    runs.frame_figure(waves.frame(1, with_errors=True), title).savefig(tmp_path / "a.png")
    assert_blank_border(tmp_path / "a.png")


def test_many_probes_are_all_named_and_leave_room_for_their_curves(tmp_path):
    t = np.linspace(0, 1, 5)
    curves = {f"_probe{i}": i * t for i in range(30)}
    figure = runs.history_figure([History(LONG, t, curves)], "duct")
    figure.savefig(tmp_path / "a.png")
    assert_blank_border(tmp_path / "a.png")
    (panel,), (legend,) = figure.axes, figure.legends
    assert [text.get_text() for text in legend.get_texts()] == list(curves)
    assert panel.bbox.height > 2 * figure.dpi
    assert legend.get_window_extent().y1 <= panel.get_tightbbox().y0
