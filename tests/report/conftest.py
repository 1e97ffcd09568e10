"""One small finished study of each driver, run once for all tests of the report."""

import functools

import numpy as np
import openmdao.api as om
import pytest
from support import Counted, problem_of, run

import omkrig


def beam(width, height, paint):
    """Mass and stress. Slender sections buckle, and paint matters to nothing."""
    if height > 8.5 * width:
        raise om.AnalysisError("the web buckled")
    return 7800.0 * width * height, 0.06 / (width * height**2)


def beam_problem(objectives=1):
    metres = {"val": 0.05, "units": "m"}
    inputs = {"width": metres, "height": {**metres, "val": 0.1}, "paint": 0.5}
    outputs = {"mass": {"units": "kg"}, "stress": {"units": "MPa"}}
    problem = problem_of(beam=Counted(beam, inputs, outputs))
    problem.model.add_design_var("width", lower=20.0, upper=60.0, units="mm", ref=10.0)
    problem.model.add_design_var("height", lower=100.0, upper=200.0, units="mm")
    problem.model.add_objective("mass")
    if objectives == 1:
        problem.model.add_constraint("stress", upper=6e4, units="kPa")
    else:
        problem.model.add_objective("stress")
    return problem


def ego():
    problem = beam_problem()
    problem.model.add_design_var("paint", lower=0.0, upper=1.0)
    problem.model.set_input_defaults("width", 20.0, units="mm")
    problem.model.set_input_defaults("height", 199.0, units="mm")
    return problem, omkrig.EGODriver(budget=24, initial=14)


def bego():
    problem = problem_of(
        line=Counted(lambda x: 2.0 * x, {"x": {"units": "s"}}, {"a": {"units": "V"}}),
        wave=Counted(lambda x: np.sin(9.0 * x), {"x": {"units": "s"}}, {"b": {"units": "V"}}),
        total=om.ExecComp("f = a + b", units="V"),
    )
    problem.model.add_design_var("x", lower=0.0, upper=1.0)
    problem.model.add_objective("f")
    return problem, omkrig.BEGODriver(expensive=["line", "wave"], budget=8, initial=5)


def egmdo():
    metres = {"units": "m"}
    problem = problem_of(
        d1=Counted(lambda z, y2: z**2 - np.cos(y2 / 2), {"z": metres, "y2": 1.0}, {"y1": 1.0}),
        d2=Counted(lambda z, y1: z + y1, {"z": metres, "y1": 1.0}, {"y2": 1.0}),
        total=om.ExecComp("f = (y1 - 1)**2 + y2", f={"units": "kg"}),
    )
    problem.model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    problem.model.add_design_var("z", lower=-2.0, upper=2.0)
    problem.model.add_objective("f")
    return problem, omkrig.EGMDODriver(expensive=["d1", "d2"], budget=11, initial=7)


def robust():
    driver = omkrig.RobustEGODriver(budget=20, initial=14)
    driver.add_tolerance("height", 5.0)
    return beam_problem(), driver


def pareto():
    return beam_problem(objectives=2), omkrig.ParetoEGODriver(budget=16, initial=10)


STUDIES = {build.__name__: build for build in (ego, bego, egmdo, robust, pareto)}


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A function from the name of a study to its problem, after `run_driver()`."""
    folder = tmp_path_factory.mktemp("studies")

    @functools.cache
    def finished(name):
        problem, driver = STUDIES[name]()
        driver.options["journal"] = folder / f"{name}.sqlite"
        run(problem, driver)
        return problem

    return finished
