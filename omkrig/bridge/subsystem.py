"""Running one subsystem alone, at inputs of our choosing."""

import copy
import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from openmdao.api import AnalysisError, ExplicitComponent, Group

from omkrig.arrays import Array
from omkrig.bridge.batching import Batched
from omkrig.bridge.partition import inside, iterates, needs_outer_solver
from omkrig.bridge.storage import Storage
from omkrig.network.parts import WHOLE_MODEL, CheapFailure, Node, Reply, Values
from omkrig.network.space import slices

# A solver that stops short of its own tolerance still counts as converged below this residual,
# relative to its first one.
_GOOD_ENOUGH = 1e-6
# A cheap subsystem is reported after this many slow calls in a row.
_SLOW_CALLS, _SLOW_SECONDS = 3, 0.05


class Subsystem:
    """A block, or a part of the cheap rest.

    `given` names the outputs that are set from outside and never computed, and `exposed` the
    discrete outputs that something beyond their own subsystem reads.
    """

    def __init__(
        self, storage: Storage, system: Any, given: Collection[str], exposed: Collection[str]
    ) -> None:
        self.system = system
        self.name = system.pathname or WHOLE_MODEL
        self._storage = storage
        self._slow_calls = 0
        self._unsolved = needs_outer_solver(system)

        def own(io: str) -> list[str]:
            discrete = [f"{system.pathname}.{n}".lstrip(".") for n in system._var_discrete[io]]
            return [*system._var_abs2meta[io], *discrete]

        fed = [n for n in own("input") if not inside(storage.connections[n], system.pathname)]
        if not isinstance(system, Group):
            fed = own("input")
        computed = [name for name in own("output") if name not in given]
        self._inputs = [name for name in fed if storage.is_numeric(name)]
        self.opaque_inputs = [name for name in fed if not storage.is_numeric(name)]
        self._outputs = [
            name
            for name in computed
            if name in storage.outputs or (name in exposed and storage.is_numeric(name))
        ]
        self.opaque_outputs = [name for name in computed if name not in self._outputs]

        links = [storage.link(name) for name in self._inputs]
        # An unsolved component's outputs are guesses, which the loop that holds it supplies.
        held = [name for name in own("output") if name in given and storage.is_numeric(name)]
        held += self._outputs if self._unsolved else []
        self._inputs += held
        self._links = (*links, *map(storage.whole, held))
        self._spans = slices([link.size for link in self._links])
        self._clean = {name: _first_guess(storage, name) for name in self._outputs}
        self._batched: Callable[[Array], Array] = (
            self._by_rows if held else Batched(system, self._by_rows)
        )

    @property
    def first_guesses(self) -> Values:
        return {name: guess[None] for name, guess in self._clean.items()}

    def node(self, expensive: bool) -> Node:
        outputs = tuple(self._storage.whole(name) for name in self._outputs)
        return Node(self.name, self._links, outputs, None if expensive else self._compute)

    def run(self, inputs: Array) -> Reply:
        """A true run. It starts from the same state every time, whatever earlier runs left."""
        started = time.perf_counter()
        try:
            self._set(inputs, clean=True)
            with strict_solvers(self.system):
                self.system.run_solve_nonlinear()
        except AnalysisError as error:
            return Reply(None, str(error) or "AnalysisError", time.perf_counter() - started)
        discrete = {
            self._local(name): _snapshot(self._storage.get_object(name))
            for name in self.opaque_outputs
        }
        return Reply(self._get(), None, time.perf_counter() - started, discrete)

    def show_discrete(self, discrete: Mapping[str, object]) -> None:
        """Put a run's opaque outputs into the model. One that is not known becomes None."""
        for name in self.opaque_outputs:
            self._storage.set_object(name, discrete.get(self._local(name)))

    def _local(self, name: str) -> str:
        return name[len(self.system.pathname) :].lstrip(".")

    def _set(self, inputs: Array, clean: bool) -> None:
        storage = self._storage
        if clean:
            for name, guess in self._clean.items():
                storage.set(name, guess)
            for kind in ("output", "residual"):
                for name, vector in self.system._vectors[kind].items():
                    if (kind, name) != ("output", "nonlinear"):
                        vector.set_val(0.0)
        for name, span in zip(self._inputs, self._spans, strict=True):
            storage.set(name, inputs[span])
        for name in self.opaque_inputs:
            storage.set_object(name, storage.get_object(storage.connections[name]))

    def _get(self) -> Array:
        return np.concatenate([np.empty(0), *map(self._storage.get, self._outputs)])

    def _compute(self, inputs: Array, strict: bool) -> Array:
        if not strict:
            return self._batched(inputs)
        try:
            return np.array([self._evaluate(row) for row in inputs])
        except AnalysisError as error:
            raise CheapFailure(str(error) or "AnalysisError") from error

    def _by_rows(self, inputs: Array) -> Array:
        outputs = np.full((len(inputs), sum(map(len, self._clean.values()))), np.nan)
        for index in np.flatnonzero(~np.isnan(inputs).any(axis=1)):
            started = time.perf_counter()
            # Predicted inputs can lie where no true ones do, such as under a square root's zero.
            try:
                outputs[index] = self._evaluate(inputs[index])
            except (AnalysisError, ArithmeticError, ValueError):
                continue
            self._note_duration(time.perf_counter() - started)
        return outputs

    def _note_duration(self, seconds: float) -> None:
        """An expensive subsystem left in the cheap rest would look like a hang, so say so, once."""
        if self._slow_calls < _SLOW_CALLS:
            self._slow_calls = self._slow_calls + 1 if seconds > _SLOW_SECONDS else 0
            if self._slow_calls == _SLOW_CALLS:
                logging.getLogger("omkrig").warning(
                    f"omkrig: '{self.name}' takes {seconds:.2g} s a call, and will be called "
                    "thousands of times an iteration. Add it to `expensive`."
                )

    def _evaluate(self, inputs: Array) -> Array:
        system = self.system
        if isinstance(system, ExplicitComponent):
            self._set(inputs, clean=False)
            system._compute_wrapper()
            return self._get()
        self._set(inputs, clean=True)
        with _unrecorded(system):
            if self._unsolved:
                # As a fixed-point map, which rests exactly where the residuals vanish.
                system.run_apply_nonlinear()
                return self._get() - system._residuals.asarray()
            with strict_solvers(system, quiet=True):
                system.run_solve_nonlinear()
        return self._get()


