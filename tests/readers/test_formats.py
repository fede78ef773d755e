import csv
import struct
import sys

import h5py
import laspy
import numpy as np
import pytest

from cloudindex import CloudIndexError, read_cloud
from tests.readers import samples
from tests.readers.samples import CLOUDS, MESHES, POINTS, npy
from tests.reference import SHARED, needs_shared


@pytest.mark.parametrize("name", CLOUDS)
def test_points_come_in_order(name, read):
    np.testing.assert_array_equal(read(name, CLOUDS[name]), POINTS)


@pytest.mark.parametrize("name", MESHES)
def test_meshes_are_sampled_evenly_and_repeatably(name, read):
    points = read(name, MESHES[name], mesh_points=6000)
    quarters = np.histogram2d(*points[:, :2].T, bins=2, range=[(0, 2)] * 2)[0]
    np.testing.assert_allclose(quarters, [[2000, 2000], [2000, 0]], rtol=0.06)
    assert quarters.sum() == 6000 and np.abs(points[:, 2]).max() < 1e-6
    assert np.array_equal(points, read(name, MESHES[name], mesh_points=6000))
    assert not np.array_equal(points, read(name, MESHES[name], mesh_points=6000, seed=1))


def manifest_rows():
    if not SHARED.is_dir():
        return []
    with open(SHARED / "formats/MANIFEST.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@needs_shared
@pytest.mark.parametrize("row", manifest_rows(), ids=lambda row: row["file"])
def test_public_files(row):
    points = read_cloud(SHARED / "formats" / row["file"])
    box = np.array([[float(row[f"{end}_{axis}"]) for axis in "xyz"] for end in ("min", "max")])
    found, size = np.array([points.min(axis=0), points.max(axis=0)]), np.ptp(box, axis=0).max()
    if row["kind"] == "points":
        assert len(points) == int(row["count"])
        np.testing.assert_allclose(found, box, rtol=1e-10, atol=1e-7 * size)
    else:
        inward = (found - box) * [[1], [-1]] / size
        assert len(points) == 8192 and inward.min() > -1e-6 and inward.max() < 0.06


@needs_shared
def test_the_public_concave_polygon_is_a_ring():
    points = read_cloud(SHARED / "formats/obj/assimp_concave_polygon.obj", mesh_points=400_000)
    covered = len(np.unique(np.floor(points[:, 1:] / 0.002), axis=0)) * 0.002**2
    assert covered == pytest.approx(0.2455, rel=0.06)


def test_missing_returns_are_dropped_and_counted(read, caplog):
    holed = np.insert(POINTS, 2, np.nan, axis=0)
    for name, content in [
        ("a.npy", npy(holed)),
        ("a.pcd", samples.pcd("ascii", holed)),
        ("a.ply", samples.ply("<", holed)),
    ]:
        np.testing.assert_array_equal(read(name, content), POINTS)
    assert caplog.text.count("1 row with NaN") == 3


def test_wide_and_transposed_arrays(read, caplog):
    normals, wide = np.hstack([POINTS, np.tile([0, 0.6, 0.8], (5, 1))]), np.hstack([POINTS, POINTS[:, :1]])
    assert read("a.npy", npy(normals)).shape == (5, 3)
    assert read("a.npy", npy(normals), columns="all").shape == (5, 6)
    assert read("a.npy", npy(np.ones((5, 50)))).shape == (5, 50)
    assert "ambiguous" not in caplog.text
    assert read("a.npy", npy(wide)).shape == (5, 4) and "ambiguous" in caplog.text
    for columns in (3, "3", "3,1,2", [3, 1, 2]):
        np.testing.assert_array_equal(read("a.npy", npy(wide), columns=columns), POINTS)
    with pytest.raises(CloudIndexError, match="transposed"):
        read("a.npy", npy(np.ones((3, 1024))))
    assert read("a.npy", npy(np.ones((3, 1024))), columns="transposed").shape == (1024, 3)
    assert read("a.npy", npy(np.ones((3, 2048)))).shape == (2048, 3)


def test_raw_scans_need_their_width(read):
    content = np.hstack([POINTS, POINTS[:, :1]]).astype("<f4").tobytes()
    np.testing.assert_array_equal(read("a.bin", content, columns=4), POINTS)
    for columns, message in [(None, "4 for KITTI"), (3, "not whole rows")]:
        with pytest.raises(CloudIndexError, match=message):
            read("a.bin", content, columns=columns)


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_las_keeps_its_precision(name, tmp_path, read):
    las = laspy.create()
    las.header.scales, las.header.offsets = [0.001] * 3, [5e6] * 3
    las.x, las.y, las.z = (POINTS + 5e6).T
    las.write(tmp_path / name)
    content = (tmp_path / name).read_bytes()
    np.testing.assert_allclose(read(name, content), POINTS + 5e6, atol=1e-6, rtol=0)
    with pytest.raises(CloudIndexError, match="claims"):
        read(name, content[:107] + struct.pack("<I", 4 * 10**8) + content[111:])


def test_hdf5_data_that_was_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**8, 3), "f4", chunks=(100, 3))
    with pytest.raises(CloudIndexError, match="not written in full"):
        read_cloud(tmp_path / "a.h5")


@pytest.mark.parametrize(("name", "module"), [("a.h5", "h5py"), ("a.las", "laspy")])
def test_a_missing_extra_names_its_install_command(name, module, read, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(CloudIndexError, match=rf'pip install "?{module}'):
        read(name, b"")


REFUSED = [
    ("a.npy", npy(POINTS).replace(b"(5, 3), }      ", b"(5000000, 3), }"), "claims"),
    ("a.npy", npy(np.array([[1, None]], object)), "pickled"),
    ("a.npy", npy(np.ones((2, 5, 3))), "several clouds"),
    ("a.npy", npy(np.full((2, 3), np.nan)), "every row"),
    ("a.npz", samples.npz(points=np.array([{}], object)), "pickled"),
    ("a.ply", CLOUDS["big.ply"].replace(b"vertex 5", b"vertex 99999999999"), "claims"),
    ("a.ply", CLOUDS["ascii.ply"].replace(b"vertex 5", b"vertex 6"), "claims"),
    ("a.pcd", CLOUDS["binary.pcd"].replace(b"POINTS 5", b"POINTS 99999999999"), "claims"),
    ("a.pcd", CLOUDS["binary_compressed.pcd"].replace(b"POINTS 5", b"POINTS 50"), "claims"),
    ("a.off", MESHES["ell.OFF"].replace(b"OFF6", b"OFF99999999999"), "claims"),
    ("a.stl", MESHES["binary.stl"][:-1], "claims"),
    ("a.stl", MESHES["ascii.stl"][:-60], "cut short|too few"),
    ("a.glb", MESHES["ell.glb"].replace(b'"count": 6', b'"count":99'), "claims"),
    ("a.glb", MESHES["ell.glb"].replace(b'"children": [1]', b'"children": [0]'), "loop"),
    ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 4\n", "refers to vertex"),
    ("a.pts", b"9\n1 2 3\n4 5 6\n", "claims"),
    ("a.docx", b"", "known format"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[f"{case[0]}-{case[2]}" for case in REFUSED])
def test_refusals_name_the_file_and_the_cause(name, content, message, read):
    with pytest.raises(CloudIndexError, match=f"{name}.*({message})"):
        read(name, content)
