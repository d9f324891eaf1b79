"""The cache of compiled code, and Numba's use of it."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import launch
import pytest

from irkpetsc.kernels import cache

ROOT = Path(__file__).parents[2]


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_an_entry_that_is_cut_short_or_has_a_wrong_byte_is_absent(directory):
    assert cache.load("trial") is None
    cache.store("trial", b"machine code")
    assert cache.load("trial") == b"machine code"
    (path,) = directory.glob("*/*")
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            assert cache.load("trial") is None


def test_an_entry_is_whole_while_others_replace_it(directory):
    contents = [bytes([i]) * 2**18 for i in range(4)] * 10

    def store_and_load(content):
        cache.store("trial", content)
        return cache.load("trial")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(store_and_load, contents)) <= set(contents)
    assert len(list(directory.glob("*/*"))) == 1


USER = """
import sys, numpy as np
from irkpetsc.kernels.outer import scaled
kinds = [np.float64, np.int64, np.complex128, np.float32]
print(*(scaled(kinds[int(i)](1)).real for i in sys.argv[1]), len(scaled.stats.cache_misses))
"""


@pytest.fixture
def package(tmp_path):
    """A package with our decorators, and one kernel that inlines a function of another module."""
    kernels = tmp_path / "irkpetsc" / "kernels"
    kernels.mkdir(parents=True)
    (kernels.parent / "__init__.py").touch()
    for name in ("errors.py", "kernels/cache.py", "kernels/jit.py"):
        shutil.copy(ROOT / "irkpetsc" / name, kernels.parent / name)
    (kernels / "inner.py").write_text(
        "from irkpetsc.kernels.jit import inlined\n@inlined\ndef factor(): return 2\n"
    )
    (kernels / "outer.py").write_text(
        "from irkpetsc.kernels.inner import factor\nfrom irkpetsc.kernels.jit import kernel\n"
        "@kernel\ndef scaled(x): return factor() * x\n"
    )
    return kernels


def use(package, kinds="0", before="", **variables):
    """The kernel's values for some types of argument, how many it compiled, and its warnings."""
    home = package.parents[1]
    variables = {"XDG_CACHE_HOME": str(home / "cache"), "NUMBA_CACHE_DIR": ""} | variables
    done = launch.python(
        1, "-B", "-c", before + USER, kinds, cwd=home, env=variables | {"PYTHONPATH": ""}
    )
    *values, compiled = done.stdout.split()
    return [float(value) for value in values], int(compiled), done.stderr


@pytest.mark.sweep
def test_a_kernel_is_compiled_again_when_a_module_that_it_inlines_changes(package):
    assert use(package) == ([2], 1, "")
    inner = package / "inner.py"
    inner.write_text(inner.read_text().replace("return 2", "return 3"))
    assert use(package) == ([3], 1, "")
    (kept,) = package.glob("__pycache__/*.kernel")
    assert "outer.scaled" in kept.name


@pytest.mark.sweep
def test_processes_that_compile_different_signatures_at_once_all_keep_theirs(package):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda kind: use(package, kind), "0123")) == [([2], 1, "")] * 4
    assert use(package, "0123") == ([2] * 4, 0, "")


@pytest.mark.sweep
def test_an_install_that_cannot_be_written_uses_the_home_or_else_no_cache(package):
    (package / "__pycache__").touch()  # Not even root can write below a plain file.
    assert use(package) == ([2], 1, "")
    assert use(package) == ([2], 0, "")
    values, compiled, warning = use(
        package, "01", XDG_CACHE_HOME=os.devnull, PYTHONWARNINGS="always"
    )
    assert (values, compiled, warning.count("Set NUMBA_CACHE_DIR")) == ([2, 2], 2, 1)


CHANGED_HOOKS = [
    "from numba.core.compiler import CompileResult as C; del C._reduce",
    "from numba.core.compiler import CompileResult as C; del C._rebuild",
    """
from irkpetsc.kernels.jit import KernelCache
load = KernelCache.load_overload
KernelCache.load_overload = lambda self, *given: load(self, *given, "flags")""",
]


@pytest.mark.sweep
def test_a_change_in_numbas_private_hooks_costs_only_the_cache(package):
    assert use(package) == ([2], 1, "")
    for change in CHANGED_HOOKS:
        values, _, warning = use(package, "01", before=change)
        assert (values, warning.count("cannot be kept with Numba")) == ([2, 2], 1)
