"""RobustEGODriver end to end, against worst cases that are known in closed form."""

import numpy as np
import openmdao.api as om
import pytest
from support import Counted, problem_of, recorded_cases, run

import omkrig
from benchmarks.problems.robust import PROBLEMS


def seesaw(function=None, constraint=None, **extra):
    """f = (x − e)², g = x + e/2. With e in [0, 1] and g ≤ 0.8, x* = 0.3 and the worst f is 0.49."""
    function = function or (lambda x, e: ((x - e) ** 2, x + e / 2))
    block = Counted(function, {"x": 0.9, "e": 0.25}, {"f": 0.0, "g": 0.0})
    problem = problem_of(block=block, **extra)
    problem.model.add_design_var("x", lower=-1.0, upper=1.0)
    problem.model.add_objective("f")
    problem.model.add_constraint("g", **(constraint or {"upper": 0.8}))
    return problem, block


def seesaw_driver(upper=1.0, **options):
    driver = omkrig.RobustEGODriver(**{"budget": 18, **options})
    driver.add_uncertain("e", lower=0.0, upper=upper)
    return driver


def plane(function, norm="box", value=0.1, **options):
    """f(x) over [0, 1]², under a tolerance."""
    block = Counted(function, {"x": np.full(2, 0.5)}, {"f": 0.0})
    problem = problem_of(block=block)
    problem.model.add_design_var("x", lower=0.0, upper=1.0)
    problem.model.add_objective("f")
    driver = omkrig.RobustEGODriver(**{"budget": 14, **options})
    driver.add_tolerance("x", value, norm=norm)
    return problem, driver, block


@pytest.mark.parametrize("method", ["ei-ed", "wcei"])
def test_each_response_gets_its_own_worst_case_from_a_true_run(method):
    problem, block = seesaw()
    result = run(problem, driver := seesaw_driver(method=method, budget=22), record=True)
    outcome, x = driver.outcome, driver.outcome.design["x"][0]
    assert result.success
    assert 0.295 < x <= 0.3
    f, g = outcome.worst_case["f"], outcome.worst_case["g"]
    assert not f.predicted and not g.predicted and not outcome.uncertainty
    assert f.value == pytest.approx((x - 1) ** 2) and g.value == pytest.approx(x + 0.5)
    assert (f.inputs["x"][0], f.inputs["e"][0]) in block.calls

    assert len(set(block.calls)) == len(block.calls) == outcome.runs["model"] <= 22
    assert (problem["x"][0], problem["e"][0]) == (x, 0.25) and (x, 0.25) in block.calls
    assert problem["f"] == outcome.objectives["f"] == (x - 0.25) ** 2
    assert recorded_cases(problem)[-1]["f"] == problem["f"]


def test_yield_of_the_nominal_and_the_robust_optimum():
    # g ≤ 0.8 holds for e ≤ 2 (0.8 − x), and the nominal optimum is x = 0.675.
    problem, _ = seesaw(lambda x, e: ((x - 1) ** 2 + 0.1 * e, x + e / 2))
    run(problem, driver := seesaw_driver())
    estimate = driver.outcome.yield_estimate
    assert estimate.robust == 1.0
    assert estimate.nominal_design["x"] == pytest.approx(0.675, abs=0.01)
    assert estimate.nominal == pytest.approx(0.25, abs=0.03)
    assert estimate.nominal_objective == pytest.approx(0.325**2 + 0.025, abs=0.01)
    assert estimate.nominal_worst == pytest.approx(0.325**2 + 0.1, abs=0.01)
    assert driver.estimate_yield({"x": 0.5}) == pytest.approx(0.6, abs=0.03)
    for design, message in ({"y": 0.0}, "not a design variable"), ({"x": 3.0}, "outside"):
        with pytest.raises(omkrig.SetupError, match=message):
            driver.estimate_yield(design)


@pytest.mark.parametrize(("norm", "worst"), [("box", 0.7), ("ball", 0.5)])
def test_a_corner_optimum_is_exact_and_its_worst_case_depends_on_the_norm(norm, worst):
    problem, driver, block = plane(lambda x: 3 * x[0] - 4 * x[1] + 4, norm)
    run(problem, driver)
    assert driver.outcome.design["x"].tolist() == [0.0, 1.0]
    assert driver.outcome.worst_case["f"].value == pytest.approx(worst, abs=1e-3)
    assert np.min(block.calls) >= -0.1 and np.max(block.calls) <= 1.1


