"""TEAM 22: size the coils of a superconducting magnetic energy store.

The store must hold 180 MJ with little stray field, and neither coil may quench.
"""

import argparse
from typing import Any

import numpy as np
import openmdao.api as om

import omkrig
from cases import common
from cases.physics import smes

NAMES = ("R1", "R2", "h1", "h2", "d1", "d2", "J1", "J2")
UNITS = dict(zip(NAMES, ["m"] * 6 + ["A/mm**2"] * 2, strict=True))
START = dict(zip(NAMES, (2.0, 3.0, 1.6, 1.3, 0.27, 0.25, 22.5, -22.5), strict=True))
BOUNDS = {
    3: dict(zip(("R2", "h2", "d2"), smes.BOUNDS_3, strict=True)),
    8: dict(zip(NAMES, smes.BOUNDS_8, strict=True)),
}
STRAY_NORM = {3: smes.STRAY_NORM_3, 8: smes.STRAY_NORM_8}
BLOCKS: dict[int, dict[str, Any]] = {
    3: {"expensive": ["field"]},
    8: {"expensive": ["coil1", "coil2", "store"], "shared": [["coil1", "coil2"]]},
}


class Field(om.ExplicitComponent):
    """The expensive part: the magnetic field of the two coils."""

    def setup(self) -> None:
        for name in NAMES:
            self.add_input(name, START[name], units=UNITS[name])
        self.add_output("stray_field", shape=(22, 2), units="T")
        self.add_output("energy", units="J")
        self.add_output("peak_field", shape=2, units="T")

    def compute(self, inputs: Any, outputs: Any) -> None:
        solution = smes.simulate(*smes.eight_parameter_coils([inputs[name][0] for name in NAMES]))
        outputs["stray_field"] = solution.stray_field
        outputs["energy"] = solution.energy
        outputs["peak_field"] = solution.peak_field


class FarField(om.ExplicitComponent):
    """One coil's stray field per unit of J R² h d, to which its magnetic moment is proportional."""

    def setup(self) -> None:
        for name in ("R", "h", "d"):
            self.add_input(name, units="m")
        self.add_output("pattern", shape=(22, 2))

    def compute(self, inputs: Any, outputs: Any) -> None:
        radius, height, thickness = (inputs[name][0] for name in ("R", "h", "d"))
        field = smes.flux_density((smes.Coil(radius, height, thickness, 1.0),), smes.STRAY_POINTS)
        outputs["pattern"] = field / (radius**2 * height * thickness)


class NearField(om.ExplicitComponent):
    """What depends on both coils together. The energy spans four decades, so it is a logarithm."""

    def setup(self) -> None:
        for name in NAMES:
            self.add_input(name, START[name], units=UNITS[name])
        self.add_output("log_energy")
        self.add_output("peak_field", shape=2, units="T")

    def compute(self, inputs: Any, outputs: Any) -> None:
        solution = smes.simulate(*smes.eight_parameter_coils([inputs[name][0] for name in NAMES]))
        outputs["log_energy"] = np.log(solution.energy)
        outputs["peak_field"] = solution.peak_field


def add_superposed_field(model: om.Group) -> None:
    """The same outputs as `Field`, with each coil's stray field solved apart.

    With eight parameters the two stray fields must cancel to one part in a hundred. Kriging cannot
    follow their sum so closely, but each alone is a smooth function of three inputs.
    """
    for k in "12":
        inputs = [(name, name + k) for name in ("R", "h", "d")]
        model.add_subsystem(f"coil{k}", FarField(), promotes=[*inputs, ("pattern", f"pattern{k}")])
    model.add_subsystem("store", NearField(), promotes=["*"])
    fields = (f"pattern{k} * J{k} * R{k}**2 * h{k} * d{k}" for k in "12")
    total = om.ExecComp(
        [f"stray_field = {' + '.join(fields)}", "energy = exp(log_energy)"],
        stray_field={"shape": (22, 2), "units": "T"},
        energy={"units": "J"},
        **{f"pattern{k}": {"shape": (22, 2)} for k in "12"},
        **{name: {"val": START[name], "units": UNITS[name]} for name in NAMES},
    )
    model.add_subsystem("total", total, promotes=["*"])
    for name in NAMES:
        model.set_input_defaults(name, START[name], units=UNITS[name])


class Merit(om.ExplicitComponent):
    """The cheap part. Its squares and its kink at 180 MJ are what kriging could not follow."""

    def initialize(self) -> None:
        self.options.declare("stray_norm", desc="The stray field that counts as one, in T.")

    def setup(self) -> None:
        self.add_input("stray_field", shape=(22, 2), units="T")
        self.add_input("energy", units="J")
        self.add_input("peak_field", shape=2, units="T")
        for name in ("J1", "J2"):
            self.add_input(name, START[name], units=UNITS[name])
        self.add_output("stray_rms", units="T")
        self.add_output("objective")
        self.add_output("quench", shape=2, units="A/mm**2")

    def compute(self, inputs: Any, outputs: Any) -> None:
        mean_square = (inputs["stray_field"] ** 2).sum(axis=1).mean(axis=0)
        norm, densities = self.options["stray_norm"], np.concatenate([inputs["J1"], inputs["J2"]])
        outputs["stray_rms"] = np.sqrt(mean_square)
        outputs["objective"] = smes.objective(mean_square, inputs["energy"], norm)
        outputs["quench"] = smes.quench_excess(densities, inputs["peak_field"])


