"""Files as people have them: each is read right, or with a warning, or refused for the right reason."""

import base64
import io
import json
import struct

import DracoPy
import h5py
import laspy
import numpy as np
import pye57
import pytest

import cloudindex
from cloudindex import CloudIndexError, read_cloud
from tests.readers import samples
from tests.readers.samples import CLOUDS, ELL, MESHES, POINTS, TRIANGLES, npy, npz, rows
from tests.reference import chamfer

SURVEY = np.random.default_rng(0).uniform(1, 9, (12, 3)).round(3)
NUMBERED = np.column_stack([np.arange(100, 112), SURVEY])
SQUARE = np.array([[0, 0, 0], [2, 0, 0], [0, 1, 0], [2, 1, 0]], "<f4")
PLY = b"ply\nformat binary_little_endian 1.0\nelement vertex %d\nproperty float x\nproperty float y\nproperty float z\n"
FACETS = "".join(
    f"facet normal 0 0 1\nouter loop\n{rows(SQUARE[at : at + 3], end='@').replace('@', chr(10))}endloop\nendfacet\n"
    for at in (0, 1)
)
FACETS = "\n".join(f"vertex {line}" if line[:1].isdigit() else line for line in FACETS.splitlines())


def table(header, values=SURVEY):
    return (header + "\n" + rows(values, ",")).encode()


def scan(width):
    rng = np.random.default_rng(1)
    return np.column_stack([rng.normal(0, (20, 20, 1), (600, 3)), rng.random((600, width - 3)) * 250]).astype("<f4")


def grouped_hdf5():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["scan/X"], file["scan/Y"], file["scan/Z"] = SURVEY.T
    return buffer.getvalue()


RIGHT = {
    "elev.csv": (table("E,N,Elev (m)"), ""),
    "depth.csv": (table("X_UTM,Y_UTM,Depth"), ""),
    "paraview.csv": (table('"Normals:0","Points:0","Points:1","Points:2"', NUMBERED), ""),
    "veloview.csv": (table("azimuth,Points_m_XYZ:0,Points_m_XYZ:1,Points_m_XYZ:2", NUMBERED), ""),
    "numbered.txt": (rows(NUMBERED).encode(), "numbers the points"),
    "points3D.txt": (
        b"# POINT3D_ID, X, Y, Z, R\n" + b"".join(rows([[7, *row, *range(n)]]).encode() for n, row in enumerate(SURVEY)),
        "",
    ),
    "total.csv": (table("id,x,y,z", NUMBERED) + b"Grand Total,60,50,40\nMean:,5,4,3\n", "total"),
    "breaks.csv": (
        b"name,x,y,z\n" + b"".join(b'"a ""b""\r\n1,2,3",' + rows([row], ",").encode() for row in SURVEY),
        "",
    ),
    "coord.npz": (npz(coord=SURVEY, color=SURVEY, segment=np.ones((12, 1), int), world_mat_0=np.eye(4)), ""),
    "grouped.h5": (grouped_hdf5(), ""),
    "mixed.ply": (PLY % 12 + b"end_header\r\n" + SURVEY.astype("<f4").tobytes(), ""),
    "blank.ply": (PLY % 12 + b"end_header\n\n" + SURVEY.astype("<f4").tobytes(), ""),
    "bool.ply": (
        PLY % 12 + b"property bool ok\nend_header\n" + b"".join(row.tobytes() + b"\1" for row in SURVEY.astype("<f4")),
        "",
    ),
    "windows.ply": (samples.ply("=", np.insert(SURVEY, 1, np.nan, 0)).replace(b"nan", b"-1.#IND00"), "NaN"),
    "continued.obj": (b"# C:\\dir\\\n" + b"".join(b"v \\ \r\n" + rows([row], " \\\n").encode() for row in SURVEY), ""),
}


@pytest.mark.parametrize("name", RIGHT)
def test_read_right(name, read, caplog):
    content, warning = RIGHT[name]
    np.testing.assert_allclose(read(name, content), SURVEY, rtol=1e-6)
    said = [record.getMessage() for record in caplog.records if "compiling" not in record.msg]
    assert warning in said[0] if warning else not said


