import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.distance import jensenshannon

import cloudindex
from cloudindex.base.shapes import shapes
from tests import reference
from tests.reference import METRICS, blobs, save_all


def matrix(rows, columns, **options):
    return np.array([[reference.chamfer(a, b, **options) for b in columns] for a in rows])


def jensen_shannon(first, second):
    nodes = np.indices((28, 28, 28)).reshape(3, -1).T / 27 - 0.5
    tree = cKDTree(nodes[np.linalg.norm(nodes, axis=1) <= 0.5])
    counts = [np.bincount(tree.query(np.concatenate(own))[1], minlength=tree.n) for own in (first, second)]
    return jensenshannon(*counts, base=2) ** 2


class Tensor:
    """Behaves as a CPU tensor that records gradients does."""

    def __init__(self, array, tracked=True):
        self.array, self.tracked, self.ndim, self.shape = array, tracked, array.ndim, array.shape

    def __iter__(self):
        return map(Tensor, self.array)

    def __array__(self, dtype=None, copy=None):
        if self.tracked:
            raise RuntimeError("requires grad")
        return self.array

    def detach(self):
        return Tensor(self.array, False)

    def element_size(self):
        return 4


@pytest.mark.parametrize("dimension", [3, 5])
@pytest.mark.parametrize(
    "options", [{}, {"metric": "l2", "direction": "forward"}, {"metric": "sqeuclidean", "reduction": "sum"}], ids=str
)
def test_pairwise(options, dimension):
    first, second = list(blobs(range(7), 1, 40, dimension).values()), list(blobs(range(4), 2, 25, dimension).values())
    np.testing.assert_allclose(cloudindex.pairwise(first, **options), matrix(first, first, **options), rtol=1e-5)
    np.testing.assert_allclose(
        cloudindex.pairwise(first, np.stack(second), **options), matrix(first, second, **options), rtol=1e-5
    )


@pytest.mark.parametrize("dimension", [3, 5])
def test_generation_metrics(dimension, tmp_path):
    made, real = (np.stack([np.tile(points, 2)[:, :dimension] for _, points in shapes(n, 100, n)]) for n in (45, 60))
    both = matrix([*real, *made], [*real, *made], metric="sqeuclidean") + np.diag(np.full(105, np.inf))
    labels = np.arange(105) < 60
    expected = {
        "mmd": both[:60, 60:].min(axis=1).mean(),
        "coverage": len(set(both[60:, :60].argmin(axis=1))) / 60,
        "one_nna": np.mean(labels[both.argmin(axis=1)] == labels),
    }
    expected |= {"jsd": jensen_shannon(made, real)} if dimension == 3 else {}
    folder = save_all({f"{n:02}": points for n, points in enumerate(real)}, tmp_path)
    for inputs in ((made, list(real)), (Tensor(made), folder)):
        found = {
            name: value for name, value in vars(cloudindex.generation_metrics(*inputs)).items() if value is not None
        }
        assert found == pytest.approx(expected, rel=1e-5)
    assert cloudindex.generation_metrics(real, real) == cloudindex.GenerationMetrics(mmd=0, coverage=1, one_nna=0)
    with pytest.raises(ValueError, match="single cloud"):
        cloudindex.generation_metrics(made[0], real)


def test_jsd_by_hand_and_off_its_grid(caplog):
    left, right = [-0.3, 0.01, 0.01], [0.3, 0.01, 0.01]
    assert cloudindex.generation_metrics([[left]], [[right]]).jsd == 1
    assert cloudindex.generation_metrics([[left, right]], [[right], [left]]).jsd == 0
    assert cloudindex.generation_metrics([[left, right]], [[left]]).jsd == pytest.approx(1.5 - 0.75 * np.log2(3))
    assert "JSD" not in caplog.text
    assert cloudindex.generation_metrics([[left, [9, 0.01, 0.01]]], [[left, [0.49, 0.01, 0.01]]]).jsd == 0
    assert "25% of the points lie outside" in caplog.text


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("dimension", [3, 5])
def test_duplicates_are_all_pairs_within_the_threshold(metric, dimension, path):
    clouds = {name: np.tile(points, 2)[:, :dimension] for name, points in shapes(50, 120, 0)}
    names, distances = list(clouds), matrix(clouds.values(), clouds.values(), metric=metric)
    threshold = np.sort(distances.ravel())[149:151].mean()
    expected = {
        (a, b): distances[i, j]
        for i, a in enumerate(names)
        for j, b in enumerate(names)
        if a < b and distances[i, j] <= threshold
    }
    pairs = cloudindex.build(clouds, path, metric=metric).duplicates(threshold)
    assert {(a, b): distance for a, b, distance in pairs} == pytest.approx(expected, rel=1e-5)
    assert len(pairs) == 50 and [pair.distance for pair in pairs] == sorted(pair.distance for pair in pairs)


def test_groups_and_leaks(tmp_path, path):
    index = cloudindex.build({name: [[x, 0, 0]] for name, x in zip("abcdef", (0, 1, 2, 10, 20, 20), strict=True)}, path)
    assert index.duplicates(0) == [("e", "f", 0)]
    assert index.duplicates(2).groups == [["a", "b", "c"], ["e", "f"]]
    test = {"a": np.array([[10.25, 0, 0]]), "d": np.zeros((1, 3)), "z": np.full((1, 3), 99.0)}
    other = cloudindex.build(test, tmp_path / "test.zarr")
    for source in (test, save_all(test, tmp_path / "test"), other, tmp_path / "test.zarr"):
        leaks = index.duplicates(1, source)
        assert leaks == [("a", "d", 0), ("d", "a", 0.5)]
        assert leaks.groups == [["a", "d"], ["d", "a"]]
    with pytest.raises(ValueError, match="threshold"):
        index.duplicates(float("nan"))
