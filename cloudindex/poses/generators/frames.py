"""Starts for a whole shape: from the principal frames, and from the pose in which a cloud is stored."""

from dataclasses import dataclass

import numpy as np

from cloudindex.poses.generators import no_poses
from cloudindex.poses.generators.signatures import Signatures
from cloudindex.poses.geometry.pose import as_poses
from cloudindex.poses.problem import Problem


@dataclass(frozen=True)
class PrincipalFrames:
    """Centre on centre, under the rotations that make the signatures most alike."""

    problem: Problem
    signatures: Signatures
    ranks: range
    """Which of each cloud's rotations are taken, counted from its best."""

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        rotations = self.signatures.best_rotations(rows, self.ranks.stop)[:, self.ranks.start :]
        matrices = rotations.reshape(len(rows), -1, 3) @ self.problem.stored.axes[rows].mT
        if self.problem.alignment.scale:
            matrices *= np.exp(self.signatures.log_size_ratios(rows))[:, None, None]
        poses = as_poses(matrices.reshape(rotations.shape), self.problem.query.centres[0])
        return self.problem.within_scale_limits(rows, poses)


@dataclass(frozen=True)
class AsStored:
    """The pose in which a cloud lies, if that is allowed and near the query. Many collections share one frame."""

    problem: Problem

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        problem = self.problem
        shifts = problem.centres(rows) - problem.origin
        reach = np.inf if problem.is_guessed else problem.size + 2 * problem.sizes[rows]
        is_allowed = (np.einsum("ra,ra->r", shifts, shifts) <= reach**2) & problem.allows_stored_pose(rows)
        poses = no_poses(rows, 1)
        poses[is_allowed, 0] = as_poses(np.broadcast_to(np.eye(3), (is_allowed.sum(), 3, 3)), shifts[is_allowed])
        return problem.within_scale_limits(rows, poses)
