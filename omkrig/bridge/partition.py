"""Dividing a model into its expensive blocks and the subsystems of the cheap rest."""

import fnmatch
from collections.abc import Iterator, Sequence
from typing import Any

import networkx as nx
from openmdao.api import Group, ImplicitComponent, NonlinearRunOnce

from omkrig.errors import SetupError, suggest


def find_blocks(model: Group, patterns: Sequence[str]) -> list[str]:
    """The paths that the patterns name, in the model's order."""
    paths = [s.pathname for s in model.system_iter(recurse=True) if s.pathname != "_auto_ivc"]
    chosen: set[str] = set()
    for pattern in patterns:
        matches = [path for path in paths if fnmatch.fnmatchcase(path, pattern)]
        if not matches:
            raise SetupError(
                f"'{pattern}' in `expensive` matches no subsystem. {suggest(pattern, paths)}"
            )
        # A wildcard that matches a group matches its children too; the group is what is meant.
        chosen.update(path for path in matches if not any(inside(path, m) for m in matches))
    for path in chosen:
        for other in chosen:
            if inside(path, other):
                raise SetupError(
                    f"`expensive` names both '{other}' and '{path}', which lies inside it. "
                    "Keep one of them."
                )
    return [path for path in paths if path in chosen]


def find_shared(blocks: Sequence[str], shared: Sequence[Sequence[str]]) -> list[list[str]]:
    """The sets of blocks that share models, with patterns expanded."""
    sets: list[list[str]] = []
    for patterns in shared:
        if isinstance(patterns, str):
            raise SetupError(f"`shared` is a list of lists of paths. Write [{list(shared)!r}].")
        for pattern in patterns:
            if not fnmatch.filter(blocks, pattern):
                raise SetupError(
                    f"'{pattern}' in `shared` is not in `expensive`. {suggest(pattern, blocks)}"
                )
        members = [path for path in blocks if any(fnmatch.fnmatchcase(path, p) for p in patterns)]
        for path in members:
            if any(path in earlier for earlier in sets):
                raise SetupError(f"'{path}' is in two sets of `shared`. Merge the sets.")
        sets.append(members)
    return [members for members in sets if members]


def divide(system: Any, blocks: Sequence[str]) -> Iterator[Any]:
    """The subsystems to run alone: blocks, cheap groups that have a solver, and components."""
    holds_block = any(inside(block, system.pathname) for block in blocks)
    whole = not isinstance(system, Group) or (iterates(system) and not holds_block)
    if whole or system.pathname in blocks:
        yield system
    else:
        for child in system.system_iter(recurse=False):
            yield from divide(child, blocks)


def inside(path: str, group: str) -> bool:
    """Whether a path lies strictly inside a group. The root's path is empty."""
    return path != group and (not group or path.startswith(group + "."))


def iterates(system: Any) -> bool:
    solver = system.nonlinear_solver
    return solver is not None and not isinstance(solver, NonlinearRunOnce)


def needs_outer_solver(system: Any) -> bool:
    """Whether this is an implicit component that cannot find its own outputs."""
    if not isinstance(system, ImplicitComponent) or iterates(system):
        return False
    return type(system).solve_nonlinear is ImplicitComponent.solve_nonlinear


def check_self_contained(block: Any) -> None:
    """Refuse a block that only the solver of a group around it can converge."""
    if iterates(block):
        return
    unsolved = needs_outer_solver(block)
    if isinstance(block, Group):
        unsolved = not nx.is_directed_acyclic_graph(block.compute_sys_graph())
        for child in block.system_iter(recurse=False):
            check_self_contained(child)
    if unsolved:
        raise SetupError(
            f"'{block.pathname}' has no solver of its own, so it cannot be run alone. Give it a "
            "nonlinear solver, or put the group whose solver converges it in `expensive`."
        )
