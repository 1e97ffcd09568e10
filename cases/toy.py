"""The smallest coupled problem: one design variable and two disciplines.

The minimum is −1.14971 at z = −3.003.
"""

import openmdao.api as om

import omkrig
from cases import common


def build() -> om.Problem:
    problem = om.Problem(reports=False)
    model = problem.model
    model.add_subsystem("d1", om.ExecComp("y1 = z**2 - cos(y2 / 2)"), promotes=["*"])
    model.add_subsystem("d2", om.ExecComp("y2 = z + y1"), promotes=["*"])
    objective = om.ExecComp("f = cos((y1 + exp(-y2)) / pi) + z / 20")
    model.add_subsystem("system", objective, promotes=["*"])
    model.nonlinear_solver = om.NonlinearBlockGS(maxiter=100, iprint=0)
    model.add_design_var("z", lower=-5, upper=5)
    model.add_objective("f")
    return problem


def main() -> None:
    arguments = common.argument_parser("toy", __doc__, budget=14).parse_args()
    driver = omkrig.EGMDODriver(
        expensive=["d1", "d2"], budget=arguments.budget, seed=arguments.seed, verify=True
    )
    common.report_coupled(common.optimise(build(), driver, arguments.output), arguments.output)


if __name__ == "__main__":
    main()
