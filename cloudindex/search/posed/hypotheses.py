"""The poses that each cloud may have, on their way through the stages of a plan.

What a stage does to a cloud depends on that cloud and the query alone, so its distance is the same however the
search reached it.
"""

import numpy as np

from cloudindex.alignment.pose import POSE_SIZE
from cloudindex.search.posed.plan import Plan, Stage
from cloudindex.search.posed.problem import Problem
from cloudindex.search.posed.refine import Refined, nearest_pose, refine


class Hypotheses:
    """The best poses so far of the rows that have been asked for."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._plan = plan
        self._slot_of: dict[int, int] = {}
        self._stages_done = np.empty(0, np.int64)
        self._is_settled = np.empty(0, bool)
        most_kept = max(stage.refinement.kept for stage in plan.stages)
        self._best = Refined(poses=np.empty((0, most_kept, POSE_SIZE)), distances=np.empty(0), variances=np.empty(0))

    def after(self, stages: int, rows: np.ndarray) -> Refined:
        """Take the rows through the first so many stages, unless they are further, and return the best of each."""
        slots = self._slots(rows)
        for number in range(self._stages_done[slots].min(initial=stages), stages):
            is_due = self._stages_done[slots] == number
            self._run_stage(self._plan.stages[number], rows[is_due], slots[is_due])
        return Refined(*(column[slots] for column in self._best))

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Take the rows through all stages, and keep the pose with the least exact distance, which it returns."""
        kept = self.after(len(self._plan.stages), rows).poses
        poses = np.hstack([kept, *(generator.poses(rows, kept) for generator in self._plan.unrefined)])
        slots = self._slots(rows)
        self._best.poses[slots] = np.nan
        self._best.poses[slots, 0], distances = nearest_pose(self._problem, rows, poses)
        return distances

    def _run_stage(self, stage: Stage, rows: np.ndarray, slots: np.ndarray) -> None:
        kept = self._best.poses[slots]
        starts = np.hstack([kept, *(generator.poses(rows, kept) for generator in stage.generators)])
        if stage.settles:
            self._is_settled[slots] = stage.settles(rows)
            starts[self._is_settled[slots], : kept.shape[1]] = np.nan
        self._best.poses[slots] = np.nan
        for is_settled in set(self._is_settled[slots].tolist()):
            chosen = self._is_settled[slots] == is_settled
            refinement = stage.refinement._replace(iterations=0) if is_settled else stage.refinement
            refined = refine(self._problem, refinement, rows[chosen], starts[chosen])
            self._best.poses[slots[chosen], : refinement.kept] = refined.poses
            self._best.distances[slots[chosen]] = refined.distances
            self._best.variances[slots[chosen]] = refined.variances
        self._stages_done[slots] += 1

    def _slots(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows' poses are. New rows have none yet."""
        slots = np.array([self._slot_of.setdefault(row, len(self._slot_of)) for row in rows.tolist()], np.int64)
        if new := len(self._slot_of) - len(self._stages_done):
            self._best = Refined(*(np.concatenate([own, np.full((new, *own.shape[1:]), np.nan)]) for own in self._best))
            self._stages_done = np.concatenate([self._stages_done, np.zeros(new, np.int64)])
            self._is_settled = np.concatenate([self._is_settled, np.zeros(new, bool)])
        return slots
