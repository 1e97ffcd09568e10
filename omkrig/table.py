"""Earlier data as it comes out of a file, before it is matched with any model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from omkrig.arrays import Array


@dataclass(frozen=True)
class Column:
    """A variable's flat values (rows, size), under each of the `names` that it goes by.

    NaN means that a row is silent, so a value that came out as NaN is held as infinity. `entry` is
    set when the column holds a single entry of an array: a flat index, or one index for each axis.
    """

    names: Sequence[str]
    values: Array
    units: str | None = None
    shape: tuple[int, ...] | None = None
    entry: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Table:
    """A file's rows. By row number: why a run `failed`, why a row is `unfit` to learn from, and
    the `block` that a row is about, where the file says so.

    `declared` says that a design variable's or a response's name stands for the entries and units
    it was declared with. Otherwise every name stands for a whole variable.
    """

    rows: int
    columns: Sequence[Column]
    failed: Mapping[int, str] = field(default_factory=dict)
    unfit: Mapping[int, str] = field(default_factory=dict)
    block: Mapping[int, str] = field(default_factory=dict)
    declared: bool = False

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if name in column.names), None)
