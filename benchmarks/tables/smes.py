"""TEAM 22 with three parameters: runs to a feasible objective of 0.090, with each driver."""

from functools import partial

import numpy as np

import omkrig
from benchmarks.harness import Plan, first, median, print_header, print_row, runs_to_reach, solve
from cases import smes

TARGET = 0.090
DRIVERS = {
    "BEGO sampling": partial(omkrig.BEGODriver, expensive=["field"], budget=35, method="sampling"),
    "BEGO linear": partial(omkrig.BEGODriver, expensive=["field"], budget=35, method="linear"),
    "EGO": partial(omkrig.EGODriver, budget=100),
}


def study(name: str, seed: int) -> tuple[float, float, float]:
    outcome, seconds = solve(smes.build(), DRIVERS[name](), seed)
    return runs_to_reach(outcome, TARGET), float(first(outcome.objectives)[0]), seconds


def main(plan: Plan) -> None:
    print_header("Driver", "Budget", "Hits", "Median runs", "Median result", "Worst", "s a study")
    for name, driver in DRIVERS.items():
        if plan.wants(name):
            runs, values, seconds = np.array(plan.over_seeds(partial(study, name), 10)).T
            hits = f"{np.isfinite(runs).sum()}/{len(runs)}"
            results = median(values), f"{values.max():.4g}", f"{seconds.mean():.0f}"
            print_row(name, driver.keywords["budget"], hits, median(runs), *results)
