"""`max_distance` without alignment, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudindex
from tests import reference
from tests.reference import DIRECTIONS, METRICS, assert_top


def test_by_hand():
    a, b = [[0, 0], [10, 0]], [[0, 1]]
    assert cloudindex.chamfer(a, b, max_distance=3) == (1 + 3) / 2 + 1
    assert cloudindex.chamfer(a, b, metric="sqeuclidean", max_distance=3, direction="forward", reduction="sum") == 4
    assert cloudindex.chamfer(a, b, max_distance=3, direction="forward", weights=[3, 1]) == 1.5
    assert cloudindex.chamfer(a, b, max_distance=np.inf) == cloudindex.chamfer(a, b)
    assert cloudindex.register(a, b, align=None, max_distance=1).overlap == 0.5
    assert cloudindex.register(a, b).overlap is None


@given(
    seed=st.integers(0, 1000),
    dimension=st.sampled_from([1, 2, 3, 3, 5, 40]),
    sizes=st.tuples(*[st.sampled_from([1, 30, 700])] * 2),
    metric=st.sampled_from(METRICS),
    direction=st.sampled_from(DIRECTIONS),
    quantile=st.sampled_from([0, 0.3, 0.9]),
    kind=st.sampled_from([np.float32, np.float64]),
)
def test_a_pair_agrees_with_scipy(seed, dimension, sizes, metric, direction, quantile, kind):
    rng = np.random.default_rng(seed)
    a, b = (rng.normal(size=(size, dimension)).astype(kind) for size in sizes)
    options = {"metric": metric, "direction": direction}
    options["max_distance"] = float(np.quantile(reference.nearest(a, b, metric), quantile)) * 0.99
    assert cloudindex.chamfer(a, b, **options) == pytest.approx(reference.chamfer(a, b, **options), rel=1e-5)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dimension", [2, 3, 6, 40])
def test_searches_find_the_truncated_neighbours_of_a_cluttered_query(metric, dimension, clouds, path):
    rng = np.random.default_rng(dimension)
    lifting = np.eye(3, dimension) if dimension <= 3 else rng.normal(size=(3, dimension))
    stored = {name: (points @ lifting).astype(np.float32) for name, points in clouds.items()}
    index = cloudindex.build(stored, path, metric=metric, columns="all")
    shown = stored["chair/0003"][:200] + rng.normal(0, 0.003, (200, dimension))
    query = np.vstack([shown, rng.normal(size=(200, dimension)) + 4])
    cutoff = float(np.median(reference.nearest(shown, stored["chair/0004"], metric)))
    for direction in DIRECTIONS:
        options = {"direction": direction, "max_distance": cutoff}
        for exact in False, True:
            matches = index.search(query, 5, exact=exact, **options)
            assert_top(matches, stored, query, 5, metric=metric, **options)
        shares = [np.mean(reference.nearest(query, stored[name], metric) <= cutoff) for name in matches.ids]
        np.testing.assert_allclose(matches.overlaps, shares, atol=1.1 / len(query))
        assert matches.ids[0] == "chair/0003" and matches[0].overlap == matches[:1].overlaps[0] == pytest.approx(
            0.5, abs=0.05
        )


def test_clouds_beyond_reach_tie_and_go_by_id(index, queries):
    matches = index.search(queries[0] + 50, 3, max_distance=0.1)
    assert matches.ids == sorted(index.ids)[:3] and matches.overlaps.tolist() == [0, 0, 0]
    np.testing.assert_allclose(matches.distances, 0.2)


def test_the_other_calls_take_it(index, queries):
    assert index.search_many(queries[:2], max_distance=0.1) == [
        index.search(own, max_distance=0.1) for own in queries[:2]
    ]
    assert cloudindex.evaluate(index, queries, max_distance=0.1).recall >= 0.98
    assert index.search(queries[0], among=[], max_distance=0.1).overlaps.shape == (0,)
    assert index.search(queries[0]).overlaps is None and index.search(queries[0])[0].overlap is None


@pytest.mark.parametrize("value", [0, -1, np.nan, "1", True])
def test_a_bad_cutoff_is_refused(value, index, queries):
    for call, first in (
        (cloudindex.chamfer, queries[1]),
        (cloudindex.register, queries[1]),
        (cloudindex.evaluate, index),
    ):
        with pytest.raises(cloudindex.CloudIndexError, match="max_distance is .* Use a distance above 0"):
            call(first, queries[0], max_distance=value)
    with pytest.raises(ValueError, match="max_distance"):
        index.search(queries[0], max_distance=value)


@pytest.mark.parametrize("among", [None, "chair/*"])
def test_alignment_never_loses_a_cloud_that_overlaps_as_it_lies(among, index, clouds):
    for name in [name for name in clouds if name.startswith("chair")][:8]:
        half = clouds[name][clouds[name][:, 0] > 0]
        (best,) = index.search(half, 1, max_distance=0.05, align="upright", among=among)
        assert (best.id, best.overlap) == (name, 1)
