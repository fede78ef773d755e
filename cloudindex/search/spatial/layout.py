"""The arrays of one prepared 3-D cloud, and how kernels reach them. docs/store.md is the specification.

A sketch is all that the screen reads of a cloud: a sample of its points, the probes; a coarse table
around all points; and a middle one around all but stray points.
A ball is the centroid of a block and its points' mean distance from it, 16 balls a row.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from cloudindex.base.metric import PointMetric
from cloudindex.distance.tree import BLOCK, group_count
from cloudindex.hashing.table import DITHER, PARTIAL, by_cell, by_corner
from cloudindex.kernels.jit import inline
from cloudindex.kernels.memory import data, pointer, scratch
from cloudindex.kernels.types import Floats, Integers, Lanes, Point
from cloudindex.kernels.vector import LANES, lane_numbers, load, load4, maximum, minimum, muladd, store

# A sketch starts with 8 float32: where probes count from, their unit, and the strays' share of the points.
# Then come the probes as uint16, in blocks like the points'. The last block is drawn from the strays.
PROBE_START = 0
PROBE_UNIT = 3
STRAY_SHARE = 6
PROBES_AT = 32
PROBE_BLOCKS = 13
COARSE_AT = PROBES_AT + 96 * PROBE_BLOCKS
COARSE_SIZE = 256
MIDDLE_AT = COARSE_AT + COARSE_SIZE
MIDDLE_SIZE = 1600
SKETCH_SIZE = MIDDLE_AT + MIDDLE_SIZE
FRAME = 6
FEATURES = 128
BALLS_ROW = 64
TINY = 1e-9  # The squares of a cloud that reaches less far from its origin may underflow.
FINE_POINTS = 2048  # The fewest for which a cloud has a fine table.

# The dtype and the shape of a row, for each array.
FIELDS = {
    "counts": ("<i8", ()),
    "origins": ("<f8", (3,)),
    "rounding": ("<f4", (2,)),
    "frames": ("<f4", (FRAME,)),
    "signatures": ("|u1", (FEATURES,)),
    "sketches": ("|u1", (SKETCH_SIZE,)),
    "points": ("<f4", (3, 16)),
    "residuals": ("<f4", (3, 16)),
    "boxes": ("<f4", (6, 16)),
    "balls": ("<f4", (4, 16)),
    "grids": ("|u1", (64,)),
}

# A handle is a row of int64 that says where one cloud's arrays are in memory.
HANDLE = ("points", "boxes", "balls", "grids", "sketches")
POINTS, BOXES, BALLS, FINE, SKETCH, COUNT, FINE_SIZE = range(7)


@register_jitable
def fine_rows(count: Any) -> Any:
    """The rows of the fine table: 1.25 bytes a point up to 1 MiB, and none where the middle one is as good."""
    return (count >= FINE_POINTS) * np.minimum(count * 5 // 256, 16384)


def row_counts(counts: np.ndarray) -> dict[str, Any]:
    """How many rows clouds of these sizes have in each array. Residuals may also be left out."""
    blocks = (counts + 15) // 16
    return dict.fromkeys(FIELDS, 1) | {
        "points": blocks,
        "residuals": blocks,
        "boxes": group_count(counts),
        "balls": (blocks + 15) // 16,
        "grids": fine_rows(counts),
    }


@inline
def tree_of(handle: Integers) -> Any:
    """The cloud as `distance.tree_search` takes it."""
    return pointer(handle[POINTS], np.float32), pointer(handle[BOXES], np.float32), handle[COUNT]


@inline
def load_probes(sketch: int, shift: Point, points: Floats) -> None:
    """Write a sketch's probes as blocks of points, moved by `shift`."""
    header, probes = pointer(sketch, np.float32), pointer(sketch + PROBES_AT, np.uint16)
    for axis in range(3):
        unit = header[PROBE_UNIT + axis]
        start = header[PROBE_START + axis] + shift[axis]
        for at in range(axis * LANES, PROBE_BLOCKS * BLOCK, BLOCK):
            store(points, at, muladd(load(probes, at), unit, start))


@inline
def middle_tables(sketch: int) -> Any:
    """The address and size of a sketch's middle table, and the address of its coarse one."""
    return sketch + MIDDLE_AT, np.int64(MIDDLE_SIZE), sketch + COARSE_AT


@inline
def finest_tables(handle: Any) -> Any:
    """Like `middle_tables`, with the fine table if the cloud has one."""
    tables = middle_tables(handle[SKETCH])
    return (handle[FINE], handle[FINE_SIZE], tables[2]) if handle[FINE_SIZE] else tables


@inline
def look_up(tables: Any, points: Floats, blocks: int, metric: PointMetric, quick: bool, out: Floats) -> None:
    """CrudeNN for up to RUN blocks: the least that the levels say, unsquared."""
    table = pointer(tables[0], np.uint8)
    other = scratch(np.float32, 256)
    if quick:
        by_corner(table, tables[1], points, blocks, data(DITHER), metric.is_l1, out)
    else:
        by_cell(table, tables[1], points, blocks, metric.is_l1, out)
    if pointer(table, np.float32)[PARTIAL]:
        by_cell(pointer(tables[2], np.uint8), COARSE_SIZE, points, blocks, metric.is_l1, other)
        for at in range(0, blocks * LANES, LANES):
            store(out, at, minimum(load(other, at), load(out, at)))


@inline
def bounding_box(sketch: int) -> Any:
    """The lowest and the highest corner of a sketch's cloud, but for float32's rounding, as vectors of 4."""
    start = load4(pointer(sketch, np.float32), PROBE_START)
    return start, muladd(load4(pointer(sketch, np.float32), PROBE_UNIT), 65535, start)


@inline
def ball_sizes(row: int, count: int, like: Lanes) -> Any:
    """How many points each of a row of 16 balls has."""
    return minimum(maximum(lane_numbers(like) * -16 + (count - (row << 8)), 0), 16)


@inline
def in_units(distances: Lanes, metric: PointMetric) -> Any:
    """Unsquared distances in the metric's own units, up to its cutoff."""
    return minimum(distances * distances if metric.is_squared else distances, metric.cutoff)
