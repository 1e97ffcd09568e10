import numpy as np
import pytest
from smt.surrogate_models import KPLS, KRG

from omkrig.kriging.derivatives import mean_gradient, std_gradient
from omkrig.kriging.fit import fit
from omkrig.kriging.kernels import NAMES
from omkrig.kriging.precise import precise_mean, precise_std

X, POINTS = np.split(np.random.default_rng(0).random((24, 3)), [18])
Y = np.sin(7.0 * X[:, 0]) + np.abs(X[:, 1] - 0.4) * np.cos(5.0 * X[:, 2])

TEMPLATES = {
    **{name: KRG(corr=name) for name in NAMES},
    "linear": KRG(poly="linear"),
    "quadratic": KRG(poly="quadratic", corr="matern52"),
    "KPLS": KPLS(n_comp=2, n_start=1),
    "KPLS without derivatives": KPLS(n_comp=2, n_start=1, poly="quadratic"),
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_gradients_match_differences(name):
    model, step = fit(X, Y, TEMPLATES[name]), 1e-6
    rises = [
        np.subtract(model.predict(POINTS + move), model.predict(POINTS - move))
        for move in step * np.eye(3)
    ]
    mean, std = np.transpose(rises, (1, 2, 0)) / (2.0 * step)
    np.testing.assert_allclose(mean_gradient(model, POINTS), mean, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(std_gradient(model, POINTS), std, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", [*NAMES, "quadratic"])
def test_precise_predictions_match_smt(name):
    model = fit(X, Y, TEMPLATES[name])
    mean, variance = model.smt.predict_values(POINTS), model.smt.predict_variances(POINTS)
    if name == "quadratic":  # SMT's variance leaves out the covariances of a trend's coefficients
        variance = model.predict(POINTS)[1] ** 2
    np.testing.assert_allclose(precise_mean(model, POINTS), mean.ravel(), 1e-7)
    np.testing.assert_allclose(precise_std(model, POINTS) ** 2, variance.ravel(), 1e-6)


def test_gradients_match_smt():
    model = fit(X, Y, KRG())
    std = model.predict(POINTS)[1]
    for axis in range(3):
        mean = model.smt.predict_derivatives(POINTS, axis).ravel()
        variance = model.smt.predict_variance_derivatives(POINTS, axis).ravel()
        np.testing.assert_allclose(mean_gradient(model, POINTS)[:, axis], mean, 1e-7)
        np.testing.assert_allclose(std_gradient(model, POINTS)[:, axis], variance / (2 * std), 1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_gradients_are_finite_at_the_data(name):
    model = fit(X, Y, TEMPLATES[name])
    assert np.isfinite([mean_gradient(model, X), std_gradient(model, X)]).all()
