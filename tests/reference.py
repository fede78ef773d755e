"""Slow, plainly right answers, and small helpers."""

import inspect
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public test data is not beside the checkout")
METRICS = ["l1", "l2", "sqeuclidean"]
DIRECTIONS = ["both", "forward", "backward"]
SCIPY = {"l1": "cityblock", "l2": "euclidean", "sqeuclidean": "sqeuclidean"}


def nearest(a, b, metric="l1"):
    a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
    if len(a) * len(b) < 200_000 or a.shape[1] > 3:
        return cdist(a, b, SCIPY[metric]).min(axis=1)
    return cKDTree(b).query(a, p=1 if metric == "l1" else 2)[0] ** (2 if metric == "sqeuclidean" else 1)


def chamfer(a, b, metric="l1", direction="both", reduction="mean", max_distance=None):
    halves = [(a, b)] * (direction != "backward") + [(b, a)] * (direction != "forward")
    return sum(getattr(np, reduction)(nearest(*half, metric).clip(0, max_distance)) for half in halves)


def top(clouds, query, k, **options):
    ranked = sorted((chamfer(query, points, **options), name) for name, points in clouds.items())[:k]
    return [name for _, name in ranked], [distance for distance, _ in ranked]


def assert_top(matches, clouds, query, k, **options):
    """The distances are the k smallest, and each is that of its id."""
    np.testing.assert_allclose(matches.distances, top(clouds, query, k, **options)[1], rtol=1e-5)
    np.testing.assert_allclose(
        matches.distances, [chamfer(query, clouds[name], **options) for name in matches.ids], rtol=1e-5
    )
    assert len(set(matches.ids)) == len(matches)


def moved(points, rng):
    """Turned and shifted at random, in two or three dimensions."""
    dimension = points.shape[1]
    turn = Rotation.random(random_state=rng) if dimension == 3 else Rotation.from_euler("z", rng.uniform(0, 7))
    return points @ turn.as_matrix()[:dimension, :dimension] + rng.normal(size=dimension)


def moved_with_truth(points, rng):
    """`moved`, and the transform that takes the result back."""
    dimension = points.shape[1]
    corners = np.eye(dimension + 1, dimension)
    both = moved(np.vstack([corners, points]), rng)
    there = np.eye(4)
    there[:dimension, 3] = both[dimension]
    there[:dimension, :dimension] = (both[:dimension] - both[dimension]).T
    return both[dimension + 1 :], np.linalg.inv(there)


def assert_pose(found, truth, points, degrees, shift):
    """A transform of some points is within an angle of the true one, and their centre within a share of their size."""
    turn = found[:3, :3] @ np.linalg.inv(truth[:3, :3])
    assert np.degrees(Rotation.from_matrix(turn / np.cbrt(np.linalg.det(turn))).magnitude()) < degrees
    assert np.linalg.det(turn) > 0
    true_points = placed(points, truth)
    apart = placed(points, found).mean(axis=0) - true_points.mean(axis=0)
    assert np.linalg.norm(apart) < shift * np.sqrt(true_points.var(axis=0).sum())


def placed(points, transform):
    return points @ transform[: points.shape[1], : points.shape[1]].T + transform[: points.shape[1], 3]


def assert_posed(matches, index, query, unit=1, scaled=False, mirrored=False, **options):
    """Each transform is of the allowed kind, and each distance is that of the cloud under it."""
    assert matches.transforms.shape == (len(matches), 4, 4) and (np.diff(matches.distances) >= 0).all()
    for match in matches:
        matrix = match.transform[:3, :3]
        scale = np.linalg.norm(matrix[0]) if scaled else unit
        np.testing.assert_allclose(matrix @ matrix.T / scale**2, np.eye(3), atol=1e-9)
        assert (mirrored or np.linalg.det(matrix) > 0) and match.transform[3].tolist() == [0, 0, 0, 1]
        expected = chamfer(query / unit, placed(index[match.id], match.transform) / unit, **options)
        assert match.distance == pytest.approx(expected, rel=1e-5, abs=1e-14 * float(np.abs(query / unit).max()))


def in_order(points):
    return np.asarray(points)[np.lexsort(np.asarray(points).T)]


def contents(index):
    return {name: in_order(index[name]).tobytes() for name in index.ids}


def as_contents(clouds):
    return {name: in_order(points).tobytes() for name, points in clouds.items()}


def blobs(names, seed=0, points=20, dimension=3):
    rng = np.random.default_rng(seed)
    return {
        str(name): rng.random((points, dimension), np.float32) + rng.random(dimension, np.float32) for name in names
    }


def save_all(clouds, folder):
    for name, points in clouds.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{name}.npy", points)
    return folder


def files_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def environment(**more):
    """For a subprocess that imports this checkout."""
    return os.environ | {"PYTHONPATH": str(ROOT)} | more


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters]))[1:-1]


def unpack_format(folder, version=1):
    return unpack_fixture(folder, f"format-{version}")


def unpack_fixture(folder, name):
    with tarfile.open(FIXTURES / f"{name}.tar.xz") as archive:
        for member in archive:
            if member.isfile():
                (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
                (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder
