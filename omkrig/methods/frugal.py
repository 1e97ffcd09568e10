"""The optimum of a surrogate system whose every evaluation is dear.

In a loop with fields, each design takes several sweeps of whole fields through the cheap rest. So
this search uses a few hundred designs, where `optimum.global_optimum` uses some thousands.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import Bounds, minimize

from omkrig.arrays import Array
from omkrig.infill.box import Box
from omkrig.methods.optimum import Optimum, merit
from omkrig.network.goals import Goals
from omkrig.network.predictor import Predictor

# Wide enough that the tolerance of the loop does not show in the slopes.
_DIFFERENCE_STEP = 2e-4
_SMALLEST_GAIN = 1e-5


def scattered(box: Box, anchor: Array, rng: np.random.Generator) -> Array:
    """Starts (m, d) for a search of the whole box: the anchor (d,), and a few other points."""
    return np.vstack([anchor, box.scatter(20 + 6 * box.dimension, rng)])


def frugal_optimum(
    predictor: Predictor,
    goals: Goals,
    starts: Array,
    rng: np.random.Generator,
    caution: float = 0.0,
    reach: float = 1.0,
) -> Optimum:
    """The end of one descent from the best of the starts (m, d), within `reach` along each axis.

    Each inequality must hold by `caution` standard deviations.
    """
    box = predictor.network.space.box
    if box.steps.any():  # a descent leaves integers as they are
        starts = np.vstack([starts, box.around(starts[:1], 8 * box.dimension, rng)])
    likely = predictor.log_success(starts) >= np.log(0.5)
    start = starts[np.where(likely, merit(goals, predictor.mean(starts)), np.inf).argmin()]

    margin = np.zeros(len(goals.sign))
    point = _descend(predictor, goals, start, margin, reach)
    if caution and len(goals.inequalities):
        margin = caution * np.nan_to_num(predictor.predict(point[None])[1][0])
        point = _descend(predictor, goals, point, margin, reach)
    point = _short_of_failure(predictor, start, point)
    mean = predictor.mean(point[None])[0]
    return Optimum(point, float(goals.costs(mean)[0]), bool(goals.violation(mean) == 0.0))


def _descend(
    predictor: Predictor, goals: Goals, start: Array, margin: Array, reach: float
) -> Array:
    """A few steps of SLSQP on the predicted means, with inequalities tightened by margin (R,)."""
    free = predictor.network.space.box.steps == 0
    upper = goals.inequalities[np.isfinite(goals.upper[goals.inequalities])]
    lower = goals.inequalities[np.isfinite(goals.lower[goals.inequalities])]
    margin = margin + _SMALLEST_GAIN * goals.scale  # the solver may end that far outside

    def place(x: Array) -> Array:
        points = np.tile(start, (len(x), 1))
        points[:, free] = np.clip(x, 0.0, 1.0)
        return points

    def scaled(x: Array) -> Array:
        """The cost, then what must be zero, then what must not be negative."""
        mean = predictor.mean(place(x))
        columns = (
            (goals.costs(mean) / goals.scale[goals.objectives])[:, :1],
            ((mean - goals.upper) / goals.scale)[:, goals.equalities],
            ((goals.upper - margin - mean) / goals.scale)[:, upper],
            ((mean - goals.lower - margin) / goals.scale)[:, lower],
        )
        return np.hstack(columns)

    if not free.any():
        return start
    return place(_slsqp(scaled, start[free], len(goals.equalities), reach)[None])[0]


def _slsqp(
    function: Callable[[Array], Array], start: Array, equalities: int, reach: float
) -> Array:
    """The last point (d,) that SLSQP accepts, with forward differences taken only at those."""
    accepted = [start]

    @cache
    def at(x: tuple[float, ...]) -> Array:
        return function(np.array([x]))[0] if np.isfinite(x).all() else at(tuple(start)) * np.nan

    @cache
    def slopes_at(x: tuple[float, ...]) -> Array:
        steps = np.where(np.array(x) < 0.5, _DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        return np.nan_to_num((function(x + np.diag(steps)) - at(x)).T / steps)

    def values(x: Array) -> Array:
        return np.nan_to_num(at(tuple(x)), nan=at(tuple(start))[0] + 1e3)

    def constraint(kind: str, rows: slice) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda x: values(x)[rows],
            "jac": lambda x: slopes_at(tuple(x))[rows],
        }

    def slope(x: Array) -> Array:
        accepted.append(x.copy())
        return slopes_at(tuple(x))[0].copy()

    if np.isnan(first := at(tuple(start))).any():
        return start
    groups = ("eq", slice(1, 1 + equalities)), ("ineq", slice(1 + equalities, len(first)))
    found = minimize(
        lambda x: values(x)[0],
        start,
        jac=slope,
        method="SLSQP",
        bounds=Bounds(np.maximum(start - reach, 0.0), np.minimum(start + reach, 1.0)),
        constraints=[constraint(kind, rows) for kind, rows in groups if rows.stop > rows.start],
        options={"maxiter": 8 + len(start), "ftol": _SMALLEST_GAIN},
    )
    ends = [*accepted, found.x] if found.success else accepted
    end = next(x for x in reversed(ends) if np.isfinite(at(tuple(x))).all())
    return np.where(end < 1e-10, 0.0, np.where(end > 1.0 - 1e-10, 1.0, end))


def _short_of_failure(predictor: Predictor, start: Array, end: Array) -> Array:
    """The point nearest to `end`, on the way from `start`, where a run is likely to succeed."""
    way = end + np.linspace(0.0, 1.0, 17)[:, None] * (start - end)
    return way[np.argmax(predictor.log_success(way) >= np.log(0.5))]
