"""Exact distances between a query and stored 3-D clouds."""

import numpy as np

from cloudindex.distance.tree_search import distance_total
from cloudindex.kernels.jit import entry_kernel
from cloudindex.kernels.memory import increase, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.vector import LANES
from cloudindex.search.comparer import moved_by_rounding
from cloudindex.search.spatial.layout import COUNT, tree_of
from cloudindex.search.spatial.query import (
    distance_of,
    load_handle,
    metric_of,
    point_rounding,
    query_at,
    shift_of,
    weight_of,
)
from cloudindex.search.state import request_at

FETCHED_BLOCKS = 1024  # Of a target, which is read in no order. More would push the first out of the cache.


@entry_kernel
def measure_all(counter: int, arguments: int) -> int:
    """Each cloud's distance, and how far rounding may have moved it. Each direction is a task."""
    request = request_at(arguments)
    cloud = scratch(np.int64, 8)
    for task in tasks(counter, 2 * request.count, 1):
        query, own = query_at(request.query), pointer(request.query, np.int64)
        place, side = task >> 1, ~task & 1  # The way back reads the cloud in order, which readies it as a target.
        row, summed = request.rows[place], 0.0
        if weight_of(query, row, side):
            load_handle(request, place, cloud)
            source, target = (cloud, own) if side else (own, cloud)
            for line in range(3 * min(target[COUNT] >> 4, FETCHED_BLOCKS)):
                prefetch(tree_of(target)[0], line * LANES)
            shift = shift_of(query, row, side)
            summed = distance_total(tree_of(target), tree_of(source)[0], source[COUNT], shift, metric_of(query))
        (request.errors if side else request.values)[place] = summed
        if increase(request.marks, place, 1):  # The later of a cloud's two tasks turns the sums into the answer.
            distance = request.values[place] = distance_of(query, row, request.values[place], request.errors[place])
            mass, each = distance_of(query, row, query.count, query.stored.counts[row]), point_rounding(query, row)
            request.errors[place] = moved_by_rounding(distance, each, mass, query.is_squared) if each else 0.0
    return 1
