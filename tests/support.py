"""Small real OpenMDAO models for tests."""

from importlib.metadata import distributions

import numpy as np
import openmdao.api as om
import pytest

needs_gpx = pytest.mark.skipif(
    not any(found.version.startswith("0.") for found in distributions(name="egobox")),
    reason="SMT's GPX needs an egobox below 1.0, which the `peers` extra replaces",
)


class Counted(om.ExplicitComponent):
    """A black box without partials that logs its calls.

    `inputs` and `outputs` map names to a value, or to the keywords of add_input or add_output.
    `function` takes the inputs as keywords and returns one output, or a tuple of them.
    """

    def __init__(self, function, inputs, outputs):
        super().__init__()
        self.function, self.input_specs, self.output_specs = function, inputs, outputs
        self.calls = []

    def setup(self):
        for specs, add in (
            (self.input_specs, self.add_input),
            (self.output_specs, self.add_output),
        ):
            for name, spec in specs.items():
                add(name, **(spec if isinstance(spec, dict) else {"val": spec}))

    def compute(self, inputs, outputs):
        arguments = {name: inputs[name].copy() for name in self.input_specs}
        self.calls.append(tuple(np.concatenate([[], *(a.ravel() for a in arguments.values())])))
        values = self.function(**arguments)
        for name, value in zip(
            self.output_specs, values if isinstance(values, tuple) else (values,), strict=True
        ):
            outputs[name] = value


def problem_of(**subsystems):
    """A problem, not yet set up, with these subsystems in order and everything promoted."""
    problem = om.Problem()
    for name, subsystem in subsystems.items():
        problem.model.add_subsystem(name, subsystem, promotes=["*"])
    return problem


def run(problem, driver, record=False):
    """Set up and run quietly, with seed 0 unless the driver has one. Returns the DriverResult."""
    driver.options["disp"] = False
    if driver.options["seed"] is None:
        driver.options["seed"] = 0
    if record:
        driver.add_recorder(om.SqliteRecorder("cases.sql"))
    problem.driver = driver
    problem.setup()
    return problem.run_driver()


def recorded_cases(problem):
    problem.cleanup()
    return om.CaseReader(problem.get_outputs_dir() / "cases.sql").get_cases("driver")


def network_of(problem):
    """How the driver of a set-up problem reads its model."""
    problem.final_setup()
    return problem.driver._read_model().network
