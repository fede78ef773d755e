"""Coarse Chamfer distances: each cloud's probes, looked up in the other's tables."""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.hashing.table import BIAS
from cloudindex.kernels.jit import entry_kernel, inline
from cloudindex.kernels.memory import pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Point
from cloudindex.kernels.vector import LANES, load, muladd, spread, total
from cloudindex.search.spatial.layout import (
    COARSE_AT,
    MIDDLE_AT,
    PROBE_BLOCKS,
    SKETCH_SIZE,
    STRAY_SHARE,
    fine_rows,
    finest_tables,
    in_units,
    load_probes,
    look_up,
    middle_tables,
)
from cloudindex.search.spatial.query import metric_of, query_at, shift_of
from cloudindex.search.state import request_at

STRIDE = 32
# A middle table overstates small distances. Taking off this share of its bias evens that out.
BIAS_SHARE = 0.5


@inline
def probe_mean(sketch: int, shift: Point, tables: Any, metric: PointMetric) -> float:
    """The mean crude distance from a sketch's probes, moved by `shift`, to another cloud."""
    points, distances = scratch(np.float32, 768), scratch(np.float32, 256)
    stray = pointer(sketch, np.float32)[STRAY_SHARE]
    last = PROBE_BLOCKS - 1
    load_probes(sketch, shift, points)
    look_up(tables, points, last + (stray > 0), metric, True, distances)
    sums = spread(np.float32(0))
    for block in range(last + (stray > 0)):
        weight = stray if block == last else (1 - stray) / last
        sums = muladd(in_units(load(distances, block * LANES), metric), weight, sums)
    return total(sums) / LANES


@entry_kernel
def coarse_chamfer(counter: int, arguments: int) -> int:
    """A score for each of the rows. It is from their fine tables if the request's `variant` is set."""
    request = request_at(arguments)
    for first in tasks(counter, request.count, STRIDE):
        query, handle = query_at(request.query), pointer(request.query, np.int64)
        metric, own, sketches = metric_of(query), finest_tables(handle), query.stored.sketches
        for place in range(first, min(first + STRIDE, request.count)):
            row = request.rows[place]
            count = query.stored.counts[row]
            coming = sketches[request.rows[min(place + 1, request.count - 1)]]
            later = request.rows[min(place + 3, request.count - 1)]
            prefetch(sketches, later)
            prefetch(query.stored.counts, later)
            prefetch(query.stored.origins, 3 * later + 1)
            score = 0.0
            for side in range(1 - query.forward, 1 + query.backward):
                # Each side asks for its own part of the next sketch, which spreads the requests out.
                for line in range(0 if side else MIDDLE_AT, COARSE_AT if side else SKETCH_SIZE, 64):
                    prefetch(pointer(coming, np.uint8), line)
                source = sketches[row]
                tables = own
                bias = 0.0
                if side == 0:
                    source = query.sketch
                    tables = middle_tables(sketches[row])
                    bias = BIAS_SHARE * pointer(tables[0], np.float32)[BIAS]
                    if request.variant and fine_rows(count):
                        fetched = pointer(request.fetched, np.int64)
                        fine = fetched[place] if request.fetched else query.stored.grids[row]
                        tables = (fine, fine_rows(count) * 64, tables[2])
                        bias = 0.0
                mean = probe_mean(source, shift_of(query, row, side), tables, metric) - bias
                score += mean * ((count if side else query.count) if query.summed else 1)
            request.values[place] = score if score == score else np.inf
    return 1
