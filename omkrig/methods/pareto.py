"""Efficient global optimisation of several objectives."""

from collections.abc import Callable

import numpy as np

from omkrig.arrays import Array
from omkrig.infill import criteria
from omkrig.infill.hypervolume import (
    OpenRegion,
    log_expected_hypervolume_improvement,
    log_localised_probability,
)
from omkrig.infill.search import Score, maximise
from omkrig.methods.base import BUDGET_SPENT, Method, Settings
from omkrig.methods.evidence import Evidence, Proposal, Result, Stop
from omkrig.methods.pareto_front import feasible_front, front_result, true_responses
from omkrig.methods.scores import log_feasibility
from omkrig.network.goals import Goals
from omkrig.network.network import Network
from omkrig.network.predictor import Predictor

# Maps scaled mean costs and deviations (B, m), and the log chance (B,) of a feasible run, to (B,).
Criterion = Callable[[Array, Array, Array], Array]

# The reference point lies this many of the front's ranges beyond its worst values.
_REFERENCE_MARGIN = 0.5
# A front that is still a point or a sliver is measured by this share of an objective's scale.
_LEAST_RANGE = 0.2
_FIRST_STEP = 0.1
_LOG_CAP = np.log(0.95)
_ANCHORS = 8
_NEWTON_STEPS = 4


