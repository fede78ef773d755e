import gzip
import zipfile

import numpy as np
import pye57
import pytest
from pye57 import libe57
from scipy.spatial.transform import Rotation

import cloudindex
from cloudindex import CloudIndexError, read_cloud

POINTS = np.array([[1.0, 0, 0], [0, 2, 0.5], [-3, -1, 2], [1, 1, -4]])
CARTESIAN = {f"cartesian{axis}": column for axis, column in zip("XYZ", POINTS.T, strict=True)}
SPHERICAL = {
    "sphericalElevation": np.arctan2(POINTS[:, 2], np.hypot(POINTS[:, 0], POINTS[:, 1])),
    "sphericalRange": np.linalg.norm(POINTS, axis=1),
    "sphericalAzimuth": np.arctan2(POINTS[:, 1], POINTS[:, 0]),
}
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5])
QUATERNION = dict(zip("xyzw", TURN.as_quat().tolist(), strict=True))
SHIFT = {"z": 30.0, "x": 10, "y": 20.0}


def structure(image, fields):
    node = libe57.StructureNode(image)
    for name, value in fields.items():
        kind = {dict: structure, int: libe57.IntegerNode, float: libe57.FloatNode}[type(value)]
        node.set(name, kind(image, value))
    return node


def write(path, *scans):
    """Each scan is its columns and its pose, whose children are written in their order."""
    with pye57.E57(str(path), mode="w") as file:
        image = file.image_file
        for columns, pose in scans:
            scan = structure(image, {} if pose is None else {"pose": pose})
            prototype = structure(image, dict.fromkeys(columns, 0.0))
            points = libe57.CompressedVectorNode(image, prototype, libe57.VectorNode(image, True))
            scan.set("points", points)
            file.data3d.append(scan)
            arrays = {name: np.array(column, float) for name, column in columns.items()}
            buffers = libe57.VectorSourceDestBuffer()
            for name, array in arrays.items():
                buffers.append(libe57.SourceDestBuffer(image, name, array, len(array), True, True))
            writer = points.writer(buffers)
            writer.write(len(POINTS))
            writer.close()
    return path


@pytest.mark.parametrize("columns", [CARTESIAN, SPHERICAL])
@pytest.mark.parametrize(
    ("pose", "expected"),
    [
        ({"translation": SHIFT, "rotation": QUATERNION}, TURN.apply(POINTS) + (10, 20, 30)),
        ({"rotation": {name: QUATERNION[name] for name in "zwyx"}}, TURN.apply(POINTS)),
        ({"translation": SHIFT}, POINTS + (10, 20, 30)),
        ({}, POINTS),
        (None, POINTS),
    ],
)
def test_poses_are_read_by_name(tmp_path, columns, pose, expected):
    np.testing.assert_allclose(read_cloud(write(tmp_path / "a.e57", (columns, pose))), expected, atol=1e-5)


def test_packed_scans_of_both_kinds_without_their_invalid_points(tmp_path, path):
    first = CARTESIAN | {"cartesianInvalidState": [0, 2, 0, 0]}, None
    second = SPHERICAL | {"sphericalInvalidState": [1, 0, 0, 0]}, {"rotation": QUATERNION}
    content = write(tmp_path / "a.e57", first, second).read_bytes()
    expected = [*POINTS[[0, 2, 3]], *TURN.apply(POINTS[1:])]
    (tmp_path / "a.e57.gz").write_bytes(gzip.compress(content))
    np.testing.assert_allclose(read_cloud(tmp_path / "a.e57.gz"), expected, atol=1e-5)
    with zipfile.ZipFile(tmp_path / "scans.zip", "w") as archive:
        archive.writestr("a.e57", content)
    found = cloudindex.build(tmp_path / "scans.zip", path)["a"]
    np.testing.assert_allclose(np.sort(found, axis=0), np.sort(expected, axis=0), atol=1e-5)


def test_a_rotation_of_zeros_is_none_and_says_so(tmp_path, caplog):
    file = write(tmp_path / "a.e57", (CARTESIAN, {"rotation": dict.fromkeys("wxyz", 0.0)}))
    np.testing.assert_allclose(read_cloud(file), POINTS)
    assert "all zeros" in caplog.text


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ((CARTESIAN, {"translation": {"x": 1.0, "y": 1.0}}), "translation has no z"),
        (({"intensity": POINTS[:, 0]}, None), "neither Cartesian nor spherical"),
    ],
)
def test_scans_that_are_refused(tmp_path, scan, message):
    with pytest.raises(CloudIndexError, match=f"a.e57.*{message}"):
        read_cloud(write(tmp_path / "a.e57", scan))
