"""What a plan is made of, and the poses that each cloud may have on their way through its stages.

What a stage does to a cloud depends on that cloud and the query alone, so its distance is the same however the
search reached it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cloudindex.poses.generators import Generator
from cloudindex.poses.geometry.pose import POSE_SIZE
from cloudindex.poses.problem import Problem
from cloudindex.poses.refine import Refined, Refinement, nearest_pose, refine

ByRow = Callable[[np.ndarray], np.ndarray]


class Filter(NamedTuple):
    """A step of the screen that needs no refined pose."""

    score: ByRow
    clouds: float = 0
    """How many more it scores than it passes on. The first step scores all."""
    exempt: tuple[ByRow, ...] = ()
    """Each tells some rows that pass whatever they score."""
    good_enough: float | None = None
    """If given, its list grows until some cloud scores as well as this, and while its end supplies good clouds."""


class Stage(NamedTuple):
    """Adds the poses of some generators to those that the stage before kept, and refines them all."""

    refinement: Refinement
    generators: tuple[Generator, ...] = ()
    clouds: float | None = None
    """If it is a step of the screen, how many more it scores than it passes on. Later stages give the estimates."""
    exempt: tuple[ByRow, ...] = ()


class Plan(NamedTuple):
    """A whole search."""

    filters: list[Filter]
    stages: list[Stage]
    finishers: tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], ...] = ()
    """Each takes rows and their last poses, and gives those that are to be measured in their place."""
    lists_grow: bool = False
    """Whether a list is lengthened when its end supplies some of the best clouds."""


class Hypotheses:
    """The best poses so far of the rows that have been asked for."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._problem = problem
        self._plan = plan
        self.rows = problem.rows[:0]
        self._slots = np.zeros(problem.rows[-1] + 1, np.int32)
        """Each row's place in `rows`, counted from 1."""
        self._stages_done = np.empty(0, np.int64)
        most_kept = max(stage.refinement.kept for stage in plan.stages)
        self._best = Refined(poses=np.empty((0, most_kept, POSE_SIZE)), distances=np.empty(0), variances=np.empty(0))

    def after(self, stages: int, rows: np.ndarray) -> Refined:
        """Take the rows through the first so many stages, unless they are further, and return the best of each."""
        slots = self._slots_of(rows)
        for number in range(self._stages_done[slots].min(initial=stages), stages):
            self._run_stage(self._plan.stages[number], slots[self._stages_done[slots] == number])
        return Refined(*(column[slots] for column in self._best))

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Take the rows through all stages, and keep the pose with the least exact distance, which it returns."""
        poses, slots = self.after(len(self._plan.stages), rows).poses, self._slots_of(rows)
        for finish in self._plan.finishers:
            poses = finish(rows, poses)
        self._best.poses[slots] = np.nan
        self._best.poses[slots, 0], distances = nearest_pose(self._problem, rows, poses)
        return distances

    def _run_stage(self, stage: Stage, slots: np.ndarray) -> None:
        rows, kept = self.rows[slots], self._best.poses[slots]
        starts = np.hstack([kept, *(generator.poses(rows, kept) for generator in stage.generators)])
        refined = refine(self._problem, stage.refinement, rows, starts)
        self._best.poses[slots] = np.nan
        self._best.poses[slots, : stage.refinement.kept] = refined.poses
        self._best.distances[slots], self._best.variances[slots] = refined.distances, refined.variances
        self._stages_done[slots] += 1

    def _slots_of(self, rows: np.ndarray) -> np.ndarray:
        """Where some distinct rows' poses are. New rows have none yet."""
        if len(new := rows[self._slots[rows] == 0]):
            self._slots[new] = len(self.rows) + 1 + np.arange(len(new))
            self.rows = np.concatenate([self.rows, new])
            self._best = Refined(
                *(np.concatenate([own, np.full((len(new), *own.shape[1:]), np.nan)]) for own in self._best)
            )
            self._stages_done = np.concatenate([self._stages_done, np.zeros_like(new)])
        return self._slots[rows] - 1
