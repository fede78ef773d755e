"""Exact distances between a query and stored 3-D clouds."""

from typing import Any

import numpy as np

from cloudindex.distance.tree_search import distance_sum
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, data, next_task, prefetch
from cloudindex.kernels.vector import LANES
from cloudindex.search.spatial.estimate import block_weights
from cloudindex.search.spatial.layout import COUNT, finest_tables, most_points, shift_between, tree_of

PARTS = 8  # A cloud that may be pruned is measured in this many interleaved parts.
FEWEST = 32  # Blocks that must be measured before their errors are trusted to speak for the rest.
PRUNE_REACH = 3.0  # Standard errors by which the projected distance must exceed the limit.


@inline
def _measure_part(source: Any, shift: Any, target: Any, metric: int, part: int, parts: int, sums: Any) -> None:
    """Replace the sums of one block in every `parts`, a power of two, by their exact ones."""
    blocks, _, count = tree_of(source)
    tree, size = tree_of(target), (count + 15) >> 4
    for run in range((size + parts - 1) // parts):
        # The target is read in no order, so it is fetched ahead while the first blocks are done.
        for line in range(32 * run, min(32 * run + 32, 3 * min(tree[2] >> 4, 2048)) if part == 0 else 0):
            prefetch(tree[0], line * LANES)
        block = _block_of_part(run, part, parts)
        if block < size:
            sums[block] = distance_sum(tree, blocks, block, count, shift, metric)


@inline
def _block_of_part(run: int, part: int, parts: int) -> int:
    """A part's block in a run. It varies with the run, since blocks at one place in their runs are alike."""
    return run * parts + ((5 * part + (run * 2654435761 >> 13)) & (parts - 1))


@inline
def _project(sums: Any, crude: Any, size: int, done: int) -> tuple[float, float]:
    """The sum over all blocks, and its variance, from the exact parts and how far their crude sums were off."""
    result = misses = squares = seen = unseen = cap = 0.0
    for block in range(size):
        cap += crude[block] * (4 / size)
    for run in range((size + PARTS - 1) // PARTS):
        for part in range(PARTS):
            block = _block_of_part(run, part, PARTS)
            if block < size:
                # A few far blocks must not carry the projection before they have been measured.
                guess = min(np.float64(crude[block]), cap)
                miss = sums[block] - guess if part < done else 0.0
                unseen += 0.0 if part < done else guess * guess
                result, misses, squares, seen = (
                    result + guess,
                    misses + miss,
                    squares + miss * miss,
                    seen + (part < done),
                )
    if seen < FEWEST:
        return 0.0, 0.0
    variance = (squares / seen - (misses / seen) ** 2) * size * (size - seen) / (seen - 1)
    # However well the measured blocks were guessed, each of the others may be off by a good part.
    return result + misses / seen * size, max(variance, 0.3**2 * unseen)


@kernel
def measure_all(
    counter: Any, handles: Any, origins: Any, query: Any, origin: Any, metric: int, weights: Any, limit: float, out: Any
) -> None:
    """Each cloud's forward and backward sum, where their weight is not 0, and then a 0: `out` is (clouds, 3).

    With a finite `limit`, a cloud is given up once it is clearly headed beyond it. Its sums are
    then projections, followed by a 1. Unlike samples, the parts measured so far are not wasted on a winner.
    """
    size = most_points(handles, query) // 16 + LANES
    exact, rough, parts = np.empty(2 * size), np.empty(2 * size, np.float32), PARTS if limit < np.inf else 1
    while True:
        task = next_task(counter)
        place = task if parts > 1 else task >> 1
        if place >= len(handles):
            return
        cloud = advance(data(handles), place * handles.shape[1])
        for part in range(parts):
            projected = variance = 0.0
            for side in range(2):
                if weights[place, side] == 0 or (parts == 1 and side != task & 1):
                    continue
                source, target = (cloud, data(query)) if side else (data(query), cloud)
                shift, blocks = shift_between(origins, place, origin, 1 - 2 * side), (source[COUNT] + 15) >> 4
                sums, crude = advance(data(exact), side * size), advance(data(rough), side * size)
                if part == 0 and parts > 1:
                    block_weights(source, shift, finest_tables(target), metric, crude)
                _measure_part(source, shift, target, metric, part, parts, sums)
                value, scatter = _project(sums, crude, blocks, part + 1) if part < parts - 1 else (0.0, 0.0)
                for block in range(blocks if part == parts - 1 else 0):
                    value += sums[block]
                out[place, side] = value
                projected, variance = (
                    projected + weights[place, side] * value,
                    variance + weights[place, side] ** 2 * scatter,
                )
            if part < parts - 1 and projected - PRUNE_REACH * np.sqrt(variance) > limit:
                out[place, 2] = 1
                break
