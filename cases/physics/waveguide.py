"""Modes of thin Si₃N₄ strips buried in SiO₂, and the directional coupler that two of them make.

A semi-vectorial finite-volume solver for the quasi-TE mode stands in for the commercial solver of
the ring filter papers. Cell faces lie on the material interfaces and the grid stretches with the
geometry, so results are smooth in every dimension. Mirror symmetry leaves a quarter to solve.

The papers give neither wavelength nor refractive indices. The wavelength here is chosen so that
the beat length grows with the gap at the published rate; the beat lengths themselves then come
out 2% above the published ones. The published zero-length coupling, 0.12, is not reproduced: it
would need far wider bends than the 600 µm used here, which give 0.018.

Material dispersion is left out, and the bends are treated as gentle: they change the gap, but
neither shift the mode nor radiate.

All lengths are in µm.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

Array = NDArray[np.float64]

WAVELENGTH = 0.633
CORE_INDEX = 2.01
CLADDING_INDEX = 1.457
THICKNESS = 0.032
BEND_RADIUS = 600.0

# Cladding kept beyond the strips. A lone strip of the ring filters decays by e within 0.7 µm.
_MARGIN = 6.0


@dataclass(frozen=True)
class Coupler:
    """A straight section between two bends, as far as the exchange of power is concerned."""

    beat_length: float  #: length that moves all the power to the other guide and back
    zero_length_coupling: float  #: share of the power that the bends alone move across


@dataclass(frozen=True)
class Strip:
    """One waveguide's cross-section at one wavelength. ``refinement`` divides every cell."""

    width: float
    thickness: float = THICKNESS
    wavelength: float = WAVELENGTH
    refinement: int = 1

    def __post_init__(self) -> None:
        if not all(size > 0 for size in (self.width, self.thickness, self.wavelength)):
            raise ValueError(f"{self} needs a positive width, thickness and wavelength.")


def effective_index(strip: Strip) -> float:
    """Effective index of the strip's fundamental mode, far from any other guide."""
    return _strip_index(strip, gap=None, odd=False)


def group_index(strip: Strip) -> float:
    """Group index of that mode, from the waveguide's own dispersion."""
    step = 1e-3
    short, long = (
        effective_index(replace(strip, wavelength=strip.wavelength * (1 + shift)))
        for shift in (-step, step)
    )
    return (short + long) / 2 + (short - long) / (2 * step)


def beat_length(strip: Strip, gap: float) -> float:
    """Length over which the even and odd modes of two strips ``gap`` apart slip by 2π.

    Light crosses over and returns within it, as the serial filter's paper defines it. Many texts
    give the name to half of this.
    """
    if not gap > 0:
        raise ValueError(f"The gap must be positive, not {gap}.")
    even, odd = (_strip_index(strip, gap, odd) for odd in (False, True))
    return strip.wavelength / (even - odd)


def zero_length_coupling(strip: Strip, gap: float, radius: float = BEND_RADIUS) -> float:
    """Share of the power that crosses where a ring of ``radius`` passes a straight guide.

    The local modes slip in phase all along the bends, where the gap is ``gap + z²/(2 radius)``.
    The rate is nearly a Gaussian in z, so Gauss-Hermite quadrature needs only two cross-sections.
    """
    if not (gap > 0 and radius > 0):
        raise ValueError(f"The gap and the radius must be positive, not {gap} and {radius}.")
    decay = _decay(effective_index(strip), strip.wavelength)
    nodes, weights = (half[2:] for half in np.polynomial.hermite.hermgauss(4))
    rates = np.array([np.pi / beat_length(strip, gap + node**2 / decay) for node in nodes])
    phase = 2 * np.sqrt(2 * radius / decay) * np.sum(weights * np.exp(nodes**2) * rates)
    return float(np.sin(phase) ** 2)


def coupler(strip: Strip, gap: float, radius: float = BEND_RADIUS) -> Coupler:
    """Both quantities that fix a coupler's power ratio at any length."""
    return Coupler(beat_length(strip, gap), zero_length_coupling(strip, gap, radius))


