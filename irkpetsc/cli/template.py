"""``irkpetsc template``: the job scripts and PETSc option files that come with the package."""

from __future__ import annotations

import argparse
from pathlib import Path

from irkpetsc.cli.printing import say
from irkpetsc.errors import unknown_name

_FOLDER = Path(__file__).parent.parent / "templates"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", help="print this file, to copy and change")


def execute(args: argparse.Namespace) -> None:
    paths = [*sorted(_FOLDER.glob("*.sh")), *sorted(_FOLDER.glob("options/*.opts"))]
    texts = {path.name: path.read_text(encoding="utf-8") for path in paths}
    if args.name is None:
        for name, text in texts.items():
            summary = next(line for line in text.splitlines() if line.startswith("# "))
            say(f"{name:15}{summary[2:]}")
    elif args.name in texts:
        say(texts[args.name].rstrip())
    else:
        raise unknown_name("template", args.name, texts)
