"""Which points a kriging model keeps when there are too many (Li's thesis, chapter 5).

Points are x (n, d), in the order they were run, scaled to span about one unit. Nothing here
builds an n × n array.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from omkrig.arrays import Array

# Shares of the cap. The leaders, the latest runs and the incumbent's neighbours always stay.
_LEADERS = 0.2
_LATEST = 0.1
_NEIGHBOURS = 0.3
_INSIDE = 0.6
_SECONDARY = 0.25

_EXPLORING_CHANCE = 0.25
_CENTRE_CANDIDATES = 48
_WEIGHT_DECAY = 2.0


@dataclass(frozen=True)
class Selection:
    """Sorted indices of the points in the main model, and in dual kriging's secondary one."""

    main: Array
    secondary: Array = field(default_factory=lambda: np.empty(0, dtype=int))


def protected(x: Array, leaders: Array, cap: int) -> Array:
    """Indices of the points that no reduction may touch.

    `leaders` indexes the incumbent, then any points as good as it, such as a Pareto front. The
    latest runs stay so that a search learns from its own last steps, and the incumbent's
    neighbours so that it can converge.
    """
    if len(leaders):
        leaders = leaders[_clusters(x[leaders], int(_LEADERS * cap))[0]]
    latest = np.arange(len(x) - int(_LATEST * cap), len(x))
    close = nearest(x, x[leaders[0] if len(leaders) else -1], int(_NEIGHBOURS * cap))
    return np.unique(np.concatenate([leaders, latest, close]))


def nearest(x: Array, centre: Array, count: int) -> Array:
    """Indices of the `count` points that are closest to a centre (d,), closest first."""
    return np.argsort(cdist(centre[None], x)[0], kind="stable")[:count]


def dual(x: Array, y: Array, cap: int, keep: Array, candidates: Array) -> Selection:
    """Keep `keep`, and the `candidates` whose values y (n, outputs) their neighbours explain least.

    The secondary model gets a spread of all other points. While those are too few to fit a
    variance to, points of the main model make up the number.
    """
    y = (y - y.min(axis=0)) / np.maximum(np.ptp(y, axis=0), 1e-300)
    main, waiting = keep, np.setdiff1d(candidates, keep)
    while len(waiting):
        room = cap + cap // 4 - len(main)
        pool, waiting = np.concatenate([main, waiting[:room]]), waiting[room:]
        main = pool[_survivors(x[pool], y[pool], cap, np.isin(pool, keep))]
    size = max(int(_SECONDARY * cap), 5)
    removed = np.setdiff1d(np.arange(len(x)), main)
    secondary = removed[_clusters(x[removed], size)[0]]
    padding = main[_clusters(x[main], size - len(secondary))[0]]
    return Selection(np.sort(main), np.union1d(secondary, padding))


def removal_criterion(distances: Array, values: Array, own: Array) -> Array:
    """Equation 5.3 (m,), for the output that gives the most.

    A point with values own (m, outputs) has neighbours at distances (m, k) with values
    (m, k, outputs). It is dispensable if they are close and their weighted mean predicts it.
    """
    weights = 1.0 / np.maximum(distances, 1e-12)
    guess = np.einsum("mk,mko->mo", weights, values) / weights.sum(axis=1, keepdims=True)
    return np.abs(guess - own).max(axis=1) * distances.sum(axis=1)


def _survivors(x: Array, y: Array, cap: int, fixed: Array) -> Array:
    """A mask of `cap` points, left by removing the most dispensable one again and again."""
    count = min(x.shape[1] + 1, cap - 1)
    distances = cdist(x, x)
    np.fill_diagonal(distances, np.inf)
    alive, stale = np.ones(len(x), dtype=bool), np.arange(len(x))
    neighbours, worth = np.zeros((len(x), count), dtype=int), np.zeros(len(x))
    for _ in range(len(x) - cap):
        neighbours[stale] = near = np.argpartition(distances[stale], count - 1, axis=1)[:, :count]
        worth[stale] = removal_criterion(distances[stale[:, None], near], y[near], y[stale])
        least = np.argmin(np.where(alive & ~fixed, worth, np.inf))
        alive[least], distances[:, least] = False, np.inf
        stale = np.flatnonzero(alive & (neighbours == least).any(axis=1))
    return alive


