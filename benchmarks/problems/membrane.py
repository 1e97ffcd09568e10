"""A coupled problem of any size: a jet that presses on a membrane, and harder where it yields.

The two disciplines exchange a pressure and a deflection at each of `size` stations. The jet moves
with the design, so neither field is a sum of a few fixed shapes.
"""

from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import minimize

from omkrig.arrays import Array

BOUNDS = {"position": (0.2, 0.8), "width": (0.1, 0.3), "strength": (0.5, 2.0), "taper": (-0.6, 0.6)}
DISCIPLINES = ["cycle.jet", "cycle.membrane"]
LEAST_FORCE = 0.5


def stations(size: int) -> Array:
    return (np.arange(size) + 0.5) / size


def pressure_of(position: Any, width: Any, strength: Any, deflection: Array) -> Array:
    profile = np.exp(-(((stations(len(deflection)) - position) / width) ** 2))
    return strength * profile * (1.0 + 0.6 * np.tanh(deflection))


def deflection_of(taper: Any, pressure: Array) -> Array:
    """Solves (tension · deflection′)′ = −pressure, with both ends held."""

    def integral(values: Array) -> Array:
        return (np.cumsum(values) - 0.5 * values) / len(values)

    compliance = 6.0 / (1.0 + taper * (2.0 * stations(len(pressure)) - 1.0))
    shear = integral(pressure)
    return integral(compliance * (np.average(shear, weights=compliance) - shear))


def merits(position: Any, taper: Any, pressure: Array, deflection: Array) -> tuple[Any, Any]:
    """The objective and the force. Stations lie along the first axis."""
    strain = (deflection**2 + 0.2 * pressure**2).mean(axis=0)
    return strain + 2.0 * (position - 0.42) ** 2 + 0.3 * taper**2, pressure.mean(axis=0)


def converged(design: Array, size: int) -> tuple[float, float]:
    """The objective and the force of the coupled model, without OpenMDAO."""
    position, width, strength, taper = design
    deflection = np.zeros(size)
    for _ in range(40):
        pressure = pressure_of(position, width, strength, deflection)
        deflection = deflection_of(taper, pressure)
    return merits(position, taper, pressure, deflection)


def optimum(size: int) -> float:
    """The least objective that SLSQP finds from three starts."""
    lower, upper = np.transpose(list(BOUNDS.values()))
    force = {"type": "ineq", "fun": lambda x: converged(x, size)[1] - LEAST_FORCE}
    options = {"bounds": BOUNDS.values(), "constraints": force, "method": "SLSQP", "tol": 1e-10}
    starts = (lower + share * (upper - lower) for share in (0.2, 0.5, 0.8))
    return min(minimize(lambda x: converged(x, size)[0], x, **options).fun for x in starts)


class Part(om.ExplicitComponent):
    def initialize(self) -> None:
        self.options.declare("size", types=int)

    def add_inputs(self, *names: str) -> None:
        for name in names:
            scalar = name in BOUNDS
            self.add_input(name, np.mean(BOUNDS[name]) if scalar else self.field())

    def field(self) -> Array:
        return np.zeros(self.options["size"])


class Jet(Part):
    def setup(self) -> None:
        self.add_inputs("position", "width", "strength", "deflection")
        self.add_output("pressure", self.field())

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["pressure"] = pressure_of(*inputs.values())


class Membrane(Part):
    def setup(self) -> None:
        self.add_inputs("taper", "pressure")
        self.add_output("deflection", self.field())

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["deflection"] = deflection_of(*inputs.values())


class Merits(Part):
    def setup(self) -> None:
        self.add_inputs("position", "taper", "pressure", "deflection")
        self.add_output("f")
        self.add_output("force")

    def compute(self, inputs: Any, outputs: Any) -> None:
        outputs["f"], outputs["force"] = merits(*inputs.values())


def build(size: int) -> om.Problem:
    problem = om.Problem(reports=False)
    model = problem.model
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    cycle.add_subsystem("jet", Jet(size=size), promotes=["*"])
    cycle.add_subsystem("membrane", Membrane(size=size), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(maxiter=100, iprint=0)
    model.add_subsystem("merits", Merits(size=size), promotes=["*"])
    for name, (lower, upper) in BOUNDS.items():
        model.add_design_var(name, lower=lower, upper=upper)
    model.add_objective("f")
    model.add_constraint("force", lower=LEAST_FORCE)
    return problem
