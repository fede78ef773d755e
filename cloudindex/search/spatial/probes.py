"""Coarse Chamfer distances: each cloud's probes, looked up in the other's tables."""

from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.distance.objective import Objective
from cloudindex.hashing.table import BIAS
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Point
from cloudindex.kernels.vector import LANES, load, muladd, spread, total
from cloudindex.search.spatial.layout import (
    COARSE_AT,
    COUNT,
    MIDDLE_AT,
    PROBE_BLOCKS,
    SKETCH,
    SKETCH_SIZE,
    STRAY_SHARE,
    fine_rows,
    finest_tables,
    in_units,
    load_probes,
    look_up,
    middle_tables,
    shift_between,
)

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


@kernel
def coarse_chamfer(
    counter: np.ndarray,
    sketches: np.ndarray,
    origins: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    fine: np.ndarray,
    query: np.ndarray,
    origin: np.ndarray,
    objective: Objective,
    out: np.ndarray,
) -> None:
    """A score for each of the rows. `fine` has the address of each one's fine table, or no rows."""
    metric, forward, backward, summed = objective
    own = finest_tables(query)
    for first in tasks(counter, len(rows), STRIDE):
        for place in range(first, min(first + STRIDE, len(rows))):
            row = rows[place]
            coming = sketches[rows[min(place + 1, len(rows) - 1)]]
            score = 0.0
            for side in range(1 - forward, 1 + backward):
                # Each side asks for its own part of the next sketch, which spreads the requests out.
                for line in range(0 if side else MIDDLE_AT, COARSE_AT if side else SKETCH_SIZE, 64):
                    prefetch(pointer(coming, np.uint8), line)
                source = sketches[row]
                tables = own
                bias = 0.0
                if side == 0:
                    source = query[SKETCH]
                    tables = middle_tables(sketches[row])
                    bias = BIAS_SHARE * pointer(tables[0], np.float32)[BIAS]
                    if len(fine) and fine_rows(counts[row]):
                        tables = (fine[place, 0], fine_rows(counts[row]) * 64, tables[2])
                        bias = 0.0
                mean = probe_mean(source, shift_between(origins, row, origin, 1 - 2 * side), tables, metric) - bias
                score += mean * ((counts[row] if side else query[COUNT]) if summed else 1)
            out[place] = score if score == score else np.inf
