"""From data and an SMT template to a trained model."""

import contextlib
import copy
import io
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from smt.surrogate_models import KRG

from omkrig.arrays import Array
from omkrig.errors import SetupError
from omkrig.kriging import kernels, likelihood
from omkrig.kriging.kernels import Kernel
from omkrig.kriging.likelihood import DEFAULT_PRIOR, Hyperparameters, Prior
from omkrig.kriging.posterior import (
    ConstantPosterior,
    DelegatedPosterior,
    FactoredPosterior,
    Posterior,
    WarpedPosterior,
    trend_terms,
)
from omkrig.kriging.warping import Warp

_DEFAULT_KERNELS = (Kernel("squar_exp"), Kernel("matern52"))
_SAME_POINT = 1e-9


def fit(
    x: Array,
    y: Array,
    template: Any = None,
    start: Hyperparameters | None = None,
    *,
    search: bool = True,
) -> Posterior:
    """Train a model of y (n,) over x (n, d), whose columns each span about one unit.

    `template` is an SMT model, which is left untouched. Without one, the kernel is Gaussian or
    Matérn 5/2, whichever is more probable; a `Prior` in its place sets their length scales' prior.
    `start` is an earlier fit's `hyperparameters`; with `search=False` they are kept as they are.
    """
    x, y = _distinct(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if np.ptp(y) <= 1e-13 * np.abs(y).max():
        return ConstantPosterior(x, y)
    prior = DEFAULT_PRIOR
    if isinstance(template, Prior):
        prior, template = template, None
    if not _is_plain_kriging(template):
        # SMT's other models fail on very small or degenerate data; plain kriging then stands in.
        with contextlib.suppress(Exception):
            return _delegate(x, y, template)
        template = None

    candidates: tuple[Kernel, ...] = _DEFAULT_KERNELS
    poly = "constant"
    if template is not None:
        candidates = (Kernel(template.options["corr"], template.options["pow_exp_power"]),)
        poly = _supported_trend(x, template.options["poly"])
    if search or start is None:
        trend = trend_terms(x - x.mean(axis=0), poly)
        start = likelihood.search(x, y, trend, candidates, start, prior)
    warp, kernel = Warp.of(y, start.bend), replace(candidates[0], name=start.kernel)
    model = _factorise(x, warp(y), kernel, poly, replace(start, bend=0.0))
    return WarpedPosterior(model, warp, y, start) if start.bend else model


def check_template(template: Any, inputs: int) -> None:
    """Refuse a `surrogate` that could not serve a block with this many inputs."""
    if template is None:
        return
    supports = getattr(template, "supports", None)
    if not isinstance(supports, dict) or not supports.get("variances"):
        raise SetupError(
            f"surrogate={template!r} is not an SMT model that gives variances. "
            "Pass an instance such as KRG(), KPLS() or GPX()."
        )
    if inputs and not _is_plain_kriging(template):
        size = len(trend_terms(np.ones((1, inputs)), _option(template, "poly", "constant")).T)
        x = np.random.default_rng(0).random((size + inputs + 4, inputs))
        try:
            _delegate(x, np.sin(3.0 * x).sum(axis=1), template).predict(x)
        except Exception as error:
            raise SetupError(
                f"surrogate={type(template).__name__} cannot be trained on {inputs} inputs "
                f"({error}). Change its options, or leave `surrogate` out."
            ) from error


def _option(template: Any, name: str, default: Any) -> Any:
    return template.options[name] if template.options.is_declared(name) else default


def _distinct(x: Array, y: Array) -> tuple[Array, Array]:
    """Keep the first of each set of points that cannot be told apart."""
    if x.shape[1] == 0:
        return x[:1], y[:1]
    keep = np.ones(len(x), dtype=bool)
    keep[KDTree(x).query_pairs(_SAME_POINT, output_type="ndarray")[:, 1]] = False
    return x[keep], y[keep]


def _is_plain_kriging(template: Any) -> bool:
    """Whether our own hyperparameter search and prediction cover this template."""
    if template is None:
        return True
    if type(template) is not KRG:
        return False
    options = template.options
    noisy = options["eval_noise"] or options["use_het_noise"] or np.any(options["noise0"])
    return options["corr"] in kernels.NAMES and options["hyper_opt"] != "NoOp" and not noisy


def _supported_trend(x: Array, poly: str) -> str:
    """The trend asked for, or a constant until the data determine it."""
    terms = trend_terms(x - x.mean(axis=0), poly)
    determined = len(x) > terms.shape[1] + 1 and np.linalg.cond(terms) < 1e6
    return poly if determined else "constant"


def _factorise(
    x: Array, y: Array, kernel: Kernel, poly: str, hyperparameters: Hyperparameters
) -> Posterior:
    """Hand the hyperparameters to SMT, raising the nugget if its factorisation fails."""
    scale = x.std(axis=0, ddof=1)
    scale[scale < 100.0 * np.finfo(float).eps] = 1.0  # as SMT standardises its inputs
    theta = (scale / np.exp(hyperparameters.log_lengths)) ** kernel.power
    nugget = max(np.exp(hyperparameters.log_nugget), likelihood.smallest_nugget(len(x)))
    while True:
        model = KRG(
            corr=kernel.name,
            pow_exp_power=kernel.pow_exp_power,
            poly=poly,
            theta0=theta,
            theta_bounds=[theta.min() / 2.0, theta.max() * 2.0],
            nugget=float(nugget),
            hyper_opt="NoOp",
            n_start=1,
        )
        try:
            _train(model, x, y)
            # SMT keeps every pair's distance by input: many times the factors, and no more use.
            model.D = model.ij = None
            # Its training helpers refer back to it. Dropped models would then pile up until the
            # garbage collector's rare full pass, which takes no account of arrays' sizes.
            model._mix_int_corr = model._likelihood_evaluator = None
            return FactoredPosterior(model, kernel, hyperparameters)
        except (ValueError, RuntimeError, KeyError, TypeError):
            if nugget > 1e-3:
                raise
            nugget *= 100.0


def _delegate(x: Array, y: Array, template: Any) -> Posterior:
    model = copy.deepcopy(template)
    _train(model, x, y)
    return DelegatedPosterior(model, x, y)


def _train(model: Any, x: Array, y: Array) -> None:
    model.options["print_global"] = False
    # SMT prints and warns from its numerical code, whatever its print options say.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.set_training_values(x, y[:, None])
        model.train()
