"""What the worst-case methods share: their memory, their closing runs and their result."""

import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import clearance
from omkrig.methods.base import SAME_DESIGN, Method, Settings
from omkrig.methods.evidence import CLOSING, INITIAL, WARM, Evidence, Proposal, Result, calibrate
from omkrig.methods.robust.deviations import Deviations
from omkrig.methods.robust.infill import most_adverse
from omkrig.methods.robust.minmax import MinMax
from omkrig.methods.robust.surface import Sides, Surface
from omkrig.methods.robust.verdict import Verdict, estimate_yield, share_feasible
from omkrig.methods.robust.worst import ROUGH, Assessment, assess, distinct
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

_HISTORY = 6
# Once its worst cases are being run, a design is kept while this share of its margin is left.
_KEPT_CAUTION = 0.5


class WorstCaseMethod(Method):
    """Constraints must hold by `caution` standard deviations. A subclass supplies `infill`.

    The memory holds the "optima" of past iterations and the "deviations" that were worst for them,
    both latest first, and during the closing runs the "final" design.
    """

    def __init__(
        self, network: Network, settings: Settings, deviations: Deviations, caution: float
    ) -> None:
        super().__init__(network, settings)
        self.deviations = deviations
        self.caution = caution

    def close(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | None:
        """True runs at the worst cases of the final design, then at its nominal case."""
        memory, left, reserve = evidence.memory, self.affordable(evidence), self.reserve(evidence)
        if "final" not in memory:
            memory["closing from"] = len(evidence.steps)
        # Runs that a settled search has left over may go to a second attempt, but no further.
        allowed = min(left, 3 * reserve + 2 - (len(evidence.steps) - memory["closing from"]))
        if allowed < 1 or not any(step.true for step in evidence.steps):
            return None
        search = self.search(self.train(evidence), evidence, rng, wary=True)
        verdict = self._fix_design(search, evidence)
        nominal = self.deviations.nominal_inputs(memory["final"])
        points = self.space.to_points(verdict.unconfirmed())
        if left <= reserve:  # these runs were set aside, so go to whatever is least sure
            points = np.vstack([points, most_adverse(search, memory["final"])[0]])
        points = points[clearance(points, self.visited(evidence)) > SAME_DESIGN][:1]

        if self._step_at(nominal, evidence) is None:
            elsewhere = (clearance(points, self.space.to_points(nominal[None])) > SAME_DESIGN).any()
            if allowed == 1 or not elsewhere:
                return Proposal(nominal, tuple(b.name for b in self.network.active), CLOSING)
        return self.run_everything(points[0], CLOSING) if len(points) else None

    def result(self, evidence: Evidence) -> Result:
        final, step = evidence.memory.get("final"), None
        if final is not None and any(step.true for step in evidence.steps):
            step = self._step_at(self.deviations.nominal_inputs(final), evidence)
        if step is None:
            return self._provisional(evidence)
        search = self._review(evidence)
        if not evidence.steps[step].true:
            step = self._best_nominal_step(search, evidence, step)
        design = self.deviations.nearest_designs(evidence.steps[step].proposal.design)
        verdict = Verdict(search, design, evidence.steps)
        cases = verdict.worst_cases()
        best_run = self.deviations.nearest_designs(self.space.to_designs(self.leaders(evidence, 1)))
        details = {
            "worst_case": cases,
            "uncertainty": {name: case.std for name, case in cases.items() if case.predicted},
            "yield_estimate": estimate_yield(search, design, best_run[0]),
        }
        return Result(step, verdict.feasible, details, self._warning(verdict))

    def yield_at(self, inputs: Array, evidence: Evidence) -> float:
        """The predicted yield of the design among inputs (entries,), in declared units."""
        surface = self._review(evidence).surface
        return share_feasible(surface, self.deviations.nearest_designs(inputs))

    def incumbents(self, evidence: Evidence) -> list[int]:
        """The true steps nearest to the robust optimum's worst cases, the objective's first."""
        true = [index for index, step in enumerate(evidence.steps) if step.true]
        if "worst points" not in evidence.memory or not true:
            return super().incumbents(evidence)
        points = self.points([evidence.steps[index].proposal for index in true])
        nearest = [clearance(points, p[None]).argmin() for p in evidence.memory["worst points"]]
        return list(dict.fromkeys(true[index] for index in nearest))

    def search(
        self, predictor: Predictor, evidence: Evidence, rng: np.random.Generator, wary: bool = False
    ) -> MinMax:
        """A `wary` search puts the margin on the objective too, so prefers what runs have shown."""
        points = self.points([step.proposal for step in evidence.steps])
        failed = np.array([step.failure is not None for step in evidence.steps], dtype=bool)
        sides = Sides(self.goals(evidence), self._scale(evidence))
        failures = points[failed & ~failed.all()]
        surface = Surface(predictor, sides, self.deviations, points[~failed], failures, wary)
        known = evidence.memory.get("deviations", np.empty((0, self.deviations.box.dimension)))
        return MinMax(surface, known, self.caution, rng)

    def history(self, evidence: Evidence) -> Array:
        """Designs (≥ 1, D) to start from: earlier robust optima, or else the best runs."""
        if "optima" in evidence.memory:
            return evidence.memory["optima"]
        inputs = np.vstack([self.space.to_designs(self.leaders(evidence, 3)), self.space.start])
        return self.deviations.nearest_designs(inputs)

    def remember(self, search: MinMax, optimum: Assessment, evidence: Evidence) -> None:
        memory, design = evidence.memory, optimum.design
        earlier = memory.get("optima", np.empty((0, len(design))))
        earlier = earlier[clearance(earlier, design[None]) > 0.02]
        memory["optima"] = np.vstack([design, earlier])[:_HISTORY]
        memory["deviations"] = search.known
        memory["worst points"] = self.deviations.points(design, optimum.peaks[optimum.relevant, 0])
        memory["robust"] = optimum.robust

    def total(self, evidence: Evidence) -> int:
        """How many iterations the study has in all, if it spends its budget."""
        return len(self.proposals(evidence)) + self.affordable(evidence)

    def reserve(self, evidence: Evidence) -> int:
        """Runs set aside for closing: one for each side, up to a sixth of all, and the nominal."""
        goals = self.network.goals
        return 1 + min(len(Sides(goals, goals.scale)), self.total(evidence) // 6)

    def _scale(self, evidence: Evidence) -> Array:
        """Typical changes (R,). Earlier runs that crowd together would understate them."""
        early = [step for step in evidence.steps if step.proposal.kind in (INITIAL, WARM)]
        early = early[:: len(early) // 200 + 1]
        apart = distinct(self.points([step.proposal for step in early]), 0.05)
        return calibrate(self.network.goals, list(compress(early, apart))).scale

    def _fix_design(self, search: MinMax, evidence: Evidence) -> Verdict:
        """Choose the final design, and choose again only if a run shows that it is not robust."""
        verdict = None
        if "final" in evidence.memory:
            verdict = Verdict(search, evidence.memory["final"], evidence.steps)
            if verdict.holds_by(_KEPT_CAUTION * self.caution):
                return verdict
        optimum, _ = search.optimum(self.history(evidence), thorough=True)
        self.remember(search, optimum, evidence)
        if verdict is not None and not optimum.robust:
            return verdict
        evidence.memory["final"] = optimum.design
        return Verdict(search, optimum.design, evidence.steps)

    def _review(self, evidence: Evidence) -> MinMax:
        """A search that leaves the memory alone: only proposals may change it."""
        evidence = replace(evidence, memory=copy.deepcopy(evidence.memory))
        return self.search(self.train(evidence), evidence, np.random.default_rng(0), wary=True)

    def _step_at(self, inputs: Array, evidence: Evidence) -> int | None:
        same = (np.array_equal(step.proposal.design, inputs) for step in evidence.steps)
        return next((index for index, found in enumerate(same) if found), None)

    def _provisional(self, evidence: Evidence) -> Result:
        """Until the nominal case is run, the run nearest to the optimum's worst case stands in."""
        step, warning = self.incumbents(evidence)[0], None
        if evidence.steps[step].true:
            warning = "the design shown is a run near the robust optimum, not the optimum itself"
        plain = evidence.steps[step].true and not self.network.goals.constrained
        return Result(step, evidence.memory.get("robust", plain), {}, warning, provisional=True)

    def _best_nominal_step(self, search: MinMax, evidence: Evidence, default: int) -> int:
        """The best true step that is the nominal case of some design."""
        inputs = np.array([step.proposal.design for step in evidence.steps])
        designs = self.deviations.nearest_designs(inputs)
        centres = self.deviations.points(designs, self.deviations.nominal)
        nominal = np.abs(centres - self.space.to_points(inputs)).max(axis=1) < 1e-12
        steps = np.flatnonzero(nominal & np.array([step.true for step in evidence.steps]))
        if not len(steps):
            return default
        found = assess(search.surface, designs[steps], search.trials, self.caution, ROUGH)
        return int(steps[np.argmin([assessment.merit for assessment in found])])

    def _warning(self, verdict: Verdict) -> str | None:
        if verdict.failure is not None:
            return f"the model fails at a deviation of the result: {verdict.failure}"
        if not verdict.feasible:
            return "no design was found that meets the constraints at every deviation"
        if not verdict.holds_by(_KEPT_CAUTION * self.caution):
            return "a constraint's predicted worst case is within its uncertainty of the bound"
        return None
