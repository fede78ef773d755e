"""Starts for a nearly symmetric query: a cloud's best pose, turned by each rotation under which the query fits itself.

All those poses fit the body alike, and sampled distances between points are too noisy to tell which one also fits a
hole or a handle. Distances to the query's `Surface` are not.
"""

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.poses.generators import no_poses
from cloudindex.poses.generators.self_symmetry import COARSE_CELL, find_symmetries, self_distances, small_turns
from cloudindex.poses.generators.sweep import KEPT, REFINED, Sweep, sweep_all
from cloudindex.poses.geometry.pose import composed
from cloudindex.poses.problem import Problem
from cloudindex.poses.refine import Refinement, nearest_pose, refine

NUDGE = 0.35  # Degrees. A dense round query tells turns apart that are too small for its surface to show.
TOOTH_TURNS = np.arange(2, 20, 2)  # Degrees. The surface blurs fine teeth, so a wheel may end a tooth or so off.
SAME_SURFACE = 2.0  # Times the query's distance to its own surface. For further clouds, samples tell poses apart.
FINE_CELL = 0.005  # Of the size. Only a dense query has cells as fine, which show its teeth.
# Patches blur teeth and edges, so each of the kept poses is refined on the points. Fewer samples end further off.
POLISH = Refinement(samples=512, steps=8, kept=1)
FEW_TURNS = 4  # With no more symmetries, as furniture has, the poses are measured as they are.
FINISH = Refinement(samples=4096, steps=16, kept=1)  # Only the few points at its rim hold a plate in place.


class Symmetries:
    """The best few of those poses, for each cloud that is about the query's shape."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._matches: dict[int, np.ndarray] = {}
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
        (own_distance,) = self_distances(problem, self.turns[:1])
        return Sweep(
            coarse=coarse,
            fine=fine if fine is coarse else fine._replace(patch_radius=1.5 * fine.patch_radius),
            turns=self.turns,
            is_free=problem.is_free,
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
            return no_poses(rows, 0)
        return self.swept(self.sweep, rows, best)[:, :REFINED]

    def swept(self, sweep: Sweep, rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The best poses of each row after a sweep. Those of a match are also noted."""
        poses, is_match = no_poses(rows, KEPT), np.zeros(len(rows), bool)
        self._problem.run(sweep_all, (sweep,), rows, np.ascontiguousarray(starts), poses, is_match)
        self._matches.update(zip(rows[is_match].tolist(), poses[is_match], strict=True))
        return poses

    def settled(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        """Adds the best of the poses that were swept, since the noise of the stages may have led astray from them."""
        is_match = np.array([row in self._matches for row in rows.tolist()], bool)
        if not is_match.any():
            return best
        problem, matched, more = self._problem, rows[is_match], no_poses(rows, KEPT)
        found = np.array([self._matches[row] for row in matched.tolist()])
        if len(self.turns) <= FEW_TURNS:
            more[is_match] = found
            return np.hstack([best, more])
        chosen = self._nearest(matched, best[is_match, :1], self._polished(matched, found))
        if len(self.nudges):
            nudged = composed(self.nudges, chosen)
            chosen = self._nearest(matched, chosen, nudged, self._polished(matched, nudged))
        more[is_match, :1] = refine(problem, FINISH, matched, chosen.copy()).poses
        return np.hstack([best, more])

    def _nearest(self, rows: np.ndarray, *poses: np.ndarray) -> np.ndarray:
        return nearest_pose(self._problem, rows, np.hstack(poses))[0][:, None]

    def _polished(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        places, ranks = np.nonzero(np.isfinite(poses[:, :, 0]))
        polished = np.full_like(poses, np.nan)
        polished[places, ranks] = refine(self._problem, POLISH, rows[places], poses[places, ranks, None]).poses[:, 0]
        return polished
