"""The time to build each driver's report from a journal of about 500 runs."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import openmdao.api as om
import psutil

import omkrig
from benchmarks.harness import Plan, print_header, print_row
from benchmarks.problems import systems
from benchmarks.problems.black_box import BlackBox, hartmann
from cases import sellar
from omkrig.arrays import Array

RUNS = 500


def constrained_hartmann(x: Array) -> list[float]:
    """Hartmann 6 with four idle inputs, and seven constraints."""
    return [*hartmann(x[:6]), *(np.sin(3.0 * x[:7] + x[3:]) - 0.99)]


def ego() -> tuple[om.Problem, Any]:
    box = BlackBox(constrained_hartmann, [(0, 1)] * 10, np.nan, np.nan, RUNS, constraints=7)
    return box.problem(), omkrig.EGODriver(budget=RUNS, initial=RUNS - 1)


def bego() -> tuple[om.Problem, Any]:
    driver = omkrig.BEGODriver(expensive="c?", budget=RUNS // 4, initial=RUNS // 4 - 2)
    return systems.rastrigin(), driver


def egmdo() -> tuple[om.Problem, Any]:
    sizes = {"budget": RUNS // 2, "initial": RUNS // 2 - 3}
    return sellar.build(), omkrig.EGMDODriver(expensive=sellar.DISCIPLINES, **sizes)


def robust() -> tuple[om.Problem, Any]:
    driver = omkrig.RobustEGODriver(budget=RUNS, initial=RUNS - 4)
    driver.add_tolerance("x", 0.05)
    return BlackBox(hartmann, [(0, 1)] * 3, np.nan, np.nan, RUNS).problem(), driver


def pareto() -> tuple[om.Problem, Any]:
    problem = om.Problem(reports=False)
    formulas = [f"f{k} = sum((x - {k / 4})**2) + 0.1 * sin(9 * x[{k}])" for k in (1, 2, 3)]
    problem.model.add_subsystem("f", om.ExecComp(formulas, x=np.zeros(6)), promotes=["*"])
    problem.model.add_design_var("x", lower=0.0, upper=1.0)
    for name in ("f1", "f2", "f3"):
        problem.model.add_objective(name)
    return problem, omkrig.ParetoEGODriver(budget=RUNS, initial=RUNS - 1)


def study(build: Callable[[], tuple[om.Problem, Any]], folder: Path, seed: int) -> omkrig.Outcome:
    problem, driver = build()
    driver.options.update({"seed": seed, "disp": False, "journal": folder / build.__name__})
    problem.driver = driver
    problem.options["work_dir"] = str(folder)
    problem.setup()
    problem.run_driver()
    return driver.outcome


def seconds_to_report(journal: Path, page: Path) -> tuple[float, float]:
    """CPU seconds of `write_report` here, and of the whole command with Python's start."""
    started = time.process_time()
    omkrig.write_report(journal, page)
    inside = time.process_time() - started
    before = psutil.Process().cpu_times()
    command = [sys.executable, "-m", "omkrig", "report", str(journal), "-o", str(page)]
    subprocess.run(command, check=True, capture_output=True)
    after = psutil.Process().cpu_times()
    return inside, sum(after[2:4]) - sum(before[2:4])


def main(plan: Plan) -> None:
    print_header("Driver", "Runs", "`write_report`, s", "`omkrig report`, s", "Size, kB")
    for build in (ego, bego, egmdo, robust, pareto):
        if plan.wants(build.__name__):
            with tempfile.TemporaryDirectory() as folder:
                outcome, page = study(build, Path(folder), plan.first_seed), Path(folder, "page")
                seconds = (f"{s:.1f}" for s in seconds_to_report(outcome.journal, page))
                name, runs = type(build()[1]).__name__, sum(outcome.runs.values())
                print_row(name, runs, *seconds, page.stat().st_size // 1000)
