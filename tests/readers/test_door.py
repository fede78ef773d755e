"""The same numbers give the same answer, whatever holds them and whichever call takes them."""

import decimal
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pyarrow.feather
import pyarrow.parquet
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from tests import reference
from tests.readers.samples import ELL, TRIANGLES, npz, ply, stl

FILE_NUMBERS = itertools.count()


class Tensor:
    """Offers only what a framework's tensor on the CPU does."""

    def __init__(self, values):
        self.shape = values.shape
        self.__array__ = lambda *_, **__: values


def frame(points):
    """With other columns among the coordinates."""
    return pd.DataFrame({"red": 200, "z": points[:, 2], "name": "p", "x": points[:, 0], "y": points[:, 1]})


def with_normals(points):
    return np.column_stack([points, np.tile([0, 0.6, 0.8], (len(points), 1))])


def with_missing(points):
    return np.insert(points, 1, np.nan, axis=0)


def saved(suffix, save):
    def source(points, folder):
        path = folder / f"{next(FILE_NUMBERS)}{suffix}"
        save(points, path)
        return path

    return source


IN_MEMORY = {
    "array": lambda points: points,
    "list": np.ndarray.tolist,
    "tensor": Tensor,
    "batch of one": lambda points: points[None],
    "with normals": with_normals,
    "structured": lambda points: frame(points).drop(columns="name").to_records(index=False),
    "pandas": frame,
    "unnamed pandas": pd.DataFrame,
    "polars": lambda points: pl.from_pandas(frame(points)),
    "arrow": lambda points: pyarrow.table(frame(points)),
    "trimesh": trimesh.PointCloud,
}
SOURCES = {name: lambda points, _, make=make: make(points) for name, make in IN_MEMORY.items()} | {
    "npy": saved(".npy", lambda points, path: np.save(path, with_missing(with_normals(points)))),
    "npz": saved(".npz", lambda points, path: np.savez(path, points=points, normals=with_normals(points)[:, 3:])),
    "csv": saved(".csv", lambda points, path: frame(points).to_csv(path)),
    "parquet": saved(".parquet", lambda points, path: frame(points).to_parquet(path)),
    "ply": saved(".ply", lambda points, path: path.write_bytes(ply("<", points))),
}


def built(cloud, folder, **options):
    return cloudindex.build({"b": cloud}, folder / f"{next(FILE_NUMBERS)}.zarr", threads=1, **options)


CALLS = {
    "chamfer": lambda a, b, _: cloudindex.chamfer(a, b),
    "estimate": lambda a, b, _: cloudindex.estimate_chamfer(a, b).value,
    "nearest": lambda a, b, _: sum(cloudindex.nearest_points(*pair)[0].mean() for pair in [(a, b), (b, a)]),
    "register": lambda a, b, _: cloudindex.register(a, b, align=None).distance,
    "compare": lambda a, b, _: cloudindex.compare({"p": a}, {"p": b}, metric="l1").chamfer,
    "pairwise": lambda a, b, _: cloudindex.pairwise([a], [b])[0, 0],
    "metrics": lambda a, b, _: cloudindex.generation_metrics([a, a], [b, b], metric="l1").mmd,
    "search": lambda a, b, folder: built(b, folder).search(a).distances[0],
    "search many": lambda a, b, folder: built(b, folder).search_many([a])[0].distances[0],
    "duplicates": lambda a, b, folder: built(b, folder).duplicates(1e3, {"a": a})[0].distance,
}


@pytest.mark.parametrize("source", SOURCES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), other=st.sampled_from(list(SOURCES)))
def test_every_source_gives_the_same_answer_in_every_call(source, seed, other, tmp_path):
    rng = np.random.default_rng(seed)
    a, b = (rng.integers(-400, 400, (rng.integers(20, 60), 3)) / 64 for _ in range(2))
    first, second = SOURCES[source](a, tmp_path), SOURCES[other](b, tmp_path)
    answers = {name: call(first, second, tmp_path) for name, call in CALLS.items()}
    assert answers == pytest.approx(dict.fromkeys(CALLS, reference.chamfer(a, b)))


