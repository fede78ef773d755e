"""The Jensen-Shannon divergence between where two sets of 3-D clouds have their points, as PointFlow defines it."""

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.base.text import warn
from cloudindex.distance.exact import BlockedCloud, neighbours
from cloudindex.kernels.threads import batched

RESOLUTION = 28
RADIUS = 0.5
ALLOWED_RADIUS = 0.501  # PointFlow's own test of whether the clouds fit.
POINTS_AT_A_TIME = 1 << 20


def _grid() -> np.ndarray:
    """The nodes of an even grid that lie in the ball. They are float32 in PointFlow too."""
    steps = np.linspace(-RADIUS, RADIUS, RESOLUTION).astype(np.float32)
    nodes = np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1).reshape(-1, 3)
    return nodes[np.linalg.norm(nodes, axis=1) <= RADIUS]


def _entropy(shares: np.ndarray) -> float:
    return float(-shares[shares > 0] @ np.log2(shares[shares > 0]))


def jensen_shannon(first: list[np.ndarray], second: list[np.ndarray], threads: int) -> float:
    """In bits. Each point counts for its nearest node of the grid, however far away that is."""
    grid = BlockedCloud(_grid(), "the grid")
    counts = np.zeros((2, len(grid)))
    outside = 0
    for own, clouds in zip(counts, (first, second), strict=True):
        for run in batched(clouds, len, POINTS_AT_A_TIME, len(clouds)):
            points = np.concatenate(run)
            own += np.bincount(neighbours(points, grid, L2, threads)[1], minlength=len(grid))
            outside += int((np.einsum("pd,pd->p", points, points) > ALLOWED_RADIUS**2).sum())
    if outside:
        warn(
            f"JSD's grid is a ball of radius 0.5 about the origin, and {100 * outside / counts.sum():.3g}% of the "
            "points lie outside it. For a JSD that means something, scale both sets into that ball. "
            "The other scores are not affected."
        )
    shares = counts / counts.sum(axis=1, keepdims=True)
    divergence = _entropy(shares.mean(axis=0)) - (_entropy(shares[0]) + _entropy(shares[1])) / 2
    return min(max(divergence, 0.0), 1.0)  # Rounding can take it just beyond.
