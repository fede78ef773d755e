"""glTF, binary or not: the default scene as a viewer would first show it."""

import re
import struct
from collections.abc import Iterator

import numpy as np

from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.formats.gltf.buffers import Document
from cloudindex.readers.formats.gltf.meshes import DRACO, NO_CORNERS, Geometry, placed_geometry
from cloudindex.readers.formats.gltf.nodes import VISIBILITY, scene_nodes
from cloudindex.readers.table import Table, coordinates, triangles

# The required extensions that are read, or that leave the geometry as it is first shown.
UNDERSTOOD = re.compile(
    rf"{DRACO}|{VISIBILITY}|KHR_(mesh_quantization|animation_pointer|node_selectability|node_hoverability)"
    r"|[A-Z]+_(materials|texture|techniques|lights)_\w+"
)
FAULTS = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError, struct.error

FEWEST_POINTS = 16  # Fewer beside triangles are landmarks, such as a pivot or the corners of a box.
POINTS_A_TRIANGLE = 10  # With this many, the triangles are a floor, a box or some cameras around a scan.
MARKER_AREA = 0.05  # Of the squared diagonal of the points' box. A cube that fills the box has 2, and a sphere 1.


def read_gltf(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface, or the points if there are no triangles but markers."""
    try:
        geometry = _visible_geometry(Document(file), options.notes)
    except FAULTS as error:
        raise Malformed(f"it is not valid glTF ({type(error).__name__}: {error})") from None
    vertices, corners = _main_part(geometry, options.notes)
    yield coordinates(vertices, triangles(corners))


def _visible_geometry(document: Document, notes: list[str]) -> Geometry:
    for name in document.json.get("extensionsRequired", []):
        if not UNDERSTOOD.fullmatch(name):
            raise Malformed(
                f"it requires the extension {name[:60]}", "Export it without that, and without compression."
            )
    with_mesh = [placement for placement in scene_nodes(document) if "mesh" in placement.node]
    visible = [placement for placement in with_mesh if placement.is_visible]
    if not with_mesh:
        raise Malformed("its scene has no meshes")
    if not visible:
        raise Malformed("all the meshes of its scene are hidden", "Make one visible, and export it again.")
    if len(visible) < len(with_mesh):
        notes.append("its hidden nodes were left out")
    return placed_geometry(document, visible)


def _main_part(geometry: Geometry, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and corners of the triangles, the points or the lines, whichever the scene is about."""
    has_points = len(geometry.points) > 0
    has_triangles = len(geometry.corners) > 0
    if not (has_points or has_triangles):
        return geometry.line_ends, NO_CORNERS
    if len(geometry.line_ends):
        notes.append("its lines were left out; to read their vertices, export them alone")
    if not has_triangles:
        return geometry.points, NO_CORNERS
    if _triangles_are_markers(geometry):
        notes.append("its points were taken and its triangles left out as markers; to sample those, export them alone")
        return geometry.points, NO_CORNERS
    if has_points:
        notes.append("its triangles were sampled and its points left out; to read those, export them alone")
    return geometry.vertices, geometry.corners


def _triangles_are_markers(geometry: Geometry) -> bool:
    """Whether the triangles are few or small beside a cloud of points."""
    points = geometry.points[np.isfinite(geometry.points).all(axis=1)]
    if len(points) < FEWEST_POINTS:
        return False
    if len(points) >= POINTS_A_TRIANGLE * (len(geometry.corners) // 3):
        return True
    a, b, c = (geometry.vertices[geometry.corners[corner::3]] for corner in range(3))
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    return bool(area < MARKER_AREA * np.square(np.ptp(points, axis=0)).sum())
