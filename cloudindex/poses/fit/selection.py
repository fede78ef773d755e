"""Chooses the poses of one cloud that are worth going on with."""

from typing import NamedTuple

import numpy as np

from cloudindex.kernels.jit import helper, inline
from cloudindex.kernels.memory import advance
from cloudindex.kernels.types import Floats
from cloudindex.poses.geometry.pose import POSE_SIZE, SHIFT, Pose, copy_values, scale_of, set_identity

SAME_TURN = 0.15  # Matrices that differ by less, which is 6 degrees, are one pose. More saves time and loses poses.
SAME_SHIFT = 0.05  # A part may also lie in several places, which differ by more than this share of its size.


class Selection(NamedTuple):
    """Which poses stay."""

    most: int
    margin: float
    """How many times the best one's distance a pose may have."""
    part_size: float
    """The size of the query if it is a part. For a whole shape, whose shift follows from its turn, infinity."""


@inline
def are_alike(first: Pose, second: Pose, part_size: float) -> bool:
    """Whether two poses count as one."""
    turn = shift = 0.0
    for entry in range(SHIFT):
        turn += (first[entry] - second[entry]) ** 2
    for entry in range(SHIFT, POSE_SIZE):
        shift += (first[entry] - second[entry]) ** 2
    return turn < (SAME_TURN * scale_of(first)) ** 2 and shift <= (SAME_SHIFT * part_size) ** 2


@inline
def least_of(values: Floats, count: int) -> int:
    """The place of the first of the least values."""
    best, lowest = 0, values[0]
    for place in range(count):
        best, lowest = place if values[place] < lowest else best, min(lowest, values[place])
    return best


@helper
def keep_best(poses: Floats, distances: Floats, count: int, selection: Selection, out: Floats) -> int:
    """Copy the best distinct poses to `out`, best first, and fill the rest with NaN. Counts them.

    It uses up the `distances`. A cloud without any pose, as after damage, gets the identity.
    """
    for entry in range(selection.most * POSE_SIZE):
        out[entry] = np.nan
    set_identity(out)
    limit = distances[least_of(distances, count)] * selection.margin
    for rank in range(selection.most):
        best = least_of(distances, count)
        if distances[best] == np.inf or distances[best] > limit:
            return max(rank, 1)
        kept = advance(out, rank * POSE_SIZE)
        copy_values(advance(poses, best * POSE_SIZE), kept, POSE_SIZE)
        distances[best] = np.inf
        for other in range(count):
            if distances[other] < np.inf and are_alike(kept, advance(poses, other * POSE_SIZE), selection.part_size):
                distances[other] = np.inf
    return selection.most
