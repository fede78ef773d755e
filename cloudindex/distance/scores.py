"""The scores of one reconstruction, from each point's exact distance to the other cloud."""

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.exact import BlockedCloud, block_distances, neighbours

ROUNDING = 1e-6  # A float32 distance this near the threshold may lie on its other side.


def _percentile(values: np.ndarray, share: float) -> float:
    """As `np.quantile`, which takes several times as long. The values are reordered."""
    below, fraction = divmod(share * (len(values) - 1), 1)
    values.partition(place := int(below))
    return float(values[place] + fraction * (values[place + 1 :].min() - values[place]) if fraction else values[place])


def _side(a: BlockedCloud, b: BlockedCloud, threshold: float | None, metric: PointMetric, threads: int) -> list[float]:
    """The mean distance, the largest, the 95th percentile, and the share within any threshold."""
    ((_, order, distances),) = block_distances(a, b, metric, threads)
    within = 0
    if threshold is not None:
        margin = ROUNDING * max(a.shape[1] / 3, 1) * threshold
        within = int(np.count_nonzero(distances <= threshold - margin))
        if np.count_nonzero(distances <= threshold + margin) > within:
            doubtful = a.rows(0, len(a))[order][(threshold - margin < distances) & (distances <= threshold + margin)]
            within += int(np.sum(neighbours(doubtful.astype(np.float64), b, metric, threads)[0] <= threshold))
    return [float(distances.mean()), float(distances.max()), _percentile(distances, 0.95), within / len(a)]


def reconstruction_scores(
    predicted: np.ndarray, truth: np.ndarray, threshold: float | None, metric: PointMetric, threads: int
) -> list[float]:
    """Chamfer, Hausdorff and 95% Hausdorff, and with a threshold precision, recall and F-score, of checked clouds."""
    a, b = BlockedCloud(predicted, "predicted"), BlockedCloud(truth, "truth")
    means, largest, percentiles, (precision, recall) = zip(
        _side(a, b, threshold, metric, threads), _side(b, a, threshold, metric, threads), strict=True
    )
    shares = [precision, recall, 2 * precision * recall / (precision + recall or 1)]
    return [sum(means), max(largest), max(percentiles), *shares * (threshold is not None)]
