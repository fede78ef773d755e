"""Starts for a cloud that may be a moved copy of the query's very points.

Turned about its axis, a bottle fits its copy equally well at any angle but one, where every point meets its
own. No refinement finds that. The covariance of all points does, since the chance of their sampling is in it.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.distance.blocks import point_at
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import pointer
from cloudindex.poses.generators import no_poses
from cloudindex.poses.geometry.pose import as_poses
from cloudindex.poses.problem import Clouds, Problem
from cloudindex.search.alignment import Turning

ALIKE = 0.004  # A copy's variances differ by less than this share of their sum. More allows noise, and costs time.


class Moments(NamedTuple):
    """One row a cloud."""

    means: np.ndarray
    """Measured from its centre."""
    axes: np.ndarray
    variances: np.ndarray


@kernel
def _sum_moments(clouds: Clouds, means: np.ndarray, covariances: np.ndarray) -> None:
    for place, count in enumerate(clouds.counts):
        points = pointer(clouds.points[place], np.float32)
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for row in range(count):
            x, y, z = point_at(points, row)
            mx, my, mz = mx + x, my + y, mz + z
        mx, my, mz = mx / count, my / count, mz / count
        for row in range(count):
            x, y, z = point_at(points, row)
            u, v, w = x - mx, y - my, z - mz
            xx, xy, xz, yy, yz, zz = xx + u * u, xy + u * v, xz + u * w, yy + v * v, yz + v * w, zz + w * w
        for axis, mean in enumerate((mx, my, mz)):
            means[place, axis] = mean - np.float32(clouds.centres[place, axis])
        for entry, value in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
            covariances[place, entry // 3, entry % 3] = value / count


def moments_of(clouds: Clouds, turning: Turning) -> Moments:
    """Those of all points of some clouds."""
    count = len(clouds.counts)
    means, covariances = np.empty((count, 3)), np.empty((count, 3, 3))
    _sum_moments(clouds, means, covariances)
    covariances = np.nan_to_num(turning.basis.T @ covariances @ turning.basis, posinf=0, neginf=0)
    variances = covariances.diagonal(axis1=1, axis2=2).copy()
    axes = np.tile(turning.basis, (count, 1, 1))
    variances[:, : turning.axes], vectors = np.linalg.eigh(covariances[:, : turning.axes, : turning.axes])
    axes[:, :, : turning.axes] = turning.basis[:, : turning.axes] @ vectors
    axes[:, :, 0] *= np.linalg.det(axes)[:, None]
    return Moments(means=means, axes=axes, variances=variances)


class Copies:
    """Exact principal axes on each other, for the clouds that have the query's count of points and its moments."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._turning = problem.alignment.turning(stored=True)
        self._unlike: set[int] = set()
        signs = np.array(list(product(*[(1, -1) if axis < self._turning.axes else (1,) for axis in range(3)])))
        self._signs = signs[problem.alignment.mirror | (signs.prod(axis=1) > 0)]

    @cached_property
    def _own(self) -> Moments:
        return moments_of(self._problem.query_cloud, self._problem.turning)

    def are_possible(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row may be a copy."""
        return ~np.isnan(self.poses(rows, np.empty(0))[:, 0, 0])

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        poses = no_poses(rows, len(self._signs))
        is_possible = self._problem.collection.column("counts")[rows] == len(self._problem.points)
        places = np.flatnonzero(is_possible & np.array([row not in self._unlike for row in rows.tolist()], bool))
        if self._turning.axes and len(places):
            for run, clouds in self._problem.runs(rows[places], with_points=True):
                with np.errstate(all="ignore"):
                    poses[places[run]] = self._poses_of(moments_of(clouds, self._turning))
            self._unlike.update(rows[np.isnan(poses[:, 0, 0])].tolist())
        return poses

    def _poses_of(self, theirs: Moments) -> np.ndarray:
        own = self._own
        total = own.variances.sum()
        squares = total / theirs.variances.sum(axis=1) if self._problem.alignment.scale else np.ones(len(theirs.means))
        is_alike = np.abs(theirs.variances * squares[:, None] - own.variances).max(axis=1) < ALIKE * total
        scales = np.where(is_alike, np.sqrt(squares), np.nan)
        matrices = (own.axes * self._signs[:, None]) @ (theirs.axes.mT * scales[:, None, None])[:, None]
        return as_poses(matrices, own.means - (matrices @ theirs.means[:, None, :, None])[..., 0])
