import numpy as np
import pytest

import cloudindex
from cloudindex.base.metric import L1, point_metric
from cloudindex.distance import crude
from cloudindex.distance.crude import Hashing, crude_distances
from cloudindex.distance.estimate import _stratified
from cloudindex.hashing.families import FAMILIES
from tests import reference
from tests.reference import METRICS


def skewed(dimension, size=900, seed=0):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, size, dimension)).astype(np.float32)
    a[: size // 2] = b[: size // 2]
    a[-5:] *= 30
    return a, b


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dimension", [3, 20])
def test_crude_distances_are_never_too_low(family, metric, dimension):
    a, b = skewed(dimension)
    bounds = crude_distances(
        a, b, None, point_metric(metric), Hashing(FAMILIES[family], 7, 2, 3), np.random.default_rng(0), 1
    )
    truth = reference.nearest(a, b, metric)
    assert (bounds >= truth * (1 - 1e-5)).all()
    assert bounds.sum() < 2 * truth.sum()


def test_sampling_keeps_the_papers_variance_bound():
    a, b = skewed(3)
    rng, truth, samples = np.random.default_rng(0), reference.nearest(a, b), 10
    bounds = crude_distances(a, b, None, L1, Hashing(FAMILIES["grid"], 3, 1, 1), rng, 1)
    draws = [_stratified(bounds, bounds, samples, rng) for _ in range(3000)]
    values = [bounds.sum() * np.mean(truth[rows] / bounds[rows]) for rows in draws]
    assert abs(np.mean(values) - truth.sum()) < 4 * np.std(values) / 3000**0.5
    assert np.var(values) <= truth.sum() ** 2 * (bounds.sum() / truth.sum() - 1) / samples


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "l2", "hashing": "pstable"},
        {"metric": "sqeuclidean"},
        {"sampling": "uniform"},
        {"reduction": "sum"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dimension", [3, 12])
def test_unbiased_with_an_honest_error(options, dimension):
    a, b = skewed(dimension)
    truth = reference.chamfer(a, b, options.get("metric", "l1"), "both", options.get("reduction", "mean"))
    found = [cloudindex.estimate_chamfer(a, b, samples=60, seed=seed, **options) for seed in range(200)]
    values = np.array([estimate.value for estimate in found])
    assert abs(values.mean() - truth) < 4 * values.std() / 200**0.5
    assert 0.7 < np.sqrt(np.mean([estimate.stderr**2 for estimate in found])) / values.std() < 1.6
    assert found[0] == cloudindex.estimate_chamfer(a, b, samples=60, **options)


def test_weighted_estimates_are_unbiased():
    a, b = skewed(5)
    weights = np.random.default_rng(1).random(len(a)) ** 4 * (np.arange(len(a)) % 3 > 0)
    values = [
        cloudindex.estimate_chamfer(a, b, weights=weights, direction="forward", seed=seed).value for seed in range(100)
    ]
    assert abs(np.mean(values) - np.average(reference.nearest(a, b), weights=weights)) < 4 * np.std(values) / 10


def test_importance_finds_the_outlier():
    a, b = np.random.default_rng(2).normal(size=(2, 3000, 20)).astype(np.float32)
    a[7] = 1e4
    truth = reference.chamfer(a, b, direction="forward")
    for sampling, good in [("importance", True), ("uniform", False)]:
        value = cloudindex.estimate_chamfer(a, b, direction="forward", sampling=sampling).value
        assert (abs(value / truth - 1) < 0.02) == good


@pytest.mark.parametrize("dimension", [3, 10])
def test_eps_holds_without_being_exact(dimension):
    a, b = skewed(dimension, 3000)
    truth = reference.chamfer(a, b)
    found = [cloudindex.estimate_chamfer(a, b, eps=0.1, seed=seed) for seed in range(100)]
    assert sum(abs(estimate.value / truth - 1) > 0.1 for estimate in found) <= 1
    assert np.median([estimate.samples for estimate in found]) < 1000
    exact = cloudindex.estimate_chamfer(a, b, eps=0.001)
    assert (exact.value, exact.stderr) == (pytest.approx(truth, rel=1e-5), 0)


@pytest.mark.parametrize("dimension", [3, 10])
def test_any_spread_takes_few_levels(dimension, monkeypatch):
    rng = np.random.default_rng(3)
    b = rng.normal(size=(4000, dimension)) * 10 ** rng.uniform(-9, 9, (4000, 1))
    a = b + rng.normal(size=b.shape) * 1e-9 * (rng.random((4000, 1)) < 0.5)
    scales, grid = [], FAMILIES["grid"]
    monkeypatch.setitem(FAMILIES, "grid", lambda size, scale, rng: scales.append(scale) or grid(size, scale, rng))
    found = cloudindex.estimate_chamfer(a, b, eps=0.1, direction="forward", hashing="grid")
    assert found.value == pytest.approx(reference.chamfer(a, b, direction="forward"), rel=0.1, abs=0)
    assert len(scales) < crude.MOST_LEVELS
    bounds = crude_distances(a, b, None, L1, Hashing(grid, None, 1, 1), rng, 1)
    assert bounds.sum() < 3 * reference.nearest(a, b).sum()


def test_equal_clouds_are_at_zero():
    a = skewed(3)[0]
    assert cloudindex.estimate_chamfer(a, a[::-1]).value == 0


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 0},
        {"eps": 0},
        {"eps": 2},
        {"eps": 0.1, "samples": 5},
        {"sampling": "best"},
        {"hashing": "md5"},
        {"seed": -1},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cloudindex.estimate_chamfer([[0]], [[1]], **options)


@pytest.mark.parametrize("metric", ["l1", "sqeuclidean"])
@pytest.mark.parametrize("kind", ["outliers", "heavy tail", "near copy"])
def test_three_standard_errors_cover_skewed_input(kind, metric):
    rng = np.random.default_rng(0)
    a, b = (points / np.linalg.norm(points, axis=1, keepdims=True) for points in rng.normal(size=(2, 3000, 3)))
    if kind == "outliers":
        a[:20] += rng.standard_cauchy((20, 3)) * 3
    elif kind == "heavy tail":
        a *= 1 + rng.pareto(1.2, (3000, 1)) * 0.05
    else:
        a = b + rng.normal(size=b.shape) * np.where(rng.random((3000, 1)) < 0.02, 0.05, 1e-4)
    truth = reference.chamfer(a, b, metric)
    found = [cloudindex.estimate_chamfer(a, b, metric=metric, seed=seed) for seed in range(300)]
    errors, stderrs = np.array([(estimate.value - truth, estimate.stderr) for estimate in found]).T
    assert np.mean(np.abs(errors) <= 3 * stderrs) >= 0.985
    assert np.median(stderrs) < 5 * errors.std() and abs(errors.mean()) < 4 * errors.std() / 300**0.5
