"""Problems from files, their parameters, and ``irkpetsc problems``."""

import importlib
import json
from pathlib import Path

import launch
import pytest

from irkpetsc import InputError, load_problem
from irkpetsc.cli import main
from irkpetsc.simulation.loading import problem_names, problem_path

FILE = """\
from pathlib import Path
from irkpetsc import *

def problem(size, count: int = 2, speed=1, open=False, name="a", at=(0.0, 1.0), data=Path(".")):
    return Problem(fields="u", axes=Axis(0, size, 40), terms=Advection(x=speed), initial=0)
"""


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)
    return tmp_path / "mine.py"


def test_text_takes_the_type_of_each_default(mine):
    given = {"size": "2.5", "count": "1e2", "speed": "0.5", "open": "Yes", "name": "3"}
    found = load_problem(mine, given | {"at": "2, 3", "data": "in.h5"})
    expected = {"size": 2.5, "count": 100, "speed": 0.5, "open": True, "name": "3"}
    assert found.parameters == expected | {"at": (2.0, 3.0), "data": Path("in.h5")}
    assert (found.name, found.text) == ("mine.py", FILE)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "Give --set size=VALUE"),
        ({"size": 1, "sped": 1}, "Did you mean speed"),
        ({"size": 1, "count": "1.5"}, "whole number"),
        ({"size": 1, "speed": "fast"}, "must be a number"),
        ({"size": 1, "at": "1,nan"}, "finite"),
        ({"size": 1, "open": "2"}, "true or false"),
        ({"size": -1}, r"mine\.py, line 5: An axis must end after"),
    ],
)
def test_a_bad_parameter_is_refused(mine, given, words):
    with pytest.raises(InputError, match=words):
        load_problem(mine, given)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1\ndef problem(:\n", "line 2: SyntaxError"),
        ("def problem():\n    x = 1\n      y = 2\n", "line 3: IndentationError"),
        ("\nimport absent_module\n", "line 2: ModuleNotFoundError"),
        ("import sys\nsys.exit(0)\n", "line 2: SystemExit"),
        ("def problem():\n    return Problem()\n", "line 2: NameError"),
        ("from irkpetsc import *\ndef problem():\n    Problem(field='u')\n", "line 3: TypeError"),
        ("\ndef problem():\n    pass\n", "line 2: problem.. must return a Problem"),
        ("x = 1\n", "must define a function problem"),
        ("\0", "null bytes"),
    ],
)
def test_a_broken_file_is_reported_with_its_line(mine, text, words):
    mine.write_text(text)
    with pytest.raises(InputError, match=rf"mine\.py.*{words}"):
        load_problem(mine)


def test_a_mistake_in_a_module_beside_the_file_names_that_module(mine):
    (mine.parent / "my_medium.py").write_text("def speed():\n    return 1 / 0\n")
    mine.write_text("import my_medium\ndef problem():\n    my_medium.speed()\n")
    with pytest.raises(InputError, match=r"my_medium\.py, line 2: ZeroDivisionError"):
        load_problem(mine)


ENDING = """\
from irkpetsc import *
{imports}
def problem():
    def initial(x):
        {later}
        return END
    return Problem(fields="u", axes=Axis(0, 1, 40), terms=Advection(x=1), initial=initial)
"""


def write_case(folder, end, imports, later="pass"):
    for name, text in {
        "params.py": f"END = {end}\n",
        "kit/__init__.py": "from .inner import END\n",
        "kit/inner.py": "from params import END\n",
        "bare/values.py": f"END = {end}\n",
        "model.py": ENDING.format(imports=imports, later=later),
    }.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / "model.py"


@pytest.mark.parametrize(
    ("imports", "later"),
    [
        ("from params import END", "pass"),
        ("from kit import END", "pass"),
        ("from bare import values; END = values.END", "pass"),
        ("import importlib; END = importlib.import_module('params').END", "pass"),
        ("", "from params import END"),
        ("import kit", "from kit.inner import END"),
    ],
)
def test_each_folder_has_its_own_modules(tmp_path, imports, later):
    paths = [write_case(tmp_path / f"case{end}", end, imports, later) for end in (1, 2)]
    problems = [load_problem(path) for path in (*paths, paths[0])]
    assert [problem.initial(0) for problem in (*problems, *problems)] == [1, 2, 1] * 2
    write_case(paths[0].parent, 3, imports, later)
    assert load_problem(paths[0]).initial(0) == 3


