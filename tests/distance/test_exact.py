import faiss
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

import cloudindex
from cloudindex.base.metric import point_metric
from cloudindex.distance import exact
from cloudindex.distance.approximate import approximate_neighbours
from tests import reference
from tests.reference import DIRECTIONS, METRICS


def test_values_worked_by_hand():
    a, b = [[0, 0], [3, 4]], [[0, 0]]
    assert cloudindex.chamfer(a, b) == 3.5
    assert cloudindex.chamfer(a, b, metric="l2", reduction="sum") == 5
    assert cloudindex.chamfer(a, b, metric="sqeuclidean") == 12.5
    assert cloudindex.chamfer(a, b, direction="backward") == 0
    assert cloudindex.chamfer(a, b, weights=[1, 3]) == 5.25
    assert cloudindex.chamfer(b, a, weights=(None, [1, 3]), reduction="sum") == 21
    assert cloudindex.chamfer(b, a, weights=[1, 3], direction="backward") == 5.25


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 50, 1024])
@pytest.mark.parametrize("metric", METRICS)
def test_agrees_with_faiss(dimension, metric):
    a, b = np.random.default_rng(dimension).normal(size=(2, 700, dimension)).astype(np.float32)
    flat = faiss.IndexFlat(dimension, faiss.METRIC_L1 if metric == "l1" else faiss.METRIC_L2)
    flat.add(b)
    # A few queries at a time keep FAISS off its own cancelling formula.
    lengths = np.concatenate([flat.search(part, 1)[0][:, 0] for part in np.split(a, 70)])
    expected = np.sqrt(lengths) if metric == "l2" else lengths
    distances, rows = cloudindex.nearest_points(a, b, metric=metric)
    np.testing.assert_allclose(distances, expected, rtol=2e-5, atol=1e-7)
    np.testing.assert_allclose(
        [reference.nearest(a[[i]], b[[row]], metric)[0] for i, row in enumerate(rows)], distances, rtol=1e-5
    )
    assert cloudindex.chamfer(a, b, metric=metric, direction="forward") == pytest.approx(expected.mean(), rel=1e-5)


@given(
    sizes=st.tuples(*[st.sampled_from([1, 2, 15, 16, 17, 255, 257, 1024, 1025, 3000])] * 2),
    dimension=st.sampled_from([1, 2, 3, 4, 33]),
    style=st.sampled_from(["normal", "lattice", "wide", "utm", "tiny"]),
    dtype=st.sampled_from([np.float32, np.float64]),
    metric=st.sampled_from(METRICS),
    direction=st.sampled_from(DIRECTIONS),
    reduction=st.sampled_from(["mean", "sum"]),
)
def test_agrees_with_float64(sizes, dimension, style, dtype, **options):
    rng = np.random.default_rng(sizes)
    make = {
        "normal": lambda x: x,
        "lattice": np.round,
        "wide": lambda x: x * 10 ** rng.uniform(-9, 9, (len(x), 1)),
        "utm": lambda x: x * 3 + 5.4e6,
        "tiny": lambda x: x * 1e-25,
    }[style]
    a, b = (make(rng.normal(size=(size, dimension))).astype(dtype) for size in sizes)
    assert cloudindex.chamfer(a, b, **options) == pytest.approx(reference.chamfer(a, b, **options), rel=1e-5, abs=0)


def test_a_deep_tree():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(30_000, 3)).astype(np.float32), rng.random((300_000, 3), np.float32)
    assert cloudindex.chamfer(a, b, metric="l2") == pytest.approx(reference.chamfer(a, b, "l2"), rel=1e-5)
    np.testing.assert_allclose(cloudindex.nearest_points(a[:3000], b)[0], reference.nearest(a[:3000], b), rtol=1e-5)


def test_products_do_not_cancel():
    rng = np.random.default_rng(1)
    b = (rng.normal(size=(3000, 64)) * 1e-3 + rng.choice([-1000, 1000], (3000, 1))).astype(np.float32)
    distances, rows = cloudindex.nearest_points(b[::3], b, metric="l2")
    assert not distances.any()
    assert rows.tolist() == list(range(0, 3000, 3))
    np.testing.assert_allclose(
        cloudindex.nearest_points(b[:600], b[600:], metric="l2")[0],
        reference.nearest(b[:600], b[600:], "l2"),
        rtol=1e-5,
    )


