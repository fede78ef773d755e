"""Starts for a nearly symmetric query: a cloud's best pose, turned by each rotation under which the query fits itself.

All those poses fit the body alike, and sampled distances between points are too noisy to tell which one also fits a
hole or a handle. Distances to the query's `Surface` are not.
"""

from dataclasses import dataclass

import numpy as np

from cloudindex.alignment.pose import (
    POSE_SIZE,
    SHIFT,
    as_poses,
    matrices_of,
)
from cloudindex.alignment.steps import MOST_BLOCKS
from cloudindex.base.cached import cached_property
from cloudindex.kernels.threads import run_parallel
from cloudindex.search.posed.generators.sweep import KEPT, REFINED, Sweep, sweep_all
from cloudindex.search.posed.problem import Problem
from cloudindex.search.posed.refine import Refinement, nearest_pose, refine
from cloudindex.search.posed.self_symmetry import (
    COARSE_CELL,
    find_symmetries,
    self_distances,
    small_turns,
)

NUDGE = 0.35  # Degrees. A dense round query tells turns apart that are too small for its surface to show.
TOOTH_TURNS = np.arange(2, 20, 2)  # Degrees. The surface blurs fine teeth, so a wheel may end a tooth or so off.
SAME_SURFACE = 2.5  # Times the query's distance to its own surface. For further clouds, samples tell poses apart.
FINE_CELL = 0.005
# Patches blur teeth and edges, so each of the kept poses is refined on the points. Fewer samples end further off.
POLISH = Refinement(samples=512, iterations=4, kept=1)
FEW_TURNS = 4  # With no more symmetries, as furniture has, the poses are measured as they are.
FINISH = Refinement(samples=4096, iterations=8, kept=1)  # Only the few points at its rim hold a plate in place.


class Symmetries:
    """The best few of those poses, for each cloud that is about the query's shape."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._is_free = problem.alignment.free_parameters(stored=False)
        self.matches: dict[int, np.ndarray] = {}
        """The best poses of each cloud that was found to have all but the query's surface."""

    @cached_property
    def turns(self) -> np.ndarray:
        """The query's symmetries, as poses."""
        return find_symmetries(self._problem)

    @cached_property
    def sweep(self) -> Sweep:
        """That of the symmetries."""
        problem = self._problem
        coarse, fine = problem.surface(COARSE_CELL * problem.size), problem.surface(FINE_CELL * problem.size)
        (own_distance,) = self_distances(problem, self.turns[:1], MOST_BLOCKS, 0)
        return Sweep(
            coarse=coarse,
            fine=fine if fine is coarse else fine._replace(patch_radius=1.5 * fine.patch_radius),
            turns=self.turns,
            is_free=self._is_free,
            size=problem.size,
            same_surface=(SAME_SURFACE * own_distance + FINE_CELL) * problem.size,
        )

    @cached_property
    def nudges(self) -> np.ndarray:
        """Small turns about the query's axis, if it is round. The smallest are for one that is also dense."""
        problem = self._problem
        is_dense = problem.surface(FINE_CELL * problem.size) is not problem.surface(COARSE_CELL * problem.size)
        degrees = np.concatenate([NUDGE * np.array([1, 2, 4] if is_dense else []), TOOTH_TURNS])
        return small_turns(self.turns, np.concatenate([degrees, -degrees]))

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        if len(self.turns) == 1:
            return np.empty((len(rows), 0, POSE_SIZE))
        return self.swept(self.sweep, rows, best)[:, :REFINED]

    def swept(self, sweep: Sweep, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The best poses of each row after a sweep. Those of a match are also noted."""
        problem = self._problem
        poses = np.full((len(rows), KEPT, POSE_SIZE), np.nan)
        is_match = np.zeros(len(rows), bool)
        for run, clouds in problem.runs(rows, with_points=True):
            run_parallel(problem.parameters.threads, sweep_all, sweep, clouds, starts[run], poses[run], is_match[run])
        self.matches.update(zip(rows[is_match].tolist(), poses[is_match], strict=True))
        return poses


@dataclass(frozen=True)
class SymmetriesAgain:
    """Settles among the poses that `Symmetries` found, which the noise of the stages since may have led astray."""

    problem: Problem
    symmetries: Symmetries

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        problem = self.problem
        settled = np.full((len(rows), 1, POSE_SIZE), np.nan)
        is_match = np.array([row in self.symmetries.matches for row in rows.tolist()], bool)
        if not is_match.any():
            return settled
        matched = rows[is_match]
        found = np.array([self.symmetries.matches[row] for row in matched.tolist()])
        if len(self.symmetries.turns) <= FEW_TURNS:
            settled = np.full((len(rows), KEPT, POSE_SIZE), np.nan)
            settled[is_match] = found
            return settled
        chosen, _ = nearest_pose(problem, matched, np.hstack([best[is_match, :1], self._polished(matched, found)]))
        if len(nudges := self.symmetries.nudges):
            turns = matrices_of(nudges)
            shifts = (turns @ chosen[:, None, SHIFT:, None])[..., 0] + nudges[:, SHIFT:]
            nudged = as_poses(turns @ matrices_of(chosen[:, None]), shifts)
            chosen, _ = nearest_pose(
                problem, matched, np.hstack([chosen[:, None], nudged, self._polished(matched, nudged)])
            )
        settled[is_match] = refine(problem, FINISH, matched, chosen[:, None].copy()).poses
        return settled

    def _polished(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        places, ranks = np.nonzero(np.isfinite(poses[:, :, 0]))
        polished = np.full_like(poses, np.nan)
        polished[places, ranks] = refine(self.problem, POLISH, rows[places], poses[places, ranks, None]).poses[:, 0]
        return polished
