import h5py
import numpy as np
import pytest
from matplotlib.contour import ContourSet

from irkpetsc import Tableau, load_tableau
from irkpetsc.analysis import dispersion_map, load_stencil
from irkpetsc.analysis.stability import stability_region
from irkpetsc.figures.dispersion import speed_figure
from irkpetsc.figures.paper import paper_figures
from irkpetsc.figures.saving import save_arrays, save_figure

LELE = load_stencil("lele6")


def coarse_map(scheme, **options):
    cfl, kh = np.linspace(0, 3, 31), np.linspace(0, np.pi, 61)
    return dispersion_map(load_tableau(scheme), LELE, cfl, kh, **options)


@pytest.fixture
def contour_points(monkeypatch):
    """Before Matplotlib 3.8, a panel does not keep its sets of contours."""
    made, create = [], ContourSet.__init__

    def record(self, *arguments, **options):
        create(self, *arguments, **options)
        made.append(self)

    def find(axes, levels):
        [drawn] = [each for each in made if each.axes is axes and list(each.levels) == levels]
        return drawn, np.concatenate(drawn.allsegs[0])

    monkeypatch.setattr(ContourSet, "__init__", record)
    return find


def test_a_map_hatches_the_accurate_region_and_draws_the_q_wave_boundary(contour_points):
    phase, group = speed_figure([coarse_map("gauss2")], ["phase_speed", "group_speed"]).axes[:2]
    hatched, outline = contour_points(phase, [0.999, 1.001])
    assert all(hatched.hatches)
    cfl, kh = outline[outline[:, 1].argmax()]
    edge = dispersion_map(load_tableau("gauss2"), LELE, cfl, kh)
    assert edge.phase_speed.item() == pytest.approx(0.999, abs=5e-5)
    assert contour_points(group, [0])[1][:, 1] == pytest.approx(2.267, abs=2e-3)


def test_the_edge_of_growth_is_drawn_at_the_explicit_limit(contour_points):
    axes = speed_figure([coarse_map("rk4")], ["amplification"]).axes[0]
    smallest_cfl = contour_points(axes, [0])[1][:, 0].min()
    assert smallest_cfl == pytest.approx(8**0.5 / LELE.max_wavenumber, abs=0.01)


@pytest.mark.sweep
def test_the_figures_of_the_paper_have_its_panels_and_thresholds():
    figures = {each.number: each.draw() for each in paper_figures()}
    panels = [sum(bool(axes.get_title("left")) for axes in f.axes) for f in figures.values()]
    assert panels == [3, 2, 8, 8] * 2
    for number, marks in ((2, {"0.233", "0.465", "1.979"}), (6, {"0.293", "0.584", "2.073"})):
        assert {text.get_text() for text in figures[number].axes[1].texts} == marks
    assert figures[5].axes[0].lines[0].get_xydata()[0] == pytest.approx([0, 0.10107111])


@pytest.mark.parametrize(
    ("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".PDF", b"%PDF")]
)
def test_a_figure_is_saved_in_the_format_of_its_suffix(tmp_path, suffix, start):
    awkward = Tableau([[0.5]], [1], name=r"$\oops$")
    path = tmp_path / f"figure{suffix}"
    save_figure(speed_figure([coarse_map(awkward)], ["phase_speed"]), path)
    assert path.read_bytes().startswith(start)
    assert b"/Type3" not in path.read_bytes()


def test_arrays_are_saved_with_their_coordinates_and_their_scheme(tmp_path):
    maps = [coarse_map("S3A1", points=41), coarse_map("S3A1")]
    save_arrays([*maps, stability_region(load_tableau("rk4"))], tmp_path / "maps.h5")
    with h5py.File(tmp_path / "maps.h5") as file:
        assert list(file) == ["S3A1", "S3A1_", "rk4"]
        group = file["S3A1"]
        assert np.array_equal(group["group_speed"], maps[0].group_speed)
        assert [axis[0].name for axis in group["group_speed"].dims] == ["/S3A1/kh", "/S3A1/cfl"]
        assert Tableau(group.attrs["A"], group.attrs["b"]).A.tolist() == maps[0].tableau.A.tolist()
        assert (group.attrs["space"], group.attrs["node"]) == ("lele6", 20)
        z = file["rk4/real"][10] + 1j * file["rk4/imaginary"][150]
        G = 1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24
        assert file["rk4/amplification"][150, 10] == pytest.approx(abs(G))
