"""The nearest clouds of a set under the earth mover's distance, from as few solved pairs as the bounds allow.

A pair's distance is the upper bound that `solve` ends with. A pair is only left out when its lower bound is beyond
another's distance, so the answers are those of the full matrix.
"""

import hashlib
import heapq
import math
from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.kernels.background import check_cancelled
from cloudindex.transport.solve import MOST_POINTS, Masses, bounds

FRAMES = 8  # Sets of axes along which clouds are compared first. More rule out few more pairs.
AXES = 3  # Of a frame.
QUANTILES = 32
PROJECTED, STARTED, SOLVED = range(3)


class _Known(NamedTuple):
    """A pair's distance once it is solved, and until then a lower bound."""

    value: float
    stage: int


def _frames(dimension: int, metric: PointMetric) -> np.ndarray:
    """Orthonormal axes as (frames, axes, dimension). L1 adds up only along the coordinates' own."""
    axes = min(AXES, dimension)
    turned = np.linalg.qr(np.random.default_rng(0).normal(size=(FRAMES - 1, dimension, axes)))[0].mT
    return np.concatenate([np.eye(axes, dimension)[None], turned[: 0 if metric.is_l1 else None]])


def _quantiles(points: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Along each axis, the mean position of each equal share of the mass."""
    sums = np.pad(np.sort(frames @ points.T, axis=2).cumsum(axis=2), ((0, 0), (0, 0), (1, 1)))
    whole, part = np.divmod(np.arange(QUANTILES + 1) * len(points) / QUANTILES, 1)
    rows = whole.astype(np.int64)
    return np.diff(sums[:, :, rows] * (1 - part) + sums[:, :, rows + 1] * part) * QUANTILES / len(points)


class Neighbours:
    """Searches among some clouds. Threads may share it, and what they learn of each pair."""

    def __init__(self, clouds: list[np.ndarray], metric: PointMetric, eps: float) -> None:
        self._clouds = list(map(Masses, clouds))
        self._metric = metric
        self._eps = eps
        self._known: dict[tuple[int, int], _Known] = {}
        first: dict[bytes, int] = {}
        # A generator that has collapsed repeats a few clouds, and one solution serves all their copies.
        self._originals = [
            first.setdefault(hashlib.sha256(points.astype(np.float64).tobytes()).digest(), row)
            for row, points in enumerate(clouds)
        ]
        frames = _frames(clouds[0].shape[1], metric)
        origin = clouds[0][0].astype(np.float64)
        self._quantiles = np.array([_quantiles(points - origin, frames) for points in clouds])
        self._rounding = 1e-11 * max(np.linalg.norm(cloud.corners - origin, axis=1).sum() for cloud in self._clouds)

    def most_threads(self) -> int:
        """How many solvers fit in the memory of one at the limit of size."""
        return max(MOST_POINTS**2 // max(len(cloud.points) for cloud in self._clouds) ** 2, 1)

    def _projected_bounds(self, row: int, others: np.ndarray) -> np.ndarray:
        """Along one axis the best plan keeps the order, and a plan in space costs no less than its shadows."""
        gaps = np.maximum(np.abs(self._quantiles[others] - self._quantiles[row]) - self._rounding, 0)
        if self._metric.is_squared:
            return np.square(gaps).mean(axis=3).sum(axis=2).max(axis=1)
        return np.linalg.norm(gaps.mean(axis=3), 1 if self._metric.is_l1 else 2, axis=2).max(axis=1)

    def _learn(self, row: int, other: int, stage: int, limit: float) -> _Known:
        """Take a pair beyond a stage. Solving stops once it is proven to be further than the limit."""
        first, second = sorted((self._originals[row], self._originals[other]))
        known = self._known.get((first, second), _Known(0.0, PROJECTED))
        if known.stage > stage or known.value > limit:
            return known
        for found in bounds(self._clouds[first], self._clouds[second], self._metric, self._eps):
            if stage == PROJECTED or found.lower > limit:
                known = _Known(found.lower, STARTED)
                break
        else:
            known = _Known(found.upper, SOLVED)
        self._known[first, second] = known
        return known

    def nearest(self, row: int, others: np.ndarray, limit: float = math.inf) -> tuple[int, float]:
        """The nearest of some other clouds, or the first of several, and its distance. Beyond `limit`, infinity."""
        lower = self._projected_bounds(row, others).tolist()
        heap = [(value, other, PROJECTED) for value, other in zip(lower, others.tolist(), strict=True)]
        heapq.heapify(heap)
        while heap and heap[0][0] <= limit:
            value, other, stage = heapq.heappop(heap)
            if stage == SOLVED:
                return other, value
            check_cancelled()
            known = self._learn(row, other, stage, limit)
            limit = min(limit, known.value) if known.stage == SOLVED else limit
            heapq.heappush(
                heap, (known.value if known.stage == SOLVED else max(known.value, value), other, known.stage)
            )
        return -1, math.inf
