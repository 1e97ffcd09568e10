"""Choosing a study's journal file and starting it."""

import itertools
import secrets
from collections.abc import Iterator, Mapping
from pathlib import Path

from omkrig.errors import JournalError
from omkrig.study.journal import Journal
from omkrig.study.record import Description, Record, State


def open_journal(
    path: Path | None,
    folder: Path,
    description: Description,
    budget: Mapping[str, int],
    seed: int | None,
) -> Journal:
    """A new journal at `path`, or under an unused name in `folder`. None is ever overwritten."""
    if path is None:
        path = next(name for name in _default_names(folder) if not name.exists())
    elif path.exists():
        raise JournalError(
            f"The journal {path} exists, and is never overwritten. Set `journal` to another path."
        )
    state = State(secrets.randbits(32) if seed is None else seed, budget)
    return Journal.create(path.absolute(), Record(description, state))


def _default_names(folder: Path) -> Iterator[Path]:
    yield folder / "journal.sqlite"
    yield from (folder / f"journal-{number}.sqlite" for number in itertools.count(2))
