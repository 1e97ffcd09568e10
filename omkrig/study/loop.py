"""The study loop: a method proposes runs, a runner performs them, the journal stores them."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from threadpoolctl import ThreadpoolController

from omkrig.arrays import Array
from omkrig.methods.base import Method
from omkrig.methods.evidence import CLOSING, INITIAL, Evidence, Proposal, Step, Stop
from omkrig.network.parts import Block, Run
from omkrig.network.trace import Trace, trace
from omkrig.study.journal import Journal
from omkrig.study.ledger import Ledger
from omkrig.study.runners import Runner

Observer = Callable[[Step, Trace], None]

OUT_OF_TIME = "the time limit was reached"
NOTHING_NEW = "the method finds nothing new to run"

# The search ends after this many proposals in a row that need no new run.
_IDLE_PROPOSALS = 8


class Study:
    """Carries a journal's study to its end, from wherever it stands.

    Up to `batch` runs are in flight at once. Each of the `observers` sees every step as it ends.
    """

    def __init__(
        self,
        method: Method,
        journal: Journal,
        runner: Runner,
        observers: Sequence[Observer] = (),
        batch: int = 1,
        max_time: float | None = None,
    ) -> None:
        self.method = method
        self.network = method.network
        self.journal = journal
        self.record = journal.record
        self.ledger = Ledger(self.network, journal, runner)
        self._observers = observers
        self._batch = batch
        self._deadline = np.inf if max_time is None else time.monotonic() + max_time
        self._traces: dict[int, Trace] = {}
        self._threads = ThreadpoolController()

    def run(self) -> Trace:
        """Search, close, and return the trace of the result."""
        state = self.record.state
        if not state.finished:
            self._search()
            self._close()
            state.finished = True
            self.journal.save_state()
        assert state.result is not None
        return self.replay(self.record.steps[state.result.step])

    def replay(self, step: Step) -> Trace:
        """A finished step's values, from the runs that it used."""

        def lookup(block: Block, _: Array) -> Run | None:
            return self.record.runs[step.runs[block.name]] if block.name in step.runs else None

        proposal = step.proposal
        return trace(self.network, proposal.design, proposal.blocks, proposal.assumed, lookup)

    def _search(self) -> None:
        state, idle = self.record.state, 0
        self._advance()
        while state.stop_reason is None or self.record.pending:
            decision = None
            if state.stop_reason is None and self.ledger.in_flight < self._batch:
                decision = self._decide(idle)
            if isinstance(decision, Proposal):
                before = self.ledger.in_flight
                self.journal.add_proposal(decision)
                self._advance()
                needless = self.ledger.in_flight == before and decision.kind != INITIAL
                idle = idle + 1 if needless else 0
            elif self.record.pending:
                # A Stop is not final yet: the runs in flight may use less budget than promised.
                self.ledger.collect()
                self._advance()
                idle = 0
            else:
                state.stop_reason = decision.reason if decision else NOTHING_NEW
                self.journal.save_state()

    def _decide(self, idle: int) -> Proposal | Stop | None:
        if time.monotonic() > self._deadline and self.record.proposal_count:
            return Stop(OUT_OF_TIME)
        if idle >= _IDLE_PROPOSALS:
            return Stop(NOTHING_NEW)
        evidence = self._evidence()
        if partial := self._partial():
            evidence = replace(evidence, left=self.ledger.left(self._promised() + partial))
        with self._one_thread():
            return self.method.propose(evidence, self._rng())

    def _close(self) -> None:
        """Make the method's closing runs, then any that the model lacks at the result.

        A block on which no response depends is run only here.
        """
        state = self.record.state
        assert state.result is not None
        late = state.stop_reason == OUT_OF_TIME and self.record.steps[state.result.step].true
        while not late and self.method.trainable(self._evidence()):
            with self._one_thread():
                proposal = self.method.close(self._evidence(), self._rng())
            if proposal is None:
                break
            self._perform(proposal)

        step = self.record.steps[state.result.step]
        missing = [name for name in self.network.blocks if name not in step.runs] + self._partial()
        if missing and step.failure is None and min(self.ledger.left(missing).values()) >= 0:
            result = state.result
            self._perform(replace(step.proposal, blocks=tuple(self.network.blocks), kind=CLOSING))
            last = self.record.steps[-1]
            if last.failure is None and np.allclose(last.responses, step.responses, 1e-6, 0.0):
                state.result = replace(result, step=len(self.record.steps) - 1)

    def _perform(self, proposal: Proposal) -> None:
        self.journal.add_proposal(proposal)
        self._advance()
        while self.record.pending:
            self.ledger.collect()
            self._advance()

    def _advance(self) -> None:
        """Take each pending proposal as far as the runs allow, and ask for the ones it needs."""

        def lookup(block: Block, inputs: Array) -> Run | None:
            index = self.ledger.find(block, inputs)
            return None if index is None else self.record.runs[index]

        for number, proposal in list(self.record.pending.items()):
            state = trace(self.network, proposal.design, proposal.blocks, proposal.assumed, lookup)
            self._traces[number] = state
            for name, inputs in state.wanted.items():
                self.ledger.request(self.network.blocks[name], proposal.design, inputs)
            if not state.wanted:
                self._finish(number, proposal, self._traces.pop(number))

    def _finish(self, number: int, proposal: Proposal, state: Trace) -> None:
        indices = {id(run): index for index, run in enumerate(self.record.runs)}
        runs = {name: indices[id(run)] for name, run in state.runs.items()}
        responses = self.network.responses(state.values)[0]
        step = Step(proposal, responses, runs, tuple(state.predicted), state.failure)
        others = [other for key, other in self.record.pending.items() if key != number]
        evidence = replace(self._evidence(), steps=[*self.record.steps, step], pending=others)
        with self._one_thread():
            self.record.state.result = result = self.method.result(evidence)
        self.journal.add_step(number, step, result.step)
        for observer in self._observers:
            observer(step, state)

    def _evidence(self) -> Evidence:
        record = self.record
        pending, left = list(record.pending.values()), self.ledger.left(self._promised())
        return Evidence(record.runs, record.steps, pending, left, record.state.memory)

    def _promised(self) -> list[str]:
        """A block's name for each run that a pending proposal may yet need."""
        return [
            name
            for number, proposal in self.record.pending.items()
            for name in proposal.blocks
            if number not in self._traces or name not in self._traces[number].runs
        ]

    def _partial(self) -> list[str]:
        """Blocks whose run at the result is earlier data with gaps, so must be made at the end."""
        result = self.record.state.result
        runs = self.record.steps[result.step].runs if result else {}
        return [name for name, index in runs.items() if self.record.runs[index].partial]

    def _rng(self) -> np.random.Generator:
        """A stream that depends only on the seed and the iteration, as resuming requires."""
        return np.random.default_rng([self.record.state.seed, self.record.proposal_count])

    def _one_thread(self) -> AbstractContextManager[object]:
        """Small matrices are faster on one thread, and their rounding no longer varies."""
        return self._threads.limit(limits=1, user_api="blas")
