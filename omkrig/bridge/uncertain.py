"""Uncertain inputs in a model, and what depends on them."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from omkrig.arrays import Array
from omkrig.bridge.storage import Storage, conversion
from omkrig.errors import SetupError, suggest
from omkrig.network.parts import Link
from omkrig.network.space import Variable


def read_uncertain(
    storage: Storage, name: str, lower: Any, upper: Any, units: str | None
) -> tuple[Variable, Link]:
    """The nominal value is the one that the model holds, or the middle if that is out of bounds."""
    source = find_source(storage, name)
    if source in storage.discrete_outputs:
        raise SetupError(f"Uncertain input '{name}' is discrete. Make it a continuous input.")
    if not storage.is_independent(source):
        raise SetupError(
            f"Uncertain input '{name}' is computed by '{source}'. Name an unconnected input or "
            "an output of an IndepVarComp."
        )
    scaling = convert(name, storage.units(source), units)
    entries = np.arange(len(storage.get(source)))
    link = Link(name, source, entries, *scaling, units or storage.units(source))
    lower = spread_over(lower, link.size, f"`lower` of '{name}'")
    upper = spread_over(upper, link.size, f"`upper` of '{name}'")
    if (lower > upper).any():
        raise SetupError(f"Uncertain input '{name}' has `lower` above `upper`. Correct its bounds.")
    held = link.read({source: storage.get(source)[None]})[0]
    inside = np.clip(held, lower, upper)
    nominal = np.where(np.abs(held - inside) <= 1e-9 * (upper - lower), inside, (lower + upper) / 2)
    return Variable(name, lower, upper, nominal, link.units, uncertain=True), link


def find_source(storage: Storage, name: str) -> str:
    """The output that holds the value of a variable, given by its promoted or absolute name."""
    names = [*storage.outputs, *storage.discrete_outputs, *storage.connections]
    matches = [known for known in names if name in (known, storage.label(known))]
    if not matches:
        labels = {storage.label(known) for known in names}
        raise SetupError(f"The model has no variable '{name}'. {suggest(name, labels)}")
    return storage.connections.get(matches[0], matches[0])


def convert(name: str, own: str | None, given: str | None) -> tuple[float, float]:
    """As `conversion`, for units that a user gave for the variable `name`."""
    if own is None and given is not None:
        raise SetupError(f"'{name}' has no units, so none can be given for it. Leave `units` out.")
    try:
        return conversion(own, given)
    except (TypeError, ValueError):
        raise SetupError(
            f"'{name}' is in '{own}', which cannot be converted to '{given}'. Correct `units`."
        ) from None


def spread_over(value: Any, size: int, what: str) -> Array:
    """One finite number, or one for each entry, as an array (size,)."""
    try:
        entries = np.broadcast_to(np.asarray(value, dtype=float).ravel(), size).copy()
    except (TypeError, ValueError):
        entries = np.array([np.nan])
    if not np.isfinite(entries).all():
        several = f", or {size} of them" if size > 1 else ""
        raise SetupError(f"{what} must be one finite number{several}, not {value!r}.")
    return entries


def first_cause(storage: Storage, response: Link, causes: Sequence[Link]) -> str | None:
    """The name of the first of `causes` from whose entries connections lead to the response.

    Every output of a component is taken to depend on all of its inputs.
    """
    graph = nx.DiGraph()
    graph.add_edges_from((_owner(out), _owner(name)) for name, out in storage.connections.items())
    for cause in causes:
        readers = [
            _owner(name)
            for name, source in storage.connections.items()
            if source == cause.source and overlap(storage.link(name), cause)
        ]
        reached = {owner for layer in nx.bfs_layers(graph, readers) for owner in layer}
        if overlap(response, cause) or _owner(response.source) in reached:
            return cause.name
    return None


def overlap(first: Link, second: Link) -> bool:
    """Whether two links read any entry in common."""
    return first.source == second.source and bool(np.isin(first.indices, second.indices).any())


def _owner(name: str) -> str:
    return name.rpartition(".")[0]
