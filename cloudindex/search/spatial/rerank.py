"""Exact distances between a query and stored 3-D clouds."""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.blocks import block_sum, gather_blocks, prefetch_block
from cloudindex.distance.tree import BLOCK
from cloudindex.distance.tree_search import WAVE, distance_sums
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import entry_kernel, helper, inline
from cloudindex.kernels.memory import advance, data, increase, keep_alive, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Floats, Integers, Point
from cloudindex.kernels.vector import LANES, load
from cloudindex.search.comparer import moved_by_rounding
from cloudindex.search.spatial.layout import (
    COUNT,
    finest_tables,
    in_units,
    look_up,
    tree_of,
)
from cloudindex.search.spatial.query import (
    Query,
    load_handle,
    metric_of,
    most_blocks,
    point_rounding,
    query_at,
    shift_of,
    weight_of,
)
from cloudindex.search.state import Request, request_at

PARTS = 8  # A cloud that may be pruned is measured in this many interleaved parts.
CHOSEN = 4 * WAVE  # Blocks that are listed at a time, so that each wave can fetch the next.
FEWEST = 32  # Blocks that must be measured before their errors are trusted to speak for the rest.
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
    chosen = scratch(np.int64, CHOSEN)
    runs = (size + parts - 1) // parts
    # The target is read in no order, so it is fetched ahead.
    for line in range(3 * min(tree[2] >> 4, 1024) if part == 0 else 0):
        prefetch(tree[0], line * LANES)
    for first in range(0, runs, CHOSEN):
        taken = 0
        for run in range(first, min(first + CHOSEN, runs)):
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


@inline
def _conclude(request: Request, place: int) -> None:
    """Turn a cloud's two sums, which are its value and its error so far, into its distance and that one's rounding."""
    query, row = query_at(request.query), request.rows[place]
    own = query.count if query.forward and not query.summed else 1
    theirs = query.stored.counts[row] if query.backward and not query.summed else 1
    # With one division, as in `Objective.combine`, equal means are equal.
    distance = (request.values[place] * theirs + request.errors[place] * own) / (own * theirs)
    request.values[place], request.errors[place] = distance, _rounding(query, row, max(distance, 0.0))


@helper
def _rounding(query: Query, row: int, distance: float) -> float:
    mass = weight_of(query, row, 0) * query.count + weight_of(query, row, 1) * query.stored.counts[row]
    each = point_rounding(query, row)
    return moved_by_rounding(distance, each, mass, query.is_squared) if each else 0.0


@entry_kernel
def measure_all(counter: int, arguments: int) -> int:
    """Each cloud's distance, and how far rounding may have moved it.

    With a finite limit, a cloud is given up once it is clearly headed beyond it, and its distance is then a projection.
    Unlike samples, the parts measured so far are not wasted on a winner. Without one, each direction is a task.
    """
    request = request_at(arguments)
    size = most_blocks(request)
    buffer = np.empty(4 * size)
    parts = PARTS if request.limit < np.inf else 1
    tallies, cloud = scratch(np.float64, 10), scratch(np.int64, 8)
    for task in tasks(counter, request.count * (1 if parts > 1 else 2), 1):
        query, own = query_at(request.query), pointer(request.query, np.int64)
        place = task if parts > 1 else task >> 1
        row, metric = request.rows[place], metric_of(query)
        limit = request.limit + _rounding(query, row, request.limit)
        load_handle(request, place, cloud)
        for part in range(parts):
            projected = variance = 0.0
            for side in range(1, -1, -1):  # The way back reads the cloud in order, which readies it as a target.
                if parts == 1 and side == task & 1:
                    continue
                value = scatter = 0.0
                weight = weight_of(query, row, side)
                if weight:
                    source, target = (cloud, own) if side else (own, cloud)
                    shift = shift_of(query, row, side)
                    blocks = (source[COUNT] + 15) >> 4
                    sums, crude = advance(data(buffer), side * size), advance(data(buffer), (2 + side) * size)
                    tally = advance(tallies, side * TALLY_SIZE)
                    if part == 0 and parts > 1:
                        tally[GUESSED], tally[UNSEEN] = _guess_sums(source, shift, finest_tables(target), metric, crude)
                        tally[SEEN] = tally[MISSES] = tally[SQUARES] = 0
                    _measure_part(source, shift, target, metric, part, parts, sums)
                    value, scatter = _project(sums, crude, blocks, part, tally) if part < parts - 1 else (0.0, 0.0)
                    for block in range(blocks if part == parts - 1 else 0):
                        value += sums[block]
                (request.errors if side else request.values)[place] = value
                projected = projected + weight * value
                variance = variance + weight**2 * scatter
            if part < parts - 1 and projected - request.caution * np.sqrt(variance) > limit:
                request.marks[place] = -1
                break
        if parts > 1 or increase(request.marks, place, 1):  # Of a cloud's two tasks, the later one concludes.
            _conclude(request, place)
    keep_alive(buffer)
    return 1
