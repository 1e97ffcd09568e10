"""TEAM 22: size the shielding coil of a superconducting magnetic energy store.

The store must hold 180 MJ with little stray field, and neither coil may quench.
"""

from typing import Any

import numpy as np
import openmdao.api as om

import omkrig
from cases import common
from cases.physics import smes

NAMES = ("R1", "R2", "h1", "h2", "d1", "d2", "J1", "J2")
UNITS = dict(zip(NAMES, ["m"] * 6 + ["A/mm**2"] * 2, strict=True))
START = dict(zip(NAMES, (2.0, 3.0, 1.6, 1.3, 0.27, 0.25, 22.5, -22.5), strict=True))
THREE_PARAMETERS = ("R2", "h2", "d2")


class Field(om.ExplicitComponent):
    """The expensive part: the magnetic field of the two coils."""

    def setup(self) -> None:
        for name in NAMES:
            self.add_input(name, START[name], units=UNITS[name])
        self.add_output("stray_field", shape=(22, 2), units="T")
        self.add_output("stray_rms", units="T")
        self.add_output("energy", units="J")
        self.add_output("peak_field", shape=2, units="T")

    def compute(self, inputs: Any, outputs: Any) -> None:
        solution = smes.simulate(*smes.eight_parameter_coils([inputs[name][0] for name in NAMES]))
        outputs["stray_field"] = solution.stray_field
        outputs["stray_rms"] = np.sqrt(solution.stray_mean_square)
        outputs["energy"] = solution.energy
        outputs["peak_field"] = solution.peak_field


class Merit(om.ExplicitComponent):
    """The cheap part, with the kink at 180 MJ that kriging could not follow."""

    def initialize(self) -> None:
        self.options.declare("stray_norm", default=smes.STRAY_NORM_3, desc="In T.")

    def setup(self) -> None:
        self.add_input("stray_rms", units="T")
        self.add_input("energy", units="J")
        self.add_input("peak_field", shape=2, units="T")
        for name in ("J1", "J2"):
            self.add_input(name, START[name], units=UNITS[name])
        self.add_output("objective")
        self.add_output("quench", shape=2, units="A/mm**2")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["objective"] = smes.objective(
            inputs["stray_rms"] ** 2, inputs["energy"], self.options["stray_norm"]
        )
        current_density = np.concatenate([inputs["J1"], inputs["J2"]])
        outputs["quench"] = smes.quench_excess(current_density, inputs["peak_field"])


def build() -> om.Problem:
    problem = om.Problem(name="smes", reports=False)
    model = problem.model
    model.add_subsystem("field", Field(), promotes=["*"])
    model.add_subsystem("merit", Merit(), promotes=["*"])
    for name, (lower, upper) in zip(THREE_PARAMETERS, smes.BOUNDS_3, strict=True):
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("objective")
    model.add_constraint("quench", upper=0.0)
    return problem


def main() -> None:
    parser = common.argument_parser("smes", __doc__, budget=40)
    parser.add_argument("--black-box", action="store_true", help="use EGODriver on the whole model")
    arguments = parser.parse_args()
    options = {"budget": arguments.budget, "seed": arguments.seed}
    if arguments.black_box:
        driver = omkrig.EGODriver(**options)
    else:
        driver = omkrig.BEGODriver(expensive=["field"], **options)

    figure, problem = common.new_figure(), build()
    outcome = common.optimise(problem, driver, arguments.output)
    print(f"Stored energy: {problem.get_val('energy', units='MJ')[0]:.3f} MJ")
    print(f"Stray field:   {problem.get_val('stray_rms', units='mT')[0]:.4f} mT rms")
    axes = figure.add_subplot(yscale="log", title="TEAM 22")
    common.draw_convergence(axes, outcome, "objective")
    common.save_figure(figure, arguments.output / "convergence.png")


if __name__ == "__main__":
    main()
