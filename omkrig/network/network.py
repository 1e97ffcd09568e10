"""A model as stages in order, and how a batch of designs passes through them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from omkrig.arrays import Array
from omkrig.network.goals import Goals
from omkrig.network.loops import fixed_point
from omkrig.network.parts import (
    DESIGN,
    Block,
    CheapFailure,
    Link,
    Loop,
    Stage,
    Values,
    gather,
    nodes_of,
    scatter,
    sources,
)
from omkrig.network.space import Space

# emulate(block, features (m, dimension), rows (m,)) gives the block's targets (m, targets).
# `rows` says which row of the batch each feature row belongs to.
Emulate = Callable[[Block, Array, Array], Array]
# By loop name: a first guess (k,) of its unknowns, and the size (k,) of a large change in them.
Guesses = Mapping[str, tuple[Array, Array]]

_CHEAP_LOOP_TOLERANCE = 1e-11
_EMULATED_LOOP_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Network:
    """Everything in a model that can change during a study.

    `baseline` holds a value (1, size) of every variable. `design_links` and `response_links` read
    the designs and the responses, in declared units. `stages` is the whole model in running order.
    Of these, a prediction needs only `upstream`, which depends on no block, then `downstream`.
    """

    space: Space
    goals: Goals
    baseline: Values
    design_links: tuple[Link, ...]
    response_links: tuple[Link, ...]
    stages: tuple[Stage, ...] = ()
    upstream: tuple[Stage, ...] = ()
    downstream: tuple[Stage, ...] = ()

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """Every block, including any on which no response depends."""
        return {node.name: node for node in nodes_of(self.stages) if isinstance(node, Block)}

    @cached_property
    def families(self) -> dict[str, list[Block]]:
        """The blocks that responses depend on, by the kriging models that they share."""
        families: dict[str, list[Block]] = {}
        for block in self.active:
            families.setdefault(block.family, []).append(block)
        return families

    @cached_property
    def active(self) -> list[Block]:
        """The blocks that responses depend on, in running order."""
        return [node for node in nodes_of(self.downstream) if isinstance(node, Block)]

    @cached_property
    def feedback(self) -> list[Loop]:
        """The loops that pass through a block."""
        return [stage for stage in self.stages if isinstance(stage, Loop) and stage.blocks]

    @cached_property
    def width(self) -> int:
        """How many numbers one row of a prediction holds."""
        nodes = nodes_of(self.upstream + self.downstream)
        links = [n.target_links if isinstance(n, Block) else n.outputs for n in nodes]
        names = sources(self.design_links).union(*map(sources, links))
        return sum(self.baseline[name].size for name in names)

    def place(self, designs: Array) -> Values:
        """The baseline with designs (B, entries) put in."""
        values = {**self.baseline, DESIGN: designs}
        scatter(self.design_links, values, designs)
        return values

    def prepare(self, designs: Array) -> Values:
        """The values that designs (B, entries) determine without any block."""
        values = self.place(designs)
        propagate(self.upstream, values, np.arange(len(designs)))
        return values

    def responses(self, values: Values) -> Array:
        """(B, R)."""
        return gather(self.response_links, values, len(values[DESIGN]))


def propagate(
    stages: Sequence[Stage],
    values: Values,
    rows: Array,
    emulate: Emulate | None = None,
    guesses: Guesses | None = None,
    strict: bool = False,
) -> None:
    """Run the stages on a batch, in place. `rows` (B,) is passed on to `emulate`."""
    for stage in stages:
        if isinstance(stage, Loop):
            _converge(stage, values, rows, emulate, guesses or {})
            if strict and np.isnan(gather(stage.unknowns, values, len(rows))).any():
                raise CheapFailure(f"The loop through {stage.name} did not converge.")
        elif isinstance(stage, Block):
            _emulate_together([stage], values, rows, emulate)
        else:
            stage.evaluate(values, len(rows), strict)


def take(values: Values, rows: Array) -> Values:
    """These rows of a batch."""
    return {name: value if len(value) == 1 else value[rows] for name, value in values.items()}


def _emulate_together(
    blocks: Sequence[Block], values: Values, rows: Array, emulate: Emulate | None
) -> None:
    """All blocks read their features before any writes its targets, as in Jacobi iteration."""
    features = [gather(block.feature_links, values, len(rows)) for block in blocks]
    for block, block_features in zip(blocks, features, strict=True):
        assert emulate is not None
        scatter(block.target_links, values, emulate(block, block_features, rows))


def _converge(
    loop: Loop, values: Values, rows: Array, emulate: Emulate | None, guesses: Guesses
) -> None:
    def sweep(unknowns: Array, subset: Array) -> Array:
        trial = take(values, subset)
        scatter(loop.unknowns, trial, unknowns)
        propagate(loop.explicit, trial, rows[subset])
        corrections = loop.corrections(trial, len(subset))
        _emulate_together(loop.blocks, trial, rows[subset], emulate)
        return gather(loop.unknowns, trial | corrections, len(subset))

    if loop.name in guesses:
        guess, scale = guesses[loop.name]
        start = np.tile(guess, (len(rows), 1))
    else:
        start = gather(loop.unknowns, values, len(rows))
        scale = np.where(start[0] == 0.0, 1.0, np.abs(start[0]))
    tolerance = _EMULATED_LOOP_TOLERANCE if loop.blocks else _CHEAP_LOOP_TOLERANCE
    with np.errstate(all="ignore"):
        solution = fixed_point(sweep, start, scale, tolerance)
    scatter(loop.unknowns, values, solution)
    propagate(loop.explicit, values, rows)
    _emulate_together(loop.blocks, values, rows, emulate)
    scatter(loop.unknowns, values, solution)
