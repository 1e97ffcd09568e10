"""Trained kriging models of one output: batched mean, standard deviation and sample paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import blas, solve_triangular
from scipy.spatial.distance import cdist

from omkrig.arrays import Array
from omkrig.kriging.kernels import Kernel
from omkrig.kriging.likelihood import Hyperparameters
from omkrig.kriging.warping import Warp

Path = Callable[[Array], Array]

_FOURIER_FEATURES = 128
# Correlations are computed this many at a time, which bounds memory and stays in the cache.
_CHUNK = 15_000


class Posterior(ABC):
    """What is known of one output. Points are (m, d), scaled to span about one unit."""

    hyperparameters: Hyperparameters | None = None

    def __init__(self, x: Array, y: Array) -> None:
        self.x = x
        self.y = y

    @abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """Mean and standard deviation, each (m,)."""

    def mean(self, x: Array) -> Array:
        """Mean (m,)."""
        return self.predict(x)[0]

    def sample_path(self, rng: np.random.Generator) -> Path:
        """One smooth function drawn from the posterior.

        Without access to the covariance, the mean and the variance are right at each point but
        the correlation between points is that of a generic random field.
        """
        inputs = self.x.shape[1]
        field = _random_field(Kernel(), np.full(inputs, 0.3 * np.sqrt(max(inputs, 1))), rng)

        def path(x: Array) -> Array:
            mean, deviation = self.predict(x)
            return mean + deviation * field(x)

        return path


class FactoredPosterior(Posterior):
    """Predicts from the factors of a trained SMT `KRG`, many times faster than SMT does."""

    def __init__(self, smt: Any, kernel: Kernel, hyperparameters: Hyperparameters) -> None:
        x, y = smt.training_points[None][0]
        super().__init__(x, y[:, 0])
        self.smt = smt
        self.hyperparameters = hyperparameters
        self._kernel = kernel
        self._lengths = np.exp(hyperparameters.log_lengths)
        self._scaled = x / self._lengths
        self._poly = smt.options["poly"]
        factors = smt.optimal_par
        self._cholesky = np.asfortranarray(factors["C"])
        self._basis = factors["Q"]
        self._trend_whitener = np.linalg.inv(factors["G"])
        self._coefficients = factors["beta"][:, 0] * smt.y_std[0]
        self._weights = factors["gamma"][:, 0] * smt.y_std[0]
        self._offset = float(smt.y_mean[0])
        self._sigma = float(np.sqrt(factors["sigma2"][0]))

    def mean(self, x: Array) -> Array:
        return self._offset + self._expand(x, self._coefficients, self._weights)

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, variance = np.empty(len(x)), np.empty(len(x))
        for rows in self._chunks(x):
            correlation, trend = self._correlation(x[rows]), self._trend(x[rows])
            mean[rows] = trend @ self._coefficients + correlation @ self._weights
            whitened = blas.dtrsm(1.0, self._cholesky, correlation.T, lower=1, overwrite_b=1).T
            excess = whitened @ self._basis - trend @ self._trend_whitener
            variance[rows] = (
                1.0
                - np.einsum("ij,ij->i", whitened, whitened)
                + np.einsum("ij,ij->i", excess, excess)
            )
        return self._offset + mean, self._sigma * np.sqrt(np.maximum(variance, 1e-16))

    def sample_path(self, rng: np.random.Generator) -> Path:
        """A draw from the prior, corrected by kriging its own misfit at the data."""
        field = _random_field(self._kernel, self._lengths, rng)
        noise = np.sqrt(self.smt.options["nugget"]) * rng.standard_normal(len(self.x))
        whitened = solve_triangular(self._cholesky, field(self.x) + noise, lower=True)
        projection = self._basis.T @ whitened
        residual = whitened - self._basis @ projection
        coefficients = self._coefficients - self._sigma * self._trend_whitener @ projection
        weights = self._weights - self._sigma * solve_triangular(self._cholesky.T, residual)
        return lambda x: (
            self._offset + self._sigma * field(x) + self._expand(x, coefficients, weights)
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """Mean and standard deviation (n,) at each point from the others, at these lengths."""
        inverse = solve_triangular(self._cholesky, np.eye(len(self.x)), lower=True)
        inverse -= self._basis @ (self._basis.T @ inverse)
        precision = np.maximum((inverse**2).sum(axis=0), 1e-300)
        return self.y - self._weights / precision, self._sigma / np.sqrt(precision)

    def _expand(self, x: Array, coefficients: Array, weights: Array) -> Array:
        values = self._trend(x) @ coefficients
        for rows in self._chunks(x):
            values[rows] += self._correlation(x[rows]) @ weights
        return values

    def _chunks(self, x: Array) -> list[slice]:
        step = max(_CHUNK // len(self.x), 128)
        return [slice(start, start + step) for start in range(0, len(x), step)]

    def _correlation(self, x: Array) -> Array:
        return self._kernel.correlation(x / self._lengths, self._scaled)

    def _trend(self, x: Array) -> Array:
        if self._poly == "constant":
            return np.ones((len(x), 1))
        return trend_terms((x - self.smt.X_offset) / self.smt.X_scale, self._poly)


class WarpedPosterior(Posterior):
    """A model, `inner`, of the warped output. It gives the median, and a linearised deviation."""

    def __init__(
        self, inner: Posterior, warp: Warp, y: Array, hyperparameters: Hyperparameters | None
    ) -> None:
        super().__init__(inner.x, y)
        self.inner = inner
        self.warp = warp
        self.hyperparameters = hyperparameters

    def mean(self, x: Array) -> Array:
        return self.warp.inverse(self.inner.mean(x))[0]

    def predict(self, x: Array) -> tuple[Array, Array]:
        warped, deviation = self.inner.predict(x)
        median, slope = self.warp.inverse(warped)
        return median, slope * deviation

    def sample_path(self, rng: np.random.Generator) -> Path:
        path = self.inner.sample_path(rng)
        return lambda x: self.warp.inverse(path(x))[0]

    def leave_one_out(self) -> tuple[Array, Array]:
        """As the inner model's, with each error as many deviations as it is there."""
        assert isinstance(self.inner, FactoredPosterior)
        warped, deviation = self.inner.leave_one_out()
        median, slope = self.warp.inverse(warped)
        miss = self.inner.y - warped
        return median, deviation * np.divide(self.y - median, miss, out=slope, where=miss != 0.0)


