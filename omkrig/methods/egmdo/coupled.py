"""What both EGMDO methods share: the start, the closing runs, and the verdict on them."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import Box
from omkrig.kriging.likelihood import Prior
from omkrig.methods.base import BUDGET_SPENT, Settings
from omkrig.methods.egmdo.couplings import Couplings
from omkrig.methods.evidence import (
    CLOSING,
    INFILL,
    INITIAL,
    Evidence,
    Proposal,
    Result,
    Stop,
    storable,
)
from omkrig.methods.optimum import merit
from omkrig.methods.system import CLOSING_CAUTION, NOTHING_MATTERS, SystemMethod
from omkrig.network.goals import Goals
from omkrig.network.network import Network
from omkrig.network.parts import Block
from omkrig.network.predictor import Predictor

# Runs whose couplings differ by more than this share are no solution of the coupled system.
RESIDUAL_LIMIT = 1e-2
# The last iterations of the search go to the optimum of the means.
_REHEARSALS = 1
# A discipline is often nearly linear in most of its inputs, and gets very few runs to show it.
_DISCIPLINE_PRIOR = Prior(length=1.5, width=2.0)


@storable
@dataclass(frozen=True)
class Minimum:
    """Draws of the optimum under the uncertainty that is left in the disciplines.

    `values` (S,) holds the objective, and `designs` each design variable (S, size).
    """

    values: Array
    designs: Mapping[str, Array]


class CoupledMethod(SystemMethod):
    """A subclass says where to `enrich` the disciplines, and draws from the final surrogate."""

    def __init__(
        self, network: Network, settings: Settings, bounds: Mapping[str, Sequence[float]]
    ) -> None:
        if settings.surrogate is None:
            settings = replace(settings, surrogate=_DISCIPLINE_PRIOR)
        super().__init__(network, settings)
        self.couplings = Couplings(network, bounds)

    @abstractmethod
    def enrich(
        self, predictor: Predictor, evidence: Evidence, rng: np.random.Generator
    ) -> Proposal | Stop:
        """The next runs of the search."""

    @abstractmethod
    def draw_responses(
        self, predictor: Predictor, points: Array, evidence: Evidence, rng: np.random.Generator
    ) -> Array:
        """Joint draws (B, S, R) of the responses at points (B, d)."""

    def propose(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        unbounded = np.isnan(self.couplings.lower).any()
        if unbounded and evidence.pending and not evidence.steps:
            return None  # the first sweep shows where the couplings lie
        return super().propose(evidence, rng)

    def initial_proposal(
        self, evidence: Evidence, design: Array, blocks: Sequence[str], rng: np.random.Generator
    ) -> Proposal:
        proposal, size = (
            super().initial_proposal(evidence, design, blocks, rng),
            len(self.couplings.lower),
        )
        if not size:
            return proposal
        if "coupling shares" not in evidence.memory:
            count, box = len(evidence.memory["initial"]), Box.continuous(size)
            shares = box.latin_hypercube(count, rng, np.empty((0, size)))
            evidence.memory["coupling shares"] = rng.permutation(shares)
        index = sum(other.kind == INITIAL for other in self.proposals(evidence))
        values = self.couplings.first_values(evidence, evidence.memory["coupling shares"][index])
        return replace(proposal, assumed={**proposal.assumed, **self.couplings.by_loop(values)})

    def train(self, evidence: Evidence) -> Predictor:
        return replace(super().train(evidence), guesses=self.couplings.guesses(evidence))

    def infill(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        spare = self.spare_runs(evidence)
        if not any(spare.values()):
            return BUDGET_SPENT
        predictor = self.allow_for_pending(self.train(evidence), evidence)
        decision: Proposal | Stop
        if self._rehearsing(spare):
            # A run beside the result makes the closing couplings, and its constraints, come true.
            point = self.optimum(predictor, evidence, rng).point
            decision = self.choose(predictor, point[None], evidence)
            if isinstance(decision, Proposal):
                return decision
        decision = self.enrich(predictor, evidence, rng)
        if isinstance(decision, Proposal) or decision is NOTHING_MATTERS:
            return decision
        return self._sweep_anywhere(evidence, rng) or decision

    def _rehearsing(self, spare: Mapping[str, int]) -> bool:
        families = self.network.families.items()
        return all(spare[name] <= _REHEARSALS * len(members) for name, members in families)

    def _sweep_anywhere(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | None:
        """More data, for when the surrogate loops have no solution at any candidate."""
        if self.affordable(evidence) < 2:
            return None
        proposal = self.run_everything(self.box.snap(rng.random(self.box.dimension)), INFILL)
        values = self.couplings.first_values(evidence, rng.random(len(self.couplings.lower)))
        return replace(proposal, assumed=self.couplings.by_loop(values))

    def matters(
        self, predictor: Predictor, block: Block, features: Array, shares: Mapping[str, float]
    ) -> bool:
        """A discipline also matters if its error alone could spoil the closing runs."""
        mean, deviation = predictor.emulators[block.family].predict(features)
        vague = (deviation > 0.1 * RESIDUAL_LIMIT * np.abs(mean)).any()
        return bool(vague) or super().matters(predictor, block, features, shares)

    def close(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | None:
        if evidence.steps[-1].proposal.kind == CLOSING or self.affordable(evidence) < 1:
            return None
        predictor = self.train(evidence)
        optimum = self.optimum(predictor, evidence, rng, CLOSING_CAUTION)
        if not np.isfinite(optimum.cost):
            return None
        blocks = [block.name for block in self.network.active]
        return self.proposal(predictor, optimum.point, blocks, CLOSING)

    def result(self, evidence: Evidence) -> Result:
        """The best step whose true runs agree with each other, or else the closest to that."""
        goals, steps = self.goals(evidence), evidence.steps
        residuals = np.array([self._residual(evidence, index) for index in range(len(steps))])
        values = np.array([step.responses for step in steps])
        agreeing = np.flatnonzero(residuals <= RESIDUAL_LIMIT)
        contenders = agreeing if len(agreeing) else residuals.argmin(keepdims=True)
        details: dict[str, object] = {}

        converged = values[contenders]
        closed = steps[-1].proposal.kind == CLOSING and np.isfinite(residuals).any()
        if closed:
            # Even a small mismatch shifts the responses, so the steps compete by what the kriging
            # models, which know all of their runs, make of the converged system.
            predictor = self.train(evidence)
            points = self.points([steps[index].proposal for index in contenders])
            converged, deviations = predictor.predict(points)
        violation = goals.violation(converged) + goals.violation(values[contenders])
        place = np.lexsort((goals.costs(converged)[:, 0], violation))[0]
        best = int(contenders[place])
        if closed:
            error = np.hypot(deviations[place], converged[place] - values[best])
            details["uncertainty"] = {name: error[span] for name, span in goals.columns.items()}
            details["minimum"] = self._minimum(predictor, goals, points[place], evidence)

        details["coupling_residual"] = float(residuals[best])
        warning = None if len(agreeing) else self._warning(evidence, best)
        feasible = bool(len(agreeing) and violation[place] == 0.0)
        return Result(best, feasible, details, warning, provisional=not len(agreeing))

    def incumbents(self, evidence: Evidence) -> list[int]:
        """A step's objective means nothing while its couplings disagree."""
        goals, steps = self.goals(evidence), evidence.steps
        ranked = goals.ranking(np.array([step.responses for step in steps])).tolist()
        return [min(ranked, key=lambda index: self._residual(evidence, index) > RESIDUAL_LIMIT)]

    def _residual(self, evidence: Evidence, index: int) -> float:
        if not evidence.steps[index].true:
            return np.inf
        return float(self.couplings.mismatch(evidence, index).max(initial=0.0))

    def _warning(self, evidence: Evidence, index: int) -> str | None:
        if not evidence.steps[index].true:
            return None
        mismatch = self.couplings.mismatch(evidence, index)
        return (
            "the disciplines do not agree at the result, so it is no solution of the coupled "
            f"model: '{self.couplings.labels[mismatch.argmax()]}' is off by {mismatch.max():.1%}, "
            f"against a limit of {RESIDUAL_LIMIT:.0%}. Resume with a larger budget"
        )

    def _minimum(
        self, predictor: Predictor, goals: Goals, point: Array, evidence: Evidence
    ) -> Minimum:
        """Each draw's best among candidates that cover the box and crowd around the result."""
        rng = np.random.default_rng(len(evidence.steps))
        points = np.vstack(
            [point, self.box.around(point[None], 150, rng), self.box.scatter(100, rng)]
        )
        draws = self.draw_responses(predictor, points, evidence, rng)
        best = merit(goals, draws).argmin(axis=0)
        values = draws[best, np.arange(len(best)), goals.objectives[0]]
        solved = np.isfinite(values)
        return Minimum(
            values[solved], self.space.named(self.space.to_designs(points[best[solved]]))
        )
