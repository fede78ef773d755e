"""A query and the stored clouds, as the kernels of the search's stages see them."""

from ctypes import Structure
from typing import Any

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.kernels.jit import as_bool, helper, inline
from cloudindex.kernels.memory import advance, pointer
from cloudindex.kernels.structs import Bytes, Doubles, Longs, Singles, reader_of, struct
from cloudindex.kernels.types import Integers
from cloudindex.search.spatial.layout import COUNT, FINE_SIZE, TINY, fine_rows
from cloudindex.search.state import Request


@struct
class Clouds(Structure):
    """The fields that have one row a cloud, of a collection or of a query alone."""

    counts: Longs
    origins: Doubles
    rounding: Singles
    frames: Singles
    signatures: Bytes
    sketches: Longs
    points: Longs
    grids: Longs
    """The address of each one's. A cloud without a fine table has that of its sketch again."""
    leading: Bytes
    """The features of the signatures that are compared first."""
    features: Longs
    """Which those are."""
    handles: Longs
    """The addresses of each one's arrays, if they all have a fixed place."""


@struct
class Query(Structure):
    """It starts with its own handle, so its address is also that of a handle."""

    points: int
    boxes: int
    balls: int
    grids: int
    sketch: int
    count: int
    fine_size: int
    origin: Doubles
    rounding: Singles
    frame: Singles
    signature: Bytes
    stored: Clouds
    is_unrounded: bool
    """Whether float32 holds the query and all clouds as they were given."""
    is_l1: bool
    is_l2: bool
    is_squared: bool
    cutoff: float
    forward: bool
    backward: bool
    summed: bool


query_at = reader_of(Query)


@inline
def metric_of(query: Query) -> PointMetric:
    """As the kernels of distances take it."""
    return PointMetric(as_bool(query.is_l1), as_bool(query.is_l2), as_bool(query.is_squared), query.cutoff)


@inline
def shift_of(query: Query, row: int, side: int) -> Any:
    """What moves the query into a stored cloud's frame (side 0), or the cloud into the query's (side 1)."""
    sign, own, theirs = 1 - 2 * side, query.origin, advance(query.stored.origins, 3 * row)
    return (
        np.float32(sign * (own[0] - theirs[0])),
        np.float32(sign * (own[1] - theirs[1])),
        np.float32(sign * (own[2] - theirs[2])),
    )


@inline
def weight_of(query: Query, row: int, side: int) -> float:
    """What the sum from the query to a cloud (side 0), or back (side 1), is multiplied by."""
    count = query.stored.counts[row] if side else query.count
    return (query.backward if side else query.forward) / (1 if query.summed else count)


@inline
def distance_of(query: Query, row: int, forward: float, backward: float) -> float:
    """A cloud's distance from its two sums. With one division, as in `Objective.combine`, equal means are equal."""
    own = query.count if query.forward and not query.summed else 1
    theirs = query.stored.counts[row] if query.backward and not query.summed else 1
    return (np.float64(forward) * (query.forward * theirs) + np.float64(backward) * (query.backward * own)) / (
        own * theirs
    )


@inline
def fill_handle(query: Query, row: int, addresses: Integers, handle: Integers) -> None:
    """Write a cloud's handle, from the addresses of its arrays."""
    for field in range(COUNT):
        handle[field] = addresses[field]
    handle[COUNT], handle[FINE_SIZE] = query.stored.counts[row], fine_rows(query.stored.counts[row]) * 64


@helper
def load_handle(request: Request, place: int, handle: Integers) -> None:
    """The same for a request's cloud."""
    query, row, fetched = query_at(request.query), request.rows[place], pointer(request.fetched, np.int64)
    start = advance(fetched, COUNT * place) if request.fetched else advance(query.stored.handles, COUNT * row)
    fill_handle(query, row, start, handle)


@inline
def most_blocks(query: Query, rows: Integers, count: int) -> int:
    """The most blocks that the query or any of some clouds has, with room for a whole row of balls."""
    most = query.count
    for place in range(count):
        most = max(most, query.stored.counts[rows[place]])
    return most // 16 + 16


@inline
def point_rounding(query: Query, row: int) -> float:
    """How far float32 may move one point's unsquared distance. Moving it from one origin to another rounds it too."""
    reach = np.float64(query.stored.rounding[2 * row] + query.rounding[0])
    residual = np.float64(query.stored.rounding[2 * row + 1] + query.rounding[1])
    is_moved = False
    for axis in range(3):
        is_moved |= query.stored.origins[3 * row + axis] != query.origin[axis]
    return residual + (reach < TINY) * 1e-16 + is_moved * reach * 2.0**-20
