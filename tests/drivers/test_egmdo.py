import numpy as np
import openmdao.api as om
import pytest
from support import Counted, problem_of, recorded_cases, run

import omkrig
from benchmarks.problems import coupled
from cases import compound_cylinder, toy
from cases.physics import cylinder

METHODS = ["sampling", "pce-kl"]


def pair(first=lambda x, v: x**2 + 0.5 * v, objective="f = (u - 3)**2 + 0.1 * x", solver=True):
    """u = x² + v/2 and v = 1 + u/2, so u = (4x² + 2)/3."""
    one = Counted(first, {"x": 1.0, "v": 1.0}, {"u": 1.0})
    two = Counted(lambda u: 1 + 0.5 * u, {"u": 1.0}, {"v": 1.0})
    problem = problem_of(one=one, two=two, rest=om.ExecComp(objective))
    if solver:
        problem.model.nonlinear_solver = om.NonlinearBlockGS(maxiter=60, iprint=-1)
    problem.model.add_design_var("x", lower=-2, upper=2)
    problem.model.add_objective("f")
    return problem, one, two


def driver(**options):
    return omkrig.EGMDODriver(**{"expensive": ["one", "two"], "budget": 10, **options})


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_true_runs_that_agree(method):
    problem, one, two = pair(solver=False)
    result = run(problem, driver(method=method), record=True)
    outcome, x = problem.driver.outcome, problem["x"][0]

    assert result.success and x == pytest.approx(-1.3249, abs=5e-3)
    assert outcome.runs == {"one": len(set(one.calls)), "two": len(set(two.calls))}
    assert len(one.calls) <= 10 and len(two.calls) <= 10
    given_v = next(v for at, v in one.calls if at == x and problem["u"] == x**2 + 0.5 * v)
    given_u = next(u for (u,) in two.calls if problem["v"] == 1 + 0.5 * u)
    gaps = [1 - given_u / problem["u"][0], 1 - given_v / problem["v"][0]]
    assert outcome.coupling_residual == pytest.approx(np.abs(gaps).max(), rel=0.02)
    assert problem["u"] == pytest.approx((4 * x**2 + 2) / 3, rel=1e-3)
    assert recorded_cases(problem)[-1]["f"] == problem["f"] == outcome.objectives["f"]

    assert outcome.uncertainty["f"] < 1e-2
    assert np.median(outcome.minimum.values) == pytest.approx(problem["f"][0], abs=0.02)
    assert np.median(outcome.minimum.designs["x"]) == pytest.approx(x, abs=0.03)


@pytest.mark.parametrize("bounds", [{"u": (50, 60), "two.v": (-40, -30)}, {"two.u": (0, 6)}])
def test_wrong_or_partial_coupling_bounds_are_recovered_from(bounds):
    problem, _, two = pair()
    assert run(problem, driver(coupling_bounds=bounds, budget=13, method="pce-kl")).success
    lower, upper = next(iter(bounds.values()))
    assert lower <= two.calls[0][0] <= upper
    assert abs(problem["x"]) == pytest.approx(1.3249, abs=0.01)


def test_a_large_residual_is_said_and_is_no_success():
    problem, _, _ = pair(lambda x, v: 5 * np.sin(40 * x + 9 * v))
    assert not run(problem, driver(budget=6, initial=4, method="pce-kl")).success
    assert problem.driver.outcome.coupling_residual > 0.01
    assert "do not agree" in problem.driver.outcome.stop_reason


def test_verification_starts_from_the_predicted_couplings():
    problem, one, _ = pair()
    run(problem, driver(verify=True, method="pce-kl"))
    outcome, x = problem.driver.outcome, problem["x"][0]
    assert len(one.calls) == outcome.runs["one"] + outcome.verification.runs["one"]
    assert one.calls[outcome.runs["one"]][1] == pytest.approx(problem["v"][0], rel=1e-3)
    assert outcome.objectives["f"] == pytest.approx(((4 * x**2 + 2) / 3 - 3) ** 2 + 0.1 * x)


@pytest.mark.parametrize("method", METHODS)
def test_an_equality_constraint_holds_on_the_true_model(method):
    problem, _, _ = pair(objective="f = x")
    problem.model.add_constraint("v", equals=2.0)
    assert run(problem, driver(method=method, verify=True, budget=11)).success
    assert problem["x"] == pytest.approx(-1.0, abs=1e-3)


