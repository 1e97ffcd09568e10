"""The gear pump's geometry and mass balance against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from cases.physics import gear_pump
from cases.physics import gear_pump_rotors as rotors
from cases.physics.gear_pump import AMBIENT_PRESSURE, RATED

GOOD_DESIGN = np.array([15.0, 25.0, 33.0, 15.0])
HALF_PITCH = np.pi / 7


def ideal_ports():
    """Port edges at the seals of the smallest and of the largest chamber."""
    small, large = np.degrees(np.angle(rotors.seal(np.array([HALF_PITCH, np.pi - HALF_PITCH]))))
    return small, 180 - large, 180 - large, small


def slow_flow(speed, **changes):
    """Flow with ideal ports and next to no air; without leakage unless `changes` bring it back."""
    tight = {"tip_clearance": 0.0, "face_clearance": 0.0, "air_fraction": 1e-6}
    return gear_pump.mean_flow(ideal_ports(), replace(RATED, speed=speed, **tight | changes))


def test_chamber_area_follows_the_law_of_gearing():
    """The rotors turn about the pitch point relative to each other, so the seals sweep sectors."""
    angles = np.linspace(0, 2 * np.pi, 361)
    centres = 13 * np.exp(1j * (angles + [[HALF_PITCH], [-HALF_PITCH]]))
    leading, trailing = np.abs(centres - 7 * 1.2) - 4
    growth = cumulative_trapezoid((leading**2 - trailing**2) / (2 * 6), angles, initial=0)
    area = rotors.chamber(angles).area
    assert area - area[0] == pytest.approx(growth, abs=2e-3)


@pytest.mark.parametrize("angle", [0.0, 0.3, 2.0])
def test_every_outer_tooth_touches_the_inner_rotor_and_none_cuts_it(angle):
    centres = 13 * np.exp(1j * (angle + HALF_PITCH * np.arange(1, 14, 2)))
    distances = np.abs(rotors.inner_rotor(angle, points=5000)[:, None] - centres)
    assert distances.min(axis=0) == pytest.approx(4, abs=1e-4)


def test_two_ports_that_meet_cover_the_whole_chamber():
    chamber = rotors.chamber(np.linspace(0, 2 * np.pi, 30))
    covered = chamber.overlap(0, np.pi) + chamber.overlap(np.pi, 2 * np.pi)
    assert covered == pytest.approx(chamber.area)


def test_drawn_chambers_have_the_simulated_volumes():
    cycle, shapes = gear_pump.simulate(GOOD_DESIGN), gear_pump.outlines(GOOD_DESIGN, angle=12)
    for k in range(7):
        x, y = shapes[f"chamber_{k}"].T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        volume = np.interp(12 + 360 * k / 7, cycle.angle, cycle.volume)
        assert area * gear_pump.rotor_width() == pytest.approx(volume, rel=5e-3)


@pytest.mark.parametrize("design", [GOOD_DESIGN, gear_pump.LOWER, gear_pump.UPPER])
def test_mass_is_conserved(design):
    cycle = gear_pump.simulate(design)
    assert cycle.intake == pytest.approx(cycle.flow + cycle.face_leakage, rel=1e-7)
    assert cycle.pressure.min() > 0


def test_flow_tends_to_the_theoretical_one_with_ideal_ports_and_no_leakage():
    """Even an ideal inlet throttles as it closes, by less the slower the pump turns."""
    speeds = np.array([3000, 300, 30])
    flows = np.array([slow_flow(speed, bulk_modulus=1e13) for speed in speeds])
    shortfall = 1 - flows / (3.22 * speeds / 3000)
    # A port shuts up to one step before the dead centre, which leaves a floor near 1e-4.
    assert np.all(np.abs(shortfall) < [5e-3, 1e-3, 2e-4])


def test_tip_leakage_is_poiseuille_flow_past_the_teeth_on_the_two_lands():
    gap, drop = 20e-6, RATED.outlet_pressure - AMBIENT_PRESSURE
    per_tip = gear_pump.rotor_width() * gap**3 * drop / (12 * RATED.viscosity) * 6e4
    lost = slow_flow(300) - slow_flow(300, tip_clearance=gap)
    assert lost == pytest.approx(2 * per_tip, rel=0.05)


def test_flow_falls_towards_every_bound():
    best = gear_pump.mean_flow(GOOD_DESIGN)
    for bounds in (gear_pump.LOWER, gear_pump.UPPER):
        for design in np.where(np.eye(4), bounds, GOOD_DESIGN):
            assert gear_pump.mean_flow(design) < best - 0.005


@pytest.mark.parametrize("design", [(10, 20, 30), (10, 20, 30, 95), (10, np.nan, 30, 10)])
def test_impossible_design_is_refused(design):
    with pytest.raises(ValueError, match="from 0 to 90 degrees"):
        gear_pump.mean_flow(design)


def test_oil_without_air_is_refused():
    with pytest.raises(ValueError, match="air_fraction"):
        replace(RATED, air_fraction=0.0)
