"""Tableaux as other programs hold and print them. Each file gives its scheme, or is refused."""

import io

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import yaml

from irkpetsc.errors import InputError
from irkpetsc.schemes import Tableau, load_tableau

pytestmark = pytest.mark.filterwarnings("error::irkpetsc.errors.IrkpetscWarning")

RADAU, GAUSS, RK4 = map(load_tableau, ("radau-iia2", "gauss2", "rk4"))
HEUN = Tableau([[0, 0], [1, 0]], [0.5, 0.5])
A, B = "A = [5/12 -1/12; 3/4 1/4];\n", "b = [3/4 1/4];\n"
NUMPY = "import numpy as np\nA = np.array([[5/12, -1/12], [3/4, 1/4]])\nb = np.array([3/4, 1/4])\n"

FUNCTION = """\
function [A, b, c] = gauss2()
%GAUSS2 Hammer's scheme, as in numpy's cousin
%{
A = [1 2; 3 4];
%}
  clear all; close all; clc
  format long
  lambda = sqrt(3)/6;   % it's an offset
  A = [ 1/4,          1/4 - lambda
        1/4 + lambda, ...  the rest
        1/4 ];
  b = ones(1, 2) / 2;
  c = [1/2-lambda 1/2 + lambda]';
  f = @(t, y) -y;
  fprintf('%d stages\\n', 2);
end
"""
MODULE = '''\
"""Gauss's scheme."""
from math import sqrt
import numpy as np

def tableau() -> tuple:
    """Return A, b and c."""
    r = sqrt(3) / 6  # "offset"
    A: np.ndarray = np.array(
        [
            [1/4, 1/4 -r],
            [0.25 + np.sqrt(3.) / 6, 1 / 4],
        ],
        dtype=np.float64,
    )
    b = [0.5] * 2
    c = A.sum(axis=1)
    return A, b, c

if __name__ == "__main__":
    print(f'A = {tableau()}')
'''
PRINTED = """\
>> A

A =

   1.0e-01 *

  Column 1

   4.166666666666667
   7.500000000000000

  Column 2

  -0.833333333333333
   2.500000000000000

>> b
b =

    0.7500    0.2500

order = 3
"""
OCTAVE = """\
# Created by Octave 7.3.0
# name: A
# type: matrix
# rows: 2
# columns: 2
 0.41666666666666669 -0.083333333333333329
 0.75 0.25


# name: p
# type: scalar
3


# name: b
# type: matrix
# rows: 1
# columns: 2
 0.75 0.25
"""
PAPER = r"""\documentclass{article}
\begin{document}
The scheme of order 4 is
\begin{equation}\label{eq:1}
\renewcommand{\arraystretch}{1.2}
\begin{array}{c|cc} % two stages
\frac12 - \frac{\sqrt3}{6} & \tfrac{1}{4} &
    \dfrac{3 - 2\sqrt{3}}{12} \\[2pt]
\frac{1}{2}+\frac{1}{6}\sqrt{3} & \frac14 + \frac{\sqrt{3}}{6} & \phantom{-}0.25 \\ \hline
 & 5 \times 10^{-1} & \left(1 - \frac{1}{2}\right)
\end{array}
\end{equation}
\end{document}
"""
MARKDOWN = r"""# Radau IIA

A scheme of order 3, from 1969.

| $c_i$ | $a_{i1}$ | $a_{i2}$ |
|:--|--:|--:|
| $\frac{1}{3}$ | `5/12` | $-\frac{1}{12}$ |
| 1 | 3/4 | 1/4 |
| **b** | **3/4** | **1/4** |

1. See page 74.
"""


@pytest.fixture
def read(tmp_path):
    def read(content, suffix):
        path = tmp_path / f"mine{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_tableau(path)

    return read


def assert_same(tableau, expected, tolerance=1e-15):
    for key in "Abc":
        assert getattr(tableau, key) == pytest.approx(getattr(expected, key), abs=tolerance)