@pytest.mark.parametrize("method", ["ei-ed", "wcei"])
def test_a_wide_valley_beats_a_deeper_narrow_one(method):
    def valleys(x):
        return -np.exp(-(((x - 0.7) / 0.2) ** 2)) - 1.5 * np.exp(-(((x - 0.2) / 0.06) ** 2))

    problem = problem_of(block=Counted(valleys, {"x": 0.2}, {"f": 0.0}))
    problem.model.add_design_var("x", lower=0.0, upper=1.0)
    problem.model.add_objective("f")
    driver = omkrig.RobustEGODriver(budget=22, method=method)
    driver.add_tolerance("x", share=0.08)
    run(problem, driver)
    assert driver.outcome.design["x"] == pytest.approx(0.7, abs=0.005)


@pytest.mark.parametrize(("name", "budget"), [("f1", 50), ("P5", 65)])
def test_published_problems_reach_their_optimum(name, budget):
    spec = PROBLEMS[name]
    run(spec.problem(), driver := spec.driver(budget=budget))
    worst = spec.worst_case(driver.outcome.design["c"])
    assert worst[0] == pytest.approx(spec.optimum, rel=0.01) and (worst[1:] <= 0.0).all()
    assert driver.outcome.worst_case["f"].value == pytest.approx(worst[0], rel=0.005)


def test_a_study_that_has_settled_leaves_the_rest_of_its_budget():
    spec = PROBLEMS["f1"]
    run(spec.problem(), driver := spec.driver(budget=150))
    assert spec.worst_case(driver.outcome.design["c"])[0] == pytest.approx(spec.optimum, rel=0.01)
    assert "settled" in driver.outcome.stop_reason and driver.outcome.runs["model"] < 120


@pytest.mark.parametrize("batch", [1, 2])
def test_a_closing_run_that_surprises_sends_the_search_on(batch):
    def function(x, e):  # the spike sits on the nominal case of the smooth part's optimum
        spike = 0.5 * np.exp(-(((x - 0.3) / 0.01) ** 2) - ((e - 0.25) / 0.01) ** 2)
        return (x - 0.3) ** 2 + 0.1 * e + spike, x

    problem, _ = seesaw(function)
    run(problem, driver := seesaw_driver(budget=45, batch=batch))
    kinds = [row.kind for row in driver.outcome.history]
    assert "infill" in kinds[kinds.index("closing") :]
    x = driver.outcome.design["x"][0]
    assert function(x, np.linspace(0.0, 1.0, 1001))[0].max() < 0.2


def test_units_scaling_and_maximising_with_both_kinds_of_deviation():
    # The gain is least at 300 K and one inch off, so its best worst case is at 0.254 m.
    block = Counted(
        lambda w, T: T - 1e3 * (w - 0.254) ** 2,
        {"w": {"val": 0.2, "units": "m"}, "T": {"val": 1.0, "units": "K"}},
        {"gain": 0.0},
    )
    problem = problem_of(block=block)
    problem.model.add_design_var("w", lower=4.0, upper=20.0, units="inch", ref=7.0, ref0=2.0)
    problem.model.add_objective("gain", scaler=-1.0)
    driver = omkrig.RobustEGODriver(budget=20)
    driver.add_uncertain("T", lower=26.85, upper=36.85, units="degC")
    driver.add_tolerance("w", 25.4, units="mm")
    run(problem, driver)
    worst = driver.outcome.worst_case["gain"]
    assert driver.outcome.design["w"] == pytest.approx(10.0, abs=0.02)
    assert worst.value == pytest.approx(300 - 1e3 * 0.0254**2, abs=0.03)
    assert worst.inputs["T"] == pytest.approx(26.85)
    assert abs(worst.inputs["w"] - driver.outcome.design["w"]) == pytest.approx(1.0, abs=0.02)
    assert problem["T"] == pytest.approx(305.0)  # 1 K is out of bounds, so the middle is nominal


