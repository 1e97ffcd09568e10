import numpy as np
import pytest
from scipy.spatial.distance import cdist

from omkrig.kriging import reduction
from omkrig.kriging.fit import fit
from omkrig.kriging.reduction import Selection
from omkrig.kriging.reduction_model import believe, fit_reduced

NOTHING = np.empty(0, dtype=int)


def wavy(x):
    return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1])


def select(kind, x, y, cap, leaders):
    keep = reduction.protected(x, np.array(leaders, dtype=int), cap)
    if kind == "dual":
        return reduction.dual(x, y[:, None], cap, keep, np.arange(len(x)))
    return reduction.aggregate(x, y, cap, keep)


def test_removal_criterion_by_hand():
    # Weights 3/4 and 1/4 predict 3; the miss of 2 is multiplied by the distances' sum of 4.
    worth = reduction.removal_criterion(
        np.array([[1.0, 3.0]]), np.array([[[2.0], [6.0]]]), np.array([[5.0]])
    )
    assert worth == pytest.approx([8.0])


def test_dual_removal_equals_recomputing_the_criterion_after_each_point():
    x = np.random.default_rng(0).random((50, 2))
    y, left = wavy(x), list(range(50))

    def worth(i):
        near = sorted((np.linalg.norm(x[i] - x[j]), y[j]) for j in left if j != i)[:3]
        distances, values = np.transpose(near)
        return abs(np.average(values, weights=1 / distances) - y[i]) * distances.sum()

    while len(left) > 40:
        left.remove(min(left, key=worth))
    assert reduction.dual(x, y[:, None], 40, NOTHING, np.arange(50)).main.tolist() == left


@pytest.mark.parametrize("kind", ["dual", "aggregate"])
@pytest.mark.parametrize(("size", "inputs", "cap"), [(11, 2, 10), (400, 2, 30), (60, 24, 10)])
def test_the_cap_is_filled_and_the_leaders_and_the_last_run_stay(kind, size, inputs, cap):
    x = np.random.default_rng(1).random((size, inputs))
    chosen = select(kind, x, wavy(x), cap, [3, 7])
    assert len(set(chosen.main)) == len(chosen.main) == cap
    assert {3, 7, size - 1} <= set(chosen.main)
    assert len(chosen.secondary) == (max(cap // 4, 5) if kind == "dual" else 0)


@pytest.mark.parametrize("kind", ["dual", "aggregate"])
def test_duplicates_equal_values_and_no_leader_are_taken_quietly(kind):
    x = np.tile(np.random.default_rng(2).random((4, 2)), (20, 1))
    with np.errstate(all="raise"):
        chosen = select(kind, x, np.ones(80), 12, [])
    assert 0 < len(set(chosen.main)) == len(chosen.main) <= 12


def test_aggregation_is_dense_at_the_best_place_and_leaves_no_region_empty():
    x = np.random.default_rng(3).random((2000, 2))
    cost = np.linalg.norm(x - [0.2, 0.3], axis=1)
    kept = select("aggregate", x, cost, 100, [np.argmin(cost)]).main
    assert set(np.argsort(cost)[:30]) <= set(kept)
    assert cdist(x, x[kept]).min(axis=1).max() < 0.2


def test_the_centre_is_mostly_the_best_place_and_sometimes_an_empty_one():
    x = np.random.default_rng(4).random((300, 2)) * [0.5, 1.0]
    cost = np.linalg.norm(x - [0.2, 0.3], axis=1)
    centres = np.array(
        [reduction.position_centre(x, cost, np.random.default_rng(seed)) for seed in range(40)]
    )
    best, empty = np.linalg.norm(centres - [0.2, 0.3], axis=1) < 0.06, centres[:, 0] > 0.75
    assert (best | empty).all()
    assert best.sum() > empty.sum() > 0


def test_the_secondary_model_takes_the_doubt_from_removed_points_in_any_units():
    x = np.random.default_rng(5).random((30, 2))
    y, chosen = wavy(x), Selection(np.arange(20), np.arange(20, 30))
    model, alone = fit_reduced(x, y, chosen, None, None), fit(x[:20], y[:20])
    assert model.mean(x) == pytest.approx(alone.mean(x))
    assert (model.predict(x[20:])[1] < 0.1 * alone.predict(x[20:])[1]).all()
    probes = np.random.default_rng(6).random((20, 2))
    scaled = fit_reduced(x, 1e6 * y, chosen, None, None)
    assert scaled.predict(probes)[1] == pytest.approx(1e6 * model.predict(probes)[1], rel=1e-3)


def test_believing_keeps_the_model_small_and_all_points_known():
    x = np.random.default_rng(7).random((60, 2))
    model = fit_reduced(x, wavy(x), Selection(np.arange(15)), None, None)
    point = np.array([[1.0, 1.0]])
    believer = believe(model, point, None)
    assert (len(believer.x), len(believer.main.x)) == (61, 16)
    assert believer.predict(point)[1] < 0.1 * model.predict(point)[1]


def test_length_scales_follow_the_data_though_the_model_does_not_grow():
    x = np.random.default_rng(8).random((80, 1))
    y = np.concatenate([np.sin(2 * x[:40, 0]), np.sin(40 * x[40:, 0])])
    early = fit_reduced(x[:40], y[:40], Selection(np.arange(10, 40)), None, None).hyperparameters
    late = fit_reduced(x, y, Selection(np.arange(50, 80)), None, early).hyperparameters
    assert late.log_lengths[0] < early.log_lengths[0] - 1.5
