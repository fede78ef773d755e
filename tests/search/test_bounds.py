from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cloudindex.base.metric import L1, point_metric
from cloudindex.distance.objective import Objective, check_objective
from cloudindex.search.backend import backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.spatial import comparer as spatial
from tests import reference
from tests.reference import DIRECTIONS, METRICS

STYLES = {
    "blob": lambda x, rng: x,
    "flat": lambda x, rng: x * (np.arange(x.shape[1]) > 0),
    "lattice": lambda x, rng: np.round(x * 2),
    "strays": lambda x, rng: x * np.where(rng.random((len(x), 1)) < 0.02, 300, 1),
    "small": lambda x, rng: x * 1e-4 + 1,
    "shell": lambda x, rng: x / np.linalg.norm(x, axis=1, keepdims=True) * 3,
    "aside": lambda x, rng: x + 7,
}


@settings(max_examples=250)
@given(
    seed=st.integers(0, 1000),
    dimension=st.sampled_from([1, 2, 3, 3, 3, 6]),
    styles=st.tuples(*[st.sampled_from(list(STYLES))] * 2),
    sizes=st.tuples(*[st.sampled_from([1, 5, 40, 300, 2100])] * 2),
    place=st.sampled_from([0, 100, 5e6]),
    metric=st.sampled_from(METRICS),
    direction=st.sampled_from(DIRECTIONS),
    table_rows=st.sampled_from([64, 1600]),
    cut=st.sampled_from([None, None, 0.1, 0.7, 1.5]),
)
def test_no_lower_bound_exceeds_the_true_distance(
    seed, dimension, styles, sizes, place, metric, direction, table_rows, cut
):
    rng = np.random.default_rng(seed)
    query, cloud = (
        STYLES[style](rng.normal(size=(size, dimension)), rng) + place
        for style, size in zip(styles, sizes, strict=True)
    )
    backend, rows = backend_for(dimension, point_metric(metric), seed), np.array([0])
    cutoff = cut and (cut * reference.chamfer(query, cloud, metric, "forward") or 1)
    parameters = SearchParameters(check_objective(backend.metric, direction, "mean", cutoff))

    with mock.patch.object(spatial, "table_rows", return_value=table_rows):
        comparer = backend.comparer(MemoryCollection(backend, [cloud], 1), rows, query, parameters)
    truth = reference.chamfer(query, cloud, metric, direction, max_distance=cutoff)
    ceiling = truth * (1 + 1e-5) + comparer.rounding_error(rows, truth)[0]
    lower_bounds = comparer.lower_bounds(rows, np.inf)
    assert lower_bounds.sum() <= ceiling
    # Each limit stops the passes at another bound.
    for share in (0, 0.1, 0.5, 0.8, 0.95, 0.999):
        assert comparer.measure_within(rows, lower_bounds, np.array([share * truth]))[0] <= ceiling
    assert comparer.within(truth, rows[:0])[0].tolist() == [0]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_bounds_hold_where_they_are_tight(metric, dimension):
    """Each cloud is one point many times over, so balls have no radius, and no other point's slack hides an excess."""
    rng = np.random.default_rng(dimension)
    shape, spots = rng.random((12, dimension)).repeat(50, axis=0), rng.uniform(-0.2, 1.2, (60, dimension))
    copies = spots[:, None].repeat(256, axis=1)
    backend = backend_for(dimension, point_metric(metric), 0)
    truth = np.array([reference.chamfer(spot[None], shape, metric, "forward") for spot in spots])
    stored, first = MemoryCollection(backend, [np.tile(shape, (4, 1))], 1), np.array([0])
    ahead = [
        backend.comparer(stored, first, copy, SearchParameters(Objective(backend.metric, backward=False)))
        for copy in copies
    ]
    back = backend.comparer(
        MemoryCollection(backend, list(copies), 1),
        np.arange(60),
        shape,
        SearchParameters(Objective(backend.metric, forward=False)),
    )
    for share in (0.5, 0.9, 0.999):
        forward = [
            own.measure_within(first, own.lower_bounds(first, np.inf), np.array([limit]))[0]
            for own, limit in zip(ahead, share * truth, strict=True)
        ]
        backward = back.measure_within(back.rows, back.lower_bounds(back.rows, np.inf), share * truth)
        assert np.all(np.array([forward, backward]) <= truth * (1 + 1e-5) + 1e-6)
    assert back.measure_within(back.rows, back.lower_bounds(back.rows, np.inf), truth * 0).sum() > 0.6 * truth.sum()


def test_bounds_do_rule_clouds_out():
    rng = np.random.default_rng(0)
    for dimension in (3, 6):
        query, cloud = rng.normal(size=(2, 200, dimension))
        backend, rows = backend_for(dimension, L1, 0), np.array([0])
        comparer = backend.comparer(
            MemoryCollection(backend, [cloud + 10], 1), rows, query, SearchParameters(Objective(L1, backward=False))
        )
        assert comparer.lower_bounds(rows, np.inf).sum() > 0.7 * reference.chamfer(
            query, cloud + 10, direction="forward"
        )