class DelegatedPosterior(Posterior):
    """Any other trained SMT model, asked through its own methods."""

    def __init__(self, smt: Any, x: Array, y: Array) -> None:
        super().__init__(x, y)
        self.smt = smt

    def mean(self, x: Array) -> Array:
        return self._in_chunks(self.smt.predict_values, x)

    def predict(self, x: Array) -> tuple[Array, Array]:
        variance = self._in_chunks(self.smt.predict_variances, x)
        return self.mean(x), np.sqrt(np.maximum(variance, 1e-16 * self.y.var()))

    def _in_chunks(self, function: Path, x: Array) -> Array:
        values, finite = np.full(len(x), np.nan), np.flatnonzero(np.isfinite(x).all(axis=1))
        for start in range(0, len(finite), 512):
            rows = finite[start : start + 512]
            values[rows] = function(x[rows]).ravel()
        return values


class ConstantPosterior(Posterior):
    """An output that has had one value so far.

    No variance can be estimated from it. A token one, growing with the distance from the data,
    still sends a search that has nothing else to go by into the empty regions.
    """

    def mean(self, x: Array) -> Array:
        return np.full(len(x), self.y[0])

    def predict(self, x: Array) -> tuple[Array, Array]:
        distance = cdist(x, self.x).min(axis=1) if x.shape[1] else np.zeros(len(x))
        return self.mean(x), max(1e-9 * abs(self.y[0]), 1e-30) * distance


class SamplePath(Posterior):
    """One function drawn from a posterior, taken as certain.

    Its departure from the posterior mean is multiplied by `boldness`.
    """

    def __init__(
        self, posterior: Posterior, rng: np.random.Generator, boldness: float = 1.0
    ) -> None:
        super().__init__(posterior.x, posterior.y)
        self._path, self._mean, self._boldness = (
            posterior.sample_path(rng),
            posterior.mean,
            boldness,
        )

    def mean(self, x: Array) -> Array:
        values = self._path(x)
        if self._boldness != 1.0:
            values += (self._boldness - 1.0) * (values - self._mean(x))
        return values

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.mean(x), np.zeros(len(x))


def trend_terms(x: Array, poly: str) -> Array:
    """The regression terms (m, p) of an SMT `poly` option, in SMT's order."""
    terms = [np.ones((len(x), 1))]
    if poly != "constant":
        terms.append(x)
    if poly == "quadratic":
        terms += [x[:, [k]] * x[:, k:] for k in range(x.shape[1])]
    return np.hstack(terms)


def _random_field(kernel: Kernel, lengths: Array, rng: np.random.Generator) -> Path:
    """A zero-mean, unit-variance field with the kernel's correlation, by Fourier features."""
    frequencies = kernel.frequencies(rng, (len(lengths), _FOURIER_FEATURES)) / lengths[:, None]
    phases = rng.uniform(0.0, 2.0 * np.pi, _FOURIER_FEATURES)
    amplitudes = rng.standard_normal(_FOURIER_FEATURES) * np.sqrt(2.0 / _FOURIER_FEATURES)
    return lambda x: np.cos(x @ frequencies + phases) @ amplitudes
