"""Binary glTF. Nothing outside the file is opened."""

import json
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.readers.base import FileCloud, Malformed, ReadOptions, check_declared_count, contents
from cloudindex.readers.mesh import sample_mesh

COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
TRIANGLES, STRIP, FAN = 4, 5, 6
COMPRESSIONS = {"KHR_draco_mesh_compression", "EXT_meshopt_compression", "KHR_meshopt_compression"}
MAX_PLACED = MAX_POINTS // 5  # Vertices and corners, counting every placement of a mesh.


def read_glb(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """The surface of the default scene, or its points if it has no triangles."""
    content = contents(path)
    try:
        document, buffer = _chunks(content)
        if COMPRESSIONS & set(document.get("extensionsRequired", [])):
            raise Malformed("its meshes are compressed with Draco or meshopt", "Export it without compression.")
        parts = [(part, matrix) for mesh, matrix in _placements(document) for part in mesh["primitives"]]
        parts = [(part, matrix) for part, matrix in parts if "POSITION" in part["attributes"]]
        used = [index for part, _ in parts for index in (part["attributes"]["POSITION"], part.get("indices"))]
        if sum(_pick(document, "accessors", index)["count"] for index in used if index is not None) > MAX_PLACED:
            raise Malformed(f"its scene claims more than the limit of {MAX_PLACED:,} vertices and corners")
        vertices, corners, placed = [], [], 0
        for part, matrix in parts:
            local = _accessor(document, buffer, part["attributes"]["POSITION"], 3)
            order = (
                _accessor(document, buffer, part["indices"], 1)[:, 0] if "indices" in part else np.arange(len(local))
            )
            if len(order) and not 0 <= order.min() <= order.max() < len(local):
                raise Malformed("a triangle refers to a vertex that its mesh does not have")
            vertices.append(local @ matrix[:3, :3].T + matrix[:3, 3])
            corners.append(_corners(order.astype(np.int64), part.get("mode", TRIANGLES)) + placed)
            placed += len(local)
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        OverflowError,
        RecursionError,
        struct.error,
    ) as error:
        raise Malformed(f"it is not valid glTF ({type(error).__name__}: {error})") from None
    if not vertices:
        raise Malformed("its scene has no meshes")
    joined = np.concatenate(corners)
    yield sample_mesh(np.concatenate(vertices), joined, np.full(len(joined) // 3, 3), options)


def _chunks(content: bytes) -> tuple[dict[str, Any], memoryview]:
    magic, version, _, size, kind = struct.unpack_from("<4sIII4s", content)
    if (magic, version, kind) != (b"glTF", 2, b"JSON"):
        raise Malformed("it is not binary glTF 2")
    check_declared_count(size, len(content) - 20, "bytes of JSON")
    return json.loads(content[20 : 20 + size]), memoryview(content)[28 + size :]


def _pick(document: dict[str, Any], kind: str, index: int) -> Any:
    if index < 0:
        raise IndexError(f"{kind} {index}")
    return document[kind][index]


def _placements(document: dict[str, Any]) -> Iterator[tuple[Any, np.ndarray]]:
    """Each mesh of the scene, with the matrix that places it."""
    nodes = document.get("nodes", [])
    if not nodes:
        yield from ((mesh, np.eye(4)) for mesh in document.get("meshes", []))
    if document.get("scenes"):
        roots = _pick(document, "scenes", document.get("scene", 0)).get("nodes", [])
    else:
        roots = sorted(set(range(len(nodes))) - {child for node in nodes for child in node.get("children", [])})
    waiting, visits = [(root, np.eye(4)) for root in reversed(roots)], 0
    while waiting:
        index, parent = waiting.pop()
        node, visits = _pick(document, "nodes", index), visits + 1
        if visits > 16 * len(nodes):
            raise Malformed("its nodes form a loop")
        if "EXT_mesh_gpu_instancing" in node.get("extensions", {}):
            raise Malformed("it uses GPU instancing", "Export it without instancing.")
        matrix = parent @ _transform(node)
        if "mesh" in node:
            yield _pick(document, "meshes", node["mesh"]), matrix
        waiting += [(child, matrix) for child in reversed(node.get("children", []))]


def _transform(node: dict[str, Any]) -> np.ndarray:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    quaternion = np.array(node.get("rotation", [0, 0, 0, 1]), float)
    x, y, z, w = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    matrix = np.eye(4)
    matrix[:3, :3] = (np.eye(3) + 2 * w * cross + 2 * cross @ cross) * np.array(node.get("scale", [1, 1, 1]), float)
    matrix[:3, 3] = node.get("translation", [0, 0, 0])
    return matrix


def _view(
    document: dict[str, Any], buffer: memoryview, source: Any, dtype: np.dtype, shape: tuple[int, int]
) -> np.ndarray:
    view = _pick(document, "bufferViews", source["bufferView"])
    if "uri" in _pick(document, "buffers", view["buffer"]):
        raise Malformed("its data is in another file", "Export it as one self-contained .glb.")
    start, offset = view.get("byteOffset", 0), source.get("byteOffset", 0)
    row = dtype.itemsize * shape[1]
    stride, held = view.get("byteStride") or row, buffer[start : start + view["byteLength"]]
    if min(start, offset, stride - row) < 0:
        raise ValueError("a negative offset, or rows that overlap")
    check_declared_count(shape[0], (len(held) - offset - row) // stride + 1, "values")
    return np.ndarray(shape, dtype, held, offset, (stride, dtype.itemsize))


def _accessor(document: dict[str, Any], buffer: memoryview, index: int, width: int) -> np.ndarray:
    accessor = _pick(document, "accessors", index)
    dtype = np.dtype(COMPONENTS[accessor["componentType"]])
    if accessor["type"] != {1: "SCALAR", 3: "VEC3"}[width]:
        raise ValueError(f"an accessor of type {accessor['type']}")
    if "bufferView" in accessor:
        values = _view(document, buffer, accessor, dtype, (accessor["count"], width)).astype(np.float64)
    else:
        check_declared_count(accessor["count"], len(buffer), "values")
        values = np.zeros((accessor["count"], width))
    if sparse := accessor.get("sparse"):
        kind = np.dtype(COMPONENTS[sparse["indices"]["componentType"]])
        rows = _view(document, buffer, sparse["indices"], kind, (sparse["count"], 1))[:, 0]
        values[rows] = _view(document, buffer, sparse["values"], dtype, (sparse["count"], width))
    return np.maximum(values / np.iinfo(dtype).max, -1) if accessor.get("normalized") else values


def _corners(order: np.ndarray, mode: int) -> np.ndarray:
    if mode == TRIANGLES:
        return order[: len(order) // 3 * 3]
    if mode in (STRIP, FAN) and len(order) >= 3:
        first = order[:-2] if mode == STRIP else np.full(len(order) - 2, order[0])
        return np.stack([first, order[1:-1], order[2:]], axis=1).ravel()
    return order[:0]