@pytest.mark.parametrize(
    ("name", "content", "options", "warning"),
    [
        ("a.csv", table("x,y,sounding"), {}, "2-D, without sounding"),
        ("a.xyz", rows(NUMBERED).encode(), {}, "may number the points"),
        ("a.txt", rows([*SURVEY, SURVEY.sum(axis=0)]).encode(), {}, "sum of the others"),
        ("a.csv", table("x,y,z,red", NUMBERED), {"columns": [1, 2, 3]}, "columns took y, z, red"),
        ("a.bin", scan(5).tobytes(), {"columns": 4}, "rows of 5"),
        ("a.bin", scan(4).tobytes(), {"columns": 8}, "rows of 4"),
        ("a.npy", npy(np.concatenate([SURVEY, SURVEY * 0])), {}, "drop_zeros"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubts_are_spoken(name, content, options, warning, read, caplog):
    read(name, content, **options)
    assert warning in caplog.text


@pytest.mark.parametrize("width", [3, 4, 5, 6])
def test_a_raw_scan_of_the_right_width_gets_no_warning(width, read, caplog):
    for start in b"", struct.pack("<f", 600), struct.pack("<i", 600):
        np.testing.assert_array_equal(read("a.bin", start + scan(width).tobytes(), columns=width), scan(width)[:, :3])
    assert "a.bin" not in caplog.text


REFUSED = [
    ("a.ply", CLOUDS["ascii.ply"].replace(b"vertex 5", b"vertex 3"), "follows all"),
    ("a.ply", PLY % 6 + b"end_header\n" + SURVEY.astype("<f4").tobytes(), "bytes follow"),
    ("a.ply", PLY % 12 + b"end_header\n" + SURVEY.astype("<f8").tobytes(), "bytes follow"),
    ("a.ply", PLY % 0 + b"property uint packed_position\nend_header\n", "compressed Gaussian splats"),
    ("a.pcd", CLOUDS["binary.pcd"].replace(b"POINTS 5", b"POINTS 3"), "bytes follow"),
    ("a.off", b"OFF\n3 0 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n", "follows all"),
    ("a.npy", npy(POINTS) * 2, "bytes follow"),
    ("a.npz", npz(pos=POINTS, neg=POINTS), "several clouds"),
    ("a.bin", scan(4).astype("<f8").tobytes(), "float64"),
    ("a.txt", b"version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 12345\n", "Git LFS"),
    ("a.pt", b"PK", r"cloudindex.build\(.*torch.load"),
    ("a.npy", npy(np.array([{}], object)), r"cloudindex.build\(.*allow_pickle"),
    ("a.obj", b"v 0 0 0\ncstype bspline\nsurf 0 1 0 1 1\n", "free-form"),
    ("a.3mf", samples.three_mf(b'<!DOCTYPE model [<!ENTITY a "b">]>'), "DTD"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[f"{case[0]}-{case[2]}" for case in REFUSED])
def test_refusals(name, content, message, read):
    with pytest.raises(CloudIndexError, match=f"{name}.*{message}"):
        read(name, content, columns=4 if name == "a.bin" else None)


def gltf(*arrays, primitive=(), uri=None, **more):
    """The square's two triangles, after which come more accessors."""
    arrays = SQUARE, np.array([0, 1, 2, 1, 2, 3], "<u4")[:, None], *arrays
    content, starts = b"".join(array.tobytes() for array in arrays), np.cumsum([0, *(array.nbytes for array in arrays)])
    kinds = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
    document = {
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1} | dict(primitive)]}],
        "buffers": [{"uri": uri or "data:application/octet-stream;base64," + base64.b64encode(content).decode()}],
        "bufferViews": [{"buffer": 0, "byteLength": len(content)}],
        "accessors": [
            {"bufferView": 0, "byteOffset": int(start), "count": len(array), "type": kinds[array.shape[1]]}
            | {"componentType": 5126 if array.dtype.kind == "f" else 5125}
            for array, start in zip(arrays, starts, strict=False)
        ],
    }
    return json.dumps(document | more).encode(), content


def skinned():
    """Half of each vertex follows a joint that goes 6 along x, whose binding takes 2 back."""
    binding = np.tile(np.eye(4, dtype="<f4").ravel(), (2, 1))
    binding[1, 12] = -2
    return gltf(
        np.tile(np.array([0, 1, 0, 0], "<u4"), (4, 1)),
        np.tile(np.array([0.5, 0.5, 0, 0], "<f4"), (4, 1)),
        binding,
        primitive={"attributes": {"POSITION": 0, "JOINTS_0": 2, "WEIGHTS_0": 3}},
        nodes=[{"mesh": 0, "skin": 0, "scale": [0.01] * 3}, {"children": [2]}, {"translation": [6, 0, 0]}],
        skins=[{"joints": [1, 2], "inverseBindMatrices": 4}],
    )[0]


def draco_gltf():
    packed = DracoPy.encode(SQUARE, np.array([[0, 1, 2], [1, 2, 3]]), quantization_bits=16)
    name, uri = "KHR_draco_mesh_compression", "data:;base64," + base64.b64encode(packed).decode()
    more = {"bufferViews": [{"buffer": 0, "byteLength": len(packed)}], "accessors": [{"count": 4}, {"count": 6}]}
    return gltf(primitive={"extensions": {name: {"bufferView": 0}}}, uri=uri, extensionsRequired=[name], **more)[0]


STRIPS = b"element tristrips 1\nproperty list int int vertex_indices\nend_header\n"
SQUARES = {
    "strips.ply": (PLY % 4 + STRIPS + SQUARE.tobytes() + struct.pack("<8i", 7, 0, 1, 2, -1, 1, 2, 3), 0),
    "short.stl": (
        bytes(80) + struct.pack("<I", 1) + b"".join(bytes(12) + SQUARE[n : n + 3].tobytes() + bytes(2) for n in (0, 1)),
        0,
    ),
    "end solid.stl": (f"solid vertex\n{FACETS}\nEND SOLID a".encode(), 0),
    "bare.stl": (FACETS.replace("\n", " ").encode(), 0),
    "plain.gltf": (gltf(extensionsRequired=["KHR_materials_unlit"])[0], 0),
    "morphed.gltf": (
        gltf(
            SQUARE * 0 + np.float32([4, 0, 0]),
            primitive={"targets": [{"POSITION": 2}]},
            nodes=[{"mesh": 0, "weights": [0.75]}],
        )[0],
        3,
    ),
    "skinned.gltf": (skinned(), 2),
    "draco.gltf": (draco_gltf(), 0),
}


