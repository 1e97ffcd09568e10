"""The modified Sellar problem: two coupled disciplines, with a local and a global minimum.

The global one is −2.8085 at z = (0, 2.6345, 0).
"""

import openmdao.api as om

import omkrig
from cases import common

OBJECTIVE = "z1 + z3**2 + y1 + exp(-y2) + 10 * cos(z2)"
DISCIPLINES = ["cycle.d1", "cycle.d2"]
COUPLING_BOUNDS = {"y1": (1, 50), "y2": (-5, 24)}


def build(objective: str = OBJECTIVE) -> om.Problem:
    problem = om.Problem(reports=False)
    model = problem.model
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    cycle.add_subsystem("d1", om.ExecComp("y1 = z1 + z2**2 + z3 - 0.2 * y2"), promotes=["*"])
    cycle.add_subsystem("d2", om.ExecComp("y2 = abs(y1)**0.5 + z1 + z2"), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(maxiter=100, iprint=0)
    model.add_subsystem("system", om.ExecComp(f"f = {objective}"), promotes=["*"])
    model.add_design_var("z1", lower=0, upper=10)
    model.add_design_var("z2", lower=-10, upper=10)
    model.add_design_var("z3", lower=0, upper=10)
    model.add_objective("f")
    return problem


def main() -> None:
    arguments = common.argument_parser("sellar", __doc__, budget=14).parse_args()
    driver = omkrig.EGMDODriver(
        expensive=DISCIPLINES, budget=arguments.budget, seed=arguments.seed, verify=True
    )
    common.report_coupled(common.optimise(build(), driver, arguments.output), arguments.output)


if __name__ == "__main__":
    main()
