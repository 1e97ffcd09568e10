"""Test problems with several objectives, and the share of their true hypervolume."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import moocore
import numpy as np
import openmdao.api as om
import openmdao.func_api as omf

from omkrig.arrays import Array

# Hypervolumes are taken up to this point, with the true front spanning 0 to 1 in each objective.
REFERENCE = 1.1


@dataclass(frozen=True)
class TradeOff:
    """`function` maps designs (..., d) to objectives (..., m), all to be minimised.

    With two objectives, the true front is where x₂ = 0. With three, it is the unit sphere's octant.
    """

    function: Callable[[Array], Array]
    bounds: Sequence[tuple[float, float]]
    objectives: int = 2

    def problem(self) -> om.Problem:
        lower, upper = np.array(self.bounds, dtype=float).T

        def compute(x: Array) -> Array:
            f = self.function(x)
            return f

        wrapped = omf.wrap(compute).add_input("x", val=lower).add_output("f", shape=self.objectives)
        problem = om.Problem(reports=False)
        problem.model.add_subsystem("function", om.ExplicitFuncComp(wrapped), promotes=["*"])
        problem.model.add_design_var("x", lower=lower, upper=upper)
        problem.model.add_objective("f")
        return problem

    def share(self, values: Array) -> float:
        """The hypervolume of values (n, m) over that of the true front."""
        if self.objectives == 3:
            return moocore.hypervolume(values, ref=REFERENCE) / (REFERENCE**3 - np.pi / 6)
        designs = np.linspace([0.0, 0.0], [1.0, 0.0], 200_001)
        front = moocore.filter_dominated(self.function(designs))
        reference = front.min(axis=0) + REFERENCE * np.ptp(front, axis=0)
        volume = partial(moocore.hypervolume, ref=reference)
        return volume(values) / volume(front)

    def rescaled(self, factors: Sequence[float], offsets: Sequence[float]) -> "TradeOff":
        return replace(self, function=lambda x: self.function(x) * factors + offsets)


def zdt(number: int, x: Array) -> Array:
    """Zitzler, Deb and Thiele's problems in two variables."""
    first, second = x[..., 0], x[..., 1]
    distance = 1 + 9 * second
    if number == 4:
        distance = 11 + second**2 - 10 * np.cos(4 * np.pi * second)
    if number == 6:
        first = 1 - np.exp(-4 * first) * np.sin(6 * np.pi * first) ** 6
        distance = 1 + 9 * np.abs(second) ** 0.25
    ratio = first / distance
    shape = 1 - ratio**2 if number in (2, 6) else 1 - np.sqrt(np.abs(ratio))
    if number == 3:
        shape = shape - ratio * np.sin(10 * np.pi * first)
    return np.stack([first, distance * shape], axis=-1)


def dtlz2(x: Array) -> Array:
    radius = 1 + ((x[..., 2:] - 0.5) ** 2).sum(axis=-1, keepdims=True)
    rise, turn = np.pi / 2 * x[..., 0], np.pi / 2 * x[..., 1]
    direction = [np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise)]
    return radius * np.stack(direction, axis=-1)


PROBLEMS = {
    **{
        f"ZDT{number}": TradeOff(partial(zdt, number), [(0, 1), (-5, 5) if number == 4 else (0, 1)])
        for number in (1, 2, 3, 4, 6)
    },
    "DTLZ2": TradeOff(dtlz2, [(0, 1)] * 4, objectives=3),
}
