"""Telling basins apart, so that a search can leave one that it has resolved."""

import numpy as np

from omkrig.arrays import Array
from omkrig.methods.view import View

_MOST_BASINS = 8
# Only the best runs are sorted into basins, so that the cost does not grow with the study.
_MOST_RUNS = 500
_WAYPOINTS = np.linspace(0.0, 1.0, 7)[1:-1, None]
_LEAST_HILL = 1e-3
_LEAST_GAIN = 3e-3
# A basin is given up when this share of its gap to the best cost takes it too many runs.
_LEAST_PROGRESS = 0.1


def stalled(view: View, inputs: int, in_flight: int) -> bool:
    """Whether the best cost has all but stopped falling. In a batch, that takes longer to show."""
    gaps = view.costs[np.isfinite(view.costs)] - view.costs.min()
    # Where values span orders of magnitude, the initial design's scale dwarfs all later gains.
    scale = min(view.scale, np.median(gaps)) if len(gaps) else view.scale
    return view.gain(_patience(inputs) + in_flight) <= _LEAST_GAIN * scale


def open_basin(view: View, points: Array) -> tuple[int, Array] | None:
    """The best step of the best basin that still has promise, and the steps in none given up.

    `points` (steps, d) are those of the steps. The basin of the best run is given up first. A run
    belongs to a basin if the kriging mean has no hill between it and the basin's best run.
    """
    costs, outside = view.costs, np.ones(len(points), dtype=bool)
    weighed = np.isfinite(costs)
    weighed[np.argsort(costs, kind="stable")[_MOST_RUNS:]] = False
    for _ in range(_MOST_BASINS):
        feasible = np.flatnonzero(outside & weighed)
        if not len(feasible):
            break
        leader = int(feasible[np.argmin(costs[feasible])])
        lines = points[feasible, None] + _WAYPOINTS * (points[leader] - points[feasible, None])
        along = view.goals.costs(view.predictor.mean(lines.reshape(-1, points.shape[1])))
        crest = along.reshape(len(feasible), -1).max(axis=1)
        members = feasible[
            (crest <= costs[feasible] + _LEAST_HILL * view.scale) | (feasible == leader)
        ]
        if costs[leader] > costs.min() and _promising(costs, members, points.shape[1]):
            return leader, outside
        outside[members] = False
    return None


def _patience(inputs: int) -> int:
    return inputs + 4


def _promising(costs: Array, members: Array, inputs: int) -> bool:
    """Whether a basin has few runs yet, or its latest ones have brought it nearer the best."""
    least, before = costs[members].min(), costs[members[: -_patience(inputs)]].min(initial=np.inf)
    return bool(before - least > _LEAST_PROGRESS * (least - costs.min()))
