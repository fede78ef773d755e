"""The poses that each cloud may have, and their way through the levels of refinement.

What a level does to a cloud depends on that cloud and the query alone, so its distance is the same however
the search reached it.
"""

from collections.abc import Iterator

import numpy as np

from cloudindex.alignment.frame import AXES, DEVIATIONS
from cloudindex.alignment.pose import POSE_SIZE, SHIFT
from cloudindex.base.cached import cached_property
from cloudindex.base.cloud import Record
from cloudindex.base.options import L1, L2
from cloudindex.kernels.threads import run_parallel
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import batches
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.posed.copies import Moments, copy_poses
from cloudindex.search.posed.descriptors import Descriptors, describe
from cloudindex.search.posed.effort import PREVIEW, Effort, Level
from cloudindex.search.posed.refine import (
    COUNT,
    HANDLE_SIZE,
    HYPOTHESIS_SIZE,
    POINTS,
    SKETCH,
    VALUE,
    measure_all,
    refine_all,
)
from cloudindex.search.posed.starts import FrameStarts
from cloudindex.search.posed.view import prepare_view
from cloudindex.search.posed.view_starts import ViewStarts
from cloudindex.search.spatial.prepare import prepare

SIZE_RATIO = 2.9  # The most that a scaled cloud's size may differ from the query's: 3, less the error of a sample.
COPY_POSES = 8
UNPLACED = 1e100
SHAKES = (0.06, -0.06, 0.16, -0.16)  # As shares of the scan's size.
PLACED_MARGIN = 1.3  # How many times the best fit to a table another may be, and go on.
# Between two returns to Python, where Ctrl-C is noticed.
POINTS_A_CALL, CLOUDS_A_CALL, PLACED_A_CALL = 2_000_000, 4096, 64


def _sizes(frames: np.ndarray) -> np.ndarray:
    """Root-mean-square radii without strays, from the stored `frames`, or 0 for a single point."""
    sizes = np.linalg.norm(frames[:, 3:].astype(np.float64), axis=1) / 1.9
    return np.where(sizes > 1e-29, sizes, 0)


