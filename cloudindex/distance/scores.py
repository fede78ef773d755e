"""The scores of one reconstruction, from each point's exact distance to the other cloud or mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.exact import BlockedCloud, block_distances, neighbours
from cloudindex.distance.tree import build_tree
from cloudindex.distance.triangles import Surface
from cloudindex.kernels.threads import ordered_map

ROUNDING = 1e-6  # A float32 distance this near the threshold may lie on its other side.
POINTS_A_TASK = 4096


def _percentile(values: np.ndarray, share: float) -> float:
    """As `np.quantile`, which takes several times as long. The values are reordered."""
    below, fraction = divmod(share * (len(values) - 1), 1)
    values.partition(place := int(below))
    return float(values[place] + fraction * (values[place + 1 :].min() - values[place]) if fraction else values[place])


class Side(NamedTuple):
    """Of the distances from one cloud's points."""

    mean: float
    largest: float
    percentile: float
    """The 95th."""
    within: float
    """The share that is within any threshold."""


def _summed_up(distances: np.ndarray, within: int) -> Side:
    return Side(float(distances.mean()), float(distances.max()), _percentile(distances, 0.95), within / len(distances))


def _to_points(a: BlockedCloud, b: BlockedCloud, threshold: float | None, metric: PointMetric, threads: int) -> Side:
    ((_, order, distances),) = block_distances(a, b, metric, threads)
    within = 0
    if threshold is not None:
        margin = ROUNDING * max(a.shape[1] / 3, 1) * threshold
        within = int(np.count_nonzero(distances <= threshold - margin))
        if np.count_nonzero(distances <= threshold + margin) > within:
            doubtful = a.rows(0, len(a))[order][(threshold - margin < distances) & (distances <= threshold + margin)]
            within += int(np.sum(neighbours(doubtful.astype(np.float64), b, metric, threads)[0] <= threshold))
    return _summed_up(distances, within)


def _to_surface(
    points: np.ndarray, surface: Surface, threshold: float | None, metric: PointMetric, threads: int
) -> Side:
    points = np.pad(points[build_tree(points).rows], ((0, 0), (0, 3 - points.shape[1])))
    runs = np.array_split(points, len(points) // POINTS_A_TASK + 1)
    distances = np.concatenate([own.distances for own in ordered_map(surface.nearest, runs, threads)])
    distances **= 1 + metric.is_squared
    return _summed_up(distances, 0 if threshold is None else int(np.count_nonzero(distances <= threshold)))


def both_sides(
    clouds: Sequence[np.ndarray],
    surfaces: Sequence[Surface | None],
    threshold: float | None,
    metric: PointMetric,
    threads: int,
) -> list[Side]:
    """From the prediction and from the truth: to the other's surface if it has one, and else to its points."""
    blocked = BlockedCloud(clouds[0], "predicted"), BlockedCloud(clouds[1], "truth")
    return [
        _to_surface(clouds[side], surface, threshold, metric, threads)
        if (surface := surfaces[1 - side])
        else _to_points(blocked[side], blocked[1 - side], threshold, metric, threads)
        for side in range(2)
    ]
