"""The errors that omkrig raises on its own account."""

import difflib
from collections.abc import Iterable


class SetupError(ValueError):
    """The model or the options cannot work. Raised before any true run."""


class JournalError(RuntimeError):
    """A journal cannot be read, written or continued."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the nearest valid one."""
    choices = sorted(known)
    tails = [choice for choice in choices if choice.rpartition(".")[2] == name]
    nearest = tails or difflib.get_close_matches(name, choices, n=1, cutoff=0.4)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from {choices[:12]}{' and others' if len(choices) > 12 else ''}."
