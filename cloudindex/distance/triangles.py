"""The nearest point on a mesh's triangles, exactly and in float64.

The libraries that do this are large or lack wheels for some Pythons, and a plain install needs it to be safe.
Triangles lie in k-d order in blocks of 16, under a 16-way tree of boxes, as the points of `distance.tree` do.
"""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import Mesh
from cloudindex.distance.lanes import in_lanes
from cloudindex.distance.tree import BLOCK, GROUP, build_tree
from cloudindex.kernels.jit import inline, inner_kernel
from cloudindex.kernels.memory import advance, data, scratch
from cloudindex.kernels.types import Floats, Point
from cloudindex.kernels.vector import (
    LANES,
    at_most,
    below,
    first_bit,
    if_below,
    least,
    load,
    maximum,
    minimum,
    reciprocal,
    store,
)

THINNEST = 1e-12  # Of its length. A thinner triangle is a line, and no part of the surface.
POINTS_A_CALL = 50_000  # Between two returns to Python, where Ctrl-C is noticed.


class Nearest(NamedTuple):
    """One row for each point."""

    distances: np.ndarray
    offsets: np.ndarray
    """From the surface to the point."""
    triangles: np.ndarray


class Surface:
    """A mesh that is ready for searches. `mesh` has only its triangles with an area, and in spatial order."""

    def __init__(self, mesh: Mesh) -> None:
        corners = mesh.vertices[mesh.triangles]
        sides = corners[:, 1:] - corners[:, :1]
        normals = np.cross(sides[:, 0], sides[:, 1])
        areas = np.linalg.norm(normals, axis=1) / 2
        (kept,) = np.nonzero(areas >= min(areas.max(), 1e-300) + THINNEST * np.square(sides).sum(axis=(1, 2)))
        kept = kept if len(kept) else areas.argmax()[None]
        kept = kept[build_tree(corners[kept].mean(axis=1)).rows]
        self.mesh = Mesh(mesh.vertices, mesh.triangles[kept])
        self.corners, self.areas = corners[kept], areas[kept]
        self.normals = normals[kept] / (2 * self.areas[:, None])
        blocks = in_lanes(np.hstack([self.corners.reshape(-1, 9), self.normals]), LANES)
        blocks = blocks.reshape(-1, 4, 3, LANES)
        levels = [in_lanes(np.hstack([blocks[:, :3].min(axis=(1, 3)), blocks[:, :3].max(axis=(1, 3))]), LANES)]
        while len(last := levels[-1]) > 1:
            levels.append(in_lanes(np.hstack([last[:, :3].min(axis=2), last[:, 3:].max(axis=2)]), LANES))
        self.tree = blocks, np.concatenate(levels), np.array([len(blocks), *map(len, levels)])

    def nearest(self, points: np.ndarray) -> Nearest:
        """For points of three columns. It is quickest if each is near the one before it."""
        points = np.array(points, np.float64, order="C")
        offsets, triangles = np.empty_like(points), np.empty(len(points), np.int64)
        for start in range(0, len(points), POINTS_A_CALL):
            run = slice(start, start + POINTS_A_CALL)
            find_nearest(self.tree, points[run], offsets[run], triangles[run])
        return Nearest(np.linalg.norm(offsets, axis=1), offsets, np.minimum(triangles, len(self.areas) - 1))


@inline
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _triple(block: Floats, row: int) -> Any:
    return load(block, row * BLOCK), load(block, row * BLOCK + 16), load(block, row * BLOCK + 32)


@inline
def _offsets(block: Floats, point: Point) -> Any:
    """From each of a block's triangles to a point: from the nearest edge, or from the inside beneath it."""
    normal = x, y, z = _triple(block, 3)
    squares = inside = x * 0 + np.inf
    height = x
    for edge in range(3):
        start, end = _triple(block, edge), _triple(block, (edge + 1) % 3)
        side = a, b, c = end[0] - start[0], end[1] - start[1], end[2] - start[2]
        way = u, v, w = point[0] - start[0], point[1] - start[1], point[2] - start[2]
        inside = minimum(_dot((b * w - c * v, c * u - a * w, a * v - b * u), normal), inside)
        height = _dot(way, normal)
        share = minimum(maximum(_dot(way, side) * reciprocal(_dot(side, side)), 0), 1)
        u, v, w = u - share * a, v - share * b, w - share * c
        own = _dot((u, v, w), (u, v, w))
        x, y, z = if_below(own, squares, u, x), if_below(own, squares, v, y), if_below(own, squares, w, z)
        squares = minimum(own, squares)
    a, b, c = normal
    return if_below(0, inside, a * height, x), if_below(0, inside, b * height, y), if_below(0, inside, c * height, z)


@inline
def _box_squares(group: Floats, point: Point) -> Any:
    low, high = _triple(group, 0), _triple(group, 1)
    x = maximum(low[0], point[0]) - minimum(high[0], point[0])
    y = maximum(low[1], point[1]) - minimum(high[1], point[1])
    z = maximum(low[2], point[2]) - minimum(high[2], point[2])
    return _dot((x, y, z), (x, y, z))


@inner_kernel
def find_nearest(
    tree: tuple[np.ndarray, np.ndarray, np.ndarray],
    points: np.ndarray,
    offsets: np.ndarray,
    triangles: np.ndarray,
) -> None:
    """The tree has the blocks, the boxes, and the numbers of blocks and of the groups of boxes on each level."""
    blocks, boxes, counts = tree
    levels, numbers, gaps = scratch(np.int64, 160), scratch(np.int64, 160), scratch(np.float64, 160)
    lanes = scratch(np.float64, 48)
    found = 0
    for row in range(len(points)):
        point = points[row, 0], points[row, 1], points[row, 2]
        # The root waits beneath the block of the point before, which often gives a tight bound at once.
        levels[0], numbers[0], gaps[0] = len(counts) - 1, 0, 0.0
        levels[1], numbers[1], gaps[1] = 0, found >> 4, 0.0
        best, size = np.inf, 2
        while size:
            size -= 1
            level, number = levels[size], numbers[size]
            if gaps[size] >= best:
                continue
            if not level:
                x, y, z = offset = _offsets(advance(data(blocks), 4 * BLOCK * number), point)
                squares = _dot(offset, offset)
                if least(squares) < best:
                    best, lane = least(squares), first_bit(at_most(squares, least(squares))) & 15
                    found = number * LANES + lane
                    for axis, values in enumerate((x, y, z)):
                        store(lanes, 0, values)
                        offsets[row, axis] = lanes[lane]
                continue
            for lower in range(1, level):
                number += counts[lower]
            squares = _box_squares(advance(data(boxes), number * GROUP), point)
            store(lanes, 0, squares)
            first, bottom = numbers[size] * LANES, size
            wanted = below(squares, best) & (1 << min(counts[level - 1] - first, LANES)) - 1
            while wanted:  # They are stacked with the nearest on top.
                lane, place = first_bit(wanted), size
                while place > bottom and gaps[place - 1] < lanes[lane]:
                    numbers[place], gaps[place] = numbers[place - 1], gaps[place - 1]
                    place -= 1
                levels[size], numbers[place], gaps[place] = level - 1, first + lane, lanes[lane]
                wanted, size = wanted & (wanted - 1), size + 1
        triangles[row] = found
