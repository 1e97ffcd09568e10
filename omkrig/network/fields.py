"""Which arrays are fields, that kriging sees only through a few coordinates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from omkrig.arrays import Array
from omkrig.errors import SetupError
from omkrig.network.parts import Block, Link, Loop, sources
from omkrig.network.space import slices

# The most entries of couplings that a block may read, and the most outputs that may be needed.
MAX_ENTRIES = 200_000
# The most entries of all objectives and constraints, each of which the searches weigh.
MAX_RESPONSES = 5_000
# The most unknowns that a loop may have outside its fields.
MAX_COUPLINGS = 40

# Arrays are reduced where a block reads more couplings, or has more targets, than these.
_PLAIN_COUPLINGS = 20
_PLAIN_TARGETS = 100
# A shorter array, such as a point or a force, always keeps its entries.
_SHORTEST_FIELD = 4

T = TypeVar("T")


def check_entries(name: str, couplings: int, targets: int) -> None:
    """Refuse a block whose fields are too large to keep for every run."""
    for count, what in ((couplings, "reads"), (targets, "passes on")):
        if count > MAX_ENTRIES:
            raise SetupError(
                f"'{name}' {what} fields of {count:,} entries, and the limit is {MAX_ENTRIES:,}. "
                "Name a group that exchanges less in `expensive`: a surface and not a volume, say."
            )


def check_responses(links: Sequence[Link]) -> None:
    if (count := sum(link.size for link in links)) > MAX_RESPONSES:
        largest = max(links, key=lambda link: link.size)
        raise SetupError(
            f"The objectives and constraints have {count:,} entries, and the limit is "
            f"{MAX_RESPONSES:,}. Aggregate '{largest.name}', for example with om.KSComp."
        )


def with_fields(block: Block, crowded: bool) -> Block:
    """The block with its fields marked. `crowded` says that it is in a loop of many unknowns."""
    coupled = np.isnan(block.lower)
    if np.count_nonzero(coupled) > _PLAIN_COUPLINGS:
        block = replace(block, feature_fields=_arrays(block.feature_links, coupled))
    if crowded or len(block.targets) > _PLAIN_TARGETS:
        everything = np.ones(len(block.targets), dtype=bool)
        block = replace(block, target_fields=_arrays(block.target_links, everything))
    return block


def is_crowded(loop: Loop) -> bool:
    return sum(link.size for link in loop.unknowns) > MAX_COUPLINGS


def field_unknowns(loop: Loop) -> list[Link]:
    """The unknowns of a loop that are fields, or that cheap components may turn into one."""
    cheap = sources(loop.cheap_unknowns)
    arrays = [k for k in loop.unknowns if k.size >= _SHORTEST_FIELD and k.source not in cheap]
    return arrays if loop.has_fields else []


def plain_unknowns(loop: Loop) -> int:
    """How many unknowns of a loop are solved for one by one."""
    total = sum(link.size for link in loop.unknowns)
    return total - sum(link.size for link in field_unknowns(loop))


def field_links(links: Sequence[Link], fields: Sequence[Sequence[int]]) -> list[Link]:
    """Those of a block's feature or target links that are among its `fields`."""
    chosen, spans = set(map(tuple, fields)), slices([link.size for link in links])
    return [link for link, s in zip(links, spans, strict=True) if (s.start, s.stop) in chosen]


def outside_fields(items: Sequence[T], fields: Sequence[Sequence[int]]) -> list[T]:
    """Of an item for each feature or target, those that are not in the `fields`."""
    kept = list(items)
    for start, stop in reversed(fields):
        del kept[start:stop]
    return kept


def _arrays(links: Sequence[Link], eligible: Array) -> tuple[tuple[int, int], ...]:
    return tuple(
        (span.start, span.stop)
        for span in slices([link.size for link in links])
        if span.stop - span.start >= _SHORTEST_FIELD and eligible[span].all()
    )
