"""The distance between two points."""

from typing import Any, NamedTuple

from cloudindex.base.options import METRICS, check_choice


class PointMetric(NamedTuple):
    """A metric as both Python and kernels take it. Exactly one of the flags is set."""

    is_l1: bool = False
    is_l2: bool = False
    is_squared: bool = False


L1 = PointMetric(is_l1=True)
L2 = PointMetric(is_l2=True)
SQUARED = PointMetric(is_squared=True)


def point_metric(name: Any) -> PointMetric:
    """The metric that a user named."""
    return {"l1": L1, "l2": L2, "sqeuclidean": SQUARED}[check_choice("metric", name, METRICS)]
