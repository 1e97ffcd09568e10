"""Feedback under the robust and Pareto drivers, and loops of every shape under EGMDODriver."""

import numpy as np
import openmdao.api as om
import pytest
from support import Counted, problem_of, recorded_cases, run

import omkrig

BLOCKS = ["one", "two"]


def solved_u(x, load=0.0):
    """The solution of u = x² + load + v/2 and v = 1 + u/2."""
    return (4 * (x**2 + load) + 2) / 3


def loop(rest, first=lambda x, load, v: x**2 + load + 0.5 * v):
    """Without a solver, so only the driver can make the two blocks agree."""
    one = Counted(first, {"x": 1.0, "load": 0.0, "v": 1.0}, {"u": 1.0})
    two = Counted(lambda u: 1 + 0.5 * u, {"u": 1.0}, {"v": 1.0})
    problem = problem_of(one=one, two=two, rest=om.ExecComp(rest))
    problem.model.add_design_var("x", lower=0.0, upper=2.0)
    return problem, one, two


def rough(x, load, v):
    return 5 * np.sin(40 * x + 9 * v)


def trade_off(**options):
    problem, one, two = loop(["cost = u", "gain = x"], **options)
    problem.model.add_objective("cost")
    problem.model.add_objective("gain", scaler=-1)
    return problem, one, two


def tolerant(**options):
    driver = omkrig.RobustEGODriver(expensive=BLOCKS, **options)
    driver.add_tolerance("x", 0.1)
    return driver


def check_runs(problem, blocks, budget):
    for name, block in zip(BLOCKS, blocks, strict=True):
        assert problem.driver.outcome.runs[name] == len(set(block.calls)) == len(block.calls)
        assert len(block.calls) <= budget


@pytest.mark.parametrize("criterion", ["ehvi", "lpoi"])
def test_a_front_holds_only_sweeps_that_agree(criterion):
    problem, one, two = trade_off()
    problem.model.add_constraint("v", upper=3.0)
    driver = omkrig.ParetoEGODriver(expensive=BLOCKS, budget=15, criterion=criterion, batch=2)
    assert run(problem, driver, record=True).success
    check_runs(problem, (one, two), 15)

    outcome, front = driver.outcome, driver.outcome.pareto
    x, cost = front.designs["x"][:, 0], front.objectives["cost"][:, 0]
    assert len(front) >= 5 and x.min() < 0.6 and 1.4 < x.max() <= np.sqrt(2.5)
    assert cost == pytest.approx(solved_u(x), rel=0.015)
    assert (np.abs(cost - solved_u(x)) <= 3 * front.uncertainty["cost"][:, 0] + 1e-5).all()
    assert outcome.coupling_residual == front.coupling_residuals.max() <= 0.01
    # The first sweep, at u = v = 1, reports a cost of 1.5 where the true one is 2.
    assert outcome.history[0].objectives["cost"] == 1.5 and 0 not in front.iterations
    assert any(problem["u"] == at**2 + 0.5 * v for at, _, v in one.calls if at == problem["x"])
    assert recorded_cases(problem)[-1]["cost"] == problem["cost"] == outcome.objectives["cost"]


def test_a_front_without_agreement_is_empty_and_no_success():
    problem, _, _ = trade_off(first=rough)
    assert not run(problem, omkrig.ParetoEGODriver(expensive=BLOCKS, budget=6, initial=4)).success
    outcome = problem.driver.outcome
    assert not len(outcome.pareto) and outcome.coupling_residual > 0.01
    assert "do not agree" in outcome.stop_reason


def test_a_coupled_front_resumes_as_if_uninterrupted():
    outcomes = []
    for journal, budget in (("whole", 9), ("parts", 7), ("parts", 9)):
        problem, _, _ = trade_off()
        options = {"budget": budget, "initial": 5, "journal": journal, "resume": True}
        run(problem, omkrig.ParetoEGODriver(expensive=BLOCKS, **options))
        outcomes.append(problem.driver.outcome)
    assert outcomes[0].history == outcomes[2].history
    assert np.array_equal(*(outcomes[k].pareto.coupling_residuals for k in (0, 2)))


@pytest.mark.parametrize("method", ["ei-ed", "wcei"])
def test_a_worst_case_is_that_of_the_converged_model(method):
    problem, one, two = loop("f = -x + 0.1 * v")
    problem.model.add_objective("f")
    problem.model.add_constraint("u", upper=3.0)
    driver = tolerant(budget=20, method=method, coupling_bounds={"u": (0, 7), "v": (1, 5)})
    driver.add_uncertain("load", lower=-0.2, upper=0.31)
    assert run(problem, driver).success
    check_runs(problem, (one, two), 20)

    outcome, x = driver.outcome, problem["x"][0]
    assert 1.095 < x <= 1.1 + 1e-6  # u = 3 at x + 0.1 = 1.2, under the largest load
    assert outcome.worst_case["u"].value == pytest.approx(solved_u(x + 0.1, 0.31), abs=2e-3)
    worst = 0.2 - x + 0.05 * solved_u(x - 0.1, 0.31)
    assert outcome.worst_case["f"].value == pytest.approx(worst, abs=1e-3)
    assert outcome.coupling_residual < 0.01 and outcome.uncertainty["u"] < 0.01
    assert problem["u"] == pytest.approx(solved_u(x), rel=2e-3)
    assert any(problem["u"] == x**2 + 0.5 * v for at, load, v in one.calls if (at, load) == (x, 0))


