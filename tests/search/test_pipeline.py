import numpy as np
import pytest

import cloudindex
from cloudindex.base.metric import L1, point_metric
from cloudindex.base.shapes import shapes
from cloudindex.distance.objective import Objective
from cloudindex.search.backend import backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.spatial import layout
from cloudindex.search.spatial.comparer import compile_last_stages
from cloudindex.search.spatial.estimate import estimate_all
from cloudindex.search.spatial.rerank import measure_all
from tests import reference
from tests.reference import DIRECTIONS, METRICS, assert_top


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dimension", [1, 2, 3, 9])
def test_every_option_agrees_with_brute_force(metric, dimension, path):
    rng = np.random.default_rng(dimension)
    sizes = [1, 2, 16, 17, 700, *rng.integers(1, 150, 55)]
    clouds = {f"c{n}": rng.normal(rng.normal(size=dimension), 1, (size, dimension)) for n, size in enumerate(sizes)}
    index, query = cloudindex.build(clouds, path, metric=metric), rng.normal(size=(600, dimension))
    for direction in DIRECTIONS:
        for reduction in ("mean", "sum"):
            options = {"direction": direction, "reduction": reduction}
            for exact in (False, True):
                assert_top(index.search(query, 5, exact=exact, **options), clouds, query, 5, metric=metric, **options)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dimension", [3, 6])
def test_far_from_the_origin(metric, dimension, path):
    rng, site = np.random.default_rng(0), np.resize([512_345.678, 5_432_109.876, 310.0], dimension)
    base = rng.random((500, dimension)) * 40
    clouds = {f"near{n}": site + base + rng.normal(size=base.shape) * 0.01 for n in range(12)}
    clouds["two sites"] = np.concatenate([site + base, base])
    clouds["missing return"] = np.concatenate([site + base, np.zeros((1, dimension))])
    index = cloudindex.build(clouds, path, metric=metric)
    for query in (site + base + 0.003, clouds["two sites"] + 0.003):
        for direction in ("both", "forward"):
            assert_top(
                index.search(query, 4, direction=direction), clouds, query, 4, metric=metric, direction=direction
            )
    for name, points in clouds.items():
        assert list(index.search(points, 1)) == list(index.search(index[name], 1)) == [(name, 0)]
        assert reference.nearest(index[name], points).max() < 1e-4


def test_the_papers_pipeline(index, clouds, queries):
    for query in queries:
        matches = index.search(query, 3, candidates=len(index), samples=50, rerank=30)
        assert_top(matches, clouds, query, 3)
    assert len(index.search(queries[0], 20, candidates=5, rerank=2, samples=1)) == 20


@pytest.mark.parametrize("dimension", [3, 8])
@pytest.mark.parametrize("metric", METRICS)
def test_stored_estimates_are_unbiased(metric, dimension):
    rng = np.random.default_rng(1)
    query, cloud = rng.normal(size=(2, 2500, dimension)).astype(np.float32)
    cloud[:3] *= 40
    backend, rows = backend_for(dimension, point_metric(metric), 0), np.array([0])
    collection = MemoryCollection(backend, [cloud], 1)
    comparer, found = backend.comparer(collection, rows, query, SearchParameters(Objective(backend.metric))), []
    for seed in range(200):
        comparer.parameters = SearchParameters(comparer.objective, seed=seed)
        found.append(comparer.estimate(rows, 48))
    values, variances = np.array(found)[:, :, 0].T
    assert abs(values.mean() - reference.chamfer(query, cloud, metric)) < 4 * values.std() / 200**0.5
    assert 0 < values.std() < 1.3 * variances.mean() ** 0.5
    assert values.std() < 0.2 * values.mean()


def test_the_stored_tables_steer_the_screen():
    backend, clouds = backend_for(3, L1, 0), [points for _, points in shapes(9, 2500, seed=0)]
    collection, rows = MemoryCollection(backend, clouds, 1), np.arange(9)
    comparer = backend.comparer(collection, rows, clouds[4], SearchParameters(Objective(L1, backward=False)))
    assert [step.score(rows, np.inf).argmin() for step in comparer.screen_steps()] == [4, 4]
    collection.record(4)["grids"][1:] = collection.record(4)["sketches"][0, layout.MIDDLE_AT + 64 :] = 255
    assert all(step.score(rows, np.inf).argmin() != 4 for step in comparer.screen_steps())


def test_ties_go_to_the_smaller_id(clouds, path):
    copies = {f"copy{n:03}": clouds["mug/0001"] for n in reversed(range(300))}
    index = cloudindex.build(clouds | copies, path)
    for exact in (False, True):
        assert index.search(clouds["mug/0001"] + np.float32(0.01), 3, exact=exact).ids == [
            "copy000",
            "copy001",
            "copy002",
        ]


def test_the_kernels_that_are_compiled_ahead_are_those_of_a_search(tmp_path):
    clouds = dict(shapes(60, 600, seed=0))
    cloudindex.build(clouds, tmp_path / "index").search(next(iter(clouds.values())), 3)
    before = list(estimate_all.signatures), list(measure_all.signatures)
    compile_last_stages()
    assert all(before) and before == (estimate_all.signatures, measure_all.signatures)


@pytest.mark.parametrize("metric", ["l1", "l2", "sqeuclidean"])
@pytest.mark.parametrize("place", [0, 5e6])
def test_the_same_points_are_at_distance_0_from_any_origin(metric, place, path):
    """A cloud's origin follows its median, so a few of its points, or repeats, have another."""
    rng = np.random.default_rng(0)
    clouds = {str(number): rng.random((5, 3)) + place for number in range(30)}
    repeated = {name: points[[0] * 20 + [1, 2, 3, 4]] for name, points in clouds.items()}
    index = cloudindex.build(clouds, path, metric=metric)
    for name, points in clouds.items():
        assert list(index.search(points[:1], None, radius=0, direction="forward")) == [(name, 0)]
        moved = repeated[name].copy()
        moved[-1, 0] += max(1e-12, 2 * np.spacing(place))
        assert index.search(moved, 1).distances[0] > 0
    assert sorted(index.duplicates(0, repeated)) == sorted((name, name, 0) for name in clouds)
    assert not cloudindex.pairwise(clouds, repeated, metric=metric).diagonal().any()
