"""The widest band of an optical ring filter, as designed and under errors of fabrication.

The guides may come out up to 0.1 µm too wide or too narrow, and 3 nm too thick or too thin. One
study ignores that and one does not. Each has the whole budget.
"""

from itertools import product
from typing import Any

import numpy as np
import openmdao.api as om

import omkrig
from cases import common
from cases.physics import ring_filter, waveguide

NAMES = ("width", "gap", "length")
ERRORS = {
    "width_error": ring_filter.WIDTH_TOLERANCE,
    "thickness_error": ring_filter.THICKNESS_TOLERANCE,
}
FIGURES = {"bandwidth": "GHz", "extinction_ratio": "dB", "insertion_loss": "dB"}


class Modes(om.ExplicitComponent):
    """The expensive part: the modes of the cross-section as it is made."""

    def setup(self) -> None:
        for name in ("made_width", "made_gap", "made_thickness"):
            self.add_input(name, units="um")
        self.add_output("beat_length", units="um")
        self.add_output("bend_coupling")
        self.add_output("group_index")

    def compute(self, inputs: Any, outputs: Any) -> None:
        strip = waveguide.Strip(inputs["made_width"][0], inputs["made_thickness"][0])
        coupler = waveguide.coupler(strip, inputs["made_gap"][0])
        outputs["beat_length"] = coupler.beat_length
        outputs["bend_coupling"] = coupler.zero_length_coupling
        outputs["group_index"] = waveguide.group_index(strip)


class Ring(om.ExplicitComponent):
    """The cheap part: the figures of merit of the drop port."""

    def setup(self) -> None:
        self.add_input("length", 200.0, units="um")
        self.add_input("beat_length", units="um")
        self.add_input("bend_coupling")
        self.add_input("group_index")
        self.add_output("bandwidth", desc="In GHz.")
        self.add_output("extinction_ratio", desc="In dB.")
        self.add_output("insertion_loss", desc="In dB.")

    def compute(self, inputs: Any, outputs: Any) -> None:
        length = inputs["length"]
        share = ring_filter.power_coupling(inputs["beat_length"], inputs["bend_coupling"], length)
        port = ring_filter.single_ring(share, length, inputs["group_index"])
        for name in FIGURES:
            outputs[name] = getattr(port, name)


def build() -> om.Problem:
    # The guides' centre lines stay put, so an error that widens them narrows the gap by as much.
    fabrication = om.ExecComp(
        [
            "made_width = width + width_error",
            "made_gap = gap - width_error",
            f"made_thickness = {waveguide.THICKNESS} + thickness_error",
        ],
        units="um",
        width_error=0.0,
        thickness_error=0.0,
    )
    problem = om.Problem(reports=False)
    model = problem.model
    model.add_subsystem("fabrication", fabrication, promotes=["*"])
    model.add_subsystem("modes", Modes(), promotes=["*"])
    model.add_subsystem("ring", Ring(), promotes=["*"])
    for name, (lower, upper) in zip(NAMES, ring_filter.SINGLE_BOUNDS, strict=True):
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("bandwidth", scaler=-1.0)
    model.add_constraint("extinction_ratio", lower=ring_filter.MIN_EXTINCTION_RATIO)
    model.add_constraint("insertion_loss", upper=ring_filter.MAX_INSERTION_LOSS)
    return problem


def driver(robust: bool, **options: Any) -> Any:
    if not robust:
        return omkrig.BEGODriver(expensive=["modes"], **options)
    robust_driver = omkrig.RobustEGODriver(expensive=["modes"], **options)
    for name, error in ERRORS.items():
        robust_driver.add_uncertain(name, lower=-error, upper=error, units="um")
    return robust_driver


def sweep(design: list[float], width_errors: np.ndarray) -> dict[str, np.ndarray]:
    """Each figure (widths, 3) from the mode solver, for the thinnest, nominal and thickest film."""
    width, gap, length = design
    errors = product(width_errors, ERRORS["thickness_error"] * np.array([-1.0, 0.0, 1.0]))
    ports = [ring_filter.simulate_single_ring(width, gap, length, *error) for error in errors]
    return {name: np.reshape([getattr(port, name) for port in ports], (-1, 3)) for name in FIGURES}


def compare(designs: dict[str, list[float]], figure: Any) -> None:
    """Print and draw how each design fares over the errors. These solves are outside the budget."""
    errors = ERRORS["width_error"] * np.linspace(-1.0, 1.0, 9)
    panels = dict(zip(FIGURES, figure.subplots(1, 2), strict=False))
    for label, design in designs.items():
        figures = sweep(design, errors)
        bandwidth, extinction, loss = figures.values()
        # The drivers allow for rounding at a bound, and so does this verdict.
        holds = extinction.min() >= ring_filter.MIN_EXTINCTION_RATIO - 1e-6
        holds &= loss.max() <= ring_filter.MAX_INSERTION_LOSS + 1e-6
        print(
            f"{label.capitalize()} optimum: width, gap, length = {np.round(design, 4)} um\n"
            f"  as designed {bandwidth[4, 1]:.4f} GHz, extinction {extinction[4, 1]:.2f} dB\n"
            f"  worst of {bandwidth.size} errors {bandwidth.min():.4f} GHz, extinction "
            f"{extinction.min():.2f} dB: {'feasible' if holds else 'infeasible'}"
        )
        for name, axes in panels.items():
            values = figures[name]
            axes.plot(errors, values[:, 1], label=f"{label} optimum")
            axes.fill_between(errors, values.min(axis=1), values.max(axis=1), alpha=0.25)
            axes.set(xlabel="width error, µm", ylabel=f"{name.replace('_', ' ')}, {FIGURES[name]}")
    limit = ring_filter.MIN_EXTINCTION_RATIO
    panels["extinction_ratio"].axhline(limit, color="black", linestyle="--", label="lower limit")
    figure.legend(*panels["extinction_ratio"].get_legend_handles_labels(), loc="outside right")
    figure.suptitle("Ring filter; the bands span the thickness errors")


def main() -> None:
    arguments = common.argument_parser("robust_ring_filter", __doc__, budget=50).parse_args()
    figure, designs = common.new_figure(9.0, 3.6), {}
    for label, folder in (("nominal", arguments.output / "nominal"), ("robust", arguments.output)):
        study = driver(label == "robust", budget=arguments.budget, seed=arguments.seed)
        outcome = common.optimise(build(), study, folder)
        designs[label] = [outcome.design[name][0] for name in NAMES]
    compare(designs, figure)
    common.save_figure(figure, arguments.output / "errors.png")


if __name__ == "__main__":
    main()
