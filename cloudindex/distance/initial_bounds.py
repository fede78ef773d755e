"""CrudeNN's top level, at which everything collides: each point's distance to a window of the other cloud."""

from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.base.metric import L1, L2
from cloudindex.distance.brute_force import brute_force_neighbours, search_pairs
from cloudindex.distance.lanes import length_between
from cloudindex.hashing.families import cell_keys, draw_grid
from cloudindex.kernels.jit import as_int, inline, inner_kernel, kernel
from cloudindex.kernels.memory import advance, data

WINDOW = 128
CELLS = 12  # Bits of the table that numbers the cells.


def initial_bounds(
    a: np.ndarray, b: np.ndarray, l1: bool, rng: np.random.Generator, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Unsquared distances from `a` to some points of `b`, and the rows that gave them. Both clouds are read-only.

    In few dimensions the points of one cell of `a` share a search, which pays for a much wider window.
    """
    if a.shape[1] <= SPATIAL and len(a) >= 4 * WINDOW:
        return _by_cells(a, b, l1, rng.random(2), *draw_grid(a.shape[1], rng))
    window = _spaced(len(b), WINDOW, rng.random())
    distances, places = brute_force_neighbours(a, b.take(window, axis=0), L1 if l1 else L2, threads)
    return distances, window[places]


@inline
def row_distance(a: np.ndarray, row: int, b: np.ndarray, other: int, l1: bool) -> float:
    dimension = a.shape[1]
    own, theirs = advance(data(a), row * dimension), advance(data(b), other * dimension)
    # A constant dimension unrolls the loop.
    length = length_between(own, theirs, 3, l1) if dimension == 3 else length_between(own, theirs, dimension, l1)
    return length if l1 else np.sqrt(length)


@inner_kernel
def _spaced(count: int, size: int, start: float) -> Any:
    """Up to `size` of `count` rows, evenly spaced from a random start."""
    rows = np.empty(min(size, count), np.int64)
    stride = max(count / size, 1.0)
    for place in range(len(rows)):
        rows[place] = min(as_int((start + place) * stride), count - 1)
    return rows


@inner_kernel
def _gather(points: np.ndarray, rows: np.ndarray, first: int, end: int, step: int) -> Any:
    """The points of rows[first:end:step]."""
    out = np.empty(((end - first + step - 1) // step, points.shape[1]), points.dtype)
    for place in range(len(out)):
        for axis in range(points.shape[1]):
            out[place, axis] = points[rows[first + place * step], axis]
    return out


@inner_kernel
def _nearest(a: np.ndarray, b: np.ndarray, l1: bool) -> Any:
    lengths, places = np.empty((1, len(a))), np.empty((1, len(a)), np.int64)
    search_pairs(np.zeros(1, np.int64), a, b, l1, lengths, places)
    return lengths[0], places[0]


@kernel
def _by_cells(a: np.ndarray, b: np.ndarray, l1: bool, starts: np.ndarray, shift: np.ndarray, salts: np.ndarray) -> Any:
    """One kernel, since its steps are so short that Python between them would double their time."""
    sample = _spaced(len(a), 3 * WINDOW, starts[0])
    gaps, _ = _nearest(_gather(a, sample, 0, len(sample), 6), _gather(a, sample, 1, len(sample), 2), True)
    side = 0.0  # The median gap.
    for gap in gaps:
        smaller = 0
        for other in gaps:
            smaller += other < gap
        side = max(side, gap if 2 * smaller <= len(gaps) else 0.0)
    keys, rows, firsts = np.empty(len(a), np.uint64), np.empty(len(a), np.int64), np.empty(len(a), np.int64)
    cell_keys(a, side, shift, salts, keys)
    # Each cell's first point stands for it. A cell may be split, which is harmless.
    known = np.zeros(1 << CELLS, np.uint64)
    numbers = np.empty(1 << CELLS, np.int64)
    count = 0
    for row in range(len(a)):
        slot = keys[row] >> np.uint64(64 - CELLS)
        key = keys[row] | np.uint64(1)
        if known[slot] != key:
            known[slot] = key
            numbers[slot] = count
            firsts[count] = row
            count += 1
        rows[row] = numbers[slot]
    window = _spaced(len(b), min(max(WINDOW // 2 * len(a) // count, WINDOW), 4 * WINDOW), starts[1])
    _, places = _nearest(_gather(a, firsts, 0, count, 1), _gather(b, window, 0, len(window), 1), l1)
    distances = np.empty(len(a))
    for row in range(len(a)):
        rows[row] = window[places[np.uint64(rows[row])]]
        distances[row] = row_distance(a, row, b, rows[row], l1)
    return distances, rows
