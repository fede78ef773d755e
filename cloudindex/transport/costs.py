"""The cost of moving each point of one cloud to each point of another."""

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, aligned, data
from cloudindex.kernels.types import Floats, Lanes
from cloudindex.kernels.vector import LANES, absolute, load, minimum, muladd, narrow, sqrt, store

DEAREST = 1e36  # A cost that is cut to this fits a float32, and still gives a lower bound.
ROUNDING = 1.5e-7  # The most by which float32 overstates a cost, as a share of it.
ROWS_TOGETHER = 8  # They share each block of the other cloud while it is in the CPU's cache.
TERMS_A_CALL = 1 << 28  # Between two returns to Python, where Ctrl-C is noticed.


def _in_blocks(points: np.ndarray) -> np.ndarray:
    """Points as (blocks, dimensions, 16). The last one fills the last block."""
    blocks = aligned((-(-len(points) // LANES), points.shape[1], LANES), np.float64)
    for lane in range(LANES):
        own = points[lane::LANES]
        blocks[: len(own), :, lane] = own
        blocks[len(own) :, :, lane] = points[-1]
    return blocks


def pair_costs(differences: np.ndarray, metric: PointMetric) -> np.ndarray:
    """The cost of each row of differences."""
    if metric.is_l1:
        return np.abs(differences).sum(axis=-1)
    squares = np.einsum("...d,...d->...", differences, differences)
    return np.sqrt(squares) if metric.is_l2 else squares


@inline
def _lengths(point: Floats, block: Floats, dimension: int, is_l1: bool) -> Lanes:
    difference = load(block, 0) - point[0]
    lengths = absolute(difference) if is_l1 else difference * difference
    for axis in range(1, dimension):
        difference = load(block, axis * LANES) - point[axis]
        lengths = lengths + absolute(difference) if is_l1 else muladd(difference, difference, lengths)
    return lengths


@kernel
def _fill_costs(points: np.ndarray, blocks: np.ndarray, metric: PointMetric, factor: float, out: np.ndarray) -> None:
    dimension = points.shape[1]
    for first in range(0, len(points), ROWS_TOGETHER):
        for block in range(len(blocks)):
            others = advance(data(blocks), block * dimension * LANES)
            for row in range(first, min(first + ROWS_TOGETHER, len(points))):
                point = advance(data(points), row * dimension)
                if dimension == 3:  # With a constant, the loop is unrolled.
                    lengths = _lengths(point, others, 3, metric.is_l1)
                else:
                    lengths = _lengths(point, others, dimension, metric.is_l1)
                costs = narrow(minimum(lengths * factor * (factor if metric.is_l2 else 1.0), DEAREST))
                store(data(out), row * out.shape[1] + block * LANES, sqrt(costs) if metric.is_l2 else costs)


def cost_matrix(a: np.ndarray, b: np.ndarray, metric: PointMetric, unit: float) -> np.ndarray:
    """The costs in some unit, as float32, with columns added up to a multiple of 16.

    They are worked out in float64, so each has float32's relative error however far off the clouds lie.
    """
    blocks = _in_blocks(b)
    costs = aligned((len(a), len(blocks) * LANES), np.float32)
    step = max(TERMS_A_CALL // b.size, ROWS_TOGETHER)
    for start in range(0, len(a), step):
        _fill_costs(
            np.array(a[start : start + step], np.float64, order="C"),
            blocks,
            metric,
            1 / unit,
            costs[start : start + step],
        )
    return costs
