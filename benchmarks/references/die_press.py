"""Reference optima of the TEAM 25 die press: `python -m benchmarks.references.die_press`.

Nominal: least squares on the flux densities, from many starts. Robust: the least worst W when each
dimension may be off by 1% of its range. Every local optimum is printed; the least of each kind is
the reference. Takes about ten minutes.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.stats import qmc

from cases.physics import die_press
from cases.physics.die_press import LOWER, NAMES, TARGET, TOLERANCES, UPPER
from cases.physics.magnetostatics import Array

STARTS = 16
CORNERS = TOLERANCES * np.array(list(product([-1, 1], repeat=len(NAMES))))

# The worst W has a second minimum in the best valley, which no nominal optimum leads to.
FAR_START = np.array([9.357, 14.811, 14.29, 19.0])

# Brings W near 1, where the stopping rule of SLSQP works.
_SCALE = 1e3


@cache
def _mismatch(*design: float) -> float:
    return die_press.mismatch(die_press.flux_density(design))


def mismatches(design: Array, errors: Array) -> Array:
    """W at `design` plus each row of `errors` in mm, shape (n,)."""
    return np.array([_mismatch(*(design + error)) for error in errors])


def nominal_optimum(start: Array) -> Array:
    """The local minimiser of W reached from `start`."""
    return least_squares(
        lambda design: (die_press.flux_density(design) - TARGET).ravel(),
        start,
        bounds=(LOWER, UPPER),
        x_scale=UPPER - LOWER,
        diff_step=1e-6,
        ftol=1e-7,
        gtol=1e-12,
    ).x


def robust_optimum(start: Array, margin: Array) -> Array:
    """The design, at least `margin` inside the bounds, whose worst corner has the least W.

    The field is almost linear in such small errors, so W is convex in them and worst at a corner.
    The search lowers a ceiling that W must stay under at every corner, which avoids the kinks of
    the maximum.
    """
    lower, upper = LOWER + margin, UPPER - margin
    start = np.clip(start, lower, upper)
    return minimize(
        lambda point: point[-1],
        np.append(start, _SCALE * mismatches(start, CORNERS).max()),
        method="SLSQP",
        bounds=[*zip(lower, upper, strict=True), (0, None)],
        constraints={
            "type": "ineq",
            "fun": lambda point: point[-1] - _SCALE * mismatches(point[:-1], CORNERS),
        },
        options={"eps": 1e-5, "ftol": 1e-6},
    ).x[:-1]


def distinct(designs: list[Array]) -> list[Array]:
    """The designs that are not within the tolerances of an earlier one."""
    kept: list[Array] = []
    for design in designs:
        if all(np.any(np.abs(design - other) > TOLERANCES) for other in kept):
            kept.append(design)
    return kept


def report(title: str, design: Array) -> None:
    """Print a design's W, also on a finer mesh, and its worst W at and between the corners."""
    fine = die_press.mismatch(die_press.flux_density(design, refinement=3))
    between = TOLERANCES * np.array(list(product([-1, 0, 1], repeat=len(NAMES))))
    print(f"{title}: {NAMES} = {design.round(4)} mm")
    print(f"  W {_mismatch(*design):.5e}; on a mesh three times finer {fine:.5e}")
    print(f"  worst W at the corners {mismatches(design, CORNERS).max():.5e}", end="; ")
    print(f"on a 3-level grid {mismatches(design, between).max():.5e}", flush=True)


def main() -> None:
    starts = qmc.scale(qmc.Sobol(len(NAMES), rng=0).random(STARTS), LOWER, UPPER)
    optima = sorted(map(nominal_optimum, starts), key=lambda design: _mismatch(*design))
    basins = distinct(optima)
    for design in basins:
        report("Nominal, local", design)
    # The best nominal basin need not hold the best robust design, so search each.
    for title, margin in (("Robust", 0 * TOLERANCES), ("Robust, errors in bounds", TOLERANCES)):
        for design in [*basins, FAR_START]:
            report(f"{title}, local", robust_optimum(design, margin))


if __name__ == "__main__":
    main()
