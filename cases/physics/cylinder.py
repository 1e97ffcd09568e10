"""Two shrink-fitted steel cylinders under internal pressure, by thick-wall elasticity.

The inner one spans radii a to b and the outer one b to c. Lengths are in inches and stresses in
psi. Every function broadcasts its arguments.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import trapezoid

Array = NDArray[np.float64]

MODULUS = 3e7
POISSON = 0.3
BORE_PRESSURE = 40_000.0

_STATIONS = 100


def inner_deflection(a: Array, b: Array, pressure: Array) -> Array:
    """How far the contact pressure moves the inner cylinder's rim inwards."""
    return pressure * b / MODULUS * ((a**2 + b**2) / (b**2 - a**2) - POISSON)


def contact_pressure(b: Array, c: Array, shrinkage: Array, deflection: Array) -> Array:
    """The pressure that stretches the outer cylinder by the rest of the shrinkage."""
    return (shrinkage - deflection) * MODULUS / b / ((b**2 + c**2) / (c**2 - b**2) + POISSON)


def hoop_stress(a: Array, b: Array, c: Array, pressure: Array, lame: bool) -> tuple[Array, Array]:
    """Radii and hoop stresses (2, stations, ...) through the inner and the outer cylinder.

    Each wall's profile is A + B/r². With `lame` it is the exact one. Otherwise it is the one
    published by Dubreuil and others, which matches the exact stress only at each wall's bore.
    """

    def from_bore_pressure(r: Array) -> Array:
        return BORE_PRESSURE * a**2 / (c**2 - a**2) * (1.0 + c**2 / r**2)

    def inner(r: Array) -> Array:
        return from_bore_pressure(r) - pressure * b**2 / (b**2 - a**2) * (1.0 + a**2 / r**2)

    def outer(r: Array) -> Array:
        return from_bore_pressure(r) + pressure * b**2 / (c**2 - b**2) * (1.0 + c**2 / r**2)

    radii, stresses = [], []
    for exact, bore, rim in ((inner, a, b), (outer, b, c)):
        r = np.linspace(bore, rim, _STATIONS)
        denominator = rim**2 - bore**2 if lame else rim**2 + bore**2
        curvature = (exact(bore) - exact(rim)) * bore**2 * rim**2 / denominator
        radii.append(r)
        stresses.append(exact(bore) + curvature * (1.0 / r**2 - 1.0 / bore**2))
    return np.array(radii), np.array(stresses)


def unevenness(a: Array, b: Array, c: Array, pressure: Array, lame: bool) -> Array:
    """The hoop stress's standard deviation over its mean.

    With `lame` both are uniform in the radius; otherwise each cylinder counts equally.
    """
    stress = hoop_stress(a, b, c, pressure, lame)[1]
    share = (b - a) / (c - a) if lame else 0.5

    def average(values: Array) -> Array:
        walls = trapezoid(values, axis=1) / (_STATIONS - 1) if lame else values.mean(axis=1)
        return share * walls[0] + (1.0 - share) * walls[1]

    mean = average(stress)
    return np.sqrt(average((stress - mean) ** 2)) / mean
