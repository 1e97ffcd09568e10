"""Keeping the search for a front on the equality constraints."""

import numpy as np

from omkrig.arrays import Array
from omkrig.network.goals import Goals
from omkrig.network.predictor import Predictor

_NEWTON_STEPS = 4


def onto_equalities(predictor: Predictor, goals: Goals, points: Array) -> Array:
    """Points (B, d) moved by Newton steps to where the predicted equalities hold.

    They hold on a sheet too thin for a search to stay on by itself.
    """
    box, columns = predictor.network.space.box, goals.equalities
    if not len(columns):
        return points
    for _ in range(_NEWTON_STEPS):
        widths = np.where(points > 0.5, -1e-5, 1e-5)
        probes = points[:, None] + widths[:, None] * np.eye(box.dimension + 1, box.dimension, k=-1)
        mean = predictor.mean(probes.reshape(-1, box.dimension))[:, columns]
        misses = ((mean - goals.upper[columns]) / goals.scale[columns]).reshape(
            len(points), -1, len(columns)
        )
        slopes = np.nan_to_num((misses[:, 1:] - misses[:, :1]) / widths[:, :, None])
        miss, free = np.nan_to_num(misses[:, 0]), np.tile(box.steps == 0, (len(points), 1))
        move = _least_move(slopes * free[:, :, None], miss)
        free &= ~(((points <= 0.0) & (move < 0.0)) | ((points >= 1.0) & (move > 0.0)))
        points = box.snap(points + _least_move(slopes * free[:, :, None], miss))
    return points


def _least_move(slopes: Array, misses: Array) -> Array:
    """The shortest moves (B, d) that cancel misses (B, e) with slopes (B, d, e)."""
    normal = slopes.transpose(0, 2, 1) @ slopes
    damping = 1e-10 * (1.0 + np.trace(normal, axis1=1, axis2=2))[:, None, None]
    weights = np.linalg.solve(normal + damping * np.eye(misses.shape[1]), misses[:, :, None])
    return -(slopes @ weights)[:, :, 0]
