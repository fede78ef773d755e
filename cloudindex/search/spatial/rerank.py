"""Exact distances between a query and stored 3-D clouds."""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import block_sum, gather_blocks, prefetch_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import WAVE, distance_sums
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import advance, data, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Floats, Integers, Point
from cloudindex.kernels.vector import LANES, load
from cloudindex.search.spatial.layout import (
    COUNT,
    finest_tables,
    in_units,
    look_up,
    most_points,
    shift_between,
    tree_of,
)

PARTS = 8  # A cloud that may be pruned is measured in this many interleaved parts.
FEWEST = 32  # Blocks that must be measured before their errors are trusted to speak for the rest.
PRUNE_REACH = 3.0  # Standard errors by which the projected distance must exceed the limit.
LEAST_MISS = 0.2  # However well the measured blocks were guessed, each of the others may be off by this share.
# A side's tally: the sum of all guesses, that of the squares of the unmeasured ones, and what the others showed.
GUESSED, UNSEEN, SEEN, MISSES, SQUARES, TALLY_SIZE = range(6)


@inline
def _measure_part(
    source: Integers, shift: Point, target: Integers, metric: PointMetric, part: int, parts: int, sums: Floats
) -> None:
    """Replace the sums of one block in every `parts`, a power of two, by their exact ones."""
    blocks, _, count = tree_of(source)
    tree = tree_of(target)
    size = (count + 15) >> 4
    chosen = scratch(np.int64, 256)
    runs = (size + parts - 1) // parts
    # The target is read in no order, so it is fetched ahead.
    for line in range(3 * min(tree[2] >> 4, 1024) if part == 0 else 0):
        prefetch(tree[0], line * LANES)
    for first in range(0, runs, 8 * WAVE):
        taken = 0
        for run in range(first, min(first + 8 * WAVE, runs)):
            chosen[taken] = _block_of_part(run, part, parts)
            taken += chosen[taken] < size
        distance_sums(tree, blocks, count, shift, chosen, taken, metric, sums)


@inline
def _block_of_part(run: int, part: int, parts: int) -> int:
    """A part's block in a run. It varies with the run, since blocks at one place in their runs are alike."""
    return run * parts + ((5 * part + (run * 2654435761 >> 13)) & (parts - 1))


@helper
def _guess_sums(
    source: Integers, shift: Point, tables: Any, metric: PointMetric, guesses: Floats
) -> tuple[float, float]:
    """Give each block the sum of its points' crude distances. Returns their total, and that of their squares."""
    blocks, _, count = tree_of(source)
    points = scratch(np.float32, 768)
    crude = scratch(np.float32, 256)
    size = (count + 15) >> 4
    cap = 0.0
    for first in range(0, size, RUN):
        run = min(RUN, size - first)
        for block in range(first + RUN, first + 2 * RUN):
            prefetch_block(blocks, block)
        gather_blocks(advance(blocks, first * BLOCK), BLOCK, run, shift, points)
        look_up(tables, points, run, metric, False, crude)
        for slot in range(run):
            guesses[first + slot] = block_sum(in_units(load(crude, slot * LANES), metric), first + slot, count)
            cap += guesses[first + slot] * (4 / size)
    result = squares = 0.0
    for block in range(size):
        # A few far blocks must not carry the projection before they have been measured.
        guesses[block] = min(guesses[block], cap)
        result = result + guesses[block]
        squares = squares + guesses[block] ** 2
    return result, squares


@inline
def _project(sums: Floats, guesses: Floats, size: int, part: int, tally: Floats) -> tuple[float, float]:
    """The sum over all blocks, and its variance, from how far the guesses were off in the parts up to this one."""
    for run in range((size + PARTS - 1) // PARTS):
        block = _block_of_part(run, part, PARTS)
        if block < size:
            miss = sums[block] - guesses[block]
            tally[SEEN], tally[UNSEEN] = tally[SEEN] + 1, tally[UNSEEN] - guesses[block] ** 2
            tally[MISSES], tally[SQUARES] = tally[MISSES] + miss, tally[SQUARES] + miss * miss
    seen = tally[SEEN]
    if seen < FEWEST:
        return 0.0, 0.0
    variance = (tally[SQUARES] / seen - (tally[MISSES] / seen) ** 2) * size * (size - seen) / (seen - 1)
    return tally[GUESSED] + tally[MISSES] / seen * size, max(variance, LEAST_MISS**2 * tally[UNSEEN])


@kernel
def measure_all(
    counter: np.ndarray,
    handles: np.ndarray,
    origins: np.ndarray,
    query: np.ndarray,
    origin: np.ndarray,
    metric: PointMetric,
    weights: np.ndarray,
    limit: float,
    out: np.ndarray,
) -> None:
    """Each cloud's forward and backward sum, where their weight is not 0, and then a 0: `out` is (clouds, 3).

    With a finite `limit`, a cloud is given up once it is clearly headed beyond it. Its sums are
    then projections, followed by a 1. Unlike samples, the parts measured so far are not wasted on a winner.
    """
    size = most_points(handles, query) // 16 + LANES
    exact = np.empty(2 * size)
    rough = np.empty(2 * size)
    parts = PARTS if limit < np.inf else 1
    tallies = scratch(np.float64, 10)
    for task in tasks(counter, len(handles) * (1 if parts > 1 else 2), 1):
        place = task if parts > 1 else task >> 1
        cloud = advance(data(handles), place * handles.shape[1])
        for part in range(parts):
            projected = variance = 0.0
            for side in range(2):
                if weights[place, side] == 0 or (parts == 1 and side != task & 1):
                    continue
                source, target = (cloud, data(query)) if side else (data(query), cloud)
                shift = shift_between(origins, place, origin, 1 - 2 * side)
                blocks = (source[COUNT] + 15) >> 4
                sums, crude = advance(data(exact), side * size), advance(data(rough), side * size)
                tally = advance(tallies, side * TALLY_SIZE)
                if part == 0 and parts > 1:
                    tally[GUESSED], tally[UNSEEN] = _guess_sums(source, shift, finest_tables(target), metric, crude)
                    tally[SEEN] = tally[MISSES] = tally[SQUARES] = 0
                _measure_part(source, shift, target, metric, part, parts, sums)
                value, scatter = _project(sums, crude, blocks, part, tally) if part < parts - 1 else (0.0, 0.0)
                for block in range(blocks if part == parts - 1 else 0):
                    value += sums[block]
                out[place, side] = value
                projected = projected + weights[place, side] * value
                variance = variance + weights[place, side] ** 2 * scatter
            if part < parts - 1 and projected - PRUNE_REACH * np.sqrt(variance) > limit:
                out[place, 2] = 1
                break
