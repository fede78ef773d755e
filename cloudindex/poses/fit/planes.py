"""Fits clouds to fixed points that have normals, and so meet them as planes."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import as_bool, as_int, helper, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, pointer
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.vector import LANES, load, maximum, store
from cloudindex.poses.fit.closest import Closest, Target, match_closest
from cloudindex.poses.fit.optimiser import (
    FRESH,
    PAIR_FLOATS,
    TO_SURFACE,
    Pairs,
    Schedule,
    biweight,
    first_blocks,
    optimiser,
    pairs_in,
)
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.geometry.pose import Pose, copy_values

STEPS, DAMPING = 6, 0.01
REACH = 1.25  # Of the widest cutoff. A plane counts less as it is further from the cloud, and not at all from here on.


class Planes(NamedTuple):
    """Blocks of points near the origin, in an order in which any first few are spread evenly."""

    points: np.ndarray
    normals: np.ndarray
    weights: np.ndarray
    fitted_blocks: int
    cutoffs: tuple[float, float]
    """How far a cloud may be from a plane and pull, at first and at last."""
    size: float
    is_free: np.ndarray


@helper
def _match(target: tuple[Planes, Closest], pose: Pose, effort: int, pairs: Pairs) -> bool:
    planes, closest = target
    match_closest(closest, pose, min(effort, FRESH), pairs)
    for block in range(pairs.blocks):
        x, y, z = load_block(pairs.directions, block, NO_SHIFT)
        a, b, c = load_block(data(planes.normals), block, NO_SHIFT)
        over = maximum(1 - length(x, y, z, False) * (1 / (REACH * planes.cutoffs[0]) ** 2), 0)
        store(pairs.distances, block * LANES, x * a + y * b + z * c)
        store(pairs.masses, block * LANES, over * load(data(planes.weights), block * LANES))
    copy_values(data(planes.normals), pairs.directions, pairs.blocks * BLOCK)
    return True


_optimise = optimiser(_match, TO_SURFACE, biweight)


@kernel
def fit_to_planes(
    counter: np.ndarray, planes: Planes, trees: np.ndarray, counts: np.ndarray, poses: np.ndarray, met: np.ndarray
) -> None:
    """`trees` has the addresses of each cloud's points and boxes. `met` gets its nearest points to the first planes."""
    most, (widest, narrowest) = len(planes.points), planes.cutoffs
    buffer, homes = np.empty(most * (BLOCK + PAIR_FLOATS), np.float32), np.empty(most * LANES, np.int32)
    room = pairs_in(advance(data(buffer), most * BLOCK), most)
    freedom = Freedom(is_free=data(planes.is_free), size=planes.size, least_scale=0.5, greatest_scale=2.0)
    narrowing = (narrowest / widest) ** (1 / (STEPS - 1))
    for place in tasks(counter, len(counts), 1):
        points, boxes = pointer(trees[place, 0], np.float32), pointer(trees[place, 1], np.float32)
        cloud = Target(points=points, size=counts[place], has_tree=as_bool(True), lookup=boxes, shift=NO_SHIFT)
        for blocks, steps in (min(most, planes.fitted_blocks), as_int(STEPS)), (met.shape[1], as_int(0)):
            closest = Closest(cloud, cloud, L2, blocks, data(planes.points), data(buffer), data(homes))
            schedule = Schedule(
                steps=steps, damping=DAMPING, momentum=0.0, cutoff=widest, narrowing=narrowing, hopeless=np.inf
            )
            _optimise((planes, closest), first_blocks(room, blocks), freedom, schedule, data(poses[place]))
        copy_values(room.points, data(met[place]), met.shape[1] * BLOCK)
    keep_alive((buffer, homes))
