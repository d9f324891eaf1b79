"""``convection2d`` with ``lele6`` and ``gauss3`` in plain SciPy. Arguments: points, steps, dt."""

import sys

import numpy as np
from scipy.fft import irfft2, rfft2

n, steps, dt = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
h = 60 / n


def exact(t: float) -> np.ndarray:
    s = (np.arange(n) * h - 0.5 * t) % 60
    wave = np.exp(-((s - 30) ** 2) / 20 + 2j * np.pi * s)
    return wave.imag * wave.real[:, None] + wave.real * wave.imag[:, None]


def wavenumber(frequency: np.ndarray) -> np.ndarray:
    w = 2 * np.pi * frequency
    return (14 / 9 * np.sin(w) + np.sin(2 * w) / 18) / (1 + 2 / 3 * np.cos(w)) / h


z = -0.5j * dt * (wavenumber(np.fft.rfftfreq(n)) + wavenumber(np.fft.fftfreq(n))[:, None])
R = (1 + z * (1 / 2 + z * (1 / 10 + z / 120))) / (1 - z * (1 / 2 - z * (1 / 10 - z / 120)))
u = irfft2(R**steps * rfft2(exact(0)), (n, n))
print(np.sqrt(np.mean((u - exact(steps * dt)) ** 2)))
