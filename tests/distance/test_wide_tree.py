import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import cloudindex
from cloudindex.base.metric import point_metric
from cloudindex.distance import wide_tree
from cloudindex.distance.wide_tree import build_wide_tree, wide_neighbours

NORMS = {"l1": (1, 1), "l2": (2, 1), "sqeuclidean": (2, 2)}


def scan(count, dimension, seed):
    ground = np.random.default_rng(seed).random((count, 2))
    waves = np.sin(ground @ np.random.default_rng(0).uniform(-4, 4, (2, dimension - 2)))
    return np.column_stack([ground * 10, waves]).astype(np.float32)


def nearest(a, b, metric):
    norm, power = NORMS[metric]
    return cKDTree(b).query(a, p=norm)[0] ** power


@given(
    st.integers(1, 5000),
    st.integers(4, 16),
    st.sampled_from([2, 5, 1000]),
    st.sampled_from(["f4", "f8"]),
    st.booleans(),
)
def test_the_tree_finds_what_scipy_does_among_ties_and_copies(count, dimension, levels, dtype, l1):
    rng = np.random.default_rng(count)
    a, b = (rng.integers(levels, size=(size, dimension)).astype(dtype) for size in (40, count))
    lengths, out = wide_tree._lengths_and_rows(a, build_wide_tree(b), l1, 1)
    np.testing.assert_allclose(lengths, nearest(a, b, "l1" if l1 else "sqeuclidean"), rtol=1e-6)
    np.testing.assert_allclose((np.abs(a - b[out[:, 0]]) ** (2 - l1)).sum(axis=1), lengths, rtol=1e-6)


def test_the_tree_is_used_on_a_surface_and_declined_on_noise():
    surface, noise = scan(8000, 16, 1), np.random.default_rng(0).random((8000, 16))
    assert wide_neighbours(scan(500, 16, 2), build_wide_tree(surface), point_metric("l2"), 1) is not None
    assert wide_neighbours(noise[:500] * 0.9, build_wide_tree(noise[500:]), point_metric("l2"), 1) is None


@pytest.mark.parametrize("metric", NORMS)
@pytest.mark.parametrize("dimension", [4, 9])
def test_every_route_agrees_with_scipy_on_large_scans(tmp_path, metric, dimension):
    query, clouds = scan(5000, dimension, 0), {"a": scan(6000, dimension, 1), "b": scan(300, dimension, 2)}
    expected = [nearest(query, own, metric).mean() + nearest(own, query, metric).mean() for own in clouds.values()]
    index = cloudindex.build(clouds, tmp_path / "index", metric=metric)
    for found in (
        [cloudindex.chamfer(query, own, metric=metric) for own in clouds.values()],
        cloudindex.pairwise([query], clouds, metric=metric)[0],
        index.search(query, 2).distances,
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("metric", ["l2", "sqeuclidean"])
@pytest.mark.parametrize(("dimension", "offset", "scale"), [(32, 0, 1), (45, 300, 1), (128, 0, 1e-12), (64, 0, 1e9)])
def test_bounds_from_dot_products_lose_no_neighbour(tmp_path, metric, dimension, offset, scale):
    rng = np.random.default_rng(3)
    query, *clouds = (
        ((rng.normal(size=(rng.integers(1, 40), dimension)) + offset) * scale).astype(np.float32) for _ in range(600)
    )
    index = cloudindex.build({str(row): own for row, own in enumerate(clouds)}, tmp_path / "index", metric=metric)
    expected = sorted(nearest(query, own, metric).mean() + nearest(own, query, metric).mean() for own in clouds)[:10]
    for exact in False, True:
        np.testing.assert_allclose(index.search(query, exact=exact).distances, expected, rtol=1e-5)