def test_a_worst_case_without_agreement_is_no_success():
    problem, _, _ = loop("f = u", rough)
    problem.model.add_objective("f")
    assert not run(problem, tolerant(budget=7, initial=4)).success
    assert problem.driver.outcome.coupling_residual > 0.01
    assert "do not agree" in problem.driver.outcome.stop_reason


def test_a_worst_case_that_disagrees_spoils_a_nominal_case_that_agrees():
    def drifting(x, load, v):
        """Never the same twice beyond the bound, where only a deviation goes."""
        return x**2 + 0.5 * v + (x > 2.0) * 0.5 * (-1) ** len(one.calls)

    problem, one, _ = loop("f = -x", drifting)
    problem.model.add_objective("f")
    problem.model.add_constraint("u", upper=50.0)
    assert not run(problem, tolerant(budget=9, initial=6)).success
    assert problem["x"] == 2.0 and "do not agree" in problem.driver.outcome.stop_reason


@pytest.mark.parametrize("robust", [False, True])
def test_bad_coupling_bounds_are_refused(robust):
    options = {"coupling_bounds": {"uu": (0, 1)}}
    if robust:
        (problem, one, _), driver = loop("f = u"), tolerant(**options)
        problem.model.add_objective("f")
    else:
        (problem, one, _), driver = trade_off(), omkrig.ParetoEGODriver(expensive=BLOCKS, **options)
    with pytest.raises(omkrig.SetupError, match="Did you mean 'u'"):
        run(problem, driver)
    assert not one.calls


def converging(**subsystems):
    group = om.Group()
    for name, subsystem in subsystems.items():
        group.add_subsystem(name, subsystem, promotes=["*"])
    group.nonlinear_solver = om.NonlinearBlockGS(maxiter=80, iprint=-1, atol=1e-12)
    return group


def check_optimum(problem, expensive, truth):
    problem.model.add_design_var("x", lower=-1.0, upper=2.0)
    problem.model.add_objective("f")
    assert run(problem, omkrig.EGMDODriver(expensive=expensive, budget=10, initial=7)).success
    assert problem["f"] == pytest.approx(truth(problem["x"]), abs=5e-3)
    assert truth(problem["x"]) == pytest.approx(truth(np.linspace(-1, 2, 3001)).min(), abs=5e-3)


@pytest.mark.parametrize("expensive", [["inner.a", "outer"], ["inner", "outer"]])
def test_nested_loops(expensive):
    inner = converging(a=om.ExecComp("p = x**2 + 0.5 * q"), b=om.ExecComp("q = 0.4 * p + r"))
    problem = problem_of(
        inner=inner, outer=om.ExecComp("r = 0.3 * q - x"), rest=om.ExecComp("f = p + r")
    )
    # q = (0.4 x² − x) / 0.5, and f = x² − x + 0.8 q.
    check_optimum(problem, expensive, lambda x: 1.64 * x**2 - 2.6 * x)


def test_separate_loops_one_of_which_feeds_the_other():
    problem = problem_of(
        first=converging(a=om.ExecComp("p = x**2 + 0.5 * q"), b=om.ExecComp("q = 1 + 0.4 * p")),
        second=converging(c=om.ExecComp("r = q + 0.5 * s"), d=om.ExecComp("s = 0.4 * r - x")),
        rest=om.ExecComp("f = r"),
    )
    # q = (1 + 0.4 x²) / 0.8, and r = (q − x/2) / 0.8.
    check_optimum(problem, ["first.a", "second.c"], lambda x: (1.25 + 0.5 * x**2 - 0.5 * x) / 0.8)


@pytest.mark.filterwarnings("ignore:The top level group has a nonlinear solver")
def test_a_front_through_a_balance_under_newton():
    problem = problem_of(
        one=om.ExecComp("lift = area * (3 + x)"),
        two=om.ExecComp("weight = 2 + area + x**2"),
        balance=om.BalanceComp("area", val=1.0, lhs_name="lift", rhs_name="weight"),
        rest=om.ExecComp("gain = x"),
    )
    problem.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, iprint=-1)
    problem.model.linear_solver = om.DirectSolver()
    problem.model.add_design_var("x", lower=0.5, upper=2)
    problem.model.add_objective("area")
    problem.model.add_objective("gain", scaler=-1)
    driver = omkrig.ParetoEGODriver(expensive=BLOCKS, budget=10, initial=8, verify=True)
    assert run(problem, driver).success
    x = driver.outcome.pareto.designs["x"]
    assert driver.outcome.pareto.objectives["area"] == pytest.approx((2 + x**2) / (2 + x), rel=0.01)
