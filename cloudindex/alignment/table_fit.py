"""Fits a few points into a cloud by its grid table alone: cheap, and right to within about half a cell."""

from typing import Any

import numpy as np

from cloudindex.alignment.icp import UNKNOWNS, solve, take_step
from cloudindex.alignment.pose import POSE_SIZE, copy_values, move_blocks, scale_of
from cloudindex.distance.tree import BLOCK
from cloudindex.hashing.table import QUANTUM, STEP, clamp, edges_at, ends_of, place_in_cells, read_header
from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import pointer, scratch
from cloudindex.kernels.vector import LANES, load, maximum, muladd, reciprocal, spread, sqrt, store, total

BLUR = 0.15  # About this share of a cell is what a table adds to the distance of a point near its cloud.
DAMPING = 0.02  # Keeps a step short along surfaces, where the distance does not change.
SETTLED = 0.01  # A step that gains less than this share is the last.


@inline
def cell_size(table: int) -> float:
    """The mean side of a table's cells."""
    header = pointer(table, np.float32)
    return (np.float64(header[STEP]) + header[STEP + 1] + header[STEP + 2]) / 3


@inline
def _along_z(edge: Any, share: Any) -> Any:
    low, high = ends_of(edge)
    return muladd(high - low, share, low), high - low


@helper
def _distances_and_slopes(table: Any, size: int, points: Any, blocks: int, centre: Any, unit: float, out: Any) -> None:
    """For up to 8 blocks that are measured from `centre`: the distances times `unit`, then their three slopes.

    Each takes 128 places of `out`.
    """
    header, shape, axes = read_header(table, size)
    offsets, shares = scratch(np.uint32, 256), scratch(np.float32, 384)
    places, beyond = scratch(np.float32, 48), scratch(np.float32, 384)
    for block in range(blocks):
        for axis in range(3):
            values = load(points, block * BLOCK + axis * LANES) + centre[axis]
            place = clamp(axes[axis], values)[0]
            store(places, axis * LANES, place)
            store(beyond, block * BLOCK + axis * LANES, (values - axes[axis][0] - place * axes[axis][1]) * unit)
        place_in_cells(shape, load(places, 0), load(places, 16), load(places, 32), block, shares, offsets)
    quantum = header[QUANTUM]
    for at in range(0, blocks * LANES, LANES):
        u, v, w = load(shares, 3 * at), load(shares, 3 * at + 16), load(shares, 3 * at + 32)
        edges = edges_at(table, shape, offsets, at)
        (a, da), (b, db) = _along_z(edges[0], w), _along_z(edges[1], w)
        (c, dc), (d, dd) = _along_z(edges[2], w), _along_z(edges[3], w)
        near, far, near_z = muladd(b - a, v, a), muladd(d - c, v, c), muladd(db - da, v, da)
        slopes = far - near, muladd(d - c - b + a, u, b - a), muladd(muladd(dd - dc, v, dc) - near_z, u, near_z)
        inside = (muladd(far - near, u, near) + 0.5) * (quantum * unit)
        x, y, z = load(beyond, 3 * at), load(beyond, 3 * at + 16), load(beyond, 3 * at + 32)
        distances = maximum(sqrt(inside * inside + x * x + y * y + z * z), 1e-9)
        store(out, at, distances)
        for axis, way in enumerate((x, y, z)):
            slope = slopes[axis] * (quantum * axes[axis][2])
            store(out, (axis + 1) * 128 + at, muladd(slope, inside, way) * reciprocal(distances))


@helper
def _normal_equations(
    points: Any, blocks: int, found: Any, unit: float, blur: float, matrix: Any, gradient: Any
) -> None:
    """Those of a step that sends the distances to `blur`, with weights that turn squares into distances."""
    terms, mass = scratch(np.float32, 1152), 0.0
    for at in range(0, blocks * LANES, LANES):
        x, y, z = load(points, 3 * at) * unit, load(points, 3 * at + 16) * unit, load(points, 3 * at + 32) * unit
        distances, a, b, c = load(found, at), load(found, 128 + at), load(found, 256 + at), load(found, 384 + at)
        root, excess = sqrt(reciprocal(maximum(distances, 4 * blur))), distances - blur
        # A distance counts in the points' own units, so growing them also divides it.
        changes = y * c - z * b, z * a - x * c, x * b - y * a, a, b, c, x * a + y * b + z * c - excess, excess
        for row in range(UNKNOWNS + 1):
            store(terms, row * 128 + at, changes[row] * root)
        mass += total(root * root)
    for row in range(UNKNOWNS):
        for column in range(row, UNKNOWNS + 1):
            sums = spread(np.float32(0))
            for at in range(0, blocks * LANES, LANES):
                sums = muladd(load(terms, row * 128 + at), load(terms, column * 128 + at), sums)
            if column < UNKNOWNS:
                matrix[row * UNKNOWNS + column] = matrix[column * UNKNOWNS + row] = total(sums)
            else:
                gradient[row] = total(sums)
        matrix[row * (UNKNOWNS + 1)] += DAMPING * mass * (1 if 3 <= row < 6 else 0.3)


@helper
def fit_to_table(
    table: Any, centre: Any, points: Any, blocks: int, limits: Any, steps: int, enough: float, pose: Any
) -> float:
    """Improve a pose that takes points into a cloud, measured from its `centre`. Returns their mean distance.

    That is in the points' units. `table` is an address and a size, and `limits` are as in `refine_pose`. A pose
    that is still beyond `enough` after one step is left.
    """
    free, size, _, _ = limits
    moved, found, origin = scratch(np.float32, 384), scratch(np.float32, 512), scratch(np.float64, 3)
    trial, matrix = scratch(np.float64, 12), scratch(np.float64, 49)
    gradient, step = scratch(np.float64, 7), scratch(np.float64, 7)
    origin[0] = origin[1] = origin[2] = 0
    copy_values(pose, trial, POSE_SIZE)
    best, blur, share = np.inf, BLUR * cell_size(table[0]) / size, 1.0
    for number in range(steps + 1):
        move_blocks(points, blocks, origin, trial, moved)
        _distances_and_slopes(pointer(table[0], np.uint8), table[1], moved, blocks, centre, 1 / size, found)
        sums = load(found, 0)
        for block in range(1, blocks):
            sums += load(found, block * LANES)
        value = max(total(sums) / (blocks * LANES) - blur, 0.1 * blur) * size / scale_of(trial)
        improved, settled = value < best, best * (1 - SETTLED) < value < best
        if improved:
            best = value
            copy_values(trial, pose, POSE_SIZE)
        if (
            settled
            or number == steps
            or best == np.inf
            or (number > 0 and best > enough)
            or (share < 1 and not improved)
        ):
            break
        if improved:
            _normal_equations(moved, blocks, found, 1 / size, blur, matrix, gradient)
            solve(matrix, gradient, free, step)
        share = 1.0 if improved else 0.4
        take_step(step, share, limits, pose, step, trial)
    return best
