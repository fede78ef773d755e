"""glTF, binary or not: the default scene as a viewer would first show it."""

import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from cloudindex.readers.base import File, FileCloud, Malformed, ReadOptions
from cloudindex.readers.draco import decode_draco
from cloudindex.readers.gltf_buffers import Document
from cloudindex.readers.mesh import MAX_PLACED, sample_mesh

TRIANGLES, STRIP, FAN = 4, 5, 6
DRACO = "KHR_draco_mesh_compression"
# The required extensions that are read, or that leave the geometry as it is.
UNDERSTOOD = re.compile(rf"{DRACO}|KHR_mesh_quantization|[A-Z]+_(materials|texture|techniques|lights)_\w+")
FAULTS = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError, struct.error


def read_gltf(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """The surface, or the points if there are no triangles."""
    try:
        document = Document(file)
        for name in document.json.get("extensionsRequired", []):
            if not UNDERSTOOD.fullmatch(name):
                raise Malformed(
                    f"it requires the extension {name[:60]}", "Export it without that, and without compression."
                )
        nodes = _scene_nodes(document)
        parts = [
            (part, node, matrix)
            for node, matrix in nodes
            if "mesh" in node
            for part in document.pick("meshes", node["mesh"])["primitives"]
            if "POSITION" in part["attributes"]
        ]
        used = [index for part, _, _ in parts for index in (part["attributes"]["POSITION"], part.get("indices"))]
        if sum(document.pick("accessors", index)["count"] for index in used if index is not None) > MAX_PLACED:
            raise Malformed(f"its scene claims more than the limit of {MAX_PLACED:,} vertices and corners")
        vertices, corners, placed = [], [], 0
        for part, node, matrix in parts:
            local, order = _geometry(document, part, node)
            if "skin" in node and "JOINTS_0" in part["attributes"]:  # The joints place it, and not its own node.
                world = _skinned(document, part, document.pick("skins", node["skin"]), local)
            else:
                world = local @ matrix[:3, :3].T + matrix[:3, 3]
            corners.append(_corners(order, part.get("mode", TRIANGLES)) + placed)
            vertices.append(world if len(corners[-1]) else world[np.unique(order)])
            placed += len(vertices[-1])
    except FAULTS as error:
        raise Malformed(f"it is not valid glTF ({type(error).__name__}: {error})") from None
    if not vertices:
        raise Malformed("its scene has no meshes")
    joined = np.concatenate(corners)
    yield sample_mesh(np.concatenate(vertices), joined, np.full(len(joined) // 3, 3), options)


def _geometry(document: Document, part: Any, node: Any) -> tuple[np.ndarray, np.ndarray]:
    """A primitive's vertices under its default morph weights, and its indices."""
    position = part["attributes"]["POSITION"]
    if DRACO in part.get("extensions", {}) and "bufferView" not in document.pick("accessors", position):
        local, order = decode_draco(bytes(document.view(part["extensions"][DRACO]["bufferView"])), document.file)
        order = order if len(order) else np.arange(len(local))
        if "skin" in node:
            raise Malformed("it has a skin that is compressed with Draco", "Export it without compression.")
    else:
        local = document.accessor(position, 3)
        order = document.accessor(part["indices"], 1)[:, 0] if "indices" in part else np.arange(len(local))
    if len(order) and not 0 <= order.min() <= order.max() < len(local):
        raise Malformed("a triangle refers to a vertex that its mesh does not have")
    weights = node.get("weights") or document.pick("meshes", node["mesh"]).get("weights", [])
    for weight, target in zip(weights, part.get("targets", []), strict=False):
        if weight and "POSITION" in target:
            local = local + weight * document.accessor(target["POSITION"], 3)
    return local, order.astype(np.int64)


def _skinned(document: Document, part: Any, skin: Any, local: np.ndarray) -> np.ndarray:
    """Each vertex under the blend of its joints' matrices."""
    matrices = {id(node): matrix for node, matrix in _descend(document, _roots(document))}
    joints = np.array([matrices[id(document.pick("nodes", index))] for index in skin["joints"]])
    if "inverseBindMatrices" in skin:
        joints = joints @ document.accessor(skin["inverseBindMatrices"], 16)[: len(joints)].reshape(-1, 4, 4).transpose(
            0, 2, 1
        )
    world, mass = np.zeros_like(local), np.zeros((len(local), 1))
    for name in filter(lambda name: name.startswith("JOINTS_"), part["attributes"]):
        chosen = document.accessor(part["attributes"][name], 4).astype(np.int64)
        weights = document.accessor(part["attributes"][name.replace("JOINTS", "WEIGHTS")], 4)
        for column in range(4):
            own, weight = joints[np.where(weights[:, column], chosen[:, column], 0)], weights[:, [column]]
            world += weight * (np.einsum("nij,nj->ni", own[:, :3, :3], local) + own[:, :3, 3])
            mass += weight
    return np.where(mass > 0, world / mass, local)


def _roots(document: Document) -> list[int]:
    nodes = document.json.get("nodes", [])
    return sorted(set(range(len(nodes))) - {child for node in nodes for child in node.get("children", [])})


def _scene_nodes(document: Document) -> list[tuple[Any, np.ndarray]]:
    """Each node of the scene, with the matrix that places it."""
    if not document.json.get("nodes"):
        return [({"mesh": index}, np.eye(4)) for index in range(len(document.json.get("meshes", [])))]
    scene = document.pick("scenes", document.json.get("scene", 0)) if document.json.get("scenes") else None
    return list(_descend(document, _roots(document) if scene is None else scene.get("nodes", [])))


def _descend(document: Document, roots: list[int]) -> Iterator[tuple[Any, np.ndarray]]:
    waiting, visits = [(root, np.eye(4)) for root in reversed(roots)], 0
    while waiting:
        index, parent = waiting.pop()
        node, visits = document.pick("nodes", index), visits + 1
        if visits > 16 * len(document.json["nodes"]):
            raise Malformed("its nodes form a loop")
        if "EXT_mesh_gpu_instancing" in node.get("extensions", {}):
            raise Malformed("it uses GPU instancing", "Export it without instancing.")
        yield node, (matrix := parent @ _transform(node))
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


def _corners(order: np.ndarray, mode: int) -> np.ndarray:
    if mode == TRIANGLES:
        return order[: len(order) // 3 * 3]
    if mode in (STRIP, FAN) and len(order) >= 3:
        first = order[:-2] if mode == STRIP else np.full(len(order) - 2, order[0])
        return np.stack([first, order[1:-1], order[2:]], axis=1).ravel()
    return order[:0]
