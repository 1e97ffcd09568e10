"""Ring filter responses against power conservation, closed forms and sampled spectra."""

import numpy as np
import pytest
from scipy.optimize import minimize

from cases.physics import ring_filter, waveguide

FREQUENCY = np.linspace(0, 1, 20001)


def test_power_crosses_and_returns_within_a_beat_length():
    assert ring_filter.power_coupling(900, 0, [0, 225, 450, 900]) == pytest.approx([0, 0.5, 1, 0])
    assert ring_filter.power_coupling(900, 0.12, [0, 900]) == pytest.approx([0.12, 0.12])
    assert ring_filter.power_coupling(900, [-0.01, 1.01], 0) == pytest.approx([0, 1])


@pytest.mark.parametrize("rings", [1, 2, 3])
def test_lossless_filter_conserves_power(rings):
    couplings = np.random.default_rng(rings).uniform(0.05, 0.95, rings + 1)
    total = ring_filter.spectrum(couplings, FREQUENCY).sum(axis=0)
    np.testing.assert_allclose(total, 1, rtol=1e-12)
    assert ring_filter.spectrum(couplings, FREQUENCY, survival=0.9).sum(axis=0).max() < 1


def test_one_ring_gives_the_airy_function():
    through, drop = ring_filter.spectrum([0.3, 0.3], FREQUENCY)
    finesse_coefficient = 4 * 0.7 / 0.3**2
    np.testing.assert_allclose(drop, 1 / (1 + finesse_coefficient * np.sin(np.pi * FREQUENCY) ** 2))
    assert through[0] == pytest.approx(0)


def test_critical_coupling_empties_the_through_port():
    assert ring_filter.spectrum([0.2, 0.0], 0.0, survival=0.8) == pytest.approx([0, 0])


def test_two_rings_can_be_maximally_flat():
    outer = 0.5
    through, _ = ring_filter.spectrum([outer, (outer / (2 - outer)) ** 2, outer], [0, 1e-3, 2e-3])
    assert through[0] == pytest.approx(0, abs=1e-20)
    assert through[2] / through[1] == pytest.approx(2**4, rel=1e-3)


def test_serial_objective_matches_norms_of_the_sampled_spectrum():
    def norm(couplings, band, ideal):
        frequency = np.interp((np.arange(5000) + 0.5) / 5000, (0, 1), band)
        through, _ = ring_filter.spectrum(couplings, frequency)
        return np.mean((through - ideal) ** 20) ** (1 / 20)

    batch = np.random.default_rng(0).uniform(0.1, 0.9, (8, 3))
    expected = [
        0.2 * norm(k, (0, 0.1), 0) + 0.6 * norm(k, (0.2, 0.8), 1) + 0.2 * norm(k, (0.9, 1), 0)
        for k in batch
    ]
    assert ring_filter.serial_objective(batch) == pytest.approx(expected, rel=1e-4)
    assert ring_filter.serial_objective(batch[0]) == pytest.approx(expected[0], rel=1e-4)


def test_published_optimum_is_nearly_optimal_for_this_objective():
    published = ring_filter.power_coupling(
        [903.45, 937.83, 903.45], [0.1203, 0.1126, 0.1203], 1940.2
    )
    best = minimize(ring_filter.serial_objective, [0.6, 0.2, 0.6], method="Nelder-Mead")
    assert published == pytest.approx(best.x, abs=0.015)
    assert ring_filter.serial_objective(published) == pytest.approx(best.fun, rel=0.01)


def test_serial_objective_of_filters_that_pass_or_drop_everything():
    assert ring_filter.serial_objective([[0, 0, 0], [1, 1, 1]]) == pytest.approx([0.4, 0.6])


@pytest.mark.parametrize("coupling", [0.05, 0.48, 0.95])
def test_single_ring_figures_match_its_spectrum(coupling):
    lap_cm = (2 * np.pi * 600 + 2 * 200) * 1e-4
    _, drop = ring_filter.spectrum([coupling] * 2, FREQUENCY, survival=10 ** (-lap_cm / 10))
    free_spectral_range = 29.9792458 / (1.5 * lap_cm)
    port = ring_filter.single_ring(coupling, 200, 1.5)
    width = np.mean(drop > drop.max() / 2) * free_spectral_range
    assert port.bandwidth == pytest.approx(width, abs=1e-4 * free_spectral_range)
    assert port.extinction_ratio == pytest.approx(10 * np.log10(drop.max() / drop.min()))
    assert port.insertion_loss == pytest.approx(-10 * np.log10(drop.max()))


def test_single_ring_stays_finite_at_the_ends_of_the_coupling_range():
    port = ring_filter.single_ring([0.0, 1.0], 200, 1.5)
    assert np.isfinite([port.bandwidth, port.extinction_ratio, port.insertion_loss]).all()


def test_fabrication_errors_change_width_gap_and_thickness():
    strip = waveguide.Strip(1.15, 0.030)
    coupler = waveguide.coupler(strip, 1.15)
    coupling = ring_filter.power_coupling(coupler.beat_length, coupler.zero_length_coupling, 150)
    expected = ring_filter.single_ring(coupling, 150, waveguide.group_index(strip))
    port = ring_filter.simulate_single_ring(1.1, 1.2, 150, 0.05, -0.002)
    assert port.bandwidth == pytest.approx(expected.bandwidth)
