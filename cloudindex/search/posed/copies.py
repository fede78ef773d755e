"""Starts for a cloud that may be a moved copy of the query's very points.

Turned about its axis, a bottle fits its copy equally well at any angle but one, where every point meets its
own. No refinement finds that. The covariance of all points does, since the chance of their sampling is in it.
"""

from itertools import product
from typing import Any

import numpy as np

from cloudindex.alignment.options import Alignment
from cloudindex.distance.blocks import offset_of
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import pointer

ALIKE = 0.004  # A copy's variances differ by less than this share of their sum.
ALIKE_TAILS = 0.01  # And its kurtosis by less than this share.


@kernel
def fill_moments(addresses: Any, count: int, centres: Any, means: Any, covariances: Any, kurtoses: Any) -> None:
    """Of clouds of `count` points in blocks. `means` are measured from `centres`."""
    for place in range(len(addresses)):
        points, centre = pointer(addresses[place], np.float32), centres[place]
        mx = my = mz = xx = xy = xz = yy = yz = zz = fourth = 0.0
        for row in range(count):
            at = offset_of(row)
            mx, my, mz = mx + points[at], my + points[at + 16], mz + points[at + 32]
        mx, my, mz = mx / count, my / count, mz / count
        for row in range(count):
            at = offset_of(row)
            x, y, z = points[at] - mx, points[at + 16] - my, points[at + 32] - mz
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
            fourth += (x * x + y * y + z * z) ** 2
        for axis, mean in enumerate((mx, my, mz)):
            means[place, axis] = mean - np.float32(centre[axis])
        for entry, value in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
            covariances[place, entry // 3, entry % 3] = value / count
        kurtoses[place] = fourth * count / (xx + yy + zz) ** 2


class Moments:
    """The means, principal axes and variances of clouds with equally many points."""

    def __init__(self, addresses: np.ndarray, count: int, centres: np.ndarray, basis: np.ndarray, turning: int) -> None:
        size = len(addresses)
        self.means, covariances, self.kurtoses = np.empty((size, 3)), np.empty((size, 3, 3)), np.empty(size)
        fill_moments(
            np.ascontiguousarray(addresses),
            count,
            np.ascontiguousarray(centres),
            self.means,
            covariances,
            self.kurtoses,
        )
        covariances = np.nan_to_num(basis.T @ covariances @ basis, posinf=0, neginf=0)
        self.variances, self.axes = covariances.diagonal(axis1=1, axis2=2).copy(), np.tile(basis, (size, 1, 1))
        self.variances[:, :turning], vectors = np.linalg.eigh(covariances[:, :turning, :turning])
        self.axes[:, :, :turning] = basis[:, :turning] @ vectors
        self.axes[:, :, 0] *= np.linalg.det(self.axes)[:, None]


def copy_poses(query: Moments, clouds: Moments, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """The places of the clouds whose moments are the query's, and their poses (places, choices of signs, 12)."""
    total = query.variances.sum()
    with np.errstate(all="ignore"):
        squares = total / clouds.variances.sum(axis=1) if alignment.scale else np.ones(len(clouds.means))
        alike = np.abs(clouds.variances * squares[:, None] - query.variances).max(axis=1) < ALIKE * total
        (places,) = (alike & (np.abs(clouds.kurtoses / query.kurtoses - 1) < ALIKE_TAILS)).nonzero()
    signs = np.array(list(product(*[(1, -1) if axis < alignment.turning_axes else (1,) for axis in range(3)])))
    turns = query.axes * signs[alignment.mirror | (signs.prod(axis=1) > 0), None]
    matrices = turns @ (clouds.axes[places].transpose(0, 2, 1) * np.sqrt(squares[places, None, None]))[:, None]
    shifts = query.means - (matrices @ clouds.means[places, None, :, None])[..., 0]
    return places, np.concatenate([matrices.reshape(*shifts.shape[:2], 9), shifts], axis=2)
