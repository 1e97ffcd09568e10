"""Random one-dimensional functions whose global minimum lies in a narrow basin.

They follow the thesis's (3.8): a narrow well, two broad ones, and a spline through random points.
The thesis gives neither its domain nor the size of the random part, so those are ours.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from benchmarks.problems.black_box import BlackBox
from omkrig.arrays import Array


def narrow_basin(seed: int, budget: int) -> BlackBox:
    """On [0, 1]. A run within the tolerance is within 0.01 of the minimum, which is near −3.5."""
    rng = np.random.default_rng([seed, 2])
    waves = CubicSpline(np.linspace(0.0, 1.0, 12), rng.uniform(-0.3, 0.3, 12))
    centre = rng.uniform(0.05, 0.25)

    def function(x: Array) -> Array:
        narrow, middle, wide = 100.0 * (x - centre), 30.0 * (x - 0.45), 20.0 * (x - 0.75)
        return (
            -3.5 * np.cos(narrow) * np.exp(-(narrow**2))
            - 2.0 * np.cos(middle) * np.exp(-(middle**4))
            - 1.8 * np.sin(np.exp(-(wide**6)))
            + waves(x)
        )

    optimum = function(np.linspace(0.0, 1.0, 20_001)).min()
    return BlackBox(lambda x: function(x).tolist(), [(0.0, 1.0)], optimum, 1e-2, budget)
