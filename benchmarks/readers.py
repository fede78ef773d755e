"""Reading 8k-point files, against the libraries that read them right."""

import shutil
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import point_cloud_utils
import polars
import pyarrow.csv
import pypcd4
import trimesh

import cloudindex
from benchmarks.build import peak_memory
from benchmarks.common import POINTS, medians, table, timed
from cloudindex.base.shapes import shape

ARROW = pyarrow.csv.ReadOptions(autogenerate_column_names=True), pyarrow.csv.ParseOptions(delimiter=" ")
TEXT = {
    "np.loadtxt": lambda path: np.loadtxt(path),
    "pandas": lambda path: pandas.read_csv(path, sep=" ", header=None).to_numpy(),
    "Polars": lambda path: polars.read_csv(path, separator=" ", has_header=False).to_numpy(),
    "PyArrow": lambda path: np.column_stack(pyarrow.csv.read_csv(path, *ARROW).columns),
}
PLY = {
    "trimesh": lambda path: trimesh.load(path, process=False).vertices,
    "point-cloud-utils": lambda path: point_cloud_utils.load_mesh_v(str(path)),
}
PCD = {"pypcd4": lambda path: pypcd4.PointCloud.from_path(path).numpy(("x", "y", "z"))}


def write_all(folder: Path, points: np.ndarray) -> dict[str, dict[str, Any]]:
    np.savetxt(folder / "six-decimals.xyz", points, "%.6f")
    np.savetxt(folder / "full-precision.xyz", points)
    for encoding in ("ascii", "binary"):
        trimesh.PointCloud(points).export(folder / f"{encoding}.ply", encoding=encoding)
    for encoding in ("ascii", "binary", "binary_compressed"):
        pypcd4.PointCloud.from_xyz_points(points).save(folder / f"{encoding}.pcd", pypcd4.Encoding(encoding))
    return {path.name: {".xyz": TEXT, ".ply": PLY, ".pcd": PCD}[path.suffix] for path in sorted(folder.iterdir())}


def run(arguments: Namespace) -> None:
    points, rows = shape("chair", POINTS, np.random.default_rng(0)), []
    for name, libraries in write_all(arguments.scratch, points).items():
        readers = {"ours": cloudindex.read_cloud} | libraries
        for reader in readers.values():
            np.testing.assert_allclose(reader(arguments.scratch / name), points, atol=1e-6)
        times = medians(readers, [(arguments.scratch / name,)] * 100)
        best = min(libraries, key=times.__getitem__)
        rows.append([name, times["ours"], best, times[best], times[best] / times["ours"]])
    table(["File", "Ours, ms", "Fastest peer", "Peer, ms", "Speed against it"], rows)
    (folder := arguments.scratch / "text").mkdir()
    for number in range(1500):
        (folder / f"{number}.xyz").write_bytes((arguments.scratch / "six-decimals.xyz").read_bytes())

    def builder(threads: int) -> Any:
        return lambda: cloudindex.build(folder, arguments.scratch / "index", overwrite=True, threads=threads)

    times = medians({str(threads): builder(threads) for threads in (1, arguments.threads)}, [()] * 3)
    table(
        ["Build from 1,500 text files: threads", "s", "Against one thread"],
        [[name, ms / 1000, times["1"] / ms] for name, ms in times.items()],
    )
    from_a_zip(arguments, points)


def from_a_zip(arguments: Namespace, points: np.ndarray) -> None:
    rows, path, loose = [], arguments.scratch / "clouds.zip", arguments.scratch / "unpacked"

    def build(source: Path) -> None:
        cloudindex.build(source, arguments.scratch / "index", overwrite=True, threads=arguments.threads)

    for count in 1500, 6000:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for number in range(count):
                with archive.open(f"{number}.npy", "w") as entry:
                    np.save(entry, points + np.float32(number))
        with peak_memory() as peak:
            ours, _ = timed(build, path)
        theirs = timed(shutil.unpack_archive, path, loose)[0] + timed(build, loose)[0]
        rows.append(
            [
                f"{count:,} clouds, {path.stat().st_size / 1e6:.0f} MB",
                ours / 1000,
                theirs / 1000,
                ours / theirs,
                peak[0],
            ]
        )
    table(["Build from a zip of", "s", "Unpacking and building, s", "Ratio", "Peak MB"], rows)
