"""Reference optima of the two ring filters, by direct search on the simulators.

Run ``python -m benchmarks.references.ring_filters``. Every value printed for a geometry comes
from the mode solver at that geometry.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import NonlinearConstraint, differential_evolution, least_squares

from cases.physics import ring_filter, waveguide
from cases.physics.ring_filter import Array, DropPort

TOLERANCES = np.array([ring_filter.WIDTH_TOLERANCE, ring_filter.THICKNESS_TOLERANCE])
#: (lower, upper) of the single ring's width, gap and thickness as fabricated.
SECTION_BOUNDS = np.vstack([ring_filter.SINGLE_BOUNDS[:2], [waveguide.THICKNESS] * 2]) + np.outer(
    TOLERANCES[[0, 0, 1]], [-1, 1]
)
TABLE_NODES = 9

_coupler = cache(waveguide.coupler)


def best_couplings() -> Array:
    """The three power ratios that minimise the serial objective. No geometry can do better."""
    return differential_evolution(
        ring_filter.serial_objective, [(0, 1)] * 3, popsize=40, tol=1e-12, seed=0
    ).x


def serial_couplings(design: Array) -> Array:
    """Power ratios (3,) for a design of width, three gaps and length."""
    width, *gaps, length = design
    couplers = [_coupler(waveguide.Strip(width), gap) for gap in gaps]
    beat_lengths = [coupler.beat_length for coupler in couplers]
    bends = [coupler.zero_length_coupling for coupler in couplers]
    return ring_filter.power_coupling(beat_lengths, bends, length)


def serial_optimum(couplings: Array, starts: int = 8) -> Array:
    """The geometry closest to ``couplings``: one of many, as five variables set three ratios."""
    lower, upper = ring_filter.SERIAL_BOUNDS.T
    fits = [
        least_squares(
            lambda unit: serial_couplings(lower + unit * (upper - lower)) - couplings,
            start,
            bounds=(0, 1),
            diff_step=1e-6,
            max_nfev=25,
        )
        for start in np.random.default_rng(0).random((starts, 5))
    ]
    return lower + min(fits, key=lambda fit: fit.cost).x * (upper - lower)


def deviation_grid(widths: int = 41, thicknesses: int = 13) -> Array:
    """Width and thickness errors, shape (n, 2), that cover the tolerances."""
    return TOLERANCES * list(product(np.linspace(-1, 1, widths), np.linspace(-1, 1, thicknesses)))


def worst_case(design: Array, deviations: Array) -> Array:
    """Least bandwidth, least extinction ratio and greatest loss of a (width, gap, length)."""
    width, gap, length = design
    ports = [ring_filter.simulate_single_ring(width, gap, length, *d) for d in deviations]
    return _worst(DropPort(*np.array([list(vars(port).values()) for port in ports]).T))


def single_ring_optimum(deviations: Array) -> Array:
    """The (width, gap, length) with the widest worst-case band over ``deviations`` (n, 2)."""

    @cache
    def figures(width: float, gap: float, length: float) -> Array:
        sections = [width, gap, waveguide.THICKNESS] + deviations[:, [0, 0, 1]] * [1, -1, 1]
        beat_length, bends, group_index = _table()(sections)
        coupling = ring_filter.power_coupling(beat_length, bends, length)
        return _worst(ring_filter.single_ring(coupling, length, group_index))

    limits = NonlinearConstraint(
        lambda design: figures(*design)[1:],
        [ring_filter.MIN_EXTINCTION_RATIO, -np.inf],
        [np.inf, ring_filter.MAX_INSERTION_LOSS],
    )
    searches = [
        differential_evolution(
            lambda design: -figures(*design)[0],
            ring_filter.SINGLE_BOUNDS,
            strategy="rand1bin",
            constraints=limits,
            tol=1e-7,
            polish=False,
            seed=seed,
        )
        for seed in range(3)
    ]
    return min(searches, key=lambda search: search.fun).x


def _worst(port: DropPort) -> Array:
    return np.array([port.bandwidth.min(), port.extinction_ratio.min(), port.insertion_loss.max()])


@cache
def _table() -> Callable[[Array], Array]:
    """Chebyshev interpolant of the mode solver: sections (n, 3) to ``_solve``'s results (3, n).

    The min-max search visits millions of cross-sections, too many to solve one by one.
    """
    centre, radius = SECTION_BOUNDS.mean(axis=1), np.diff(SECTION_BOUNDS).ravel() / 2

    def basis(unit: Array) -> Array:
        x, y, z = unit.T
        return chebyshev.chebvander3d(x, y, z, [TABLE_NODES - 1] * 3)

    nodes = np.array(list(product(chebyshev.chebpts1(TABLE_NODES), repeat=3)))
    solved = np.log([_solve(*section) for section in centre + radius * nodes])
    coefficients = np.linalg.solve(basis(nodes), solved)
    return lambda sections: np.exp(basis((sections - centre) / radius) @ coefficients).T


def _solve(width: float, gap: float, thickness: float) -> tuple[float, float, float]:
    strip = waveguide.Strip(width, thickness)
    coupler = waveguide.coupler(strip, gap)
    return coupler.beat_length, coupler.zero_length_coupling, waveguide.group_index(strip)


def _report_serial() -> None:
    couplings = best_couplings()
    design = serial_optimum(couplings)
    bound, reached = ring_filter.serial_objective([couplings, serial_couplings(design)])
    print(f"Serial filter: lower bound {bound:.6f} at power ratios {couplings.round(5)}")
    print(f"  objective {reached:.6f} at w, g1, g2, g3, L = {design.round(5).tolist()} µm")


def _report_single(title: str, deviations: Array) -> None:
    design = single_ring_optimum(deviations)
    print(f"{title}: w, g, L = {design.round(5).tolist()} µm")
    for label, errors in (("as designed", np.zeros((1, 2))), ("worst case", deviation_grid())):
        bandwidth, extinction, loss = worst_case(design, errors)
        print(
            f"  {label:12} bandwidth {bandwidth:.4f} GHz, "
            f"extinction ratio {extinction:.4f} dB, insertion loss {loss:.4f} dB"
        )


def main() -> None:
    _report_serial()
    _report_single("Single ring, nominal", np.zeros((1, 2)))
    _report_single("Single ring, robust", deviation_grid())


if __name__ == "__main__":
    main()
