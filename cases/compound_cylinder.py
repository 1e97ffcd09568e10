"""A shrink-fitted pressure vessel: choose its radii and shrinkage to even out the hoop stress.

The two cylinders are the disciplines. They exchange a deflection and a contact pressure.
"""

from typing import Any

import openmdao.api as om

import omkrig
from cases import common
from cases.physics import cylinder

BOUNDS = {"a": (5, 7), "b": (9, 11), "c": (12, 15), "shrinkage": (6e-3, 1e-2)}
START = {"a": 6.0, "b": 10.0, "c": 13.0, "shrinkage": 8e-3}
COUPLING_BOUNDS = {"pressure": (1000, 9000), "deflection": (0, 6e-3)}


class Part(om.ExplicitComponent):
    def add_lengths(self, *names: str) -> None:
        for name in names:
            self.add_input(name, START[name], units="inch")


class Inner(Part):
    def setup(self) -> None:
        self.add_lengths("a", "b")
        self.add_input("pressure", units="psi")
        self.add_output("deflection", 4e-3, units="inch", ref=1e-3)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["deflection"] = cylinder.inner_deflection(*inputs.values())


class Outer(Part):
    def setup(self) -> None:
        self.add_lengths("b", "c", "shrinkage")
        self.add_input("deflection", units="inch")
        self.add_output("pressure", 5000.0, units="psi", ref=1e3)

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["pressure"] = cylinder.contact_pressure(*inputs.values())


class Stress(Part):
    def initialize(self) -> None:
        self.options.declare("lame", types=bool)

    def setup(self) -> None:
        self.add_lengths("a", "b", "c")
        self.add_input("pressure", units="psi")
        self.add_output("unevenness")

    def compute(self, inputs: Any, outputs: Any) -> None:
        a, b, c, pressure = inputs.values()
        outputs["unevenness"] = cylinder.unevenness(a, b, c, pressure, self.options["lame"])


def build(lame: bool = False) -> om.Problem:
    problem = om.Problem(reports=False)
    model = problem.model
    fit = model.add_subsystem("fit", om.Group(), promotes=["*"])
    fit.add_subsystem("inner", Inner(), promotes=["*"])
    fit.add_subsystem("outer", Outer(), promotes=["*"])
    fit.nonlinear_solver = om.NonlinearBlockGS(maxiter=200, use_aitken=True, iprint=0)
    model.add_subsystem("stress", Stress(lame=lame), promotes=["*"])
    for name, (lower, upper) in BOUNDS.items():
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("unevenness")
    return problem


def main() -> None:
    parser = common.argument_parser("compound_cylinder", __doc__, budget=19)
    parser.add_argument("--lame", action="store_true", help="exact stress, not the published one")
    arguments = parser.parse_args()
    driver = omkrig.EGMDODriver(
        expensive=["fit.inner", "fit.outer"],
        coupling_bounds=COUPLING_BOUNDS,
        budget=arguments.budget,
        seed=arguments.seed,
        verify=True,
    )
    figure, problem = common.new_figure(), build(arguments.lame)
    common.report_coupled(common.optimise(problem, driver, arguments.output), arguments.output)

    a, b, c, pressure = (problem.get_val(name)[0] for name in ("a", "b", "c", "pressure"))
    axes = figure.add_subplot(xlabel="radius [in]", ylabel="hoop stress [psi]")
    walls = zip(*cylinder.hoop_stress(a, b, c, pressure, arguments.lame), strict=True)
    for name, (radii, stresses) in zip(("inner", "outer"), walls, strict=True):
        axes.plot(radii, stresses, label=f"{name} cylinder")
    axes.legend()
    common.save_figure(figure, arguments.output / "stress.png")


if __name__ == "__main__":
    main()
