"""The last steps of a pose, by which points settle on a surface. The least Chamfer distance is a little off."""

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.distance.triangles import Surface

MOST_STEPS = 12
SETTLED = 1e-6  # Of the points' size. A shorter step is not taken.


def plane_step(
    points: np.ndarray, normals: np.ndarray, heights: np.ndarray, widths: np.ndarray | float, is_free: np.ndarray
) -> np.ndarray:
    """The transform that brings points nearest to their planes. A point pulls no harder beyond its width.

    `is_free` says which of the seven values of `steps` may change.
    """
    centre = points.mean(axis=0)
    size = np.sqrt(np.square(points - centre).sum(axis=1).mean()) or 1.0
    arms = (points - centre) / size
    slopes = np.column_stack([np.cross(arms, normals), normals, np.einsum("pa,pa->p", arms, normals)]) * is_free
    weighted = slopes.T / np.hypot(widths, heights)
    matrix = weighted @ slopes
    # What no plane holds, such as a turn about a cylinder's axis, must not follow the noise.
    damping = np.diag(1e-4 * matrix.diagonal() + 1e-9 * matrix.trace() + 1e-300)
    step = np.linalg.solve(matrix + damping, -weighted @ heights / size)
    cross = np.cross(np.eye(3), step[:3] / 2)
    transform = np.eye(4)
    transform[:3, :3] = np.linalg.solve(np.eye(3) - cross, np.eye(3) + cross) * np.exp(step[6])
    transform[:3, 3] = centre + step[3:6] * size - transform[:3, :3] @ centre
    return transform


def settle_on(
    surface: Surface, points: np.ndarray, transform: np.ndarray, is_free: np.ndarray, slack: np.ndarray | float
) -> np.ndarray:
    """A better transform of some points onto a mesh. `slack` is how far a point may rightly be from each triangle."""
    moved = transformed(points, transform)
    size = np.sqrt(moved.var(axis=0).sum())
    for _ in range(MOST_STEPS):
        distances, offsets, triangles = surface.nearest(moved)
        # Beside a triangle, the way to its edge takes the place of its normal.
        is_apart = distances[:, None] > 1e-3 * SETTLED * size
        normals = np.divide(offsets, distances[:, None], out=surface.normals[triangles], where=is_apart)
        allowed = np.broadcast_to(slack, surface.areas.shape)[triangles] + SETTLED * size
        # Facets lie inside their curve, and must not draw the scale after them.
        heights = distances**3 / (distances**2 + allowed**2)
        step = plane_step(moved, normals, heights, allowed + heights.mean(), is_free)
        before, moved = moved, transformed(moved, step)
        if not np.abs(moved - before).max() > SETTLED * size:
            break
        transform = step @ transform
    return transform