@pytest.mark.parametrize(("target", "best"), [(2.0, 0.8), (-2.0, -0.3)])
def test_vector_constraint_with_two_sides_and_infinite_bounds(target, best):
    block = Counted(
        lambda x, e: ((x - target) ** 2, np.array([x[0] + e[0], x[0] - e[1], e[0]])),
        {"x": 0.0, "e": np.zeros(2)},
        {"f": 0.0, "g": np.zeros(3)},
    )
    problem = problem_of(block=block)
    problem.model.add_design_var("x", lower=-1.0, upper=1.0)
    problem.model.add_objective("f")
    problem.model.add_constraint("g", indices=[0, 1], alias="band", lower=[-0.4, -np.inf], upper=1)
    driver = omkrig.RobustEGODriver(budget=18)
    driver.add_uncertain("e", lower=[-0.1, -0.2], upper=0.1)
    assert run(problem, driver).success
    x, band = driver.outcome.design["x"][0], driver.outcome.worst_case["band"]
    assert x == pytest.approx(best, abs=0.01) and -0.3 <= x <= 0.8
    assert band.value == pytest.approx([x + np.sign(target) * 0.1, x + 0.2], abs=2e-3)
    assert band.inputs["e"].shape == (2, 2) and band.inputs["e"][1, 1] == pytest.approx(-0.2)


def test_one_deviation_drives_two_inputs_of_a_block_under_a_cheap_rest():
    block = Counted(lambda w, gap: w + 2 * gap, {"w": 1.0, "gap": 1.0}, {"span": 0.0})
    problem = problem_of(
        making=om.ExecComp(["w = x + error", "gap = 1 - error"], error=0.0),
        block=block,
        merit=om.ExecComp("f = abs(span - 3)"),
    )
    problem.model.add_design_var("x", lower=0.0, upper=3.0)
    problem.model.add_objective("f")
    driver = omkrig.RobustEGODriver(budget=14, expensive=["block"])
    driver.add_uncertain("error", lower=-0.1, upper=0.3)
    run(problem, driver)
    assert driver.outcome.design["x"] == pytest.approx(1.1, abs=2e-3)
    assert driver.outcome.worst_case["f"].value == pytest.approx(0.2, abs=2e-3)
    assert len(block.calls) == driver.outcome.runs["block"] <= 14


def test_shared_blocks_spend_one_budget():
    problem, blocks = om.Problem(), [Counted(lambda x: x**2, {"x": 0.0}, {"y": 0.0}) for _ in "ab"]
    problem.model.add_subsystem("shift", om.ExecComp("z = x - 1", x=0.0), promotes=["*"])
    for name, block, source in zip("ab", blocks, "xz", strict=True):
        problem.model.add_subsystem(name, block, promotes=[("x", source), ("y", name)])
    problem.model.add_subsystem("total", om.ExecComp("f = a + b"), promotes=["*"])
    problem.model.add_design_var("x", lower=-1.0, upper=1.0)
    problem.model.add_objective("f")
    driver = omkrig.RobustEGODriver(budget=18, expensive=["a", "b"], shared=[["a", "b"]])
    driver.add_tolerance("x", 0.2)
    run(problem, driver)
    assert driver.outcome.design["x"] == pytest.approx(0.5, abs=0.01)
    assert sum(len(block.calls) for block in blocks) <= 18


def test_integer_design_variable():
    problem = problem_of(source=(source := om.IndepVarComp()), block=(block := _Counting()))
    source.add_discrete_output("n", 0)
    problem.model.add_design_var("n", lower=0, upper=25)
    problem.model.add_objective("f")
    driver = omkrig.RobustEGODriver(budget=16)
    driver.add_uncertain("e", lower=5.0, upper=9.0)
    run(problem, driver)
    assert problem["n"] == 7 and {type(n) for n in block.seen} == {int}


class _Counting(om.ExplicitComponent):
    def setup(self):
        self.seen = []
        self.add_discrete_input("n", 0)
        self.add_input("e", 6.0)
        self.add_output("f")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        self.seen.append(discrete_inputs["n"])
        outputs["f"] = (discrete_inputs["n"] - inputs["e"]) ** 2


def test_an_equality_that_no_deviation_reaches_is_met():
    problem, _ = seesaw(constraint={"upper": 5.0}, rule=om.ExecComp("h = x**3 + x", x=0.9))
    problem.model.add_constraint("h", equals=0.208)
    assert run(problem, driver := seesaw_driver(budget=22)).success
    assert driver.outcome.design["x"] == pytest.approx(0.2, abs=2e-4)


def test_nominally_feasible_is_not_success():
    problem, _ = seesaw(constraint={"lower": 0.0, "upper": 0.4})  # g spans 0.5 for any x
    assert not run(problem, driver := seesaw_driver(budget=14)).success
    assert 0.0 <= problem["g"] <= 0.4 and -0.11 < problem["x"] < 0.01
    assert "every deviation" in driver.outcome.stop_reason


