"""Fits a few points into a cloud by its grid table alone: cheap, and right to within about half a cell."""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import POSE_SIZE, Pose, copy_values, move, scale_of
from cloudindex.alignment.steps import Freedom, NormalEquations, add_residuals, clear, damp, solve, take_step
from cloudindex.distance.blocks import NO_SHIFT, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.hashing.table import QUANTUM, STEP, clamp, edges_at, ends_of, place_in_cells, read_header
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import pointer, scratch
from cloudindex.kernels.types import Address, Blocks, Floats, Lanes
from cloudindex.kernels.vector import (
    LANES,
    if_below,
    load,
    maximum,
    minimum,
    muladd,
    reciprocal,
    spread,
    sqrt,
    store,
    total,
)

BLUR = 0.15  # About this share of a cell is what a table adds to the distance of a point near its cloud.
LEAST_REACH = 1.5  # Cells. With less, a start that is a little off has nothing to pull it in.
DAMPING = 0.02  # Keeps a step short along surfaces, where the distance does not change. More slows the fit.
SETTLED = 0.01  # A step that gains less than this share is the last.
RETREAT = 0.4  # The share of a step that is tried after the whole one has failed.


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


@helper
def _look_up(table: CentredTable, points: Blocks, blocks: int, unit: float, distances: Floats, slopes: Blocks) -> None:
    """The points' distances to the cloud times `unit`, and the gradients of those."""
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
        store(distances, block * LANES, lengths)
        for axis, way in enumerate((x, y, z)):
            slope = rises[axis] * (header[QUANTUM] / header[STEP + axis])
            store(slopes, block * BLOCK + axis * LANES, muladd(slope, inside, way) * reciprocal(lengths))


@helper
def _fill_equations(
    points: Blocks,
    blocks: int,
    distances: Floats,
    slopes: Blocks,
    unit: float,
    blur: float,
    cutoff: float,
    out: NormalEquations,
) -> None:
    """Those of a step that sends the distances to `blur`, with weights that turn squares into distances."""
    weights = scratch(np.float32, 128)
    mass = 0.0
    for at in range(0, blocks * LANES, LANES):
        store(weights, at, if_below(load(distances, at), cutoff, reciprocal(maximum(load(distances, at), 4 * blur)), 0))
        store(distances, at, load(distances, at) - blur)
        mass += total(load(weights, at))
    clear(out)
    add_residuals(points, blocks, distances, slopes, weights, unit, out)
    damp(out, DAMPING * mass)


@helper
def fit_to_table(
    table: CentredTable, points: Blocks, blocks: int, freedom: Freedom, steps: int, hopeless: float, pose: Pose
) -> float:
    """Improve a pose that takes points into a cloud. Returns their mean distance, in the points' units.

    It gives up on a pose that is still beyond `hopeless` after one step.
    """
    moved, slopes, distances = scratch(np.float32, 384), scratch(np.float32, 384), scratch(np.float32, 128)
    equations = NormalEquations(matrix=scratch(np.float64, 49), gradient=scratch(np.float64, 7))
    step = scratch(np.float64, 7)
    trial = scratch(np.float64, 12)
    copy_values(pose, trial, POSE_SIZE)
    blur = blur_of(table) / freedom.size
    cutoff = cutoff_of(table) / freedom.size
    best = np.inf
    has_improved = True
    for number in range(steps + 1):
        move(points, blocks, trial, moved)
        _look_up(table, moved, blocks, 1 / freedom.size, distances, slopes)
        sums = spread(np.float32(0))
        for block in range(blocks):
            sums += minimum(load(distances, block * LANES), cutoff)
        distance = max(total(sums) / (blocks * LANES) - blur, 0.1 * blur) * freedom.size / scale_of(trial)
        is_done = best * (1 - SETTLED) < distance < best or not (distance < best or has_improved)
        has_improved = distance < best
        if has_improved:
            best = distance
            copy_values(trial, pose, POSE_SIZE)
        if is_done or number == steps or best == np.inf or (number > 0 and best > hopeless):
            break
        if has_improved:
            _fill_equations(moved, blocks, distances, slopes, 1 / freedom.size, blur, cutoff, equations)
            solve(equations, freedom.is_free, step)
        take_step(step, 1.0 if has_improved else RETREAT, freedom, pose, trial)
    return best
