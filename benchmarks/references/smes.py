"""Reference optima of TEAM 22 with three parameters, by direct search on the simulator.

Run ``python -m benchmarks.references.smes``. The robust optimum is the best worst case under
±1% of each range, with each quench limit kept at its own worst case.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from cases.physics import smes
from cases.physics.smes import Array

LOWER, UPPER = smes.BOUNDS_3.T
TOLERANCE = 0.01  #: share of each range
SAMPLES = 2048
STARTS = 8


def responses(design: Array) -> Array:
    """Objective and both quench excesses, shape (3,), for the outer coil's (radius, h, d)."""
    stray, energy_miss, *quench = _terms(*design)
    return np.array([stray + abs(energy_miss), *quench])


def worst_case(design: Array, levels: int = 9) -> Array:
    """Largest value of each response, shape (3,), over a full grid of deviations."""
    return np.max([responses(design + d * (UPPER - LOWER)) for d in _grid(levels)], axis=0)


def optimum(deviations: Array, margin: float = 0.0) -> Array:
    """Design with the best worst case over ``deviations`` (n, 3), in shares of each range.

    The design keeps ``margin``, in the same shares, away from its bounds.
    """
    samples = qmc.Sobol(3, seed=0).random(SAMPLES)
    values = np.array([responses(LOWER + unit * (UPPER - LOWER)) for unit in samples])
    merit = values[:, 0] + np.maximum(values[:, 1:], 0).sum(axis=1)
    results = [_descend(start, deviations, margin) for start in samples[merit.argsort()[:STARTS]]]
    return LOWER + min(results, key=lambda result: result[0])[1] * (UPPER - LOWER)


def _descend(start: Array, deviations: Array, margin: float) -> tuple[float, Array]:
    """Lower a ceiling on the objective, which removes the kinks of |E − E_ref| and of the max."""

    def slack(point: Array) -> Array:
        designs = LOWER + (point[:3] + deviations) * (UPPER - LOWER)
        stray, energy_miss, *quench = np.array([_terms(*design) for design in designs]).T
        room = point[3] - stray
        return np.concatenate([room - energy_miss, room + energy_miss, -np.ravel(quench)])

    result = minimize(
        lambda point: point[3],
        np.append(start, 1.0),
        method="SLSQP",
        bounds=[(margin, 1 - margin)] * 3 + [(0, None)],
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-9, "maxiter": 60},
    )
    return (result.fun if slack(result.x).min() > -1e-6 else np.inf), result.x[:3]


@cache
def _terms(radius: float, height: float, thickness: float) -> tuple[float, ...]:
    """Stray field term, signed relative miss of the energy, and both quench excesses."""
    coils = smes.three_parameter_coils(radius, height, thickness)
    solution = smes.simulate(*coils)
    return (
        solution.stray_mean_square / smes.STRAY_NORM_3**2,
        solution.energy / smes.TARGET_ENERGY - 1,
        *smes.quench_excess([coil.current_density for coil in coils], solution.peak_field),
    )


def _grid(levels: int) -> Array:
    return np.array(list(product(np.linspace(-TOLERANCE, TOLERANCE, levels), repeat=3)))


def _report(title: str, design: Array) -> None:
    print(f"{title}: R2 = {design[0]:.5f}, h2 = {design[1]:.5f}, d2 = {design[2]:.5f} m")
    for label, values in (("as designed", responses(design)), ("worst case", worst_case(design))):
        print(
            f"  {label:12} objective {values[0]:.6f}, "
            f"quench excess {values[1]:+.4f} and {values[2]:+.4f} A/mm²"
        )


def main() -> None:
    _report("Nominal", optimum(np.zeros((1, 3))))
    # The search tries only the corners; the report's full grid shows any worse point inside.
    _report("Robust", optimum(_grid(2)))
    _report("Robust, deviations within the bounds too", optimum(_grid(2), margin=TOLERANCE))


if __name__ == "__main__":
    main()
