"""Models that need two methods at once, each with its truth worked out apart from any driver."""

from collections.abc import Callable
from functools import cache
from itertools import product

import moocore
import numpy as np
import openmdao.api as om
from numpy.polynomial import chebyshev
from scipy.optimize import brentq, differential_evolution, minimize

from benchmarks.problems.fronts import REFERENCE
from cases.physics import ring_filter, waveguide
from omkrig.arrays import Array

# Aspect ratio, wing area in m², and thickness over chord.
SIZING_BOUNDS = {"aspect": (5.0, 16.0), "area": (10.0, 40.0), "thickness": (0.08, 0.2)}
LANDING_LIFT_LIMIT = 1.6
# Masses are in kg. The aircraft cruises at a dynamic pressure of 2,200 Pa and lands at 450 Pa.
_SIZING = {
    "aerodynamics": "drag = 2200 * (0.03 + 0.007 * area * (1 + 2 * thickness + 60 * thickness**4))"
    " + (9.81 * gross)**2 / (2200 * area * pi * 0.85 * aspect)",
    "structure": "wing = 4.5 * area + 3e-4 * aspect**1.5 * gross * area**0.5 / thickness**0.8",
    "mission": "fuel = gross * (1 - exp(-3.2 * drag / (9.81 * gross)))",
    "masses": "surplus = gross - (600 + wing + fuel)",
    "landing": "lift = 9.81 * gross / (450 * area)",
}

SELLAR_BOUNDS = {"z1": (-10.0, 10.0), "z2": (0.0, 10.0), "x": (0.0, 10.0)}
LEAST_Y1, LARGEST_Y2 = 3.16, 24.0

_WIDTH_ERRORS = np.linspace(-1.0, 1.0, 21) * ring_filter.WIDTH_TOLERANCE


def sizing() -> om.Problem:
    """A light aircraft of least fuel, of our own making. A balance finds its gross mass."""
    problem = om.Problem(reports=False)
    model = problem.model
    balance = om.BalanceComp("gross", val=1200.0, lhs_name="surplus", lower=100.0, normalize=False)
    model.add_subsystem("balance", balance, promotes=["gross", "surplus"])
    for name, expression in _SIZING.items():
        model.add_subsystem(name, om.ExecComp(expression), promotes=["*"])
    model.nonlinear_solver = om.NewtonSolver(solve_subsystems=True, maxiter=30, iprint=-1)
    model.linear_solver = om.DirectSolver()
    for name, (lower, upper) in SIZING_BOUNDS.items():
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("fuel")
    model.add_constraint("lift", upper=LANDING_LIFT_LIMIT)
    return problem


def sized(design: Array) -> tuple[float, float]:
    """The fuel and the landing lift coefficient of a design (3,), by bracketing the gross mass."""

    def values(gross: float) -> dict[str, float]:
        known = {"gross": gross, **dict(zip(SIZING_BOUNDS, design, strict=True))}
        for expression in _SIZING.values():
            exec(expression, {"exp": np.exp, "pi": np.pi}, known)
        return known

    found = values(brentq(lambda gross: values(gross)["surplus"], 600.0, 3000.0))
    return found["fuel"], found["lift"]


def sizing_optimum() -> float:
    return minimize(
        lambda design: sized(design)[0],
        [10.0, 20.0, 0.14],
        method="SLSQP",
        bounds=list(SIZING_BOUNDS.values()),
        constraints={"type": "ineq", "fun": lambda design: LANDING_LIFT_LIMIT - sized(design)[1]},
        options={"ftol": 1e-10},
    ).fun


