"""Tableau files as people write them: each gives the clean result, or a line and a cause."""

import json
import os
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irkpetsc.errors import InputError, IrkpetscWarning
from irkpetsc.paper.scheme_tables import printed_tableaux
from irkpetsc.schemes import Tableau, load_tableau, write_tableau
from irkpetsc.schemes.files.reading import MAX_BYTES

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.errors.IrkpetscWarning")

RADAU = Tableau([[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4], [1 / 3, 1])
TRAPEZIUM = Tableau([[0, 0], [0.5, 0.5]], [0.5, 0.5])

TEXTBOOK = """\
1/2 - sqrt(3)/6 | 1/4              1/4 - sqrt(3)/6
1/2 + sqrt(3)/6 | 1/4 + sqrt(3)/6  1/4
----------------+---------------------------------
                | 1/2              1/2
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    directory = tmp_path_factory.mktemp("tableaux")

    def read(content, suffix=".txt"):
        path = directory / f"mine{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_tableau(str(path))

    return read


def assert_same(tableau, expected):
    for key in "Abc":
        np.testing.assert_allclose(
            getattr(tableau, key), getattr(expected, key), atol=2e-16, rtol=0
        )


def test_exact_expressions_give_the_catalogue_scheme_bit_for_bit(read):
    assert read(TEXTBOOK) == load_tableau("gauss2")
    assert read(TEXTBOOK).name == "mine"


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".json", '{"A": [["5/12", "-1/12"], [0.75, 0.25]], "b": [0.75, 0.25]}'),
        (".json", '{"A": [[5/12, −1/12], [7.5D-1, .25]], "b": [3//4, 1/4], "c": null}'),
        (
            ".json",
            "Radau\n{ // IIA\n a: [[5/12, -1/12,], [3/4, 1/4],], /* w */ 'B': [¾, ¼], # b\n}",
        ),
        (".json", '{“A”: [[5/12, -1/12], ["0,75", "0,25"]], “b”: [3/4, 1/4], "x": {"y": [null]}}'),
        (".json", '{"tableau": {"A": [[5/12, -1/12], [3/4, 1/4]], "b": [3/4, 1/4]}}'),
        ("", '{"A": [[5/12, -1/12], [3/4, 1/4]], "b": [3/4, 1/4], "url": "http://a#b"}'),
        (".toml", 'A = [["5/12", \'-1/12\'], [0.75, 0.25]]\nb = [0.75, 0.25]\nc = ["1/3", 1]'),
        (".toml", "Radau\n[scheme]\nA = [ # rows\n [5/12, −1/12],\n [3/4, 1/4],\n]\nb = [¾, ¼]"),
        (".toml", 'n = """a\n[b"""\nt = 07:32:00\nA = [[5/12, -1/12], [3/4, 1/4]]\nb = [3/4, 1/4]'),
        (".txt", "A = [[5/12, -1/12], [3/4, 1/4]]\nb = [3/4, 1/4]"),
        (".csv", "1/3,5/12,-1/12\n1,3/4,1/4\n,3/4,1/4\n"),
        (".csv", "1/3,5/12,-1/12\n1,3/4,1/4\n3/4,1/4\n"),
        (".csv", "1/3,5/12,-1/12\n1,3/4,1/4\n0,3/4,1/4\n"),
        (".csv", "5/12, -1/12\n3/4, 1/4\n3/4, 1/4\n"),
        (".csv", "Radau IIA, 2 stages,\n,,\nc,a1,a2\n1/3,5/12,-1/12\n,,\n1,3/4,1/4\nb,3/4,1/4\n"),
        (".csv", ",1/3,5/12,-1/12,\n,1,3/4,1/4,\n,,3/4,1/4,\nSource: a book,,,,\n"),
        (".csv", "stage,a1,a2,b,c\n1,5/12,-1/12,3/4,1/3\n2,3/4,1/4,1/4,1\n"),
        (".csv", "a2,a1,c\n-1/12,5/12,1/3\n1/4,3/4,1\n1/4,3/4,\n"),
        (".csv", "c,a1,a2,Remarks\n1/3,5/12,-1/12,seen\n1,3/4,1/4,\n,3/4,1/4,seen\n"),
        (".csv", "```csv\n5/12,-1/12\n3/4,1/4\n3/4,1/4\n```\n"),
        (".csv", "A,5/12,-1/12\nA,3/4,1/4\nb,3/4,1/4\nc,1/3,1\n"),
        (".csv", "sep=;\n1/3;5/12;-1/12\n1;0,75;0,25\n;0,75;2,5E-1\n"),
        (".csv", '"1/3","5/12","=-1/12"\n"1","0,75","0,25"\n"","0,75","0,25"\n'),
        (".tsv", "1/3\t5/12\t-1/12\n1\t0,75\t0,25\n\t0,75\t0,25\n"),
        (".txt", "1/3 | 5/12, -1/12\n1 | 3/4, 1/4\n| 3/4, 1/4"),
        (".txt", "1/3 │ 5/12\xa0−1/12\n  1 │ 3/4 1/4\n────┼─────\n    │ 3/4 1/4"),
        (
            ".txt",
            "2-stage Radau\n\nc | A\n1/3 | 5/12 -1/12 % one\n1 | 3/4 1/4 ! two\nb | 3/4 1/4 # b",
        ),
        (".txt", "Radau 2\n5/12 -1/12\n3/4 1/4\n\n0.75D0 0.25_dp\n"),
        (".txt", "1/3 | 5 / 12  -( 1/12 )\n1 | 1 - 1/4  1/4\n===\n3 | 3/4 1/4"),
        (".txt", "A:\n5/12 -1/12\n3/4 1/4\nb:\n3/4\n1/4\nc = 1/3 1"),
        (".m", "A = [5/12 -1/12; 3/4 1/4];\nb = [3/4; 1/4];"),
        (
            ".md",
            "| c | a1 | a2 |\n|--|--|--|\n| 1/3 | 5/12 | -1/12 |\n|1|3/4|1/4|\n| | 3/4 | 1/4 |",
        ),
    ],
)
def test_each_way_of_writing_a_scheme_gives_that_scheme(read, suffix, text):
    assert_same(read(text, suffix), RADAU)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 |\n1/2 | 1/2\n1/2 | 0 1/2\n1 | 0 0 1\n---\n| 1/6 1/3 1/3 1/6", load_tableau("rk4")),
        ("0,,,,\n.5,.5,,,\n.5,0,.5,,\n1,0,0,1,\n,1/6,1/3,1/3,1/6", load_tableau("rk4")),
        ("0\n.5 .5\n.5 0 .5\n1 0 0 1\n1/6 1/3 1/3 1/6", load_tableau("rk4")),
        ("0 | 0\n1 | 1/2 1/2\n| 1/2 1/2", TRAPEZIUM),
        ("0 |\n| 1", Tableau([[0]], [1])),
    ],
)
def test_an_omitted_upper_triangle_is_zero(read, text, expected):
    assert_same(read(text), expected)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_encoding_and_line_ends_change_nothing(read, encoding, mark, newline):
    text = mark + TEXTBOOK.replace(" - ", " − ").replace("\n", newline)
    assert read(text.encode(encoding)) == load_tableau("gauss2")


def test_a_legacy_code_page_is_harmless_in_a_title_and_refused_in_a_number(read):
    assert read(f"Gauß\n{TEXTBOOK}".encode("cp1252")) == load_tableau("gauss2")
    with pytest.raises(InputError, match=r"line 2: .*Save the file as UTF-8"):
        read("0 0\n½ ½\n0.5 0.5".encode("cp1252"))


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        (
            ".txt",
            "# x\n0 | 0 0 0\n1 | 1 0\n1 | 1 0 0\n| 1 0 0",
            "line 3: row 2 of A has 2 entries, ",
        ),
        (".txt", "0.2 | 0.25\n0.8 | 0.55 0.25\n| 0.5 0.5", "line 1: row 1 of A has 1 entry, but b"),
        (".txt", "0 |\n.5 | .5\n1 |   1\n| 0 0 1", "line 1: row 1 of A has 0 entries"),
        (".txt", "0 | 0 0\n1 | 1 0", "line 2: the table ends here, but a row of weights"),
        (".txt", "0 | 0 0\n1 | 1 O\n| .5 .5", "line 2: entry 2 of row 2 of A is 'O'"),
        (".txt", "x | 0 0\n1 | 1 0\n| .5 .5", "line 1: entry 1 of c is 'x'"),
        (".txt", "0 0\n1 0\nb .5 .5\nb 1 0", "line 4: b is given twice"),
        (".txt", "0 0\n1 0\n.5 .5\n0 1", "line 4: b has 2 entries, but A is 3 by 2"),
        (".txt", "0 0\n1 0\n0.5 50%", "line 3: entry 2 of b is '50%'"),
        (".csv", "0,5\n1", "line 1: the comma may separate entries or mark decimals"),
        (".csv", "O,0\n1,0\n.5,.5", "Line 1 was taken as a title"),
        (".csv", "0,0\n1,0\nO.5,.5", "line 3: "),
        (".csv", "#DIV/0!,0,0\n1,1,0\n,.5,.5", "line 1: entry 1 of c is '#DIV/0!'"),
        (".csv", "about 0,0,0\n1,1,0\n,.5,.5", "line 1: entry 1 of c is 'about 0'"),
        (".csv", "nan,0\n1,0\n.5,.5", "line 1: .*finite"),
        (".csv", "0,0,0\n1,,1\n,.5,.5", "line 2: entry 1 of row 2 of A is empty"),
        (".csv", "0,0,0\n,1,0\n,.5,.5", "line 2: this row starts in another column"),
        (".csv", "0,0\n1,0\n01/02/2024,.5", "line 3: .*date"),
        (".csv", "0,0\n1e7,0\n.5,.5", "line 2: .*beyond the limit"),
        (".csv", "a1,a2,b\n0,0,.5\n1,0", "line 3: 3 columns have titles"),
        (".json", '{"A": [[0, 0],\n[1]],\n"b": [0.5, 0.5]}', "line 2: row 2 of A has 1 entry"),
        (".json", '{"A": [[1]],\n"b": [true]}', "line 2: entry 1 of b is 'true'"),
        (".json", '{"A": [[1]],\n"b": [NaN]}', "line 2: .*finite"),
        (".json", '{"A": [[1]],\n"b": [1],\n"b": [2]}', "line 3: the key 'b' is given twice"),
        (".json", '{"A": [[1]]\n"b": [1]}', "line 2: this is not valid JSON"),
        (".json", '{"A": [[1]],\n"b: [1]}', "line 2: this is not valid JSON"),
        (".json", '{"A": [[1]],\n"b": [[1], [1, 2]]}', "line 2: b must be one list"),
        (".json", '{"A": [0, 0, 1, 0], "b": [0.5, 0.5]}', "line 1: row 1 of A has 1 entry"),
        (".json", '{"A": [[1]], "b": [1],\n"c": [1, 2]}', "line 2: c has 2 entries, but b has 1"),
        (".json", '{"A": [], "b": []}', "b has 0 entries"),
        (".json", '{"A": [[1]]}', "the key 'b' is missing"),
        (".json", '{"x": {"A": [[1]]}, "y": {"A": [[0]]}}', "more than one tableau"),
        (".json", "[[1], [1]]", "the key 'A' is missing"),
        (".toml", "A = [[1]]\n\nb = [1/0]", "line 3: entry 1 of b is '1/0': it divides by zero"),
        (".toml", "A = [[1]]\nb = [1]\nb = [2]\n", "line 3: this is not valid TOML"),
        (".txt", "\n \n", "empty"),
        (".txt", "Just a title\n", "no rows of numbers"),
        (".xlsx", "PK\3\4\x14", "not a text file"),
    ],
)
def test_a_fault_is_reported_with_its_file_line_and_cause(read, suffix, text, message):
    with pytest.raises(InputError, match=rf"mine\{suffix}[,:] .*{message}"):
        read(text, suffix)


@pytest.mark.parametrize(
    ("suffix", "text", "limit"),
    [
        (".txt", "#" * (MAX_BYTES + 1), "256 KiB"),
        (".json", '{"A": ' + "[" * 100_000, "20 levels"),
        (".toml", "A = " + "[" * 100_000, "20 levels"),
        (".toml", "a." * 50_000 + "a = 1", "20 levels"),
        (".json", json.dumps({"A": [[0] * 41] * 41, "b": [0] * 41}), "40 stages"),
        (".txt", ("0 " * 41 + "\n") * 42, "40 stages"),
        (".csv", "0,0\n" * 50_000, "40 stages"),
        (".toml", '"a".' * 50_000 + "a = 1", "20 levels"),
        (".json", json.dumps({"A": [[0] * 200] * 200}), "10000 values"),
        (".csv", "0," * 100_000, "40 stages"),
    ],
    ids=range(10),
)
@pytest.mark.sweep
def test_a_file_beyond_a_limit_is_refused_naming_the_limit(read, suffix, text, limit):
    with pytest.raises(InputError, match=limit):
        read(text, suffix)


def test_what_is_not_a_regular_file_is_refused_without_being_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(InputError, match="regular file"):
            load_tableau(path)
    with pytest.raises(InputError, match="no such tableau file"):
        load_tableau(str(tmp_path / "absent.json"))


def rounded(name, decimals):
    keys = load_tableau(name).to_dict()
    return json.dumps({key: np.round(keys[key], decimals).tolist() for key in "Abc"})


@pytest.mark.parametrize(
    ("name", "decimals", "order"),
    [("gauss2", 4, 4), ("gauss3", 6, 6), ("radau-iia3", 3, 5), ("rk4", 2, 4), ("S3B1", 5, 4)],
)
def test_rounded_digits_that_cost_the_order_draw_one_warning(read, name, decimals, order):
    with pytest.warns(IrkpetscWarning, match=f"order {order} to the {decimals} decimals") as caught:
        read(rounded(name, decimals), ".json")
    assert len(caught) == 1


def test_one_short_coefficient_among_long_ones_is_noticed(read):
    with pytest.warns(IrkpetscWarning, match="order 4 to the 4 decimals"):
        read(TEXTBOOK.replace("1/4 - sqrt(3)/6", "-0.0387"))


def test_of_the_papers_printed_tableaux_only_the_misprint_draws_a_warning(read):
    printed = printed_tableaux()
    with pytest.warns(IrkpetscWarning, match="misprint"):
        read(json.dumps(printed.pop("S2B2")), ".json")
    for name, keys in printed.items():
        np.testing.assert_allclose(
            read(json.dumps(keys), ".json").A, load_tableau(name).A, atol=1e-9
        )


def test_c_other_than_the_row_sums_is_kept_with_a_warning(read):
    ilddrk = load_tableau("ilddrk")
    with pytest.warns(IrkpetscWarning, match="c is not the row sums of A: row 2 .* order is 2"):
        assert read(json.dumps(ilddrk.to_dict()), ".json") == ilddrk


def test_a_column_of_nodes_is_used_under_any_of_its_usual_titles(read):
    for title in ("c_i", "Nodes"):
        with pytest.warns(IrkpetscWarning, match="c is not the row sums"):
            assert read(f"{title},a_1,b_i\n0,1,1", ".csv") == load_tableau("radau-ia1")


def test_weights_that_do_not_sum_to_one_draw_a_warning(read):
    with pytest.warns(IrkpetscWarning, match="b sums to 1.5, not 1"):
        read("0 0\n1 0\n1 0.5")


@st.composite
def tableaux(draw):
    stages = draw(st.integers(1, 4))
    row = st.lists(st.floats(-100, 100), min_size=stages, max_size=stages)
    A = draw(st.lists(row, min_size=stages, max_size=stages))
    return Tableau(A, draw(row), draw(row), draw(st.text(max_size=8)))


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(tableaux(), st.sampled_from([".json", ".toml", ".csv", ".tsv", ".txt", ".other"]))
def test_any_tableau_survives_any_format(tmp_path_factory, tableau, suffix):
    path = tmp_path_factory.getbasetemp() / f"any{suffix}"
    write_tableau(tableau, path, overwrite=True)
    with warnings.catch_warnings(action="ignore"):
        assert load_tableau(path).to_dict() == tableau.to_dict()


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from(["S2A3", "S3B1", "gauss4", "lobatto-iiia3", "rk4"]),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("  ", ".")]),
    form=st.sampled_from(["{!r}", "{:.17E}", "{:+.20f}"]),
    exponent=st.sampled_from("EDd"),
    minus=st.sampled_from("-−–"),
    title=st.sampled_from(["", "My scheme; order 4, 2018", "# 1, 2; 3"]),
    gap=st.sampled_from(["\n", "\r\n", "\n\n", " # note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_habits_of_writing_combine_freely(
    read, name, dialect, form, exponent, minus, title, gap, encoding
):
    keys = load_tableau(name).to_dict()
    separator, point = dialect
    habits = str.maketrans({".": point, "E": exponent, "-": minus})
    rows = [[c, *row] for c, row in zip(keys["c"], keys["A"], strict=True)] + [keys["b"]]
    *body, b = (separator.join(form.format(x).translate(habits) for x in row) for row in rows)
    text = gap.join([title, *body, separator + b])
    assert_same(read(text.encode(encoding), ".csv"), load_tableau(name))


SAMPLES = [
    (".txt", TEXTBOOK),
    (".csv", 'c;a1;a2\n0;0;0\n1;"0,5";0,5\nb;0,5;0,5\n'),
    (".json", '{"name": "x", "A": [[0, 0], ["1/2", 0.5]], "b": [0.5, 0.5], "c": [0, 1]}'),
    (".toml", 'name = "x"\n[t]\nA = [[0, 0], ["1/2", 0.5]]\nb = [0.5, 0.5]\n'),
]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(SAMPLES),
    st.integers(0, 80),
    st.integers(0, 10),
    st.text("[]{}()\"',;:=|#/\\.-^ \n01eAb√", max_size=4) | st.text(max_size=3),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, sample, at, cut, insert):
    suffix, text = sample
    try:
        with warnings.catch_warnings(action="ignore", category=IrkpetscWarning):
            outcome = read(text[:at] + insert + text[at + cut :], suffix)
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, Tableau) or f"mine{suffix}" in outcome
