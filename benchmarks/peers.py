"""EGODriver and its peers behind one interface, each on its default settings."""

import contextlib
import io
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import openmdao.api as om

import omkrig
from benchmarks.harness import solve
from benchmarks.problems.black_box import BlackBox
from omkrig.arrays import Array

# Egor and smt-optim count a constraint as met to this much, so every optimiser may.
SLACK = 1e-4


class _Over(BaseException):
    """Ends a study from inside its model, past any optimiser's handling of failed runs."""


class Referee:
    """Runs the function, and ends the study at the target, the budget or the time limit.

    `clock` holds the process's CPU seconds up to each run.
    """

    def __init__(self, box: BlackBox, limit: float) -> None:
        self.box, self.limit = box, limit
        self.clock: list[float] = []
        self.hit = False
        self._started = time.process_time()

    def __call__(self, x: Array) -> Array:
        self.clock.append(time.process_time() - self._started)
        values = np.array(self.box.function(np.array(x, dtype=float)))
        self.hit = values[0] <= self.box.optimum + self.box.tolerance and all(values[1:] <= SLACK)
        if self.hit or len(self.clock) == self.box.budget or self.clock[-1] > self.limit:
            raise _Over
        return values

    def problem(self) -> om.Problem:
        return replace(self.box, function=lambda x: self(x).tolist()).problem()

    def rows(self, x: Array) -> Array:
        return np.array([self(row) for row in x])


def _omkrig(referee: Referee, seed: int) -> None:
    solve(referee.problem(), omkrig.EGODriver(budget=referee.box.budget), seed)


def _egor(referee: Referee, seed: int) -> None:
    os.environ.setdefault("EGOBOX_LOG", "off")  # it logs the referee's whistle as an error
    os.environ.setdefault("RAYON_NUM_THREADS", "1")
    import egobox

    box = referee.box
    egor = egobox.Egor(np.array(box.bounds, dtype=float), n_cstr=box.constraints, seed=seed)
    with contextlib.suppress(Exception):
        egor.minimize(referee.rows, max_iters=2 * box.budget, stop_on_error=True)


def _smt(referee: Referee, seed: int) -> None:
    from smt.applications import EGO
    from smt.design_space import DesignSpace
    from smt.surrogate_models import KRG

    box = referee.box
    model = KRG(design_space=DesignSpace(np.array(box.bounds, dtype=float)), print_global=False)
    # It has no default size for the initial design.
    initial = 2 * (len(box.bounds) + 1)
    EGO(n_iter=box.budget, n_doe=initial, surrogate=model, seed=seed).optimize(referee.rows)


def _smt_optim(referee: Referee, seed: int) -> None:
    from smt_optim import minimize

    box, last = referee.box, {}

    def response(column: int) -> Callable[[Array], float]:
        def value(x: Array) -> float:
            if x.tobytes() not in last:
                last[x.tobytes()] = referee(x.ravel())
            return last[x.tobytes()][column]

        return value

    minimize(
        [response(0)],
        np.array(box.bounds, dtype=float),
        max_iter=box.budget,
        constraints=[{"fun": [response(1 + k)], "upper": 0.0} for k in range(box.constraints)],
        driver_kwargs={"seed": seed, "results_dir": None},
        verbose=False,
    )


OPTIMISERS = {"omkrig": _omkrig, "Egor": _egor, "SMT": _smt, "smt-optim": _smt_optim}


def race(
    optimiser: Callable[[Referee, int], None], box: BlackBox, limit: float, seed: int
) -> tuple[bool, list[float]]:
    """Whether the last run met the target, and the CPU seconds up to each run."""
    referee = Referee(box, limit)
    with (
        contextlib.suppress(_Over),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        optimiser(referee, seed)
    return bool(referee.hit), referee.clock