def mode_index(
    dx: Array, dy: Array, permittivity: Array, wavelength: float, ceiling: float, odd: bool = False
) -> float:
    """Highest effective index of an x-polarised mode on a rectangular grid.

    Solves ∂ₓ(ε⁻¹ ∂ₓ(εE)) + ∂ᵧ²E + k²εE = β²E for cell sizes ``dx`` (nx,) and ``dy`` (ny,) and
    ``permittivity`` (nx, ny). All four sides are mirrors; ``odd`` makes the field vanish on x = 0
    instead. ``ceiling`` is an index above the answer: the closer, the faster the solve.
    """
    wavenumber = 2 * np.pi / wavelength
    diagonal = wavenumber**2 * (permittivity - ceiling**2)
    if odd:
        diagonal[0] -= 2 / dx[0] ** 2
    factors = splu(_operator(dx, dy, permittivity, diagonal), permc_spec="MMD_AT_PLUS_A")
    inverse = LinearOperator(factors.shape, factors.solve, dtype=float)
    # A fixed starting vector makes the result repeatable to the last bit.
    start = permittivity.ravel()
    (value,) = eigs(inverse, k=1, v0=start, ncv=8, tol=1e-11, return_eigenvectors=False)
    return float(np.sqrt(ceiling**2 + 1 / (value.real * wavenumber**2)))


def _operator(dx: Array, dy: Array, permittivity: Array, diagonal: Array) -> sparse.csc_matrix:
    """The transverse derivatives plus ``diagonal``, for fields flattened from (nx, ny)."""
    # Across a side wall it is εE and its flux that are continuous; across the top, E itself.
    west, centre_x, east = _stencil(dx, permittivity)
    south, centre_y, north = (part.T for part in _stencil(dy, np.ones_like(permittivity.T)))
    ny = dy.size
    bands = [
        west.ravel()[ny:],
        south.ravel()[1:],
        (centre_x + centre_y + diagonal).ravel(),
        north.ravel()[:-1],
        east.ravel()[:-ny],
    ]
    return sparse.diags(bands, [-ny, -1, 0, 1, ny], format="csc")


def _stencil(sizes: Array, weight: Array) -> tuple[Array, Array, Array]:
    """Coefficients of the previous, own and next cell in ∂(w⁻¹ ∂(wE)) along the first axis."""
    size = sizes[:, None]
    conductance = np.zeros((sizes.size + 1, weight.shape[1]))
    conductance[1:-1] = 2 / ((size * weight)[:-1] + (size * weight)[1:])
    before, after = conductance[:-1] / size, conductance[1:] / size
    return (
        before * np.roll(weight, 1, axis=0),
        -(before + after) * weight,
        after * np.roll(weight, -1, axis=0),
    )


def _strip_index(strip: Strip, gap: float | None, odd: bool) -> float:
    """Index of a lone strip or a pair, extrapolated from two grids to cancel the h² error."""
    # No strip binds light as tightly as a sheet that packs the same material into one plane.
    contrast = np.pi / strip.wavelength * strip.thickness * (CORE_INDEX**2 - CLADDING_INDEX**2)
    ceiling = min(np.hypot(CLADDING_INDEX, contrast), CORE_INDEX)
    coarse, fine = (
        mode_index(*_quarter(strip, gap, level * strip.refinement), strip.wavelength, ceiling, odd)
        for level in (1, 2)
    )
    index = (4 * fine - coarse) / 3
    if _decay(index, strip.wavelength) * _MARGIN < 4:
        raise ValueError(f"{strip} with gap {gap} barely guides light: make it wider or thicker.")
    return index


def _quarter(strip: Strip, gap: float | None, level: int) -> tuple[Array, Array, Array]:
    """Cell sizes along x and y, and permittivities, of the quarter x ≥ 0, y ≥ 0."""
    half_core = _cells(strip.width / 2, 4 * level, growth=4)
    if gap is None:
        inside, core = np.empty(0), half_core[::-1]
    else:
        inside = _cells(gap / 2, 5 * level, growth=5)[::-1]
        core = np.concatenate([half_core, half_core[::-1]])
    dx = np.concatenate([inside, core, _cells(_MARGIN, 10 * level, growth=60)])
    layer = np.full(level, strip.thickness / (2 * level))
    dy = np.concatenate([layer, _cells(_MARGIN, 12 * level, growth=120)])
    permittivity = np.full((dx.size, dy.size), CLADDING_INDEX**2)
    permittivity[inside.size : inside.size + core.size, : layer.size] = CORE_INDEX**2
    return dx, dy, permittivity


def _cells(length: float, count: int, growth: float) -> Array:
    """Sizes of ``count`` cells that fill ``length`` and grow ``growth``-fold along it."""
    sizes = growth ** (np.arange(count) / count)
    return length * sizes / sizes.sum()


def _decay(index: float, wavelength: float) -> float:
    """Rate, per µm, at which a mode of this effective index fades into the cladding."""
    return float(2 * np.pi / wavelength * np.sqrt(max(index**2 - CLADDING_INDEX**2, 0)))
