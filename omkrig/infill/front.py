"""Fronts of cheap functions: an evolutionary search in the manner of NSGA-II."""

from collections.abc import Callable

import moocore
import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import Box

# Maps points (m, d) to costs (m, k), all to be minimised, and violations (m,), zero if acceptable.
Judge = Callable[[Array], tuple[Array, Array]]

_POPULATION = 60
_OFFSPRING = 120


def evolve_front(
    judge: Judge, box: Box, rng: np.random.Generator, anchors: Array
) -> tuple[Array, Array]:
    """Acceptable points (p, d) that none found dominates, and their costs (p, k). May be empty.

    The first generation covers the box and crowds around `anchors` (a, d).
    """
    points = box.scatter(300 + 60 * box.dimension, rng)
    if len(anchors):
        points = np.vstack([points, anchors, box.around(anchors, 100, rng)])
    costs, violations = judge(points)
    for _ in range(6 + 2 * min(box.dimension, 12)):
        kept = _fittest(costs, violations)[:_POPULATION]
        children = _breed(points[kept], box, rng)
        child_costs, child_violations = judge(children)
        points, costs = np.vstack([points[kept], children]), np.vstack([costs[kept], child_costs])
        violations = np.concatenate([violations[kept], child_violations])
    acceptable = (violations == 0.0) & np.isfinite(costs).all(axis=1)
    points, costs = points[acceptable], costs[acceptable]
    best = nondominated(costs)
    return points[best], costs[best]


def nondominated(costs: Array) -> Array:
    """Indices of the rows of costs (n, k) that none dominates, by rising first cost.

    Of equal rows, one is kept.
    """
    if not len(costs):
        return np.zeros(0, dtype=int)
    indices = np.flatnonzero(moocore.is_nondominated(costs))
    return indices[np.lexsort(costs[indices].T[::-1])]


def _fittest(costs: Array, violations: Array) -> Array:
    """Indices, best first: by violation, then by rank of dominance, then the least crowded."""
    violations = np.where(np.isfinite(costs).all(axis=1), violations, np.inf)
    ranks, room = np.zeros(len(costs)), np.zeros(len(costs))
    acceptable = np.flatnonzero(violations == 0.0)
    if len(acceptable):
        ranks[acceptable] = moocore.pareto_rank(costs[acceptable])
        room[acceptable] = _crowding(costs[acceptable], ranks[acceptable])
    return np.lexsort((-room, ranks, violations))


def _crowding(costs: Array, ranks: Array) -> Array:
    """The summed gap (n,) between each row's neighbours of its own rank; infinite at the ends."""
    room, first = np.zeros(len(costs)), ranks == ranks.min()
    for cost in costs.T:
        order = np.lexsort((cost, ranks))
        gaps = (cost[order[2:]] - cost[order[:-2]]) / (np.ptp(cost[first]) or 1.0)
        room[order[1:-1]] += np.where(ranks[order[2:]] == ranks[order[:-2]], gaps, np.inf)
        room[order[[0, -1]]] = np.inf
    return room


def _breed(parents: Array, box: Box, rng: np.random.Generator) -> Array:
    """Children of parents (p, d) given best first: half by difference steps, half by mutation."""
    count = _OFFSPRING // 2
    winners = parents[rng.integers(len(parents), size=(2, 2 * count)).min(axis=0)]
    ahead, behind = parents[rng.integers(len(parents), size=(2, count))]
    crossed = rng.random(ahead.shape) < 0.7
    steps = rng.uniform(0.1, 0.9, (count, 1)) * (ahead - behind) * crossed
    return np.vstack([box.snap(winners[:count] + steps), box.around(winners[count:], count, rng)])
