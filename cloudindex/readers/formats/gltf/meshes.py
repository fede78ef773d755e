"""The meshes of a glTF file, morphed, skinned and placed. A primitive costs only as much as it draws."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from cloudindex.readers.base import Malformed
from cloudindex.readers.formats.draco import decode_draco
from cloudindex.readers.formats.gltf.buffers import Document
from cloudindex.readers.formats.gltf.nodes import Placement, node_matrices
from cloudindex.readers.mesh import MAX_PLACED
from cloudindex.readers.scenes import Geometry, joined

POINTS, LINES, LINE_LOOP, LINE_STRIP, TRIANGLES, STRIP, FAN = range(7)
DRACO = "KHR_draco_mesh_compression"


def placed_geometry(document: Document, placements: list[Placement]) -> Geometry:
    """All that the meshes of some nodes draw."""
    if any("EXT_mesh_gpu_instancing" in own.node.get("extensions", {}) for own in placements):
        raise Malformed("it uses GPU instancing", "Export it without instancing.")
    meshes = _Meshes(document)
    uses = Counter(own.node["mesh"] for own in placements)
    if sum(times * meshes.declared_size(mesh) for mesh, times in uses.items()) > MAX_PLACED:
        raise Malformed(
            f"its scene claims more than the limit of {MAX_PLACED:,} vertices and corners", "Split or simplify it."
        )
    return joined([meshes.place(own.node, own.matrix) for own in placements])


def _drawn(vertices: np.ndarray, order: np.ndarray, mode: int) -> Geometry:
    """What a primitive draws with its vertices in that order."""
    if mode == POINTS:
        return Geometry(points=vertices[np.unique(order)])
    if mode in (LINES, LINE_LOOP, LINE_STRIP) or len(order) < 3:
        return Geometry(line_ends=vertices[np.unique(order)])
    if mode == TRIANGLES:
        return Geometry(vertices, order[: len(order) // 3 * 3])
    if mode in (STRIP, FAN):
        first = order[:-2] if mode == STRIP else np.full(len(order) - 2, order[0])
        return Geometry(vertices, np.stack([first, order[1:-1], order[2:]], axis=1).ravel())
    raise ValueError(f"a primitive of mode {mode}")


class _Meshes:
    """Keeps whatever several nodes or primitives share, so that it is worked out once."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._unplaced: dict[tuple[int, tuple[float, ...]], Geometry] = {}
        self._decoded: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._joints: dict[int, np.ndarray] = {}
        self._node_matrices: dict[int, np.ndarray] = {}

    def _primitives(self, mesh: int) -> list[Any]:
        return [own for own in self._document.pick("meshes", mesh)["primitives"] if "POSITION" in own["attributes"]]

    def declared_size(self, mesh: int) -> int:
        """The vertices and corners that one placement of a mesh takes."""
        size = 0
        for primitive in self._primitives(mesh):
            vertices = self._document.count(primitive["attributes"]["POSITION"])
            if "indices" in primitive:
                corners = self._document.count(primitive["indices"])
                size += corners + min(vertices, corners)
            else:
                size += vertices
        return size

    def place(self, node: dict[str, Any], matrix: np.ndarray) -> Geometry:
        """A node's mesh under its default morph weights."""
        mesh = node["mesh"]
        weights = tuple(node.get("weights") or self._document.pick("meshes", mesh).get("weights", []))
        if "skin" in node:  # The joints place it, and not its own node.
            return joined(
                [
                    self._primitive(own, weights, node["skin"])
                    if "JOINTS_0" in own["attributes"]
                    else self._primitive(own, weights).moved(matrix)
                    for own in self._primitives(mesh)
                ]
            )
        if (mesh, weights) not in self._unplaced:
            self._unplaced[mesh, weights] = joined([self._primitive(own, weights) for own in self._primitives(mesh)])
        return self._unplaced[mesh, weights].moved(matrix)

    def _primitive(self, primitive: Any, weights: Sequence[float], skin: int | None = None) -> Geometry:
        document = self._document
        position = primitive["attributes"]["POSITION"]
        if DRACO in primitive.get("extensions", {}) and "bufferView" not in document.pick("accessors", position):
            if skin is not None:
                raise Malformed("it has a skin that is compressed with Draco", "Export it without compression.")
            vertices, order = self._draco(primitive["extensions"][DRACO]["bufferView"])
            rows = np.arange(len(vertices))
        elif "indices" in primitive:
            rows, order = self._used_rows(primitive["indices"], document.count(position))
            vertices = document.accessor(position, 3, rows)
        else:
            vertices = document.accessor(position, 3)
            rows = order = np.arange(len(vertices))
        for weight, target in zip(weights, primitive.get("targets", []), strict=False):
            if weight and "POSITION" in target:
                vertices = vertices + weight * document.accessor(target["POSITION"], 3, rows)
        if skin is not None:
            vertices = self._skinned(vertices, rows, primitive["attributes"], skin)
        return _drawn(vertices, order, primitive.get("mode", TRIANGLES))

    def _used_rows(self, indices: int, vertex_count: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows to read of a primitive's attributes, which others may share, and its indices into those rows."""
        order = self._document.accessor(indices, 1)[:, 0].astype(np.int64)
        if len(order) and not 0 <= order.min() <= order.max() < vertex_count:
            raise Malformed("a primitive refers to a vertex that its mesh does not have")
        if len(order) >= vertex_count:  # Reading all costs no more than the indices did.
            return np.arange(vertex_count), order
        rows, order = np.unique(order, return_inverse=True)
        return rows, order

    def _draco(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        if view not in self._decoded:
            vertices, corners = decode_draco(bytes(self._document.view(view)), self._document.file)
            if len(corners) and not 0 <= corners.min() <= corners.max() < len(vertices):
                raise Malformed("a primitive refers to a vertex that its mesh does not have")
            self._decoded[view] = vertices, corners if len(corners) else np.arange(len(vertices))
        return self._decoded[view]

    def _joint_matrices(self, skin: int) -> np.ndarray:
        if skin not in self._joints:
            self._node_matrices = self._node_matrices or node_matrices(self._document)
            fields = self._document.pick("skins", skin)
            joints = np.array([self._node_matrices[index] for index in fields["joints"]])
            if "inverseBindMatrices" in fields:
                bindings = self._document.accessor(fields["inverseBindMatrices"], 16, np.arange(len(joints)))
                joints = joints @ bindings.reshape(-1, 4, 4).transpose(0, 2, 1)
            self._joints[skin] = joints
        return self._joints[skin]

    def _skinned(self, vertices: np.ndarray, rows: np.ndarray, attributes: dict[str, int], skin: int) -> np.ndarray:
        """Each vertex under the blend of its joints' matrices."""
        joints = self._joint_matrices(skin)
        blend = np.zeros_like(vertices)
        total = np.zeros((len(vertices), 1))
        for name in filter(lambda name: name.startswith("JOINTS_"), attributes):
            chosen = self._document.accessor(attributes[name], 4, rows).astype(np.int64)
            weights = self._document.accessor(attributes[name.replace("JOINTS", "WEIGHTS")], 4, rows)
            for column in range(4):
                matrices = joints[np.where(weights[:, column], chosen[:, column], 0)]
                weight = weights[:, [column]]
                blend += weight * (np.einsum("nij,nj->ni", matrices[:, :3, :3], vertices) + matrices[:, :3, 3])
                total += weight
        return np.where(total > 0, blend / total, vertices)
