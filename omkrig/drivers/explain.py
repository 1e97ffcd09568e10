"""Saying how a driver reads a model, before any true run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from omkrig.drivers.base import KrigingDriver
from omkrig.drivers.sizing import plan_runs
from omkrig.errors import SetupError
from omkrig.network import pod
from omkrig.network.fields import field_links, field_unknowns, outside_fields
from omkrig.network.network import Network
from omkrig.network.parts import WHOLE_MODEL, Block, Link, Loop, entry_labels, nodes_of, sources

_LISTED = 12


def explain(problem: Any) -> None:
    """Print the blocks, what kriging sees of each, the loops, the exact rest, and a suggestion.

    The problem must be set up, with one of omkrig's drivers. No expensive subsystem is run.
    """
    driver = problem.driver
    if not isinstance(driver, KrigingDriver):
        raise SetupError(
            f"The problem's driver is {type(driver).__name__}. Give it one of omkrig's first, such "
            "as omkrig.BEGODriver(expensive=[...])."
        )
    problem.final_setup()
    network = driver._read_model().network
    lines = [line for block in network.blocks.values() for line in _about_block(network, block)]
    lines += [_about_loop(stage) for stage in network.stages if isinstance(stage, Loop)]
    exact = [node.name for node in nodes_of(network.stages) if not isinstance(node, Block)]
    lines.append(f"Kept exact: {_listing(exact)}")
    budgets = plan_runs(network, None, None, True, {})[0]
    lines.append(f"Suggested: {_suited_driver(network, type(driver).__name__)}, budget={budgets}")
    print("\n".join(lines))


def _about_block(network: Network, block: Block) -> list[str]:
    if block not in network.active:
        return [f"Block {block.name}: no response depends on it, so it is run once, at the result"]
    inputs, outputs = entry_labels(block.inputs), entry_labels(block.outputs)
    features = [f"{network.space.labels[entry]} (design)" for entry in block.design_features]
    features += [inputs[entry] for entry in block.input_features]
    coupled = np.isnan(block.lower)
    features = [
        f"{name} (coupling)" if c else name for name, c in zip(features, coupled, strict=True)
    ]
    sharing = f", sharing the models of {block.family}" if block.family != block.name else ""
    targets = [outputs[entry] for entry in block.targets]
    return [
        f"Block {block.name}{sharing}",
        f"  kriging inputs ({block.plain_dimension}): "
        + _listing(outside_fields(features, block.feature_fields)),
        *_about_fields(block.feature_links, block.feature_fields, pod.INPUTS),
        f"  kriging outputs ({block.plain_targets} of {len(outputs)}): "
        + _listing(outside_fields(targets, block.target_fields)),
        *_about_fields(block.target_links, block.target_fields, pod.OUTPUTS),
    ]


def _about_fields(
    links: Sequence[Link], fields: Sequence[Sequence[int]], truncation: pod.Truncation
) -> list[str]:
    names = [f"{link.name} ({link.size} entries)" for link in field_links(links, fields)]
    return [f"    and up to {truncation.most} modes of {_listing(names)}"] if names else []


def _about_loop(loop: Loop) -> str:
    kind, fields = "Feedback loop" if loop.blocks else "Cheap loop", field_unknowns(loop)
    unknowns = entry_labels([link for link in loop.unknowns if link.source not in sources(fields)])
    unknowns += [f"the field {link.name}" for link in fields]
    return f"{kind} through {loop.name}, solved for {_listing(unknowns)}"


def _suited_driver(network: Network, present: str) -> str:
    if present in ("RobustEGODriver", "ParetoEGODriver"):
        return present
    if network.feedback:
        return "EGMDODriver"
    return "EGODriver" if list(network.blocks) == [WHOLE_MODEL] else "BEGODriver"


def _listing(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return (", ".join(names[:_LISTED]) or "none") + more
