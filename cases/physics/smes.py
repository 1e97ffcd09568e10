"""TEAM problem 22: two superconducting coils that store energy and screen each other's field.

The coils are coaxial, air-cored and centred on z = 0. With no iron the field is the sum of the
fields of circular current loops, and that integral stands in for the finite-element model of the
published results. Along the axis it is done exactly, in complete elliptic integrals, which turns a
stack of loops into a cylindrical current sheet. Across the winding it is done by quadrature.

Lengths are in m, flux densities in T, energy in J and current densities in A/mm².
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike, NDArray
from scipy.constants import mu_0
from scipy.special import ellipe, ellipkm1, elliprj

Array = NDArray[np.float64]

TARGET_ENERGY = 180e6
STRAY_NORM_3 = 3e-3
STRAY_NORM_8 = 200e-6

#: (22, 2) as (r, z): the lines z = 10 m and r = 10 m. The benchmark counts their corner twice.
STRAY_POINTS = np.array([(r, 10.0) for r in range(11)] + [(10.0, z) for z in range(11)])

#: (lower, upper) of the outer coil's radius, height and thickness.
BOUNDS_3 = np.array([(2.6, 3.4), (0.408, 2.2), (0.1, 0.4)])
#: (lower, upper) of R₁, R₂, h₁, h₂, d₁, d₂, J₁, J₂.
BOUNDS_8 = np.array(
    [(1, 4), (1.8, 5), (0.2, 3.6), (0.2, 3.6), (0.1, 0.8), (0.1, 0.8), (10, 30), (-30, -10)]
)

# A point on a sheet's rim makes the elliptic integrals infinite, but always has zero weight.
_TINY = 1e-30
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(8)

# Chebyshev nodes crowd towards a winding's corners, where the field bends most sharply.
_FACE_NODES = chebyshev.chebpts2(17)
_FACE_INTERPOLATION = chebyshev.chebvander(chebyshev.chebpts2(1025), 16) @ np.linalg.inv(
    chebyshev.chebvander(_FACE_NODES, 16)
)


@dataclass(frozen=True)
class Coil:
    """A winding of rectangular section: mean radius, full height, thickness, current density."""

    radius: float
    height: float
    thickness: float
    current_density: float

    def __post_init__(self) -> None:
        if not (self.height > 0 and 0 < self.thickness < 2 * self.radius):
            raise ValueError(f"{self} needs height > 0 and 0 < thickness < 2 * radius.")

    @property
    def bore(self) -> float:
        """Radius of the inner face."""
        return self.radius - self.thickness / 2

    @property
    def rim(self) -> float:
        """Radius of the outer face."""
        return self.radius + self.thickness / 2

    @property
    def volume(self) -> float:
        """Conductor volume in m³."""
        return 2 * np.pi * self.radius * self.height * self.thickness


@dataclass(frozen=True)
class Solution:
    """What one simulation of a pair of coils gives."""

    stray_field: Array  #: (22, 2): B_r and B_z at STRAY_POINTS
    stray_mean_square: float  #: mean of |B|² over those points, in T²
    energy: float
    peak_field: Array  #: (2,): largest |B| in each winding
    volume: float  #: both conductors, in m³


def three_parameter_coils(radius: float, height: float, thickness: float) -> tuple[Coil, Coil]:
    """The fixed inner coil of the 3-parameter problem, and an outer coil of the given size."""
    return Coil(2.0, 1.6, 0.27, 22.5), Coil(radius, height, thickness, -22.5)


def eight_parameter_coils(design: ArrayLike) -> tuple[Coil, Coil]:
    """Inner and outer coil from a design of shape (8,), ordered as BOUNDS_8."""
    inner, outer = np.reshape(design, (4, 2)).T.tolist()
    return Coil(*inner), Coil(*outer)


def simulate(inner: Coil, outer: Coil) -> Solution:
    """Solve the field of two coils. Where they overlap, their current densities add."""
    coils = (inner, outer)
    stray = flux_density(coils, STRAY_POINTS)
    return Solution(
        stray_field=stray,
        stray_mean_square=float(np.mean(np.sum(stray**2, axis=-1))),
        energy=stored_energy(inner, outer),
        peak_field=np.array([peak_field(coils, coil) for coil in coils]),
        volume=inner.volume + outer.volume,
    )


def objective(stray_mean_square: float, energy: float, stray_norm: float = STRAY_NORM_3) -> float:
    """The benchmark's objective: relative stray field squared plus relative miss of 180 MJ."""
    return stray_mean_square / stray_norm**2 + abs(energy - TARGET_ENERGY) / TARGET_ENERGY


def quench_excess(current_density: ArrayLike, peak: ArrayLike) -> Array:
    """Current density above the critical line at field ``peak``; superconducting when ≤ 0."""
    return np.abs(current_density) + 6.4 * np.asarray(peak, dtype=float) - 54.0


def overlap(inner: Coil, outer: Coil) -> float:
    """How far the inner coil reaches past the outer coil's bore; they fit when < 0."""
    return inner.rim - outer.bore


def flux_density(coils: tuple[Coil, ...], points: ArrayLike) -> Array:
    """(B_r, B_z) of shape (..., 2) at points (r, z) of shape (..., 2), in or out of a winding."""
    r, z = np.moveaxis(np.asarray(points, dtype=float), -1, 0)
    return np.sum([_coil_field(coil, r, z) for coil in coils], axis=0)


