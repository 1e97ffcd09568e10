"""Rotors of a cycloid (gerotor) pump, and the chambers between them.

Lengths are in mm, angles in radians, and points of the plane are complex numbers with the origin
on the outer rotor's axis. The outer rotor's teeth are circular arcs. The inner rotor is their
envelope, a curve parallel to a trochoid, with one tooth fewer. Both turn anticlockwise. A chamber
is smallest at angle 0, where the teeth mesh fully, and largest at angle pi.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

Array = NDArray[np.float64]
Points = NDArray[np.complex128]

OUTER_TEETH = 7
INNER_TEETH = OUTER_TEETH - 1
ECCENTRICITY = 1.2
TOOTH_CIRCLE_RADIUS = 13.0
TOOTH_RADIUS = 4.0
ROOT_CLEARANCE = 0.1

#: The chambers never leave the ring between these radii, which the ports cover.
INNERMOST_RADIUS = TOOTH_CIRCLE_RADIUS - TOOTH_RADIUS - 2 * ECCENTRICITY
ROOT_RADIUS = TOOTH_CIRCLE_RADIUS - TOOTH_RADIUS + 2 * ECCENTRICITY + ROOT_CLEARANCE

_HALF_PITCH = np.pi / OUTER_TEETH
_PITCH_POINT = OUTER_TEETH * ECCENTRICITY
_RAYS = 513


@dataclass(frozen=True)
class Chamber:
    """One chamber's cross-section at each of n rotor angles, cut up by rays from the origin.

    Attributes:
        rays: Polar angles from the trailing to the leading seal, shape (n, rays).
        swept: Area in mm² between the trailing seal and each ray, shape (n, rays).
    """

    rays: Array
    swept: Array

    @property
    def area(self) -> Array:
        """The whole cross-section in mm², shape (n,)."""
        return self.swept[:, -1]

    def overlap(self, start: float, end: float) -> Array:
        """Area in mm², shape (n,), open to a port that spans the polar angles `start` to `end`."""
        edges = np.array([start, end]) + 2 * np.pi * np.array([[-1], [0], [1]])
        swept = np.array(
            [np.interp(edges, *row) for row in zip(self.rays, self.swept, strict=True)]
        )
        return (swept[..., 1] - swept[..., 0]).sum(axis=1)


def chamber(angles: Array) -> Chamber:
    """The chamber whose middle is at each of `angles` in [0, 2 pi], shape (n,)."""
    trailing, leading = angles - _HALF_PITCH, angles + _HALF_PITCH
    rays = np.linspace(_seal_angle(trailing), _seal_angle(leading), _RAYS, axis=1)
    outer = _outer_radius(rays - angles[:, None])
    inner = np.array([_inner_radius(*row) for row in zip(rays, angles, strict=True)])
    # Interpolation can put the inner rotor a few nanometres into the outer one at a seal.
    sectors = np.maximum(outer**2 - inner**2, 0) / 2
    return Chamber(rays, cumulative_trapezoid(sectors, rays, initial=0))


def seal(tooth_angle: Array) -> Points:
    """Where the outer tooth at `tooth_angle` touches the inner rotor.

    By the law of gearing, the normal at a contact passes through the pitch point.
    """
    centre = TOOTH_CIRCLE_RADIUS * np.exp(1j * tooth_angle)
    normal = _PITCH_POINT - centre
    return centre + TOOTH_RADIUS * normal / np.abs(normal)


def inner_rotor(angle: float, points: int = 720) -> Points:
    """Outline of the inner rotor when a chamber's middle is at `angle`, shape (points,)."""
    # One outer tooth visits the whole outline in INNER_TEETH turns. Turn each contact back.
    turn = np.linspace(0, 2 * np.pi * INNER_TEETH, points, endpoint=False)
    contact = seal(angle + _HALF_PITCH + turn) - ECCENTRICITY
    return ECCENTRICITY + contact * np.exp(-1j * turn * OUTER_TEETH / INNER_TEETH)


def outer_rotor(angle: float, points: int = 720) -> Points:
    """Bore of the outer rotor when a chamber's middle is at `angle`, shape (points,)."""
    rays = np.linspace(0, 2 * np.pi, points, endpoint=False)
    return _outer_radius(rays) * np.exp(1j * (rays + angle))


def chamber_outline(angle: float) -> Points:
    """Outline of the chamber whose middle is at `angle`."""
    trailing, leading = _seal_angle(angle + _HALF_PITCH * np.array([-1, 1]))
    rays = np.linspace(trailing, leading, 100)
    radii = np.append(_outer_radius(rays - angle), _inner_radius(rays[::-1], angle))
    return radii * np.exp(1j * np.append(rays, rays[::-1]))


def port_outline(start: float, end: float) -> Points:
    """Outline of the port that spans the polar angles `start` to `end`."""
    arc = np.exp(1j * np.linspace(start, end, 100))
    return np.append(ROOT_RADIUS * arc, INNERMOST_RADIUS * arc[::-1])


def _seal_angle(tooth_angle: Array) -> Array:
    """Polar angle of a seal, on the same turn as its tooth."""
    return tooth_angle + np.angle(seal(tooth_angle) * np.exp(-1j * tooth_angle))


def _outer_radius(rays: Array) -> Array:
    """Radius of the outer rotor's bore, at polar angles measured from a chamber's middle."""
    from_tooth = rays % (2 * _HALF_PITCH) - _HALF_PITCH
    half_chord_squared = TOOTH_RADIUS**2 - (TOOTH_CIRCLE_RADIUS * np.sin(from_tooth)) ** 2
    tooth = TOOTH_CIRCLE_RADIUS * np.cos(from_tooth) - np.sqrt(np.maximum(half_chord_squared, 0))
    return np.where(half_chord_squared > 0, np.minimum(tooth, ROOT_RADIUS), ROOT_RADIUS)


def _inner_radius(rays: Array, angle: float) -> Array:
    outline = inner_rotor(angle, points=3000)
    return np.interp(rays, np.angle(outline), np.abs(outline), period=2 * np.pi)