@pytest.mark.parametrize("source", ["array", "tensor", "pandas", "polars", "npy", "csv", "parquet"])
def test_an_index_drops_the_zeros_of_any_source(source, tmp_path):
    points = np.random.default_rng(0).random((30, 3)) + 4
    padded = SOURCES[source](np.pad(points, ((0, 10), (0, 0))), tmp_path)
    index = built(padded, tmp_path, drop_zeros=True)
    assert len(index["b"]) == 30 and index.search(padded).distances[0] == 0


def test_columns_apply_to_arrays_and_stacks():
    a, b = np.random.default_rng(0).random((2, 40, 7))
    expected = reference.chamfer(a[:, [4, 0]], b[:, [4, 0]])
    assert cloudindex.compare(a, b, columns=[4, 0], metric="l1").chamfer == pytest.approx(expected)
    assert cloudindex.pairwise(np.stack([a, b]), columns=[4, 0])[0, 1] == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(3, 500), (6, 256)])
def test_channels_first_is_taken_with_a_warning(shape, caplog):
    a, b = np.random.default_rng(0).random((2, *shape))
    assert cloudindex.chamfer(a, b) == pytest.approx(reference.chamfer(a, b))
    assert "channels-first" in caplog.text and "transpose" in caplog.text
    assert cloudindex.pairwise([a, b], columns="transposed")[0, 1] == pytest.approx(reference.chamfer(a.T, b.T))


def test_vertices_with_faces_are_a_mesh(tmp_path):
    faces = np.array(TRIANGLES)
    (tmp_path / "a.stl").write_bytes(stl(True))
    (tmp_path / "a.npz").write_bytes(npz(vertices=ELL, faces=faces))
    meshes = (ELL, faces), {"vertices": ELL, "faces": faces}, trimesh.Trimesh(ELL, faces), tmp_path / "a.npz"
    assert [cloudindex.chamfer(mesh, tmp_path / "a.stl") for mesh in meshes] == [0] * 4


def test_open3d_objects():
    open3d = pytest.importorskip("open3d", exc_type=ImportError)
    vectors = open3d.utility.Vector3dVector(ELL)
    clouds = vectors, open3d.geometry.PointCloud(vectors), open3d.core.Tensor(ELL), open3d.t.geometry.PointCloud(ELL)
    assert [cloudindex.compare(cloud, ELL + (0, 0, 1)).chamfer for cloud in clouds] == [2] * 4
    mesh = open3d.geometry.TriangleMesh(vectors, open3d.utility.Vector3iVector(TRIANGLES))
    assert cloudindex.chamfer(mesh, (ELL, np.array(TRIANGLES))) == 0


def test_a_grouped_frame_is_several_clouds(path):
    points = pd.DataFrame({"part": [7, 7, 9], "x": [0, 0, 3], "y": [0, 1, 4], "z": 1.5})
    assert cloudindex.build(points.groupby("part"), path).ids == ["7", "9"]
    assert cloudindex.pairwise(pl.from_pandas(points).group_by("part"))[0, 1] == 6.5 + 6


def test_a_stray_nan_in_an_array_is_an_error_and_an_empty_row_is_missing(caplog):
    assert cloudindex.chamfer(with_missing(ELL), ELL) == 0 and "dropped 1 row" in caplog.text
    with pytest.raises(CloudIndexError, match="NaN"):
        cloudindex.chamfer([[0, 0, 0], [1, np.nan, 1]], ELL)
    with pytest.raises(CloudIndexError, match="keep their places"):
        cloudindex.nearest_points(with_missing(ELL), ELL)


def test_ids_are_a_copy(index):
    index.ids.clear()
    assert len(index.ids) == len(index) > 0


