import numpy as np
import pytest

from omkrig.network.pod import INPUTS, OUTPUTS, Basis, Truncation

GRID = np.linspace(0.0, 1.0, 300)


def test_fields_of_three_shapes_need_three_modes_and_plain_entries_pass_through():
    amounts = np.random.default_rng(0).normal(size=(12, 4))
    shapes = np.array([np.sin(3 * GRID), GRID**2, np.exp(GRID)])
    rows = np.hstack([amounts[:, :1], 100.0 + amounts[:, 1:] @ shapes])
    basis = Basis.of(rows[:8], [(1, 301)], OUTPUTS)
    reduced = basis.reduce(rows[8:])
    assert reduced.shape == (4, 4) and (reduced[:, 0] == amounts[8:, 0]).all()
    np.testing.assert_allclose(basis.expand(reduced), rows[8:], rtol=1e-11)


def test_the_error_is_what_the_best_approximation_of_that_rank_leaves():
    rows = np.exp(-(((GRID - np.linspace(0.2, 0.8, 15)[:, None]) / 0.1) ** 2))
    basis = Basis.of(rows, [(0, 300)], Truncation(0.0, 4, 1.0, 4))
    energies = np.linalg.eigvalsh(np.cov(rows.T))[::-1]
    assert basis.modes == 4
    assert np.mean(basis.error(rows) ** 2) == pytest.approx(energies[4:].sum() / energies.sum())


def test_a_field_in_small_units_is_not_drowned_and_rounding_is_not_amplified():
    rng = np.random.default_rng(0)
    large, small = 1e6 * rng.normal(size=(9, 1)) * GRID, 1e-6 * rng.normal(size=(9, 1)) * GRID
    rows = np.hstack([large, small, 1.0 + 1e-15 * rng.normal(size=(9, 300))])
    basis = Basis.of(rows, [(0, 300), (300, 600), (600, 900)], INPUTS)
    assert basis.modes == 2
    np.testing.assert_allclose(basis.expand(basis.reduce(rows))[:, 300:600], small, atol=1e-18)


def test_one_wild_run_does_not_hide_the_modes_of_the_others():
    amounts = np.random.default_rng(0).normal(size=(8, 2))
    real = 1e-6 * amounts @ [np.sin(3 * GRID), GRID**2]
    basis = Basis.of(np.vstack([np.ones(300), real]), [(0, 300)], INPUTS)
    np.testing.assert_allclose(basis.expand(basis.reduce(real)), real, atol=1e-15)
