import numpy as np
import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from scipy.stats import qmc
from smt.surrogate_models import KPLS, LS

import omkrig
from omkrig.components import surface

X = qmc.LatinHypercube(2, seed=0).random(40) * [2.0, 300.0] + [0.0, 1000.0]
TOLERANCE = 1e-6 if np.finfo(np.longdouble).eps < 1e-17 else 1e-3


def truth(x):
    """One smooth and one wavy output."""
    a, b = x[..., 0], (x[..., 1] - 1000.0) / 300.0
    return np.stack([a * np.exp(b), np.sin(4.0 * a) + b], axis=-1)


def meta_model(surrogate, points):
    size = len(points)
    comp = om.MetaModelUnStructuredComp(default_surrogate=surrogate, vec_size=size)
    comp.add_input("a", points[:, 0], training_data=X[:, 0])
    comp.add_input("b", points[:, 1], training_data=X[:, 1])
    comp.add_output("y", np.zeros((size, 2) if size > 1 else 2), training_data=truth(X))
    problem = om.Problem()
    problem.model.add_subsystem("comp", comp, promotes=["*"])
    problem.setup(force_alloc_complex=True)
    problem.run_model()
    return problem


@pytest.mark.parametrize("size", [1, 3])
def test_stands_in_for_kriging_surrogate(size, monkeypatch):
    monkeypatch.setenv("OPENMDAO_CHECK_ALL_PARTIALS", "1")  # or OpenMDAO skips its own components
    points = np.array([[0.7, 1100.0], [1.2, 1250.0], [1.6, 1180.0]])[:size]
    ours = meta_model(omkrig.SMTSurrogate(eval_rmse=True), points)
    stock = meta_model(om.KrigingSurrogate(eval_rmse=True), points)
    assert ours["y"].shape == stock["y"].shape
    np.testing.assert_allclose(ours["y"].reshape(size, 2), truth(points), atol=5e-3)
    rmse = np.reshape(ours.model.comp._metadata("y")["rmse"], (size, 2))
    assert (rmse > 0.0).all()
    assert (np.abs(ours["y"] - truth(points)) < 6.0 * rmse).all()
    checked = ours.check_partials(out_stream=None, form="central", step=1e-4, step_calc="rel")
    assert checked["comp"].keys() == {("y", "a"), ("y", "b")}
    assert_check_partials(checked, atol=TOLERANCE, rtol=TOLERANCE)


def test_jacobian_is_that_of_the_true_function():
    surrogate = omkrig.SMTSurrogate()
    surrogate.train(X, truth(X))
    a, b = 0.9, 0.5
    expected = [[np.exp(b), a * np.exp(b) / 300.0], [4.0 * np.cos(4.0 * a), 1.0 / 300.0]]
    np.testing.assert_allclose(surrogate.linearize([a, 1150.0]), expected, rtol=2e-2)


def test_a_complex_step_gives_the_slope():
    surrogate = omkrig.SMTSurrogate()
    surrogate.train(X, truth(X))
    rise = surrogate.predict([0.9001, 1150.0]) - surrogate.predict([0.8999, 1150.0])
    stepped = surrogate.predict(np.array([0.9 + 1e-30j, 1150.0]))
    np.testing.assert_allclose(stepped.imag / 1e-30, rise / 2e-4, rtol=1e-4)


def test_other_smt_models_serve_as_templates():
    template = KPLS(n_comp=2, n_start=1)
    surrogate = omkrig.SMTSurrogate(surrogate=template)
    surrogate.train(X[:15], truth(X[:15])[:, :1])
    assert surrogate.predict([1.0, 1150.0])[0, 0] == pytest.approx(np.exp(0.5), rel=0.02)
    assert not template.training_points


@pytest.mark.filterwarnings("error")
def test_duplicates_and_constants_fit_quietly():
    x = np.column_stack([np.vstack([X, X[:3], X[:3] + 1e-12]), np.full(46, 7.0)])
    surrogate = omkrig.SMTSurrogate()
    surrogate.train(x, np.column_stack([truth(x)[:, 0], np.full(46, 3.0)]))
    np.testing.assert_allclose(surrogate.predict([1.0, 1150.0, 7.0]), [[np.exp(0.5), 3.0]], 1e-3)
    jacobian = surrogate.linearize([1.0, 1150.0, 7.0])
    assert not jacobian[1].any() and not jacobian[:, 2].any()


def test_data_beyond_the_searched_sample_are_learnt(monkeypatch):
    monkeypatch.setattr(surface, "_SEARCH_POINTS", 15)
    surrogate = omkrig.SMTSurrogate()
    surrogate.train(X, truth(X))
    np.testing.assert_allclose(surrogate.predict(X), truth(X), atol=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        (X[:1], truth(X[:1]), {}, "two or more points"),
        (X, truth(X[:5]), {}, r"shape \(5, 2\)"),
        (X[:3], [1.0, np.nan, 2.0], {}, "point 1 holds NaN"),
        (np.ones((3, 2)), [1.0, 2.0, 3.0], {}, "No input varies"),
        (X, truth(X), {"surrogate": LS()}, "gives variances"),
        (np.arange(5001.0), np.arange(5001.0), {}, "the limit is 5000"),
    ],
)
def test_bad_training_is_refused(x, y, options, message):
    with pytest.raises(omkrig.SetupError, match=message):
        omkrig.SMTSurrogate(**options).train(x, y)


def test_bad_prediction_is_refused():
    surrogate = omkrig.SMTSurrogate()
    with pytest.raises(RuntimeError, match="has not been trained"):
        surrogate.predict([1.0, 2.0])
    surrogate.train(X[:5], truth(X[:5]))
    with pytest.raises(ValueError, match="has 2 inputs"):
        surrogate.predict([1.0])
