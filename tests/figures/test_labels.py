"""Every name is in the picture, and nothing is cut off at its edge."""

import json
import re
import shutil
import signal
import subprocess

import numpy as np
import pytest
from PIL import Image, ImageSequence

from irkpetsc import InputError
from irkpetsc.cli import main
from irkpetsc.figures import runs
from irkpetsc.figures.animation import save_animation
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
@pytest.mark.sweep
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
@pytest.mark.sweep
def test_no_label_of_a_field_is_cut_off(tmp_path, lengths, names, size, title):
    waves = Waves(lengths, names, size)
    for is_rescaled in (False, True):
        save_animation(waves, title, tmp_path / "a.gif", 10, is_rescaled)
        assert_blank_border(tmp_path / "a.gif")
    runs.frame_figure(waves.frame(1, with_errors=True), title).savefig(tmp_path / "a.png")
    assert_blank_border(tmp_path / "a.png")


class Fading(Waves):
    def frame(self, row, with_errors):
        values = 1e-3**row * super().frame(0, False).fields["p"]
        return Frame(self.times[row], self._axes, {"p": values}, {})


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.parametrize("is_rescaled", [False, True])
@pytest.mark.sweep
def test_a_fading_wave_stays_in_sight_in_an_mp4_only_if_rescaled(tmp_path, is_rescaled):
    save_animation(Fading((2, 2), ["p"], 1), "wave", tmp_path / "-a b.mp4", 10, is_rescaled)
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", "./-a b.mp4", "%d.png"], cwd=tmp_path, check=True
    )
    first, _, last = (np.array(Image.open(p), float) for p in sorted(tmp_path.glob("*.png")))
    colour = [np.ptp(picture, axis=2).mean() for picture in (first, last)]
    assert (colour[1] > 0.9 * colour[0]) if is_rescaled else (colour[1] < 0.2 * colour[0])


@pytest.mark.parametrize(
    ("script", "cause"), [(None, "needs ffmpeg"), ("echo no codec >&2; exit 1", "no codec")]
)
def test_an_absent_or_failing_ffmpeg_is_named_and_costs_no_earlier_film(
    tmp_path, monkeypatch, request, script, cause
):
    # Python ignores this signal, but not once another test has imported PETSc, as plot never does.
    before = signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    request.addfinalizer(lambda: signal.signal(signal.SIGPIPE, before))
    monkeypatch.setenv("PATH", str(tmp_path))
    if script:
        (tmp_path / "ffmpeg").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "ffmpeg").chmod(0o755)
    (film := tmp_path / "a.mp4").write_text("earlier")
    with pytest.raises(InputError, match=cause):
        save_animation(Waves((5,), ["u"], 1), "wave", film, 10)
    assert film.read_text() == "earlier"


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
