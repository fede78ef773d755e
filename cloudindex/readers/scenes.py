"""Sources that hold triangles, points and lines together, of which one kind becomes the cloud."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudindex.readers.mesh import in_space
from cloudindex.readers.table import Table, coordinates, triangles

NO_VERTICES = np.empty((0, 3))
NO_CORNERS = np.empty(0, np.int64)
FEWEST_POINTS = 16  # Fewer beside triangles are landmarks, such as a pivot or the corners of a box.
POINTS_A_TRIANGLE = 10  # With this many, the triangles are a floor, a box or some cameras around a scan.
MARKER_AREA = 0.05  # Of the squared diagonal of the points' box. A cube that fills the box has 2, and a sphere 1.
TOOK_POINTS = "its points were taken and its triangles left out as markers; to sample those, export them alone"
TOOK_TRIANGLES = "its triangles were sampled and its points left out; to read those, export them alone"


class Geometry(NamedTuple):
    """What a scene, or a part of one, draws."""

    vertices: np.ndarray = NO_VERTICES
    corners: np.ndarray = NO_CORNERS
    """Three rows of `vertices` for each triangle."""
    points: np.ndarray = NO_VERTICES
    line_ends: np.ndarray = NO_VERTICES

    def moved(self, matrix: np.ndarray) -> "Geometry":
        """The same under a node's matrix."""
        linear = matrix[:3, :3].T
        shift = matrix[:3, 3]
        return Geometry(
            self.vertices @ linear + shift, self.corners, self.points @ linear + shift, self.line_ends @ linear + shift
        )


def joined(parts: Sequence[Geometry]) -> Geometry:
    """All that some parts draw."""
    parts = [Geometry(), *parts]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts[:-1])])
    return Geometry(
        np.concatenate([part.vertices for part in parts]),
        np.concatenate([part.corners + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.line_ends for part in parts]),
    )


def main_part(geometry: Geometry, notes: list[str]) -> Table:
    """The triangles, the points or the lines, whichever the scene is about."""
    has_points = len(geometry.points) > 0
    has_triangles = len(geometry.corners) > 0
    if not (has_points or has_triangles):
        return coordinates(geometry.line_ends)
    if len(geometry.line_ends):
        notes.append("its lines were left out; to read their vertices, export them alone")
    if not has_triangles:
        return coordinates(geometry.points)
    if any(_signs_of_markers(geometry.vertices, geometry.corners, geometry.points)):
        notes.append(TOOK_POINTS)
        return coordinates(geometry.points)
    if has_points:
        notes.append(TOOK_TRIANGLES)
    return coordinates(geometry.vertices, triangles(geometry.corners))


def loose_points(vertices: np.ndarray, corners: np.ndarray, notes: list[str]) -> np.ndarray | None:
    """The vertices that no face uses, if they are what a file is about.

    Many a mesh has some that are merely left over, so they must outnumber the others, and dwarf the triangles.
    """
    is_loose = np.ones(len(vertices), bool)
    is_loose[corners] = False
    points = vertices[is_loose & np.isfinite(vertices).all(axis=1)] if is_loose.any() else vertices[:0]
    if len(points) < FEWEST_POINTS:
        return None
    are_most = len(points) >= len(vertices) / 2
    _, are_small = _signs_of_markers(in_space(vertices), corners, points)
    if are_most and are_small:
        notes.append(TOOK_POINTS)
        return points
    if are_most or are_small:
        notes.append(TOOK_TRIANGLES)
    return None


def _signs_of_markers(vertices: np.ndarray, corners: np.ndarray, points: np.ndarray) -> tuple[bool, bool]:
    """Whether some triangles are few beside a cloud of points, and whether they are small."""
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < FEWEST_POINTS:
        return False, False
    a, b, c = (vertices[corners[corner::3]] for corner in range(3))
    area = np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2
    return len(points) >= POINTS_A_TRIANGLE * len(a), bool(area < MARKER_AREA * np.square(np.ptp(points, axis=0)).sum())
