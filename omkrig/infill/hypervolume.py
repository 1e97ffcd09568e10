"""The region that a front does not dominate, and criteria for reaching it. Less is better."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from omkrig.arrays import Array
from omkrig.infill.criteria import log_expected_improvement

# n points need n + 1 boxes in two objectives and 2n + 1 in three, but far more beyond that.
MOST_BOXES = 2000
# Predictions are scored against the boxes this many pairs at a time, which bounds memory.
_CHUNK = 50_000


@dataclass(frozen=True)
class OpenRegion:
    """Disjoint boxes that cover what lies below a reference point and is not dominated.

    `levels` (n + 2, m) holds each objective's values in rising order, between the floor and the
    reference. `lower` and `upper` (boxes, m) index its rows. `owners` (boxes, m) gives the point
    of the front that sets each upper face, or −1 where the reference does.
    """

    levels: Array
    lower: Array
    upper: Array
    owners: Array

    @classmethod
    def below(cls, front: Array, reference: Array, floor: Array | float = -np.inf) -> "OpenRegion":
        """For a front (n, m). The region reaches from `floor` (m,) up to `reference` (m,).

        There is one box under each local upper bound (Lacour, Klamroth and Fonseca). Beyond three
        objectives only the `MOST_BOXES` largest are kept, so they may cover less than all.
        """
        count, width = front.shape
        order = np.argsort(front, axis=0, kind="stable")
        levels = np.vstack([np.full(width, floor), np.sort(front, axis=0), reference])
        # Ranks in place of values settle all ties. Stand-in points hold the reference's faces.
        ranks = np.vstack([np.argsort(order, axis=0) + 1, (count + 1) * np.eye(width, dtype=int)])
        axes = np.arange(width)
        owners = count + axes[None]
        for index in order[:, 0]:
            owners = _cut(owners, ranks, index)
            if width > 3 and len(owners) > MOST_BOXES:
                owners = _largest(owners, ranks, levels)
        return cls(levels, *_corners(owners, ranks), np.where(owners < count, owners, -1))

    @property
    def bounds(self) -> Array:
        """The upper corners (boxes, m). A point is not dominated if it is below one of them."""
        return np.take_along_axis(self.levels, self.upper, axis=0)

    def chunks(self, count: int) -> list[slice]:
        step = max(_CHUNK // len(self.upper), 1)
        return [slice(start, start + step) for start in range(0, count, step)]


def log_expected_hypervolume_improvement(mean: Array, std: Array, region: OpenRegion) -> Array:
    """log EHVI (B,) of independent normal predictions (B, m), with the front of order one.

    The expected part of a box that a prediction dominates is a product over the objectives, and
    each factor is the difference between the expected improvements on the box's two faces.
    """
    scores, std = np.empty(len(mean)), np.maximum(std, 1e-14)
    for rows in region.chunks(len(mean)):
        terms = np.zeros((len(region.upper), len(mean[rows])))
        for axis, levels in enumerate(region.levels.T):
            gains, finite = np.full((len(levels), terms.shape[1]), -np.inf), np.isfinite(levels)
            gains[finite] = log_expected_improvement(
                mean[rows, axis], std[rows, axis], levels[finite, None]
            )
            high, low = gains[region.upper[:, axis]], gains[region.lower[:, axis]]
            terms += high + np.log(-np.expm1(np.minimum(low - high, -1e-300)))
        top = terms.max(axis=0)
        scores[rows] = top + np.log(np.exp(np.maximum(terms - top, -50.0)).sum(axis=0))
    return scores


def log_localised_probability(
    mean: Array, std: Array, region: OpenRegion, step: Array | float
) -> Array:
    """log LPoI (B,) of predictions (B, m), for a region whose reference is infinite.

    The targets lie `step` (m,) below the region's bounds. A target counts with the chance of the
    objective that is least likely to meet it, and the best target decides.
    """
    targets, std = region.bounds - step, np.maximum(std, 1e-100)
    leads = np.empty(len(mean))
    for rows in region.chunks(len(mean)):
        least: Array | float = np.inf
        for axis in range(mean.shape[1]):
            least = np.minimum(least, (targets[:, [axis]] - mean[rows, axis]) / std[rows, axis])
        leads[rows] = np.max(least, axis=0)
    return log_ndtr(leads)


def _cut(owners: Array, ranks: Array, index: int) -> Array:
    """Replace each bound that lies above a new point by those that the point leaves of it."""
    point, axes = ranks[index], np.arange(ranks.shape[1])
    above = (ranks[owners, axes] > point).all(axis=1)
    # Lowering one face to the point is of use only while the other faces' owners stay below it.
    others = ranks[owners[above]] * (axes[:, None] != axes)
    rows, faces = np.nonzero(others.max(axis=1) < point)
    lowered = owners[above][rows]
    lowered[np.arange(len(rows)), faces] = index
    return np.vstack([owners[~above], lowered])


def _corners(owners: Array, ranks: Array) -> tuple[Array, Array]:
    """The ranks (boxes, m) of each box's lower and upper corner."""
    axes = np.arange(ranks.shape[1])
    return (ranks[owners] * (axes[:, None] < axes)).max(axis=1), ranks[owners, axes]


def _largest(owners: Array, ranks: Array, levels: Array) -> Array:
    """The owners of the largest boxes, with open sides cut off a little beyond the front."""
    least, most = levels[1], levels[-2]
    closed = np.clip(levels, least - 0.1 * (most - least), most + 0.1 * (most - least))
    lower, upper = (np.take_along_axis(closed, c, axis=0) for c in _corners(owners, ranks))
    return owners[np.argsort(-(upper - lower).prod(axis=1), kind="stable")[:MOST_BOXES]]
