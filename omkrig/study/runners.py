"""Who performs the true runs."""

from collections import deque
from collections.abc import Callable, Hashable
from typing import Protocol

from omkrig.arrays import Array
from omkrig.network.parts import Reply


class Runner(Protocol):
    def submit(self, ticket: Hashable, block: str, inputs: Array) -> None:
        """Ask for a run of a block at its inputs (flat)."""

    def collect(self) -> tuple[Hashable, Reply]:
        """Wait for any one of the submitted runs. An error in the user's code is raised."""

    def close(self) -> None:
        """Abandon whatever is still in flight."""


class SerialRunner:
    """Runs blocks in this process, one at a time, in the order they were asked for."""

    def __init__(self, run: Callable[[str, Array], Reply]) -> None:
        self._run = run
        self._queue: deque[tuple[Hashable, str, Array]] = deque()

    def submit(self, ticket: Hashable, block: str, inputs: Array) -> None:
        self._queue.append((ticket, block, inputs))

    def collect(self) -> tuple[Hashable, Reply]:
        ticket, block, inputs = self._queue.popleft()
        return ticket, self._run(block, inputs)

    def close(self) -> None:
        self._queue.clear()
