"""Constrained efficient global optimisation of a model that is one block."""

import numpy as np

from omkrig.arrays import Array
from omkrig.infill import criteria
from omkrig.infill.box import clearance
from omkrig.infill.search import Score, maximise
from omkrig.methods.base import BUDGET_SPENT, SAME_DESIGN, Method, Settings
from omkrig.methods.evidence import Evidence, Proposal, Stop
from omkrig.methods.optimum import global_optimum, local_optimum
from omkrig.methods.scores import log_feasibility, log_feasible_improvement
from omkrig.network.goals import Goals
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

_LOCAL_EVERY = 3
_WORTHWHILE_GAIN = 1e-7
_CAUTION = 2.0
_PI_TARGET = 0.01


class EGO(Method):
    """Each run goes where the criterion is largest, except for regular local steps.

    A local step goes to the minimum of the kriging mean near the best run. It gives the last
    digits, and meets active constraints, in far fewer runs than expected improvement takes.
    """

    def __init__(self, network: Network, settings: Settings, criterion: str = "ei") -> None:
        super().__init__(network, settings)
        self.criterion = criterion

    def infill(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        left = self.affordable(evidence)
        if left < 1:
            return BUDGET_SPENT
        goals, anchors = self.goals(evidence), self.leaders(evidence, 3)
        predictor = self.allow_for_pending(self.train(evidence), evidence)
        incumbent = self.incumbent(predictor, goals, evidence)

        equalities = len(goals.equalities) > 0
        if equalities:
            # Runs almost never meet an equality by chance, so the surrogate sets the mark.
            optimum = global_optimum(predictor, goals, anchors, rng)
            anchors = np.vstack([optimum.point, anchors])
        turn = len(self.proposals(evidence))
        if len(anchors) and (turn % _LOCAL_EVERY == 0 or left <= 1 + equalities):
            local = local_optimum(predictor, goals, anchors[0], _CAUTION)
            least = _WORTHWHILE_GAIN * goals.scale[goals.objectives[0]]
            gains = incumbent is None or local.cost < incumbent - least
            fresh = clearance(local.point[None], self.visited(evidence))[0] > SAME_DESIGN
            if local.feasible and gains and fresh:
                return self.run_everything(local.point)
        if equalities and optimum.feasible:
            incumbent = optimum.cost

        candidates = self.candidates(predictor, goals, incumbent, anchors, evidence, rng)
        return self.run_everything(self.first_fresh(candidates, evidence, rng))

    def incumbent(self, predictor: Predictor, goals: Goals, evidence: Evidence) -> float | None:
        """The least feasible cost, counting runs in flight at their predicted values."""
        values = [step.responses for step in evidence.steps if step.true]
        if evidence.pending:
            values += list(predictor.mean(self.points(evidence.pending)))
        table = np.array(values).reshape(-1, len(goals.sign))
        costs = goals.costs(table)[goals.violation(table) == 0.0, 0]
        return float(costs.min()) if len(costs) else None

    def candidates(
        self,
        predictor: Predictor,
        goals: Goals,
        incumbent: float | None,
        anchors: Array,
        evidence: Evidence,
        rng: np.random.Generator,
    ) -> Array:
        """Points (m, d) in falling order of the criterion."""
        objective = goals.objectives[0]

        def improvement(points: Array) -> Array:
            mean, std = predictor.predict(points)
            if self.criterion == "pi" and incumbent is not None:
                # With no margin, the likeliest improvement is a negligible step downhill.
                target = incumbent - _PI_TARGET * self._headroom(goals, evidence, incumbent)
                score = log_feasibility(goals, mean, std) + criteria.log_probability_of_improvement(
                    goals.costs(mean)[:, 0], std[:, objective], target
                )
            else:
                score = log_feasible_improvement(goals, mean, std, incumbent)
            return score + predictor.log_success(points)

        points, scores = maximise(improvement, self.box, rng, anchors, tolerance=0.01)
        if self.criterion == "wb2s" and incumbent is not None:
            score = _wb2s(predictor, goals, improvement, incumbent, points[0], scores[0])
            points, _ = maximise(score, self.box, rng, points[:3], tolerance=0.01)
        return points

    @staticmethod
    def _headroom(goals: Goals, evidence: Evidence, incumbent: float) -> float:
        """The typical distance of the better half of the runs from the incumbent."""
        costs = [goals.costs(step.responses)[0] for step in evidence.steps if step.true]
        return float(np.quantile(np.abs(np.array(costs) - incumbent), 0.25)) if costs else 0.0


def _wb2s(
    predictor: Predictor,
    goals: Goals,
    improvement: Score,
    incumbent: float,
    peak: Array,
    top: float,
) -> Score:
    """WB2s, with means measured from the incumbent so that the objective's offset cannot matter."""

    def shortfall(points: Array) -> Array:
        # A low mean earns nothing by itself, or it would lure the search across the constraints.
        return np.maximum(goals.costs(predictor.mean(points))[:, 0] - incumbent, 0.0)

    unit = max(shortfall(peak[None])[0], np.exp(top), 1e-100)
    log_scale = criteria.wb2s_log_scale(1.0, top)
    return lambda points: criteria.wb2s(shortfall(points) / unit, improvement(points), log_scale)
