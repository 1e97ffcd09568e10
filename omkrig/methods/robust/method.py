"""Worst-case EGO (ur Rehman and Langelaar), and the two stages of WCEI (Li)."""

import copy
from dataclasses import replace

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.box import clearance
from omkrig.methods.base import BUDGET_SPENT, SAME_DESIGN, Method, Settings
from omkrig.methods.evidence import CLOSING, Evidence, Proposal, Result, Stop
from omkrig.methods.robust import infill
from omkrig.methods.robust.deviations import Deviations
from omkrig.methods.robust.minmax import MinMax
from omkrig.methods.robust.surface import Sides, Surface
from omkrig.methods.robust.verdict import Verdict, estimate_yield
from omkrig.methods.robust.worst import ROUGH, Assessment, assess
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

SETTLED = Stop("the robust optimum has settled")

_HISTORY = 6
_QUIET_RUNS = 5
# WCEI's first stage ends at this share of the runs, or at this scaled improvement.
_FIRST_STAGE_SHARE = 0.6
_FIRST_STAGE_IMPROVEMENT = 1e-4
# Once its worst cases are being run, a design is kept while this share of its margin is left.
_KEPT_CAUTION = 0.5


class RobustEGO(Method):
    """`strategy` is "ei-ed" or "wcei". Constraints must hold by `caution` standard deviations.

    The search ends early once gains and doubts stay below `settle` times the objective's spread.
    Its memory holds the "optima" of past iterations and the "deviations" that were worst for them,
    both latest first, and during the closing runs the "final" design.
    """

    def __init__(
        self,
        network: Network,
        settings: Settings,
        deviations: Deviations,
        strategy: str,
        caution: float,
        settle: float,
    ) -> None:
        super().__init__(network, settings)
        self.deviations = deviations
        self.strategy = strategy
        self.caution = caution
        self.settle = settle

    def infill(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        memory = evidence.memory
        if self.affordable(evidence) <= self._reserve(evidence):
            return BUDGET_SPENT
        if memory.pop("final", None) is not None:  # a finished study is being continued
            memory.pop("quiet", None)
        predictor = self.allow_for_pending(self.train(evidence), evidence)
        search = self._search(predictor, evidence, rng)
        if self.strategy == "wcei" and "second stage" not in memory:
            if (points := self._first_stage(search, evidence, rng)) is not None:
                return self.run_everything(self.first_fresh(points, evidence, rng))
            memory["second stage"] = True

        optimum, screen = search.optimum(self._history(evidence))
        self._remember(search, optimum, evidence)
        design, gain = optimum.design, -np.inf
        if self.strategy == "ei-ed":
            incumbent = optimum.cost if optimum.violation < 1e-3 else None
            design, gain = search.maximise(
                screen, lambda mean, std: infill.log_worst_case_improvement(mean, std, incumbent)
            )
        points, doubt = infill.most_adverse(search, design)
        at_optimum = np.array_equal(design, optimum.design)
        if self._settled(optimum, max(gain, doubt if at_optimum else -np.inf), evidence):
            return SETTLED
        return self.run_everything(self.first_fresh(points, evidence, rng))

    def close(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | None:
        """True runs at the worst cases of the final design, then at its nominal case.

        The design moves again if these runs show that it is not robust after all.
        """
        memory, left, reserve = evidence.memory, self.affordable(evidence), self._reserve(evidence)
        if left < 1 or not any(step.true for step in evidence.steps):
            return None
        if "final" not in memory:
            memory["closing from"] = len(evidence.steps)
        # Runs that a settled search has left over may go to a second attempt, but no further.
        allowed = 3 * reserve + 2 - (len(evidence.steps) - memory["closing from"])
        if allowed < 1:
            return None
        search = self._search(self.train(evidence), evidence, rng)
        verdict = Verdict(search, memory["final"], evidence.steps) if "final" in memory else None
        if verdict is None or not verdict.holds_by(_KEPT_CAUTION * self.caution):
            optimum, _ = search.optimum(self._history(evidence), thorough=True)
            self._remember(search, optimum, evidence)
            if verdict is None or optimum.violation < 1e-3:
                memory["final"] = optimum.design
                verdict = Verdict(search, optimum.design, evidence.steps)

        nominal = self.deviations.nominal_inputs(memory["final"])
        lacking = self._step_at(nominal, evidence) is None
        if min(left, allowed) > lacking:
            points = self.space.to_points(verdict.unconfirmed())
            if left <= reserve:  # these runs were set aside, so are spent on what is least sure
                adverse, _ = infill.most_adverse(search, memory["final"])
                points = np.vstack([points, adverse])
            for point in points[clearance(points, self.visited(evidence)) > SAME_DESIGN]:
                if np.abs(point - self.space.to_points(nominal)).max() > SAME_DESIGN:
                    return self.run_everything(point, CLOSING)
                break
        return (
            replace(self.run_everything(self.box.steps, CLOSING), design=nominal)
            if lacking
            else None
        )

    def result(self, evidence: Evidence) -> Result:
        memory = evidence.memory
        if "final" not in memory or not any(step.true for step in evidence.steps):
            return self._provisional(evidence)
        step = self._step_at(self.deviations.nominal_inputs(memory["final"]), evidence)
        if step is None:
            return self._provisional(evidence)
        # Only proposals may change the memory, or a resumed study would differ.
        evidence, rng = replace(evidence, memory=copy.deepcopy(memory)), np.random.default_rng(0)
        search = self._search(self.train(evidence), evidence, rng)
        if not evidence.steps[step].true:
            step = self._best_nominal_step(search, evidence, step)
        design = self.deviations.nearest_designs(evidence.steps[step].proposal.design)
        verdict = Verdict(search, design, evidence.steps)
        cases = verdict.worst_cases()
        details = {
            "worst_case": cases,
            "uncertainty": {name: case.std for name, case in cases.items() if case.predicted},
            "yield_estimate": estimate_yield(search, design, rng),
        }
        return Result(step, verdict.feasible, details, self._warning(verdict))

    def incumbents(self, evidence: Evidence) -> list[int]:
        """The true steps nearest to the worst cases of the robust optimum, the objective's first."""
        true = [index for index, step in enumerate(evidence.steps) if step.true]
        if "worst points" not in evidence.memory or not true:
            return super().incumbents(evidence)
        points = self.points([evidence.steps[index].proposal for index in true])
        nearest = [clearance(points, p[None]).argmin() for p in evidence.memory["worst points"]]
        return list(dict.fromkeys(true[index] for index in nearest))

    def _search(self, predictor: Predictor, evidence: Evidence, rng: np.random.Generator) -> MinMax:
        points = self.points([step.proposal for step in evidence.steps])
        failed = np.array([step.failure is not None for step in evidence.steps], dtype=bool)
        surface = Surface(
            predictor,
            Sides(self.goals(evidence)),
            self.deviations,
            points[~failed],
            points[failed & ~failed.all()],
        )
        known = evidence.memory.get("deviations", np.empty((0, self.deviations.box.dimension)))
        return MinMax(surface, known, self.caution, rng)

    def _history(self, evidence: Evidence) -> Array:
        """Designs (≥ 1, D) to start from: earlier robust optima, or else the best runs."""
        if "optima" in evidence.memory:
            return evidence.memory["optima"]
        inputs = np.vstack([self.space.to_designs(self.leaders(evidence, 3)), self.space.start])
        return self.deviations.nearest_designs(inputs)

    def _remember(self, search: MinMax, optimum: Assessment, evidence: Evidence) -> None:
        memory, design = evidence.memory, optimum.design
        earlier = memory.get("optima", np.empty((0, len(design))))
        earlier = earlier[clearance(earlier, design[None]) > 0.02]
        memory["optima"] = np.vstack([design, earlier])[:_HISTORY]
        memory["deviations"] = search.known
        memory["worst points"] = self.deviations.points(design, optimum.peaks[optimum.relevant, 0])
        memory["robust"] = optimum.violation < 1e-3

    def _first_stage(
        self, search: MinMax, evidence: Evidence, rng: np.random.Generator
    ) -> Array | None:
        """Points (m, d) to run by WCEI, or None if that stage is over."""
        spent = len(self.proposals(evidence))
        if spent >= _FIRST_STAGE_SHARE * (spent + self.affordable(evidence)):
            return None
        true = [step.responses for step in evidence.steps if step.true]
        sides = search.surface.sides
        values = sides.of(np.reshape(true, (-1, len(sides.goals.sign))))
        incumbent = min(values[(values[:, 1:] <= 0.0).all(axis=1), 0], default=None)
        design, score = infill.least_improvement_peak(
            search, incumbent, self._history(evidence), rng
        )
        if score < np.log(_FIRST_STAGE_IMPROVEMENT):
            return None
        if self.deviations.uncertain.any():
            # Runs at the nominal values alone would teach nothing about the uncertain inputs.
            return infill.most_adverse(search, design)[0]
        return self.deviations.points(design[None], self.deviations.nominal)

    def _settled(self, optimum: Assessment, log_doubt: float, evidence: Evidence) -> bool:
        """Whether, for several runs, the optimum's value has stood and nothing has been in doubt."""
        memory, count = evidence.memory, len(evidence.steps)
        least = self.settle * float(np.clip(optimum.spread[0], 0.01, 1.0))
        if np.exp(log_doubt) >= least or optimum.violation > 1e-3:
            memory.pop("quiet", None)
            return False
        if "quiet" not in memory or abs(optimum.cost - memory["quiet"][1]) > least:
            memory["quiet"] = [count, optimum.cost]
        # With few runs, a kriging model can be sure of itself for no good reason.
        trusted = count >= 5 * (self.box.dimension + 2)
        return trusted and count - memory["quiet"][0] >= _QUIET_RUNS

    def _reserve(self, evidence: Evidence) -> int:
        """Runs set aside for closing: one for each side, up to a sixth of all, and the nominal."""
        total = len(self.proposals(evidence)) + self.affordable(evidence)
        return 1 + min(len(Sides(self.network.goals)), total // 6)

    def _step_at(self, inputs: Array, evidence: Evidence) -> int | None:
        same = (np.array_equal(step.proposal.design, inputs) for step in evidence.steps)
        return next((index for index, found in enumerate(same) if found), None)

    def _provisional(self, evidence: Evidence) -> Result:
        """Until the nominal case is run, the run nearest to the optimum's worst case stands in."""
        feasible = bool(evidence.memory.get("robust", False))
        warning = None
        if any(step.true for step in evidence.steps):
            warning = "the design shown is a run near the robust optimum, not the optimum itself"
        return Result(self.incumbents(evidence)[0], feasible, warning=warning)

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