class ParetoEGO(Method):
    """Each run goes where it promises most for the front of the feasible runs.

    `criterion` is "ehvi" or "lpoi". Every iteration runs every block, so that it can join the
    front. Costs are scaled by the front's own range, so their units and offsets cannot matter.
    """

    def __init__(self, network: Network, settings: Settings, criterion: str) -> None:
        super().__init__(network, settings)
        self.criterion = criterion

    def result(self, evidence: Evidence) -> Result:
        return front_result(self.space, self.network.goals, evidence.steps)

    def infill(self, evidence: Evidence, rng: np.random.Generator) -> Proposal | Stop | None:
        if self.affordable(evidence) < 1:
            return BUDGET_SPENT
        goals = self.goals(evidence)
        predictor = self.allow_for_pending(self.train(evidence), evidence)
        points, costs = self.front(predictor, goals, evidence)
        # Every other run is to meet the equalities for certain; the rest may learn where they hold.
        strict = not len(points) or len(self.proposals(evidence)) % 2 == 0

        if len(points):
            least = costs.min(axis=0)
            ranges = np.maximum(np.ptp(costs, axis=0), _LEAST_RANGE * goals.scale[goals.objectives])
            criterion, region = self.measure((costs - least) / ranges, evidence)
            anchors = np.vstack([points, self.box.snap(_between(points, region.owners))])
        else:
            anchors = self.leaders(evidence, 3)

        def score(trials: Array) -> Array:
            trials = _onto_equalities(predictor, goals, trials)
            mean, std = predictor.predict(trials)
            value = _log_chance(goals, mean, std, strict) + predictor.log_success(trials)
            if len(points):
                scaled = (goals.costs(mean) - least) / ranges, std[:, goals.objectives] / ranges
                value = criterion(*scaled, value)
            return np.where(np.isnan(mean + std).any(axis=1), -np.inf, value)

        candidates, scores = self.search(score, anchors, rng)
        if len(points) and self.criterion == "lpoi":
            evidence.memory["chance"] = float(np.exp(min(scores[0], _LOG_CAP)))
        candidates = _onto_equalities(predictor, goals, candidates)
        return self.run_everything(self.first_fresh(candidates, evidence, rng))

    def front(self, predictor: Predictor, goals: Goals, evidence: Evidence) -> tuple[Array, Array]:
        """Points (n, d) and costs (n, m) of the front, with runs in flight as predicted."""
        values = true_responses(evidence.steps).reshape(-1, len(goals.sign))
        if evidence.pending:
            values = np.vstack([values, predictor.mean(self.points(evidence.pending))])
        rows = feasible_front(goals, values)
        return self.box.snap(self.points(self.proposals(evidence))[rows]), goals.costs(values[rows])

    def measure(self, front: Array, evidence: Evidence) -> tuple[Criterion, OpenRegion]:
        """The criterion for a scaled front (n, m), and the region in which it seeks a point."""
        if self.criterion == "ehvi":
            region = OpenRegion.below(front, np.full(front.shape[1], 1.0 + _REFERENCE_MARGIN))
            return _hypervolume(region), region
        region = OpenRegion.below(front, np.full(front.shape[1], np.inf))
        step = _FIRST_STEP * evidence.memory.get("chance", 1.0)
        return _localised(region, front, step), region

    def search(self, score: Score, anchors: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        if len(anchors) > _ANCHORS:
            anchors = anchors[np.argsort(-score(anchors), kind="stable")[:_ANCHORS]]
        return maximise(score, self.box, rng, anchors, tolerance=0.01)


def _hypervolume(region: OpenRegion) -> Criterion:
    def criterion(mean: Array, std: Array, log_chance: Array) -> Array:
        return log_expected_hypervolume_improvement(mean, std, region) + log_chance

    return criterion


def _localised(region: OpenRegion, front: Array, step: float) -> Criterion:
    """log LPoI up to its cap. Among points at the cap, the farthest from the front wins."""

    def criterion(mean: Array, std: Array, log_chance: Array) -> Array:
        scores = log_localised_probability(mean, std, region, step) + log_chance
        sure = scores >= _LOG_CAP
        # Distance in the wrong direction would favour points that are all but dominated.
        leads = np.maximum(front - mean[sure, None], 0.0)
        scores[sure] = 100.0 * np.sqrt((leads**2).sum(axis=2).min(axis=1))
        return scores

    return criterion


def _between(points: Array, owners: Array) -> Array:
    """For each gap in the front, the centre (gaps, d) of the points (n, d) around it."""
    present = owners >= 0
    sums = (points[owners] * present[:, :, None]).sum(axis=1)
    return sums / np.maximum(present.sum(axis=1, keepdims=True), 1)


def _log_chance(goals: Goals, mean: Array, std: Array, strict: bool) -> Array:
    """The log chance (B,) of feasibility. Unless `strict`, equalities need only be plausible."""
    chance, columns = log_feasibility(goals, mean, std), goals.equalities
    if strict and len(columns):
        slack, level = goals.tolerance[columns], goals.upper[columns]
        chance += criteria.log_probability_of_feasibility(
            mean[:, columns], std[:, columns], level - slack, level + slack
        ).sum(axis=1)
    return chance


def _onto_equalities(predictor: Predictor, goals: Goals, points: Array) -> Array:
    """Points (B, d) moved by Newton steps to where the predicted equalities hold.

    They hold on a sheet too thin for a search to stay on by itself.
    """
    box, columns = predictor.network.space.box, goals.equalities
    if not len(columns):
        return points
    for _ in range(_NEWTON_STEPS):
        widths = np.where(points > 0.5, -1e-5, 1e-5)
        probes = points[:, None] + widths[:, None] * np.eye(box.dimension + 1, box.dimension, k=-1)
        mean = predictor.mean(probes.reshape(-1, box.dimension))[:, columns]
        misses = ((mean - goals.upper[columns]) / goals.scale[columns]).reshape(
            len(points), -1, len(columns)
        )
        slopes = np.nan_to_num((misses[:, 1:] - misses[:, :1]) / widths[:, :, None])
        miss, free = np.nan_to_num(misses[:, 0]), np.tile(box.steps == 0, (len(points), 1))
        move = _least_move(slopes * free[:, :, None], miss)
        free &= ~(((points <= 0.0) & (move < 0.0)) | ((points >= 1.0) & (move > 0.0)))
        points = box.snap(points + _least_move(slopes * free[:, :, None], miss))
    return points


def _least_move(slopes: Array, misses: Array) -> Array:
    """The shortest moves (B, d) that cancel misses (B, e) with slopes (B, d, e)."""
    normal = slopes.transpose(0, 2, 1) @ slopes
    damping = 1e-10 * (1.0 + np.trace(normal, axis1=1, axis2=2))[:, None, None]
    weights = np.linalg.solve(normal + damping * np.eye(misses.shape[1]), misses[:, :, None])
    return -(slopes @ weights)[:, :, 0]