FILES = [
    (RADAU, ".yaml", "A:\n  - [5/12, -1/12]\n  - [0.75, 0.25]\nb: [0.75, 0.25]\nc: ~"),
    (RADAU, ".txt", "A:\n- - 5/12\n  - -1/12\n- &last [0.75, 2.5e-1]\nb: *last"),
    (RADAU, ".yml", yaml.dump({"scheme": RADAU.to_dict()})),
    (RADAU, ".json", '{"A": [["5/12", "-1/12"], [0.75, 0.25]], "b": [[0.75], [0.25]]}'),
    (RADAU, ".m", "A = 1/12*[5 -1; 9 3];\nb = [3, 1]./4;"),
    (RADAU, ".m", "A = [5/12 3/4; -1/12 1/4]';\nb = [3/4 1/4].';"),
    (RADAU, ".txt", "Radau IIA (2 stages)\nA = [5, -1; ...\n 9, 3] / 12, b = A(end, :)\nBy Ehle"),
    (RADAU, ".m", A + B + "c = sum(A,2); b = b(:);"),
    (RADAU, ".m", A + B + "c = A*ones(2, 1)\nA"),
    (RADAU, ".m", "A = [5 -1\n9 3]\nA = A/12;\nb = 1./[4/3 4]"),
    (RADAU, ".m", B + "top = [5 -1]/12; A = [top; b];"),
    (RADAU, ".m", "A = zeros(2);\nA(1,1:2) = [5 -1]/12;\nA(2,1) = 3/4; A(2,2) = 1/4;\n" + B),
    (RADAU, ".m", "rk.A = [5/12 -1/12; 3/4 1/4];\nrk.b = [3/4 1/4];"),
    (RADAU, ".m", "a11 = 5/12; a12 = -1/12; b1 = 3/4;\nA = [a11 a12; b1 1-b1];\n" + B),
    (RADAU, ".jl", "A = [5//12 -1//12\n     3//4 1//4]\nb = [3//4, 1//4]"),
    (RADAU, ".txt", "A = [5/12 -1/12; 0,75 0,25]\nb = [0,75 0,25]"),
    (RADAU, ".txt", "A = [5/12 -1/12]\n    [3/4 1/4]\nb = 3/4 1/4"),
    (RADAU, ".m", "A = reshape([5 9 -1 3], 2, 2) * eye(2) / 12;\nb = transpose([3/4 1/4]);"),
    (RADAU, ".py", "A = np.array([5, -1, 9, 3], dtype='float').reshape((2, 2)) / 12\nb = A[1]"),
    (RK4, ".m", "A = diag([1/2 1/2 1], -1); b = [1 2 2 1]/6;"),
    (HEUN, ".txt", ">>> A\narray([[0., 0.],\n       [1., 0.]])\n>>> b\narray([0.5, 0.5])"),
    (GAUSS, ".m", FUNCTION),
    (RADAU, ".txt", PRINTED),
    (RADAU, ".mat", OCTAVE),
    (RADAU, ".txt", "#stage order\n2 3\n\nA\n5/12\t-1/12\n.75\t.25\n\nb\n.75\n.25\n\nr\n0.0\n"),
    (RADAU, ".py", NUMPY),
    (GAUSS, ".py", MODULE),
    (RADAU, ".py", "A = np.array([[5, 9], [-1, 3]]).T * 1.0\nb = A[-1]\nA /= 12"),
    (
        RADAU,
        ".py",
        "A = np.zeros((2, 2))\nA[0] = 5/12, -1/12\nA[1, 0] = .75\nA[1][1] = .25\nb = A[1, :]",
    ),
    (RADAU, ".py", "rk = Tableau(A=[[5/12, -1/12], [3/4, 1/4]], b=(Fraction(3, 4), 1/4))"),
    (RADAU, ".txt", str({"A": np.round(RADAU.A * 12), "b": RADAU.b}).replace("]])", "]])/12")),
    (
        RADAU,
        ".txt",
        "A = [[ 0.4166666666666667 -0.08333333333333333]\n [ 0.75  0.25]]\nb = [0.75 0.25]",
    ),
    (RADAU, ".txt", "a[1,1]=5/12\na[1,2]=-1/12\na[2,1]=3/4\na[2,2]=1/4\nb[1]=3/4\nb[2]=1/4\n"),
    (
        RADAU,
        ".txt",
        "a[0][0] = 5/12; a[0][1] = -1/12; a[1][0] = .75; a[1][1] = .25; b[0] = .75; b[1] = .25;",
    ),
    (
        RADAU,
        ".f90",
        "! IIA\nA(1,1) = 5.d0/12\nA(1,2) = -1.0_dp/12\nA(2,1) = .75d0\nA(2,2) = "
        ".25\nb(1) = A(2,1)\nb(2) = .25",
    ),
    (RADAU, ".txt", "a11 = 5/12, a12 = -1/12\na_21 = 3/4, a_{22} = 1/4\nb1 = 3/4, b_2 = 1/4"),
    (HEUN, ".txt", "Heun's pair\nc[2]=1,\na[2,1]=1,\nb[1]=1/2,\nb[2]=1/2,\nb*[1]=1,\nb*[2]=0."),
    (HEUN, ".txt", "a[2,1] := 1;\nb[1] := 1/2; b[2] := 1/2;\nbh[1] := 1;"),
    (GAUSS, ".tex", PAPER),
    (
        RK4,
        ".tex",
        r"\begin{array}{c|cccc} 0\\ .5&.5\\ .5&0&.5\\ 1&0&0&1\\ \hline &1/6&1/3&1/3&1/6 "
        r"\end{array}",
    ),
    (
        RADAU,
        ".txt",
        r"\[ A = \begin{pmatrix} 5/12 & -1/12 \\ 3/4 & 1/4 \end{pmatrix}, \quad b = "
        r"\begin{bmatrix} 3/4 & 1/4 \end{bmatrix}^T \]",
    ),
    (
        RADAU,
        ".tex",
        "\\begin{tabular}{c|cc}\n$1/3$ & $5/12$ & $-1/12$ \\\\\n1 & 3/4 & 1/4 "
        "\\\\\n\\hline\n$b$ & 3/4 & 1/4 \\\\\n\\end{tabular}",
    ),
    (RADAU, ".md", MARKDOWN),
    (RADAU, ".md", "1/3 | 5/12 | -1/12\n---|---|---\n1 | 3/4 | 1/4\n | 3/4 | 1/4"),
    (HEUN, ".txt", "0 | 0 0\n1 | 1 0\n--\n| .5 .5\n| 1 0"),
    (HEUN, ".txt", "0 |\n1 | 1\n2 | .5 .5\n1 | 1 0"),
    (HEUN, ".txt", "0 |\n1 | 1\nb | .5 .5\nb* | 1 0"),
    (HEUN, ".csv", "0,0,0\n1,1,0\n,.5,.5\n,-.5,.5"),
    (HEUN, ".csv", "c,a1,a2,b*,b\n0,0,0,1,.5\n1,1,0,0,.5"),
    (HEUN, ".tex", r"\begin{array}{c|cc} 0&0&0\\ 1&1&0\\ b&.5&.5\\ \hat{b}&1&0 \end{array}"),
    (HEUN, ".m", "A = [0 0; 1 0]; b = [.5 .5; 1 0];"),
    (HEUN, ".json", '{"A": [[], [1]], "b": [0.5, 0.5], "b_hat": [1, 0], "c": [0, 1]}'),
]


