"""Running a table's studies over seeds in parallel, and printing the table."""

import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import openmdao.api as om
from threadpoolctl import threadpool_limits

from omkrig import Outcome

T = TypeVar("T")


@dataclass(frozen=True)
class Plan:
    """How to run a table. Reported figures use seeds from 1000; defaults are tuned below that."""

    seeds: int | None = None
    first_seed: int = 1000
    jobs: int = 1
    only: Sequence[str] = ()

    def wants(self, row: str) -> bool:
        return not self.only or any(word.lower() in row.lower() for word in self.only)

    def over_seeds(self, study: Callable[[int], T], count: int) -> list[T]:
        """`study` at each seed. `count` is the table's own number of seeds."""
        seeds = range(self.first_seed, self.first_seed + (self.seeds or count))
        if self.jobs == 1:
            return [study(seed) for seed in seeds]
        with ProcessPoolExecutor(self.jobs, initializer=threadpool_limits, initargs=(1,)) as pool:
            return list(pool.map(study, seeds))


def solve(problem: om.Problem, driver: Any, seed: int) -> tuple[Outcome, float]:
    """A quiet study of a problem that is not set up yet, and the driver's own CPU seconds.

    It starts from a random design, so that no row gains from a lucky starting point.
    """
    with tempfile.TemporaryDirectory() as folder:
        driver.options.update({"seed": seed, "disp": False, "journal": Path(folder, "journal")})
        problem.driver = driver
        problem.options["work_dir"] = folder
        problem.setup()
        start_anywhere(problem, seed)
        started = time.process_time(), time.perf_counter()
        result = problem.run_driver()
        cpu, wall = time.process_time() - started[0], time.perf_counter() - started[1]
    # The model's time is measured by the wall clock, so it is taken off as a share.
    share = 0.0 if driver.options["workers"] else result.model_time / wall
    return driver.outcome, cpu * (1.0 - share)


def start_anywhere(problem: om.Problem, seed: int) -> None:
    """Give a set-up problem a random design."""
    rng = np.random.default_rng([seed, 1])
    problem.final_setup()
    for name, meta in problem.model.get_design_vars().items():
        shape = problem.get_val(name).shape
        problem.set_val(name, rng.uniform(meta["lower"], meta["upper"], shape), units=meta["units"])


def best_so_far(outcome: Outcome) -> list[float]:
    """After each iteration, the first objective at the result; infinite until it is feasible."""
    rows = [outcome.history[row.best] for row in outcome.history]
    return [float(first(row.objectives)[0]) if row.feasible else np.inf for row in rows]


def runs_to_reach(outcome: Outcome, target: float) -> float:
    """The most runs any block had had when a true, feasible value first reached the target."""
    hits = [
        row
        for row, best in zip(outcome.history, best_so_far(outcome), strict=True)
        if best <= target
    ]
    return float(max(hits[0].runs.values())) if hits else np.inf


def first(named: Mapping[str, T]) -> T:
    return next(iter(named.values()))


def print_header(*columns: str) -> None:
    print_row(*columns)
    print("|" + "---|" * len(columns), flush=True)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def median(values: Iterable[float]) -> str:
    return f"{np.median(list(values)):.4g}"
