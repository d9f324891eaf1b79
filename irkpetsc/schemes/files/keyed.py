"""Named values from the formats that have a parser of their own. Nested names are dotted."""

import io
import json
import re
import tomllib
from typing import Any

import numpy as np

from irkpetsc.errors import InputError
from irkpetsc.schemes.files.draft import MOST_VALUES, TOO_LARGE, LineError, Written

JSON_START = r"""(?m)^ *\{(?=\s*(["'“/#]|\w+ *:))"""
_QUOTED = r"""(?P<string>"(?:[^"\\\n]|\\.)*+")|(?P<other>'[^'\n]*+'|“[^“”\n]*+”)|\s+"""
_JSON_TOKEN = (
    rf"(?P<comment>(?:#|//).*|/\*(?s:.*?)(?:\*/|\Z))|{_QUOTED}"
    r"""|(?P<bare>(?:[^][{}:,"'\n#/]|/(?![/*])|(?<=\d)//(?=\d))+)"""
)
TOML_HEADING = r"""(?m:^[ \t]*\[\[?[ "]*[A-Za-z][\w. "-]*\]\]? *(?:#.*)?$)"""
_TOML_TOKEN = (
    rf"""(?P<comment>#.*)|(?s:"{{3}}.*?"{{3,5}}|'{{3}}.*?'{{3,5}})|\n|{TOML_HEADING}"""
    rf"""|(?:"[^"\n]*+"|[\w. -])++(?==)|{_QUOTED}|(?P<bare>[^][{{}}=,"'\n#]++)"""
)


def read_json(text: str) -> dict[str, Any]:
    """Beyond JSON: a title, comments, trailing commas, other quotes, and unquoted expressions."""
    text = _quoted(text, JSON_START, _JSON_TOKEN)
    text = re.sub(r'("(?:[^"\\]|\\.)*+")|,(?=\s*+[]}])', r"\1", text)
    try:
        return _names(json.loads(text, object_pairs_hook=tuple, strict=False))
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"this is not valid JSON ({error.msg}).") from None


def read_toml(text: str) -> dict[str, Any]:
    """Beyond TOML: a title, and unquoted expressions."""
    if re.search(r"(?m)^(?:[^=\n#.,]*+\.){21}.*=", text):
        raise RecursionError  # Each dot of a key opens a table, at a quadratic cost.
    try:
        return _names(tomllib.loads(_quoted(text, r"(?m)^ *(\[|[^=\n#]*=)", _TOML_TOKEN)))
    except tomllib.TOMLDecodeError as error:
        cause, line = re.findall(r"(?s)(.*) \(at (?:line (\d+))?", str(error))[0]
        raise LineError(int(line or 0), f"this is not valid TOML ({cause}).") from None


def _quoted(text: str, start: str, token: str) -> str:
    """The text from ``start`` on, with each value in double quotes, after a null and its line."""

    def quote(match: re.Match[str]) -> str:
        if match.lastgroup in (None, "comment"):
            return "\n" * match[0].count("\n") if match.lastgroup else match[0]
        plain = match[0].strip() if match["bare"] else match[0][1:-1]
        quoted = match["string"] or json.dumps(plain, ensure_ascii=False)
        return f'"\\u0000{text.count(chr(10), 0, match.end()) + 1}:{quoted[1:]}'

    first = match.start() if (match := re.search(start, text)) else 0
    text = "\n" * text.count("\n", 0, first) + text[first:]
    return re.sub(token, quote, text)


def read_yaml(text: str) -> dict[str, Any]:
    import yaml

    def plain(node: Any) -> Any:
        if isinstance(node, yaml.ScalarNode):
            return Written(node.value, node.start_mark.line + 1)
        if isinstance(node, yaml.MappingNode):
            return tuple((str(key.value), value) for key, value in node.value)
        return node and node.value

    try:
        return _names(yaml.compose(text, yaml.BaseLoader), plain)
    except yaml.YAMLError as error:
        line = mark.line + 1 if (mark := getattr(error, "problem_mark", None)) else 0
        raise LineError(line, f"it is not valid YAML: {getattr(error, 'problem', error)}") from None


def read_binary(data: bytes) -> dict[str, Any]:
    """The arrays of a .mat or .npz file. Pickles are not loaded."""
    import h5py
    import scipy.io

    def plain(value: Any) -> Any:
        if hasattr(value, "keys"):
            return tuple((key, value[key]) for key in value if key[0] not in "#_")
        if np.size(value) > MOST_VALUES:
            return "too large"
        if isinstance(value, h5py.Dataset):  # MATLAB stores columns, and text as 16-bit codes.
            is_text = value.attrs.get("MATLAB_class") == b"char"
            value = value[()].tobytes().decode("utf-16-le") if is_text else value[()].T
        return np.asarray(value.toarray() if hasattr(value, "toarray") else value).tolist()

    try:
        if data.startswith(b"PK"):
            return _names(np.load(io.BytesIO(data)), plain)
        if data[512:516] == b"\x89HDF":
            return _names(h5py.File(io.BytesIO(data)), plain)
        return _names(scipy.io.loadmat(io.BytesIO(data), simplify_cells=True), plain)
    except Exception as error:  # Each library fails on a damaged file in many ways.
        raise InputError(f"its arrays cannot be read ({error}).") from None


def _names(document: Any, plain: Any = lambda value: value) -> dict[str, Any]:
    """``plain`` makes a list, a dict, a tuple of its pairs or a single value out of a node."""
    names, budget = dict[str, Any](), iter(range(MOST_VALUES))

    def entry(text: str) -> Written:
        line, _, rest = text[1:].partition(":")
        return Written(rest, int(line)) if text.startswith("\0") else Written(text, 0)

    def walk(node: Any, path: str) -> Any:
        if next(budget, None) is None:
            raise InputError(TOO_LARGE)
        if isinstance(value := plain(node), list):
            return [walk(item, f"{path}{i}.") for i, item in enumerate(value)]
        if not isinstance(value, dict | tuple):
            return value if isinstance(value, Written) else entry(str(value))
        for key, item in value.items() if isinstance(value, dict) else value:
            if (name := path + entry(key).text.strip()) in names:
                raise LineError(entry(key).line, f"the key {name!r} is given twice. Keep one.")
            names[name] = walk(item, f"{name}.")
        return Written("{...}", 0)

    walk(document, "")
    return names
