"""Proper orthogonal decomposition: a few coordinates in place of the many entries of fields."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omkrig.arrays import Array

# A basis is built from at most this many runs: the latest, and a spread of the others.
_MOST_SNAPSHOTS = 200
# A field that varies by less than this share of its size holds only rounding.
_ROUNDING = 1e-12
# No run counts as further out than this many times the third furthest.
_WILDEST = 10.0


@dataclass(frozen=True)
class Truncation:
    """How many modes to keep, by the share of the fields' spread that is left out.

    The first `usual` modes are kept down to `tolerance`. Further ones, up to `most`, are kept only
    down to `coarse`.
    """

    tolerance: float
    usual: int
    coarse: float
    most: int

    def count(self, remainder: Array) -> int:
        """`remainder` gives, for each mode, the share that it and all later ones hold."""
        fine = min(int(np.count_nonzero(remainder > self.tolerance)), self.usual)
        return max(fine, min(int(np.count_nonzero(remainder > self.coarse)), self.most))


# A mode of the inputs is one more dimension for every model. One of the outputs costs only time.
INPUTS = Truncation(tolerance=1e-4, usual=8, coarse=2e-2, most=20)
OUTPUTS = Truncation(tolerance=1e-6, usual=20, coarse=1e-3, most=40)


@dataclass(frozen=True)
class Basis:
    """Maps rows of n entries to their `plain` entries followed by k coordinates, and back.

    `weights` (n,) gives each field the same say whatever its units and size. It is zero at the
    plain entries. `analysis` and `synthesis` (k, n) are the modes times and over the weights.
    """

    plain: Array
    centre: Array
    weights: Array
    analysis: Array
    synthesis: Array

    @classmethod
    def of(
        cls, snapshots: Array, fields: Sequence[Sequence[int]], truncation: Truncation
    ) -> "Basis":
        """One basis for all the `fields`, each a (start, stop) in snapshots (runs, n)."""
        size = snapshots.shape[1]
        plain, weights = np.ones(size, dtype=bool), np.zeros(size)
        if not fields:
            return cls(np.arange(size), weights, weights, np.empty((0, size)), np.empty((0, size)))
        snapshots = _tamed(_thinned(snapshots), fields)
        centre = snapshots.mean(axis=0)
        deviations = snapshots - centre
        for columns in (slice(*field) for field in fields):
            plain[columns] = False
            spread = np.linalg.norm(deviations[:, columns])
            if spread > _ROUNDING * np.linalg.norm(snapshots[:, columns]):
                weights[columns] = np.sqrt(len(snapshots) / len(fields)) / spread
        modes = _leading_modes(deviations * weights, truncation)
        synthesis = np.divide(modes, weights, out=np.zeros_like(modes), where=weights > 0.0)
        return cls(np.flatnonzero(plain), centre, weights, modes * weights, synthesis)

    @property
    def modes(self) -> int:
        """k, which is zero only if there are no fields."""
        return len(self.analysis)

    def reduce(self, entries: Array) -> Array:
        """(m, n) to (m, plain + k)."""
        if not self.modes:
            return entries
        return np.hstack([entries[:, self.plain], (entries - self.centre) @ self.analysis.T])

    def expand(self, reduced: Array) -> Array:
        """(m, plain + k) to (m, n)."""
        if not self.modes:
            return reduced
        entries = reduced[:, len(self.plain) :] @ self.synthesis
        entries += self.centre
        entries[:, self.plain] = reduced[:, : len(self.plain)]
        return entries

    def directions(self) -> Array:
        """The change (plain + k, n) in the entries for a unit change in each reduced value."""
        units = np.zeros((len(self.plain), len(self.centre)))
        units[np.arange(len(self.plain)), self.plain] = 1.0
        return np.vstack([units, self.synthesis])

    def lost(self, entries: Array) -> Array:
        """What (m, n) reducing and expanding takes from the entries (m, n)."""
        return entries - self.expand(self.reduce(entries))

    def error(self, entries: Array) -> Array:
        """The projection error (m,): the size of what is lost, as a share of the fields' spread.

        For a row far beyond the spread, it is a share of a tenth of its distance.
        """
        distances = np.linalg.norm((entries - self.centre) * self.weights, axis=1)
        lost = np.linalg.norm(self.lost(entries) * self.weights, axis=1)
        return lost / np.maximum(distances / _WILDEST, 1.0)


def _thinned(snapshots: Array) -> Array:
    if len(snapshots) <= _MOST_SNAPSHOTS:
        return snapshots
    half = _MOST_SNAPSHOTS // 2
    earlier = np.linspace(0, len(snapshots) - half - 1, half).astype(int)
    return np.vstack([snapshots[earlier], snapshots[-half:]])


def _tamed(snapshots: Array, fields: Sequence[Sequence[int]]) -> Array:
    """The snapshots, with wild ones drawn in along their line to the latest.

    A first sweep starts from placeholders, which may be a million times a real field. Left as they
    are, they would be all of the spread.
    """
    offsets, shares = snapshots - snapshots[-1], np.ones(len(snapshots))
    for start, stop in fields if len(snapshots) > 3 else ():
        distances = np.linalg.norm(offsets[:, start:stop], axis=1)
        if limit := _WILDEST * np.sort(distances)[-3]:
            shares = np.minimum(shares, limit / np.maximum(distances, limit))
    return snapshots[-1] + shares[:, None] * offsets


def _leading_modes(deviations: Array, truncation: Truncation) -> Array:
    """Orthonormal rows (k, n). Fields that have not varied yet get one mode of zeros."""
    if not deviations.any():
        return np.zeros((1, deviations.shape[1]))
    modes, values, scores = np.linalg.svd(deviations.T, full_matrices=False)
    remainder = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
    count = truncation.count(remainder / remainder[0])
    # The sign of a mode is arbitrary. Tying it to the runs keeps it from varying with the mesh.
    signs = np.sign(scores[np.arange(count), np.abs(scores[:count]).argmax(axis=1)])
    return np.ascontiguousarray(modes[:, :count].T) * signs[:, None]
