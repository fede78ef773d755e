"""What a search minimises: one variant of the Chamfer distance."""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric, truncated
from cloudindex.base.options import DIRECTIONS, REDUCTIONS, check_choice
from cloudindex.kernels.jit import kernel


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

    def fractions(self, query_count: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`weights` as whole numerators (clouds, 2) over denominators. With one division, equal means are equal."""
        return _fractions(self, query_count, np.ascontiguousarray(counts, np.int64))

    def weights(self, query_count: int, counts: np.ndarray) -> np.ndarray:
        """What each cloud's forward and backward sum are multiplied by, as (clouds, 2)."""
        numerators, denominators = self.fractions(query_count, counts)
        return numerators / denominators[:, None]

    def combine(self, query_count: int, counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The distances, from each cloud's forward and backward sum."""
        numerators, denominators = self.fractions(query_count, counts)
        return (sums[:, 0] * numerators[:, 0] + sums[:, 1] * numerators[:, 1]) / denominators


@kernel
def _fractions(objective: Objective, query_count: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    numerators = np.empty((len(counts), 2))
    denominators = np.empty(len(counts))
    own = query_count if objective.forward and not objective.summed else 1
    for place, count in enumerate(counts):
        theirs = count if objective.backward and not objective.summed else 1
        numerators[place, 0] = objective.forward * theirs
        numerators[place, 1] = objective.backward * own
        denominators[place] = theirs * own
    return numerators, denominators


def check_objective(metric: PointMetric, direction: Any, reduction: Any, max_distance: Any = None) -> Objective:
    """The objective that a user's options ask for."""
    check_choice("direction", direction, DIRECTIONS)
    return Objective(
        metric=truncated(metric, max_distance),
        forward=direction != "backward",
        backward=direction != "forward",
        summed=check_choice("reduction", reduction, REDUCTIONS) == "sum",
    )
