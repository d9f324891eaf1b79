"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import launch
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(block):
    lines = block.replace("\\\n", " ").replace("./run/env ", "").splitlines()
    return [line for line in lines if line.startswith(("irkpetsc ", "mpiexec "))]


def has_examples(page):
    return any(kind == "python" or (kind == "sh" and commands(text)) for kind, text in blocks(page))


@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.stem)
@pytest.mark.sweep
def test_examples_run(page, tmp_path):
    """A block that starts with ``# name.py`` is that file; other Python runs as one program."""
    program, before, after = [], [], []
    for kind, text in blocks(page):
        if named := re.match(r"# (\S+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text)
        elif kind == "python":
            program.append(text)
        elif kind == "sh":
            (after if program else before).extend(commands(text))
    python = [shlex.join([sys.executable, "-c", "\n".join(program)])] if program else []
    for line in before + python + after:
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=tmp_path,
            env=launch.environment(),
            capture_output=True,
            text=True,
            timeout=300,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0, f"{line}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files_and_headings(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
        anchors = [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
        if not target.exists() or (anchor and anchor not in anchors):
            broken.append(link)
    assert not broken


@pytest.mark.parametrize("module", ["", ".schemes", ".analysis", ".stepping"])
def test_the_reference_lists_exactly_the_public_names(module):
    text = (ROOT / "docs" / "reference.md").read_text()
    section = text.partition(f"## `irkpetsc{module}`\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    listed = [name for cell in cells for name in re.findall(r"`(\w+)`", cell)]
    package = import_module(f"irkpetsc{module}")
    assert sorted(listed) == sorted(package.__all__)
    assert all(callable(getattr(package, name)) for name in listed)
