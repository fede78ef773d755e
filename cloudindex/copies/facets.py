"""A mesh as the stand-in for a smooth part: where to look at it, and how far its facets may lie from that part."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.cloud import Mesh
from cloudindex.distance.triangles import Surface
from cloudindex.readers.mesh import sample_surface, welded

SMOOTH = np.radians(35)  # A sharper edge is one of the part itself. A circle of 11 sides or more counts as round.
# Free forms have slivers between their facets. So a facet may be this many times as wide as its neighbour, and it
# shares the bulges of so many rings of neighbours. More of either hides differences beside curves.
UNEVEN, RINGS = 2, 3
SLENDER = 0.4  # Of the root of the area. It is the size of a rod, whose length says nothing of its precision.
SMOOTH_WORTH = 0.01  # Of an edge between facets, among the points along edges. A long rod has far more than of others.
SAMPLED = 8192  # Points of each kind that are drawn at random.


class Spots(NamedTuple):
    """Points of a surface, and the triangle of each."""

    points: np.ndarray
    triangles: np.ndarray


class Facets:
    """`size` is the root-mean-square radius of the surface, or less if that is slender.

    `bulges` say how far the part may lie above or below each triangle, and `slack` how far from it in any direction.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.surface = surface = Surface(welded(mesh))
        points, owners = sample_surface(surface.mesh, SAMPLED, 0)
        self.samples = _in_order(points, owners)
        self.size = float(np.sqrt(min(self.samples.points.var(axis=0).sum(), SLENDER**2 * surface.areas.sum())))
        triangles = surface.mesh.triangles
        # The sides of all triangles in a row. Each has that of another triangle as its twin, or else itself.
        self._ends = np.column_stack([triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()])
        twins = _twins(self._ends)
        own, other = np.arange(len(twins)) // 3, twins // 3
        sides = np.diff(surface.mesh.vertices[self._ends], axis=1)[:, 0]
        self._lengths = np.linalg.norm(sides, axis=1)
        # By the ways into the two triangles, and not by their normals, which a file may have turned over.
        inward = np.cross(surface.normals[own], sides / self._lengths[:, None])
        self._angles = np.arccos(np.clip(-np.einsum("sa,sa->s", inward, inward[twins]), -1, 1))
        is_smooth = self._angles < SMOOTH
        heights = 2 * surface.areas[own] / self._lengths
        # An arc that turns by an angle rises above its chord by an eighth of the chord times that angle.
        rises = np.minimum(heights, UNEVEN * heights[twins]) * self._angles * is_smooth / 8
        # A facet is often several triangles, of which only one has the edge that shows its curve.
        rings = [rises.reshape(-1, 3).max(axis=1)]
        for _ in range(RINGS):
            rings.append(np.maximum(rings[-1], (rings[-1][other] * is_smooth).reshape(-1, 3).max(axis=1)))
        at_vertices = np.zeros(len(surface.mesh.vertices))
        np.maximum.at(at_vertices, triangles.ravel(), rings[-1].repeat(3))
        self.bulges, self.slack = rings[1], at_vertices[triangles].max(axis=1)

    @cached_property
    def edges(self) -> np.ndarray:
        """Points along the edges, most of them along sharp ones. A small hole has far more of these than of area."""
        rng = np.random.default_rng(0)
        weights = np.cumsum(self._lengths * np.where(self._angles < SMOOTH, SMOOTH_WORTH * self._angles, 1))
        marks = (np.arange(SAMPLED // 2) + rng.random(SAMPLED // 2)) * (weights[-1] / (SAMPLED // 2))
        ends = self.surface.mesh.vertices[self._ends[np.minimum(weights.searchsorted(marks), len(weights) - 1)]]
        return ends[:, 0] + rng.random((len(ends), 1)) * (ends[:, 1] - ends[:, 0])

    @cached_property
    def spots(self) -> Spots:
        """Each triangle's centre and each vertex, which reach the smallest features."""
        vertices, triangles = self.surface.mesh
        used, first_use = np.unique(triangles, return_index=True)
        points = np.vstack([self.surface.corners.mean(axis=1), vertices[used]])
        owners = np.concatenate([np.arange(len(triangles)), first_use // 3])
        return _in_order(points, owners)

    @cached_property
    def chords(self) -> np.ndarray:
        """The middles between vertices near each other. Some lie in a hole, of which a thin wall shows little else."""
        rng = np.random.default_rng(0)
        corners = self.surface.corners.reshape(-1, 3)
        first = np.sort(rng.integers(len(corners), size=SAMPLED))
        second = (first + 2 ** rng.uniform(0, 9, SAMPLED)).astype(np.int64) % len(corners)
        return (corners[first] + corners[second]) / 2


def _in_order(points: np.ndarray, owners: np.ndarray) -> Spots:
    order = owners.argsort(kind="stable")
    return Spots(points[order], owners[order])


def _twins(ends: np.ndarray) -> np.ndarray:
    """For each side, the next one between the same two vertices, in a ring."""
    keys = ends.min(axis=1) << 32 | ends.max(axis=1)
    order = keys.argsort()
    keys = keys[order]
    twins = np.empty_like(order)
    twins[order] = np.where(keys == np.roll(keys, -1), np.roll(order, -1), order[keys.searchsorted(keys)])
    return twins