@pytest.mark.parametrize(("expected", "suffix", "text"), FILES, ids=range(len(FILES)))
def test_each_language_gives_its_scheme(read, expected, suffix, text):
    assert_same(read(text, suffix), expected)


@pytest.mark.parametrize("form", ["A =\n{0.A}\nb = {0.b}", "A: {0.A!r}\nb: {0.b!r}\nc: {0.c!r}"])
@pytest.mark.parametrize("name", ["gauss1", "gauss6", "rk46nl"])
def test_what_numpy_prints_is_read_though_its_rows_wrap(read, name, form):
    with np.printoptions(precision=17):
        assert_same(read(form.format(load_tableau(name)), ".txt"), load_tableau(name))


def saved(save, *arguments, **keys):
    save(stream := io.BytesIO(), *arguments, **keys)
    return stream.getvalue()


def save_hdf5_mat(stream, arrays):
    with h5py.File(stream, "w", userblock_size=512) as file:
        for key, array in arrays.items():
            file[key] = np.atleast_2d(array).T


@pytest.mark.parametrize("name", ["gauss1", "radau-iia3"])
def test_binary_files_give_every_bit(read, name):
    tableau = load_tableau(name)
    arrays = {"A": tableau.A, "b": tableau.b, "c": tableau.c[:, None], "order": 5}
    sparse = arrays | {"A": scipy.sparse.csc_matrix(tableau.A)}
    for suffix, data in [
        (".npz", saved(np.savez_compressed, **arrays)),
        (".mat", saved(scipy.io.savemat, sparse)),
        (".mat", saved(scipy.io.savemat, arrays, format="4")),
        (".mat", saved(scipy.io.savemat, {"rk": arrays}, do_compression=True)),
        (".mat", saved(save_hdf5_mat, arrays)),
    ]:
        assert read(data, suffix) == tableau


def test_a_name_is_taken_from_the_file(read):
    assert read("name = 'Ehle';\n" + A + B, ".m").name == "Ehle"
    assert read(saved(scipy.io.savemat, RADAU.to_dict()), ".mat").name == RADAU.name


