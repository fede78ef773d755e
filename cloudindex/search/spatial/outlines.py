"""The first and cheapest lower bound: how far each of two clouds reaches out of the other's bounding box.

The distance to a box is convex, so a group of points is on average no nearer to it than their centroid is. And it
splits by axis. So all that is needed of a cloud is its box and, along each axis, the weights and the centroids of
16 slices of its balls: its outline. Outlines are worked out when a proof first needs them, and kept in memory.
"""

from typing import Any

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.base.metric import PointMetric
from cloudindex.kernels.jit import as_int, inline, kernel
from cloudindex.kernels.memory import address, advance, aligned, data, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES, if_below, load, maximum, minimum, muladd, spread, sqrt, store, total
from cloudindex.search.collection import Collection
from cloudindex.search.lazy_rows import LazyRows
from cloudindex.search.spatial.block_bounds import ROUNDING_MARGIN
from cloudindex.search.spatial.layout import BALLS_ROW, PROBE_START, PROBE_UNIT, ball_sizes, bounding_box, in_units
from cloudindex.search.spatial.query import metric_of, query_at, shift_of

SLICES = 6 * LANES  # For each axis, 16 centroids and then their shares of the points.
REACH = 6
BOX = 7  # After the corners of a box comes its largest coordinate.
STRIDE = 256


@inline
def _slice_of(within: Any) -> Any:
    """The slices of places from 0 to 1. They thin out toward the ends, which is where a like cloud's box cuts."""
    inward = sqrt(maximum(minimum(within, 1 - within), 0) * 128)
    return minimum(maximum(if_below(within, 0.5, inward, 16 - inward), 0), 15)


@kernel
def _fill_outlines(
    counter: np.ndarray,
    addresses: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    boxes: np.ndarray,
    slices: np.ndarray,
) -> None:
    """`addresses` are those of each row's balls and sketch."""
    sums, places, sizes = scratch(np.float64, 96), scratch(np.float32, 48), scratch(np.float32, 16)
    for first in tasks(counter, len(rows), STRIDE):
        for place in range(first, min(first + STRIDE, len(rows))):
            row = rows[place]
            balls = pointer(addresses[place, 0], np.float32)
            header = pointer(addresses[place, 1], np.float32)
            for entry in range(SLICES):
                sums[entry] = 0
            for line in range((counts[row] + 255) >> 8):
                for axis in range(3):
                    centres = load(balls, line * BALLS_ROW + axis * LANES)
                    prefetch(balls, (line + 8) * BALLS_ROW + axis * LANES)
                    within = (centres - header[PROBE_START + axis]) * (1 / 65535 / header[PROBE_UNIT + axis])
                    store(places, axis * LANES, _slice_of(within))
                store(sizes, 0, ball_sizes(line, counts[row], centres))
                for lane in range(LANES):
                    for axis in range(3):
                        at = 2 * axis * LANES + as_int(places[axis * LANES + lane])
                        sums[at] += np.float64(balls[line * BALLS_ROW + axis * LANES + lane]) * sizes[lane]
                        sums[at + LANES] += sizes[lane]
            box = advance(data(boxes), BOX * row)
            (low, high) = bounding_box(addresses[place, 1])
            store(box, 0, low)
            store(box, 3, high)
            box[REACH] = max(-min(box[0], box[1], box[2]), max(box[3], box[4], box[5]), 1e-12)
            for axis in range(3):
                for at in range(2 * axis * LANES, (2 * axis + 1) * LANES):
                    slices[row, at] = sums[at] / max(sums[at + LANES], 1.0)
                    slices[row, at + LANES] = sums[at + LANES] / counts[row]


@inline
def _beyond_box(slices: Any, shift: Any, box: Any, slack: Any, metric: PointMetric) -> float:
    """At most the mean distance from a cloud, moved by `shift`, to a box."""
    squares = 0.0
    sums = spread(np.float32(0))
    for axis in range(3):
        centres, shares = load(slices, 2 * axis * LANES), load(slices, (2 * axis + 1) * LANES)
        gaps = maximum(centres, box[axis] - slack - shift[axis]) - minimum(centres, box[3 + axis] + slack - shift[axis])
        if metric.is_l2:
            squares += np.float64(total(gaps * shares)) ** 2
        else:
            sums = muladd(in_units(gaps, metric), shares, sums)
    return (np.sqrt(squares) if metric.is_l2 else np.float64(total(sums))) * ROUNDING_MARGIN


@kernel
def _outline_bounds(
    counter: np.ndarray, start: int, own: Any, stored: Any, rows: np.ndarray, limit: float, out: np.ndarray
) -> None:
    query, (own_box, own_slices), (boxes, slices) = query_at(start), own, stored
    metric, forward, backward, summed = metric_of(query), query.forward, query.backward, query.summed
    remaining, slacks = scratch(np.int64, 264), scratch(np.float32, 264)
    for first in tasks(counter, len(rows), STRIDE):
        count = 0
        for place in range(first, min(first + STRIDE, len(rows))):
            box = advance(data(boxes), BOX * rows[place])
            shift = shift_of(query, rows[place], 0)
            # Float32 has rounded the boxes, the centroids and the shift.
            slack = np.float32(2.0**-20) * (box[REACH] + own_box[0, REACH])
            mean = _beyond_box(data(own_slices), shift, box, slack, metric) if forward else 0.0
            out[place, 0] = mean * (query.count if summed else 1)
            out[place, 1] = 0
            remaining[count] = place
            slacks[count] = slack
            count += backward and out[place, 0] <= limit
        for slot in range(count):
            for line in range(0, SLICES, LANES):
                prefetch(data(slices), rows[remaining[min(slot + 6, count - 1)]] * SLICES + line)
            row = rows[remaining[slot]]
            theirs = advance(data(slices), row * SLICES)
            shift = shift_of(query, row, 1)
            mean = _beyond_box(theirs, shift, data(own_box), slacks[slot], metric)
            out[remaining[slot], 1] = mean * (query.stored.counts[row] if summed else 1)


def _empty_outlines(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.empty((count, BOX), np.float32), aligned((count, SLICES), np.float32)


def outline_bounds(
    collection: Collection, rows: np.ndarray, query: Record, start: int, limit: float, threads: int
) -> np.ndarray:
    """Bounds (clouds, 2) on the two halves of each distance. Past `limit`, the forward one may stand alone.

    The query comes as its record, and as the address of its `Query`.
    """
    counts = collection.column("counts")
    own = _empty_outlines(1)
    out = np.empty((len(rows), 2))

    def fill(unknown: np.ndarray, *arrays: np.ndarray) -> None:
        for run, addresses in collection.batches(unknown, ("balls", "sketches")):
            run_parallel(threads, _fill_outlines, addresses, unknown[run], counts, *arrays)

    stored = collection.derived("outlines", lambda: LazyRows(*_empty_outlines(len(counts)))).filled(rows, fill)
    addresses = np.array([[address(query["balls"]), address(query["sketches"])]])
    run_parallel(1, _fill_outlines, addresses, np.zeros(1, np.int64), query["counts"], *own)
    run_parallel(threads, _outline_bounds, start, own, stored, rows, limit, out)
    return out