@pytest.mark.parametrize(("suffix", "write"), [(".parquet", "to_parquet"), (".feather", "to_feather")])
def test_tables_count_every_column_and_read_decimals(suffix, write, tmp_path):
    path = tmp_path / f"a{suffix}"
    decimals = [decimal.Decimal("0.1"), decimal.Decimal("7.3")]
    getattr(pd.DataFrame({"name": ["p", "q"], "a": [1, 2], "b": [3.0, 4], "c": decimals}, [5, 3]), write)(path)
    expected = [[1, 3, 0.1], [2, 4, 7.3]]
    assert cloudindex.read_cloud(path, columns=[1, 2, 3]).tolist() == expected
    assert cloudindex.read_cloud(path, columns="all").tolist() == expected


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
def test_tables_keep_to_the_limit_on_expansion(suffix, tmp_path):
    write = pyarrow.parquet.write_table if suffix == ".parquet" else pyarrow.feather.write_feather
    write(pyarrow.table(dict.fromkeys("xyz", np.ones(3_000_000))), tmp_path / f"a{suffix}", compression="zstd")
    with pytest.raises(CloudIndexError, match="expands"):
        cloudindex.read_cloud(tmp_path / f"a{suffix}")


POINTS = np.random.default_rng(1).normal(size=(30, 3))
OTHERS = {"range": POINTS[:, 0] + 7, "azimuth": POINTS[:, 1] + 8, "doppler": POINTS[:, 2] + 9}


@pytest.mark.parametrize("name", ["xyz", "spot"])
def test_a_column_of_vectors_wins_over_single_numbers(name, tmp_path):
    records = np.rec.fromarrays([*OTHERS.values(), POINTS], [*((key, "f8") for key in OTHERS), (name, "f8", 3)])
    frames = [pl.DataFrame(OTHERS | {name: POINTS}), pl.DataFrame(OTHERS | {name: POINTS.tolist()})]
    frames.append(pl.DataFrame(OTHERS | {"pos": [dict(zip("zyx", point[::-1], strict=True)) for point in POINTS]}))
    sources = [records, *frames, *(own.to_pandas() for own in frames)]
    for number, own in enumerate(frames):
        own.write_parquet(tmp_path / f"{number}.parquet")
        sources.append(tmp_path / f"{number}.parquet")
    assert [cloudindex.chamfer(source, POINTS) for source in sources] == [0] * len(sources)
    assert cloudindex.compare(records, POINTS, columns=None).chamfer == 0
    assert cloudindex.read_cloud(tmp_path / "0.parquet", columns=[name]).tolist() == POINTS.tolist()


def test_a_coordinate_in_the_index_counts():
    assert cloudindex.chamfer(frame(POINTS).set_index(["x", "y"]), POINTS) == 0


FACES = np.array(TRIANGLES)
COUNTED = np.insert(FACES, 0, 3, axis=1)
LAYOUTS = {
    "counted": COUNTED,
    "counted and flat": COUNTED.ravel(),
    "flat": FACES.ravel(),
    "padded column": np.insert(FACES, 3, -1, axis=1),
    "padded rows": np.insert(FACES, 4, -1, axis=0),
    "from one": FACES + 1,
    "floats": FACES.astype(float),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_faces_gives_the_same_mesh(layout):
    faces = LAYOUTS[layout]
    meshes = (ELL, faces), {"points": ELL, "faces": faces}, dict(zip("xyz", ELL.T, strict=True), faces=faces)
    assert [cloudindex.chamfer(mesh, (ELL, FACES)) for mesh in meshes] == [0] * 3


def test_masked_values_are_never_used():
    masked = np.ma.masked_greater(POINTS, 1)
    records = np.ma.array(np.rec.fromarrays(POINTS.T, names="x,y,z"))
    assert cloudindex.chamfer(records, POINTS) == 0
    records[0] = np.ma.masked
    for source in masked, list(masked), {"points": masked}, records:
        with pytest.raises(CloudIndexError, match="masked"):
            cloudindex.chamfer(source, POINTS)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ('"x","y","z"', '"{0}",{1},{2},{3}'),
        ("x,y,X,Y,Z", "{0},{0},{1},{2},{3}"),
        ("x,y,depth,world_x,world_y,world_z", "{0},{0},{0},{1},{2},{3}"),
        ("0,1,2", "{1},{2},{3}"),
        ("x,y,color,z", "{1},{2},#ff00aa,{3}"),
    ],
)
def test_tables_of_text(header, row, read):
    lines = [header, *(row.format(number, *point) for number, point in enumerate(POINTS))]
    assert read("a.csv", "\n".join(lines).encode()).tolist() == POINTS.tolist()
