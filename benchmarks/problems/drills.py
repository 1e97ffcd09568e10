"""A small study for each driver, on which to practise failures, kills and parallel runs.

Every model has the blocks a(x) and b(y), and is best near x = 0.3, y = 0.6.
"""

import json
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import openmdao.api as om

import omkrig

DRIVERS = ("EGO", "BEGO", "EGMDO", "RobustEGO", "ParetoEGO")

# fault(x) is called in block a. It may raise, or return a value to take the place of the output.
Fault = Callable[[float], float | None]


@dataclass(frozen=True)
class Call:
    """A call of a block that got as far as its result, or its error."""

    block: str
    inputs: tuple[float, ...]
    process: int
    folder: str
    started: float
    ended: float


@dataclass(frozen=True)
class Drill:
    """Builds the problem when called, so it serves as a `problem_factory`.

    Calls are logged to a file, which works from any process and survives a kill. Each lasts
    `seconds`.
    """

    driver_name: str
    log: Path
    fault: Fault | None = None
    seconds: float = 0.0

    def __call__(self) -> om.Problem:
        problem, coupled = om.Problem(reports=False), self.driver_name == "EGMDO"
        model = problem.model
        a = _Bowl(self, "x", 0.3, "u", "v" if coupled else None)
        b = _Bowl(self, "y", 0.6, "v", "u" if coupled else None)
        rest = om.ExecComp(["f = u + v + lift", "g = (x - 0.1)**2 + v"], lift=0.0)
        for name, component in (("a", a), ("b", b), ("rest", rest)):
            model.add_subsystem(name, component, promotes=["*"])
        if coupled:
            model.nonlinear_solver = om.NonlinearBlockGS(maxiter=50, atol=1e-13, iprint=-1)
        for name in "xy":
            model.set_input_defaults(name, 0.2)
            model.add_design_var(name, lower=0.0, upper=1.0)
        model.add_objective("f")
        if self.driver_name == "ParetoEGO":
            model.add_objective("g")
        return problem

    def ready(self, record: bool = False, **options: Any) -> om.Problem:
        """The problem with a quiet, seeded driver, set up. Its cases go beside the log."""
        if self.driver_name in ("BEGO", "EGMDO"):
            options = {"expensive": ["a", "b"], **options}
        if self.driver_name == "RobustEGO":
            options = {"settle": 0.0, **options}
        problem = self()
        driver = getattr(omkrig, f"{self.driver_name}Driver")
        problem.driver = driver(**{"seed": 0, "disp": False, **options})
        if self.driver_name == "RobustEGO":
            problem.driver.add_tolerance("x", 0.03)
        if record:
            problem.driver.add_recorder(om.SqliteRecorder(self.cases, record_viewer_data=False))
        return problem.setup()

    def study(self, record: bool = False, **options: Any) -> omkrig.Outcome:
        problem = self.ready(record, **options)
        try:
            problem.run_driver()
        finally:
            if record:
                problem.cleanup()
        return problem.driver.outcome

    @property
    def cases(self) -> Path:
        return self.log.with_name("cases.sql")

    def calls(self, block: str | None = "a") -> list[Call]:
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        calls = [Call(**{**f, "inputs": tuple(f["inputs"])}) for f in map(json.loads, lines)]
        return [call for call in calls if block in (None, call.block)]


class _Bowl(om.ExplicitComponent):
    def __init__(
        self, drill: Drill, variable: str, centre: float, output: str, coupling: str | None
    ) -> None:
        super().__init__()
        self._drill, self._centre, self._output = drill, centre, output
        self._reads = [variable, coupling] if coupling else [variable]

    def setup(self) -> None:
        for name in self._reads:
            self.add_input(name, 0.2)
        self.add_output(self._output, 0.2)

    def compute(self, inputs: Any, outputs: Any) -> None:
        drill, started = self._drill, time.time()
        own, *coupled = values = [float(inputs[name][0]) for name in self._reads]
        time.sleep(drill.seconds)
        try:
            faulty = drill.fault(own) if drill.fault and self.name == "a" else None
        finally:
            call = Call(self.name, tuple(values), os.getpid(), os.getcwd(), started, time.time())
            with drill.log.open("a") as log:
                log.write(json.dumps(vars(call)) + "\n")
        true = (own - self._centre) ** 2 + sum(1.0 + 0.2 * value for value in coupled)
        outputs[self._output] = true if faulty is None else faulty
