import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from omkrig.infill import criteria


@pytest.mark.parametrize("mean", [-20.0, -1.0, 0.0, 2.0, 5.9, 6.1, 15.0])
def test_expected_improvement_equals_its_integral(mean):
    integral = quad(lambda y: -y * norm.pdf(y, mean, 2.0), -60, 0, epsabs=0, points=[min(mean, -1)])
    value = criteria.log_expected_improvement(np.array([mean]), np.array([2.0]), 0.0)
    assert value[0] == pytest.approx(np.log(integral[0]), abs=1e-7)


def test_expected_improvement_follows_its_asymptote_where_it_would_underflow():
    z = np.logspace(2, 9, 60)
    value = criteria.log_expected_improvement(z, np.ones(60), 0.0)
    np.testing.assert_allclose(value, norm.logpdf(z) - 2 * np.log(z) - 3 / z**2, rtol=1e-9)


def test_a_certain_prediction_improves_by_its_gap_or_not_at_all():
    value = criteria.log_expected_improvement(np.array([-2.0, 1.0]), np.zeros(2), 0.0)
    assert np.exp(value) == pytest.approx([2.0, 0.0])


def test_probabilities_match_the_normal_distribution():
    rng = np.random.default_rng(0)
    mean, std = rng.normal(size=50), rng.uniform(0.5, 2, 50)
    for lower, upper in [(-np.inf, 0.3), (-0.2, np.inf), (-1.0, 0.5)]:
        expected = norm.cdf(upper, mean, std) - norm.cdf(lower, mean, std)
        value = criteria.log_probability_of_feasibility(mean, std, lower, upper)
        np.testing.assert_allclose(np.exp(value), expected, rtol=1e-9)
    improvement = criteria.log_probability_of_improvement(mean, std, 0.3)
    np.testing.assert_allclose(improvement, norm.logcdf(0.3, mean, std))


def test_feasibility_keeps_both_far_tails():
    value = criteria.log_probability_of_feasibility(np.array([-101.0, 101.0]), np.ones(2), -1, 1)
    np.testing.assert_allclose(value, norm.logcdf(-100.0))


def test_wb2s_weighs_improvement_a_hundred_times_the_mean_at_its_peak():
    log_scale = criteria.wb2s_log_scale(-3.0, -500.0)
    assert criteria.wb2s(np.array(-3.0), np.array(-500.0), log_scale) == pytest.approx(303.0)
