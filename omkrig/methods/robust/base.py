"""What the worst-case methods share: their memory, their closing runs and their result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import clearance
from omkrig.methods.base import SAME_DESIGN, Settings
from omkrig.methods.egmdo.sweeps import RESIDUAL_LIMIT
from omkrig.methods.evidence import CLOSING, INITIAL, WARM, Evidence, Proposal, Result, calibrate
from omkrig.methods.robust.deviations import Deviations
from omkrig.methods.robust.infill import most_adverse
from omkrig.methods.robust.minmax import MinMax
from omkrig.methods.robust.surface import Sides, Surface
from omkrig.methods.robust.verdict import Verdict, estimate_yield, share_feasible
from omkrig.methods.robust.worst import ROUGH, Assessment, assess, distinct
from omkrig.methods.whole_runs import WholeRunMethod
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

_HISTORY = 6
# Once its worst cases are being run, a design is kept while this share of its margin is left.
_KEPT_CAUTION = 0.5


class WorstCaseMethod(WholeRunMethod):
    """Constraints must hold by `caution` standard deviations. A subclass supplies `infill`.

    The memory holds the "optima" of past iterations and the "deviations" that were worst for them,
    both latest first, and during the closing runs the "final" design.
    """

    def __init__(
        self,
        network: Network,
        settings: Settings,
        bounds: Mapping[str, Sequence[float]],
        deviations: Deviations,
        caution: float,
    ) -> None:
        super().__init__(network, settings, bounds)
        self.deviations = deviations
        self.caution = caution
        # A sweep that disagrees needs a second attempt.
        self._nominal_runs = 2 if network.feedback else 1

    def close(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | None:
        """True runs at the worst cases of the final design, then at its nominal case."""
        memory, left, reserve = evidence.memory, self.affordable(evidence), self.reserve(evidence)
        if "final" not in memory:
            memory["closing from"] = len(evidence.steps)
        # Runs that a settled search has left over may go to a second attempt, but no further.
        allowed = min(left, 3 * reserve + 2 - (len(evidence.steps) - memory["closing from"]))
        if allowed < 1 or not any(step.true for step in evidence.steps):
            return None
        predictor = self.train(evidence)
        search = self.search(predictor, evidence, rng, wary=True)
        verdict = self._fix_design(search, evidence)
        nominal = self.deviations.nominal_inputs(memory["final"])
        points = self.space.to_points(verdict.unconfirmed())
        if left <= reserve:  # these runs were set aside, so go to whatever is least sure
            points = np.vstack([points, most_adverse(search, memory["final"])[0]])
        points = points[clearance(points, self.visited(evidence)) > SAME_DESIGN][:1]

        if not any(np.array_equal(s.proposal.design, nominal) for s in self.conclusive(evidence)):
            elsewhere = (clearance(points, self.space.to_points(nominal[None])) > SAME_DESIGN).any()
            if allowed <= self._nominal_runs or not elsewhere:
                return self.run_design(predictor, nominal, evidence, rng, CLOSING)
        if not len(points):
            return None
        return self.run_design(predictor, self.space.to_designs(points[0]), evidence, rng, CLOSING)

    def result(self, evidence: Evidence) -> Result:
        final, step = evidence.memory.get("final"), None
        if final is not None and any(step.true for step in evidence.steps):
            step = self._step_at(self.deviations.nominal_inputs(final), evidence)
        if step is None:
            return self._with_residual(self._provisional(evidence), [], evidence)
        search = self._review(evidence)
        if not evidence.steps[step].true:
            step = self._best_nominal_step(search, evidence, step)
        design = self.deviations.nearest_designs(evidence.steps[step].proposal.design)
        verdict = self._verdict(search, design, evidence)
        cases = verdict.worst_cases()
        best_run = self.deviations.nearest_designs(self.space.to_designs(self.leaders(evidence, 1)))
        details = {
            "worst_case": cases,
            "uncertainty": {
                name: case.std
                for name, case in cases.items()
                if case.predicted or self.network.feedback
            },
            "yield_estimate": estimate_yield(search, design, best_run[0]),
        }
        result = Result(step, verdict.feasible, details, self._warning(verdict))
        return self._with_residual(result, verdict.basis, evidence)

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
        # The couplings of an initial sweep are a guess, so its failure says nothing of its design.
        guessed = np.array([step.proposal.kind == INITIAL for step in evidence.steps], dtype=bool)
        failures = points[failed & ~failed.all() & ~(guessed & bool(self.network.feedback))]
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
        return self._nominal_runs + min(len(Sides(goals, goals.scale)), self.total(evidence) // 6)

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
            verdict = self._verdict(search, evidence.memory["final"], evidence)
            if verdict.holds_by(_KEPT_CAUTION * self.caution):
                return verdict
        optimum, _ = search.optimum(self.history(evidence), thorough=True)
        self.remember(search, optimum, evidence)
        if verdict is not None and not optimum.robust:
            return verdict
        evidence.memory["final"] = optimum.design
        return self._verdict(search, optimum.design, evidence)

    def _verdict(self, search: MinMax, design: Array, evidence: Evidence) -> Verdict:
        return Verdict(search, design, evidence.steps, self.residuals(evidence) <= RESIDUAL_LIMIT)

    def _with_residual(self, result: Result, basis: Sequence[int], evidence: Evidence) -> Result:
        """Under feedback, a result stands only if the sweeps in `basis`, and its own, agree."""
        if not self.network.feedback:
            return result
        worst = max([result.step, *basis], key=partial(self.residual, evidence))
        residual = self.residual(evidence, worst)
        result = replace(result, details={**result.details, "coupling_residual": residual})
        if residual <= RESIDUAL_LIMIT:
            return result
        warning = self.disagreement(evidence, worst) or result.warning
        return replace(result, feasible=False, warning=warning)

    def _review(self, evidence: Evidence) -> MinMax:
        return self.search(self.review(evidence), evidence, np.random.default_rng(0), wary=True)

    def _step_at(self, inputs: Array, evidence: Evidence) -> int | None:
        """Of several sweeps there, the one that agrees best."""
        same = [np.array_equal(step.proposal.design, inputs) for step in evidence.steps]
        indices = compress(range(len(same)), same)
        return min(indices, key=partial(self.residual, evidence), default=None)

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
        steps = np.flatnonzero(nominal & (self.residuals(evidence) <= RESIDUAL_LIMIT))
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
