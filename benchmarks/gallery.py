"""Write docs/gallery.md and its pictures, and the README's, by running the commands they show."""

from __future__ import annotations

import json
import math
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from harness import ENVIRONMENT
from peers import SPEED, lens_error
from PIL import Image

ROOT = Path(__file__).parent.parent
PICTURES = ROOT / "docs" / "gallery"
HEAD = """\
# Gallery

`irkpetsc problems` lists the built-in problems and their parameters, and `irkpetsc problems NAME`
prints one to copy. The first six are [Giri and Sen's](errata.md). `benchmarks/gallery.py` writes
this page. It adds `--out run.h5` to each command, and then calls `irkpetsc plot`.
"""

Check = Callable[[h5py.File], str]


def summary(file: h5py.File) -> dict:
    return json.loads(file.attrs["summary"])


def against(reference: str) -> Check:
    return lambda file: f"RMS error {summary(file)['error_rms']:.1e} against {reference}."


def lens(file: h5py.File) -> str:
    error = lens_error(file["p"][-1], file["x"][:], file["y"][:])
    return f"Relative error {error:.1e} against a spectral solution."


def taylor_green(file: h5py.File) -> str:
    t, kinetic, rate = (file["integrals"][k][:] for k in ("time", "kinetic_energy", "dissipation"))
    miss = (kinetic[0] - kinetic[-1]) / (np.diff(t) @ (rate[1:] + rate[:-1]) / 2) - 1
    return f"The kinetic energy lost is within {abs(miss):.2%} of that dissipated."


def channel(file: h5py.File) -> str:
    t, cosine, sine = (file["integrals"][k][:] for k in ("time", "cosine", "sine"))
    wave = np.c_[np.unwrap(np.arctan2(sine, cosine)), np.log(np.hypot(cosine, sine))]
    speed, growth = np.polyfit(t, wave, 1)[0]
    return (
        f"Wave speed {speed:.6f} + {growth:.6f}i; Orszag's is {SPEED.real:.6f} + {SPEED.imag:.6f}i."
    )


def cylinder(file: h5py.File) -> str:
    share = summary(file)["error_max"] / abs(file["p"][-1]).max()
    return f"The largest error against the Hankel series is {share:.2%} of the final peak."


def lamb(file: h5py.File) -> str:
    t, (near, far) = file["probes/time"][:], file["probes/v"][:].T
    delays = np.linspace(8, 9.5, 1501)
    speed = 8 / delays[np.argmax([np.interp(t - delay, t, near, 0) @ far for delay in delays])]
    return f"Surface wave speed {speed:.4f}; Rayleigh's is {math.sqrt(2 - 2 / math.sqrt(3)):.4f}."


def duct(file: h5py.File) -> str:
    energy = file["integrals/energy"][:]
    return f"{EXACT(file)} Relative energy drift {abs(energy / energy[0] - 1).max():.0e}."


class Exhibit(NamedTuple):
    run: str
    what: str
    check: Check
    plot: str = ""


EXACT = against("the exact solution")
EXHIBITS = [
    Exhibit("oscillator", "An ODE.", EXACT),
    Exhibit("forced-oscillator", "An ODE with forcing.", EXACT),
    Exhibit("wave-packet", "Periodic advection.", EXACT),
    Exhibit("two-waves", "Advection from an inflow to an outflow.", EXACT),
    Exhibit("burgers", "A nonlinear flux, just before a shock.", EXACT),
    Exhibit("convection2d", "Advection in 2D.", EXACT, "--slice x=26:41,y=26:41"),
    Exhibit("convection3d", "Advection in 3D.", EXACT, "--slice z=18"),
    Exhibit("acoustic-pulse", "Sound in a stream, with sponge layers.", EXACT, "--field rho"),
    Exhibit("duct", "Sound between walls, clustered 100:1.", duct, "--field p"),
    Exhibit("rotation", "Advection at varying speeds.", EXACT),
    Exhibit("vortex", "The Euler equations.", EXACT, "--field rho"),
    Exhibit("viscous-burgers", "Diffusion.", against("Cole and Hopf's solution")),
    Exhibit("kdv", "Two solitons, after they have crossed.", against("Hirota's solution")),
    Exhibit(
        "lens --scheme nystrom16 --space lele10 --cfl 3.5",
        "The second-order wave equation in a varying medium.",
        lens,
        "--field p --slice x=0.2:0.85,y=0.2:0.85",
    ),
    Exhibit(
        "taylor-green --n 32 --t-end 2",
        "Compressible Navier-Stokes in 3D.",
        taylor_green,
        "--field mx,mz --slice z=0.8",
    ),
    Exhibit("channel", "Navier-Stokes at Mach 0.01, between walls.", channel, "--field v"),
    Exhibit("cylinder", "Scattering on a curved grid.", cylinder, "--field p"),
    Exhibit(
        "lamb --t-end 26.5 --every 50",
        "Elastic waves under a free surface.",
        lamb,
        "--field u,v --time 8 --slice x=0:14",
    ),
]


def irkpetsc(words: str, folder: str) -> None:
    command = [sys.executable, "-m", "irkpetsc", *shlex.split(words)]
    subprocess.run(command, cwd=folder, env=ENVIRONMENT, check=True)


def keep(picture: Path, name: str) -> None:
    with Image.open(picture) as image:
        image.convert("RGB").quantize(
            256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        ).save(PICTURES / name, optimize=True)


def section(exhibit: Exhibit) -> str:
    name = exhibit.run.split()[0]
    command = exhibit.run + " --every 1" * name.endswith("oscillator")
    with tempfile.TemporaryDirectory() as folder:
        irkpetsc(f"run {command} --out run.h5", folder)
        irkpetsc(f"plot run.h5 {exhibit.plot}", folder)
        keep(Path(folder, "run.png"), f"{name}.png")
        with h5py.File(Path(folder, "run.h5")) as file:
            check = exhibit.check(file)
    return (
        f"## `irkpetsc run {command}`\n\n{exhibit.what} {check}\n\n![{name}](gallery/{name}.png)\n"
    )


def front_page() -> None:
    readme = (ROOT / "README.md").read_text()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ripple.py").write_text(re.search(r"```python\n(.*?)```", readme, re.S)[1])
        for words in re.findall(r"irkpetsc (\w+ ripple.*)", readme):
            irkpetsc(words, folder)
        keep(Path(folder, "ripple.png"), "ripple.png")


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    front_page()
    (ROOT / "docs" / "gallery.md").write_text("\n".join([HEAD, *map(section, EXHIBITS)]))
