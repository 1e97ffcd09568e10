"""Planar nonlinear magnetostatics on curved, second-order quadrilaterals. SI units.

The unknown is the potential A with B = (dA/dy, -dA/dx), and curl H(B) = J.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import SuperLU, splu

try:
    from skfem import Basis, ElementQuad2, MeshQuad2
except ImportError as error:
    raise ImportError(
        'The magnetostatic solver needs scikit-fem. Install it with `pip install ".[cases]"`.'
    ) from error

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

MU_0 = 4e-7 * np.pi

_TOLERANCE = 1e-9
_MAX_ITERATIONS = 60


class Steel:
    """An isotropic B-H curve: a monotone cubic through a table, then a straight line.

    Args:
        flux_density: Tabulated B in T, increasing from 0, shape (n,).
        field_strength: Tabulated H in A/m, increasing from 0, shape (n,).
        saturated_slope: dH/dB past the end of the table, in A/(m T).
    """

    def __init__(self, flux_density: ArrayLike, field_strength: ArrayLike, saturated_slope: float):
        b, h = np.asarray(flux_density, float), np.asarray(field_strength, float)
        slopes = PchipInterpolator(b, h)(b, 1)
        # Meet the line without a kink, unless that would cost the last piece its monotonicity.
        slopes[-1] = min(saturated_slope, 3 * (h[-1] - h[-2]) / (b[-1] - b[-2]))
        self._curve = CubicHermiteSpline(b, h, slopes)
        self._table_end = b[-1]
        self._saturated_slope = saturated_slope

    def field_strength(self, flux_density: Array) -> tuple[Array, Array]:
        """H in A/m and dH/dB at the magnitudes `flux_density` in T; all of one shape."""
        tabulated = np.minimum(flux_density, self._table_end)
        excess = flux_density - tabulated
        slope = np.where(excess > 0, self._saturated_slope, self._curve(tabulated, 1))
        return self._curve(tabulated) + self._saturated_slope * excess, slope


@dataclass(frozen=True)
class Field:
    """A solved field: the potential in Wb/m at the nodes of `basis.mesh`, shape (nodes,)."""

    basis: Basis
    potential: Array

    def flux_density_in_air(self, points: Array, air: Mask, reach: float) -> Array:
        """(Bx, By) in T, shape (n, 2), at `points` in m, shape (n, 2).

        An element's own gradient jumps whenever a moving mesh carries an edge over a point.
        In current-free air A is harmonic, so a harmonic polynomial is fitted around each point
        instead, which is smooth in the node positions and more accurate.

        Args:
            points: Where to evaluate.
            air: The elements of one current-free air region around the points, shape (elements,).
            reach: Width in m of the fit's Gaussian weight; well under the distance to any corner.
        """
        x, y = np.asarray(self.basis.global_coordinates())[:, air]
        potential = np.asarray(self.basis.interpolate(self.potential))[air].ravel()
        position, area = (x + 1j * y).ravel(), self.basis.dx[air].ravel()
        gradients = np.array(
            [
                _harmonic_gradient((position - complex(*point)) / reach, potential, area)
                for point in points
            ]
        )
        return np.column_stack([gradients[:, 1], -gradients[:, 0]]) / reach

    def triangles(self) -> NDArray[np.intp]:
        """Node numbers of a triangulation for contour plots, shape (8 * elements, 3)."""
        rim = self.basis.element_dofs[[0, 4, 1, 5, 2, 6, 3, 7]]
        centre = np.broadcast_to(self.basis.element_dofs[8], rim.shape)
        return np.stack([rim, np.roll(rim, -1, axis=0), centre], axis=-1).reshape(-1, 3)


def solve_field(
    mesh: MeshQuad2, steel: Steel, is_steel: Mask, current_density: Array, grounded: Mask
) -> Field:
    """Solve for the potential by Newton's method. Flux crosses ungrounded edges at right angles.

    Args:
        mesh: Coordinates in m.
        steel: The curve of the elements in `is_steel`; the others have the permeability of vacuum.
        is_steel: Shape (elements,).
        current_density: Out of the plane, in A/m², shape (elements,).
        grounded: The nodes where A = 0, shape (nodes,).

    Raises:
        RuntimeError: If the iteration does not converge.
    """
    basis = Basis(mesh, ElementQuad2(), intorder=5)
    equations = _Equations(basis, steel, is_steel, current_density, grounded)
    potential = np.zeros(basis.N)
    residual = equations.residual(potential)
    for _ in range(_MAX_ITERATIONS):
        tangent = equations.factorised_tangent(potential)
        potential, residual = _advance(equations, potential, residual, tangent.solve(-residual))
        # The old factors estimate the remaining error, which saves the last factorisation.
        correction = tangent.solve(-residual)
        if np.abs(correction).max() <= _TOLERANCE * np.abs(potential).max():
            return Field(basis, potential + correction)
    raise RuntimeError(f"The field did not converge in {_MAX_ITERATIONS} Newton iterations.")


class _Equations:
    """The discrete equations, from shape functions that scikit-fem tabulates once.

    Its general assembler would take longer than the factorisation in every Newton iteration.
    """

    def __init__(
        self, basis: Basis, steel: Steel, is_steel: Mask, current_density: Array, grounded: Mask
    ):
        self._steel, self._is_steel, self._grounded = steel, is_steel, grounded
        self._nodes = basis.element_dofs.T
        self._area = basis.dx
        # Axes: element, shape function, direction, quadrature point.
        gradients = np.array([shape.grad for (shape,) in basis.basis]).transpose(2, 0, 1, 3)
        self._gradients = np.ascontiguousarray(gradients)
        values = np.array([np.asarray(shape) for (shape,) in basis.basis])
        self._load = np.einsum("ieq,eq,e->ei", values, basis.dx, current_density)

    def residual(self, potential: Array) -> Array:
        """The current in A that Ampère's law leaves unbalanced at each node, shape (nodes,)."""
        gradient, _, reluctivity, _ = self._material_state(potential)
        weighted = gradient * (reluctivity * self._area)[:, None]
        local = np.einsum("eidq,edq->ei", self._gradients, weighted) - self._load
        return np.where(self._grounded, 0.0, np.bincount(self._nodes.ravel(), local.ravel()))

    def factorised_tangent(self, potential: Array) -> SuperLU:
        """Factors of the residual's Jacobian, with identity rows at grounded nodes."""
        gradient, magnitude, reluctivity, slope = self._material_state(potential)
        along = np.einsum("eidq,edq->eiq", self._gradients, gradient / magnitude[:, None])
        # Steel answers with dH/dB along the field and with H/B across it.
        shapes = np.concatenate([self._gradients.reshape(*self._nodes.shape, -1), along], axis=2)
        weights = np.hstack([reluctivity, reluctivity, slope - reluctivity])
        weights *= np.tile(self._area, 3)
        shapes[self._grounded[self._nodes]] = 0.0
        local = (shapes * weights[:, None]) @ shapes.transpose(0, 2, 1)
        rows, columns = np.broadcast_arrays(self._nodes[:, :, None], self._nodes[:, None, :])
        matrix = csc_matrix((local.ravel(), (rows.ravel(), columns.ravel())))
        matrix.setdiag(matrix.diagonal() + self._grounded)
        # The matrix is positive definite, so it needs no pivoting.
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _material_state(self, potential: Array) -> tuple[Array, Array, Array, Array]:
        """grad A (elements, 2, points); then |B|, H/B and dH/dB, each (elements, points)."""
        gradient = np.einsum("eidq,ei->edq", self._gradients, potential[self._nodes])
        magnitude = np.maximum(np.hypot(gradient[:, 0], gradient[:, 1]), 1e-12)
        reluctivity, slope = np.full((2, *magnitude.shape), 1 / MU_0)
        strength, slope[self._is_steel] = self._steel.field_strength(magnitude[self._is_steel])
        reluctivity[self._is_steel] = strength / magnitude[self._is_steel]
        return gradient, magnitude, reluctivity, slope


def _advance(
    equations: _Equations, potential: Array, residual: Array, step: Array
) -> tuple[Array, Array]:
    """Take a Newton step, cut back if it overshoots the least magnetic energy along its line."""
    descent = -residual @ step
    for _ in range(30):
        residual = equations.residual(potential + step)
        if residual @ step <= 0.5 * descent:
            break
        step, descent = 0.7 * step, 0.7 * descent
    return potential + step, residual


def _harmonic_gradient(offset: NDArray[np.complex128], potential: Array, area: Array) -> Array:
    """Gradient at 0 of the harmonic quartic that best fits samples at the complex `offset`."""
    powers = np.vander(offset, 5, increasing=True)
    terms = np.hstack([powers.real, powers.imag[:, 1:]])
    weight = np.sqrt(area) * np.exp(-(np.abs(offset) ** 2) / 4)
    coefficients = np.linalg.lstsq(terms * weight[:, None], potential * weight, rcond=None)[0]
    return coefficients[[1, 5]]
