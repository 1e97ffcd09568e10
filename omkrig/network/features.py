"""Which inputs and outputs of each block its kriging models need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omkrig.arrays import Array
from omkrig.errors import SetupError
from omkrig.network.fields import check_entries, with_fields
from omkrig.network.network import Network
from omkrig.network.parts import Block, Link, Node, Values, gather

MAX_FEATURES = 100
MAX_TARGETS = 500

_BASE_DESIGNS = 8
_RANDOM_DESIGNS = 64


@dataclass(frozen=True)
class _Survey:
    """How one block's input entries (n,) behave over the design space."""

    lower: Array
    upper: Array
    coupled: Array
    drivers: Array  # indices of the design entries that move any of them


def describe_blocks(
    network: Network,
    nodes: Sequence[Node],
    shared: Sequence[Sequence[str]],
    coupled: set[str],
    read: Sequence[Link],
    crowded: set[str],
) -> dict[str, Block]:
    """Turn expensive nodes into blocks.

    `network.upstream` is all of the cheap rest that depends on no block. `coupled` names the
    variables that do depend on one, and `read` holds every link that a response depends on.
    `crowded` names the nodes in loops of too many unknowns.
    """
    for node in nodes:
        couplings = {link.source: link.size for link in node.inputs if link.source in coupled}
        check_entries(node.name, sum(couplings.values()), int(_is_read(node.outputs, read).sum()))
    points = _survey_points(network)
    with np.errstate(all="ignore"):
        values = network.prepare(network.space.to_designs(points))
    by_name = {node.name: node for node in nodes}
    alone = [[name] for name in by_name if not any(name in names for names in shared)]
    blocks = {}
    for names in [*shared, *alone]:
        members = [by_name[name] for name in names]
        _check_alike(members)
        surveys = [_survey(network, member, values, len(points), coupled) for member in members]
        for block in _family(network, members, surveys, read):
            block = with_fields(block, not crowded.isdisjoint(names))
            _check_size(block)
            blocks[block.name] = block
    return blocks


def _survey_points(network: Network) -> Array:
    """Base points, each again with one axis moved, then random points and two corners."""
    box, rng = network.space.box, np.random.default_rng(0)
    bases = box.snap(rng.random((_BASE_DESIGNS, box.dimension)))
    far = np.where(box.steps > 0, bases < 0.5, (bases + 0.5) % 1.0)
    moved = [np.where(axis, far, bases) for axis in np.eye(box.dimension, dtype=bool)]
    corners = np.outer([0.0, 1.0], np.ones(box.dimension))
    return np.vstack([bases, *moved, box.scatter(_RANDOM_DESIGNS, rng), corners])


def _survey(network: Network, node: Node, values: Values, rows: int, coupled: set[str]) -> _Survey:
    inputs = gather(node.inputs, values, rows)
    sizes = [link.size for link in node.inputs]
    is_coupled = np.repeat([link.source in coupled for link in node.inputs], sizes).astype(bool)
    inputs[:, is_coupled] = 0.0
    inputs[~np.isfinite(inputs)] = np.nan
    axes = network.space.box.dimension
    trials = inputs[: _BASE_DESIGNS * (axes + 1)].reshape(axes + 1, _BASE_DESIGNS, sum(sizes))
    drivers = np.flatnonzero(network.space.free)[(trials[1:] != trials[0]).any(axis=(1, 2))]
    return _Survey(np.fmin.reduce(inputs), np.fmax.reduce(inputs), is_coupled, drivers)


def _family(
    network: Network, members: Sequence[Node], surveys: Sequence[_Survey], read: Sequence[Link]
) -> list[Block]:
    # Over a shared set, an input that each member holds fixed still varies if their values differ.
    lower = np.min([survey.lower for survey in surveys], axis=0)
    upper = np.max([survey.upper for survey in surveys], axis=0)
    coupled = np.any([survey.coupled for survey in surveys], axis=0)
    designed = (upper > lower) & ~coupled
    from_design = np.empty(0, dtype=int)
    if len(members) == 1:
        first = _first_reading(members[0].inputs)
        designed, coupled = designed & first, coupled & first
        if 0 < len(surveys[0].drivers) < designed.sum():
            from_design, designed = surveys[0].drivers, np.zeros_like(designed)
    from_inputs = np.flatnonzero(designed | coupled)
    lower[coupled] = upper[coupled] = np.nan
    targets = np.flatnonzero(np.any([_is_read(member.outputs, read) for member in members], axis=0))
    return [
        Block(
            member.name,
            member.inputs,
            member.outputs,
            family=members[0].name,
            design_features=from_design,
            input_features=from_inputs,
            targets=targets,
            lower=np.concatenate([network.space.lower[from_design], lower[from_inputs]]),
            upper=np.concatenate([network.space.upper[from_design], upper[from_inputs]]),
        )
        for member in members
    ]


def _first_reading(links: Sequence[Link]) -> Array:
    """A mask that is False where an entry repeats an earlier reading of the same source entry."""
    entries = [(link.source, index) for link in links for index in link.indices.tolist()]
    first = {entry: position for position, entry in reversed(list(enumerate(entries)))}
    return np.isin(np.arange(len(entries)), list(first.values()))


def _is_read(outputs: Sequence[Link], read: Sequence[Link]) -> Array:
    masks = {link.source: np.zeros(link.size, dtype=bool) for link in outputs}
    for link in read:
        if link.source in masks:
            masks[link.source][link.indices] = True
    return np.concatenate([np.empty(0, dtype=bool), *masks.values()])


def _check_alike(members: Sequence[Node]) -> None:
    def signature(node: Node) -> list[list[tuple[int, str | None]]]:
        return [
            [(link.size, link.units) for link in links] for links in (node.inputs, node.outputs)
        ]

    for member in members[1:]:
        if signature(member) != signature(members[0]):
            raise SetupError(
                f"'{members[0].name}' and '{member.name}' cannot share a model: their inputs or "
                "outputs differ in number, size or units. Take one of them out of `shared`."
            )


def _check_size(block: Block) -> None:
    if len(block.targets) and block.plain_dimension > MAX_FEATURES:
        raise SetupError(
            f"'{block.name}' has {block.plain_dimension} varying inputs, and the limit is "
            f"{MAX_FEATURES}. Use fewer design variables, or name a larger group with fewer inputs."
        )
    if (plain := block.plain_targets) > MAX_TARGETS:
        raise SetupError(
            f"The responses depend on {plain} separate outputs of '{block.name}', and the limit is "
            f"{MAX_TARGETS}. Join them into an array, or aggregate them inside the block."
        )
