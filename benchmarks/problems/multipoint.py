"""The nine functions of the KGOMISC paper, at its tolerances. The budgets are ours."""

from dataclasses import replace

import numpy as np
from scipy.optimize import rosen

from benchmarks.problems import black_box
from benchmarks.problems.black_box import BlackBox
from omkrig.arrays import Array


def cross_in_tray(x: Array) -> list[float]:
    swell = np.exp(abs(100 - np.hypot(*x) / np.pi))
    return [-1e-4 * (abs(np.sin(x).prod() * swell) + 1) ** 0.1]


def drop_wave(x: Array) -> list[float]:
    return [-(1 + np.cos(12 * np.hypot(*x))) / (0.5 * x @ x + 2)]


def mccormick(x: Array) -> list[float]:
    return [np.sin(x.sum()) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1]


_SHEKEL_WIDTHS = 0.1 * np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5])
_SHEKEL_CENTRES = np.tile(
    [[4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]], (2, 1)
).T


def shekel(x: Array) -> list[float]:
    return [-np.sum(1 / (((x - _SHEKEL_CENTRES) ** 2).sum(axis=1) + _SHEKEL_WIDTHS))]


def levy(x: Array) -> list[float]:
    w = 1 + (x - 1) / 4
    body = ((w[:-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    tail = (w[-1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[-1]) ** 2)
    return [np.sin(np.pi * w[0]) ** 2 + body + tail]


def rosenbrock(x: Array) -> list[float]:
    return [rosen(x)]


PROBLEMS = {
    "Branin": replace(black_box.PROBLEMS["Branin"], budget=100),
    "Cross-in-Tray": BlackBox(cross_in_tray, [(-10, 10)] * 2, -2.062612, 1e-3, 150),
    "Drop-wave": BlackBox(drop_wave, [(-5.12, 5.12)] * 2, -1.0, 1e-2, 200),
    "McCormick": BlackBox(mccormick, [(-1.5, 4), (-3, 4)], -1.913223, 1e-3, 100),
    "Hartmann 3": replace(black_box.PROBLEMS["Hartmann 3"], budget=100),
    "Hartmann 6": replace(black_box.PROBLEMS["Hartmann 6"], tolerance=1e-3, budget=200),
    "Shekel": BlackBox(shekel, [(0, 10)] * 4, -10.536443, 1e-3, 200),
    "Levy 8": BlackBox(levy, [(-10, 10)] * 8, 0.0, 1e-3, 200),
    "Rosenbrock 10": BlackBox(rosenbrock, [(-2.048, 2.048)] * 10, 0.0, 0.1, 200),
}