def test_a_worst_case_that_the_budget_cannot_confirm_is_called_a_prediction():
    problem, block = seesaw()
    run(problem, driver := seesaw_driver(budget=5, initial=4))
    worst = driver.outcome.worst_case["f"]
    assert len(block.calls) == 5 and block.calls[-1] == (problem["x"][0], 0.25)
    assert worst.predicted and driver.outcome.uncertainty["f"] == worst.std > 0.0


def test_the_result_keeps_its_deviations_out_of_a_failing_region():
    def slope(x):
        if x > 0.7:
            raise om.AnalysisError("too wide")
        return -x

    problem = problem_of(block=Counted(slope, {"x": 0.1}, {"f": 0.0}))
    problem.model.add_design_var("x", lower=0.0, upper=1.0)
    problem.model.add_objective("f")
    driver = omkrig.RobustEGODriver(budget=20)
    driver.add_tolerance("x", 0.1)
    assert run(problem, driver).success
    assert 0.57 < problem["x"] <= 0.6
    assert any(row.failure for row in driver.outcome.history)


def test_a_failed_nominal_run_is_not_the_result():
    def fragile(x, e):
        return np.where(len(block.calls) == 10, np.nan, (x - e) ** 2), x + e / 2

    problem, block = seesaw(fragile)
    assert not run(problem, driver := seesaw_driver(budget=10)).success
    assert driver.outcome.history[-1].failure
    assert (problem["x"][0], problem["e"][0]) == block.calls[0]  # the start, which is not robust
    assert driver.outcome.worst_case["g"].value == pytest.approx(1.4, abs=0.05)


def test_every_run_fails():
    problem, block = seesaw(lambda x, e: (np.nan, 0.0))
    assert not run(problem, driver := seesaw_driver()).success
    assert "every initial run failed" in driver.outcome.stop_reason and len(block.calls) == 6


def test_constant_objective():
    problem, driver, block = plane(lambda x: 3.0, budget=10)
    assert run(problem, driver).success
    assert np.isfinite(block.calls).all() and driver.outcome.worst_case["f"].value == 3.0


def test_time_limit_still_leaves_the_nominal_case():
    problem, block = seesaw()
    run(problem, driver := seesaw_driver(max_time=0.0, budget=60))
    assert "time limit" in driver.outcome.stop_reason and len(block.calls) < 15
    assert problem["e"] == 0.25 and driver.outcome.worst_case is not None


def test_batches_are_distinct_and_spend_the_budget():
    problem, block = seesaw()
    run(problem, seesaw_driver(batch=4, budget=14))
    assert len(set(block.calls)) == len(block.calls) == 14
    assert problem["x"] == pytest.approx(0.3, abs=0.05)


def test_an_interrupted_study_resumes_to_the_same_runs_and_can_be_extended():
    problem, whole = seesaw()
    run(problem, seesaw_driver(budget=12))

    def interrupted(x, e):
        if len(first.calls) == 8:
            raise KeyboardInterrupt
        return (x - e) ** 2, x + e / 2

    problem, first = seesaw(interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(problem, seesaw_driver(budget=12, journal="study"))
    problem, second = seesaw()
    run(problem, seesaw_driver(budget=12, journal="study", resume=True))
    assert first.calls[:-1] + second.calls == whole.calls

    problem, third = seesaw()
    run(problem, seesaw_driver(budget=17, journal="study", resume=True))
    assert len(third.calls) == 5 and problem["e"] == 0.25


def test_resuming_under_another_norm_is_refused():
    problem, driver, _ = plane(lambda x: x.sum(), budget=5, journal="study")
    run(problem, driver)
    problem, driver, block = plane(
        lambda x: x.sum(), "ball", budget=9, journal="study", resume=True
    )
    with pytest.raises((omkrig.SetupError, omkrig.JournalError), match="tolerance ball of x"):
        run(problem, driver)
    assert not block.calls


def test_a_nominal_study_serves_as_a_warm_start():
    problem, _ = seesaw()
    run(problem, omkrig.EGODriver(budget=6, journal="nominal"))
    problem, block = seesaw()
    run(problem, driver := seesaw_driver(budget=14, warm_start=["nominal"]))
    assert [row.kind for row in driver.outcome.history].count("warm start") == 6
    assert len(block.calls) <= 14 and problem["x"] == pytest.approx(0.3, abs=0.01)
