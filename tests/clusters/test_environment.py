"""run/env and run/setup, on an environment whose Python only notes what pip is asked for."""

import os
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PYTHON = f"""#!/bin/bash
case $1 in
    -c) ;;
    -m) mkdir installing && cat "${{@: -1}}" >>asked && sleep 0.3 && rmdir installing ;;
    *) exec {sys.executable} "$@" ;;
esac
"""


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def env(tmp_path):
    for stack in "debian", "lowest":
        program(tmp_path / stack / "bin" / "python", PYTHON)
        (tmp_path / stack / "variables").touch()

    def call(*command, stack="debian", status=0, **variables):
        """What pip has been asked for so far, and the messages."""
        variables |= {"IRKPETSC_STACK": stack, "IRKPETSC_ENVS": str(tmp_path)}
        done = subprocess.run(
            [ROOT / "run" / "env", *command],
            env=variables | {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"},
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert done.returncode == status, done.stderr
        asked = tmp_path / "asked"
        return asked.read_text().splitlines() if asked.exists() else [], done.stderr

    return call


@pytest.mark.sweep
def test_tools_are_installed_when_a_command_first_names_them(env):
    tests, linters = (set(PROJECT["optional-dependencies"][name]) for name in ("test", "lint"))
    asked, _ = env("true")
    assert any(line.startswith("numba") for line in asked)
    assert not (tests | linters) & set(asked)
    assert env("true") == (asked, "")
    assert (tests | linters) & set(env("true", "-m", "pytest")[0]) == tests
    assert linters <= set(env("true", IRKPETSC_EXTRAS="test,lint")[0])
    assert env("true", "ruff")[1] == ""
    assert "use test or lint" in env("true", IRKPETSC_EXTRAS="tset", status=1)[1]


def test_the_lowest_stack_pins_every_dependency_at_its_bound(env):
    asked, _ = env("true", stack="lowest")
    assert all("==" in line for line in asked)
    (numba,) = (line for line in PROJECT["dependencies"] if line.startswith("numba"))
    assert numba.replace(">=", "==") in asked


@pytest.mark.parametrize("locks", ["work", "fail", "fail after a set-up was killed"])
@pytest.mark.sweep
def test_calls_that_start_together_install_once(env, tmp_path, locks):
    if locks != "work" or not shutil.which("flock"):
        program(tmp_path / "bin" / "flock", "#!/bin/sh\necho Function not implemented >&2; exit 71")
    if "killed" in locks:
        subprocess.run(["bash", "-c", "ln -s $HOSTNAME:$$ debian.holder"], cwd=tmp_path, check=True)
    with ThreadPoolExecutor(3) as pool:
        outcomes = list(pool.map(env, ["true"] * 3))
    assert sum("installing" in said for _, said in outcomes) == 1
    assert not (tmp_path / "debian.holder").is_symlink()
