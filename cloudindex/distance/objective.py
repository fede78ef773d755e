"""What a search minimises: one variant of the Chamfer distance."""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric, truncated
from cloudindex.base.options import DIRECTIONS, REDUCTIONS, check_choice


class Objective(NamedTuple):
    """The metric between points, the directions that count, and how each direction's distances are combined."""

    metric: PointMetric
    forward: bool = True
    """Whether the distances from the query's points to the other cloud count."""
    backward: bool = True
    summed: bool = False
    """Whether a direction is the sum over its points, and not their mean."""

    @property
    def compares_wholes(self) -> bool:
        """Whether all points of both clouds count in full, so that near clouds have like centres and extents."""
        return self.forward and self.backward and not self.metric.is_truncated

    def combine(self, query_count: int, counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The distances, from each cloud's forward and backward sum. With one division, equal means are equal."""
        own = query_count if self.forward and not self.summed else 1
        theirs = counts if self.backward and not self.summed else 1
        return (sums[:, 0] * (self.forward * theirs) + sums[:, 1] * (self.backward * own)) / (own * theirs)


def check_objective(metric: PointMetric, direction: Any, reduction: Any, max_distance: Any = None) -> Objective:
    """The objective that a user's options ask for."""
    check_choice("direction", direction, DIRECTIONS)
    return Objective(
        metric=truncated(metric, max_distance),
        forward=direction != "backward",
        backward=direction != "forward",
        summed=check_choice("reduction", reduction, REDUCTIONS) == "sum",
    )
