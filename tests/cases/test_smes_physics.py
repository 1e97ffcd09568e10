"""The TEAM 22 simulator against check values, closed forms and plain Biot-Savart sums."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import mu_0
from scipy.special import ellipe, ellipk

from cases.physics import smes

OPTIMUM_3 = smes.three_parameter_coils(3.08, 0.478, 0.394)
OPTIMUM_8 = smes.eight_parameter_coils([1.296, 1.8, 2.178, 3.026, 0.583, 0.195, 16.695, -18.91])


def biot_savart(coil, r, z):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    radius = (coil.radius + nodes * coil.thickness / 2)[:, None, None]
    height = (z - nodes * coil.height / 2)[None, :, None]
    cosine = np.cos(np.linspace(0, 2 * np.pi, 200, endpoint=False))
    current = np.outer(weights, weights) * coil.thickness * coil.height / 4 * coil.current_density
    cubed = (radius**2 + r**2 - 2 * radius * r * cosine + height**2) ** 1.5
    kernels = radius * np.array(np.broadcast_arrays(height * cosine, radius - r * cosine)) / cubed
    return mu_0 / 2 * 1e6 * np.sum(current * kernels.mean(axis=-1), axis=(1, 2))


def sum_of_loops(coil, r, z, count):
    share = (np.arange(count) + 0.5) / count - 0.5
    a, height = coil.radius + share[:, None] * coil.thickness, z - share * coil.height
    far, near = (a + r) ** 2 + height**2, (a - r) ** 2 + height**2
    first, second = ellipk(1 - near / far), ellipe(1 - near / far)
    radial = height / r * ((a**2 + r**2 + height**2) / near * second - first)
    axial = (a**2 - r**2 - height**2) / near * second + first
    current = coil.current_density * 1e6 * coil.height * coil.thickness
    return mu_0 * current / (2 * np.pi) * np.mean([radial, axial] / np.sqrt(far), axis=(1, 2))


def test_three_parameter_check_values():
    solution = smes.simulate(*OPTIMUM_3)
    assert solution.stray_mean_square == pytest.approx(7.9138e-7, rel=1e-4, abs=0)
    assert solution.energy == pytest.approx(179.8666e6, rel=1e-5)
    value = smes.objective(solution.stray_mean_square, solution.energy)
    assert value == pytest.approx(0.08867, rel=1e-4)


def test_eight_parameter_check_values():
    solution = smes.simulate(*OPTIMUM_8)
    assert solution.stray_mean_square == pytest.approx(2.2411e-10, rel=1e-4, abs=0)
    assert solution.energy == pytest.approx(179.403e6, rel=1e-5)


@pytest.mark.parametrize("point", [(0, 0), (1e-7, 3), (1, 0.5), (2, 1.5), (3, -0.2), (10, 10)])
def test_field_matches_biot_savart(point):
    coil = OPTIMUM_3[0]
    expected = biot_savart(coil, *point)
    assert smes.flux_density((coil,), point) == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(("index", "point"), [(0, (1.865, 0.56)), (1, (2.883, 0.0))])
def test_peak_field_matches_a_converged_sum_of_loops(index, point):
    # On a face the sum converges only as 1/count, so it is extrapolated: 3.718 and 4.732 T.
    coarse, fine = (sum(sum_of_loops(coil, *point, n) for coil in OPTIMUM_3) for n in (200, 400))
    expected = np.linalg.norm(2 * fine - coarse)
    assert smes.simulate(*OPTIMUM_3).peak_field[index] == pytest.approx(expected, rel=3e-4)


def test_field_falls_linearly_through_a_long_solenoid():
    coil = smes.Coil(1.0, 2000.0, 0.5, 10.0)
    field = smes.flux_density((coil,), [(r, 0) for r in np.linspace(coil.bore, coil.rim, 5)])
    assert field[:, 1] == pytest.approx(mu_0 * 10e6 * 0.5 * np.linspace(1, 0, 5), abs=1e-4)


def test_energy_of_a_brooks_coil():
    # Mean radius 1.5 times the side of a square section: L = 1.6994 µH/m × radius × turns².
    coil = smes.Coil(1.5, 1.0, 1.0, 1.0)
    energy = smes.stored_energy(coil, replace(coil, current_density=0.0))
    assert energy == pytest.approx(1.6994e-6 * 1.5 * 1e6**2 / 2, rel=1e-4)


@pytest.mark.parametrize(
    "coils",
    [OPTIMUM_3, OPTIMUM_8, (smes.Coil(2, 0.2, 0.8, 20), smes.Coil(2.6, 3.0, 0.2, -25))],
)
def test_peak_field_matches_a_scan_of_the_whole_winding(coils):
    for coil in coils:
        r, z = np.linspace(coil.bore, coil.rim, 41), np.linspace(0, coil.height / 2, 41)
        field = smes.flux_density(coils, np.stack(np.meshgrid(r, z), axis=-1))
        scanned = np.linalg.norm(field, axis=-1).max()
        assert smes.peak_field(coils, coil) == pytest.approx(scanned, rel=1e-3)


def test_coincident_opposite_coils_cancel():
    coil = OPTIMUM_3[0]
    solution = smes.simulate(coil, replace(coil, current_density=-coil.current_density))
    assert solution.energy == pytest.approx(0, abs=1)
    assert solution.peak_field == pytest.approx([0, 0], abs=1e-9)


def test_overlapping_coils_add_their_currents():
    pair = smes.Coil(1.95, 1, 0.3, 20), smes.Coil(2.1, 1, 0.2, -20)
    remainder = smes.Coil(1.9, 1, 0.2, 20), smes.Coil(2.15, 1, 0.1, -20)
    assert smes.overlap(*pair) == pytest.approx(0.1)
    solution, expected = smes.simulate(*pair), smes.simulate(*remainder)
    assert solution.energy == pytest.approx(expected.energy, rel=1e-3)
    assert solution.peak_field.max() == pytest.approx(expected.peak_field.max(), rel=1e-3)


def test_responses_are_smooth_in_the_design():
    solutions = [
        smes.simulate(*smes.three_parameter_coils(radius, 0.478, 0.394))
        for radius in np.linspace(3.07, 3.09, 9)
    ]
    values = np.array([[s.stray_mean_square, s.energy, *s.peak_field] for s in solutions])
    assert np.abs(np.diff(values / values[0], n=4, axis=0)).max() < 1e-6


def test_quench_line_and_volume():
    assert smes.quench_excess([22.5, -22.5], [4.921875, 5.0]) == pytest.approx([0, 0.5])
    assert smes.Coil(2, 3, 1, 10).volume == pytest.approx(np.pi * (2.5**2 - 1.5**2) * 3)


def test_impossible_coil_is_refused():
    with pytest.raises(ValueError, match="thickness"):
        smes.Coil(1.0, 1.0, 2.5, 10.0)