class Hypotheses:
    """A query, moved to the origin, and the hypotheses of the rows that have been asked for."""

    def __init__(
        self, collection: Collection, points: np.ndarray, metric: int, parameters: SearchParameters, effort: Effort
    ) -> None:
        assert parameters.alignment
        self._collection, self._metric, self._parameters, self._effort = collection, metric, parameters, effort
        self._alignment, threads = parameters.alignment, parameters.threads
        self.origin = np.zeros(3)
        self.origin[: points.shape[1]] = np.median(points[:: len(points) // 256 + 1], axis=0)
        # Its tables serve only to tell strays, and those of L1 are the quickest to fill.
        self.record: Record = prepare((points - self.origin[: points.shape[1]]).astype(np.float32), L1, 0, 0)
        sketch, frames = np.array([self.record["sketches"].ctypes.data]), self.record["frames"]
        self._own = describe(sketch, frames, lambda row: self.record, self._alignment, False, 1)
        self._size, self._count = _sizes(frames)[0], len(points)
        stored = collection.addresses("sketches"), collection.column("frames"), collection.record
        key = self._alignment.turning_axes, self._alignment.basis(True).tobytes()

        def describe_stored() -> Descriptors:
            collection.fetch(np.arange(len(stored[0])), ("sketches",))
            return describe(*stored, self._alignment, True, threads)

        self._stored = collection.derived(key, describe_stored)
        self.starts = FrameStarts(self._own, self._stored, self._alignment, effort.rotations, threads)
        if effort.placings:
            self._view = prepare_view(points - self.origin[: points.shape[1]], self._alignment, parameters.seed)
            self._views = ViewStarts(collection, self._view, self._stored, self._alignment, threads)
        handle = np.array([self.record["points"].ctypes.data, *self._own.sketches[0], self._count], np.int64)
        self._query = handle, self.record["boxes"]
        self._slot_of: dict[int, int] = {}
        self._hypotheses, self._levels_done = np.empty((0, 0, HYPOTHESIS_SIZE)), np.empty(0, np.int64)

    def may_stay(self, rows: np.ndarray) -> np.ndarray:
        """Whether the pose in which each row is stored is allowed."""
        limits, slack = self._scale_limits(rows), 1.07
        return (limits[:, 0] <= slack) & (limits[:, 1] >= 1 / slack) & self._alignment.allows_identity

    def refine(self, rows: np.ndarray, levels: int) -> np.ndarray:
        """Take the rows through the first `levels`, and return the best hypothesis of each."""
        slots = self._slots(rows)
        for number, level in enumerate(self._effort.levels[:levels]):
            behind = self._levels_done[slots] == number
            own = slots[behind]
            if number == self._effort.coarse:
                self._add_copy_poses(rows[behind])
            if level.shaken:
                self._add_shaken_poses(own)
            self._hypotheses[own] = self._refined(rows[behind], self._hypotheses[own], level)
            self._levels_done[own] = number + 1
        return self._hypotheses[slots, 0]

    def copies(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """Those of the rows that may be moved copies of the query's points, each with its poses if it is."""
        rows, found = rows[self._collection.column("counts")[rows] == self._count], dict[int, np.ndarray]()
        if turning := self._alignment.turning_axes:
            for part, handles, frames in self._batches(rows, False):
                clouds = Moments(
                    handles[:, POINTS], self._count, frames[:, :AXES], self._alignment.basis(True), turning
                )
                places, poses = copy_poses(self._moments, clouds, self._alignment)
                found.update(zip(rows[part][places].tolist(), poses, strict=True))
        return found

    @cached_property
    def _moments(self) -> Moments:
        options = self._alignment.basis(False), self._alignment.turning_axes
        return Moments(self._query[0][POINTS:SKETCH], self._count, np.zeros((1, 3)), *options)

    def _add_copy_poses(self, rows: np.ndarray) -> None:
        """They take the last places, which were kept free for them."""
        for row, poses in self.copies(rows).items():
            own = self._hypotheses[self._slot_of[row], -len(poses) :]
            own[:, :POSE_SIZE], own[:, VALUE] = poses, 0

    def _add_shaken_poses(self, slots: np.ndarray) -> None:
        """They take the last places, which the level before has left free."""
        steps = np.vstack([self._view.axes.T * (share * self._view.size) for share in SHAKES])
        shaken = self._hypotheses[slots, :1].repeat(len(steps), axis=1)
        shaken[:, :, SHIFT:POSE_SIZE] += steps * self._alignment.free_parameters()[3:6]
        self._hypotheses[slots, -len(steps) :] = shaken

    def preview(self, rows: np.ndarray) -> np.ndarray:
        """Rough distances, from each row's likeliest starts. Nothing is kept."""
        if self._effort.placings:
            runs = np.split(rows, range(CLOUDS_A_CALL, len(rows), CLOUDS_A_CALL))
            return np.concatenate([self._placed(run, self._effort.previewed, 0)[:, 0, VALUE] for run in runs])
        return self._refined(rows, self._first_hypotheses(rows, self._effort.previewed), PREVIEW)[:, 0, VALUE]

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Take the rows through all levels, and return their exact distances in float32 arithmetic."""
        poses = np.ascontiguousarray(self.refine(rows, len(self._effort.levels))[:, :POSE_SIZE])
        weights = self._parameters.weights(self._count, self._collection.column("counts")[rows])
        sums = np.zeros((len(rows), 2))
        for part, handles, frames in self._batches(rows, False):
            arguments = handles, frames, poses[part], *self._query, self._metric, weights[part], sums[part]
            run_parallel(self._parameters.threads, measure_all, *arguments)
        return np.nan_to_num((sums * weights).sum(axis=1), nan=np.inf, posinf=np.inf)

    def poses(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best so far: each row's points, less its centre, times the matrix, plus the shift, lie on the query's."""
        best, centres = self.refine(rows, 0), self._stored.frames[rows, :AXES].astype(np.float32)
        return (
            self._collection.column("origins")[rows] + centres,
            best[:, :SHIFT].reshape(-1, 3, 3),
            best[:, SHIFT:POSE_SIZE],
        )

    def _refined(self, rows: np.ndarray, hypotheses: np.ndarray, level: Level) -> np.ndarray:
        size, metric = float(np.linalg.norm(self._own.frames[0, DEVIATIONS:])), L2 if level.coarse else self._metric
        options = *self._query, size, metric, self._alignment.free_parameters(), level[:-1]
        for part, handles, frames in self._batches(rows, level.coarse):
            masses = self._parameters.weights(self._count, handles[:, COUNT])
            masses *= np.column_stack([np.full(len(handles), self._count), handles[:, COUNT]])
            clouds = handles, frames, masses, self._scale_limits(rows[part])
            run_parallel(self._parameters.threads, refine_all, *clouds, *options, hypotheses[part])
        return hypotheses

    def _scale_limits(self, rows: np.ndarray) -> np.ndarray:
        """The least and the greatest scale of each row. A single point has no size to fit."""
        limits = np.ones((len(rows), 2))
        if self._alignment.scale and self._size:
            sizes = _sizes(self._collection.column("frames")[rows])
            limits[sizes > 0] = self._size / sizes[sizes > 0, None] * (1 / SIZE_RATIO, SIZE_RATIO)
        return limits

    def _first_hypotheses(self, rows: np.ndarray, count: int) -> np.ndarray:
        """The starts from the frames, and last the pose in which a row is stored, if that is near the query."""
        poses = self.starts.poses(rows, count)
        hypotheses = np.zeros((len(rows), poses.shape[1] + 1, HYPOTHESIS_SIZE))
        offsets = self._collection.column("origins")[rows] + self._stored.frames[rows, :AXES] - self.origin
        hypotheses[:, :-1, :POSE_SIZE] = poses
        hypotheses[:, -1, :SHIFT], hypotheses[:, -1, SHIFT:POSE_SIZE] = np.eye(3).ravel(), offsets
        scales, limits = np.linalg.norm(hypotheses[:, :, :3], axis=2), self._scale_limits(rows)
        with np.errstate(all="ignore"):
            hypotheses[:, :, :SHIFT] *= (scales.clip(limits[:, :1], limits[:, 1:]) / scales)[:, :, None]
        reach = self._size + 2 * _sizes(self._collection.column("frames")[rows])
        hypotheses[(np.linalg.norm(offsets, axis=1) > reach) | ~self.may_stay(rows), -1, VALUE] = np.inf
        missing = ~np.isfinite(hypotheses[:, :, :POSE_SIZE].sum(axis=2))
        hypotheses[missing] = (*np.eye(4, 3).ravel(), np.inf, 0)
        return hypotheses

    def _placed(self, rows: np.ndarray, starts: int, placing: int) -> np.ndarray:
        """A scan's hypotheses. The starts from the frames take part, since it may show all of a cloud."""
        others = self._first_hypotheses(rows, starts)
        placed = self._views.hypotheses(rows, self._scale_limits(rows), others, self._effort.placings[placing])
        failed = ~np.isfinite(placed[:, 0].sum(axis=1))  # The table of a single point has no scale to fit by.
        placed[failed, 0] = others[failed, 0]
        placed[failed, 0, VALUE] = UNPLACED
        return placed

    def _starting_hypotheses(self, rows: np.ndarray) -> np.ndarray:
        if not self._effort.placings:
            return self._first_hypotheses(rows, self._effort.starts)
        runs = np.split(rows, range(PLACED_A_CALL, len(rows), PLACED_A_CALL))
        placed = np.concatenate(
            [self._placed(run, self._effort.starts, 1)[:, : 1 + self._effort.starts] for run in runs]
        )
        placed[placed[:, :, VALUE] > PLACED_MARGIN * placed[:, :1, VALUE], VALUE] = np.inf
        return (
            np.hstack([placed, self._first_hypotheses(rows, self._effort.starts)]) if self._parameters.deep else placed
        )

    def _slots(self, rows: np.ndarray) -> np.ndarray:
        """Where the rows' hypotheses are. New rows get their first ones."""
        slots = np.array([self._slot_of.setdefault(row, len(self._slot_of)) for row in rows.tolist()], np.int64)
        if len(fresh := rows[slots >= len(self._levels_done)]):
            first = self._starting_hypotheses(fresh)
            spare = max(COPY_POSES, 3 * len(SHAKES) * bool(self._effort.placings))
            first = np.pad(first, ((0, 0), (0, spare), (0, 0)), constant_values=np.inf)
            self._hypotheses = np.concatenate([self._hypotheses, first]) if len(self._levels_done) else first
            self._levels_done = np.concatenate([self._levels_done, np.zeros(len(fresh), np.int64)])
        return slots

    def _batches(self, rows: np.ndarray, coarse: bool) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Runs of `rows`, each with its handles and its principal frames. Coarse levels fetch no points."""
        counts = self._collection.column("counts")[rows]
        runs: Iterator[tuple[slice, np.ndarray | int]]
        if coarse:
            runs = ((slice(start, start + CLOUDS_A_CALL), 0) for start in range(0, len(rows), CLOUDS_A_CALL))
        else:
            runs = batches(
                self._collection, rows, ("points",), (counts + self._count) / POINTS_A_CALL, self._parameters.threads
            )
        for part, addresses in runs:
            handles = np.empty((len(rows[part]), HANDLE_SIZE), np.int64)
            handles[:, POINTS:SKETCH], handles[:, SKETCH:COUNT] = addresses, self._stored.sketches[rows[part]]
            handles[:, COUNT] = counts[part]
            yield part, handles, self._stored.frames[rows[part]]