@contextmanager
def strict_solvers(system: Any, quiet: bool = False) -> Iterator[None]:
    """Make the outermost solvers raise `AnalysisError` if they do not converge.

    Inner solvers are left alone: they may well fail in the early iterations of an outer one.
    """
    with ExitStack() as stack:
        if iterates(system):
            stack.enter_context(_strict(system.nonlinear_solver, quiet))
        elif isinstance(system, Group):
            for child in system.system_iter(recurse=False):
                if isinstance(child, Group) or iterates(child):
                    stack.enter_context(strict_solvers(child, quiet))
        yield


@contextmanager
def _strict(solver: Any, quiet: bool) -> Iterator[None]:
    report, iprint = solver.report_failure, solver.options["iprint"]

    def report_failure(message: str) -> None:
        report(message)
        one_pass = solver.options["maxiter"] <= 1
        if not (one_pass or solver._iter_get_norm() <= _GOOD_ENOUGH * solver._norm0):
            raise AnalysisError(message)

    solver.report_failure = report_failure
    solver.options["iprint"] = -1 if quiet else iprint
    try:
        yield
    finally:
        del solver.report_failure
        solver.options["iprint"] = iprint


@contextmanager
def _unrecorded(system: Any) -> Iterator[None]:
    """Keep predictions out of the recorders on a cheap subsystem and its solver."""
    system._recording_iter._norec_refcount += 1
    try:
        yield
    finally:
        system._recording_iter._norec_refcount -= 1


def _first_guess(storage: Storage, name: str) -> Array:
    value = storage.get(name)
    return np.where(np.isfinite(value), value, 1.0)


def _snapshot(value: object) -> object:
    try:
        return copy.deepcopy(value)
    except Exception:  # an open handle, say, can only be kept by reference
        return value
