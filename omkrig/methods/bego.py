"""Bilevel EGO (ur Rehman and Langelaar): kriging of each block under an exact cheap system."""

from dataclasses import replace

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.search import Score, maximise
from omkrig.methods.base import BUDGET_SPENT, Settings
from omkrig.methods.evidence import Evidence, Proposal, Stop
from omkrig.methods.scores import log_feasible_improvement, log_sampled_improvement, quasi_normals
from omkrig.methods.system import SystemMethod
from omkrig.network.goals import Goals
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

_DRAWS = 16


class BEGO(SystemMethod):
    """Seeks the largest expected improvement on the optimum of the surrogate system.

    `propagation` is "linear" for the paper's first-order variance, or "sampling".
    """

    def __init__(self, network: Network, settings: Settings, propagation: str) -> None:
        super().__init__(network, settings)
        self.propagation = propagation

    def infill(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        spare = self.spare_runs(evidence)
        if not any(spare.values()):
            return BUDGET_SPENT
        goals = self.goals(evidence)
        predictor = self.allow_for_pending(self.train(evidence), evidence)
        optimum = self.optimum(predictor, evidence, rng)

        open_predictor = replace(predictor, settled=[name for name in spare if not spare[name]])
        score = self.score(open_predictor, goals, optimum.incumbent, rng)
        anchors = np.vstack([optimum.point, self.leaders(evidence, 2)])
        candidates, scores = maximise(score, self.box, rng, anchors, starts=4, tolerance=0.02)
        if optimum.feasible:
            evidence.memory["expected gain"] = float(np.exp(scores[0]))  # for the report
        return self.choose(predictor, candidates, evidence)

    def score(
        self, predictor: Predictor, goals: Goals, incumbent: float | None, rng: np.random.Generator
    ) -> Score:
        """The system's log expected improvement times feasibility, as a function of points."""
        normals = quasi_normals(_DRAWS, predictor.target_count, rng)

        def score(points: Array) -> Array:
            if self.propagation == "linear":
                value = log_feasible_improvement(goals, *predictor.predict(points), incumbent)
            else:
                value = log_sampled_improvement(goals, predictor.draws(points, normals), incumbent)
            return value + predictor.log_success(points)

        return score
