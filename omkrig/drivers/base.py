"""What every driver does: read the model, carry out a study, and leave the model at the result."""

import os
from contextlib import closing
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from omkrig.bridge.driver import BridgedDriver
from omkrig.bridge.model import Model
from omkrig.bridge.storage import Storage
from omkrig.drivers.sizing import plan_runs
from omkrig.errors import SetupError
from omkrig.kriging.fit import check_template
from omkrig.methods.base import Method, Settings
from omkrig.methods.evidence import Step
from omkrig.network.network import Network
from omkrig.network.parts import Link
from omkrig.network.space import Variable
from omkrig.network.trace import Trace
from omkrig.study.codec import storable_part
from omkrig.study.journal import Journal
from omkrig.study.loop import Observer, Study
from omkrig.study.opening import open_journal
from omkrig.study.outcome import Outcome, build_outcome
from omkrig.study.progress import Progress
from omkrig.study.record import Description, TrueModelRun
from omkrig.study.runners import SerialRunner


class KrigingDriver(BridgedDriver):
    """A subclass declares its own options and supplies `_method`. `outcome` holds the result."""

    # Whether the result is a design that the search has not run, so needs closing runs.
    _closes = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.outcome: Outcome | None = None

    def _declare_options(self) -> None:
        def declare(name: str, types: Any, desc: str, **extra: Any) -> None:
            self.options.declare(name, default=None, types=types, desc=desc, **extra)

        declare(
            "budget",
            (Integral, dict),
            "Hard limit on the true runs of each block or shared set, initial, failed and closing "
            "runs included. An int, or a dict by block. Default: 10 (inputs + 2).",
        )
        declare(
            "initial",
            (Integral, dict),
            "Size of the initial design. An int, or a dict by block. Default: a third of the "
            "budget, but from inputs + 1 to twice that.",
        )
        declare("seed", Integral, "Same seed, same history. Default: a random one.", lower=0)
        declare(
            "surrogate", None, "An SMT model that gives variances, as a template. Default: KRG."
        )
        declare("max_time", Real, "Seconds after which no new iteration is started.", lower=0)
        declare(
            "journal",
            (str, os.PathLike),
            "Path of the journal. Default: a new file in the problem's outputs folder.",
        )
        declare(
            "constraint_tolerance",
            (Real, dict),
            "How far a constraint may be missed, in its declared units. A number, or a dict by "
            "name. Default: 1e-4 of its typical distance from an equality, 1e-9 otherwise.",
        )
        declare(
            "max_points",
            Integral,
            "Cap on the points in one kriging model. The journal still keeps every run.",
            lower=10,
        )
        self.options.declare(
            "reduction",
            default=Settings.reduction,
            values=("dual", "aggregate"),
            desc="How a kriging model is kept within `max_points`.",
        )
        self.options.declare("disp", default=True, types=bool, desc="Show progress.")
        self.options.declare(
            "verify",
            default=False,
            types=bool,
            desc="Run the model with its own solvers at the result, outside the budget.",
        )

    def _declare_block_options(self) -> None:
        """For the drivers that can keep a cheap rest exact."""
        self.options.declare(
            "expensive",
            default=[],
            types=(list, tuple, str),
            desc="Paths of the expensive components or groups. Glob patterns work.",
        )
        self.options.declare(
            "shared",
            default=[],
            types=(list, tuple),
            desc="Lists of blocks that are the same function, and so train one model.",
        )

    def _method(self, network: Network, settings: Settings) -> Method:
        """The method for this network. Raises `SetupError` if the driver does not suit it."""
        raise NotImplementedError

    def _variables(self, storage: Storage) -> list[tuple[Variable, Link]]:
        """The inputs that the study varies."""
        return self._read_design_variables(storage)

    def _expensive(self) -> list[str]:
        """Patterns for the blocks. Without any, the whole model is one."""
        patterns = self._block_option("expensive")
        return [patterns] if isinstance(patterns, str) else list(patterns)

    def _block_option(self, name: str) -> Any:
        return dict(self.options.items()).get(name, [])

    def run(self) -> bool:
        """Carry out the study. Returns True if it found no feasible design, as OpenMDAO expects."""
        self.result.reset()
        self.outcome = None
        options, model = self.options, self._read_model()
        network = model.network
        budget, initial = plan_runs(
            network, options["budget"], options["initial"], self._closes, {}
        )
        settings = Settings(
            initial, options["surrogate"], options["max_points"], options["reduction"]
        )
        method = self._method(network, settings)
        for dimension in {block.dimension for block in network.active}:
            check_template(options["surrogate"], dimension)

        path = None if options["journal"] is None else Path(options["journal"]).expanduser()
        folder = Path(self._owner().get_outputs_dir())
        seed = None if options["seed"] is None else int(options["seed"])
        with closing(open_journal(path, folder, self._describe(model), budget, seed)) as journal:
            self.outcome = self._study(model, method, journal)
        return not self.outcome.feasible

    def _read_model(self) -> Model:
        storage = Storage(self._owner().model)
        model = Model(
            storage,
            self._variables(storage),
            self._read_responses(storage, self.options["constraint_tolerance"]),
            self._expensive(),
            self._block_option("shared"),
        )
        goals, name = model.network.goals, type(self).__name__
        if len(goals.objectives) > 1 and not self.supports["multiple_objectives"]:
            names = [response.name for response in goals.responses if response.sign.any()]
            raise SetupError(
                f"{name} takes one scalar objective, but {names} hold {len(goals.objectives)} "
                "values. Pick one with `index`, or use ParetoEGODriver."
            )
        if not model.network.active:
            raise SetupError(
                f"No objective or constraint depends on {list(model.network.blocks)}. Check the "
                "connections and `expensive`."
            )
        return model

    def _describe(self, model: Model) -> Description:
        network = model.network
        return Description(
            type(self).__name__,
            network.space.variables,
            network.goals.responses,
            tuple(network.blocks.values()),
            storable_part(model.fixed_inputs()),
        )

    def _study(self, model: Model, method: Method, journal: Journal) -> Outcome:
        def record_step(step: Step, trace: Trace) -> None:
            if self._is_recording():
                model.show(trace)
            self._record_case(step.failure is None, _message(step))

        record = journal.record
        progress = Progress(record, journal.path) if self.options["disp"] else None
        observers: list[Observer] = [record_step, progress] if progress else [record_step]
        with closing(SerialRunner(model.run)) as runner:
            study = Study(method, journal, runner, observers, max_time=self.options["max_time"])
            trace = study.run()
        self._leave_at_result(model, journal, trace)

        self.result.model_evals = sum(not run.warm for run in record.runs)
        self.result.model_time = sum(run.seconds for run in record.runs)
        outcome = build_outcome(record, journal.path)
        if progress:
            progress.finish(outcome)
        return outcome

    def _leave_at_result(self, model: Model, journal: Journal, trace: Trace) -> None:
        """Put the result into the model, and make it the last recorded case."""
        record, state = journal.record, journal.record.state
        assert state.result is not None
        step = record.steps[state.result.step]
        model.show(trace)
        if self.options["verify"] and step.failure is None:
            state.verification = run = TrueModelRun(*model.verify())
            journal.save_state()
            self._record_case(run.failure is None, run.failure or "verification of the result")
            if run.failure is not None:
                model.show(trace)
        elif step is not record.steps[-1] and step.failure is None:
            self._record_case(True, f"result: {_message(step)}, iteration {state.result.step}")


def _message(step: Step) -> str:
    if step.failure is None and step.predicted:
        return f"{step.proposal.kind}, with predicted outputs for {', '.join(step.predicted)}"
    return step.failure or step.proposal.kind
