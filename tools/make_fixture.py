"""Writes the indexes that tests/fixtures lacks: those of the current format version, and one with a ledger.

A fixture that was released must never be written again.
"""

import json
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

import cloudindex
from cloudindex.base.shapes import shape, shapes
from cloudindex.store.manifest import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "tests/fixtures"


def write(folder: Path, metric: str, dimension: int) -> None:
    """An index with two segments, a removed row and every optional array, and its answers."""
    rng, name = np.random.default_rng(0), f"{metric}-{dimension}d"
    clouds = dict(shapes(45, 40, seed=0)) | {"large": shape("chair", 2048, rng)}
    clouds["strays"] = np.concatenate([shape("mug", 200, rng), np.full((1, 3), 50, np.float32)])
    clouds["two sites"] = np.concatenate([shape("car", 64, rng) + np.full(3, site) for site in (0.1, 1e6)])
    queries = [shape(kind, 40, rng) for kind in ("chair", "mug", "table")] + [clouds["two sites"] + 0.01]

    def cut(points: np.ndarray) -> np.ndarray:
        return np.tile(points, 2)[:, :dimension]

    def distance(query: np.ndarray, points: np.ndarray) -> float:
        matrix = cdist(cut(query), cut(points), {"l1": "cityblock", "l2": "euclidean"}.get(metric, metric))
        return matrix.min(axis=0).mean() + matrix.min(axis=1).mean()

    items = [(key, cut(points)) for key, points in clouds.items()]
    index = cloudindex.build(items[:40], folder / f"{name}.zarr", metric=metric, organised=True, drop_zeros=True)
    index.add(items[40:])
    index.remove("lamp/0000")
    del clouds["lamp/0000"]
    searches = []
    for query, k in zip(queries, (5, 5, 5, 1), strict=True):
        nearest = sorted((distance(query, points), key) for key, points in clouds.items())[:k]
        searches.append(
            {"query": cut(query).tolist(), "ids": [key for _, key in nearest], "distances": [d for d, _ in nearest]}
        )
    (folder / f"{name}.json").write_text(json.dumps({"ids": sorted(clouds), "searches": searches}))


def write_format(folder: Path) -> None:
    for metric, dimension in [("l1", 3), ("l2", 2), ("sqeuclidean", 6)]:
        write(folder, metric, dimension)


def write_with_ledger(folder: Path) -> None:
    """An index beside its sources, a folder and a zip. It has skipped, left out, excluded and removed something."""
    (source := folder / "clouds").mkdir()
    chair, table, lamp, mug, car = (
        shape(kind, 40, np.random.default_rng(0)) for kind in ["chair", "table", "lamp", "mug", "car"]
    )
    for name, points in {"chair": chair, "table": table, "draft": lamp, "stack": [lamp, mug]}.items():
        np.save(source / name, points)
    np.save(source / "chair_normals", chair / np.linalg.norm(chair, axis=1, keepdims=True))
    (source / "broken.ply").write_text("ply")
    with zipfile.ZipFile(folder / "more.zip", "x") as archive, archive.open("car.npy", "w") as entry:
        np.save(entry, car)
    index = cloudindex.build(source, folder / "index.zarr", exclude="draft")
    index.add(folder / "more.zip")
    index.add({"given": mug + 1})
    index.remove("table")


def main() -> None:
    writers: dict[str, Callable[[Path], None]] = {f"format-{FORMAT_VERSION}": write_format, "ledger": write_with_ledger}
    for name, fill in writers.items():
        if not (target := FIXTURES / f"{name}.tar.xz").exists():
            with tempfile.TemporaryDirectory() as folder, tarfile.open(target, "x:xz") as archive:
                fill(Path(folder))
                for path in sorted(Path(folder).iterdir()):
                    archive.add(path, path.name)


if __name__ == "__main__":
    main()
