"""The loop of a worker, which runs one package in an interpreter of its own.

Each line of input has the settings of a run. The answer, in the file named on the command line, has
the final field, its points, and the seconds spent on setting up and on stepping.
"""

import json
import sys
import time

import numpy as np


def serve(**cases):
    """A case sets up, yields, steps, and yields the field and its points."""
    for line in sys.stdin:
        settings, marks = json.loads(line), [time.perf_counter()]
        run = cases[settings.pop("case")](**settings)
        for _ in range(2):
            outcome = next(run)
            marks.append(time.perf_counter())
        field, x, y = outcome
        np.savez(sys.argv[1], field=field, x=np.ravel(x), y=np.ravel(y), seconds=np.diff(marks))
        print("done", flush=True)


def vortex(t, x, y, mach=0.01, gamma=1.4):
    """The density, the velocity, and the pressure above the ambient."""
    ambient, x, y = 1 / (gamma * mach**2), (x - t) % 16 - 8, y - 8
    swirl = 0.8 * np.exp((1 - x**2 - y**2) / 2)
    cooling = np.log1p(-(gamma - 1) / (2 * gamma * ambient) * swirl**2) / (gamma - 1)
    return np.exp(cooling), 1 - swirl * y, swirl * x, ambient * np.expm1(gamma * cooling)


def lens(x, y):
    """The speed, and the initial pressure."""
    square = ((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.012**2
    speed = 1 + 0.5 * np.exp(-((x - 0.6) ** 2 + (y - 0.53) ** 2) / 0.08**2)
    return speed, (1 - square) * np.exp(-square)
