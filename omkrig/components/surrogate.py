"""SMTSurrogate."""

from typing import Any

import numpy as np
from openmdao.surrogate_models.surrogate_model import SurrogateModel

from omkrig.arrays import Array
from omkrig.components.surface import Surface
from omkrig.errors import SetupError


class SMTSurrogate(SurrogateModel):
    """Kriging for `om.MetaModelUnStructuredComp`, in place of `om.KrigingSurrogate`.

    Each output entry has its own length scales.
    """

    def _declare_options(self) -> None:
        self.options.declare(
            "eval_rmse",
            default=False,
            types=bool,
            desc="Have `predict` also return the standard deviation, which the component then "
            "keeps as the output's 'rmse' metadata.",
        )
        self.options.declare(
            "surrogate",
            default=None,
            desc="An SMT model that gives variances, as a template. Default: KRG.",
        )

    def train(self, x: Any, y: Any) -> None:
        """Learn y (n, outputs) over x (n, inputs)."""
        x, y = np.array(x, dtype=float), np.array(y, dtype=float)
        if x.ndim == 0 or y.ndim == 0 or len(x) != len(y) or len(x) < 2:
            raise SetupError(
                f"SMTSurrogate needs two or more points, a row for each, but x has shape {x.shape} "
                f"and y has shape {y.shape}."
            )
        x, y = x.reshape(len(x), -1), y.reshape(len(y), -1)
        for row in np.flatnonzero(~np.isfinite(np.hstack([x, y])).all(axis=1)):
            raise SetupError(f"Training point {row} holds NaN or inf. Leave it out.")
        self._surface = Surface(x, y, self.options["surrogate"])
        super().train(x, y)

    def predict(self, x: Any) -> Array | tuple[Array, Array]:
        """The mean (m, outputs) at x (inputs,) or (m, inputs); with `eval_rmse`, also the std."""
        points = self._points(x)
        mean = self._surface.mean(points)
        return (mean, self._surface.std(points)) if self.options["eval_rmse"] else mean

    def linearize(self, x: Any) -> Array:
        """The mean's Jacobian (outputs, inputs) at one point."""
        points = self._points(x)
        return self._surface.mean_jacobian(points)[0]

    def _points(self, x: Any) -> Array:
        super().predict(x)  # raises if there has been no training
        points, inputs = np.atleast_2d(x), len(self._surface.lower)
        if points.shape[1:] != (inputs,):
            raise ValueError(f"SMTSurrogate has {inputs} inputs, but x has shape {np.shape(x)}.")
        return points