def two_objective_sellar() -> om.Problem:
    """Sellar's constrained problem, in which y2 is also to be as large as possible.

    The solver's tolerance is loose, so that converging the loop costs no more runs than it must.
    """
    problem = om.Problem(reports=False)
    model = problem.model
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    cycle.add_subsystem("d1", om.ExecComp("y1 = z1**2 + z2 + x - 0.2 * y2"), promotes=["*"])
    cycle.add_subsystem("d2", om.ExecComp("y2 = abs(y1)**0.5 + z1 + z2"), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(maxiter=100, atol=1e-3, iprint=-1)
    responses = ["f = x**2 + z2 + y1 + exp(-y2)", "gain = y2"]
    model.add_subsystem("system", om.ExecComp(responses), promotes=["*"])
    for name, (lower, upper) in SELLAR_BOUNDS.items():
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("f")
    model.add_objective("gain", scaler=-1)
    model.add_constraint("y1", lower=LEAST_Y1)
    model.add_constraint("y2", upper=LARGEST_Y2)
    return problem


def sellar_costs(designs: Array) -> Array:
    """f and −y2 (≤ n, 2) of the feasible ones among designs (n, 3), from the loop's closed form."""
    z1, z2, x = designs.T
    root = np.sqrt(np.maximum(0.01 + z1**2 + 0.8 * z2 + x - 0.2 * z1, 0.0)) - 0.1
    y1, y2 = root**2, root + z1 + z2
    costs = np.column_stack([x**2 + z2 + y1 + np.exp(-y2), -y2])
    return costs[(y1 >= LEAST_Y1) & (y2 <= LARGEST_Y2)]


def sellar_share(designs: Array) -> float:
    """The true hypervolume of designs (n, 3), over that of the true front."""
    front = _sellar_front()
    reference = front.min(axis=0) + REFERENCE * np.ptp(front, axis=0)
    if not len(costs := sellar_costs(designs)):
        return 0.0
    return moocore.hypervolume(costs, ref=reference) / moocore.hypervolume(front, ref=reference)


@cache
def _sellar_front() -> Array:
    axes = np.linspace(0.0, 10.0, 801), np.linspace(0.0, 10.0, 201), np.linspace(0.0, 1.0, 11)
    return moocore.filter_dominated(sellar_costs(np.reshape(np.meshgrid(*axes), (3, -1)).T))


def ring_worst_case(design: Array) -> float:
    """The serial filter's largest objective over the width errors, for a design (5,)."""
    width, *gaps, length = design
    beat_lengths, bends = _coupler_table()(*np.meshgrid(width + _WIDTH_ERRORS, gaps))
    couplings = ring_filter.power_coupling(beat_lengths, bends, length)
    return float(ring_filter.serial_objective(couplings.T).max())


def ring_optimum() -> float:
    """The least worst case, by differential evolution."""
    bounds = ring_filter.SERIAL_BOUNDS
    options = {"strategy": "rand1bin", "tol": 1e-5, "polish": False}
    return min(
        differential_evolution(ring_worst_case, bounds, rng=s, **options).fun for s in (0, 1)
    )


@cache
def _coupler_table() -> Callable[[Array, Array], Array]:
    """A Chebyshev interpolant of the mode solver's two results, over width and gap as made."""
    bounds = ring_filter.SERIAL_BOUNDS[:2] + np.outer([ring_filter.WIDTH_TOLERANCE, 0], [-1, 1])
    centre, radius = bounds.mean(axis=1), np.diff(bounds).ravel() / 2
    nodes = np.array(list(product(chebyshev.chebpts1(7), repeat=2)))
    couplers = [waveguide.coupler(waveguide.Strip(w), gap) for w, gap in centre + radius * nodes]
    solved = np.log([[coupler.beat_length, coupler.zero_length_coupling] for coupler in couplers])
    terms = np.linalg.solve(
        chebyshev.chebvander2d(nodes[:, 0], nodes[:, 1], [6, 6]), solved
    ).reshape(7, 7, 2)
    return lambda width, gap: np.exp(
        chebyshev.chebval2d((width - centre[0]) / radius[0], (gap - centre[1]) / radius[1], terms)
    )


if __name__ == "__main__":
    print(f"Least fuel {sizing_optimum():.5f} kg; least worst case {ring_optimum():.6f}")
