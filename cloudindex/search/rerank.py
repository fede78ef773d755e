"""Exact distances between a query and stored 3-D clouds."""

from typing import Any

import numpy as np

from cloudindex.distance.nearest import block_sum, load_block, nearest_block
from cloudindex.distance.pair import tree_distances
from cloudindex.distance.tree import plant
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import advance, claim, data, prefetch
from cloudindex.kernels.vector import LANES
from cloudindex.search.collection import Record
from cloudindex.search.layout import shift_between, tree_of
from cloudindex.search.prepare import restore


@kernel
def measure_all(
    ticket: Any, handles: Any, origins: Any, query: Any, origin: Any, metric: int, weights: Any, out: Any
) -> None:
    """The forward and backward sums (clouds, 2), where their weight is not 0."""
    while True:
        task = claim(ticket)
        if task >= 2 * len(handles):
            return
        place, side = task >> 1, task & 1
        if weights[place, side]:
            cloud = advance(data(handles), place * handles.shape[1])
            source, target = (cloud, data(query)) if side else (data(query), cloud)
            blocks, _, count = tree_of(source)
            shift = shift_between(origins, place, origin, 1 - 2 * side)
            tree, result = tree_of(target), 0.0
            for block in range((count + 15) >> 4):
                # The target is read in no order, so it is fetched ahead, in its first sixteenth of the time.
                for line in range(48 * block, min(48 * block + 48, 3 * min(tree[2] >> 4, 2048))):
                    prefetch(tree[0], line * LANES)
                x, y, z = load_block(blocks, block, shift)
                result += block_sum(nearest_block(tree, x, y, z, metric), block, count)
            out[place, side] = result


def measure_precisely(query: Record, cloud: Record, metric: int, weights: np.ndarray, threads: int) -> float:
    """One distance in float64 throughout, for pairs that float32 arithmetic would blur."""
    trees = [plant(restore(record, 3, about=query["origins"][0])) for record in (query, cloud)]
    return float(
        sum(
            weight * tree_distances(trees[side], trees[1 - side], metric, threads).sum()
            for side, weight in enumerate(weights)
            if weight
        )
    )
