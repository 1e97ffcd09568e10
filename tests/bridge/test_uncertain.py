"""Deviations that cannot work are refused by name, before any run."""

import numpy as np
import openmdao.api as om
import pytest
from support import Counted, network_of, problem_of, run

import omkrig


def workshop():
    inputs = {
        "w": {"val": 1.0, "units": "m"},
        "v": np.ones(2),
        "temperature": {"val": 300.0, "units": "K"},
    }
    block = Counted(lambda w, v, temperature: w * temperature, inputs, {"f": 0.0})
    problem = problem_of(block=block, after=om.ExecComp("h = 2 * f"))
    problem.model.add_design_var("w", lower=0.0, upper=2.0)
    problem.model.add_design_var("v", lower=0.0, upper=[1.0, 4.0])
    problem.model.add_objective("f")
    return problem, block


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda d: None, "Nothing deviates"),
        (lambda d: d.add_tolerance("w", 0.0), "Nothing deviates"),
        (lambda d: d.add_uncertain("temprature", 0, 1), "Did you mean 'temperature'"),
        (lambda d: d.add_uncertain("after.f", 0, 1), "computed by 'block.f'"),
        (lambda d: d.add_uncertain("w", 0, 1), "use add_tolerance"),
        (lambda d: d.add_uncertain("temperature", 2, 1), "`lower` above `upper`"),
        (lambda d: d.add_uncertain("temperature", 0, np.inf), "`upper` of 'temperature'"),
        (lambda d: d.add_uncertain("temperature", None, 1), "`lower` of 'temperature'"),
        (lambda d: d.add_uncertain("temperature", 0, 1, units="m"), "cannot be converted"),
        (lambda d: d.add_uncertain("temperature", 0, 1, units="nonsense"), "cannot be converted"),
        (lambda d: [d.add_uncertain("temperature", 0, 1) for _ in "ab"], "already uncertain"),
        (lambda d: d.add_tolerance("temperature", 1.0), "use add_uncertain"),
        (lambda d: d.add_tolerance("w"), "either a `value` or a `share`"),
        (lambda d: d.add_tolerance("w", 0.1, share=0.1), "either a `value` or a `share`"),
        (lambda d: d.add_tolerance("w", share=0.1, units="m"), "has no units"),
        (lambda d: d.add_tolerance("v", 0.1, units="m"), "has no units"),
        (lambda d: d.add_tolerance("w", -0.1), "negative"),
        (lambda d: d.add_tolerance("v", [0.1] * 3), "or 2 of them"),
        (lambda d: d.add_tolerance("w", 0.1, norm="l1"), "'box' or 'ball'"),
        (lambda d: d.add_tolerance(["w", "v"], 0.1, norm="ball"), "differ in units"),
        (lambda d: [d.add_tolerance("w", 0.1) for _ in "ab"], "two tolerances"),
    ],
)
def test_refused(declare, message):
    (problem, block), driver = workshop(), omkrig.RobustEGODriver()
    with pytest.raises(omkrig.SetupError, match=message):
        declare(driver)
        run(problem, driver)
    assert not block.calls


@pytest.mark.parametrize(
    ("equality", "declare", "cause"),
    [
        ({"name": "h"}, lambda d: d.add_uncertain("block.temperature", 0, 1), "block.temperature"),
        ({"name": "h"}, lambda d: d.add_tolerance("w", 0.1), "w"),
        ({"name": "v", "indices": [1]}, lambda d: d.add_tolerance("v", [0.0, 0.1]), "v"),
    ],
)
def test_an_equality_that_depends_on_a_deviation_is_refused(equality, declare, cause):
    (problem, block), driver = workshop(), omkrig.RobustEGODriver()
    problem.model.add_constraint(**equality, equals=1.0)
    declare(driver)
    with pytest.raises(omkrig.SetupError, match=f"depends on '{cause}'.*every deviation"):
        run(problem, driver)
    assert not block.calls


def test_tolerances_widen_the_bounds_and_add_no_dimension():
    problem, _ = workshop()
    problem.driver = driver = omkrig.RobustEGODriver()
    driver.add_tolerance("w", 50.0, units="mm")
    driver.add_tolerance("v", share=0.1, norm="ball")
    driver.add_uncertain("temperature", 0.0, 100.0, units="degC")
    problem.setup()
    space = network_of(problem).space
    assert space.lower == pytest.approx([-0.05, -0.1, -0.4, 0.0])
    assert space.upper == pytest.approx([2.05, 1.1, 4.4, 100.0])
    assert space.start[-1] == pytest.approx(26.85)
