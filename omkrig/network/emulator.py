"""The kriging models that stand in for one block, or for blocks that share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from omkrig.arrays import Array
from omkrig.infill.box import clearance
from omkrig.kriging.fit import fit
from omkrig.kriging.likelihood import Hyperparameters
from omkrig.kriging.posterior import Posterior, SamplePath
from omkrig.kriging.reduction import Selection
from omkrig.kriging.reduction_model import believe, fit_reduced
from omkrig.network.parts import Block, Run

_BOUNDARY_SHARPNESS = 4.0


@dataclass(frozen=True)
class Emulator:
    """One model per target, so that each has its own length scales.

    Methods take features (m, dimension) in the block's units. `succeeded` and `failed` hold the
    features of its true runs, scaled by `lower` and `span` as the models see them. They hold
    every run, and so does each model's `x`, even when the models are trained on a selection.
    """

    lower: Array
    span: Array
    models: tuple[Posterior, ...]
    succeeded: Array
    failed: Array
    template: Any = None

    @classmethod
    def train(
        cls,
        block: Block,
        runs: Sequence[Run],
        template: Any = None,
        starts: Sequence[Hyperparameters | None] | None = None,
        select: Callable[[Array, Array], Selection | None] | None = None,
    ) -> "Emulator":
        """Learn from runs of the block's family, at least one of which succeeded.

        `select` gets the scaled features and the targets of those that did, and may pick some.
        """
        designs, inputs = np.array([r.design for r in runs]), np.array([r.inputs for r in runs])
        features = block.features(designs.T, inputs.T).T.copy()  # all runs at once, as columns
        good = np.array([run.failure is None for run in runs])
        targets = np.array([run.outputs[block.targets] for run in runs])[good]
        lower = np.where(np.isnan(block.lower), features.min(axis=0), block.lower)
        span = np.where(np.isnan(block.upper), features.max(axis=0), block.upper) - lower
        span = np.where(span > 0.0, span, np.where(lower == 0.0, 1.0, np.abs(lower)))
        x = (features - lower) / span
        starts = starts or [None] * len(block.targets)
        known = x[good]
        selection = select(known, targets) if select else None
        models = [
            fit_reduced(known, y, selection, template, start)
            if selection
            else fit(known, y, template, start)
            for y, start in zip(targets.T, starts, strict=True)
        ]
        return cls(lower, span, tuple(models), known, x[~good], template)

    def scaled(self, features: Array) -> Array:
        return (features - self.lower) / self.span

    def mean(self, features: Array) -> Array:
        """(m, targets)."""
        x = self.scaled(features)
        return np.array([model.mean(x) for model in self.models]).T

    def predict(self, features: Array) -> tuple[Array, Array]:
        """Mean and standard deviation, each (m, targets)."""
        x = self.scaled(features)
        moments = np.array([model.predict(x) for model in self.models])
        return moments[:, 0].T, moments[:, 1].T

    def drawn(self, rng: np.random.Generator) -> "Emulator":
        """An emulator whose models are each one function drawn from the posterior."""
        return replace(self, models=tuple(SamplePath(model, rng) for model in self.models))

    def believing(self, features: Array) -> "Emulator":
        """These models as if runs at the features had returned what they predict."""
        x = self.scaled(features[np.isfinite(features).all(axis=1)])
        return replace(self, models=tuple(believe(m, x, self.template) for m in self.models))

    def log_success(self, features: Array) -> Array:
        """The log chance (m,) that a run succeeds, from its nearest success and nearest failure.

        It is a half midway between the two and zero at a failure. So a search bisects towards the
        edge of a failing region, and the shadow of a lone failure shrinks as runs succeed near it.
        """
        if not len(self.failed):
            return np.zeros(len(features))
        x = self.scaled(features)
        to_success, to_failure = clearance(x, self.succeeded), clearance(x, self.failed)
        lead = (to_failure - to_success) / np.maximum(np.minimum(to_failure, to_success), 1e-12)
        return log_ndtr(_BOUNDARY_SHARPNESS * lead)
