"""Makes a collection like the benchmarks' shapes50k from any folder of meshes, with queries and their true answers.

Each cloud is a mesh that is stretched at random along its axes, sampled by area, and scaled into the unit sphere. No
query comes from a mesh of the collection. The true answers come from measuring every cloud, with no screen, estimate or
bound, and SciPy then confirms their distances. At the default sizes that takes most of an hour, and 12 GB of disk.
"""

import argparse
import csv
import sys
import tempfile
from pathlib import Path

import numpy as np
import trimesh
from scipy.spatial import cKDTree

import cloudindex
from cloudindex.base.cloud import normalized
from cloudindex.base.options import thread_count
from cloudindex.base.progress import progress_callback
from cloudindex.index import snapshot_of
from cloudindex.search import nearest

MESHES = {".obj", ".off", ".ply", ".stl", ".glb"}
STRETCH = 0.3  # The largest logarithm of an axis's factor.
COUNT_SPREAD = 0.1  # The share by which a cloud's number of points may differ from the mean.
HELD_OUT = 0.2  # The largest share of the meshes that is set aside for queries.
K = 10


def find_meshes(folder: Path) -> list[Path]:
    """The files that hold a surface."""
    found = []
    for path in sorted(path for path in folder.rglob("*") if path.suffix.lower() in MESHES):
        try:
            has_surface = trimesh.load_mesh(path, process=False).area > 0
        except Exception:  # trimesh has no error of its own for a broken file.
            has_surface = False
        if has_surface:
            found.append(path)
        else:
            print(f"Passed over {str(path)!r}, which is broken or has no faces.", file=sys.stderr)
    return found


def write_clouds(meshes: list[Path], root: Path, out: Path, count: int, points: int, rng: np.random.Generator) -> None:
    """So many clouds, from each mesh in turn."""
    with progress_callback(True, f"Writing {out.name}") as report_progress:
        for place, path in enumerate(meshes[:count]):
            mesh = trimesh.load_mesh(path, process=False)
            (out / path.relative_to(root)).parent.mkdir(parents=True, exist_ok=True)
            for number in range(place, count, len(meshes)):
                vertices = mesh.vertices * np.exp(rng.uniform(-STRETCH, STRETCH, 3))
                size = round(points * rng.uniform(1 - COUNT_SPREAD, 1 + COUNT_SPREAD))
                stretched = trimesh.Trimesh(vertices, mesh.faces, process=False)
                cloud = trimesh.sample.sample_surface(stretched, size, seed=int(rng.integers(2**32)))[0]
                name = f"{path.relative_to(root).with_suffix('')}-{number}.npy"
                np.save(out / name, normalized(np.asarray(cloud), "sphere").astype(np.float32))
            report_progress(place + 1, min(len(meshes), count))


def write_truth(out: Path) -> None:
    """Each query's ten nearest clouds, in L1."""
    queries = sorted((out / "queries").rglob("*.npy"))
    with (
        tempfile.TemporaryDirectory(dir=out) as scratch,
        (out / "truth.tsv").open("w", newline="") as file,
    ):
        index = cloudindex.build(out / "collection", Path(scratch, "index"), progress=True)
        snapshot = snapshot_of(index)
        parameters = snapshot.search_parameters({"k": K}, thread_count(None))
        table = csv.writer(file, delimiter="\t")
        table.writerow(["query", "rank", "id", "distance"])
        with progress_callback(True, "Measuring every cloud") as report_progress:
            for done, path in enumerate(queries, 1):
                query = np.load(path)
                found = nearest.full_scan(snapshot.backend.comparer(snapshot, snapshot.rows, query, parameters))
                for rank, (row, distance) in enumerate(zip(found.rows, found.distances, strict=True), 1):
                    name = snapshot.ids[row]
                    cloud = np.load(out / "collection" / f"{name}.npy")
                    confirmed = cKDTree(cloud).query(query, p=1)[0].mean() + cKDTree(query).query(cloud, p=1)[0].mean()
                    np.testing.assert_allclose(distance, confirmed, rtol=1e-5)
                    table.writerow([path.relative_to(out / "queries").with_suffix(""), rank, name, f"{confirmed:.7f}"])
                report_progress(done, len(queries))


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.make_collection", description=__doc__)
    parser.add_argument("meshes", type=Path, help=f"a folder with {', '.join(sorted(MESHES))} files at any depth")
    parser.add_argument("out", type=Path, help="a new folder, which gets collection/, queries/ and truth.tsv")
    parser.add_argument("--clouds", type=int, default=50_000)
    parser.add_argument("--queries", type=int, default=200)
    parser.add_argument("--points", type=int, default=8192)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args(words)
    if arguments.out.exists():
        parser.error(f"{arguments.out} already exists. Name a new folder.")
    if arguments.clouds < K or arguments.queries < 1 or arguments.points < 10:
        parser.error(f"Give --clouds and --points at least {K}, and --queries at least 1.")
    meshes = find_meshes(arguments.meshes)
    if len(meshes) < 2:
        parser.error(f"{arguments.meshes} has fewer than two meshes. The queries need one of their own.")
    rng = np.random.default_rng(arguments.seed)
    meshes = [meshes[place] for place in rng.permutation(len(meshes))]
    held_out = max(min(arguments.queries, int(HELD_OUT * len(meshes))), 1)
    for name, own, count in [
        ("queries", meshes[:held_out], arguments.queries),
        ("collection", meshes[held_out:], arguments.clouds),
    ]:
        write_clouds(own, arguments.meshes, arguments.out / name, count, arguments.points, rng)
    write_truth(arguments.out)


if __name__ == "__main__":
    main()
