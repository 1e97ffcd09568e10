"""Reading OpenMDAO's case files with SQLite and JSON alone, for `CaseReader` unpickles."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from omkrig.arrays import Array
from omkrig.errors import SetupError
from omkrig.table import Column, Table

_QUERIES = {
    "driver": "SELECT iteration_coordinate, success, msg, inputs, outputs FROM driver_iterations",
    "problem": "SELECT case_name, success, msg, inputs, outputs FROM problem_cases",
    "system": "SELECT iteration_coordinate, success, msg, inputs, outputs FROM system_iterations",
}


@dataclass(frozen=True)
class _Case:
    values: Mapping[str, Any]
    failure: str | None
    unfit: str | None


def read_cases(path: Path) -> Table:
    """The driver, problem and system cases in a `SqliteRecorder`'s file, one row each.

    A column goes by its absolute and promoted names, and is in the variable's own units, without
    driver scaling. Only a row that is neither `failed` nor `unfit` holds a true, successful run.
    """
    if not path.is_file():
        raise SetupError(f"There is no case file at {path}.")
    try:
        with closing(_connect(path)) as connection:
            cases = list(_cases(connection))
            promoted, variables, connections = _metadata(connection, path)
        names = dict.fromkeys(name for case in cases for name in case.values)
        # Outputs come first, so that a promoted name finds the source before any input it feeds.
        columns = [
            _column(name, _aliases(name, promoted, connections), variables.get(name, {}), cases)
            for name in sorted(names, key=lambda name: name in connections)
        ]
    except (sqlite3.Error, zlib.error, ValueError, LookupError, TypeError) as error:
        raise SetupError(f"{path} is damaged, or is not an OpenMDAO case file: {error}.") from error
    return Table(
        len(cases),
        [column for column in columns if column is not None],
        {row: case.failure for row, case in enumerate(cases) if case.failure},
        {row: case.unfit for row, case in enumerate(cases) if case.unfit},
    )


def _connect(path: Path) -> sqlite3.Connection:
    # Not read-only if it can be helped: after a crash, SQLite must roll a transaction back.
    return sqlite3.connect(path, timeout=60.0)


def _cases(connection: sqlite3.Connection) -> Iterator[_Case]:
    for kind, query in _QUERIES.items():
        last: dict[frozenset[str], tuple[Any, Any]] = {}
        for coordinate, success, message, *texts in connection.execute(query + " ORDER BY id"):
            inputs, outputs = (json.loads(text or "null") or {} for text in texts)
            lines = (message or "").strip().splitlines()
            failure = None if success else (lines or ["The case is marked as failed."])[-1]
            unfit = None
            if success and "with predicted" in (message or ""):
                unfit = "holds predictions"
            elif kind == "system" and "._solve_nonlinear" not in coordinate.split("|")[-2]:
                unfit = "records residuals or derivatives, not a run"
            elif kind == "system":
                # A system's recorder calls a run successful even if it raised before any output.
                before = last.get(frozenset(outputs))
                if before and before[0] != inputs and before[1] == outputs:
                    unfit = "repeats the outputs of the case before, as a failed run does"
                last[frozenset(outputs)] = inputs, outputs
            yield _Case({**inputs, **outputs}, failure, unfit)


def _metadata(connection: sqlite3.Connection, path: Path) -> list[Any]:
    """Promoted names, each variable's metadata, and each input's source."""
    query = "SELECT abs2prom, abs2meta, conns FROM metadata"
    # Under MPI, the ranks' files NAME_0, NAME_1, ... share NAME_meta.
    shared = path.with_name(path.name.rpartition("_")[0] + "_meta")
    own = connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'metadata'").fetchone()
    if not own and shared.is_file():
        with closing(_connect(shared)) as other:
            fields = other.execute(query).fetchone()
    else:
        fields = connection.execute(query).fetchone()
    return [json.loads(zlib.decompress(text) if type(text) is bytes else text) for text in fields]


def _aliases(name: str, promoted: Mapping[str, Any], connections: Mapping[str, str]) -> list[str]:
    if name.startswith("_auto_ivc."):  # its number means nothing in another model
        fed = [target for target, source in connections.items() if source == name]
        label = promoted["output"].get(name, name)
        labels = [label] if label != name else []
        return labels + [promoted["input"][target] for target in fed if target in promoted["input"]]
    if name in connections:
        return [name, promoted["input"].get(name, name)]
    return [name, promoted["output"].get(name, name)]


def _column(
    name: str, aliases: Sequence[str], meta: Mapping[str, Any], cases: Sequence[_Case]
) -> Column | None:
    found = {row: _numbers(c.values[name]) for row, c in enumerate(cases) if name in c.values}
    arrays = {row: array for row, array in found.items() if array is not None}
    if not aliases or len({array.size for array in arrays.values()}) != 1:
        return None
    first = next(iter(arrays.values()))
    values = np.full((len(cases), first.size), np.nan)
    for row, array in arrays.items():
        values[row] = np.where(np.isnan(array), np.inf, array).ravel()
    return Column(aliases, values, meta.get("units"), tuple(meta.get("shape") or first.shape))


def _numbers(value: Any) -> Array | None:
    try:
        array = np.asarray(value)
    except ValueError:  # a ragged list in a discrete variable
        return None
    return array.astype(float) if array.dtype.kind in "fiub" else None
