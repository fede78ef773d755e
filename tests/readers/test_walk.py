import io
import os

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.indexing import write
from cloudindex.readers.folders.walk import split_extension
from tests.readers.samples import CLOUDS, MESHES, POINTS, lay_out, npy, npz, rows
from tests.reference import blobs, in_order, save_all

WITH_NORMALS = np.hstack([POINTS, np.tile([0, 0, 1], (5, 1))])
SYNSETS = b"Airplane\t02691156\nBag\t02773838\n"


def hdf5():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["data"], file["normal"] = np.ones((2, 2, 8, 3), "f4")
        file["label"], file["faceId"] = np.zeros((2, 1), "u1"), np.zeros((2, 8), "i4")
    return buffer.getvalue()


LAYOUTS = {
    "ShapeNet55": (
        {
            "shapenet_pc/0269-a1.npy": npy(POINTS),
            "ShapeNet-55/train.txt": b"0269-a1.npy\n",
            "ShapeNet-55/test.txt": b"0269-1e5.npy\n",
        },
        ["shapenet_pc/0269-a1"],
    ),
    "ShapeNetPart": (
        {
            "0269/points/a1.pts": rows(POINTS).encode(),
            "0269/points_label/a1.seg": b"1\n2\n",
            "0269/seg_img/a1.png": b"",
            "synsetoffset2category.txt": SYNSETS,
            "train_test_split/train.json": b"[]",
        },
        ["0269/points/a1"],
    ),
    "ShapeNetPart with normals": (
        {"0269/a1.txt": rows(WITH_NORMALS, " ", " 2.0\n").encode(), "synsetoffset2category.txt": SYNSETS},
        ["0269/a1"],
    ),
    "ShapeNetCore.v2": (
        {f"0269/a1/models/model_normalized.{end}": b"" for end in ("mtl", "json", "solid.binvox")}
        | {"0269/a1/models/model_normalized.obj": MESHES["ell.obj"], "0269/a1/images/texture0.jpg": b""},
        ["0269/a1/models/model_normalized"],
    ),
    "PC15k": ({f"0269/{split}/a1.npy": npy(POINTS) for split in ("val", "test")}, ["0269/test/a1", "0269/val/a1"]),
    "PCN": (
        {"train/complete/0269/a1.pcd": CLOUDS["binary.pcd"], "train/partial/0269/a1/00.pcd": CLOUDS["ascii.pcd"]}
        | {"PCN.json": b"[]", "category.txt": b"02691156\n02933112\n"},
        ["train/complete/0269/a1"],
    ),
    "ModelNet": (
        {
            "bed/train/bed_0001.off": MESHES["ell.OFF"],
            "README.txt": b"1 2 3",
            ".DS_Store": b"",
            "__MACOSX/bed/._bed_0001.off": b"",
        },
        ["bed/train/bed_0001"],
    ),
    "ModelNet resampled": (
        {
            "bed/bed_0001.txt": rows(WITH_NORMALS, ",").encode(),
            "modelnet40_shape_names.txt": b"bed\n",
            "modelnet40_train.txt": b"bed_0001\n",
        },
        ["bed/bed_0001"],
    ),
    "ModelNet HDF5": (
        {"ply_data_train0.h5": hdf5(), "shape_names.txt": b"bed\n"},
        ["ply_data_train0/0", "ply_data_train0/1"],
    ),
    "stacks": (
        {"a.npz": npz(cat=POINTS, dogs=np.ones((2, 4, 3))), "a.txt": b"1\n2\n", "labels.npy": npy(np.arange(3))},
        ["a/cat", "a/dogs/0", "a/dogs/1"],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_downloads_give_exactly_their_clouds(layout, tmp_path, path, caplog):
    files, ids = LAYOUTS[layout]
    index = cloudindex.build(lay_out(tmp_path / "data", files), path, exclude="partial", strict=True, mesh_points=64)
    assert (index.ids, index[ids[0]].shape[1], index.skipped) == (ids, 3, {})
    assert "ambiguous" not in caplog.text


@pytest.mark.parametrize(
    ("options", "ids"),
    [
        ({"include": "train"}, ["a/train/1", "b/train/3"]),
        ({"include": ["a/*"], "exclude": "*/test/*"}, ["a/train/1"]),
        ({"include": "**/*.npy", "exclude": ["3", "2.npy"]}, ["a/train/1"]),
    ],
)
def test_globs(options, ids, tmp_path, path):
    assert (
        cloudindex.build(
            save_all(blobs(["a/train/1", "a/test/2", "b/train/3"]), tmp_path / "data"), path, **options
        ).ids
        == ids
    )


def test_links_pipes_and_the_index_itself(tmp_path):
    data = save_all(blobs(["a/1"]), tmp_path / "data")
    outside = save_all(blobs("2"), tmp_path / "outside")
    for link, target in [
        (data / "a/loop", data),
        (data / "up", tmp_path),
        (data / "more", outside),
        (outside / "self", outside),
    ]:
        link.symlink_to(target)
    (data / "dangling.npy").symlink_to(tmp_path / "absent")
    os.mkfifo(data / "pipe.npy")
    index = cloudindex.build(data, data / "index.zarr")
    assert (index.ids, sorted(index.skipped)) == (["a/1", "more/2"], ["dangling.npy", "pipe.npy"])


@pytest.mark.parametrize(
    "files", [{"a.npy": npy(POINTS), "a.xyz": b"1 2 3"}, {"a.npy": npy(np.ones((2, 4, 3))), "a/1.xyz": b"1 2 3"}]
)
def test_one_id_from_two_files(files, tmp_path, path):
    with pytest.raises(CloudIndexError, match=".*".join(files) + " give the same id"):
        cloudindex.build(lay_out(tmp_path / "data", files), path)
    assert not path.exists()


def test_broken_files_are_skipped_reported_and_remembered(tmp_path, path, caplog):
    data = lay_out(
        save_all(blobs("cde"), tmp_path / "data"), {"a.npy": npy(POINTS[:, :2]), "b.ply": CLOUDS["big.ply"][:-9]}
    )
    with pytest.raises(CloudIndexError, match="a.npy has 2 columns"):
        cloudindex.build(data, path, strict=True)
    assert not path.exists()
    assert cloudindex.build(data, path).ids == list("cde")
    index = cloudindex.open(path)
    assert list(index.skipped) == ["a.npy", "b.ply"] and "claims 5 points" in index.skipped["b.ply"]
    assert index.skipped["b.ply"] in caplog.text
    index.add(lay_out(data, {"b.ply": CLOUDS["big.ply"]}), include="b")
    assert list(index.skipped) == ["a.npy"] and "b" in index


def test_a_large_stack_is_streamed_and_loses_only_its_bad_cloud(tmp_path, path, monkeypatch):
    monkeypatch.setattr(write, "TASK_BYTES", 1000)
    stack = np.random.default_rng(0).random((30, 20, 3), np.float32)
    stack[4] = np.nan
    index = cloudindex.build(lay_out(tmp_path / "data", {"s.npy": npy(stack)}) / "s.npy", path)
    assert (index.ids, list(index.skipped)) == ([f"s/{n}" for n in range(30) if n != 4], ["s.npy/4"])
    assert np.array_equal(in_order(index["s/29"]), in_order(stack[29]))


def test_queries_are_read_as_the_index_was(tmp_path, path):
    scan = np.hstack([POINTS, POINTS[:, :1]]).astype("<f4").tobytes()
    data = lay_out(tmp_path / "data", {"scan.bin": scan, "ell.obj": MESHES["ell.obj"]})
    with pytest.raises(CloudIndexError, match="no clouds.*4 for KITTI"):
        cloudindex.build(data, path, exclude="ell")
    index = cloudindex.build(data, path, columns=4, mesh_points=99, seed=3)
    for query, name in [
        (data / "scan.bin", "scan"),
        (data / "ell.obj", "ell"),
        (lay_out(tmp_path, {"q.npy": npy(POINTS)}) / "q.npy", "scan"),
    ]:
        assert list(index.search(query, 1)) == [(name, 0)]


@given(st.text("a./gzG", max_size=9))
def test_extensions_are_split_as_by_the_standard_library(name):
    stem = os.path.splitext(name[:-3] if name.lower().endswith(".gz") else name)[0]
    assert split_extension(name) == (stem, name[len(stem) :])
