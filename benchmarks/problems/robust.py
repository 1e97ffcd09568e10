"""Min-max test problems, and their worst cases by brute force on the true functions.

f1, f2, f3 and f7 are Rustem and Howe's. P5 is Bertsimas, Nohadani and Teo's. The constraints added
to f1 and f2 are our own, and `python -m benchmarks.problems.robust` recomputes every optimum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import differential_evolution, minimize

import omkrig
from omkrig.arrays import Array


@dataclass(frozen=True)
class MinMaxProblem:
    """`function(c, e)` gives the objective, then the constraints that must be ≤ 0.

    Both c and e have `size` entries along their first axis. Each entry of e lies within ±`reach`,
    or with `ball` e is an error on c whose norm is at most `reach`.
    """

    function: Callable[[Array, Array], Sequence[Array]]
    size: int
    bounds: tuple[float, float]
    reach: float
    optimum: float
    ball: bool = False

    def problem(self) -> om.Problem:
        problem = om.Problem(reports=False)
        problem.model.add_subsystem("function", _Function(self), promotes=["*"])
        problem.model.add_design_var("c", lower=self.bounds[0], upper=self.bounds[1])
        problem.model.add_objective("f")
        if self.constraints:
            problem.model.add_constraint("g", upper=0.0)
        return problem

    def driver(self, **options: Any) -> omkrig.RobustEGODriver:
        driver = omkrig.RobustEGODriver(**options)
        if self.ball:
            driver.add_tolerance("c", self.reach, norm="ball")
        else:
            driver.add_uncertain("e", lower=-self.reach, upper=self.reach)
        return driver

    @cached_property
    def constraints(self) -> int:
        return len(self.function(np.zeros(self.size), np.zeros(self.size))) - 1

    def worst_case(self, design: Array) -> Array:
        """The largest objective and constraints: the worst of a full grid, refined by L-BFGS-B."""
        grid = self._grid
        bounds = list(zip(grid.min(axis=1), grid.max(axis=1), strict=True))
        worst = []
        for row, values in enumerate(self.function(design[:, None], self._errors(grid))):
            found = minimize(
                lambda e, row=row: -self.function(design, self._errors(e))[row],
                grid[:, values.argmax()],
                bounds=bounds,
                options={"ftol": 1e-14, "gtol": 1e-9},
            )
            worst.append(max(-found.fun, values.max()))
        return np.array(worst)

    def true_yield(self, design: Array, draws: int = 200_000) -> float:
        """The share of uniformly drawn deviations that meet all constraints."""
        errors = np.random.default_rng(0).uniform(-self.reach, self.reach, (self.size, draws))
        if self.ball:
            errors = errors[:, np.linalg.norm(errors, axis=0) <= self.reach]
        return float((np.array(self.function(design[:, None], errors)[1:]) <= 0).all(axis=0).mean())

    @cached_property
    def _grid(self) -> Array:
        """(size, n), in polar coordinates for a ball."""
        axes = [np.linspace(-self.reach, self.reach, 61 if self.size == 2 else 5)] * self.size
        if self.ball:
            axes = [np.linspace(0.0, self.reach, 21), np.linspace(-3.2, 3.2, 321)]
        return np.reshape(np.meshgrid(*axes), (self.size, -1))

    def _errors(self, e: Array) -> Array:
        return e[0] * np.array([np.cos(e[1]), np.sin(e[1])]) if self.ball else e


class _Function(om.ExplicitComponent):
    def __init__(self, spec: MinMaxProblem) -> None:
        super().__init__()
        self.spec = spec

    def setup(self) -> None:
        self.add_input("c", np.zeros(self.spec.size))
        self.add_input("e", np.zeros(self.spec.size))
        self.add_output("f")
        if self.spec.constraints:
            self.add_output("g", shape=self.spec.constraints)

    def compute(self, inputs: dict[str, Array], outputs: dict[str, object]) -> None:
        outputs["f"], *constraints = self.spec.function(inputs["c"], inputs["e"])
        if constraints:
            outputs["g"] = constraints


def f1(c: Array, e: Array) -> list[Array]:
    bowls = 5 * (c[0] ** 2 + c[1] ** 2) - (e[0] ** 2 + e[1] ** 2)
    return [bowls + c[0] * (-e[0] + e[1] + 5) + c[1] * (e[0] - e[1] + 3)]


def f2(c: Array, e: Array) -> list[Array]:
    first = 4 * (c[0] - 2) ** 2 - 2 * e[0] ** 2 + c[0] ** 2 * e[0]
    return [first - e[1] ** 2 + 2 * c[1] ** 2 * e[1]]


def f3(c: Array, e: Array) -> list[Array]:
    first = c[0] ** 4 * e[1] + 2 * c[0] ** 3 * e[0]
    return [first - c[1] ** 2 * e[1] * (e[1] - 3) - 2 * c[1] * (e[0] - 3) ** 2]


def f7(c: Array, e: Array) -> list[Array]:
    fixed = 2 * c[0] * c[4] + 3 * c[3] * c[1] + c[4] * c[2] + 5 * c[3] ** 2 + 5 * c[4] ** 2
    mixed = -c[3] * (e[3] - e[4] - 5) + c[4] * (e[3] - e[4] + 3)
    return [fixed + mixed + sum(e[i] * (c[i] ** 2 - 1) for i in range(3)) - (e**2).sum(axis=0)]


def f1_constrained(c: Array, e: Array) -> list[Array]:
    """One wavy constraint, whose worst case lies inside the bounds and moves with the design."""
    wave = np.sin(0.5 * e[0] + c[0]) - 0.05 * (e[1] - 2 * c[1]) ** 2
    return [*f1(c, e), -0.4 - c[0] - 0.5 * c[1] + 0.1 * c[0] * e[0] + wave]


def f2_constrained(c: Array, e: Array) -> list[Array]:
    """A curved and a linear constraint, both active, with worst cases in different corners."""
    disc = (c[0] + 0.1 * e[0]) ** 2 + (c[1] + 0.1 * e[1]) ** 2 - 5
    return [*f2(c, e), disc, 0.5 - 0.4 * c[0] - c[1] - 0.1 * e[0] + 0.06 * e[1]]


def p5(c: Array, e: Array) -> list[Array]:
    x, y = c + e
    along_x = np.polyval([2, -12.2, 21.2, -6.4, -4.7, 6.2, 0], x)
    along_y = np.polyval([1, -11, 43.3, -74.8, 56.9, -10, 0], y)
    return [
        along_x + along_y + x * y * (-4.1 - 0.1 * x * y + 0.4 * y + 0.4 * x),
        (x - 1.5) ** 4 + (y - 1.5) ** 4 - 10.125,
        15.75 - (2.5 - x) ** 3 - (y + 1.5) ** 3,
    ]


PROBLEMS = {
    "f1": MinMaxProblem(f1, 2, (-5, 5), 5, -1.68333),
    "f2": MinMaxProblem(f2, 2, (-5, 5), 5, 1.40388),
    "f3": MinMaxProblem(f3, 2, (-5, 5), 3, -2.46878),
    "f1, one constraint": MinMaxProblem(f1_constrained, 2, (-5, 5), 5, 5.86180),
    "f2, two constraints": MinMaxProblem(f2_constrained, 2, (-5, 5), 5, 2.45645),
    "f7": MinMaxProblem(f7, 5, (-5, 5), 3, -6.35092),
    "P5": MinMaxProblem(p5, 2, (-1, 4), 0.5, 7.067, ball=True),
}


def reference_optimum(spec: MinMaxProblem) -> tuple[Array, Array]:
    """The robust optimum and its worst cases, by differential evolution over `worst_case`."""

    def merit(design: Array) -> float:
        worst = spec.worst_case(design)
        return float(worst[0] + 1e3 * np.maximum(worst[1:], 0.0).sum())

    bounds = [spec.bounds] * spec.size
    found = differential_evolution(merit, bounds, popsize=8, tol=1e-7, polish=False, rng=0)
    return found.x, spec.worst_case(found.x)


if __name__ == "__main__":
    for name, spec in PROBLEMS.items():
        print(name, *(np.round(part, 5) for part in reference_optimum(spec)), flush=True)
