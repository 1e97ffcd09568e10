"""The optimum of the surrogate system."""

from dataclasses import dataclass

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.constrained import minimise_constrained
from omkrig.infill.search import Score, maximise
from omkrig.network.goals import Goals
from omkrig.network.predictor import Predictor

# The price of one scale of violation, in scales of the objective, during the global search.
_PENALTY = 20.0
_LOG_HALF = np.log(0.5)


@dataclass(frozen=True)
class Optimum:
    """A point (d,) with its predicted cost, and whether it is predicted to be feasible."""

    point: Array
    cost: float
    feasible: bool

    @property
    def incumbent(self) -> float | None:
        return self.cost if self.feasible else None


def rough_optimum(
    predictor: Predictor, goals: Goals, anchors: Array, rng: np.random.Generator
) -> Array:
    """A point (d,) near the global optimum, for half the effort."""
    box = predictor.network.space.box
    point = maximise(_score(predictor, goals), box, rng, anchors, starts=3, tolerance=3e-4)[0][0]
    return local_optimum(predictor, goals, point).point if goals.constrained else point


def global_optimum(
    predictor: Predictor,
    goals: Goals,
    anchors: Array,
    rng: np.random.Generator,
    caution: float = 0.0,
) -> Optimum:
    """The best point of the box by the predicted means. See `local_optimum` for `caution`."""
    box = predictor.network.space.box
    tolerance = 1e-4 if goals.constrained else 1e-7 if predictor.network.feedback else 1e-10
    points, _ = maximise(_score(predictor, goals), box, rng, anchors, tolerance=tolerance)
    if not goals.constrained:
        return _best(predictor, goals, points[:1], caution)
    # Under an equality the penalty's crease stops the climbs early, so their order says little.
    starts = points[: 3 if len(goals.equalities) or caution else 1]
    polished = [local_optimum(predictor, goals, start, caution).point for start in starts]
    return _best(predictor, goals, np.vstack([polished, points, anchors]), caution)


def local_optimum(
    predictor: Predictor, goals: Goals, start: Array, caution: float = 0.0
) -> Optimum:
    """The best point near start (d,) by the predicted means.

    Each inequality must hold by `caution` standard deviations, so that a true run there is likely
    to be feasible.
    """
    box = predictor.network.space.box
    upper = goals.inequalities[np.isfinite(goals.upper[goals.inequalities])]
    lower = goals.inequalities[np.isfinite(goals.lower[goals.inequalities])]
    origin = goals.costs(predictor.mean(start[None]))

    def solve(first: Array, margin: Array) -> Array:
        # The solver ends a hair to either side of a constraint, so it aims slightly inside.
        margin = margin + 1e-8 * goals.scale

        def scaled(points: Array) -> Array:
            mean = predictor.mean(points)
            return np.hstack(
                [
                    ((goals.costs(mean) - origin) / goals.scale[goals.objectives])[:, :1],
                    ((mean - goals.upper) / goals.scale)[:, goals.equalities],
                    ((mean - goals.upper + margin) / goals.scale)[:, upper],
                    ((goals.lower - mean + margin) / goals.scale)[:, lower],
                ]
            )

        return minimise_constrained(scaled, box, first, len(goals.equalities))

    # A deviation has a kink at every sample, so each solve holds the margins fixed.
    points = [start, solve(start, np.zeros(len(goals.sign)))]
    if caution and len(goals.inequalities):
        for _ in range(2):
            margin = _margin(predictor, goals, points[-1][None], 1.2 * caution)[0]
            points.append(solve(points[-1], np.nan_to_num(margin)))
    return _best(predictor, goals, np.array(points), caution)


def merit(goals: Goals, values: Array) -> Array:
    """Cost plus a price on violation (...), in scales of the objective. Less is better."""
    cost = goals.costs(values)[..., 0] / goals.scale[goals.objectives[0]]
    total = cost + _PENALTY * goals.violation(values)
    return np.where(np.isnan(total), np.inf, total)


def _score(predictor: Predictor, goals: Goals) -> Score:
    return lambda x: -merit(goals, predictor.mean(x)) - _PENALTY * _doubt(predictor, x)


def _doubt(predictor: Predictor, points: Array) -> Array:
    """Positive (B,) where a run is more likely to fail than to succeed."""
    return np.maximum(_LOG_HALF - predictor.log_success(points), 0.0)


def _margin(predictor: Predictor, goals: Goals, points: Array, caution: float) -> Array:
    margin = np.zeros((len(points), len(goals.sign)))
    # The cheapest point within an equality's tolerance is on its edge, and any error tips it over.
    margin[:, goals.equalities] = 0.5 * goals.tolerance[goals.equalities]
    if caution and len(goals.inequalities):
        margin[:, goals.inequalities] = (
            caution * predictor.predict(points)[1][:, goals.inequalities]
        )
    return margin


def _best(predictor: Predictor, goals: Goals, points: Array, caution: float) -> Optimum:
    mean = predictor.mean(points)
    mean[_doubt(predictor, points) > 0.0] = np.nan
    best = goals.ranking(mean, _margin(predictor, goals, points, caution))[0]
    cost = float(goals.costs(mean)[best, 0])
    return Optimum(points[best], cost, bool(goals.violation(mean[best]) == 0.0))
