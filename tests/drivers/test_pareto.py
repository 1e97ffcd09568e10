import numpy as np
import openmdao.api as om
import pytest
from support import Counted, problem_of, recorded_cases, run

import omkrig
from benchmarks.problems.fronts import PROBLEMS
from omkrig import ParetoEGODriver, SetupError

CRITERIA = ["ehvi", "lpoi"]


def wells(x):
    """The front is x₂ = 0 with x₁ from 0 to 1, where √f1 + √f2 = 1."""
    return x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + x[1] ** 2, x[0], x[1] - x[0] ** 2


def model(function=wells, **second):
    block = Counted(function, {"x": np.full(2, -0.5)}, dict.fromkeys(["f1", "f2", "g", "h"], 0.0))
    problem = problem_of(block=block)
    problem.model.add_design_var("x", lower=-1.0, upper=2.0)
    problem.model.add_objective("f1")
    problem.model.add_objective("f2", **second)
    return problem, block


def front_of(problem, **options):
    run(problem, ParetoEGODriver(**options))
    return problem.driver.outcome.pareto


def assert_covers(front, start=0.0, end=1.0, gap=0.25):
    x = front.designs["x"]
    along = np.sort(x[np.abs(x[:, 1]) < 0.1, 0])
    assert np.diff([start, *np.clip(along, start, end), end]).max() < gap


@pytest.mark.parametrize("criterion, least", [("ehvi", 0.94), ("lpoi", 0.9)])
@pytest.mark.parametrize("factors, offsets", [([1, 1], [0, 0]), ([1e-6, 1e6], [-1e-3, -1e9])])
def test_zdt1_as_a_vector_objective_on_any_scale(criterion, least, factors, offsets):
    zdt1 = PROBLEMS["ZDT1"].rescaled(factors, offsets)
    front = front_of(zdt1.problem(), budget=26, initial=8, criterion=criterion)
    assert zdt1.share(front.objectives["f"]) > least


def test_three_objectives():
    dtlz2 = PROBLEMS["DTLZ2"]
    assert dtlz2.share(front_of(dtlz2.problem(), budget=40).objectives["f"]) > 0.65


def test_the_front_is_every_undominated_true_run_and_the_model_holds_its_compromise():
    problem, block = model()
    result = run(problem, ParetoEGODriver(budget=20), record=True)
    outcome = problem.driver.outcome
    front = outcome.pareto
    assert result.success
    assert len(block.calls) == len(set(block.calls)) == 20

    values = np.array([wells(x)[:2] for x in block.calls])
    undominated = [
        x for x, y in zip(block.calls, values, strict=True) if not (values < y).all(1).any()
    ]
    assert sorted(map(tuple, front.designs["x"])) == sorted(undominated)
    found = np.hstack([front.objectives["f1"], front.objectives["f2"]])
    assert found == pytest.approx(np.array([wells(x)[:2] for x in front.designs["x"]]))
    assert (np.diff(found[:, 0]) > 0.0).all()
    assert np.array_equal(
        [outcome.history[i].design["x"] for i in front.iterations], front.designs["x"]
    )
    assert_covers(front)

    assert problem["x"] == pytest.approx([0.5, 0.0], abs=0.12)
    assert tuple(problem["x"]) in undominated
    assert problem["f2"] == pytest.approx(wells(problem["x"])[1])
    assert recorded_cases(problem)[-1]["f1"] == pytest.approx(outcome.objectives["f1"])
    assert np.array_equal(omkrig.load(outcome.journal).pareto.designs["x"], front.designs["x"])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_maximised_objective_and_a_two_sided_constraint(criterion):
    problem, _ = model(lambda x: tuple(np.multiply(wells(x), [1, -1, 1, 1])), scaler=-1.0)
    problem.model.add_constraint("g", lower=0.3, upper=0.8)
    front = front_of(problem, budget=20, criterion=criterion)
    assert ((front.constraints["g"] > 0.3 - 1e-8) & (front.constraints["g"] < 0.8 + 1e-8)).all()
    assert (front.objectives["f2"] < 0.0).all()
    assert_covers(front, 0.3, 0.8, gap=0.2)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_an_equality_is_met_along_the_front(criterion):
    problem, _ = model()
    problem.model.add_constraint("h", equals=0.0)
    x = front_of(problem, budget=24, criterion=criterion).designs["x"]
    assert len(x) >= 6
    assert x[:, 1] == pytest.approx(x[:, 0] ** 2, abs=1e-3)
    # On the parabola the second objective is least at x₁ = 0.59.
    assert x[0, 0] < 0.25
    assert x[-1, 0] == pytest.approx(0.59, abs=0.1)


def test_the_front_is_in_declared_units_and_takes_the_right_entries():
    block = Counted(
        lambda x: np.array([x[0] ** 2, 7.0, (x[0] - 1) ** 2]),
        {"x": {"val": 0.5, "units": "m"}},
        {"y": {"val": np.zeros(3), "units": "kg"}},
    )
    problem = problem_of(block=block)
    problem.model.add_design_var("x", lower=-100.0, upper=200.0, units="cm", ref=50.0, ref0=10.0)
    problem.model.add_objective("y", index=0, units="g", ref=300.0)
    problem.model.add_objective("y", index=2, alias="last")
    front = front_of(problem, budget=12)
    metres = front.designs["x"] / 100
    assert front.objectives["y"] == pytest.approx(1000 * metres**2)
    assert front.objectives["last"] == pytest.approx((metres - 1) ** 2)
    assert ((metres > 0.0) & (metres < 1.0)).sum() >= 6


def test_a_small_feasible_region_is_reached():
    problem, _ = model(lambda x: (*wells(x)[:2], ((x - [1.2, 1.4]) ** 2).sum(), 0.0))
    problem.model.add_constraint("g", upper=0.03)
    front = front_of(problem, budget=20)
    assert not any(row.feasible for row in problem.driver.outcome.history[:6])
    assert len(front) >= 3


