"""Steps within a trust region around one run."""

from dataclasses import dataclass, replace

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.search import maximise
from omkrig.methods.optimum import local_optimum
from omkrig.methods.scores import log_feasible_improvement
from omkrig.methods.view import View
from omkrig.network.predictor import Predictor

# Standard deviations by which a step must meet each inequality.
CAUTION = 1.5
# The least gain that is worth a run, in scales of the objective.
WORTHWHILE_GAIN = 1e-7
# A local model is worth fitting once there are this many times its runs.
CROWDED = 1.2

_WIDEST_PROBE = 0.25


def local_size(inputs: int) -> int:
    """The runs in a local model: enough for a quadratic, and then some.

    Far runs would set its warp, lengths and nugget.
    """
    return 3 * (inputs + 1) * (inputs + 2) // 4 + 2 * inputs + 5


@dataclass(frozen=True)
class Neighbourhood:
    """Steps from `centre` (d,) that aim below the cost `mark`. Each gives candidates (m, d).

    A region's radius is the distance to one of the nearest `visited` points (n, d). So it shrinks
    as steps fail, moves on with those that succeed, and needs no state.
    """

    view: View
    centre: Array
    mark: float | None
    visited: Array

    def descend(self, neighbours: int | None) -> Array:
        """The minimum of the kriging mean, among this many neighbours or else anywhere."""
        predictor, start = self._region(1.0 if neighbours is None else self._distance(neighbours))
        step = local_optimum(predictor, self.view.goals, start, CAUTION)
        gains = self.mark is None or step.cost < self.mark - WORTHWHILE_GAIN * self.view.scale
        return self._unzoom(predictor, step.point[None][: int(gains and step.feasible)])

    def probe(self, rng: np.random.Generator) -> Array:
        """The largest expected improvements close by."""
        goals = self.view.goals
        if self.mark is None or len(goals.equalities):
            return self.visited[:0]
        predictor, start = self._region(min(self._distance(len(self.centre) + 2), _WIDEST_PROBE))

        def score(points: Array) -> Array:
            improvement = log_feasible_improvement(goals, *predictor.predict(points), self.mark)
            return improvement + predictor.log_success(points)

        box = predictor.network.space.box
        points, scores = maximise(score, box, rng, start[None], starts=3, tolerance=0.01)
        worthwhile = scores > np.log(10.0 * WORTHWHILE_GAIN * self.view.scale)
        return self._unzoom(predictor, points[worthwhile][:16])

    def _distance(self, rank: int) -> float:
        gaps = np.sort(np.abs(self.visited - self.centre).max(axis=1))
        return float(gaps[min(rank, len(gaps) - 1)]) if len(gaps) > 1 else 1.0

    def _region(self, radius: float) -> tuple[Predictor, Array]:
        """A predictor whose unit box is the region, and the centre in that box."""
        predictor = self.view.predictor
        whole = predictor.network.space
        space = whole.around(self.centre, radius)
        start = np.clip(space.to_points(whole.to_designs(self.centre)), 0.0, 1.0)
        return replace(predictor, network=replace(predictor.network, space=space)), start

    def _unzoom(self, region: Predictor, points: Array) -> Array:
        designs = region.network.space.to_designs(points)
        return self.view.predictor.network.space.to_points(designs)
