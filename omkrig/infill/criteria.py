"""Infill criteria for minimisation, as logarithms so that they keep a slope far from the data.

All arguments broadcast against each other. `mean` and `std` describe a normal prediction.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from omkrig.arrays import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2.0 * np.pi)
_TINY = 1e-140


def log_expected_improvement(mean: Array, std: Array, incumbent: Array | float) -> Array:
    """log E[max(incumbent − Y, 0)]."""
    gap = incumbent - mean
    std = np.maximum(std, np.maximum(1e-50 * gap, _TINY))  # a certain gain must stay unclipped
    return np.log(std) + _log_unit_improvement(_standardise(gap, std))


def log_probability_of_improvement(mean: Array, std: Array, incumbent: Array | float) -> Array:
    """log P[Y < incumbent]."""
    return log_ndtr(_standardise(incumbent - mean, std))


def log_probability_of_feasibility(
    mean: Array, std: Array, lower: Array | float, upper: Array | float
) -> Array:
    """log P[lower ≤ Y ≤ upper]. Either bound may be infinite."""
    low, high = _standardise(lower - mean, std), _standardise(upper - mean, std)
    # Mirror the interval into the left tail, where log_ndtr keeps its precision.
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    return near + np.log(-np.expm1(np.minimum(far - near, -1e-300)))


def log_plausibility(mean: Array, std: Array, lower: Array | float, upper: Array | float) -> Array:
    """log of the density at the nearest point of [lower, upper], relative to its peak.

    This stands in for the probability of meeting an equality. That probability falls as 1/std,
    so it would forbid the search to leave the data.
    """
    miss = np.maximum(np.maximum(lower - mean, mean - upper), 0.0)
    return -0.5 * _standardise(miss, std) ** 2


def wb2s(mean: Array, log_improvement: Array, log_scale: float) -> Array:
    """The scaled Watson–Barnes criterion, scale · EI − mean. It has either sign, so is no log."""
    return np.exp(np.minimum(log_scale + log_improvement, 700.0)) - mean


def wb2s_log_scale(mean: float, log_improvement: float, weight: float = 100.0) -> float:
    """The log scale that makes EI `weight` times |mean| at the point where EI is largest."""
    return float(np.log(weight * max(abs(mean), _TINY)) - log_improvement)


def _standardise(gap: Array, std: Array) -> Array:
    return np.clip(gap / np.maximum(std, _TINY), -1e100, 1e100)


def _log_unit_improvement(z: Array) -> Array:
    """log(φ(z) + z Φ(z))."""
    z = np.asarray(z, dtype=float)
    result = np.empty_like(z)
    body = z > -3.0
    near = z[body]
    result[body] = np.log(np.exp(-0.5 * near**2 - _LOG_ROOT_TWO_PI) + near * ndtr(near))
    depth = -z[~body]
    # 1 − depth·Mills(depth) cancels to rounding in the far tail, where it tends to 1/depth².
    mills = np.sqrt(np.pi / 2.0) * erfcx(depth / np.sqrt(2.0))
    remainder = np.where(depth < 1e4, 1.0 - depth * mills, depth**-2.0)
    result[~body] = np.log(remainder) - 0.5 * depth**2 - _LOG_ROOT_TWO_PI
    return result