def test_vector_couplings_with_cheap_parts_before_inside_and_after_the_loop():
    problem = problem_of(
        before=om.ExecComp("a = 2 * x"),
        one=Counted(
            lambda a, w: np.array([a[0] + 0.2 * w[0], a[0] ** 2 - 0.1 * w[0]]),
            {"a": 0.0, "w": {"units": "cm"}},
            {"u": np.zeros(2)},
        ),
        two=Counted(lambda u: 0.5 * u[0] + 0.3 * u[1], {"u": np.zeros(2)}, {"v": 0.0}),
        inside=om.ExecComp("w = 0.01 * (1 + v)", w={"units": "m"}),
        after=om.ExecComp("f = u[1] + v", u=np.zeros(2)),
    )
    problem.model.nonlinear_solver = om.NonlinearBlockGS(maxiter=60, iprint=-1)
    problem.model.add_design_var("x", lower=-1, upper=1)
    problem.model.add_objective("f")
    assert run(problem, driver(verify=True, budget=11)).success
    # w = (1 + a/2 + 0.3 a²)/0.93 and f = a² + 0.9 w − 1.
    assert 2 * problem["x"] == pytest.approx(-0.45 / (2 * (0.93 + 0.27)), abs=0.01)


def test_a_loop_closed_by_a_balance():
    balance = om.BalanceComp("area", val=1.0, lhs_name="lift", rhs_name="weight", normalize=False)
    problem = problem_of(
        one=om.ExecComp("lift = 4 * area * x"),
        two=om.ExecComp("weight = 2 + area + x**2"),
        balance=balance,
        rest=om.ExecComp("f = weight"),
    )
    problem.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, iprint=-1)
    problem.model.linear_solver = om.DirectSolver()
    problem.model.add_design_var("x", lower=0.5, upper=2)
    problem.model.add_objective("f")
    assert run(problem, driver(verify=True, budget=9, initial=7)).success
    x = np.linspace(0.5, 2, 1001)
    assert problem["f"] == pytest.approx(np.min(4 * x * (2 + x**2) / (4 * x - 1)), rel=2e-3)


def test_a_discipline_that_is_known_is_not_run_again():
    problem, one, two = pair(lambda x, v: np.sin(5 * x) + x + 0.5 * v)
    run(problem, driver(budget=16, method="pce-kl"))
    assert len(two.calls) < len(one.calls) == 16


def test_sellars_constrained_problem():
    problem = coupled.classic_sellar()
    assert run(problem, driver(expensive="cycle.*", budget=16, verify=True)).success
    assert problem["f"] == pytest.approx(coupled.CLASSIC_SELLAR_OPTIMUM, rel=0.01)


def test_the_toy_problem():
    problem = toy.build()
    run(problem, driver(expensive=["d1", "d2"], budget=13))
    assert problem["f"] == pytest.approx(-1.14971, abs=1e-3)


@pytest.mark.parametrize(
    "design, lame, expected",
    [
        ((7, 9, 12, 6.371e-3), False, 0.023588),
        ((6, 10, 13, 8e-3), False, 0.07063),
        ((7, 9.054, 12, 6e-3), True, 0.10094),
    ],
)
def test_the_cylinder_gives_its_check_values(design, lame, expected):
    problem = compound_cylinder.build(lame)
    problem.setup()
    for name, value in zip(compound_cylinder.BOUNDS, design, strict=True):
        problem[name] = value
    problem.run_model()
    assert problem["unevenness"] == pytest.approx(expected, rel=3e-4)


def test_lames_hoop_stress_balances_the_bore_pressure():
    radii, stress = cylinder.hoop_stress(6.0, 10.0, 13.0, 5000.0, lame=True)
    force = np.sum(np.diff(radii) * (stress[:, 1:] + stress[:, :-1]) / 2)
    assert force == pytest.approx(6.0 * cylinder.BORE_PRESSURE, rel=1e-4)


@pytest.mark.parametrize(
    "bounds, message",
    [
        ({"uu": (0, 1)}, "Did you mean 'u'"),
        ({"u": (1, 0)}, "lower below upper"),
        ({"u": 3}, "pair"),
    ],
)
def test_bad_coupling_bounds_are_refused(bounds, message):
    problem, one, _ = pair()
    with pytest.raises(omkrig.SetupError, match=message):
        run(problem, driver(coupling_bounds=bounds))
    assert not one.calls
