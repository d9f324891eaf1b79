"""Fields against Fourier analysis. Run as a program, this solves every case in one launch."""

import json
import os
import sys
import warnings

import h5py
import launch
import numpy as np
import pytest

from irkpetsc import Advection, Axis, Problem, Settings, load_tableau, solve

LENGTHS, SPEEDS, STEPS, CFL = (2.0, 3.0), (0.7, -1.1), 3, 1.2

# k_eq h, written out from the stencils' definitions.
WAVENUMBERS = {
    "lele6": lambda k: (14 / 9 * np.sin(k) + np.sin(2 * k) / 18) / (1 + 2 / 3 * np.cos(k)),
    "pade4": lambda k: 3 * np.sin(k) / (2 + np.cos(k)),
    "cd4": lambda k: (8 * np.sin(k) - np.sin(2 * k)) / 6,
}
OWN = {"A": [[0.3, -0.1, 0.0], [0.2, 0.25, 0.05], [0.1, 0.5, 0.4]], "b": [0.2, 0.5, 0.3]}
METHODS = [
    ((37, 23), "S3B2", "lele6"),
    ((61,), "S3B2", "lele6"),
    ((20, 48), "radau-iia2", "cd4"),
    ((29, 29), "lobatto-iiia3", "pade4"),
    ((53,), "own.json", "lele6"),
    ((64,), "S2A1", "cd4"),
    ((47,), "rk4", "lele6"),
]
CASES = [(*method, solver) for method in METHODS for solver in ("fourier", "lines", "assembled")]


def bump(x, y=0.0):
    return np.exp(np.sin(np.pi * x) + np.cos(2 * np.pi * y / 3 + np.pi * x))


def problem(n):
    return Problem(
        fields=["u"],
        axes=[Axis(0, length, points) for length, points in zip(LENGTHS, n, strict=False)],
        terms=[Advection(*SPEEDS[: len(n)])],
        initial=(lambda x: bump(x)) if len(n) == 1 else (lambda x, y: bump(x, y)),
    )


def fourier_solution(n, scheme, space):
    tableau, spacings = load_tableau(scheme), np.divide(LENGTHS[: len(n)], n)
    dt = CFL / max(abs(c) / h for c, h in zip(SPEEDS, spacings, strict=False))
    points = np.meshgrid(*(h * np.arange(m) for h, m in zip(spacings, n, strict=True)))
    angles = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(m) for m in n))
    z = sum(
        -1j * dt * c / h * WAVENUMBERS[space](kh)
        for c, h, kh in zip(SPEEDS, spacings, angles, strict=False)
    )[..., None, None]
    one = np.eye(tableau.stages)
    growth = np.linalg.det(one - z * (tableau.A - tableau.b)) / np.linalg.det(one - z * tableau.A)
    return np.fft.ifftn(growth**STEPS * np.fft.fftn(bump(*points))).real


def job():
    from mpi4py import MPI

    warnings.simplefilter("error")
    world = MPI.COMM_WORLD
    for first in (3, 1) if world.size == 3 else (4,):
        comm = world.Split(int(world.rank >= first))
        for index, (n, scheme, space, solver) in enumerate(CASES):
            settings = Settings(
                scheme=scheme,
                space=space,
                solver=solver,
                cfl=CFL,
                steps=STEPS,
                out=f"{index}-{comm.size}.h5",
            )
            result = solve(problem(n), settings, comm=comm)
            assert (result.solver, result.ranks) == (solver, comm.size)
            assert result.fields["u"].shape == tuple(map(len, result.coordinates))[::-1]
            assert comm.allreduce(result.fields["u"].size) == np.prod(n)


@pytest.fixture(
    scope="module", params=[(1, 2, 3), pytest.param((4,), marks=pytest.mark.sweep)], ids=str
)
def runs(request, tmp_path_factory):
    directory, path = tmp_path_factory.mktemp("fields"), os.pathsep.join(sys.path)
    (directory / "own.json").write_text(json.dumps(OWN))
    launch.python(max(request.param), __file__, cwd=directory, env={"PYTHONPATH": path})
    return directory, request.param


@pytest.mark.parametrize("index", range(len(CASES)), ids=list(map(str, CASES)))
def test_fields_match_fourier_analysis_on_one_to_four_ranks(runs, index, monkeypatch):
    directory, sizes = runs
    monkeypatch.chdir(directory)
    expected = fourier_solution(*CASES[index][:3])
    for ranks in sizes:
        with h5py.File(f"{index}-{ranks}.h5") as file:
            assert abs(file["u"][0] - expected).max() > 0.1
            assert abs(file["u"][-1] - expected).max() < 1e-8


if __name__ == "__main__":
    job()
