"""A band-pass filter of two optical rings in series, joined by three directional couplers.

The couplers need a mode solver. They differ only in their gap, so they train one set of kriging
models, and the filter's response is computed exactly from their predictions.
"""

from typing import Any

import numpy as np
import openmdao.api as om

import omkrig
from cases import common
from cases.physics import ring_filter, waveguide

NAMES = ("width", "gap1", "gap2", "gap3", "length")
COUPLERS = ["coupler1", "coupler2", "coupler3"]


class Coupler(om.ExplicitComponent):
    """The expensive part: the modes of two neighbouring waveguides."""

    def setup(self) -> None:
        self.add_input("width", 1.075, units="um")
        self.add_input("gap", 1.15, units="um")
        self.add_output("beat_length", units="um")
        self.add_output("bend_coupling")

    def compute(self, inputs: Any, outputs: Any) -> None:
        coupler = waveguide.coupler(waveguide.Strip(inputs["width"][0]), inputs["gap"][0])
        outputs["beat_length"] = coupler.beat_length
        outputs["bend_coupling"] = coupler.zero_length_coupling


class Filter(om.ExplicitComponent):
    """The cheap part: the couplers' power ratios, and the distance from the target spectrum."""

    def setup(self) -> None:
        self.add_input("length", 1200.0, units="um")
        for name in COUPLERS:
            self.add_input(f"{name}_beat_length", units="um")
            self.add_input(f"{name}_bend_coupling")
        self.add_output("couplings", shape=3)
        self.add_output("objective")

    def compute(self, inputs: Any, outputs: Any) -> None:
        couplings = ring_filter.power_coupling(
            np.concatenate([inputs[f"{name}_beat_length"] for name in COUPLERS]),
            np.concatenate([inputs[f"{name}_bend_coupling"] for name in COUPLERS]),
            inputs["length"],
        )
        outputs["couplings"] = couplings
        # The transpose lets the driver pass many designs at once, along a last axis.
        outputs["objective"] = ring_filter.serial_objective(couplings.T)


def build() -> om.Problem:
    problem = om.Problem(reports=False)
    model = problem.model
    for name, gap in zip(COUPLERS, NAMES[1:4], strict=True):
        model.add_subsystem(name, Coupler(), promotes_inputs=["width", ("gap", gap)])
        for output in ("beat_length", "bend_coupling"):
            model.connect(f"{name}.{output}", f"{name}_{output}")
    model.add_subsystem("filter", Filter(), promotes=["*"])
    for name, (lower, upper) in zip(NAMES, ring_filter.SERIAL_BOUNDS, strict=True):
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("objective")
    return problem


def driver(**options: Any) -> Any:
    """The budget counts the runs of all three couplers together."""
    return omkrig.BEGODriver(expensive=COUPLERS, shared=[COUPLERS], **options)


def draw_spectrum(axes: Any, couplings: np.ndarray) -> None:
    frequency = np.linspace(0.0, 1.0, 801)
    through, drop = 10 * np.log10(np.maximum(ring_filter.spectrum(couplings, frequency), 1e-9))
    axes.axvspan(*ring_filter.PASS_BAND, color="C2", alpha=0.15, label="to pass")
    for band, label in zip(ring_filter.STOP_BANDS, ("to stop", None), strict=True):
        axes.axvspan(*band, color="C3", alpha=0.15, label=label)
    axes.plot(frequency, through, color="black", label="through port")
    axes.plot(frequency, drop, "--", color="C0", label="drop port")
    axes.set(xlabel="frequency, in free spectral ranges", ylabel="power, dB")
    axes.set(xlim=(0, 1), ylim=(-35, 1))
    axes.legend(loc="lower center", ncols=2)


def main() -> None:
    arguments = common.argument_parser("serial_ring_filter", __doc__, budget=30).parse_args()
    figure, problem = common.new_figure(), build()
    common.optimise(problem, driver(budget=arguments.budget, seed=arguments.seed), arguments.output)
    print(f"Power ratios: {problem.get_val('couplings').round(4)}")
    draw_spectrum(figure.add_subplot(title="Serial ring filter"), problem.get_val("couplings"))
    common.save_figure(figure, arguments.output / "spectrum.png")


if __name__ == "__main__":
    main()
