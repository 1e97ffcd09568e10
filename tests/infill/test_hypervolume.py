import moocore
import numpy as np
import pytest
from scipy.stats import norm, qmc

from omkrig.infill import hypervolume
from omkrig.infill.box import Box
from omkrig.infill.front import evolve_front
from omkrig.infill.hypervolume import (
    OpenRegion,
    log_expected_hypervolume_improvement,
    log_localised_probability,
)


def sphere_front(count, width):
    points = np.random.default_rng(width).random((count, width))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def gain(front, point, reference):
    before = moocore.hypervolume(front, ref=reference)
    return moocore.hypervolume(np.vstack([front, point]), ref=reference) - before


@pytest.mark.parametrize("floor", [-np.inf, 0.0])
@pytest.mark.parametrize("width", [2, 3, 4])
def test_ehvi_agrees_with_monte_carlo(width, floor):
    front, reference = sphere_front(9, width), np.full(width, 1.2)
    means = front[:2] + [[-0.1], [0.05]]
    stds = np.random.default_rng(0).uniform(0.1, 0.4, means.shape)
    normals = norm.ppf(qmc.Sobol(width, rng=0).random(4096))
    base = moocore.hypervolume(front, ref=reference)
    sampled = [
        np.mean([moocore.hypervolume(np.vstack([front, y]), ref=reference) - base for y in draws])
        for draws in np.maximum(means[:, None] + stds[:, None] * normals, floor)
    ]
    region = OpenRegion.below(front, reference, floor)
    exact = np.exp(log_expected_hypervolume_improvement(means, stds, region))
    assert exact == pytest.approx(sampled, rel=0.02)


@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_certain_prediction_gains_its_own_hypervolume_also_with_ties(width):
    front = moocore.filter_dominated(np.round(sphere_front(25, width), 1))
    reference = np.full(width, 1.3)
    points = np.random.default_rng(1).uniform(-0.2, 1.0, (30, width))
    region = OpenRegion.below(front, reference)
    scores = log_expected_hypervolume_improvement(points, np.zeros_like(points), region)
    assert np.exp(scores) == pytest.approx([gain(front, p, reference) for p in points], abs=1e-12)


def test_too_many_boxes_give_a_close_lower_bound(monkeypatch):
    front, reference = sphere_front(40, 5), np.full(5, 1.2)
    mean, std = front[:10] - 0.05, np.full((10, 5), 0.2)
    whole = OpenRegion.below(front, reference)
    monkeypatch.setattr(hypervolume, "MOST_BOXES", len(whole.upper) // 2)
    part = OpenRegion.below(front, reference)
    exact, bound = (log_expected_hypervolume_improvement(mean, std, r) for r in (whole, part))
    assert len(part.upper) == len(whole.upper) // 2
    assert (bound < exact).all()
    assert (bound > exact + np.log(0.5)).all()


def test_ehvi_keeps_a_slope_deep_in_the_dominated_region():
    region = OpenRegion.below(sphere_front(5, 2), np.full(2, 1.2))
    mean = np.linspace([2.0, 2.0], [50.0, 50.0], 20)
    scores = log_expected_hypervolume_improvement(mean, np.full_like(mean, 0.01), region)
    assert np.isfinite(scores).all()
    assert (np.diff(scores) < 0.0).all()


def test_lpoi_is_the_best_of_the_extreme_and_the_intermediate_targets():
    front, step = np.array([[0.0, 1.0], [0.4, 0.5], [1.0, 0.0]]), 0.1
    rng = np.random.default_rng(0)
    mean, std = rng.uniform(-0.2, 1.2, (50, 2)), rng.uniform(0.05, 0.3, (50, 2))
    extreme = norm.cdf(0.0 - step, mean, std).max(axis=1)
    between = [norm.cdf(np.subtract(t, step), mean, std).min(axis=1) for t in [(0.4, 1), (1, 0.5)]]
    region = OpenRegion.below(front, np.full(2, np.inf))
    found = np.exp(log_localised_probability(mean, std, region, step))
    assert found == pytest.approx(np.max([extreme, *between], axis=0))


def test_evolution_finds_a_constrained_front():
    def judge(x):
        costs = np.column_stack([x[:, 0], 1 - x[:, 0] + ((x[:, 1:] - 0.3) ** 2).sum(axis=1)])
        return costs, np.maximum(0.2 - x[:, 0], 0.0)

    _, costs = evolve_front(judge, Box.continuous(4), np.random.default_rng(0), np.empty((0, 4)))
    assert 0.2 <= costs[0, 0] < 0.22
    assert costs[-1, 0] > 0.98
    assert np.diff(costs[:, 0]).max() < 0.06
    assert np.median(costs.sum(axis=1)) < 1.01
