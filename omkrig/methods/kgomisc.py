"""KGOMISC: batches taken from the front of low predicted cost against high deviation."""

import numpy as np

from omkrig.arrays import Array
from omkrig.infill import criteria
from omkrig.infill.box import clearance
from omkrig.infill.front import Judge, evolve_front, nondominated
from omkrig.methods.base import BUDGET_SPENT, SAME_DESIGN, Settings
from omkrig.methods.ego import EGO
from omkrig.methods.evidence import INFILL, Evidence, Proposal, Stop
from omkrig.methods.optimum import global_optimum
from omkrig.methods.scores import log_feasibility
from omkrig.network.goals import Goals
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

_SHORTEST_CYCLE = 4
_CAUTION = 2.0
_WORTHWHILE_GAIN = 1e-7
_LEAST_LOG_CHANCE = np.log(0.1)
# A point of the front is dropped within this share of the box's diagonal from any run.
_SCREEN = 1e-3


class KGOMISC(EGO):
    """Proposals take turns: the lowest mean, places along the front, the largest deviation.

    A cycle of turns is as long as the batch. Runs in flight count as samples, both in the
    deviation and in the screening, so a batch need not start or end together.
    """

    def __init__(self, network: Network, settings: Settings, batch: int) -> None:
        super().__init__(network, settings)
        self.cycle = max(batch, _SHORTEST_CYCLE)

    def infill(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        left = self.affordable(evidence)
        if left < 1:
            return BUDGET_SPENT
        goals, anchors = self.goals(evidence), self.leaders(evidence, 3)
        predictor = self.allow_for_pending(self.train(evidence), evidence)
        incumbent = self.incumbent(predictor, goals, evidence)
        visited = self.visited(evidence)

        turn = sum(proposal.kind == INFILL for proposal in self.proposals(evidence)) % self.cycle
        if turn == 0 or left <= 1 + (len(goals.equalities) > 0):
            lowest = global_optimum(predictor, goals, anchors, rng, _CAUTION)
            least = _WORTHWHILE_GAIN * goals.scale[goals.objectives[0]]
            gains = incumbent is None or lowest.cost < incumbent - least
            fresh = clearance(lowest.point[None], visited)[0] > SAME_DESIGN
            if lowest.feasible and gains and fresh:
                return self.run_everything(lowest.point)
        elif incumbent is not None or len(goals.equalities):
            points, costs = evolve_front(_judge(predictor, goals), self.box, rng, anchors)
            apart = clearance(points, visited) > _SCREEN * np.sqrt(self.box.dimension)
            if apart.any():
                chosen = along_front(costs[apart], turn / (self.cycle - 1))
                return self.run_everything(points[apart][chosen])

        # Nothing is feasible yet, or the screening has left nothing.
        candidates = self.candidates(predictor, goals, incumbent, anchors, evidence, rng)
        return self.run_everything(self.first_fresh(candidates, evidence, rng))


def along_front(costs: Array, share: float) -> int:
    """The row of a front (p, 2) at this share of its length from the end of least first cost."""
    order = nondominated(costs)
    steps = np.diff(costs[order], axis=0) / np.maximum(np.ptp(costs, axis=0), 1e-300)
    lengths = np.concatenate([[0.0], np.cumsum(np.hypot(*steps.T))])
    return int(order[np.argmin(np.abs(lengths - share * lengths[-1]))])


def _judge(predictor: Predictor, goals: Goals) -> Judge:
    """Mean cost and negated deviation, among points with a fair chance of being feasible."""
    limits = goals.inequalities

    def judge(points: Array) -> tuple[Array, Array]:
        mean, std = predictor.predict(points)
        # A constraint's deviation counts as far as it leaves the point's feasibility in doubt.
        holds = np.exp(
            criteria.log_probability_of_feasibility(
                mean[:, limits], std[:, limits], goals.lower[limits], goals.upper[limits]
            )
        )
        weights = np.ones_like(std)
        weights[:, limits] = 4.0 * holds * (1.0 - holds)
        weights[:, np.isinf(goals.lower) & np.isinf(goals.upper) & (goals.sign == 0.0)] = 0.0
        deviation = np.sqrt((weights * (std / goals.scale) ** 2).sum(axis=1))
        chance = log_feasibility(goals, mean, std) + predictor.log_success(points)
        costs = np.column_stack([goals.costs(mean)[:, 0], -deviation])
        return costs, np.maximum(_LEAST_LOG_CHANCE - chance, 0.0)

    return judge
