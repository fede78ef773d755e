"""Puts a 3-D cloud in k-d order, in blocks of 16 points under a 16-way tree of boxes.

blocks: (ceil(n / 16), 3, 16), the x, y and z of each block apart. The last point fills the last block.
boxes:  (groups, 6, 16), the lower and upper corners of 16 boxes a group. The groups around blocks
        come first, then those around groups, and so on up to a level of at most TOP groups.
"""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, aligned, data, pointer, read_only, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_interruptibly, run_parallel
from cloudindex.kernels.types import Floats, Integers
from cloudindex.kernels.vector import (
    LANES,
    at_most,
    below,
    bit_count,
    greatest,
    if_below,
    least,
    load,
    load8,
    maximum,
    minimum,
    permuted,
    spread,
    store,
)

TOP = 4
BLOCK = 3 * LANES
GROUP = 6 * LANES
# For each byte, the places of its set bits and then of the others.
_SET_BITS_FIRST = np.argsort(~np.arange(256)[:, None] >> np.arange(8) & 1, kind="stable").astype(np.int32)


class Tree(NamedTuple):
    """A cloud ready for exact searches. `rows` gives each point's row in the input."""

    blocks: np.ndarray
    boxes: np.ndarray
    rows: np.ndarray


def group_count(count: Any) -> Any:
    """How many groups of boxes clouds of `count` points have; an integer or an array of them."""
    level = (count + 255) // 256
    groups = level
    for _ in range(6):  # Enough levels for 2**32 points.
        level = (level > TOP) * ((level + 15) // 16)
        groups = groups + level
    return groups


def empty_tree(count: int, dtype: Any) -> Tree:
    """Room for the tree of `count` points."""
    blocks, boxes = aligned(((count + 15) // 16, 3, LANES), dtype), aligned((group_count(count), 6, LANES), dtype)
    return Tree(blocks, boxes, np.empty(count, np.int32))


def build_tree(points: np.ndarray) -> Tree:
    """The tree of an (n, 1 to 3) float32 or float64 array. Missing coordinates are 0."""
    tree = empty_tree(len(points), points.dtype)
    work = np.empty(work_size(len(points)), points.dtype)
    run_interruptibly(len(points), _build_tree, read_only(points), work, *tree)
    return tree


def build_trees(first: np.ndarray, second: np.ndarray, threads: int) -> tuple[Tree, Tree]:
    """The trees of two clouds of one type, side by side."""
    if threads == 1:
        return build_tree(first), build_tree(second)
    trees = empty_tree(len(first), first.dtype), empty_tree(len(second), second.dtype)
    jobs = [
        (read_only(points), np.empty(work_size(len(points)), points.dtype), *tree)
        for points, tree in zip((first, second), trees, strict=True)
    ]
    run_interruptibly(len(first) + len(second), run_parallel, 2, _build_two_trees, *jobs)
    return trees


def work_size(count: int) -> int:
    """The working room that `fill_tree` needs, in values of the points' type."""
    return 9 * count + 2 * LANES


def unblock(blocks: np.ndarray, count: int) -> np.ndarray:
    """Blocks as (count, 3) rows."""
    return blocks.reshape(-1, 3, LANES).transpose(0, 2, 1).reshape(-1, 3)[:count]


@helper
def select_kth(keys: Floats, count: int, wanted: int, low: Any, high: Any) -> tuple[Any, int]:
    """The `wanted`-th smallest key, or a value just above it, and how many keys are at most that.

    `low` and `high` enclose the keys, which have room for 16 more.
    """
    for lane in range(LANES):
        keys[count + lane] = np.inf
    under = 0
    through = count
    step = 0
    while low < high:
        # Interpolation is quick on even data, and halving bounds the passes on any other.
        share = 0.5 if step % 3 == 2 else (wanted - under) / (through - under)
        keys[count + LANES - 1] = low + (high - low) * share
        guess = keys[count + LANES - 1]
        keys[count + LANES - 1] = np.inf
        if not guess < high:
            guess = low
        left = spread(low)
        right = spread(high)
        seen = 0
        for start in range(0, count, LANES):
            key = load(keys, start)
            seen += bit_count(at_most(key, guess))
            left = maximum(if_below(guess, key, low, key), left)
            right = minimum(if_below(guess, key, key, high), right)
        if seen == wanted:
            return guess, seen
        if seen < wanted:
            low = least(right)
            under = seen
        else:
            high = greatest(left)
            through = seen
        step += 1
    return low, through


@inline
def _longest_axis(source: Floats, stride: int, count: int) -> tuple[int, Any, Any]:
    """The axis along which more than 16 points spread furthest, and their least and greatest value on it."""
    ends = scratch(source, 6)
    longest = 0
    for axis in range(3):
        values = advance(source, axis * stride)
        low = high = load(values, count - LANES)
        for row in range(0, count - LANES, LANES):
            low = minimum(load(values, row), low)
            high = maximum(load(values, row), high)
        ends[axis], ends[3 + axis] = least(low), greatest(high)
        longest += (axis - longest) * (ends[3 + axis] - ends[axis] > ends[3 + longest] - ends[longest])
    return longest, ends[longest], ends[3 + longest]


@helper
def _split(source: Floats, target: Floats, stride: int, keys: Floats, count: int, wanted: int) -> None:
    """Copy points to `target`, the `wanted` lowest on the longest axis first. Both have four columns, `stride` apart.

    The lower ones fill the target from its start and the others from its end, eight at a time. What a store writes
    beyond its own points lies between the two, where later ones overwrite it.
    """
    axis, first, last = _longest_axis(source, stride, count)
    for row in range(0, count, LANES):
        store(keys, row, load(source, axis * stride + row))
    limit, through = select_kth(keys, count, wanted, first, last)
    surplus = through - wanted  # Of the points that are at the limit.
    left = 0
    right = count
    for row in range(count & 7):
        is_surplus = as_int((keys[row] == limit) & (surplus > 0))
        goes_left = as_int(keys[row] <= limit) - is_surplus
        for column in range(4):
            target[column * stride + (left if goes_left else right - 1)] = source[column * stride + row]
        left += goes_left
        right -= 1 - goes_left
        surplus -= is_surplus
    for row in range(count & 7, count, 8):
        lower = at_most(load8(keys, row), limit)
        tied = lower & ~below(load8(keys, row), limit) if surplus else 0
        while tied and surplus:
            lower ^= tied & -tied
            tied &= tied - 1
            surplus -= 1
        for column in range(4):
            values = permuted(load8(source, column * stride + row), advance(data(_SET_BITS_FIRST), 8 * lower))
            store(target, column * stride + left, values)
            store(target, column * stride + right - 8, values)
        left += bit_count(lower)
        right -= 8 - bit_count(lower)


@inline
def _enclose(boxes: Floats, box: int, source: Floats, upper: int) -> None:
    """Set a box around a block (upper = 0), or around a group of boxes (upper = BLOCK)."""
    at = (box >> 4) * GROUP + (box & 15)
    for axis in range(3):
        boxes[at + axis * LANES] = least(load(source, axis * LANES))
        boxes[at + BLOCK + axis * LANES] = greatest(load(source, upper + axis * LANES))


@kernel
def _build_tree(points: np.ndarray, work: np.ndarray, blocks: np.ndarray, boxes: np.ndarray, rows: np.ndarray) -> None:
    fill_tree(points, data(work), data(blocks), data(boxes), data(rows))


@kernel
def _build_two_trees(counter: np.ndarray, first: Any, second: Any) -> None:
    for task in tasks(counter, 2, 1):
        points, work, blocks, boxes, rows = second if task else first
        fill_tree(points, data(work), data(blocks), data(boxes), data(rows))


@helper
def fill_tree(points: np.ndarray, columns: Floats, blocks: Floats, boxes: Floats, rows: Integers) -> None:
    """Fill an empty tree. `columns` is working room."""
    count, dimension = points.shape
    # There are two sides of four columns. The fourth holds the bits of each point's row number.
    numbers = pointer(columns, np.int32)
    words = points.itemsize // 4
    for row in range(count):
        columns[row] = points[row, 0]
        columns[count + row] = points[row, 1] if dimension > 1 else 0
        columns[2 * count + row] = points[row, 2] if dimension > 2 else 0
        columns[3 * count + row] = 0
        numbers[(3 * count + row) * words] = row
    widest = LANES
    while count > widest * LANES * TOP:
        widest *= LANES
    starts, sizes, sides = scratch(np.int64, 64), scratch(np.int64, 64), scratch(np.int64, 64)
    starts[0] = 0
    sizes[0] = count
    sides[0] = 0
    depth = 1
    while depth:
        depth -= 1
        start = starts[depth]
        size = sizes[depth]
        side = sides[depth]
        while size > LANES:
            # Cuts fall between the boxes of the highest level that this part still spans.
            unit = widest
            while unit >= size:
                unit >>= 4
            left = ((size + unit - 1) // unit) // 2 * unit
            source, target = advance(columns, side + start), advance(columns, 4 * count - side + start)
            _split(source, target, count, advance(columns, 8 * count), size, left)
            side = 4 * count - side
            starts[depth] = start + left
            sizes[depth] = size - left
            sides[depth] = side
            depth = depth + 1
            size = left
        for lane in range(LANES):
            row = start + min(lane, size - 1)
            for axis in range(3):
                blocks[3 * start + axis * LANES + lane] = columns[side + axis * count + row]
            rows[row] = numbers[(side + 3 * count + row) * words]
    fill_boxes(blocks, (count + 15) >> 4, boxes)


@helper
def fill_boxes(blocks: Floats, count: int, boxes: Floats) -> None:
    """Set all boxes around `count` blocks."""
    first = 0
    source = blocks
    stride = BLOCK
    upper = 0
    while True:
        groups = (count + 15) >> 4
        for place in range(BLOCK):
            at = (first + groups - 1) * GROUP + place
            boxes[at] = np.inf
            boxes[at + BLOCK] = -np.inf
        for box in range(count):
            _enclose(boxes, first * LANES + box, advance(source, box * stride), upper)
        if groups <= TOP:
            return
        first, source, stride, upper, count = first + groups, advance(boxes, first * GROUP), GROUP, BLOCK, groups
