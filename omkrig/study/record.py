"""Everything that a study has done, which is exactly what its journal holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from omkrig.arrays import Array
from omkrig.methods.evidence import Proposal, Result, Step, storable
from omkrig.network.goals import Response
from omkrig.network.parts import Block, Run
from omkrig.network.space import Variable


@storable
@dataclass(frozen=True)
class Description:
    """What is being studied. `fixed` holds the model's other independent inputs, by name."""

    driver: str
    variables: Sequence[Variable]
    responses: Sequence[Response]
    blocks: Sequence[Block]
    fixed: Mapping[str, Any]


@storable
@dataclass(frozen=True)
class TrueModelRun:
    """The model run with its own solvers: its responses (R,) and the calls made to each block."""

    responses: Array
    calls: Mapping[str, int]
    failure: str | None = None


@storable
@dataclass
class State:
    """The part of a record that is rewritten as the study goes on.

    `budget` is by family. `stop_reason` is None until the search has ended, and `finished` is set
    once the closing runs have too. `result` is the answer so far.
    """

    seed: int
    budget: Mapping[str, int]
    memory: dict[str, Any] = field(default_factory=dict)
    result: Result | None = None
    stop_reason: str | None = None
    finished: bool = False
    verification: TrueModelRun | None = None


@dataclass
class Record:
    """`steps` are in the order they finished, and `leaders` gives the result's step after each.

    `pending` holds the proposals that have not finished, by their number.
    """

    description: Description
    state: State
    runs: list[Run] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    leaders: list[int] = field(default_factory=list)
    pending: dict[int, Proposal] = field(default_factory=dict)

    @property
    def proposal_count(self) -> int:
        return len(self.steps) + len(self.pending)
