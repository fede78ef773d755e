"""Distances in any dimension, for 64 points at a time against many rows.

The 64 lie transposed, as (dimension, 64). Differences are taken directly, so nothing cancels.
Lengths are L1 if `l1`, and else squared L2.
"""

from typing import Any

import numpy as np

from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance, aligned
from cloudindex.kernels.types import Floats, Lanes
from cloudindex.kernels.vector import LANES, absolute, load, minimum, muladd, store, total

WIDTH = 4 * LANES
ROWS = 4


def in_lanes(rows: np.ndarray, width: int, filler: np.ndarray | None = None) -> np.ndarray:
    """Rows as (chunks, d, width). `filler`, or else the last row, takes the lanes that are left."""
    spare = np.broadcast_to(rows[-1] if filler is None else filler, (-len(rows) % width, rows.shape[1]))
    padded = np.concatenate([rows, spare], dtype=rows.dtype)
    lanes = aligned((len(padded) // width, rows.shape[1], width), rows.dtype)
    lanes[:] = padded.reshape(-1, width, rows.shape[1]).transpose(0, 2, 1)
    return lanes


@inline
def length_between(a: Floats, b: Floats, dimension: int, l1: bool) -> float:
    """The length between two points."""
    result = 0.0
    done = dimension & -LANES
    if done:
        sums = load(a, 0) * 0
        for at in range(0, done, LANES):
            difference = load(a, at) - load(b, at)
            sums = sums + absolute(difference) if l1 else muladd(difference, difference, sums)
        result += total(sums)
    while done < dimension:
        gap = np.float64(a[done]) - b[done]
        result = result + (abs(gap) if l1 else gap * gap)
        done = done + 1
    return result


@helper
def transpose(points: Floats, count: int, dimension: int, lanes: Floats) -> None:
    """Lay out up to 64 rows. The last fills the lanes that are left."""
    for lane in range(WIDTH):
        row = advance(points, min(lane, count - 1) * dimension)
        axis = 0
        while axis < dimension:
            lanes[axis * WIDTH + lane] = row[axis]
            axis = axis + 1


@inline
def _step(sums: Lanes, gap: Lanes, l1: bool) -> Any:
    return sums + absolute(gap) if l1 else muladd(gap, gap, sums)


@inline
def load_wide(source: Any, at: int) -> Any:
    """64 values, as four vectors."""
    return load(source, at), load(source, at + 16), load(source, at + 32), load(source, at + 48)


@inline
def store_wide(target: Floats, at: int, values: Any) -> None:
    """The inverse of `load_wide`."""
    store(target, at, values[0])
    store(target, at + 16, values[1])
    store(target, at + 32, values[2])
    store(target, at + 48, values[3])


@inline
def lower(a: Any, b: Any) -> Any:
    """The lesser of each of 64 pairs."""
    return minimum(b[0], a[0]), minimum(b[1], a[1]), minimum(b[2], a[2]), minimum(b[3], a[3])


@inline
def _tile(lanes: Floats, rows: Floats, last: int, dimension: int, l1: bool, out: Floats) -> None:
    one = min(1, last) * dimension
    two = min(2, last) * dimension
    three = min(3, last) * dimension
    for at in range(0, WIDTH, LANES):  # More sums at once would not fit in AVX2's registers.
        first = second = third = fourth = load(lanes, 0) * 0
        for axis in range(dimension):
            values = load(lanes, axis * WIDTH + at)
            first, second = _step(first, values - rows[axis], l1), _step(second, values - rows[one + axis], l1)
            third = _step(third, values - rows[two + axis], l1)
            fourth = _step(fourth, values - rows[three + axis], l1)
        store(out, at, first)
        store(out, WIDTH + at, second)
        store(out, 2 * WIDTH + at, third)
        store(out, 3 * WIDTH + at, fourth)


@inline
def tile(lanes: Floats, rows: Floats, count: int, dimension: int, l1: bool, out: Floats) -> None:
    """The lengths (4, 64) from the first four of `count` rows to the lanes. The last row stands in for missing ones."""
    if l1:
        _tile(lanes, rows, count - 1, dimension, True, out)
    else:
        _tile(lanes, rows, count - 1, dimension, False, out)
