"""Fits a few points into a cloud by its grid table alone: cheap, and right to within about half a cell."""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.hashing.table import QUANTUM, STEP, clamp, edges_at, ends_of, place_in_cells, read_header
from cloudindex.kernels.jit import as_single, helper, inline
from cloudindex.kernels.memory import pointer, scratch
from cloudindex.kernels.types import Address, Blocks, Floats, Lanes
from cloudindex.kernels.vector import (
    LANES,
    load,
    maximum,
    muladd,
    reciprocal,
    spread,
    sqrt,
    store,
)
from cloudindex.poses.fit.optimiser import TO_SURFACE, Pairs, Schedule, capped, optimiser, pairs_in
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.geometry.pose import Pose, move

BLUR = 0.15  # About this share of a cell is what a table adds to the distance of a point near its cloud.
LEAST_REACH = 1.5  # Cells. With less, a start that is a little off has nothing to pull it in.
DAMPING = 0.02  # See `Schedule`.
MOST_BLOCKS = 8  # Of the points that are fitted.


class CentredTable(NamedTuple):
    """A cloud's table, for points that are measured from the cloud's centre."""

    address: Address
    size: int
    centre: Floats
    reach: float
    """A point that is further from the cloud than this counts no more, and does not pull."""


@inline
def blur_of(table: CentredTable) -> float:
    """What the table adds to the distance of a point near its cloud."""
    header = pointer(table.address, np.float32)
    return BLUR * (np.float64(header[STEP]) + header[STEP + 1] + header[STEP + 2]) / 3


@inline
def cutoff_of(table: CentredTable) -> float:
    """Its reach, or as near to that as the table can tell."""
    return max(table.reach, LEAST_REACH / BLUR * blur_of(table))


@inline
def _along_z(edge: Lanes, share: Lanes) -> tuple[Lanes, Lanes]:
    low, high = ends_of(edge)
    return muladd(high - low, share, low), high - low


class _InTable(NamedTuple):
    table: CentredTable
    points: Blocks
    size: float


@helper
def _match(target: _InTable, pose: Pose, effort: int, pairs: Pairs) -> bool:
    table, points, blocks = target.table, pairs.points, pairs.blocks
    unit, blur = 1 / target.size, blur_of(table)
    move(target.points, blocks, pose, points)
    cells = pointer(table.address, np.uint8)
    header, shape, axes = read_header(cells, table.size)
    offsets = scratch(np.uint32, 256)
    shares, outside, places = scratch(np.float32, 384), scratch(np.float32, 384), scratch(np.float32, 48)
    for block in range(blocks):
        for axis in range(3):
            start, step, _, _, _ = axes[axis]
            values = load(points, block * BLOCK + axis * LANES) + table.centre[axis]
            place, _ = clamp(axes[axis], values)
            store(places, axis * LANES, place)
            store(outside, block * BLOCK + axis * LANES, (values - start - place * step) * unit)
        place_in_cells(shape, load(places, 0), load(places, 16), load(places, 32), block, shares, offsets)
    for block in range(blocks):
        u, v, w = load_block(shares, block, NO_SHIFT)
        edges = edges_at(cells, shape, offsets, block * LANES)
        (a, da), (b, db) = _along_z(edges[0], w), _along_z(edges[1], w)
        (c, dc), (d, dd) = _along_z(edges[2], w), _along_z(edges[3], w)
        near, far, near_z = muladd(b - a, v, a), muladd(d - c, v, c), muladd(db - da, v, da)
        rises = far - near, muladd(d - c - b + a, u, b - a), muladd(muladd(dd - dc, v, dc) - near_z, u, near_z)
        inside = (muladd(far - near, u, near) + 0.5) * (header[QUANTUM] * unit)
        x, y, z = load_block(outside, block, NO_SHIFT)
        lengths = maximum(sqrt(inside * inside + x * x + y * y + z * z), 1e-9)
        store(pairs.distances, block * LANES, maximum(lengths * target.size - blur, 0.1 * blur))
        store(pairs.masses, block * LANES, spread(as_single(1 / (blocks * LANES))))
        for axis, way in enumerate((x, y, z)):
            slope = rises[axis] * (header[QUANTUM] / header[STEP + axis])
            store(pairs.directions, block * BLOCK + axis * LANES, muladd(slope, inside, way) * reciprocal(lengths))
    return True


_optimise = optimiser(_match, TO_SURFACE, capped)


@helper
def fit_to_table(
    table: CentredTable, points: Blocks, freedom: Freedom, steps: int, hopeless: float, pose: Pose
) -> float:
    """Improve a pose that takes a block of points for each step into a cloud. Returns their mean distance."""
    pairs = pairs_in(scratch(np.float32, 1024), min(steps, MOST_BLOCKS))
    cutoff = cutoff_of(table) - blur_of(table)
    schedule = Schedule(steps=steps, damping=DAMPING, momentum=0.0, cutoff=cutoff, narrowing=1.0, hopeless=hopeless)
    return _optimise(_InTable(table, points, freedom.size), pairs, freedom, schedule, pose)
