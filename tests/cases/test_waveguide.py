"""The mode solver against analytic slabs, finer grids and the published couplers."""

import numpy as np
import pytest
from scipy.optimize import brentq

from cases.physics import waveguide
from cases.physics.waveguide import CLADDING_INDEX, CORE_INDEX, WAVELENGTH, Strip

WAVENUMBER = 2 * np.pi / WAVELENGTH
PUBLISHED = Strip(1.0699)


def slab_index(thickness, magnetic=False, facing=lambda decay: 1.0):
    """Root of the slab's dispersion relation; ``facing`` scales the decay on one side."""
    jump = (CORE_INDEX / CLADDING_INDEX) ** 2 if magnetic else 1.0

    def mismatch(index):
        inside = WAVENUMBER * np.sqrt(CORE_INDEX**2 - index**2)
        decay = WAVENUMBER * np.sqrt(index**2 - CLADDING_INDEX**2)
        ratio = jump * decay / inside
        return inside * thickness - np.arctan(ratio) - np.arctan(ratio * facing(decay))

    return brentq(mismatch, CLADDING_INDEX + 1e-6, CORE_INDEX - 1e-9, xtol=1e-14)


def layers(*lengths):
    """Cell sizes and permittivities of layers that end in core, cladding."""
    indices = [CLADDING_INDEX, CORE_INDEX, CLADDING_INDEX][-len(lengths) :]
    return np.repeat(lengths, 600) / 600, np.repeat(indices, 600) ** 2


def test_slab_with_the_field_along_it():
    dy, permittivity = layers(0.016, 3.0)
    index = waveguide.mode_index(np.ones(2), dy, np.tile(permittivity, (2, 1)), WAVELENGTH, 1.5)
    assert index == pytest.approx(slab_index(0.032), abs=3e-6)


@pytest.mark.parametrize(("odd", "power"), [(False, 1), (True, -1)])
def test_coupled_slabs_with_the_field_across_them(odd, power):
    dx, permittivity = layers(0.1, 0.15, 1.2)
    grid = np.tile(permittivity, (2, 1)).T
    index = waveguide.mode_index(dx, np.ones(2), grid, WAVELENGTH, 1.8, odd)
    expected = slab_index(0.15, magnetic=True, facing=lambda decay: np.tanh(0.1 * decay) ** power)
    assert index == pytest.approx(expected, abs=1e-5)


def test_wide_strip_tends_to_the_slab():
    # Across a wide strip the mode is half a cosine, reaching a little into the cladding.
    expected = np.sqrt(slab_index(0.032) ** 2 - (WAVELENGTH / (2 * 20.5)) ** 2)
    assert waveguide.effective_index(Strip(20.0)) == pytest.approx(expected, abs=2e-5)


def test_group_index_of_a_wide_strip_tends_to_the_slab():
    # A slab's index depends only on thickness over wavelength.
    slope = (slab_index(0.032 * 1.001) - slab_index(0.032 * 0.999)) / 0.002
    assert waveguide.group_index(Strip(20.0)) == pytest.approx(slab_index(0.032) + slope, abs=3e-4)


def test_grid_convergence():
    strips = [Strip(1.0699, refinement=level) for level in (1, 2, 4)]
    default, finer, finest = (waveguide.beat_length(strip, 1.085) for strip in strips)
    assert default == pytest.approx(finest, rel=2e-3)
    assert abs(finer - finest) < abs(default - finest) / 4
    indices = [waveguide.effective_index(strip) for strip in strips]
    assert indices[0] == pytest.approx(indices[2], abs=3e-5)


def test_beat_lengths_beside_the_published_ones():
    near, far = (waveguide.beat_length(PUBLISHED, gap) for gap in (1.085, 1.1))
    assert [near, far] == pytest.approx([903.45, 937.83], rel=0.025)
    assert np.log(far / near) == pytest.approx(np.log(937.83 / 903.45), rel=0.005)


def test_bend_coupling_matches_a_march_along_the_circle():
    z = np.linspace(0, 70, 11)
    gaps = 1.085 + 600 - np.sqrt(600**2 - z**2)
    rates = np.array([np.pi / waveguide.beat_length(PUBLISHED, gap) for gap in gaps])
    phase = (z[1] - z[0]) * (2 * rates.sum() - rates[0])
    coupling = waveguide.zero_length_coupling(PUBLISHED, 1.085)
    assert coupling == pytest.approx(np.sin(phase) ** 2, rel=5e-3)


@pytest.mark.parametrize("direction", np.eye(3))
def test_no_staircase_in_any_dimension(direction):
    sizes = np.array([1.07, 0.032, 1.1]) * (1 + np.outer(np.arange(7) * 2e-3, direction))
    lengths = [waveguide.beat_length(Strip(width, thick), gap) for width, thick, gap in sizes]
    assert np.abs(np.diff(np.log(lengths), n=4)).max() < 1e-8


@pytest.mark.parametrize("sizes", [(0.8, 0.029, 0.8), (1.37, 0.035, 1.5)])
def test_weakest_and_tightest_guides_of_the_filters(sizes):
    width, thickness, gap = sizes
    default, finer = (Strip(width, thickness, refinement=level) for level in (1, 2))
    expected = waveguide.beat_length(finer, gap)
    assert waveguide.beat_length(default, gap) == pytest.approx(expected, rel=0.01)


def test_impossible_geometry_is_refused():
    with pytest.raises(ValueError, match="positive width"):
        Strip(-1.0)
    with pytest.raises(ValueError, match="gap"):
        waveguide.coupler(PUBLISHED, 0.0)
    with pytest.raises(ValueError, match="barely guides"):
        waveguide.effective_index(Strip(0.2, 0.01))
