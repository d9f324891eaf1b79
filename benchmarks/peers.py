"""Dedalus and Devito beside irkpetsc, at equal error. Each picks its own grid, scheme and step.

A time covers all from the definition of the problem to the final field. A *warm* run follows
another in the same process. A whole process also loads libraries and cached kernels.
"""

from __future__ import annotations

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
from harness import ENVIRONMENT, Row, Timing, note, recorded, side_by_side
from scipy import fft, special
from workers import serving

from irkpetsc.problems.channel import orr_sommerfeld

SPEED, SHAPE = orr_sommerfeld(1e4)
AMPLITUDE = 1e-5
WAVE = {
    "shape": (AMPLITUDE * np.c_[SHAPE.coef.real, SHAPE.coef.imag]).tolist(),
    "speed": [SPEED.real, SPEED.imag],
}


def vortex_error(field: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """The RMS error of the momentum across the stream."""
    rho, _, v, _ = serving.vortex(1.0, x, y[:, None])
    return float(np.sqrt(np.mean((field - rho * v) ** 2)))


def channel_error(field: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """The largest error of v, beside its amplitude."""
    wave = AMPLITUDE * np.exp(1j * (x - 100 * SPEED)) * SHAPE(y[:, None])
    return float(abs(field - wave.imag).max() / abs(wave).max())


@cache
def _lens_modes(n: int = 336) -> np.ndarray:
    """Spectral in space, and in time by the Chebyshev series of the cosine."""
    x, k = np.arange(n) / n, 2 * np.pi * fft.fftfreq(n, 1 / n)
    (speed, pulse), squares = serving.lens(x, x[:, None]), k[: n // 2 + 1] ** 2 + k[:, None] ** 2
    fastest = speed.max() * math.sqrt(squares.max())

    def mapped(p: np.ndarray) -> np.ndarray:
        return 2 * (speed / fastest) ** 2 * fft.irfft2(squares * fft.rfft2(p)) - p

    turn, before, now = 0.25 * fastest, pulse, mapped(pulse)
    total = special.jv(0, turn) * pulse
    for j in range(1, int(turn / 2) + 60):
        total += 2 * (-1) ** j * special.jv(2 * j, turn) * now
        before, now = now, 2 * mapped(now) - before
    return fft.fft2(total) / n**2


def lens_error(field: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    """The RMS error of the pressure, beside its RMS."""
    modes = _lens_modes()
    waves = np.exp(2j * np.pi * np.outer(x, fft.fftfreq(len(modes), 1 / len(modes))))
    exact = (waves @ modes @ waves.T).real
    return float(np.linalg.norm(field - exact) / np.linalg.norm(exact))


ERRORS = {"vortex": vortex_error, "channel": channel_error, "lens": lens_error}


def every(**choices: list) -> list[dict]:
    return [dict(zip(choices, each, strict=True)) for each in product(*choices.values())]


@dataclass(frozen=True)
class Contest:
    """Each side has settings to try, with a first guess at the steps."""

    case: str
    error: float
    peer: str
    target: float | None
    theirs: list[dict]
    ours: list[dict]
    remark: str = ""


_STEPPERS = ["RK443", "SBDF4", "SBDF3", "RK222"]
_SPLIT = {"scheme": ["nystrom16"], "space": ["lele10"]}
CONTESTS = [
    Contest(
        *("vortex", 5e-6, "dedalus", 5),
        every(n=[28, 30, 32, 36], stepper=_STEPPERS, stream=[1, 0], steps=[24]),
        every(
            n=[40, 44, 48],
            space=["lele10"],
            scheme=["gauss3", "gauss4"],
            rtol=[1e-2, 1e-3],
            steps=[3],
        ),
    ),
    Contest(
        *("vortex", 1e-8, "dedalus", 10),
        every(n=[48, 56], stepper=_STEPPERS[:3], stream=[1], steps=[200]),
        every(
            n=[80, 90, 96],
            space=["lele10"],
            scheme=["gauss4", "gauss5"],
            rtol=[1e-6, 1e-7],
            steps=[4],
        ),
    ),
    *(
        Contest(
            *("channel", 1e-3, "dedalus", 3 if same else None),
            every(n=[[4, 40], [4, 48]], stepper=_STEPPERS[:3], is_compressible=[same], steps=[200]),
            every(
                n=[[8, 65], [8, 81], [8, 97]],
                space=["lele6", "lele8"],
                scheme=["gauss4", "gauss5"],
                rtol=[0.1],
                steps=[8],
            ),
            "" if same else " on the incompressible equations",
        )
        for same in (True, False)
    ),
    Contest(
        *("lens", 1e-6, "devito", 1),
        [
            {"n": n, "order": order, "precision": "float64", "steps": 1250}
            for n, order in ((704, 16), (512, 24), (432, 32), (384, 40), (352, 48))
        ],
        every(n=[480, 496], **_SPLIT, steps=[50]),
    ),
    Contest(
        *("lens", 1e-3, "devito", 1 / 5),
        [
            {"n": n, "order": order, "precision": "float32", "steps": 230}
            for n, order in ((672, 6), (480, 8), (352, 12), (304, 16), (256, 24))
        ],
        every(n=[240, 256], **_SPLIT, steps=[26]),
    ),
]

Run = Callable[[dict], Timing]


@contextmanager
def worker(package: str, python: str, case: str) -> Iterator[Run]:
    script = Path(__file__).with_name("workers") / f"with_{package}.py"
    # The others have an MPI of their own, and must not see ours.
    own = {"PATH": "/usr/bin:/bin", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    own |= {key: value for key, value in ENVIRONMENT.items() if key.startswith(("HOME", "OMPI"))}
    with ExitStack() as cleanup:
        answer = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "answer.npz")
        process = cleanup.enter_context(
            subprocess.Popen(
                [python, script, answer],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=ENVIRONMENT if package == "irkpetsc" else own,
                text=True,
            )
        )

        def run(settings: dict) -> Timing:
            given = {"case": case} | settings | (WAVE if case == "channel" else {})
            print(json.dumps(given), file=process.stdin, flush=True)
            if process.stdout.readline() != "done\n":
                raise SystemExit(f"{package} failed on {settings}.")
            with np.load(answer) as found, np.errstate(all="ignore"):
                error = ERRORS[case](found["field"], found["x"], found["y"])
                return Timing(*found["seconds"], np.nan_to_num(error, nan=np.inf), settings)

        yield run


def _search(run: Run, candidates: list[dict], allowed: float) -> dict:
    """For each candidate, steps are added or dropped as the observed order of its error says."""
    best, least = {}, math.inf
    run(candidates[0])
    for candidate in candidates:
        steps, tried, order = candidate["steps"], {}, 4.0
        while steps not in tried and len(tried) < 6:
            tried[steps] = timing = run(candidate | {"steps": steps})
            note(f"  {timing.report}: {timing.setup:.3f} s + {timing}")
            if timing.error <= allowed and timing.setup + timing.solve < least:
                best, least = dict(timing.report), timing.setup + timing.solve
            if len(tried) > 1 and max(t.error for t in tried.values()) < 0.1:
                (n, first), (m, second) = list(tried.items())[-2:]
                order = math.log(first.error / second.error) / math.log(m / n)
            factor = np.clip((1.03 * timing.error / allowed) ** (1 / max(order, 1)), 0.8, 3)
            is_hopeless = order < 0.5 or timing.setup + factor * timing.solve > 1.2 * least
            if timing.error > allowed and is_hopeless:
                break
            steps = math.ceil(steps * factor) if factor > 0.97 else math.floor(steps * factor) or 1
    return best


def against_peers(args: argparse.Namespace) -> Iterator[Row]:
    for contest in (c for c in CONTESTS if getattr(args, c.peer) and args.only in c.case):
        name, peer = f"`{contest.case}` to {contest.error:g}", contest.peer
        sides = {"irkpetsc": (sys.executable, contest.ours)}
        sides[peer] = getattr(args, peer), contest.theirs
        runs, firsts = {}, []
        with ExitStack() as workers:
            for package, (python, candidates) in sides.items():
                start = partial(worker, package, python, contest.case)
                with start() as run:
                    search = partial(_search, run, candidates, contest.error)
                    run(
                        settings := recorded(
                            f"{name}, {package}{contest.remark * (package == peer)}",
                            search,
                            args.search,
                        )
                    )
                began = time.perf_counter()
                runs[package] = partial(workers.enter_context(start()), settings)
                runs[package]()
                firsts.append(time.perf_counter() - began)
            warm = side_by_side(runs, args.repeats, (0, contest.error)).values()
        (own, other), (own_first, other_first) = (t.setup + t.solve for t in warm), firsts
        detail = "; ".join(f"{t.setup:.2g} s + {t}, {json.dumps(t.report)}" for t in warm)
        yield Row(
            f"{name} against {peer.title()}{contest.remark}, warm",
            other / own,
            contest.target,
            detail,
        )
        detail = f"{own_first:.2g} s and {other_first:.2g} s"
        yield Row("The same, as a whole process", other_first / own_first, None, detail)
