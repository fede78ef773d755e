"""One query against the clouds of a collection, as the generators and the refinement see it.

The query is moved to the origin, and a pose leads from a cloud's centre to there. So float32 stays precise however
far from their own origins both lie.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.metric import L1
from cloudindex.kernels.jit import inline
from cloudindex.kernels.memory import address, data
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Point
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.geometry.descriptors import Descriptors, describe, without_strays
from cloudindex.poses.geometry.patches import spacing_of
from cloudindex.poses.geometry.pose import SHIFT, as_poses, as_transforms, matrices_of
from cloudindex.poses.geometry.surface import Surface, build_surface
from cloudindex.search.backend import Backend
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import batches
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.session import Session
from cloudindex.search.spatial.comparer import SpatialComparer
from cloudindex.search.spatial.prepare import prepare, restore
from cloudindex.search.spatial.signature import sizes_of

SIZE_RATIO = 2.9  # The most that a scaled cloud's size may differ from the query's: 3, less the error of a sample.
SIZE_ERROR = 1.07  # Twice that error, so that no cloud within a ratio of 3 is denied the pose in which it lies.
CELL_SPACINGS = 1.35  # The side of a surface's cell. Less makes its patches noisy, and more blurs small features.
PLANAR = 1e-3  # Of its size. A query that is thinner lies in a plane, as a scan with a column of zeros does.
MOST_SURFACE_POINTS = 30_000
POINTS_A_CALL = 2_000_000  # Between two returns to Python, where Ctrl-C is noticed.
CLOUDS_A_CALL = 4096


class Clouds(NamedTuple):
    """Some clouds as kernels take them, with one row each."""

    points: np.ndarray
    """The addresses of their blocks. Where only the probes are wanted, these and their boxes are not fetched."""
    boxes: np.ndarray
    counts: np.ndarray
    sketches: np.ndarray
    stored_sketches: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    scale_limits: np.ndarray


@inline
def freedom_of(clouds: Clouds, place: int, is_free: np.ndarray, size: float, scale: float) -> Freedom:
    """How a cloud may move that has been scaled by so much already."""
    least, greatest = clouds.scale_limits[place, 0] / scale, clouds.scale_limits[place, 1] / scale
    return Freedom(is_free=data(is_free), size=max(size, 1e-30), least_scale=least, greatest_scale=greatest)


class Problem:
    """`points`, `record` and `query` are the query, less its `origin`. `stored` describes all of the collection."""

    is_guessed = False
    """Whether the clouds lie in a user's first guess, whose scale then takes the place of the query's size."""

    def __init__(
        self,
        backend: Backend,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        parameters: SearchParameters,
    ) -> None:
        assert parameters.alignment
        self.collection = collection
        self.rows = rows
        self.searched = round(len(rows) / parameters.fraction)
        """The clouds in all shares of the index."""
        self.parameters = parameters
        self.alignment = parameters.alignment
        self.turning = self.alignment.turning(stored=False)
        self.is_free = self.alignment.free_parameters(stored=False)
        plain = replace(parameters, alignment=None, exact=parameters.wants_all)
        self.plain = cache(partial(SpatialComparer, collection, rows, points, backend.seed, plain))
        """Gives the same query without alignment."""
        self._surfaces: dict[float, Surface] = {}
        self.origin = np.zeros(3)
        self.origin[: points.shape[1]] = np.median(points[:: len(points) // 256 + 1], axis=0)
        self.points = (points - self.origin[: points.shape[1]]).astype(np.float32)
        # Its tables serve only to tell strays, and those of L1 are the quickest to fill.
        self.record = prepare(self.points, L1, 0, 0)
        sizes = sizes_of(self.record["frames"])
        sketches = np.array([self.record["sketches"].ctypes.data])
        self.size = float(sizes[0])
        self.query, self._kept = describe(sketches, sizes, lambda _: self.record, self.turning, 1)
        self.query_cloud = Clouds(
            points=np.array([self.record["points"].ctypes.data]),
            boxes=np.array([self.record["boxes"].ctypes.data]),
            counts=self.record["counts"],
            sketches=self.query.sketches,
            stored_sketches=sketches,
            centres=np.zeros((1, 3)),
            sizes=sizes,
            scale_limits=np.ones((1, 2)),
        )
        self.sizes: np.ndarray = collection.derived("sizes", lambda: sizes_of(collection.column("frames")))
        self.stored: Descriptors = collection.derived(self.alignment.turning(True).key(), self._describe_stored)[0]

    def _describe_stored(self) -> tuple[Descriptors, list[np.ndarray]]:
        collection = self.collection
        collection.fetch(np.arange(len(self.sizes)), ("sketches",))
        turning = self.alignment.turning(stored=True)
        return describe(
            collection.addresses("sketches"), self.sizes, collection.record, turning, self.parameters.threads
        )

    @cached_property
    def bulk(self) -> np.ndarray:
        """The query's points without strays, in k-d order."""
        return without_strays(self.record)

    @cached_property
    def spacing(self) -> float:
        """About the distance between neighbouring points of the query."""
        return float(spacing_of(address(self.record["points"]), len(self.points)))

    @cached_property
    def plane(self) -> Point:
        """The normal of the plane in which the query lies, or zeros."""
        deviations = self.query.deviations[0]
        thinnest = 2 if self.turning.is_flat else deviations.argmin()
        x, y, z = (self.query.axes[0, :, thinnest] * (deviations[thinnest] <= PLANAR * self.size)).tolist()
        return x, y, z

    def surface(self, least_cell: float) -> Surface:
        """The query's, in cells that hold a few of its points."""
        points = self.bulk[:: len(self.bulk) // MOST_SURFACE_POINTS + 1]
        cell = max(CELL_SPACINGS * self.spacing * np.sqrt(len(self.bulk) / len(points)), least_cell)
        if cell not in self._surfaces:
            self._surfaces[cell] = build_surface(points, cell, self.plane)
        return self._surfaces[cell]

    @cached_property
    def _near_as_stored(self) -> np.ndarray:
        is_near = np.zeros(self.rows[-1] + 1, bool)
        if self.alignment.allows_identity:
            session = Session(self.plain(), self.plain().screen_steps()[:1])
            is_near[session.screened(2 * self.parameters.depth)] = True
            session.close()
        return is_near

    def is_near_as_stored(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row is among those that are most like the query as they lie."""
        return self._near_as_stored[rows]

    def nearest_allowed(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """Poses (rows, any, 12) with the rounding taken out that makes them not quite allowed. Others become NaN."""
        exists = np.isfinite(poses).all(axis=2)
        if exists.any():
            own = poses[exists]
            poses[exists] = as_poses(self.alignment.nearest_allowed(matrices_of(own)), own[:, SHIFT:])
        return self.within_scale_limits(rows, poses)

    def scale_limits(self, rows: np.ndarray) -> np.ndarray:
        """The least and the greatest scale of each row. A single point has no size to fit."""
        if not (self.alignment.scale and self.size):
            return np.ones((len(rows), 2))
        sizes = np.full((len(rows), 1), self.size) if self.is_guessed else self.sizes[rows, None]
        limits = self.size / SIZE_RATIO, self.size * SIZE_RATIO
        return np.divide(limits, sizes, out=np.ones((len(rows), 2)), where=sizes > 0)

    def within_scale_limits(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """Poses (rows, any, 12), with their scales moved into the limits in place."""
        if self.alignment.scale:
            limits = self.scale_limits(rows)
            scales = np.linalg.norm(poses[:, :, :3], axis=2)
            with np.errstate(all="ignore"):
                poses[:, :, :SHIFT] *= (scales.clip(limits[:, :1], limits[:, 1:]) / scales)[:, :, None]
        return poses

    def allows_stored_pose(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row may stay as it lies."""
        least, greatest = self.scale_limits(rows).T
        return (least <= SIZE_ERROR) & (greatest >= 1 / SIZE_ERROR) & self.alignment.allows_identity

    def centres(self, rows: np.ndarray) -> np.ndarray:
        """The points from which the rows' poses lead, in the rows' own coordinates and as kernels round them."""
        return self.collection.column("origins").take(rows, 0) + self.stored.centres.take(rows, 0).astype(np.float32)

    def placed(self, row: int, pose: np.ndarray) -> np.ndarray:
        """A row's points under a pose, in float64."""
        centred = restore(self.collection.record(row), 3, about=self.centres(np.array([row]))[0])
        return np.asarray(centred @ matrices_of(pose).T + pose[SHIFT:])

    def transforms(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """One pose of each row as the 4 x 4 matrix that moves it onto the query as that was given."""
        return as_transforms(poses, self.centres(rows), self.origin)

    def runs(self, rows: np.ndarray, with_points: bool) -> Iterator[tuple[slice, Clouds]]:
        """Runs of `rows`, each of which is good until the next."""
        counts = self.collection.column("counts")
        if with_points:
            costs = (counts[rows] + len(self.points)) / POINTS_A_CALL
            for run, addresses in batches(self.collection, rows, ("points", "boxes"), costs, self.parameters.threads):
                yield run, self.clouds(rows[run])._replace(points=addresses[:, 0].copy(), boxes=addresses[:, 1].copy())
        else:
            for start in range(0, len(rows), CLOUDS_A_CALL):
                run = slice(start, start + CLOUDS_A_CALL)
                yield run, self.clouds(rows[run])

    def run(self, kernel: Any, shared: tuple, rows: np.ndarray, *by_row: np.ndarray, with_points: bool = True) -> None:
        """Call kernel(counter, *shared, clouds, *by_row) on all threads, for each run of the rows."""
        for run, clouds in self.runs(rows, with_points):
            run_parallel(self.parameters.threads, kernel, *shared, clouds, *(own[run] for own in by_row))

    def clouds(self, rows: np.ndarray) -> Clouds:
        """Some rows, without their points."""
        return Clouds(
            points=np.zeros_like(rows),
            boxes=np.zeros_like(rows),
            counts=self.collection.column("counts")[rows],
            sketches=self.stored.sketches[rows],
            stored_sketches=self.stored.stored_sketches[rows],
            centres=self.stored.centres.take(rows, 0),
            sizes=self.sizes[rows],
            scale_limits=self.scale_limits(rows),
        )