def test_nothing_feasible_gives_an_empty_front_and_the_least_infeasible_run():
    problem, block = model()
    problem.model.add_constraint("g", upper=-2.0)
    assert not run(problem, ParetoEGODriver(budget=10)).success
    assert problem.driver.outcome.pareto.designs["x"].shape == (0, 2)
    assert problem["g"] == min(x[0] for x in block.calls)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_failing_region_across_the_front_is_avoided(criterion):
    problem, _ = model(lambda x: wells(x) if x[0] < 0.7 else (np.nan,) * 4)
    front = front_of(problem, budget=30, criterion=criterion)
    failures = sum(row.failure is not None for row in problem.driver.outcome.history)
    assert 0 < failures < 15
    assert front.designs["x"][:, 0].max() < 0.7
    assert_covers(front, end=0.7, gap=0.3)


def test_every_run_failing_stops_early():
    def diverge(x):
        raise om.AnalysisError("no mesh")

    problem, block = model(diverge)
    assert len(front_of(problem, budget=20)) == 0
    assert "no mesh" in problem.driver.outcome.stop_reason
    assert len(block.calls) < 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    "second", [lambda x: 3.0, lambda x: 2 * x @ x], ids=["constant", "aligned"]
)
def test_objectives_that_do_not_conflict_give_one_point(criterion, second):
    problem, block = model(lambda x: (x @ x, second(x), 0.0, 0.0))
    front = front_of(problem, budget=16, criterion=criterion)
    assert len(set(block.calls)) == 16
    assert front.designs["x"] == pytest.approx(np.zeros((1, 2)), abs=0.1)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_batch_spreads_along_the_front(criterion):
    problem, block = model()
    front = front_of(problem, budget=26, batch=4, criterion=criterion)
    assert len(block.calls) == len(set(block.calls)) == 26
    assert_covers(front)


def test_an_integer_space_is_used_up():
    class Stages(om.ExplicitComponent):
        def setup(self):
            self.add_discrete_input("n", 3)
            self.add_output("f", np.zeros(2))

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            outputs["f"] = (discrete_inputs["n"] - np.array([2, 6])) ** 2

    problem = problem_of(stages=Stages())
    problem.model.add_design_var("n", lower=0, upper=9)
    problem.model.add_objective("f")
    front = front_of(problem, budget=20)
    assert front.designs["n"].dtype.kind == "i"
    assert front.designs["n"].ravel().tolist() == [2, 3, 4, 5, 6]
    assert problem.driver.outcome.runs == {"model": 10}
    assert "used up" in problem.driver.outcome.stop_reason


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_resumed_study_repeats_an_uninterrupted_one(criterion):
    def interrupted(x):
        if len(first.calls) == 10:
            raise KeyboardInterrupt
        return wells(x)

    options = {"budget": 13, "criterion": criterion}
    problem, first = model(interrupted)
    with pytest.raises(KeyboardInterrupt):
        front_of(problem, journal="study", **options)
    (resumed, second), (whole, unbroken) = model(), model()
    front_of(resumed, journal="study", resume=True, **options)
    front_of(whole, **options)
    assert first.calls[:9] + second.calls == unbroken.calls


def test_shared_blocks_under_a_cheap_rest():
    springs = {
        k: Counted(lambda **x: np.exp(-sum(x.values())), {f"x{k}": 1.0}, {f"y{k}": 0.0})
        for k in "ab"
    }
    rest = om.ExecComp(["sag = ya + 4 * yb", "mass = xa + xb"])
    problem = problem_of(**springs, rest=rest)
    problem.model.add_design_var("xa", lower=0.0, upper=3.0)
    problem.model.add_design_var("xb", lower=0.0, upper=3.0)
    problem.model.add_objective("sag")
    problem.model.add_objective("mass")
    front = front_of(problem, budget=24, expensive=["a", "b"], shared=[["a", "b"]])
    assert sum(len(spring.calls) for spring in springs.values()) <= 24
    a, b = front.designs["xa"], front.designs["xb"]
    assert front.objectives["sag"] == pytest.approx(np.exp(-a) + 4 * np.exp(-b))
    inside = (a > 0.0) & (b < 3.0)
    assert np.isclose(b[inside] - a[inside], np.log(4), atol=0.15).sum() >= 3


def test_one_objective_is_refused():
    block = Counted(lambda x: x**2, {"x": 1.0}, {"f": 0.0})
    problem = problem_of(block=block)
    problem.model.add_design_var("x", lower=0.0, upper=1.0)
    problem.model.add_objective("f")
    with pytest.raises(SetupError, match="two or more objectives.*EGODriver"):
        front_of(problem)
    assert not block.calls


def test_predicted_steps_stay_off_the_front_and_no_budget_is_passed():
    wide = Counted(lambda x: wells(x)[0], {"x": np.zeros(2)}, {"f1": 0.0})
    chained = Counted(lambda f1: np.exp(-f1), {"f1": 0.0}, {"f2": 0.0})
    problem = problem_of(wide=wide, chained=chained)
    problem.model.add_design_var("x", lower=-1.0, upper=2.0)
    problem.model.add_objective("f1")
    problem.model.add_objective("f2")
    sizes = {"budget": {"wide": 16, "chained": 8}, "initial": {"wide": 7, "chained": 3}}
    front = front_of(problem, expensive=["wide", "chained"], batch=2, **sizes)
    assert any(row.predicted for row in problem.driver.outcome.history)
    assert len(wide.calls) <= 16
    assert sorted(chained.calls) == sorted(map(tuple, front.objectives["f1"]))
    assert len(chained.calls) == 8
