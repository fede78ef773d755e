"""How far apart two samplings of one surface are, by chance alone."""

from functools import lru_cache

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.exact import nearest_in

SAMPLED = 1024  # Points whose neighbours are looked up.
STRAY = 30  # A gap of this many times the 95th percentile is that of a stray point, and would outweigh all others.


@lru_cache(maxsize=8)
def _shuffled(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


def sampling_gap(points: np.ndarray, metric: PointMetric) -> float:
    """The mean distance from a surface to a cloud that samples it: that from a few of its points to the others."""
    if len(points) < 2:
        return 0.0
    rows = _shuffled(len(points)) if len(points) < 1 << 17 else np.random.default_rng(0).permutation(len(points))
    held_out = min(SAMPLED, -(-len(points) // 4))
    distances, _ = nearest_in(points[rows[:held_out]], points[rows[held_out:]], metric)
    distances = distances[distances <= STRAY ** (1 + metric.is_squared) * np.sort(distances)[held_out * 19 // 20]]
    # On a surface, squared gaps are inverse to the number of points.
    return float(distances.mean()) * (1 - held_out / len(points)) ** (1 if metric.is_squared else 0.5)