def aggregate(x: Array, cost: Array, cap: int, keep: Array) -> Selection:
    """Keep `keep`, the points around a centre, and one knot for each cluster of the others.

    Clusters grow with their distance from the centre. A knot is the run nearest its cluster's
    centroid: an average of runs is not a value of the function, and kriging would interpolate it.
    """
    centre = position_centre(x, cost, np.random.default_rng(len(x)))
    by_distance = nearest(x, centre, len(x))
    others = by_distance[~np.isin(by_distance, keep)]
    inside, outside = np.split(others, [max(int(_INSIDE * cap) - len(keep), 0)])

    squares = ((x[outside] - centre) ** 2).sum(axis=1)
    weights = np.exp(-_WEIGHT_DECAY * squares / x.shape[1])
    seeds, labels = _clusters(x[outside], cap - len(keep) - len(inside), weights)
    centroids = np.zeros((len(seeds), x.shape[1]))
    np.add.at(centroids, labels, x[outside])
    centroids /= np.maximum(np.bincount(labels, minlength=len(seeds)), 1)[:, None]
    order = np.argsort(((x[outside] - centroids[labels]) ** 2).sum(axis=1), kind="stable")
    knots = outside[order[np.unique(labels[order], return_index=True)[1]]]
    return Selection(np.sort(np.concatenate([keep, inside, knots])))


def position_centre(x: Array, cost: Array, rng: np.random.Generator) -> Array:
    """The place (d,) most worth a close look, by equations 5.12 to 5.16, for costs (n,).

    That is usually the best neighbourhood, and now and then the emptiest and roughest one.
    """
    exploring = rng.random() < _EXPLORING_CHANCE
    if exploring:
        centres = rng.random((_CENTRE_CANDIDATES, x.shape[1]))
    else:
        centres = x[np.argsort(cost, kind="stable")[:_CENTRE_CANDIDATES]]
    count = min(2 * (x.shape[1] + 1), len(x) // 2)
    near = np.array([np.argpartition(cdist(c[None], x)[0], count)[:count] for c in centres])
    distances = np.linalg.norm(x[near] - centres[:, None], axis=2)
    if exploring:
        emptiness = np.sqrt(distances / max(distances.max(), 1e-300)).mean(axis=1)
        roughness = 2.0 * cost[near].std(axis=1) / max(np.ptp(cost), 1e-300)
        return centres[np.argmax(emptiness + roughness)]
    weights = np.exp(-distances / np.maximum(distances.mean(axis=1, keepdims=True), 1e-300))
    return centres[np.argmin(np.average(cost[near], axis=1, weights=weights))]


def _clusters(x: Array, count: int, weights: Array | float = 1.0) -> tuple[Array, Array]:
    """Indices (≤ count,) of the points that found clusters, and each point's cluster (n,).

    The first point founds one, then each time the point whose weighted distance from all
    founders is largest. So there is no threshold to search for.
    """
    columns, squares = np.ascontiguousarray(x.T), (x**2).sum(axis=1)
    gaps, labels = np.full(len(x), np.inf), np.zeros(len(x), dtype=int)
    priority = np.square(weights)
    founders: list[int] = []
    for label in range(min(count, len(x))):
        founder = int(np.argmax(gaps * priority)) if founders else 0
        new = squares + squares[founder] - 2.0 * (x[founder] @ columns)
        new[founder] = -1.0
        labels[new < gaps] = label
        np.minimum(gaps, new, out=gaps)
        founders.append(founder)
    return np.array(founders, dtype=int), labels