def stored_energy(inner: Coil, outer: Coil) -> float:
    """Magnetic energy of the pair."""
    return (_linkage(inner, inner) + _linkage(outer, outer)) / 2 + _linkage(inner, outer)


def peak_field(coils: tuple[Coil, ...], winding: Coil) -> float:
    """Largest |B| that ``coils`` make in ``winding``, which is one of them.

    Under a uniform current density the peak lies on a face, though not always at mid-height.
    Interpolating along each face lets it move smoothly with the design.
    """
    points = np.concatenate([_shared_faces(winding, coil) for coil in coils])
    squared = np.sum(flux_density(coils, points) ** 2, axis=-1)
    return float(np.sqrt(np.max(_FACE_INTERPOLATION @ squared.T)))


def _shared_faces(one: Coil, other: Coil) -> Array:
    """Points (faces, 17, 2) on the upper half of the outline of the section two coils share."""
    bore, rim = max(one.bore, other.bore), min(one.rim, other.rim)
    if bore > rim:
        return np.empty((0, _FACE_NODES.size, 2))
    top = min(one.height, other.height) / 2
    corners = np.array([(bore, 0), (bore, top), (rim, top), (rim, 0)])[:, None]
    return corners[:-1] + np.diff(corners, axis=0) * (1 + _FACE_NODES[:, None]) / 2


def _sheets(coil: Coil, split: Array) -> tuple[Array, Array]:
    """Radii and currents per height (A/m), both (..., 16), of sheets that make up a winding.

    B_z jumps across a sheet and B_r has a logarithmic peak at its end. So the rule is split at
    the observer's radius ``split`` (...), with its nodes drawn towards that radius.
    """
    centre = np.clip(split, coil.bore, coil.rim)[..., None]
    share = (1 + _GAUSS_NODES) / 2
    spans = (coil.bore - centre, coil.rim - centre)
    radii = np.concatenate([centre + span * share**2 for span in spans], axis=-1)
    widths = np.concatenate([np.abs(span) * share * _GAUSS_WEIGHTS for span in spans], axis=-1)
    return radii, widths * coil.current_density * 1e6


def _coil_field(coil: Coil, r: Array, z: Array) -> Array:
    radii, currents = _sheets(coil, r)
    r, z = r[..., None], z[..., None]
    field = _sheet_end(radii, r, z + coil.height / 2) - _sheet_end(radii, r, z - coil.height / 2)
    return np.moveaxis(np.sum(field * currents, axis=-1), 0, -1)


def _sheet_end(radius: Array, r: Array, height: Array) -> Array:
    """Axial antiderivative of a unit loop's (B_r, B_z), shape (2, ...), ``height`` above it."""
    reach = np.hypot(radius + r, height)
    n = 4 * radius * r / (radius + r) ** 2
    first, second, third = _elliptic(radius, r, height)
    radial = 2 * radius * (first - 2 * second)
    axial = height * (first + (radius - r) / (radius + r) * (first + n * third))
    return mu_0 / (2 * np.pi * reach) * np.array([radial, axial])


def _linkage(one: Coil, other: Coil) -> float:
    """Mutual inductance times both currents, in J; twice the energy for a coil with itself."""
    radii = one.radius + _GAUSS_NODES * one.thickness / 2
    currents = _GAUSS_WEIGHTS * one.thickness / 2 * one.current_density * 1e6
    other_radii, other_currents = _sheets(other, radii)
    far = _sheet_pair(radii[:, None], other_radii, (one.height + other.height) / 2)
    near = _sheet_pair(radii[:, None], other_radii, (one.height - other.height) / 2)
    return float(2 * currents @ np.sum((far - near) * other_currents, axis=-1))


def _sheet_pair(a: Array, b: Array, height: float) -> Array:
    """Second axial antiderivative of the mutual inductance of loops of radii ``a`` and ``b``.

    It is µ₀a²b² ∫ sin²φ √(ρ² + height²) / ρ² dφ over (0, π), where ρ² = a² + b² − 2ab cos φ.
    """
    reach = np.hypot(a + b, height)
    m, n = 4 * a * b / reach**2, 4 * a * b / (a + b) ** 2
    first, second, third = _elliptic(a, b, height)
    quartic = (2 * (1 + m) * second - first) / (3 * m)
    integral = second - m / n * quartic - (n - m) * (1 - n) / n**2 * (third - second)
    return 2 * mu_0 * a * b * n * reach * integral


def _elliptic(a: Array, b: Array, height: Array | float) -> tuple[Array, Array, Array]:
    """Complete elliptic integrals K, (K − E)/m and (Π − K)/n for two coaxial circles.

    Here m = 4ab / ((a + b)² + height²), and n is m at zero height.
    """
    reach_squared = (a + b) ** 2 + height**2
    m = np.minimum(4 * a * b / reach_squared, 1)
    m_complement = np.maximum(((a - b) ** 2 + height**2) / reach_squared, _TINY)
    n_complement = np.maximum(((a - b) / (a + b)) ** 2, _TINY)
    first = ellipkm1(m_complement)
    # Near the axis K − E cancels, and its series takes over.
    second = np.where(m > 1e-5, (first - ellipe(m)) / (m + _TINY), np.pi / 4 * (1 + 3 * m / 8))
    return first, second, elliprj(0, m_complement, 1, n_complement) / 3
