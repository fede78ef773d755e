"""Samples a mesh's surface evenly by area.

The mesh readers are our own because trimesh misreads negative OBJ indices, fails on binary PLY
with mixed polygons, covers concave polygons wrongly, and takes longer to import than a search.
"""

from typing import Any

import numpy as np

from cloudindex.base.cloud import MAX_COORDINATE, MAX_POINTS, Mesh
from cloudindex.kernels.jit import inline, kernel
from cloudindex.readers.base import Malformed
from cloudindex.readers.table import Faces

MAX_PLACED = MAX_POINTS // 5  # Vertices and corners of a scene, counting every placement of a mesh.
MAX_CONCAVE = 10_000  # Corners of one concave polygon, whose triangles take quadratic time to find.


def spans(starts: np.ndarray, sizes: np.ndarray, step: int = 1) -> np.ndarray:
    """start, start + step, ... for each start, `size` times, all joined."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes) * step, sizes) + np.arange(sizes.sum()) * step


def triangles_of(vertices: np.ndarray, faces: Faces) -> tuple[np.ndarray, int]:
    """Three vertex numbers a row, and the count of faces that were left out for a vertex with NaN or infinity."""
    corners, sizes = faces
    with np.errstate(invalid="ignore"):
        sound = (corners >= 0) & (corners < len(vertices)) & (corners == np.floor(corners))
    if not sound.all():
        raise Malformed(
            f"a face refers to vertex {corners[~sound][0]:g} (from 0), but it has {len(vertices):,} vertices"
        )
    if vertices.shape[1] > 3:
        raise Malformed(f"it is a mesh in {vertices.shape[1]} dimensions", "Choose at most three columns.")
    corners = corners.astype(np.int64)
    is_kept = np.ones(len(sizes), bool)
    if not (np.abs(vertices) <= MAX_COORDINATE).all():
        is_kept[np.repeat(np.arange(len(sizes)), sizes)[~np.isfinite(vertices).all(axis=1)[corners]]] = False
        corners, sizes = corners[np.repeat(is_kept, sizes)], sizes[is_kept]
        if not (sizes >= 3).any() or np.abs(vertices[corners]).max() > MAX_COORDINATE:
            raise Malformed(f"its faces have vertices that are NaN or beyond ±{MAX_COORDINATE:g}")
    if (sizes == 3).all():
        triangles = corners.reshape(-1, 3)
    else:
        triangles = np.empty((np.maximum(sizes - 2, 0).sum(), 3), np.int64)
        if not _triangulate(in_space(vertices), corners, sizes.astype(np.int64), triangles):
            raise Malformed(f"a concave face has more than {MAX_CONCAVE:,} corners", "Export it as triangles.")
    return triangles, int(np.count_nonzero(~is_kept))


def in_space(vertices: np.ndarray) -> np.ndarray:
    """As three columns of float64."""
    return np.pad(np.asarray(vertices, np.float64), ((0, 0), (0, 3 - vertices.shape[1])))


def sample_surface(mesh: Mesh, count: int, seed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Points on the triangles, and the triangle of each."""
    vertices, triangles = mesh
    origin = vertices[triangles[:, 0]]
    u, v = vertices[triangles[:, 1]] - origin, vertices[triangles[:, 2]] - origin
    areas = np.cumsum(np.linalg.norm(np.cross(u, v), axis=1))
    if not areas[-1] > 0:
        raise Malformed("its faces have no area", "Export its vertices without faces.")
    rng = np.random.default_rng(seed)
    # One draw from each equal share of the area, shuffled so that any first rows are even too.
    marks = (np.arange(count) + rng.random(count)) / count * areas[-1]
    drawn = rng.permutation(np.minimum(np.searchsorted(areas, marks, side="right"), len(areas) - 1))
    s, t = rng.random((2, count, 1))
    s, t = np.where(s + t > 1, 1 - s, s), np.where(s + t > 1, 1 - t, t)
    return origin[drawn] + s * u[drawn] + t * v[drawn], drawn


