"""The magnetostatic solver against closed forms, and the TEAM 25 model built on it."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from skfem import MeshQuad, MeshQuad2

from cases.physics import die_press
from cases.physics.die_press_mesh import MM, Dies, press_mesh
from cases.physics.magnetostatics import MU_0, Steel, solve_field

CHECK_DESIGN = (6.96, 13.57, 14.0, 13.61)
NOTCH_DESIGN = (8.0, 13.0, 15.0, 5.0)
CURVE = Steel([0, 0.5, 1.0, 1.4, 1.7], [0, 200, 600, 1800, 7000], saturated_slope=4e4)


def quarter_ring(radii, sectors):
    """A mesh with curved elements, and the radius of each element's centre."""
    grid = MeshQuad2.from_mesh(MeshQuad.init_tensor(radii, np.linspace(0, np.pi / 2, sectors + 1)))
    radius, angle = grid.doflocs
    mesh = replace(grid, doflocs=radius * np.array([np.cos(angle), np.sin(angle)]))
    return mesh, radius[grid.dofs.element_dofs[8]]


def cylinder_error(refinement):
    """Largest relative error beside a permeable cylinder inside a ring of current.

    A ring that carries J sin(angle) makes a uniform field inside it. With A = 0 on its outside,
    the field in the air is that uniform one, plus the cylinder's dipole and the dipole's image.
    """
    core, bore, outside, permeability, current = 1.0, 3.0, 4.0, 50.0, 1e6
    mesh, centre = quarter_ring(np.linspace(1e-9, outside, 8 * refinement + 1), 12 * refinement)
    x, y = mesh.doflocs
    middle = mesh.dofs.element_dofs[8]
    field = solve_field(
        mesh,
        Steel([0, 1], [0, 1 / (permeability * MU_0)], 1 / (permeability * MU_0)),
        is_steel=centre < core,
        current_density=current * (centre > bore) * y[middle] / centre,
        grounded=(y == 0) | np.isclose(np.hypot(x, y), outside),
    )
    points = 2 * np.exp(1j * np.radians([30, 45, 60]))
    flux = field.flux_density_in_air(
        np.column_stack([points.real, points.imag]), (centre > core) & (centre < bore), reach=0.15
    )
    source = MU_0 * current / 2 * (outside - bore - (outside**3 - bore**3) / (3 * outside**2))
    dipole = core**2 * (permeability - 1) / (permeability + 1)
    exact = source / (1 + dipole / outside**2) * (1 + dipole / points.conj() ** 2)
    return np.abs(flux[:, 0] + 1j * flux[:, 1] - exact).max() / np.abs(exact).max()


def test_field_around_a_permeable_cylinder_converges_to_the_closed_form():
    coarse, fine = cylinder_error(1), cylinder_error(2)
    assert fine < 5e-4
    assert fine < coarse / 3


@pytest.mark.parametrize("current", [30.0, 200.0, 3000.0])
def test_flux_in_a_steel_ring_around_a_wire_follows_amperes_law(current):
    """H = I / (2 pi r) whatever the material. The largest current goes past the table's end."""
    wire, outside = 0.01, 0.03
    mesh, centre = quarter_ring(np.linspace(1e-9, outside, 25), sectors=6)
    radius = np.hypot(*mesh.doflocs)
    density = (centre < wire) * current / (np.pi * wire**2)
    field = solve_field(mesh, CURVE, centre > wire, density, np.isclose(radius, outside))

    def flux_density(r):
        strength = current / (2 * np.pi * r)
        return brentq(lambda b: CURVE.field_strength(np.array(b))[0] - strength, 0, 10)

    flux = quad(flux_density, wire, outside, epsrel=1e-6)[0]
    assert field.potential[np.isclose(radius, wire)] == pytest.approx(flux, rel=1e-4)


def test_steel_passes_through_its_table_and_goes_on_straight():
    strength, slope = CURVE.field_strength(np.array([0.5, 1.4, 1.7, 2.2]))
    assert strength == pytest.approx([200, 1800, 7000, 27000])
    assert slope[2:] == pytest.approx(4e4)


@pytest.mark.parametrize(("slope", "expected"), [(4e4, 6.2e-4), (1 / MU_0, 1.3e-3)])
def test_mismatch_agrees_with_an_independent_finite_element_model(slope, expected):
    flux = die_press.solve(CHECK_DESIGN, saturated_slope=slope).flux_density
    assert die_press.mismatch(flux) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("design", "tesla"), [(CHECK_DESIGN, 2e-4), (NOTCH_DESIGN, 1e-3)])
def test_flux_density_converges_with_the_mesh(design, tesla):
    default, finer, finest = (die_press.flux_density(design, level) for level in (1, 2, 3))
    assert np.abs(default - finest).max() < tesla
    assert np.abs(finer - finest).max() < np.abs(default - finest).max() / 3


def test_field_is_continuous_where_the_lip_becomes_a_notch():
    flush = 20 - 14 * np.sqrt(1 - (10.5 / 16) ** 2)
    notch, level, lip = (die_press.flux_density((7, 14, 16, flush + d)) for d in (-1e-3, 0, 1e-3))
    assert np.abs(lip - notch).max() < 1e-4
    assert np.abs(level - notch).max() < 1e-4


def test_field_is_smooth_along_a_line_of_designs():
    steps = np.linspace(0, 1, 9)
    flux = [die_press.flux_density(np.add(CHECK_DESIGN, 0.05 * step)).ravel() for step in steps]
    _, (squared_misfit, *_) = np.polynomial.polynomial.polyfit(steps, flux, 3, full=True)
    assert np.sqrt(squared_misfit.max()) < 1e-7


def polygon_area(x, y):
    return np.abs(np.sum(x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0), axis=0)) / 2


def test_mesh_fills_the_outlines_at_every_corner_of_the_widened_bounds():
    lower, upper = die_press.LOWER - die_press.TOLERANCES, die_press.UPPER + die_press.TOLERANCES
    for design in product(*zip(lower, upper, strict=True)):
        press = press_mesh(Dies(*design), refinement=1)
        rim = press.mesh.dofs.element_dofs[[0, 4, 1, 5, 2, 6, 3, 7]]
        areas = polygon_area(*press.mesh.doflocs[:, rim] / MM)
        drawn = {
            name: polygon_area(*xy.T) for name, xy in die_press.outlines(Dies(*design)).items()
        }
        assert areas.sum() == pytest.approx(163 * 180, abs=1e-4)
        assert areas[press.coil].sum() == pytest.approx(drawn.pop("coil"))
        # These areas take chords for the curved edges.
        assert areas[press.steel].sum() == pytest.approx(sum(drawn.values()), abs=1.0)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ((11, 14, 14, 14), "R1"),
        ((7, 14, 10, 14), "L3"),
        ((7, 14, 14, np.nan), "L4"),
        ((7,), "four"),
    ],
)
def test_impossible_design_is_refused(design, message):
    with pytest.raises(ValueError, match=message):
        die_press.flux_density(design)