def test_a_module_that_only_another_folder_has_is_missing(tmp_path, mine):
    load_problem(write_case(tmp_path / "other", 1, "import params"))
    mine.write_text("import params\n")
    with pytest.raises(InputError, match="No module named 'params'"):
        load_problem(mine)


@pytest.mark.parametrize("is_imported", [False, True])
def test_a_script_and_a_problem_each_keep_their_own_module(tmp_path, monkeypatch, is_imported):
    name = f"knobs_{is_imported}"
    (tmp_path / f"{name}.py").write_text("END = 7\n")
    monkeypatch.syspath_prepend(tmp_path)
    path = write_case(tmp_path / "case", 1, f"from {name} import END")
    path.with_name(f"{name}.py").write_text("END = 1\n")
    if is_imported:
        importlib.import_module(name)
    assert (load_problem(path).initial(0), importlib.import_module(name).END) == (1, 7)


def test_a_script_can_set_a_value_in_the_problems_module(tmp_path):
    path = write_case(tmp_path, 1, "from params import END")
    load_problem(path)
    importlib.import_module("params").END = 5
    assert load_problem(path).initial(0) == 5


def test_a_module_beside_the_file_hides_no_library(tmp_path):
    path = write_case(
        tmp_path, 1, "import colorsys, mpmath; END = colorsys.ONE_THIRD * mpmath.mpf(3)"
    )
    for name in ("colorsys", "mpmath"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit\n")
    assert load_problem(path).initial(0) == 1


@pytest.mark.parametrize(
    ("encoding", "head"),
    [
        *((name, "") for name in ("utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be")),
        ("utf-16-be", "\ufeff"),
        ("utf-16", "# coding: utf-16\n"),
        ("cp1252", "# coding: utf-8\n"),
        ("mac-roman", "# coding: mac-roman\n"),
    ],
)
def test_a_file_and_its_module_load_in_the_encodings_that_editors_use(tmp_path, encoding, head):
    text = head + ENDING.format(imports="from durée import END  # 2 €", later="pass")
    for name, content in (("model", text), ("durée", head + "END = 'l’été'\n")):
        (tmp_path / f"{name}.py").write_text(content, encoding, newline="\r\n")
    problem = load_problem(tmp_path / "model.py")
    assert (problem.initial(0), problem.text) == ("l’été", text.lstrip("\ufeff"))


def test_a_file_in_no_known_encoding_is_refused(mine):
    mine.write_bytes("# 音速。\n".encode("shift-jis"))
    with pytest.raises(InputError, match=r"mine\.py is not text in .* Save it as UTF-8"):
        load_problem(mine)


def test_names_ignore_case_and_suggest_the_nearest():
    assert load_problem("Viscous_Burgers").name == "viscous-burgers"
    with pytest.raises(InputError, match="Did you mean duct"):
        load_problem("duck")
    with pytest.raises(InputError, match="no problem file"):
        load_problem("absent.py")


def test_the_command_lists_every_problem_with_its_parameters(capsys):
    main(["problems", "--json"])
    listed = json.loads(capsys.readouterr().out)
    assert list(listed) == problem_names()
    assert listed["duct"]["parameters"]["ratio"] == 100
    assert all(problem["summary"].endswith(".") for problem in listed.values())


@pytest.mark.parametrize("name", problem_names())
def test_a_printed_problem_is_a_file_of_ones_own(name, mine, capsys):
    main(["problems", name])
    mine.write_text(text := capsys.readouterr().out)
    assert load_problem(mine).fields == load_problem(name).fields
    assert text == problem_path(name).read_text()
    assert "irkpetsc." not in text


@pytest.mark.sweep
def test_the_command_reports_one_ranks_mistake_once_and_keeps_the_state(mine):
    mine.write_text(
        FILE.replace("initial=0", "initial=0, t_end=1").replace(
            "Advection(x=speed)", "[Advection(x=1), Source(f)]"
        )
        + "\ndef f(t, x):\n    assert t < 0.1 or x.min() == 0, 'too far'\n    return 0 * x\n"
    )
    out = mine.parent / "run.h5"
    done = launch.cli("run", mine, "--set", "size=1", "--out", out, ranks=3, status=1)
    assert done.stderr.count("mine.py, line 8: AssertionError: too far") == 1
    assert "The state at step 4 is saved" in done.stderr
