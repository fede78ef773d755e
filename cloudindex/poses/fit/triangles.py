"""Settles points on a mesh's triangles. The least Chamfer distance to its samples is a little off."""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.distance.blocks import NO_SHIFT, load_block, offset_of
from cloudindex.distance.triangles import Surface, find_nearest
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import data, keep_alive
from cloudindex.kernels.vector import LANES, load, maximum
from cloudindex.poses.fit.optimiser import PAIR_FLOATS, Pairs, Residual, Schedule, capped, optimiser, pairs_in
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.geometry.normals import dot
from cloudindex.poses.geometry.pose import Pose, as_poses, as_transforms, in_blocks, move

STEPS, DAMPING = 12, 1e-5
EXACT = 1e-6  # Of the points' size. A point that is nearer to a triangle lies on it.


class _OnMesh(NamedTuple):
    tree: Any
    normals: np.ndarray
    slack: np.ndarray
    """How far a point may rightly be from each triangle."""
    points: np.ndarray
    """Blocks, measured from the `centre`."""
    centre: np.ndarray
    asked: np.ndarray
    offsets: np.ndarray
    triangles: np.ndarray
    allowed: np.ndarray
    """Room for each point's slack."""


@helper
def _match(mesh: _OnMesh, pose: Pose, effort: int, pairs: Pairs) -> bool:
    move(data(mesh.points), pairs.blocks, pose, pairs.points)
    for row in range(len(mesh.asked)):
        for axis in range(3):
            mesh.asked[row, axis] = pairs.points[offset_of(row) + axis * LANES] + mesh.centre[axis]
    find_nearest(mesh.tree, mesh.asked, mesh.offsets, mesh.triangles)
    mean = 0.0
    for row in range(len(mesh.asked)):
        triangle = min(mesh.triangles[row], len(mesh.slack) - 1)
        offset = mesh.offsets[row, 0], mesh.offsets[row, 1], mesh.offsets[row, 2]
        distance, mesh.allowed[row] = np.sqrt(dot(offset, offset)), mesh.slack[triangle]
        # Facets lie inside their curve, and must not draw the scale after them.
        pairs.distances[row] = distance**3 / (distance**2 + mesh.slack[triangle] ** 2)
        pairs.masses[row] = 1 / len(mesh.asked)
        for axis in range(3):  # Beside a triangle, the way to its edge takes the place of its normal.
            way = offset[axis] / distance if distance > EXACT * mesh.slack[triangle] else mesh.normals[triangle, axis]
            pairs.directions[offset_of(row) + axis * LANES] = way
        mean += pairs.distances[row] / len(mesh.asked)
    for row in range(len(mesh.asked)):
        mesh.allowed[row] += mean  # Without it, a thinner rod would fit anywhere in a thicker one.
    return True


@inline
def _beyond_slack(mesh: _OnMesh, pairs: Pairs, block: int, row: int) -> Any:
    distances = load(pairs.distances, block * LANES)
    lengths = maximum(distances, load(data(mesh.allowed), block * LANES))
    return distances, lengths, load_block(pairs.directions, block, NO_SHIFT)


_optimise = optimiser(_match, Residual(_beyond_slack, rows=1, is_relative=False), capped)


@kernel
def _settle(mesh: _OnMesh, is_free: np.ndarray, size: float, pose: np.ndarray) -> None:
    room = np.empty(len(mesh.points) * PAIR_FLOATS, np.float32)
    freedom = Freedom(is_free=data(is_free), size=size, least_scale=0.5, greatest_scale=2.0)
    schedule = Schedule(damping=DAMPING, momentum=0.0, steps=STEPS, cutoff=np.inf, narrowing=1.0, hopeless=np.inf)
    _optimise(mesh, pairs_in(data(room), len(mesh.points)), freedom, schedule, data(pose))
    keep_alive(room)


def settle_on(
    surface: Surface, points: np.ndarray, transform: np.ndarray, is_free: np.ndarray, slack: np.ndarray | float
) -> np.ndarray:
    """A better transform of some points onto a mesh. `slack` is how far a point may rightly be from each triangle."""
    moved = transformed(points, transform)
    centre, size = moved.mean(axis=0), float(np.sqrt(moved.var(axis=0).sum())) or 1.0
    blocks, pose = in_blocks(moved - centre), as_poses(np.eye(3), np.zeros(3))
    count, slack = len(blocks) * LANES, np.broadcast_to(slack, surface.areas.shape) + EXACT * size
    room = np.empty((count, 3)), np.empty((count, 3)), np.empty(count, np.int64), np.empty(count, np.float32)
    _settle(_OnMesh(surface.tree, surface.normals, slack, blocks, centre, *room), is_free, size, pose)
    return as_transforms(pose, centre, centre) @ transform
