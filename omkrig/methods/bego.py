"""Bilevel EGO (ur Rehman and Langelaar): kriging of each block under an exact cheap system."""

from dataclasses import replace

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import clearance
from omkrig.infill.search import Score, maximise
from omkrig.methods.base import BUDGET_SPENT, SAME_DESIGN, Method, Settings
from omkrig.methods.evidence import CLOSING, Evidence, Proposal, Stop
from omkrig.methods.optimum import Optimum, global_optimum
from omkrig.methods.scores import log_feasible_improvement, log_sampled_improvement, quasi_normals
from omkrig.network.goals import Goals
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

_DRAWS = 24
_CLOSING_CAUTION = 3.0
# A block is not run where it has less than this share of the variance of every response.
_NEGLIGIBLE_SHARE = 1e-4


class BEGO(Method):
    """Improves on the optimum of the surrogate system, and closes with true runs at that optimum.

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
        candidates, _ = maximise(score, self.box, rng, anchors, starts=4, tolerance=0.02)
        return self.choose(predictor, candidates, evidence)

    def close(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | None:
        if evidence.steps[-1].proposal.kind == CLOSING or self.affordable(evidence) < 1:
            return None
        point = self.optimum(self.train(evidence), evidence, rng, _CLOSING_CAUTION).point
        settled = self.points([step.proposal for step in evidence.steps if not step.predicted])
        if clearance(point[None], settled)[0] <= 1e-12:
            return None
        return self.run_everything(point, CLOSING)

    def spare_runs(self, evidence: Evidence) -> dict[str, int]:
        """Each family's runs that are left after setting aside the closing ones."""
        families = self.network.families.items()
        return {name: max(evidence.left[name] - len(members), 0) for name, members in families}

    def optimum(
        self, predictor: Predictor, evidence: Evidence, rng: np.random.Generator, caution: float = 0
    ) -> Optimum:
        """The optimum of the surrogate system. Each search starts from where the last one ended."""
        anchors = self.leaders(evidence, 2)
        if "optimum" in evidence.memory:
            anchors = np.vstack([evidence.memory["optimum"], anchors])
        optimum = global_optimum(predictor, self.goals(evidence), anchors, rng, caution)
        evidence.memory["optimum"] = optimum.point
        return optimum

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

    def choose(
        self, predictor: Predictor, candidates: Array, evidence: Evidence
    ) -> Proposal | Stop:
        """The best of the candidates (m, d) at which some block can and should be run."""
        features = predictor.features(candidates)
        spare = self.spare_runs(evidence)
        moved = {}
        for block in self.network.active:
            emulator = predictor.emulators[block.family]
            gaps = clearance(emulator.scaled(features[block.name]), emulator.models[0].x)
            moved[block.name] = gaps > SAME_DESIGN
        runnable = [moved[block.name] for block in self.network.active if spare[block.family]]
        if not np.any(runnable):
            return Stop("the inputs of the blocks are used up: every point has been run")
        index = int(np.argmax(np.any(runnable, axis=0)))
        point = candidates[index]

        shares = self.variance_shares(predictor, point)
        blocks = []
        for block in sorted(self.network.active, key=lambda block: -shares[block.name]):
            emulator = predictor.emulators[block.family]
            # A model with few points may be sure of itself for no good reason.
            trusted = len(emulator.succeeded) >= 3 * (block.dimension + 1)
            matters = shares[block.name] >= _NEGLIGIBLE_SHARE or not trusted
            if moved[block.name][index] and matters and spare[block.family]:
                spare[block.family] -= 1
                blocks.append(block.name)
        if not blocks:
            return Stop("the budget is spent for every block that still matters")
        return self.proposal(predictor, point, blocks)

    def variance_shares(self, predictor: Predictor, point: Array) -> dict[str, float]:
        """For each block, its largest share in the variance of any response at a point (d,)."""
        count = predictor.target_count
        normals = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        draws = predictor.draws(point[None], normals)[0]
        squares = ((draws[1:] - draws[0]) ** 2).reshape(2, count, -1).sum(axis=0)
        with np.errstate(invalid="ignore"):
            shares = squares / squares.sum(axis=0)
        if np.isnan(shares).all():
            return dict.fromkeys(predictor.columns, 1.0)
        return {
            name: float(np.nansum(shares[span], axis=0).max())
            for name, span in predictor.columns.items()
        }
