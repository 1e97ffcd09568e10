"""A lower bound on the worst case near a design, and the design that minimises it.

A *cut* is one side at one deviation. Held fixed, cuts close in slowly on a worst case that lies
inside its bounds, because it moves with the design. So each cut follows the design, to first order.
It is still a deviation that can occur, so the bound holds however far the design goes.
"""

from dataclasses import dataclass

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import Box
from omkrig.infill.constrained import minimise_constrained
from omkrig.methods.robust.surface import Surface
from omkrig.methods.robust.worst import Assessment, distinct

_KNOWN_PER_SIDE = 8
_CURVATURE_STEP = 4e-3
_LARGEST_DRIFT = 20.0
# The solver ends a hair to either side of a constraint, so it aims slightly inside.
_EXTRA_CAUTION = 1.2
_EXTRA_MARGIN = 1e-7


@dataclass(frozen=True)
class Cuts:
    """Cut i is side `sides[i]`, plus `margins[i]`, at `offsets[i] + drifts[i] @ design`."""

    sides: Array
    margins: Array
    offsets: Array
    drifts: Array

    def __add__(self, other: "Cuts") -> "Cuts":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Cuts(*map(np.concatenate, pairs))

    def values(self, surface: Surface, designs: Array) -> Array:
        """(m, cuts) at designs (m, D)."""
        deviations = np.clip(self.offsets + np.einsum("ckd,md->mck", self.drifts, designs), 0, 1)
        mean = surface.mean(designs[:, None], deviations)
        return mean[:, np.arange(len(self.sides)), self.sides] + self.margins


def known_cuts(surface: Surface, design: Array, known: Array, caution: float) -> Cuts:
    """Fixed cuts at the worst of the known deviations (n, k), for each side."""
    values = surface.mean(design, known)
    count = np.where(values.max(axis=0) > -0.3, _KNOWN_PER_SIDE, 1)
    count[0] = _KNOWN_PER_SIDE
    ranks = np.argsort(np.argsort(-values, axis=0), axis=0)
    rows, sides = np.nonzero(ranks < count)
    margins = _margins(surface, design, known[rows], sides, caution)
    return Cuts(sides, margins, known[rows], np.zeros((len(rows), known.shape[1], len(design))))


def following_cuts(surface: Surface, assessment: Assessment, caution: float) -> Cuts:
    """Cuts that start at the peaks of an assessment."""
    fresh = np.array([distinct(peaks, 0.02) for peaks in assessment.peaks])
    sides, ranks = np.nonzero(fresh & assessment.relevant[:, None])
    design, peaks = assessment.design, assessment.peaks[sides, ranks]
    drifts = _drifts(surface, design, peaks, sides)
    margins = _margins(surface, design, peaks, sides, caution)
    return Cuts(sides, margins, peaks - drifts @ design, drifts)


def descend(surface: Surface, cuts: Cuts, start: Array) -> tuple[Array, float, float]:
    """The best design near start (D,) by the cuts, with its cost and its largest violation."""

    def standing(design: Array) -> tuple[Array, float, float]:
        values = cuts.values(surface, design[None])[0]
        excess = values[cuts.sides > 0].max(initial=0.0)
        return design, float(values[cuts.sides == 0].max()), float(excess)

    found = standing(_lower_ceiling(surface, cuts, start, cuts.sides == 0, cuts.sides > 0))
    if found[2] > 1e-4:
        nothing = np.zeros(len(cuts.sides), dtype=bool)
        relaxed = standing(_lower_ceiling(surface, cuts, start, cuts.sides > 0, nothing))
        found = min(found, relaxed, key=lambda result: result[2])
    return found


def _lower_ceiling(
    surface: Surface, cuts: Cuts, start: Array, covered: Array, held: Array
) -> Array:
    """Minimise a ceiling over the `covered` cuts, while the `held` ones stay below zero."""
    nudges = np.eye(len(start) + 1, len(start), k=-1) * np.where(start < 0.5, 0.01, -0.01)
    near = cuts.values(surface, start + nudges)[:, covered]
    # The ceiling must be free to fall as far as the cuts can on their way across the box.
    top, unit = near[0].max(), max(100.0 * np.ptp(near[:, near[0].argmax()]), 1.0)

    def program(points: Array) -> Array:
        values, ceiling = cuts.values(surface, points[:, :-1]), 4.0 * (points[:, -1:] - 0.5)
        return np.hstack([ceiling, (values[:, covered] - top) / unit - ceiling, values[:, held]])

    box = Box(np.append(surface.deviations.design_box.steps, 0.0))
    return minimise_constrained(program, box, np.append(start, 0.5))[:-1]


def _margins(
    surface: Surface, design: Array, deviations: Array, sides: Array, caution: float
) -> Array:
    # A standard deviation has a kink at every run, so each solve holds the margins fixed.
    guarded = surface.guarded[sides]
    if not guarded.any():
        return np.zeros(len(sides))
    std = surface.predict(design, deviations)[1][np.arange(len(sides)), sides]
    return guarded * (_EXTRA_CAUTION * caution * std + _EXTRA_MARGIN)


def _drifts(surface: Surface, design: Array, peaks: Array, sides: Array) -> Array:
    """How (n, k, D) peaks (n, k) move with the design, by the implicit function theorem."""
    count, size = peaks.shape
    free = (peaks > 0.0) & (peaks < 1.0)
    if not free.any():
        return np.zeros((count, size, len(design)))
    centres = np.hstack([peaks, np.tile(design, (count, 1))])
    steps = np.where(centres < 0.5, _CURVATURE_STEP, -_CURVATURE_STEP)
    moves = np.eye(centres.shape[1] + 1, centres.shape[1], k=-1) * steps[:, None]
    grid = centres[:, None, None] + moves[:, : size + 1, None] + moves[:, None]
    values = surface.mean(grid[..., size:], grid[..., :size])[np.arange(count), :, :, sides]
    curvature = values[:, 1:, 1:] - values[:, 1:, :1] - values[:, :1, 1:] + values[:, :1, :1]
    curvature *= free[:, :, None] / (steps[:, :size, None] * steps[:, None])

    bends, axes = np.linalg.eigh(-curvature[..., :size] * free[:, None])
    pulls = axes.transpose(0, 2, 1) @ curvature[..., size:]
    # Along a ridge that is nearly flat, the peak would leave its bounds at the slightest move.
    least = np.abs(pulls).max(axis=2) / _LARGEST_DRIFT + 1e-12
    return axes @ (pulls * ((bends > 0.0) / np.maximum(bends, least))[..., None])
