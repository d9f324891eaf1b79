import base64
import csv
import json
import re
from dataclasses import replace
from xml.etree import ElementTree

import launch
import pytest

from irkpetsc.cli.main import main
from irkpetsc.paper import report
from irkpetsc.paper.exhibits import Entry, Exhibit, Table, run
from irkpetsc.paper.reproduction import exhibits

PNG = b"\x89PNG"


def reproduce(*words):
    return main(["reproduce", *map(str, words)])


def test_the_list_has_fourteen_tables_and_fifteen_figures(capsys, tmp_path):
    assert reproduce("--list", "--json", "--out", tmp_path / "unused") == 0
    listed = [(e["kind"], e["number"]) for e in json.loads(capsys.readouterr().out)["exhibits"]]
    assert listed == [("table", n + 1) for n in range(14)] + [("figure", n + 1) for n in range(15)]
    assert not any(tmp_path.iterdir())


@pytest.mark.sweep
def test_ranks_share_a_selection_and_write_one_self_contained_report(tmp_path):
    found = launch.cli_json("reproduce", "--table", 10, "--figure", 2, cwd=tmp_path, ranks=2)
    out = tmp_path / "reproduction"
    assert sorted(tmp_path / name for name in found["files"]) == sorted(out.iterdir())

    with open(out / "errors.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["run"]) for row in rows] == [cell["run"] for cell in found["cells"]]
    assert len(rows) == 32
    for cell in found["cells"]:
        assert cell["run"] == pytest.approx(cell["printed"], rel=1e-3)

    page = (out / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*)</h2>", page) == ["Table 10", "Figure 2"]
    (picture,) = re.findall(r'(?:src|href)="([^#][^"]*)"', page)
    content = base64.b64decode(picture.removeprefix("data:image/png;base64,"))
    assert content.startswith(PNG)
    assert content == (out / "figure-2.png").read_bytes()


def test_a_report_is_replaced_only_with_overwrite(tmp_path, capsys):
    page = tmp_path / "report.html"
    page.write_text("mine")
    assert reproduce("--table", 2, "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert page.read_text() == "mine"

    assert reproduce("--table", 2, "--out", tmp_path, "--overwrite") == 0
    marked = re.findall(r'<td class="differs">.*?</td>', page.read_text(encoding="utf-8"))
    assert len(marked) == 2
    assert "a12=2a22" in marked[0]
    assert re.search("0.270210785.*0.2702105718", marked[1])


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--table", 15], "tables 1 to 14"),
        (["--figure", 0], "figures 1 to 15"),
        (["--out", "report.html"], "takes a directory"),
        (["--out", "file"], "takes a directory"),
        (["--out", "file/below"], "Cannot write"),
    ],
)
def test_bad_input_is_refused_before_any_run(words, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert reproduce(*words) == 2
    captured = capsys.readouterr()
    assert said in captured.err
    assert not captured.out


def test_runs_that_miss_the_exact_answer_fail_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("irkpetsc.paper.error_tables.discrete_error", lambda case: 1e-3)
    assert reproduce("--table", 10, "--out", tmp_path) == 1
    assert "missed the exact discrete answer" in capsys.readouterr().err
    assert "our run misses" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_text_is_escaped():
    text = '<b> & "c"'
    table = Table(["", text], [(text, [Entry(text, text, text)])])
    page = report.page([(Exhibit("table", 1, text, lambda _: table), table)])
    section = ElementTree.fromstring(re.search("(?s)<section.*</section>", page)[0])
    assert [element.text for element in section.iter()].count(text) == 6


@pytest.mark.parametrize(
    ("number", "time"), [(9, 130), (10, 1080), (11, 300), (12, 300), (13, 0.9), (14, 3), (15, 7.2)]
)
def test_figures_run_to_the_times_of_the_paper(number, time):
    (figure,) = exhibits([], [number])
    assert [case.time for case in figure.cases] == pytest.approx([time] * len(figure.cases))


@pytest.mark.parametrize("number", [9, 12, 13, 14])
@pytest.mark.sweep
def test_each_kind_of_figure_is_drawn_from_runs(number):
    (figure,) = exhibits([], [number])
    outcome = run(replace(figure.cases[0], steps=2), None)
    assert figure.make([outcome] * len(figure.cases)).startswith(PNG)
