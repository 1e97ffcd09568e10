"""Time the ports of a cycloid gear pump for the largest flow, with batches on local workers.

Each batch comes from the front of high predicted flow against high uncertainty (KGOMISC).
"""

from typing import Any

import numpy as np
import openmdao.api as om

import omkrig
from cases import common
from cases.physics import gear_pump
from cases.physics.gear_pump import LOWER, NAMES, THEORETICAL_FLOW, UPPER


class Pump(om.ExplicitComponent):
    """The chambers' pressures, stepped until their cycle repeats."""

    def setup(self) -> None:
        for name, middle in zip(NAMES, (LOWER + UPPER) / 2, strict=True):
            self.add_input(name, middle, units="deg")
        self.add_output("flow", units="L/min")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["flow"] = gear_pump.mean_flow([inputs[name][0] for name in NAMES])


def build() -> om.Problem:
    """Each worker calls this too, since a Problem cannot be sent to another process."""
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("pump", Pump(), promotes=["*"])
    for name, lower, upper in zip(NAMES, LOWER, UPPER, strict=True):
        problem.model.add_design_var(name, lower=lower, upper=upper)
    problem.model.add_objective("flow", scaler=-1.0)
    return problem


def driver(workers: int, **options: Any) -> Any:
    return omkrig.EGODriver(
        batch_strategy="pareto", batch=4, workers=workers, problem_factory=build, **options
    )


def draw_pump(axes: Any, design: list[float]) -> None:
    shapes = gear_pump.outlines(design)
    axes.fill(*shapes["inner_rotor"].T, facecolor="0.85", edgecolor="black")
    axes.fill(*shapes["outer_rotor"].T, facecolor="none", edgecolor="black")
    for port, colour in (("inlet", "C0"), ("outlet", "C3")):
        axes.fill(*shapes[port].T, color=colour, alpha=0.35, label=port)
    axes.set(aspect="equal", xlabel="x, mm", ylabel="y, mm")
    axes.legend(loc="center")


def main() -> None:
    parser = common.argument_parser("gear_pump", __doc__, budget=60)
    parser.add_argument("--workers", type=int, default=2, help="local processes (default 2)")
    options = vars(parser.parse_args())
    figure, folder = common.new_figure(8.5, 3.8), options.pop("output")
    outcome = common.optimise(build(), driver(**options), folder)
    print(f"Volumetric efficiency: {np.squeeze(outcome.objectives['flow']) / THEORETICAL_FLOW:.2%}")

    pump, convergence = figure.subplots(1, 2)
    draw_pump(pump, [outcome.design[name][0] for name in NAMES])
    common.draw_convergence(convergence, outcome, "flow, L/min")
    figure.suptitle("Cycloid gear pump")
    common.save_figure(figure, folder / "pump.png")


if __name__ == "__main__":
    main()
