import base64
import json
import random
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

import cloudindex
from cloudindex import CloudIndexError, read_cloud
from cloudindex.readers.formats.gltf import meshes as gltf_meshes

TRIANGLE = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]], "<f4")
CLOUD = np.random.default_rng(0).uniform(-5, 5, (300, 3)).astype("<f4")
HIDDEN = {"extensions": {"KHR_node_visibility": {"visible": False}}}
SHOWN = {"extensions": {"KHR_node_visibility": {"visible": True}}}


def document(arrays, primitives, **more):
    """One mesh, and an accessor and a view for each array."""
    content = b"".join(array.tobytes() for array in arrays)
    starts = np.cumsum([0, *(array.nbytes for array in arrays[:-1])]).tolist()
    return {
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": primitives}],
        "buffers": [{"uri": "data:;base64," + base64.b64encode(content).decode()}],
        "bufferViews": [
            {"buffer": 0, "byteOffset": start, "byteLength": array.nbytes}
            for array, start in zip(arrays, starts, strict=True)
        ],
        "accessors": [
            {"bufferView": view, "count": len(array), "componentType": 5126 if array.dtype.kind == "f" else 5125}
            | {"type": f"VEC{array.shape[1]}" if array.ndim == 2 else "SCALAR"}
            for view, array in enumerate(arrays)
        ],
    } | more


def primitive(position, mode=4, **more):
    return {"attributes": {"POSITION": position}, "mode": mode} | more


@pytest.fixture
def read_document(read):
    return lambda fields: read("a.gltf", json.dumps(fields).encode())


@pytest.mark.parametrize(
    "marker", [np.tile(TRIANGLE / 10, (200, 1)), TRIANGLE * 100], ids=["many small triangles", "a floor"]
)
def test_points_win_over_markers(read_document, caplog, marker):
    points = read_document(document([CLOUD, marker], [primitive(1), primitive(0, mode=0)]))
    np.testing.assert_array_equal(points, CLOUD)
    assert "triangles left out" in caplog.text


@pytest.mark.parametrize(
    ("points", "surface"), [(CLOUD[:3] * 100, TRIANGLE), (CLOUD / 5, np.tile(TRIANGLE, (40, 1)))], ids=["few", "many"]
)
def test_a_surface_wins_over_landmarks(read_document, caplog, points, surface):
    found = read_document(document([points, surface], [primitive(0, mode=0), primitive(1)]))
    assert len(found) == 8192 and not found[:, 2].any()
    assert "points left out" in caplog.text


def test_lines_are_read_only_if_there_is_nothing_else(read_document, caplog):
    np.testing.assert_array_equal(read_document(document([TRIANGLE], [primitive(0, mode=3)])), TRIANGLE)
    assert not caplog.text
    points = read_document(document([CLOUD, TRIANGLE], [primitive(0, mode=0), primitive(1, mode=3)]))
    np.testing.assert_array_equal(points, CLOUD)
    assert "lines were left out" in caplog.text


def test_hidden_nodes_hide_their_children(read_document, caplog):
    nodes = [{"mesh": 0, "translation": [1, 0, 0]} | SHOWN, {"children": [2]} | HIDDEN, {"children": [3]}]
    nodes.append({"mesh": 0, "translation": [9, 0, 0]} | SHOWN)
    fields = document([TRIANGLE], [primitive(0, mode=0)], nodes=nodes, extensionsRequired=["KHR_node_visibility"])
    np.testing.assert_array_equal(read_document(fields), TRIANGLE + (1, 0, 0))
    assert "hidden nodes" in caplog.text
    with pytest.raises(CloudIndexError, match="a.gltf.*are hidden"):
        read_document(fields | {"scenes": [{"nodes": [1]}]})


