"""The search for kriging hyperparameters: restricted likelihood with a weak prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from omkrig.arrays import Array
from omkrig.kriging.kernels import Kernel

_LOG_LENGTH_BOUNDS = (np.log(5e-3), np.log(300.0))

# The nugget absorbs rounding, solver noise and detail that is too fine to resolve. It pays a small
# price per decade, so that it stays at its floor unless the data ask for more.
_LARGEST_NUGGET = 1e-3
_NUGGET_PRICE = 0.15

_RESTART_GROWTH = 1.2
_REFIT_GROWTH = 1.02


@dataclass(frozen=True)
class Hyperparameters:
    """A fitted correlation, and the data sizes at which it was last refined and restarted."""

    kernel: str
    log_lengths: Sequence[float]
    log_nugget: float
    fitted_at: int = 0
    restarted_at: int = 0


@dataclass(frozen=True)
class Prior:
    """A log-normal prior on each length scale. It rules at five points and fades by fifty.

    Inputs span about one unit. The centre is `length` times the root of the dimension, as the
    distance between random points grows so. `width` is the deviation of the logarithm.
    """

    length: float = 0.5
    width: float = 1.25

    def centre(self, inputs: int) -> float:
        return float(np.log(self.length * np.sqrt(inputs)))


DEFAULT_PRIOR = Prior()


def smallest_nugget(size: int) -> float:
    """The least nugget with which Cholesky factorisation of `size` points is dependable."""
    return 4e-15 * max(size, 25)


def negative_log_posterior(
    logs: Array, x: Array, y: Array, trend: Array, kernel: Kernel, prior: Prior = DEFAULT_PRIOR
) -> tuple[float, Array]:
    """Value and gradient at logs (d + 1,): the log lengths, then the log nugget.

    x is (n, d), y (n,) and trend (n, p). The trend's coefficients are integrated out and the
    process variance is at its optimum.
    """
    size, freedom = len(y), len(y) - trend.shape[1]
    scaled, nugget = x * np.exp(-logs[:-1]), np.exp(logs[-1])
    correlation = kernel.correlation(scaled, scaled)
    correlation.flat[:: size + 1] += nugget
    factor, info = lapack.dpotrf(correlation, lower=True)
    if info:
        return 1e10, np.zeros_like(logs)

    whitened = lapack.dtrtrs(factor, np.column_stack([trend, y]), lower=True)[0]
    basis, triangle = np.linalg.qr(whitened)
    diagonal = np.maximum(np.abs(np.diag(triangle)), 1e-150)
    value = (
        freedom * np.log(diagonal[-1]) + np.log(np.diag(factor)).sum() + np.log(diagonal[:-1]).sum()
    )

    # The last column of the basis is the normalised residual, and the others span the trend.
    basis[:, -1] *= np.sqrt(freedom)
    spread = lapack.dtrtrs(factor, basis, lower=True, trans=1)[0]
    lower = lapack.dpotri(factor, lower=True)[0]
    weights = lower + lower.T
    weights.flat[:: size + 1] *= 0.5
    weights -= spread @ spread.T
    nugget_slope = 0.5 * nugget * np.trace(weights)
    weights *= correlation
    weights.flat[:: size + 1] = 0.0
    slopes = 0.5 * kernel.weighted_slopes(scaled, weights)

    offset = (logs[:-1] - prior.centre(x.shape[1])) / prior.width
    value += 0.5 * offset @ offset + _NUGGET_PRICE * logs[-1]
    return float(value), np.append(slopes + offset / prior.width, nugget_slope + _NUGGET_PRICE)


def search(
    x: Array,
    y: Array,
    trend: Array,
    kernels: Sequence[Kernel],
    start: Hyperparameters | None,
    prior: Prior = DEFAULT_PRIOR,
) -> Hyperparameters:
    """The most probable kernel, lengths and nugget for x (n, d) and y (n,).

    One descent from `start` is usually all that one more point needs. Fresh starts, and the other
    kernels, are tried whenever the data have grown by a fifth.
    """
    size, inputs = x.shape
    by_name = {kernel.name: kernel for kernel in kernels}
    if start is not None and (start.kernel not in by_name or len(start.log_lengths) != inputs):
        start = None
    if start is not None and start.fitted_at <= size < _REFIT_GROWTH * start.fitted_at:
        return start

    y = (y - y.mean()) / y.std()
    floor = np.log(smallest_nugget(size))
    bounds: Array = np.array([_LOG_LENGTH_BOUNDS] * inputs + [(floor, np.log(_LARGEST_NUGGET))])

    def descend(kernel: Kernel, logs: Array) -> tuple[float, Hyperparameters]:
        found = minimize(
            negative_log_posterior,
            np.clip(logs, bounds[:, 0], bounds[:, 1]),
            args=(x, y, trend, kernel, prior),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": 40 + 2 * inputs, "maxls": 6, "gtol": 0.05, "ftol": 1e-4},
        )
        lengths = tuple(found.x[:-1].tolist())
        return found.fun, Hyperparameters(kernel.name, lengths, float(found.x[-1]), size, size)

    fits = []
    if start is not None:
        fits.append(descend(by_name[start.kernel], np.append(start.log_lengths, start.log_nugget)))
        if size < _RESTART_GROWTH * start.restarted_at:
            return replace(fits[0][1], restarted_at=start.restarted_at)
    centre = np.full(inputs, prior.centre(inputs))
    fits.append(descend(kernels[0], np.append(centre - 1.2, floor)))
    fits.append(descend(kernels[0], np.append(centre, np.log(1e-5))))
    leader = min(fits, key=lambda fit: fit[0])[1]
    for kernel in kernels[1:]:
        fits.append(descend(kernel, np.append(leader.log_lengths, leader.log_nugget - 3.0)))
    return min(fits, key=lambda fit: fit[0])[1]
