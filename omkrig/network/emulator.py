"""The kriging models that stand in for one block, or for blocks that share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from omkrig.arrays import Array
from omkrig.infill.box import clearance
from omkrig.kriging.fit import fit
from omkrig.kriging.likelihood import Hyperparameters
from omkrig.kriging.posterior import Posterior
from omkrig.kriging.reduction import Selection
from omkrig.kriging.reduction_model import believe, fit_reduced
from omkrig.network import pod
from omkrig.network.parts import Block, Run
from omkrig.network.pod import Basis

_BOUNDARY_SHARPNESS = 4.0
# Later modes of the outputs are faint, and borrow the length scales of the last of these.
_SEARCHED_MODES = 6
# Coordinates are shares of their fields' spread, so the first mode ranges over about this much.
_MODE_SPAN = 3.0


@dataclass(frozen=True)
class Emulator:
    """One model per reduced target, so that each has its own length scales.

    `inputs` reduces the block's features and `outputs` expands its targets; without fields they
    change nothing. Methods take reduced features (m, d) and give reduced targets. `succeeded` and
    `failed` hold those of its true runs, scaled by `lower` and `span` as the models see them. They
    hold every run, and so does each model's `x`, even when the models are trained on a selection.
    `lost` is the root mean square, by target, of what the reduction took from the runs.
    """

    lower: Array
    span: Array
    models: tuple[Posterior, ...]
    succeeded: Array
    failed: Array
    inputs: Basis
    outputs: Basis
    lost: Array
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
        frame, targets = cls.untrained(block, runs, template)
        known, searched = frame.succeeded, len(frame.outputs.plain) + _SEARCHED_MODES
        selection = select(known, targets) if select else None
        models: list[Posterior] = []
        # The number of modes changes as runs arrive.
        for y, start in zip(targets.T, chain(starts or (), repeat(None)), strict=False):
            if selection:
                models.append(fit_reduced(known, y, selection, template, start))
            elif len(models) < searched:
                models.append(fit(known, y, template, start))
            else:
                models.append(fit(known, y, template, models[-1].hyperparameters, search=False))
        return replace(frame, models=tuple(models))

    @classmethod
    def untrained(
        cls, block: Block, runs: Sequence[Run], template: Any = None
    ) -> tuple["Emulator", Array]:
        """An emulator with no models yet, and the reduced targets of the runs that succeeded."""
        features, good = features_of(block, runs), np.array([run.failure is None for run in runs])
        targets = np.array([run.outputs[block.targets] for run in runs])[good]
        inputs = Basis.of(features[good], block.feature_fields, pod.INPUTS)
        outputs = Basis.of(targets, block.target_fields, pod.OUTPUTS)
        features = inputs.reduce(features)
        lower, span = _ranges(block, inputs, features)
        x, lost = (features - lower) / span, np.sqrt((outputs.lost(targets) ** 2).mean(axis=0))
        frame = cls(lower, span, (), x[good], x[~good], inputs, outputs, lost, template)
        return frame, outputs.reduce(targets)

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """The reduced targets of recent runs, and the size of a large change in them."""
        values = np.array([model.y for model in self.models]).T
        middle = np.median(values[len(values) // 2 :], axis=0)
        scale = np.maximum(values.std(axis=0), 0.01 * np.abs(middle))
        scale[len(self.outputs.plain) :] = 1.0  # coordinates are shares of the fields' spread
        return middle, np.where(scale > 0.0, scale, 1.0)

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


def features_of(block: Block, runs: Sequence[Run]) -> Array:
    """(runs, dimension)."""
    designs, inputs = np.array([r.design for r in runs]), np.array([r.inputs for r in runs])
    return block.features(designs.T, inputs.T).T.copy()  # all runs at once, as columns


def _ranges(block: Block, inputs: Basis, features: Array) -> tuple[Array, Array]:
    """The lower end and the span of each column of the reduced features."""
    lower, upper = (
        np.append(side[inputs.plain], np.full(inputs.modes, np.nan))
        for side in (block.lower, block.upper)
    )
    lower = np.where(np.isnan(lower), features.min(axis=0), lower)
    span = np.where(np.isnan(upper), features.max(axis=0), upper) - lower
    # Stretched to a unit each, the faintest mode would seem to matter as much as the first.
    span[len(inputs.plain) :] = _MODE_SPAN
    lower[len(inputs.plain) :] = -_MODE_SPAN / 2.0
    return lower, np.where(span > 0.0, span, np.where(lower == 0.0, 1.0, np.abs(lower)))
