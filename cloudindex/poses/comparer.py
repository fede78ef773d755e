"""The stages of a search under the best pose. `plans` says what they are, and this hands them to the pipeline."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cloudindex.poses.hypotheses import ByRow, Filter, Hypotheses, Plan
from cloudindex.poses.plans import for_search
from cloudindex.poses.problem import Problem
from cloudindex.poses.refine import Refinement, refine
from cloudindex.search.backend import Backend
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import TOLERANCE, Comparer
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import UNSCORED, ScreenStep
from cloudindex.search.session import Session

LATE = 0.15  # The share of a step's best that may come from the end of its list. Less grows the lists more often.
LATER_GAIN = 0.1  # The share by which later stages may lower an estimate. More measures more clouds in vain.


class PosedComparer(Comparer):
    """A `Comparer` that moves each stored cloud onto the query."""

    points_a_sample = 0
    _first_listed = 0
    """The length of the first list of `within`, if not the usual one."""
    _resampled = 0.0
    """An estimate up to this keeps a cloud in, since a copy is as far as another sampling until its pose is exact."""
    _any_near_as_stored = True
    _last_gain = LATER_GAIN
    """What is allowed for the last stage alone."""

    def __init__(
        self,
        backend: Backend,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        parameters: SearchParameters,
        planner: Callable[[Problem], Plan] = for_search,
    ) -> None:
        self._problem = Problem(backend, collection, rows, points, parameters)
        super().__init__(collection, rows, points, self._problem.record, parameters)
        self._points = points
        self._plan = planner(self._problem)
        self._hypotheses = Hypotheses(self._problem, self._plan)
        self._screened = max(done for done, stage in enumerate(self._plan.stages, 1) if stage.clouds is not None)
        self._unmoved: set[int] = set()
        """The measured clouds that are best as they lie."""

    def screen_steps(self) -> list[ScreenStep]:
        """The plan's filters, and then those of its stages that cut the list."""
        refined = [
            Filter(partial(self._distances_after, done), stage.clouds, stage.exempt)
            for done, stage in enumerate(self._plan.stages, 1)
            if stage.clouds is not None
        ]
        return [self._screen_step(step) for step in [*self._plan.filters, *refined]]

    def _screen_step(self, step: Filter) -> ScreenStep:
        plain = ScreenStep(partial(_score, step.score, step.exempt), int(step.clouds), 1, in_units=False)
        if step.good_enough is not None:
            return plain._replace(good_enough=step.good_enough)
        return plain._replace(late=LATE, audited=4) if self._plan.lists_grow else plain._replace(late=1, audited=0)

    def _distances_after(self, stages: int, rows: np.ndarray) -> np.ndarray:
        return self._hypotheses.after(stages, rows).distances

    def longest_list(self) -> float:
        return np.inf if self._plan.lists_grow else self.parameters.depth

    def rounds(self) -> tuple[int, ...]:
        """The samples asked for, or else those of the screen's last stage and of the later ones."""
        if self.parameters.samples:
            return (self.parameters.samples,)
        return tuple(stage.refinement.samples for stage in self._plan.stages[self._screened - 1 :])

    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances after the stage that takes this many samples, or from those asked for, after the screen."""
        if self.parameters.samples:
            poses = self._hypotheses.after(self._screened, rows).poses[:, :1].copy()
            most = max(self.count, int(self.counts[rows].max()))
            sampled = refine(self._problem, Refinement(samples=min(samples, most), steps=0), rows, poses)
            return sampled.distances, sampled.variances
        later = sum(stage.refinement.samples <= samples for stage in self._plan.stages[self._screened :])
        best = self._hypotheses.after(self._screened + later, rows)
        return best.distances, best.variances

    def _final_poses(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._hypotheses.after(len(self._plan.stages), rows).poses[:, 0])

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Exact distances under the best poses found, or as the clouds lie if that is no worse."""
        distances = self._hypotheses.measure(rows)
        if (allowed := self._problem.allows_stored_pose(rows)).any():
            distances[allowed] = self._unless_nearer_as_stored(rows[allowed], distances[allowed])
        return distances

    def _unless_nearer_as_stored(self, rows: np.ndarray, distances: np.ndarray) -> np.ndarray:
        plain = self._problem.plain()
        reach = distances * (1 + TOLERANCE) + self.rounding_error(rows, distances)
        reach += plain.rounding_error(rows, reach)
        as_stored = plain.measure_within(rows, np.zeros((len(rows), 2)), reach)
        for place in np.flatnonzero(as_stored <= reach):
            # One far point makes the bounds on rounding far too wide to decide by.
            own = slice(place, place + 1)
            lying, moved = (
                plain.correct_rounding(rows[own], as_stored[own]),
                self.correct_rounding(rows[own], distances[own]),
            )
            if lying[0] <= moved[0] * (1 + TOLERANCE):
                self._unmoved.add(int(rows[place]))
                distances[own] = lying
        return distances

    def within(self, limit: float, skip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The clouds at the top of the screen that are within `limit`, and all that are within it as they lie."""
        found: dict[int, float] = {}

        def measure_new(rows: np.ndarray) -> None:
            new = np.array([row for row in rows.tolist() if row not in found], np.int64)
            if len(new):
                found.update(zip(new.tolist(), self.measure(new).tolist(), strict=True))

        session = Session(self)
        count = self._first_listed or self.parameters.depth
        while True:
            listed = session.screened(count)
            measure_new(self._may_be_within(listed, limit))
            last = listed[count // 2 :]
            tail = [found.get(row, guess) for row, guess in zip(last, self._distances_after(0, last), strict=True)]
            if len(listed) == len(self.rows) or min(tail) > limit * (1 + LATER_GAIN):
                break
            count *= 2
        session.close()
        if self._problem.alignment.allows_identity and self._any_near_as_stored:
            measure_new(self._problem.plain().within(limit, np.array(sorted(found), np.int64))[0])
        rows = np.array(list(found), np.int64)
        distances = np.array(list(found.values()))
        if not found:
            return rows, distances
        is_close = distances <= limit * (1 + TOLERANCE) + self.rounding_error(rows, limit)
        is_close &= ~np.isin(rows, skip)
        return rows[is_close], distances[is_close]

    def leaders(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pose of the screen's best clouds, as its row and its transform; and all the rows that were posed."""
        session = Session(self)
        rows = session.screened(count)
        session.close()
        poses = self._hypotheses.after(len(self._plan.stages), rows).poses
        places, ranks = np.nonzero(np.isfinite(poses[:, :, 0]))
        return (
            rows[places],
            self._problem.transforms(rows[places], poses[places, ranks]),
            np.sort(self._hypotheses.rows),
        )

    def _may_be_within(self, rows: np.ndarray, limit: float) -> np.ndarray:
        rounds = self.rounds()[:-1]
        for samples in rounds:
            if not len(rows):
                break
            distances, variances = self.estimate(rows, samples)
            gain = self._last_gain if samples == rounds[-1] else LATER_GAIN
            reaches_limit = distances - self.parameters.caution * np.sqrt(variances) <= limit * (1 + gain)
            rows = rows[reaches_limit | (distances <= self._resampled)]
        return rows

    def transforms(self, rows: np.ndarray) -> np.ndarray:
        transforms = self._problem.transforms(rows, self._final_poses(rows))
        transforms[[row in self._unmoved for row in rows.tolist()]] = np.eye(4)
        return transforms

    def point_rounding(self, rows: np.ndarray) -> np.ndarray:
        """Moving a point rounds it, by a share of its distance from the origin, and enlarges its residual."""
        scales = np.linalg.norm(self._final_poses(rows)[:, :3], axis=1)
        stored_reach, residual = self.collection.column("rounding")[rows].T * scales
        reach = stored_reach + self._record["rounding"][0, 0]
        return residual + reach * 2.0**-24 + (reach < 1e-9) * 1e-16

    def restoring_error(self, row: int, points: np.ndarray) -> np.ndarray | float:
        return self._problem.plain().restoring_error(row, points) if row in self._unmoved else 0.0

    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        if row in self._unmoved:
            return self._problem.plain().precise_pair(row)
        placed, dimension = self._problem.placed(row, self._final_poses(np.array([row]))[0]), self._points.shape[1]
        return self._points - self._problem.origin[:dimension], placed[:, :dimension]


def _score(score: ByRow, exempt: tuple[ByRow, ...], rows: np.ndarray, limit: float) -> np.ndarray:
    return np.where(np.logical_or.reduce([test(rows) for test in exempt]), UNSCORED, score(rows))