FAULTS = [
    (".m", A + B + "A = inv(A);", "line 3: .*'inv'"),
    (".m", A + B + "for i = 1:2\n A(i,i) = 0;\nend", "line 3: "),
    (".m", A + B + "if true\n A(1,1) = 0;\nend", "line 3: "),
    (".m", A + B + "load other", "line 3: "),
    (".m", A + B + "A(3,1) = 1;", "line 3: an index is not within 1:2"),
    (".m", A + B + "A = A^2;", "line 3: a power of a matrix"),
    (".m", A + B + "b = b / A;", "line 3: .*division"),
    (".m", A + B + A, "line 3: A is given twice"),
    (".m", "g = 2^3^2;\nA = [g];\nb = 1;", "line 1: "),
    (".m", "A = [1/4 0\n     g 1/4];\n" + B, "line 2: 'g' is not understood"),
    (".m", "g = 1/2\n - sqrt(3)/6\nA = [g];\nb = 1;", "line 2: "),
    (".m", "A = [1 2 3; 4 5];\n" + B, "line 1: "),
    (".m", "A = [1 0; 0 1i];\n" + B, "line 1: "),
    (".m", "A = zeros(100000);\n" + B, "line 1: .*up to 40"),
    (".m", "A = [1 1];\n" + "A = [A A];\n" * 50 + B, "40 stages"),
    (".txt", "A =\n1 0\n0 1\nb =\n.5 .5\nA = A'", "line 6: "),
    (".txt", "- 0.5 0\n- 0.5 0\n- 0.5 0.5", "line 1: a dash"),
    (".txt", "1/12*[5 -1]\n[9 3]\n[.75 .25]", "line 1: .*factor"),
    (".txt", "A^T = 5/12 3/4\n-1/12 1/4\nb = 3/4 1/4", "line "),
    (".txt", "0 | 0 0\n1 | 1 0\n| .5 .5\n| 3 4", "b has 4"),
    (".txt", "a[1,1] = 1\na[1,1] = 2\nb[1] = 1", "line 2: .*given twice"),
    (".txt", "a[0,0] = 1\nb[1] = 1", "nothing in row 1 of A"),
    (".txt", "a[1,1] = x\nb[1] = 1", "line 1: 'x' is not understood"),
    (".txt", "a[1,1] = 1\nb[99999999] = 1", "40 stages"),
    (".txt", "a11 = 1\na[12] = 0\nb1 = 1", r"a\[12\] is not one entry"),
    (".txt", "a[1,1] = 1\na[2,1] sqrt(2)\na[2,2] = 1\nb[1] = 1", "line 2: "),
    (".m", "A = [0 0; 1 0];\nb = ['0.5'];", "b has 1"),
    (".py", NUMPY + "exec('A = 0')", "line 4: "),
    (".py", NUMPY + "A.sort()", "line 4: "),
    (".py", NUMPY + "def f():\n    return A.T, b", "line 5: "),
    (".py", NUMPY + "A = A % 1", "line 4: "),
    (".py", NUMPY + "b = np.array(b, dtype=int)", "line 4: "),
    (".py", NUMPY + "A, b = b, A", "line 4: "),
    (".py", "A = [[0.5, ..., 0.5]]\nb = [1]", "line 1: "),
    (".tex", r"\begin{array}{c|c} \gamma & \gamma \\ & 1 \end{array}", "line 1: "),
    (".tex", r"\begin{array}{c|c} 1\frac12 & 1.5 \\ & 1 \end{array}", "sum or a product"),
    (".tex", "A = \\begin{pmatrix} 0&1\\\\0&0 \\end{pmatrix}^T\nb = .5; .5", "line "),
    (".tex", "\\frac12 \\begin{array}{cc} 0&0\\\\2&0\\\\1&1 \\end{array}", "line 1: "),
    (
        ".tex",
        "\\begin{array}{c|cc}\n0 & 0 & 0 \\\\\n1 & x & 0 \\\\\n& 1 & 0\\end{array}",
        "line 3: ",
    ),
    (".yaml", "A:\n  - [0, 0]\n  - [1, no]\nb: [.5, .5]", "line 3: entry 2 of row 2 of A"),
    (".yaml", "A: [[1]\nb: [1]", "line 2: it is not valid YAML"),
    (".yaml", "A: &a [*a, *a]\nb: [1]", "20 levels"),
    (".npz", saved(np.savez, A=np.array([[1]], object), b=[1]), "cannot be read"),
    (".npz", saved(np.savez, A=[[1j]], b=[1]), "entry 1 of row 1 of A"),
    (".mat", saved(scipy.io.savemat, RADAU.to_dict())[:150], "cannot be read"),
]


@pytest.mark.parametrize(("suffix", "text", "message"), FAULTS, ids=range(len(FAULTS)))
def test_what_is_not_wholly_understood_is_refused(read, suffix, text, message):
    with pytest.raises(InputError, match=message):
        read(text, suffix)


@pytest.mark.parametrize(
    ("suffix", "text"),
    [
        (".py", "A = [[open({!r}, 'w').write('1')]]\nb = [1]"),
        (".yaml", "A: !!python/object/apply:open [{!r}, w]\nb: [1]"),
    ],
)
def test_a_file_is_never_run(read, tmp_path, suffix, text):
    with pytest.raises(InputError):
        read(text.format(str(tmp_path / "made")), suffix)
    assert not (tmp_path / "made").exists()