def test_any_array_like_works():
    base = np.random.default_rng(2).integers(0, 50, (40, 6))
    frozen = base[:, :3].astype(float)
    frozen.flags.writeable = False
    other = base[:, 3:]
    for a in (
        base[:, :3].tolist(),
        base[:, :3],
        frozen,
        np.asfortranarray(frozen),
        frozen.astype(">f4"),
        frozen.astype(np.float16),
    ):
        assert cloudindex.chamfer(a, other) == pytest.approx(reference.chamfer(frozen, other))


@pytest.mark.parametrize("dimension", [3, 20])
def test_stored_clouds_are_streamed(dimension, tmp_path, monkeypatch):
    monkeypatch.setattr(exact, "BLOCK_BYTES", 4 * dimension * 700)
    rng = np.random.default_rng(3)
    a, b = rng.random((400, dimension), np.float32), rng.random((3000, dimension), np.float32)
    np.save(tmp_path / "b.npy", b)
    stored = zarr.create_array(tmp_path / "b.zarr", data=b, chunks=(500, dimension))
    for source in (np.load(tmp_path / "b.npy", mmap_mode="r"), stored):
        assert cloudindex.chamfer(a, source) == pytest.approx(reference.chamfer(a, b), rel=1e-5)
        assert np.array_equal(cloudindex.nearest_points(a, source)[1], cloudindex.nearest_points(a, b)[1])
    values = [
        cloudindex.estimate_chamfer(a, np.load(tmp_path / "b.npy", mmap_mode="r"), seed=seed).value
        for seed in range(30)
    ]
    assert abs(np.mean(values) - reference.chamfer(a, b)) < 4 * np.std(values) / 30**0.5
    stored[2999] = np.nan
    with pytest.raises(ValueError, match=r"b\[2800:3500\] has NaN"):
        cloudindex.chamfer(a, stored)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("risked", [np.inf, 50, 0.1])
def test_near_neighbours_keep_their_factor(metric, risked):
    rng = np.random.default_rng(4)
    b = rng.normal(size=(3000, 24)).astype(np.float32)
    a = b[:300] + (rng.normal(size=(300, 24)) * 10 ** rng.uniform(-3, 0, (300, 1))).astype(np.float32)
    distances, rows = approximate_neighbours(a, b, point_metric(metric), 0.5, rng, 1, risked)
    assert np.mean(distances <= 1.5 * reference.nearest(a, b, metric)) >= 0.99
    np.testing.assert_allclose(
        [reference.nearest(a[[i]], b[[row]], metric)[0] for i, row in enumerate(rows)], distances, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (np.empty((0, 3)), {}, "a is empty"),
        ([1, 2, 3], {}, r"shape \(3,\)"),
        ([[1, 2], [3]], {}, "not an array of numbers"),
        ([[0, 0, 0], [1, np.nan, 0]], {}, "NaN or infinity in row 1"),
        ([[0, 0, np.inf]], {}, "NaN or infinity"),
        ([[0, 0, 1e30]], {}, "beyond"),
        ([[0, 0]], {}, "b has 3 columns, but a holds 2"),
        ([["a", "b", "c"]], {}, "real numbers"),
        (np.zeros((2, 2000)), {}, "limit of 1,024"),
        ([[0, 0, 0]], {"metric": "cosine"}, "metric is 'cosine'"),
        ([[0, 0, 0]], {"weights": [1, 2]}, "one weight a point"),
        ([[0, 0, 0]], {"weights": [-1]}, "not negative"),
    ],
)
def test_bad_input_is_named(a, options, message):
    with pytest.raises(cloudindex.CloudIndexError, match=message) as caught:
        cloudindex.chamfer(a, np.ones((2, 3)), **options)
    assert isinstance(caught.value, ValueError)
