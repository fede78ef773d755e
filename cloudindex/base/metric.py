"""The distance between two points."""

import math
import numbers
from typing import Any, NamedTuple

from cloudindex.base.flags import option
from cloudindex.base.options import METRICS, check_choice
from cloudindex.errors import OptionError

LARGEST_CUTOFF = 1e300  # Stands for infinity, which would mean that none was given.


class PointMetric(NamedTuple):
    """A metric as both Python and kernels take it. Exactly one of the flags is set."""

    is_l1: bool = False
    is_l2: bool = False
    is_squared: bool = False
    cutoff: float = math.inf
    """No distance counts for more than this. It is squared if the distances are."""

    @property
    def name(self) -> str:
        """As users give it."""
        return "l1" if self.is_l1 else "l2" if self.is_l2 else "sqeuclidean"

    @property
    def is_truncated(self) -> bool:
        """Whether there is a cutoff."""
        return self.cutoff < math.inf

    @property
    def reach(self) -> float:
        """The cutoff as an unsquared distance."""
        return math.sqrt(self.cutoff) if self.is_squared else self.cutoff


L1 = PointMetric(is_l1=True)
L2 = PointMetric(is_l2=True)
SQUARED = PointMetric(is_squared=True)


def point_metric(name: Any) -> PointMetric:
    """The metric that a user named."""
    return {"l1": L1, "l2": L2, "sqeuclidean": SQUARED}[check_choice("metric", name, METRICS)]


def check_positive(name: str, value: Any) -> float:
    """`value`, if it is a distance above 0."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) > 0:
        raise OptionError(f"{option(name)} is {value!r}. Use a distance above 0, or leave it out.")
    return float(value)


def truncated(metric: PointMetric, max_distance: Any) -> PointMetric:
    """The metric with a user's cutoff, if there is one."""
    if max_distance is None:
        return metric
    return metric._replace(cutoff=min(check_positive("max_distance", max_distance), LARGEST_CUTOFF))
