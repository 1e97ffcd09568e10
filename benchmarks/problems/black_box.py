"""Standard test functions, each as a model that is one block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import openmdao.api as om
from scipy.optimize import brentq

from omkrig.arrays import Array


@dataclass(frozen=True)
class BlackBox:
    """`function` maps x (d,) to the objective, followed by any constraints that must be ≤ 0."""

    function: Callable[[Array], Sequence[float]]
    bounds: Sequence[tuple[float, float]]
    optimum: float
    tolerance: float
    budget: int
    constraints: int = 0

    def problem(self) -> om.Problem:
        problem = om.Problem(reports=False)
        problem.model.add_subsystem("function", _Function(self), promotes=["*"])
        lower, upper = np.array(self.bounds, dtype=float).T
        problem.model.add_design_var("x", lower=lower, upper=upper)
        problem.model.add_objective("f")
        if self.constraints:
            problem.model.add_constraint("g", upper=0.0)
        return problem


class _Function(om.ExplicitComponent):
    def __init__(self, box: BlackBox) -> None:
        super().__init__()
        self.box = box

    def setup(self) -> None:
        self.add_input("x", np.mean(self.box.bounds, axis=1))
        self.add_output("f")
        if self.box.constraints:
            self.add_output("g", shape=self.box.constraints)

    def compute(self, inputs: dict[str, Array], outputs: dict[str, object]) -> None:
        outputs["f"], *constraints = self.box.function(inputs["x"])
        if constraints:
            outputs["g"] = constraints


def branin(x: Array) -> list[float]:
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return [valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10]


_HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_WIDTHS = {
    3: np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]),
    6: np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    ),
}
_HARTMANN_CENTRES = {
    3: 1e-4
    * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]),
    6: 1e-4
    * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    ),
}


def hartmann(x: Array) -> list[float]:
    exponents = (_HARTMANN_WIDTHS[len(x)] * (x - _HARTMANN_CENTRES[len(x)]) ** 2).sum(axis=1)
    return [-_HARTMANN_DEPTHS @ np.exp(-exponents)]


def g24(x: Array) -> list[float]:
    return [
        -x[0] - x[1],
        np.polyval([-2, 8, -8, 0, -2], x[0]) + x[1],
        np.polyval([-4, 32, -88, 96, -36], x[0]) + x[1],
    ]


def modified_sellar(z: Array) -> list[float]:
    """The objective with the two disciplines converged, by a root in y₁."""

    def second(y1: float) -> float:
        return np.sqrt(abs(y1)) + z[0] + z[1]

    y1 = brentq(lambda y: z[0] + z[1] ** 2 + z[2] - 0.2 * second(y) - y, -50.0, 200.0, xtol=1e-13)
    return [z[0] + z[2] ** 2 + y1 + np.exp(-second(y1)) + 10 * np.cos(z[1])]


PROBLEMS = {
    "Branin": BlackBox(branin, [(-5, 10), (0, 15)], 0.397887, 1e-3, 45),
    "Hartmann 3": BlackBox(hartmann, [(0, 1)] * 3, -3.86278, 1e-3, 50),
    "Hartmann 6": BlackBox(hartmann, [(0, 1)] * 6, -3.32237, 1e-2, 100),
    "G24": BlackBox(g24, [(0, 3), (0, 4)], -5.508013, 1e-3, 30, constraints=2),
    "modified Sellar": BlackBox(
        modified_sellar, [(0, 10), (-10, 10), (0, 10)], -2.808522, 1e-2, 50
    ),
}
