"""Spectra and figures of merit of ring resonator filters, from their couplers' properties.

Everything here but ``simulate_single_ring`` is cheap and works on batches. Frequencies are in
free spectral ranges from a resonance, so the rings are taken to be tuned. Lengths are in µm.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.constants import speed_of_light

from cases.physics import waveguide

Array = NDArray[np.float64]

#: (lower, upper) of the serial filter's width, three gaps and coupler length.
SERIAL_BOUNDS = np.array([(1.0, 1.15), (1.0, 1.3), (1.0, 1.3), (1.0, 1.3), (0.0, 2400.0)])
STOP_BANDS = ((0.0, 0.1), (0.9, 1.0))
PASS_BAND = (0.2, 0.8)
PASS_WEIGHT = 0.6
NORM_ORDER = 20

#: (lower, upper) of the single ring's width, gap and coupler length.
SINGLE_BOUNDS = np.array([(0.9, 1.27), (0.9, 1.4), (100.0, 300.0)])
WIDTH_TOLERANCE = 0.1
THICKNESS_TOLERANCE = 0.003
MIN_EXTINCTION_RATIO = 10.0  #: dB
MAX_INSERTION_LOSS = 20.0  #: dB
PROPAGATION_LOSS = 1.0  #: dB/cm; assumed, as the paper gives none

# The spectrum is symmetric about 0.5, so one stop band and half the pass band tell all.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_PHASES = 2 * np.pi * np.array([np.interp(_NODES, (-1, 1), b) for b in ((0, 0.1), (0.2, 0.5))])
_COSINE, _SINE = np.cos(_PHASES), np.sin(_PHASES)
_IDEAL_DROP = np.array([[1.0], [0.0]])
_BAND_WEIGHTS = np.array([1 - PASS_WEIGHT, PASS_WEIGHT])


@dataclass(frozen=True)
class DropPort:
    """Figures of merit of a single ring's drop port, each with the shape of the inputs."""

    bandwidth: Array  #: full width of a peak at −3 dB, in GHz
    extinction_ratio: Array  #: peak over valley, in dB
    insertion_loss: Array  #: input over peak, in dB; positive


def power_coupling(
    beat_length: ArrayLike, zero_length_coupling: ArrayLike, length: ArrayLike
) -> Array:
    """Share of the power that crosses a coupler whose straight part has the given length."""
    # A surrogate's prediction of a share may stray outside [0, 1].
    bends = np.arcsin(np.sqrt(np.minimum(np.maximum(zero_length_coupling, 0.0), 1.0)))
    return np.sin(np.pi * np.divide(length, beat_length) + bends) ** 2


def spectrum(couplings: ArrayLike, frequency: ArrayLike, survival: float = 1.0) -> Array:
    """Power at the through and drop ports, shape (2, ...), of equal rings in series.

    ``couplings`` (rings + 1,) are the couplers' power ratios, from the input guide onwards.
    ``frequency`` has shape (...). ``survival`` is the share of the power left after one lap.
    """
    *others, last = np.asarray(couplings, dtype=float)
    half_lap = survival**0.25 * np.exp(-1j * np.pi * np.asarray(frequency))
    through, drop = np.sqrt(1 - last), -1j * np.sqrt(last)
    # Each step joins one more coupler's scattering matrix to all that lies behind it.
    for coupling in reversed(others):
        bar, cross, lap = np.sqrt(1 - coupling), -1j * np.sqrt(coupling), through * half_lap**2
        circulating = cross / (1 - bar * lap)
        through, drop = bar + cross * lap * circulating, drop * half_lap * circulating
    return np.abs([through, drop]) ** 2


def serial_objective(couplings: ArrayLike) -> Array:
    """Distance, shape (...), of a lossless two-ring filter from the ideal band-pass response.

    ``couplings`` has shape (..., 3). With H the power at the through port and b = PASS_WEIGHT,
    this is (1 − b)/2 ‖H‖ on each stop band plus b ‖1 − H‖ on the pass band. The paper prints
    1 − ‖1 − H‖ there, which would reward a poor pass band. Each norm is a power mean of order
    NORM_ORDER over its band, so it lies in [0, 1] however the band is sampled.
    """
    crossing = np.asarray(couplings, dtype=float)[..., None, None]
    bar = np.sqrt(1 - crossing)
    first, middle, last = bar[..., 0, :, :], bar[..., 1, :, :], bar[..., 2, :, :]
    # The drop port of ``spectrum``, multiplied out: this runs in an optimiser's inner loop.
    outer = first * last
    detuning = ((1 + outer) * _COSINE - middle * (first + last)) ** 2 + ((1 - outer) * _SINE) ** 2
    error = np.abs(crossing.prod(axis=-3) / detuning - _IDEAL_DROP)
    return (error**NORM_ORDER @ _WEIGHTS / 2) ** (1 / NORM_ORDER) @ _BAND_WEIGHTS


def single_ring(coupling: ArrayLike, length: ArrayLike, group_index: ArrayLike) -> DropPort:
    """Drop port of a racetrack ring between two equal couplers of power ratio ``coupling``.

    When the valleys are less than 3 dB deep, the bandwidth is the whole free spectral range.
    """
    lap = 2 * np.pi * waveguide.BEND_RADIUS + 2 * np.asarray(length, dtype=float)
    free_spectral_range = 1e-3 * speed_of_light / (lap * np.asarray(group_index))
    amplitude = 10 ** (-PROPAGATION_LOSS * 1e-4 * lap / 20)
    # Keeps the decibels finite where a coupler passes nothing or everything.
    crossing = np.clip(np.asarray(coupling, dtype=float), 1e-12, 1 - 1e-12)
    feedback = (1 - crossing) * amplitude
    half_width = np.arcsin(np.minimum((1 - feedback) / (2 * np.sqrt(feedback)), 1))
    return DropPort(
        bandwidth=free_spectral_range * half_width * 2 / np.pi,
        extinction_ratio=20 * np.log10((1 + feedback) / (1 - feedback)),
        insertion_loss=-10 * np.log10(amplitude * (crossing / (1 - feedback)) ** 2),
    )


def simulate_single_ring(
    width: float, gap: float, length: float, width_error: float = 0.0, thickness_error: float = 0.0
) -> DropPort:
    """Solve the modes of a single ring as fabricated, and return its drop port.

    The guides' centre lines stay put, so an error that widens them narrows the gap by as much.
    """
    strip = waveguide.Strip(width + width_error, waveguide.THICKNESS + thickness_error)
    coupler = waveguide.coupler(strip, gap - width_error)
    coupling = power_coupling(coupler.beat_length, coupler.zero_length_coupling, length)
    return single_ring(coupling, length, waveguide.group_index(strip))
