"""Port timing of a cycloid gear pump, on a lumped model of its chambers.

This stands in for the CFD model in the KGOMISC paper, whose geometry is not published. Only the
speed (3000 rpm) and the theoretical flow (3.22 L/min) are the paper's. The rotors, the oil, the
clearances and the meaning of the four angles are ours, so the flows are not comparable.

Each chamber holds aerated oil at one pressure. Its mass changes by orifice flow through its
overlap with each port, and by laminar leakage over the tooth tips to its neighbours and across the
rotor faces to the inlet. All chambers go through the same cycle, one pitch apart, so one chamber
is followed around until its cycle repeats.

A design is four angles in degrees, each from the line of centres to the edge of a port:

    inlet_start   after the full mesh, where the chambers are smallest
    inlet_end     before the far side, where they are largest
    outlet_start  after the far side
    outlet_end    before the full mesh

With small angles a chamber joins the two ports and oil runs back. With large ones it is shut while
its volume changes, so it fills badly or its oil is squeezed out through the clearances.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from cases.physics import gear_pump_rotors as rotors
from cases.physics.gear_pump_rotors import Array

NAMES = ("inlet_start", "inlet_end", "outlet_start", "outlet_end")
LOWER = np.array([5.0, 15.0, 15.0, 5.0])
UPPER = np.array([45.0, 55.0, 55.0, 45.0])

RATED_SPEED = 3000.0
#: Displacement times rated speed, in L/min. It sets the width of the rotors.
THEORETICAL_FLOW = 3.22

AMBIENT_PRESSURE = 101325.0

_STEPS_PER_PITCH = 60
_STEPS = _STEPS_PER_PITCH * rotors.OUTER_TEETH
_MM = 1e-3
_LITRES_PER_MINUTE = 1e-3 / 60
_DISCHARGE_COEFFICIENT = 0.65
# Below this pressure drop in Pa, flow through a port is laminar.
_LAMINAR_DROP = 2e3
# In m: the length of the narrow gap at a tooth tip, and breadth over length of a face's leak path.
_TIP_LENGTH = 1e-3
_FACE_ASPECT = 2.0
_MAX_CYCLES = 200


@dataclass(frozen=True)
class Conditions:
    """The operating point, oil and clearances. The inlet is at ambient pressure.

    Attributes:
        speed: Of the inner rotor, in rpm.
        outlet_pressure: Absolute, in Pa.
        oil_density: At ambient pressure, in kg/m³.
        viscosity: In Pa s.
        bulk_modulus: Of the oil without air, in Pa.
        air_fraction: Free air by volume at ambient pressure. It must be positive, since its
            expansion is what stands for cavitation in a starved chamber.
        tip_clearance: Between the teeth, in m.
        face_clearance: On each side of the rotors, in m.
    """

    speed: float = RATED_SPEED
    outlet_pressure: float = 6e5
    oil_density: float = 860.0
    viscosity: float = 0.015
    bulk_modulus: float = 1.4e9
    air_fraction: float = 0.01
    tip_clearance: float = 40e-6
    face_clearance: float = 25e-6

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (value >= 0 if name.endswith("clearance") else value > 0):
                raise ValueError(f"{name} must be positive; got {value}.")

    def density(self, pressure: float) -> float:
        """Density in kg/m³ of the aerated oil at an absolute `pressure` in Pa."""
        oil = (1 - self.air_fraction) * math.exp((AMBIENT_PRESSURE - pressure) / self.bulk_modulus)
        air = self.air_fraction * AMBIENT_PRESSURE / pressure
        return self.oil_density / (oil + air)


RATED = Conditions()


@dataclass(frozen=True)
class Cycle:
    """The repeating cycle of one chamber, and the pump's mean flows.

    Flows are in L/min of oil at ambient pressure. The arrays have shape (steps,).

    Attributes:
        flow: Delivered through the outlet port.
        intake: Drawn through the inlet port.
        face_leakage: Lost across the rotor faces.
        angle: Of the chamber's middle, in degrees from the full mesh.
        pressure: Absolute, in Pa.
        volume: In mm³.
        inlet_area: Open to the inlet, in mm².
        outlet_area: Open to the outlet, in mm².
    """

    flow: float
    intake: float
    face_leakage: float
    angle: Array
    pressure: Array
    volume: Array
    inlet_area: Array
    outlet_area: Array


def mean_flow(design: ArrayLike, conditions: Conditions = RATED) -> float:
    """Mean delivered flow in L/min, for the four port angles in degrees."""
    return simulate(design, conditions).flow


def simulate(design: ArrayLike, conditions: Conditions = RATED) -> Cycle:
    """The repeating cycle of the pump, for the four port angles in degrees.

    Raises:
        ValueError: If the design is not four angles between 0 and 90 degrees.
        RuntimeError: If the cycle does not settle.
    """
    inlet_area, outlet_area = (_chamber().overlap(*port) for port in _ports(design))
    volume = _chamber().area * rotor_width()
    balance = _MassBalance(conditions, volume, inlet_area, outlet_area)
    pressure = balance.repeating_pressure()
    exchange = np.mean([balance.exchange(step, value) for step, value in enumerate(pressure)], 0)
    inlet, outlet, faces = rotors.OUTER_TEETH * exchange / conditions.oil_density
    return Cycle(
        flow=float(-outlet / _LITRES_PER_MINUTE),
        intake=float(inlet / _LITRES_PER_MINUTE),
        face_leakage=float(-faces / _LITRES_PER_MINUTE),
        angle=np.degrees(_angles()),
        pressure=np.array(pressure),
        volume=volume,
        inlet_area=inlet_area,
        outlet_area=outlet_area,
    )


def outlines(design: ArrayLike, angle: float = 0.0) -> dict[str, Array]:
    """Polygons in mm, each of shape (n, 2), with chamber k centred at `angle` + 360 k / 7 degrees.

    The keys are "inner_rotor", "outer_rotor" (its bore), "inlet", "outlet", and "chamber_0" to
    "chamber_6".
    """
    turn = math.radians(angle)
    inlet, outlet = _ports(design)
    shapes = {
        "inner_rotor": rotors.inner_rotor(turn),
        "outer_rotor": rotors.outer_rotor(turn),
        "inlet": rotors.port_outline(*inlet),
        "outlet": rotors.port_outline(*outlet),
    }
    for k in range(rotors.OUTER_TEETH):
        shapes[f"chamber_{k}"] = rotors.chamber_outline(turn + math.tau * k / rotors.OUTER_TEETH)
    return {name: np.column_stack([shape.real, shape.imag]) for name, shape in shapes.items()}


def rotor_width() -> float:
    """The width in mm that gives the theoretical flow."""
    # One chamber empties for each tooth of the inner rotor in each of its turns.
    stroke = THEORETICAL_FLOW * 1e6 / (RATED_SPEED * rotors.INNER_TEETH)
    return float(stroke / np.ptp(_chamber().area))


class _MassBalance:
    """A chamber's mass balance, stepped by the implicit Euler rule.

    That rule conserves mass exactly and does not ring, though an open chamber's pressure settles
    far faster than one step.
    """

    def __init__(
        self, conditions: Conditions, volume: Array, inlet_area: Array, outlet_area: Array
    ):
        self._density = conditions.density
        self._outlet_pressure = conditions.outlet_pressure
        self._oil_density = conditions.oil_density
        self._outlet_density = conditions.density(conditions.outlet_pressure)
        period = 60 / conditions.speed * rotors.OUTER_TEETH / rotors.INNER_TEETH
        # Lists, because the stepping is scalar and NumPy's scalars are slow.
        self._volume_per_step = (volume * _MM**3 * _STEPS / period).tolist()
        self._inlet_area = (inlet_area * _MM**2).tolist()
        self._outlet_area = (outlet_area * _MM**2).tolist()
        poiseuille = conditions.oil_density / (12 * conditions.viscosity)
        self._tip = poiseuille * conditions.tip_clearance**3 * rotor_width() * _MM / _TIP_LENGTH
        self._faces = 2 * poiseuille * conditions.face_clearance**3 * _FACE_ASPECT

    def repeating_pressure(self) -> list[float]:
        """The pressure in Pa at each step, once another cycle no longer changes it."""
        half = _STEPS // 2
        pressure = [AMBIENT_PRESSURE] * half + [self._outlet_pressure] * half
        for _ in range(_MAX_CYCLES):
            before = np.array(pressure)
            # Start in mid-inlet, where the port makes the chamber forget its past.
            for step in range(half // 2, half // 2 + _STEPS):
                pressure[step % _STEPS] = self._next_pressure(step % _STEPS, pressure)
            if np.allclose(pressure, before, rtol=1e-6, atol=0):
                return pressure
        raise RuntimeError(f"The chamber pressure did not repeat within {_MAX_CYCLES} cycles.")

    def exchange(self, step: int, pressure: float) -> tuple[float, float, float]:
        """Mass flows in kg/s into the chamber: from the inlet, the outlet, and across the faces."""
        density = self._density(pressure)
        rise, drop = AMBIENT_PRESSURE - pressure, self._outlet_pressure - pressure
        return (
            _orifice(self._inlet_area[step], rise, self._oil_density if rise > 0 else density),
            _orifice(self._outlet_area[step], drop, self._outlet_density if drop > 0 else density),
            self._faces * rise,
        )

    def _next_pressure(self, step: int, cycle: list[float]) -> float:
        """Solve one step. The neighbours are this same `cycle`, a pitch behind and ahead."""
        held = self._density(cycle[step - 1]) * self._volume_per_step[step - 1]
        neighbours = cycle[step - _STEPS_PER_PITCH] + cycle[(step + _STEPS_PER_PITCH) % _STEPS]

        def surplus(pressure: float) -> float:
            inflow = sum(self.exchange(step, pressure)) + self._tip * (neighbours - 2 * pressure)
            return self._density(pressure) * self._volume_per_step[step] - held - inflow

        # The surplus rises with pressure, so widening from the last cycle's value finds its zero.
        guess, ratio = cycle[step], 1.001
        if surplus(guess) > 0:
            ratio = 1 / ratio
        while (surplus(guess * ratio) > 0) == (ratio < 1):
            guess, ratio = guess * ratio, min(max(ratio**4, 0.25), 4.0)
        return brentq(surplus, guess, guess * ratio, rtol=1e-11)


def _orifice(area: float, drop: float, upstream_density: float) -> float:
    """Mass flow in kg/s through `area` in m² under a pressure `drop` in Pa."""
    root = drop / (drop * drop + _LAMINAR_DROP**2) ** 0.25
    return _DISCHARGE_COEFFICIENT * area * math.sqrt(2 * upstream_density) * root


def _ports(design: ArrayLike) -> tuple[tuple[float, float], tuple[float, float]]:
    """The polar angles in radians that the inlet and the outlet span."""
    degrees = np.ravel(design).astype(float)
    if degrees.size != len(NAMES) or not np.all((degrees >= 0) & (degrees < 90)):
        raise ValueError(f"A design is the angles {NAMES}, from 0 to 90 degrees; got {degrees}.")
    inlet_start, inlet_end, outlet_start, outlet_end = np.radians(degrees)
    return (inlet_start, np.pi - inlet_end), (np.pi + outlet_start, 2 * np.pi - outlet_end)


def _angles() -> Array:
    return np.linspace(0, 2 * np.pi, _STEPS, endpoint=False)


@cache
def _chamber() -> rotors.Chamber:
    return rotors.chamber(_angles())