def rigged():
    """Rows 7 and 9 of the cloud. A sparse morph lifts row 9 by 1, and a hidden joint moves both by 4 along x."""
    joints = np.zeros((len(CLOUD), 4), "<u4")
    weights = np.tile(np.array([1, 0, 0, 0], "<f4"), (len(CLOUD), 1))
    lifts = np.array([[0, 0, 8], [0, 0, 2]], "<f4")
    fields = document(
        [CLOUD, np.array([9, 7], "<u4"), joints, weights, np.array([3, 9], "<u4"), lifts],
        [primitive(0, mode=0, indices=1, targets=[{"POSITION": 6}])],
        nodes=[{"mesh": 0, "skin": 0, "weights": [0.5]}, {"translation": [4, 0, 0]} | HIDDEN],
        skins=[{"joints": [1]}],
    )
    fields["meshes"][0]["primitives"][0]["attributes"] |= {"JOINTS_0": 2, "WEIGHTS_0": 3}
    sparse = {"count": 2, "indices": {"bufferView": 4, "componentType": 5125}, "values": {"bufferView": 5}}
    fields["accessors"].append({"count": len(CLOUD), "componentType": 5126, "type": "VEC3", "sparse": sparse})
    return fields


def test_morphs_and_skins_follow_the_rows_that_are_drawn(read_document, caplog):
    np.testing.assert_allclose(read_document(rigged()), CLOUD[[7, 9]] + [[4, 0, 0], [4, 0, 1]], atol=1e-6)
    assert not caplog.text


def test_primitives_that_share_an_accessor_cost_only_what_they_draw(read_document, monkeypatch):
    vertices = np.random.default_rng(0).random((30_000, 3)).astype("<f4")
    corners = np.random.default_rng(1).integers(0, len(vertices), (300, 3)).astype("<u4")
    expected = read_document(document([vertices, corners.ravel()], [primitive(0, indices=1)]))
    shared = document([vertices, *corners], [primitive(0, indices=1 + number) for number in range(len(corners))])
    monkeypatch.setattr(gltf_meshes, "MAX_PLACED", 2 * corners.size)
    tracemalloc.start()
    try:
        np.testing.assert_array_equal(read_document(shared), expected)
        assert tracemalloc.get_traced_memory()[1] < 20 * vertices.nbytes
    finally:
        tracemalloc.stop()
    with pytest.raises(CloudIndexError, match="more than the limit"):
        read_document(shared | {"nodes": [{"mesh": 0}] * 2})


def test_a_buffer_that_is_a_link_into_a_download_cache(tmp_path, path):
    snapshot, blobs = tmp_path / "snapshots/main", tmp_path / "blobs"
    (snapshot / "data").mkdir(parents=True)
    blobs.mkdir()
    (blobs / "1f").write_bytes(CLOUD.tobytes())
    (snapshot / "data/a.bin").symlink_to("../../../blobs/1f")
    (snapshot / "a.gltf").symlink_to("../../blobs/2e")

    def point_to(uri):
        (blobs / "2e").write_text(json.dumps(document([CLOUD], [primitive(0, mode=0)], buffers=[{"uri": uri}])))

    point_to("data/a.bin")
    np.testing.assert_array_equal(read_cloud(snapshot / "a.gltf"), CLOUD)
    assert cloudindex.build(snapshot, path, include="*.gltf")["a"].shape == CLOUD.shape
    for uri in "../../blobs/1f", "data/../../../blobs/1f", "..%5C..%5Cblobs/1f", f"%2F{blobs}/1f":
        point_to(uri)
        with pytest.raises(CloudIndexError, match="not beneath its own folder"):
            read_cloud(snapshot / "a.gltf")


def slots(value):
    """Each place in a JSON document, as its container and key."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from slots(value[key])


def test_an_altered_document_gives_a_cloud_or_our_error(read_document):
    rng, read = random.Random(0), 0
    for _ in range(300):
        mixed = document([CLOUD, TRIANGLE], [primitive(0, mode=0), primitive(1, mode=5)])
        fields = json.loads(json.dumps(rng.choice([rigged(), mixed])))
        assert len(read_document(fields))
        container, key = rng.choice(list(slots(fields)))
        container[key] = rng.choice([None, -1, 0, 1, 2, 0.5, 10**12, 1e308, "x", [], {}, [[]], True])
        with suppress(CloudIndexError):
            assert np.isfinite(read_document(fields)).all()
            read += 1
    assert 0 < read < 300  # Some changes are harmless, and some are not.
