"""The nodes of a glTF file: where each lies, and whether it is shown."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cloudindex.readers.base import Malformed
from cloudindex.readers.formats.gltf.buffers import Document
from cloudindex.readers.formats.quaternions import rotation_matrix

VISIBILITY = "KHR_node_visibility"
MOST_VISITS = 16  # For each node. The specification allows one, but some exporters give a node several parents.


class Placement(NamedTuple):
    """A node, with what it inherits from its ancestors."""

    node: dict[str, Any]
    matrix: np.ndarray
    is_visible: bool


def scene_nodes(document: Document) -> list[Placement]:
    """Each node of the default scene. A file without nodes shows each of its meshes once."""
    if not document.json.get("nodes"):
        return [Placement({"mesh": index}, np.eye(4), True) for index in range(len(document.json.get("meshes", [])))]
    if document.json.get("scenes"):
        roots = document.pick("scenes", document.json.get("scene", 0)).get("nodes", [])
    else:
        roots = _roots(document)
    return [placement for _, placement in _descend(document, roots)]


def node_matrices(document: Document) -> dict[int, np.ndarray]:
    """The matrix that places each node, also if it is hidden or outside the scene."""
    return {index: placement.matrix for index, placement in _descend(document, _roots(document))}


def _roots(document: Document) -> list[int]:
    nodes = document.json.get("nodes", [])
    return sorted(set(range(len(nodes))) - {child for node in nodes for child in node.get("children", [])})


def _descend(document: Document, roots: list[int]) -> Iterator[tuple[int, Placement]]:
    top = Placement({}, np.eye(4), True)
    waiting = [(root, top) for root in reversed(roots)]
    visits = 0
    while waiting:
        index, parent = waiting.pop()
        node = document.pick("nodes", index)
        visits += 1
        if visits > MOST_VISITS * len(document.json["nodes"]):
            raise Malformed("its nodes form a loop")
        is_visible = parent.is_visible and node.get("extensions", {}).get(VISIBILITY, {}).get("visible", True)
        placement = Placement(node, parent.matrix @ _transform(node), is_visible)
        yield index, placement
        waiting += [(child, placement) for child in reversed(node.get("children", []))]


def _transform(node: dict[str, Any]) -> np.ndarray:
    if "matrix" in node:
        return np.array(node["matrix"], float).reshape(4, 4).T
    x, y, z, w = node.get("rotation", [0, 0, 0, 1])
    matrix = np.eye(4)
    matrix[:3, :3] = rotation_matrix(w=w, x=x, y=y, z=z) * np.array(node.get("scale", [1, 1, 1]), float)
    matrix[:3, 3] = node.get("translation", [0, 0, 0])
    return matrix
