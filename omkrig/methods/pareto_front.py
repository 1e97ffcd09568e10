"""The front of a study's true runs, and the compromise among its points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omkrig.arrays import Array
from omkrig.infill.front import nondominated
from omkrig.methods.evidence import Result, Step, best_step, calibrate, storable
from omkrig.network.goals import Goals
from omkrig.network.space import Space


@storable
@dataclass(frozen=True)
class ParetoFront:
    """The feasible true runs that no other dominates, from the best first objective to the worst.

    Each array is (points, entries), in declared units. `iterations` (points,) gives each point's
    row in the history.
    """

    designs: dict[str, Array]
    objectives: dict[str, Array]
    constraints: dict[str, Array]
    iterations: Array

    def __len__(self) -> int:
        return len(self.iterations)


def feasible_front(goals: Goals, values: Array) -> Array:
    """Indices of the feasible rows of values (n, R) that no other feasible row dominates."""
    feasible = np.flatnonzero(goals.violation(values) == 0.0)
    return feasible[nondominated(goals.costs(values[feasible]))]


def compromise(costs: Array) -> int:
    """The row of a front (n, m) whose worst objective is best, as a share of the front's range."""
    ranges = np.ptp(costs, axis=0)
    shares = (costs - costs.min(axis=0)) / np.where(ranges > 0.0, ranges, 1.0)
    return int(np.lexsort((shares.sum(axis=1), shares.max(axis=1)))[0])


def front_result(space: Space, goals: Goals, steps: Sequence[Step], values: Array) -> Result:
    """The compromise, or the least infeasible step if the front is empty.

    `values` (steps, R) are the steps' responses, with NaN wherever they are not true runs.
    """
    rows = feasible_front(calibrate(goals, steps), values)
    designs = np.reshape([steps[row].proposal.design for row in rows], (-1, len(space.lower)))
    front = ParetoFront(
        space.named(designs),
        goals.named(values[rows], objectives=True),
        goals.named(values[rows], objectives=False),
        rows,
    )
    if not len(rows):
        return Result(best_step(goals, steps).step, False, {"pareto": front})
    return Result(int(rows[compromise(goals.costs(values[rows]))]), True, {"pareto": front})
