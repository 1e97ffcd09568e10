"""The outer search: the design with the best worst case on the surrogate.

A worst case that was found for one design is tried on all others. That gives each a lower bound in
one batched prediction, and only the designs that still look best get an inner search of their own.
"""

from collections.abc import Callable

import numpy as np

from omkrig.arrays import Array
from omkrig.methods.robust.cuts import descend, following_cuts, known_cuts
from omkrig.methods.robust.surface import Surface
from omkrig.methods.robust.worst import (
    FAIR,
    ROUGH,
    THOROUGH,
    Assessment,
    Effort,
    assess,
    distinct,
    violation,
)

# criterion(mean, std) scores designs (n,) from their sides' worst cases, each (n, K).
Criterion = Callable[[Array, Array], Array]

_SCREENING_PENALTY = 10.0
_SCREENING_DEVIATIONS = 16
_CHECKED_AT_ONCE = 6


class Screen:
    """Candidate designs (N, D), with the worst that each side (N, K) has shown for them so far."""

    def __init__(self, surface: Surface, designs: Array, deviations: Array) -> None:
        self.designs = designs
        self._surface = surface
        self._tried = deviations[:0]
        self.worst = np.full((len(designs), len(surface.guarded)), -np.inf)
        self._causes = np.zeros(self.worst.shape, dtype=int)
        self.try_on_all(deviations)

    def try_on_all(self, deviations: Array) -> None:
        values = self._surface.mean(self.designs[:, None], deviations)
        worse = values.max(axis=1) > self.worst
        self._causes[worse] = len(self._tried) + values.argmax(axis=1)[worse]
        self.worst = np.maximum(self.worst, values.max(axis=1))
        self._tried = np.vstack([self._tried, deviations])

    def std(self) -> Array:
        """The standard deviation (N, K) of each side at its own worst case."""
        count, rows = len(self._tried), np.arange(len(self.designs))[:, None]
        pairs, which = np.unique(rows * count + self._causes, return_inverse=True)
        std = self._surface.predict(self.designs[pairs // count], self._tried[pairs % count])[1]
        return std[which.reshape(self.worst.shape), np.arange(self.worst.shape[1])]


class MinMax:
    """The searches on one surface, sharing `known` (n, k): the worst cases found, latest first."""

    def __init__(
        self, surface: Surface, known: Array, caution: float, rng: np.random.Generator
    ) -> None:
        self.surface = surface
        self.known = known
        self.caution = caution
        self.box = surface.deviations.design_box
        self._rng = rng
        self._scatter = surface.deviations.scatter(30 + 12 * known.shape[1], rng)

    @property
    def trials(self) -> Array:
        """Deviations (T, k) from which inner searches start."""
        return np.vstack([self.known, self._scatter, self.surface.deviations.nominal])

    def assess(self, design: Array, effort: Effort = FAIR) -> Assessment:
        """The worst cases of a design (D,), with the margin on the constraints."""
        (found,) = assess(self.surface, design[None], self.trials, self.caution, effort)
        self._remember(found.peaks[found.relevant].transpose(1, 0, 2))
        return found

    def screen(self, anchors: Array, size: int = 1) -> Screen:
        """Candidates all over the box and around anchors (a, D). `size` multiplies their number."""
        dimension, rng = self.box.dimension, self._rng
        designs = [anchors, self.box.scatter(size * (60 + 30 * dimension), rng)]
        if len(anchors):
            designs.append(self.box.around(anchors, size * (30 + 15 * dimension), rng))
        unknown = max(size * _SCREENING_DEVIATIONS - len(self.known), 3)
        deviations = [
            self.known[: size * _SCREENING_DEVIATIONS - 3],
            rng.permutation(self._scatter)[:unknown],
        ]
        return Screen(self.surface, np.vstack(designs), np.vstack(deviations))

    def optimum(self, screen: Screen, start: Array | None, thorough: bool = False) -> Assessment:
        """Polish the last optimum `start` (D,), and the best candidates that lie apart from it."""
        effort, rounds = (THOROUGH, 8) if thorough else (FAIR, 2)
        best = None if start is None else self.polish(start, effort, rounds)
        seen = [] if best is None else [best.design]
        for _ in range(6 if thorough else 1):
            merit = screen.worst[:, 0] + _SCREENING_PENALTY * violation(screen.worst)
            # Now and then this gives a basin its turn that is deep but too narrow to screen well.
            apart = self._rng.uniform(0.05, 0.3) * np.sqrt(self.box.dimension)
            for design in seen:
                merit[np.linalg.norm(screen.designs - design, axis=1) < apart] = np.inf
            rival = screen.designs[merit.argmin()]
            seen.append(rival)
            if best is not None:
                cuts = known_cuts(self.surface, rival, self.trials, self.caution)
                rival, cost, excess = descend(self.surface, cuts, rival)
                hopeless = excess > best.violation + 1e-4 or (
                    cost >= best.cost - effort.tolerance and best.violation < 1e-4
                )
                if hopeless:
                    continue
            found = self.polish(rival, effort, rounds, best)
            screen.try_on_all(self._worst_deviations([found]))
            best = found if best is None or found.merit < best.merit else best
        assert best is not None
        return best

    def polish(
        self, start: Array, effort: Effort, rounds: int, leader: Assessment | None = None
    ) -> Assessment:
        """Alternate between finding worst cases and the best design that withstands them.

        Gives up once the bound shows that the design cannot beat a feasible `leader`.
        """
        best = latest = self.assess(start, effort)
        cuts = following_cuts(self.surface, latest, self.caution)
        for _ in range(rounds):
            # Only the latest margins apply, so of earlier rounds just the deviations carry over.
            fixed = known_cuts(self.surface, latest.design, self.trials, self.caution)
            design, cost, excess = descend(self.surface, cuts + fixed, latest.design)
            mark = best if leader is None or best.merit < leader.merit else leader
            if mark.violation == 0.0 and cost > mark.cost - effort.tolerance:
                break
            if excess > 1e-4 and np.abs(design - latest.design).max() < 1e-5:
                break
            latest = self.assess(design, effort)
            best = min(best, latest, key=lambda found: found.merit)
            if latest.violation == 0.0 and latest.cost < cost + max(effort.tolerance, 1e-7):
                break
            cuts = following_cuts(self.surface, latest, self.caution)
        return best

    def maximise(self, screen: Screen, criterion: Criterion) -> tuple[Array, float]:
        """The candidate (D,) that scores best once its own worst cases are known, and its score."""
        checked = np.zeros(len(screen.designs), dtype=bool)
        scores = criterion(screen.worst, screen.std())
        for _ in range(2):
            order = np.argsort(-scores, kind="stable")
            if checked[order[0]]:
                break
            leaders = order[~checked[order]][:_CHECKED_AT_ONCE]
            found = assess(self.surface, screen.designs[leaders], self.trials, 0.0, ROUGH)
            screen.try_on_all(self._worst_deviations(found))
            checked[leaders] = True
            scores = criterion(screen.worst, screen.std())
        best = np.flatnonzero(checked)[scores[checked].argmax()]
        return screen.designs[best], float(scores[best])

    def _remember(self, deviations: Array) -> None:
        known = np.vstack([deviations.reshape(-1, self.known.shape[1]), self.known])
        self.known = known[distinct(known, 0.01)][: 40 + 4 * known.shape[1]]

    @staticmethod
    def _worst_deviations(assessments: list[Assessment]) -> Array:
        deviations = np.vstack([found.peaks[found.relevant, 0] for found in assessments])
        return deviations[distinct(deviations)]