def build(parameters: int = 3, pareto: bool = False) -> om.Problem:
    problem = om.Problem(reports=False)
    model = problem.model
    if parameters == 3:
        model.add_subsystem("field", Field(), promotes=["*"])
    else:
        add_superposed_field(model)
    model.add_subsystem("merit", Merit(stray_norm=STRAY_NORM[parameters]), promotes=["*"])
    geometry = om.ExecComp(
        ["volume = 2 * pi * (R1 * h1 * d1 + R2 * h2 * d2)", "overlap = R1 - R2 + (d1 + d2) / 2"],
        volume={"units": "m**3"},
        overlap={"units": "m"},
        **{name: {"val": START[name], "units": "m"} for name in NAMES[:6]},
    )
    model.add_subsystem("geometry", geometry, promotes=["*"])

    for name, (lower, upper) in BOUNDS[parameters].items():
        model.add_design_var(name, lower=lower, upper=upper)
    if pareto:
        model.add_objective("stray_rms", units="mT")
        model.add_objective("volume")
    else:
        model.add_objective("objective")
    if pareto or parameters == 8:
        # Without this, tiny coils that store nothing make a wide local minimum.
        model.add_constraint("energy", lower=171.0, upper=189.0, units="MJ")
    model.add_constraint("quench", upper=0.0)
    if parameters == 8:
        model.add_constraint("overlap", upper=0.0)
    return problem


def make_driver(arguments: argparse.Namespace) -> Any:
    options = {"budget": arguments.budget, "seed": arguments.seed}
    if not arguments.black_box:
        options |= BLOCKS[arguments.parameters]
    if arguments.pareto:
        return omkrig.ParetoEGODriver(**options)
    if not arguments.robust:
        return (omkrig.EGODriver if arguments.black_box else omkrig.BEGODriver)(**options)
    driver = omkrig.RobustEGODriver(**options)
    for name in BOUNDS[arguments.parameters]:
        driver.add_tolerance(name, share=0.01)
    return driver


def draw_front(axes: Any, outcome: Any) -> None:
    front, chosen = outcome.pareto.objectives, outcome.objectives
    axes.plot(front["volume"], front["stray_rms"], "o", label="front")
    axes.plot(chosen["volume"], chosen["stray_rms"], "*", markersize=14, label="compromise")
    axes.set(xlabel="conductor volume [m³]", ylabel="stray field, rms [mT]")
    axes.legend()


def draw_robust(axes: Any, outcome: Any) -> None:
    """Each run is one deviation of one design, so the least of them is no measure of progress."""
    values = np.array([row.objectives["objective"][0] for row in outcome.history])
    feasible = np.array([row.feasible for row in outcome.history])
    runs = np.arange(1, len(values) + 1)
    axes.plot(runs[feasible], values[feasible], "o", markersize=4, label="feasible")
    axes.plot(runs[~feasible], values[~feasible], "x", color="C3", label="infeasible")
    axes.axhline(outcome.worst_case["objective"].value[0], color="black", label="result, at worst")
    axes.axhline(outcome.objectives["objective"][0], color="black", ls=":", label="as designed")
    axes.set(xlabel="true runs", ylabel="objective")
    axes.figure.legend(loc="outside lower center", ncols=4)


def main() -> None:
    parser = common.argument_parser("smes", __doc__, budget=35)
    parser.add_argument("--parameters", type=int, choices=BOUNDS, default=3)
    parser.add_argument("--black-box", action="store_true", help="krige the whole model as one")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--robust", action="store_true", help="worst case under 1%% of each range")
    goal.add_argument("--pareto", action="store_true", help="stray field against conductor volume")
    arguments = parser.parse_args()

    figure, problem = common.new_figure(), build(arguments.parameters, arguments.pareto)
    outcome = common.optimise(problem, make_driver(arguments), arguments.output)
    print(f"Stored energy: {problem.get_val('energy', units='MJ')[0]:.3f} MJ")
    print(f"Stray field: {problem.get_val('stray_rms', units='mT')[0]:.4f} mT rms")
    if outcome.worst_case is not None:
        print(f"Worst objective: {outcome.worst_case['objective'].value[0]:.6g}")

    if outcome.pareto is not None:
        draw_front(figure.add_subplot(title="TEAM 22 at 180 MJ ± 5%"), outcome)
    elif outcome.worst_case is not None:
        draw_robust(figure.add_subplot(yscale="log", title="TEAM 22, errors of 1%"), outcome)
    else:
        axes = figure.add_subplot(yscale="log", title="TEAM 22")
        common.draw_convergence(axes, outcome, "objective")
    picture = "convergence.png" if outcome.pareto is None else "front.png"
    common.save_figure(figure, arguments.output / picture)


if __name__ == "__main__":
    main()
