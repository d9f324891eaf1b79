"""Reading a tableau file: its encoding and its format."""

import json
import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path

from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.schemes.doubts import doubts
from irkpetsc.schemes.files import keyed
from irkpetsc.schemes.files.draft import from_names
from irkpetsc.schemes.files.script import CODE, read_script
from irkpetsc.schemes.files.tabular import read_table
from irkpetsc.schemes.tableau import Tableau

MAX_BYTES = 256 * 1024
# Brackets are assigned to A, or a number to one of its entries.
_SCRIPT = r"(?m)^[^#%\n]*?\b[Aa](:?\s*\[\[| *:?=(\s*|.*)\[|[_[({]*\d[\d_, ()[\]{}]*[\d)\]}] *:?=)"


def read_tableau(path: str | os.PathLike[str]) -> Tableau:
    """The tableau in a file, with a warning for each sign that it is not the one meant."""
    file = Path(os.path.expanduser(path))
    try:
        tableau = _parse(_contents(file), file.suffix.lower(), file.stem)
    except (InputError, RecursionError, MemoryError) as error:
        cause = str(error) if isinstance(error, InputError) else "it is nested beyond 20 levels."
        raise InputError(f"{path}{',' if cause.startswith('line ') else ':'} {cause}") from None
    for doubt in doubts(tableau):
        warnings.warn(f"{path}: {doubt}", IrkpetscWarning, stacklevel=3)
    return tableau


def _contents(file: Path) -> bytes:
    try:
        # A pipe could block for ever, and would give its text to one rank only.
        if not stat.S_ISREG(file.stat().st_mode):
            raise InputError("a tableau must be in a regular file, not a directory or a pipe.")
        with file.open("rb") as stream:
            data = stream.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise InputError("there is no such tableau file, and no scheme of that name.") from None
    except OSError as error:
        raise InputError(f"the tableau file cannot be read ({error.strerror}).") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES // 1024} KiB for a tableau.")
    return data


def decode(data: bytes) -> str:
    """Text in any UTF. A legacy code page is not guessed at: its letters become U+FFFD."""
    text = data.decode(json.detect_encoding(data), errors="replace").replace("\xa0", " ")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise InputError("it is not a text file. Save it as CSV.")
    # Byte-order marks, zero-width spaces, direction marks, and the end-of-file mark of DOS go.
    return re.sub("\r\n?", "\n", re.sub("[\ufeff\u200b-\u200f\u202a-\u202e\u2060\x1a]", "", text))


def _parse(data: bytes, suffix: str, name: str) -> Tableau:
    if data.startswith(b"MATLAB 5") or suffix == ".npz" or (suffix == ".mat" and b"\0" in data):
        return from_names(keyed.read_binary(data), name)
    text = re.sub("(?m)^```.*", "", decode(data))
    if not text.strip():
        raise InputError("the file is empty.")
    if suffix in (".yaml", ".yml") or re.search(r"(?m)^ *[Aab]: *\n *- ", text):
        return from_names(keyed.read_yaml(text), name)
    is_python = suffix == ".py" or "array(" in text
    if suffix == ".toml" or all(re.search(x, text) for x in (keyed.TOML_HEADING, r"= *\[\s*\[")):
        return from_names(keyed.read_toml(text), name)
    if suffix == ".json" or (not is_python and re.search(keyed.JSON_START, text)):
        return from_names(keyed.read_json(text), name)
    with suppress(ValueError, IndexError):
        name = json.loads(re.findall(r'(?m)^# name: (".*")[,;\s]*?$', text)[0])
    if not (is_python or (suffix == ".m" and "=" in text) or re.search(_SCRIPT, text)):
        return read_table(text, name)
    try:
        return from_names(read_script(text, is_python), name)
    except InputError as error:
        with suppress(InputError):  # Brackets may be no more than the edges of a printed table.
            return read_table(text, name, CODE)
        raise error
