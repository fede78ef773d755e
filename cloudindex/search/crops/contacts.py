"""Settles each candidate on the crop, and finds the point of the model that each point of the crop meets.

The steps minimise distances along the crop's normals. A scan sees one face of a board where a model has two, so the
crop's normals are the steadier ones.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.correspondences import Target, copy_point, match_in_tree
from cloudindex.alignment.pose import POSE_SIZE, SHIFT, Pose, copy_values, invert, move
from cloudindex.alignment.steps import (
    MOST_BLOCKS,
    Freedom,
    NormalEquations,
    add_residuals,
    clear,
    damp,
    solve,
    take_step,
)
from cloudindex.distance.blocks import NO_SHIFT, length, load_block, offset_of, point_at, point_lengths
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import as_bool, as_int, helper, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Blocks
from cloudindex.kernels.vector import LANES, greatest, if_below, least, load, maximum, minimum, store, total

WIDTHS = (2.0, 1.5, 1.0, 1.0, 0.7, 0.7)  # In tolerances: how far a point may be from the model and pull, in each step.
FITTED_BLOCKS = 32  # Of the crop's points. More settle a pose closer, and take longer.
OUTLINE = 12  # Blocks.
DAMPING = 0.01  # Keeps a model from sliding along a plane by chance.


class Sample(NamedTuple):
    """Points of a crop as blocks, in an order in which any first few are spread evenly."""

    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray
    tolerance: float
    size: float
    is_free: np.ndarray


class Contacts(NamedTuple):
    """For each candidate, with blocks that match the sample's."""

    poses: np.ndarray
    """From the model's stored points, without its origin, to the crop's."""
    points: np.ndarray
    """The nearest of the model's, where the pose puts them."""
    outlines: np.ndarray
    """An even sample of the model's points, likewise."""
    spacings: np.ndarray


@helper
def _step(sample: Sample, met: Blocks, blocks: int, width: float, pose: Pose) -> None:
    equations = NormalEquations(matrix=scratch(np.float64, 49), gradient=scratch(np.float64, 7))
    step, trial = scratch(np.float64, 7), scratch(np.float64, 12)
    residuals, weights = scratch(np.float32, 128), scratch(np.float32, 128)
    clear(equations)
    mass = 0.0
    for first in range(0, blocks, MOST_BLOCKS):
        count = min(blocks - first, MOST_BLOCKS)
        for block in range(first, first + count):
            x, y, z = load_block(met, block, NO_SHIFT)
            u, v, w = load_block(data(sample.points), block, NO_SHIFT)
            a, b, c = load_block(data(sample.normals), block, NO_SHIFT)
            across = (x - u) * a + (y - v) * b + (z - w) * c
            near = maximum(1 - across * across * (1 / width**2), 0)
            over = maximum(1 - length(x - u, y - v, z - w, False) * (1 / (width + sample.tolerance) ** 2), 0)
            weight = near * near * over * load(data(sample.weights), block * LANES)
            store(weights, (block - first) * LANES, weight)
            store(residuals, (block - first) * LANES, minimum(maximum(across, -width), width) * (1 / sample.size))
            mass += total(weight)
        normals = advance(data(sample.normals), first * BLOCK)
        add_residuals(advance(met, first * BLOCK), count, residuals, normals, weights, 1 / sample.size, equations)
    damp(equations, DAMPING * mass)
    solve(equations, data(sample.is_free), step)
    freedom = Freedom(is_free=data(sample.is_free), size=sample.size, least_scale=1.0, greatest_scale=1.0)
    take_step(step, 1.0, freedom, pose, trial)
    if abs(trial[SHIFT]) < np.inf:
        copy_values(trial, pose, POSE_SIZE)


@helper
def _spacing(points: Blocks, count: int) -> float:
    """About the median distance from a cloud's point to the next, which is mostly in the same block."""
    blocks = count // LANES
    taken = min(blocks, 128)
    result = 0.0
    for number in range(taken):
        block = number * blocks // taken
        lengths = point_lengths(points, block, point_at(points, block * LANES + number % LANES), False)
        result += least(if_below(0, lengths, lengths, greatest(lengths))) ** 0.25
    return 0.95 * (result / max(taken, 1)) ** 2  # The mean of roots keeps strays from counting much.


@kernel
def find_contacts(
    counter: np.ndarray, sample: Sample, addresses: np.ndarray, counts: np.ndarray, out: Contacts
) -> None:
    """`addresses` are those of each candidate's points and boxes. The poses in `out` are the starts."""
    blocks = len(sample.points)
    asked = np.empty_like(sample.points)
    homes = np.empty(blocks * LANES, np.int32)
    inverse = scratch(np.float64, 12)
    for place in tasks(counter, len(counts), 1):
        points, boxes = pointer(addresses[place, 0], np.float32), pointer(addresses[place, 1], np.float32)
        model = Target(points=points, size=counts[place], has_tree=as_bool(True), lookup=boxes)
        pose, met = data(out.poses[place]), data(out.points[place])
        for number in range(len(WIDTHS) + 1):
            is_last = number == len(WIDTHS)
            taken = blocks if is_last else min(blocks, FITTED_BLOCKS)
            invert(pose, inverse)
            move(data(sample.points), taken, inverse, data(asked))
            match_in_tree(data(asked), taken, model, False, True, number > 0 and not is_last, data(homes), met)
            move(met, taken, pose, met)
            if not is_last:
                _step(sample, met, taken, WIDTHS[number] * sample.tolerance, pose)
        outline = data(out.outlines[place])
        for slot in range(OUTLINE * LANES):
            copy_point(
                points, offset_of(as_int((slot + 0.5) * counts[place] / (OUTLINE * LANES))), outline, offset_of(slot)
            )
        move(outline, OUTLINE, pose, outline)
        out.spacings[place] = _spacing(points, counts[place])
    keep_alive(asked)
    keep_alive(homes)
