"""Fixed points of many small systems at once."""

from collections.abc import Callable

import numpy as np

from omkrig.arrays import Array

Sweep = Callable[[Array, Array], Array]

_ITERATIONS = 40
_MEMORY = 12


def fixed_point(sweep: Sweep, start: Array, scale: Array, tolerance: float) -> Array:
    """Solve u = sweep(u) for each row of start (B, k). A row that does not converge is NaN.

    `sweep(u, rows)` maps (m, k) to (m, k), where `rows` (m,) says which system each guess is for.
    `scale` (k,) is the size of a large change, and `tolerance` a share of it.

    Plain iteration crawls near a loop gain of one and diverges beyond it. So each system takes
    Broyden steps from a finite-difference Jacobian, within a reach that shrinks after a bad step.
    """
    solution = np.full(start.shape, np.nan)
    rows, guess = np.arange(len(start)), start / scale

    def residual_at(guesses: Array, owners: Array) -> Array:
        return sweep(guesses * scale, owners) / scale - guesses

    residual = residual_at(guess, rows)
    jacobian = np.zeros((*start.shape, start.shape[1]))
    reach = np.maximum(2.0 * _size(residual), 1.0)
    stale = np.ones(len(start), dtype=bool)
    for _ in range(_ITERATIONS):
        done = _size(residual) <= tolerance * np.maximum(_size(guess), 1.0)
        solution[rows[done]] = guess[done] * scale
        going = ~done & np.isfinite(residual).all(axis=1) & (reach > tolerance)
        rows, guess, residual = rows[going], guess[going], residual[going]
        jacobian, reach, stale = jacobian[going], reach[going], stale[going]
        if not len(rows):
            break
        if stale.any():
            jacobian[stale] = _jacobian(residual_at, guess[stale], residual[stale], rows[stale])

        step = _newton_step(jacobian, residual)
        step *= np.minimum(reach / _size(step), 1.0)[:, None]
        moved = residual_at(guess + step, rows)
        better = np.linalg.norm(moved, axis=1) < np.linalg.norm(residual, axis=1)
        surprise = moved - residual - np.einsum("bij,bj->bi", jacobian, step)
        update = surprise[:, :, None] * (step / (step**2).sum(axis=1, keepdims=True))[:, None, :]
        jacobian[better] += update[better]
        guess[better] += step[better]
        residual[better] = moved[better]
        reach = np.where(better, np.maximum(reach, 2.0 * _size(step)), _size(step) / 3.0)
        stale = ~better
    return solution


def anderson(sweep: Sweep, start: Array, scale: Array, tolerance: float) -> Array:
    """As `fixed_point`, for systems with too many unknowns to afford a Jacobian.

    Each guess is the mix of the latest sweeps whose residuals cancel best. That also converges for
    gains above one, in about as many sweeps as the loop has modes of high gain.
    """
    solution = np.full(start.shape, np.nan)
    rows, guess = np.arange(len(start)), start / scale
    images = residuals = np.empty((*start.shape, 0))
    for _ in range(_ITERATIONS):
        image = sweep(guess * scale, rows) / scale
        residual = image - guess
        done = _size(residual) <= tolerance * np.maximum(_size(guess), 1.0)
        solution[rows[done]] = image[done] * scale
        going = ~done & (_size(residual) < 1e100)
        if not going.any():
            break
        rows, image, residual = rows[going], image[going, :, None], residual[going, :, None]
        images, residuals = images[going, :, -_MEMORY:], residuals[going, :, -_MEMORY:]
        changes = residual - residuals
        lengths = np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-300)
        mix = np.linalg.pinv(changes / lengths, 1e-8) @ residual
        guess = (image - ((image - images) / lengths) @ mix)[:, :, 0]
        images, residuals = np.dstack([images, image]), np.dstack([residuals, residual])
    return solution


def _size(vectors: Array) -> Array:
    return np.abs(vectors).max(axis=1)


def _jacobian(residual_at: Sweep, guess: Array, residual: Array, rows: Array) -> Array:
    count, size = guess.shape
    width = 1e-5 * np.maximum(np.abs(guess), 1.0)[:, :, None]
    moved = residual_at(
        (guess[:, None] + width * np.eye(size)).reshape(-1, size), rows.repeat(size)
    )
    return ((moved.reshape(count, size, size) - residual[:, None]) / width).transpose(0, 2, 1)


def _newton_step(jacobian: Array, residual: Array) -> Array:
    """The Newton step, or that of plain iteration where the Jacobian is singular."""
    step = residual.copy()
    regular = np.abs(np.linalg.det(jacobian)) > 1e-200
    step[regular] = -np.linalg.solve(jacobian[regular], residual[regular, :, None])[:, :, 0]
    return step