def cloud_of(mesh: Mesh, dimension: int, count: int, seed: Any) -> np.ndarray:
    """The samples that stand for a mesh. They need no more than float32, unless it is far from the origin."""
    points = sample_surface(mesh, count, seed)[0][:, :dimension]
    near = np.abs(points[0]).max() < 16 * np.abs(points - points[0]).max()
    return points.astype(np.float32) if near else points


def welded(mesh: Mesh) -> Mesh:
    """With one vertex for each place that the triangles use, numbered in the order of their first use."""
    corners = mesh.vertices[mesh.triangles.ravel()] + 0.0
    order = np.lexsort(corners.T)
    is_new = np.append(True, np.diff(corners[order], axis=0).any(axis=1))
    first_uses = np.empty_like(order)
    first_uses[order] = order[is_new][is_new.cumsum() - 1]
    is_first = first_uses == np.arange(len(order))
    return Mesh(corners[is_first], (is_first.cumsum() - 1)[first_uses].reshape(-1, 3))


@inline
def _turn(flat: np.ndarray, a: int, b: int, c: int) -> float:
    return (flat[b, 0] - flat[a, 0]) * (flat[c, 1] - flat[a, 1]) - (flat[b, 1] - flat[a, 1]) * (flat[c, 0] - flat[a, 0])


@inline
def _same(flat: np.ndarray, a: int, b: int) -> bool:
    return flat[a, 0] == flat[b, 0] and flat[a, 1] == flat[b, 1]


@inline
def _is_ear(flat: np.ndarray, after: np.ndarray, a: int, b: int, c: int) -> bool:
    if _turn(flat, a, b, c) <= 0:
        return _turn(flat, a, b, c) == 0
    other = after[c]
    while other != a:
        # The bridge to a hole visits its ends twice.
        shared = _same(flat, other, a) or _same(flat, other, b) or _same(flat, other, c)
        if not shared and min(_turn(flat, a, b, other), _turn(flat, b, c, other), _turn(flat, c, a, other)) >= 0:
            return False
        other = after[other]
    return True


@inline
def _flatten(vertices: np.ndarray, corners: np.ndarray, first: int, size: int, flat: np.ndarray) -> None:
    """Project a polygon along the axis nearest its normal, so that it runs anticlockwise."""
    axis = 0
    normal = 0.0
    base = corners[first]
    for along in range(3):
        u = (along + 1) % 3
        v = (along + 2) % 3
        area = 0.0
        for corner in range(first + 1, first + size - 1):
            a, b = corners[corner], corners[corner + 1]
            area += (vertices[a, u] - vertices[base, u]) * (vertices[b, v] - vertices[base, v])
            area -= (vertices[a, v] - vertices[base, v]) * (vertices[b, u] - vertices[base, u])
        if abs(area) > abs(normal):
            axis = along
            normal = area
    for corner in range(size):
        flat[corner, 0] = vertices[corners[first + corner], (axis + 1) % 3]
        flat[corner, 1] = vertices[corners[first + corner], (axis + 2) % 3] * (1 if normal >= 0 else -1)


@kernel
def _triangulate(vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray, triangles: np.ndarray) -> bool:
    """Clip ears. A convex polygon, or one that crosses itself and runs out of ears, becomes a fan."""
    flat, after = np.empty((sizes.max(), 2)), np.empty(sizes.max(), np.int64)
    first = done = 0
    for size in sizes:
        if size >= 3:
            _flatten(vertices, corners, first, size, flat)
            fan = True
            for corner in range(size):
                after[corner] = (corner + 1) % size
                fan &= _turn(flat, corner, (corner + 1) % size, (corner + 2) % size) >= 0
                fan &= _turn(flat, 0, corner, (corner + 1) % size) >= 0
            if not fan and size > MAX_CONCAVE:
                return False
            a = 0
            left = size
            tries = 0
            while left >= 3:
                b = after[a]
                c = after[b]
                if fan or left == 3 or _is_ear(flat, after, a, b, c):
                    for place, corner in enumerate((a, b, c)):
                        triangles[done, place] = corners[first + corner]
                    after[a] = c
                    done = done + 1
                    left = left - 1
                    tries = 0
                else:
                    a = b
                    tries = tries + 1
                    fan = tries > left
        first += size
    return True
