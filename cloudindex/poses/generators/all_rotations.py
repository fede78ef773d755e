"""Starts for a query that spreads alike in all directions and yet is not symmetric, such as a cluster or an urchin.

Its principal axes are chance, so they say nothing of a cloud's rotation. All rotations are tried instead, which is
affordable because few clouds have the moments of such a query.
"""

from functools import cache

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.poses.generators import no_poses
from cloudindex.poses.generators.boxes import plane_boxes
from cloudindex.poses.generators.copies import Moments, moments_of
from cloudindex.poses.generators.self_symmetry import COARSE_CELL, about, self_distances
from cloudindex.poses.generators.signatures import Signatures
from cloudindex.poses.generators.sweep import KEPT, Sweep
from cloudindex.poses.generators.symmetries import Symmetries
from cloudindex.poses.geometry.normals import NORMALS
from cloudindex.poses.geometry.patches import plane_axes
from cloudindex.poses.geometry.pose import as_poses
from cloudindex.poses.geometry.rotations import SWAPS, likely_rotations, spread_evenly
from cloudindex.poses.geometry.surface import FLATNESS, NORMAL, shares_alike
from cloudindex.poses.problem import Problem

ROTATIONS = 30_000  # Most rotations are within 4 degrees of one of these. Fewer miss thin spikes.
ISOTROPIC = 0.12  # The variances differ by less than this share of their sum. More slows boxy furniture.
FACETED = 0.13  # If this share of its normals are alike on average, as on a machined block, its faces lead the way.
REGULAR = 12  # A query with this many close symmetries, as a cube has, is placed from any start.
CLOSE = 0.02  # Of the query's size.
LIKE_INVARIANTS = 0.06  # Two samplings of a shape have nearer invariants than this.
LIKE_VARIANCES = 0.03  # And variances that differ by less than this share of their sum.


@cache
def _rotations(mirror: bool) -> np.ndarray:
    rotations = spread_evenly(ROTATIONS)
    return np.concatenate([rotations, -rotations]) if mirror else rotations


class AllRotations:
    """The best of all rotations, for the clouds that may be another sampling of such a query."""

    def __init__(self, problem: Problem, signatures: Signatures, symmetries: Symmetries) -> None:
        self._problem = problem
        self._signatures = signatures
        self._symmetries = symmetries
        self._turning = problem.turning

    @cached_property
    def _is_needed(self) -> bool:
        variances = self._problem.query.deviations[0] ** 2
        if self._turning.axes < 3 or not np.ptp(variances) < ISOTROPIC * variances.sum():
            return False
        distances = self_distances(self._problem, self._symmetries.turns[: 4 * REGULAR])
        return bool(np.count_nonzero(distances < distances[0] + CLOSE) < REGULAR)

    @cached_property
    def _own(self) -> Moments:
        return moments_of(self._problem.query_cloud, self._turning)

    @cached_property
    def _faces(self) -> np.ndarray | None:
        """The query's plane axes, if it is a block. Only the rotations that take those to a cloud's are then tried."""
        problem = self._problem
        patches = problem.surface(COARSE_CELL * problem.size).patches
        patches = patches[1 :: len(patches) // NORMALS + 1]
        is_faceted = shares_alike(patches[:, NORMAL:FLATNESS], patches[:, NORMAL:FLATNESS]).mean() > FACETED
        return plane_axes(patches[:, NORMAL:FLATNESS], patches[:, FLATNESS], self._turning) if is_faceted else None

    @cached_property
    def _sweep(self) -> Sweep:
        mirror = self._problem.alignment.mirror
        if self._faces is None:
            rotations = _rotations(mirror)
        else:
            rotations = self._faces @ likely_rotations(np.ones(3), 3, mirror, SWAPS) @ self._faces.T
        return self._symmetries.sweep._replace(turns=about(self._own.means[0], rotations), is_blind=True)

    def _starts(self, rows: np.ndarray) -> np.ndarray:
        """Centroid on centroid, or NaN for a cloud that is not like the query."""
        problem = self._problem
        starts = no_poses(rows, 1)
        places = np.flatnonzero(self._signatures.by_invariants(rows) < LIKE_INVARIANTS) if self._is_needed else rows[:0]
        for run, clouds in problem.runs(rows[places], with_points=True):
            theirs = moments_of(clouds, self._turning)
            total = self._own.variances.sum()
            with np.errstate(all="ignore"):
                squares = total / theirs.variances.sum(axis=1, keepdims=True) if problem.alignment.scale else 1
                changes = np.abs(theirs.variances * squares - self._own.variances).max(axis=1, keepdims=True)
                scales = np.where(changes < LIKE_VARIANCES * total, np.sqrt(squares), np.nan)
            own = rows[places[run]]
            turns = np.eye(3) if self._faces is None else self._faces @ plane_boxes(problem, own).axes[own].mT
            matrices = turns * scales[:, None]
            starts[places[run], 0] = as_poses(
                matrices, self._own.means - (matrices @ theirs.means[:, :, None])[:, :, 0]
            )
        return starts

    def apply_to(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row gets poses. Its signature and its probes then say nothing."""
        return ~np.isnan(self._starts(rows)[:, 0, 0]) if self._is_needed else np.zeros(len(rows), bool)

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        if not self._is_needed:
            return no_poses(rows, 0)
        starts = self._starts(rows)
        poses = no_poses(rows, KEPT)
        if (is_alike := ~np.isnan(starts[:, 0, 0])).any():
            poses[is_alike] = self._symmetries.swept(self._sweep, rows[is_alike], starts[is_alike])
        return poses
