"""Exact nearest neighbours in any dimension, by comparing all pairs in bounded memory."""

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import length
from cloudindex.distance.lanes import ROWS, WIDTH, length_between, load_wide, lower, store_wide, tile, transpose
from cloudindex.kernels.jit import as_int, inline, inner_kernel, kernel
from cloudindex.kernels.memory import advance, aligned_data, data, keep_alive, read_only, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, below, first_bit, if_below, least, load, minimum, muladd, store

SLAB_BYTES = 1 << 24  # Of `b`, between two returns to Python.
WORK_A_CALL = 1 << 32
THREADED = 1 << 24  # Below this many coordinate differences a second thread costs more than it saves.
# Matrix products beat direct differences from this dimension and this many points on.
BLAS_DIMENSION = 32
BLAS_POINTS = 256
PRODUCT_ROWS = 512
PRODUCT_COLUMNS = 2048


def brute_force_neighbours(
    a: np.ndarray, b: np.ndarray, metric: PointMetric, threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Each point of `a`'s distance to `b`, and its nearest neighbour's row. Both have one float type."""
    a, b = read_only(a), read_only(b)
    lengths = np.full(len(a), np.inf)
    rows = np.zeros(len(a), np.int64)
    if not metric.is_l1 and a.shape[1] >= BLAS_DIMENSION and min(len(a), len(b)) >= BLAS_POINTS:
        _by_products(a, b, lengths, rows)
    else:
        _by_differences(a, b, metric.is_l1, threads if len(a) * b.size > THREADED else 1, lengths, rows)
    return np.sqrt(lengths) if metric.is_l2 else lengths, rows


def _by_differences(
    a: np.ndarray, b: np.ndarray, l1: bool, threads: int, lengths: np.ndarray, rows: np.ndarray
) -> None:
    step = SLAB_BYTES // b[0].nbytes
    if threads == 1 and len(b) <= step and len(a) * b.size <= WORK_A_CALL:
        run_parallel(1, search_pairs, a, b, l1, lengths[None], rows[None])
        return
    for start in range(0, len(b), step):
        slab = b[start : start + step]
        run = max(WORK_A_CALL // slab.size // WIDTH, 1) * WIDTH
        for first in range(0, len(a), run):
            part = slice(first, first + run)
            # With few points, the threads share out `b` too.
            pieces = min(threads, len(slab)) if len(a[part]) < 8 * WIDTH * threads else 1
            found, places = np.empty((pieces, len(a[part]))), np.empty((pieces, len(a[part])), np.int64)
            run_parallel(threads, search_pairs, a[part], slab, l1, found, places)
            for piece in range(pieces):
                np.copyto(rows[part], places[piece] + start, where=found[piece] < lengths[part])
                np.minimum(lengths[part], found[piece], out=lengths[part])


@inline
def _scan(lanes: Floats, b: Floats, start: int, end: int, dimension: int, l1: bool, found: Floats) -> None:
    """Leave in `found` the first of the four rows that hold each lane's nearest. The caller tells them apart."""
    zero = load(lanes, 0) * 0
    nearest = zero + np.inf, zero + np.inf, zero + np.inf, zero + np.inf
    names = zero + start, zero + start, zero + start, zero + start
    for row in range(start, end, ROWS):
        tile(lanes, advance(b, row * dimension), end - row, dimension, l1, found)
        lows = lower(
            lower(load_wide(found, 0), load_wide(found, WIDTH)),
            lower(load_wide(found, 2 * WIDTH), load_wide(found, 3 * WIDTH)),
        )
        names = (
            if_below(lows[0], nearest[0], row, names[0]),
            if_below(lows[1], nearest[1], row, names[1]),
            if_below(lows[2], nearest[2], row, names[2]),
            if_below(lows[3], nearest[3], row, names[3]),
        )
        nearest = lower(nearest, lows)
    store_wide(found, 0, names)


@inline
def _scan_spatial(lanes: Floats, count: int, b: Floats, start: int, end: int, l1: bool, found: Floats) -> None:
    """Like `_scan` in three dimensions, where 16 points fit in registers and unused lanes can be skipped."""
    for at in range(0, count, LANES):
        x, y, z = load(lanes, at), load(lanes, WIDTH + at), load(lanes, 2 * WIDTH + at)
        nearest = x * 0 + np.inf
        names = x * 0 + start
        for row in range(start, end, ROWS):
            low = x * 0 + np.inf
            for other in range(ROWS):
                point = advance(b, 3 * min(row + other, end - 1))
                low = minimum(length(x - point[0], y - point[1], z - point[2], l1), low)
            names = if_below(low, nearest, row, names)
            nearest = minimum(low, nearest)
        store(found, at, names)


@inner_kernel
def search_pairs(
    counter: np.ndarray, a: np.ndarray, b: np.ndarray, l1: bool, lengths: np.ndarray, places: np.ndarray
) -> None:
    """Each point's least length to each piece of `b`, and that row, as (pieces, points)."""
    pieces = len(lengths)
    dimension = a.shape[1]
    buffer = np.empty(dimension * WIDTH + LANES, a.dtype)
    lanes = aligned_data(buffer)
    found = scratch(lanes, 256)
    for task in tasks(counter, -(-len(a) // WIDTH) * pieces, 1):
        first = task // pieces * WIDTH
        piece = task % pieces
        transpose(advance(data(a), first * dimension), len(a) - first, dimension, lanes)
        start, end = len(b) * piece // pieces, len(b) * (piece + 1) // pieces
        if dimension == 3:
            _scan_spatial(lanes, min(WIDTH, len(a) - first), data(b), start, end, l1, found)
        else:
            _scan(lanes, data(b), start, end, dimension, l1, found)
        for lane in range(min(WIDTH, len(a) - first)):
            point = advance(data(a), (first + lane) * dimension)
            row = as_int(found[lane])
            best = np.inf
            chosen = row
            for other in range(row, min(row + ROWS, end)):
                gap = length_between(point, advance(data(b), other * dimension), dimension, l1)
                chosen = other if gap < best else chosen
                best = min(gap, best)
            lengths[piece, first + lane] = best
            places[piece, first + lane] = chosen
    keep_alive(buffer)


def trusted_share(dimension: int) -> np.float32:
    """With the squares in |a|² + |b|² - 2 a·b cut to this share, rounding in float32 cannot make it too large."""
    return np.float32(1 - (dimension + 8) * 2.0**-22)


def _by_products(a: np.ndarray, b: np.ndarray, lengths: np.ndarray, rows: np.ndarray) -> None:
    """|a|² + |b|² - 2 a·b cancels badly, so it only rules pairs out. All others are measured directly."""
    centre = np.median(a[:: len(a) // 64], axis=0)
    near = (a - centre).astype(np.float32, copy=False)
    trusted = trusted_share(a.shape[1])
    own = np.einsum("ij,ij->i", near, near) * trusted - np.float32(1e-30)
    products = np.empty(PRODUCT_ROWS * PRODUCT_COLUMNS + LANES, np.float32)
    for start in range(0, len(b), PRODUCT_COLUMNS):
        far = (b[start : start + PRODUCT_COLUMNS] - centre).astype(np.float32, copy=False)
        theirs = np.full(len(far) + LANES, np.inf, np.float32)
        theirs[: len(far)] = np.einsum("ij,ij->i", far, far) * trusted
        for first in range(0, len(a), PRODUCT_ROWS):
            part = slice(first, first + PRODUCT_ROWS)
            block = products[: len(near[part]) * len(far)].reshape(-1, len(far))
            np.matmul(near[part], far.T, out=block)
            _measure_close_pairs(block, own[part], theirs, a[part], b, start, lengths[part], rows[part])


@kernel
def _measure_close_pairs(
    products: np.ndarray,
    own: np.ndarray,
    theirs: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    start: int,
    lengths: np.ndarray,
    rows: np.ndarray,
) -> None:
    count = products.shape[1]
    dimension = a.shape[1]
    for row in range(len(a)):
        line, point = advance(data(products), row * count), advance(data(a), row * dimension)
        lowest = load(data(theirs), count)
        for at in range(0, count, LANES):
            lowest = minimum(muladd(load(line, at), -2, load(data(theirs), at)), lowest)
        if lengths[row] == 0 or least(lowest) + own[row] >= lengths[row]:
            continue
        for at in range(0, count, LANES):
            bits = below(muladd(load(line, at), -2, load(data(theirs), at)) + own[row], lengths[row])
            while bits and lengths[row] > 0 and at + first_bit(bits) < count:
                other = start + at + first_bit(bits)
                bits &= bits - 1
                gap = length_between(point, advance(data(b), other * dimension), dimension, False)
                if gap < lengths[row]:
                    lengths[row] = gap
                    rows[row] = other