@pytest.mark.parametrize("name", SQUARES)
def test_meshes_cover_their_square(name, read):
    content, shift = SQUARES[name]
    points = read(name, content, mesh_points=4000) - (shift, 0, 0)
    np.testing.assert_allclose(np.histogram2d(*points[:, :2].T, 2, [(-1e-3, 2.001), (-1e-3, 1.001)])[0], 1000, rtol=0.1)


def test_gltf_points_extensions_and_buffers(read, tmp_path):
    chosen = gltf(np.array([[3], [1]], "<u4"), primitive={"indices": 2, "mode": 0})[0]
    np.testing.assert_array_equal(read("a.gltf", chosen), SQUARE[[1, 3]])
    with pytest.raises(CloudIndexError, match="requires the extension EXT_meshopt"):
        read("a.gltf", gltf(extensionsRequired=["EXT_meshopt_compression"])[0])
    (tmp_path / "in/my data").mkdir(parents=True)
    for name in "in/my data/a.bin", "secret.bin":
        (tmp_path / name).write_bytes(gltf()[1])
    assert len(read("in/a.gltf", gltf(uri="my%20data/a.bin")[0])) == 8192
    for uri in "../secret.bin", "%2e%2e/secret.bin", str(tmp_path / "secret.bin"), "file:secret.bin":
        with pytest.raises(CloudIndexError, match="not beneath its own folder"):
            read("in/a.gltf", gltf(uri=uri)[0])


def test_libraries_formats(read, tmp_path):
    las = laspy.create()
    las.x, las.y, las.z = POINTS.T
    las.withheld = [0, 1, 0, 0, 0]
    las.write(tmp_path / "a.las")
    np.testing.assert_allclose(read_cloud(tmp_path / "a.las"), np.delete(POINTS, 1, axis=0), atol=0.01)
    content = (tmp_path / "a.las").read_bytes()
    with pytest.raises(CloudIndexError, match="bytes follow"):
        read("a.las", content[:107] + struct.pack("<I", 2) + content[111:])
    with pye57.E57(str(tmp_path / "a.e57"), mode="w") as file:
        for shift in 0, 10:
            axes = {f"cartesian{axis}": column.copy() for axis, column in zip("XYZ", SURVEY.T, strict=True)}
            file.write_scan_raw(axes, rotation=np.array([1.0, 0, 0, 0]), translation=np.full(3, float(shift)))
    np.testing.assert_allclose(read_cloud(tmp_path / "a.e57"), [*SURVEY, *(SURVEY + 10)], atol=1e-5)
    sampled = read("a.drc", DracoPy.encode(ELL, np.array(TRIANGLES), quantization_bits=16))
    assert chamfer(sampled, read("a.obj", MESHES["ell.obj"])) < 0.03
    for name in "a.e57", "a.drc", "a.parquet", "a.feather":
        with pytest.raises(CloudIndexError, match=f"{name}.*not (a )?sound"):
            read(name, b"nothing of the kind")


def test_organised_scans_and_zeros_are_options_that_the_index_remembers(read, tmp_path, path, caplog):
    image = np.concatenate([SURVEY, SURVEY * 0]).reshape(4, 6, 3)
    with pytest.raises(CloudIndexError, match="set organised"):
        read("a.npy", npy(image))
    assert len(cloudindex.build(tmp_path / "a.npy", path)) == 4 and "set organised" in caplog.text
    assert json.loads((path / "zarr.json").read_text())["attributes"]["cloudindex"]["format_version"] == 1
    np.testing.assert_array_equal(read_cloud(tmp_path / "a.npy", organised=True, drop_zeros=True), SURVEY)
    cloudindex.build(tmp_path / "a.npy", path, organised=True, drop_zeros=True, overwrite=True).add({"b": image})
    index = cloudindex.open(path)
    index.verify()
    assert list(index.search(tmp_path / "a.npy")) == [("a", 0), ("b", 0)] and len(index["b"]) == 12


def test_a_querys_own_names_beat_remembered_positions(tmp_path, path):
    (tmp_path / "a.xyz").write_text(rows(NUMBERED))
    (tmp_path / "query.csv").write_bytes(table("x,y,z,red", np.roll(NUMBERED, -1, axis=1)))
    assert cloudindex.build(tmp_path / "a.xyz", path, columns="1,2,3").search(tmp_path / "query.csv")[0] == ("a", 0)
    swapped = cloudindex.build(tmp_path / "query.csv", path, columns="0,2,1", overwrite=True)
    assert swapped.search(tmp_path / "query.csv")[0] == ("query", 0)
