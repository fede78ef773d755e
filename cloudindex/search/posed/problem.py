"""One query against the clouds of a collection, as the generators and the refinement see it.

The query is moved to the origin, and a pose leads from a cloud's centre to there. So float32 stays precise however
far from their own origins both lie.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import SHIFT, as_poses, matrices_of
from cloudindex.alignment.surface import Surface, build_surface
from cloudindex.base.cached import cached_property
from cloudindex.base.metric import L1
from cloudindex.kernels.vector import LANES
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import batches
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.posed.descriptors import Descriptors, describe, without_strays
from cloudindex.search.spatial.prepare import prepare
from cloudindex.search.spatial.signature import sizes_of

SIZE_RATIO = 2.9  # The most that a scaled cloud's size may differ from the query's: 3, less the error of a sample.
SIZE_ERROR = 1.07  # Twice that error, so that no cloud within a ratio of 3 is denied the pose in which it lies.
CELL_SPACINGS = 1.25  # The side of a surface's cell. Less makes its patches noisy, and more blurs small features.
MOST_SURFACE_POINTS = 30_000
POINTS_A_CALL = 2_000_000  # Between two returns to Python, where Ctrl-C is noticed.
CLOUDS_A_CALL = 4096


class Clouds(NamedTuple):
    """Some clouds as kernels take them, with one row each."""

    points: np.ndarray
    """The addresses of their blocks. Where only the probes are wanted, these are not fetched."""
    counts: np.ndarray
    sketches: np.ndarray
    stored_sketches: np.ndarray
    centres: np.ndarray
    sizes: np.ndarray
    scale_limits: np.ndarray


class Problem:
    """`points`, `record` and `query` are the query, less its `origin`. `stored` describes all of the collection."""

    def __init__(self, collection: Collection, points: np.ndarray, parameters: SearchParameters) -> None:
        assert parameters.alignment
        self.collection = collection
        self.parameters = parameters
        self.alignment = parameters.alignment
        self._surfaces: dict[float, Surface] = {}
        self.origin = np.zeros(3)
        self.origin[: points.shape[1]] = np.median(points[:: len(points) // 256 + 1], axis=0)
        self.points = (points - self.origin[: points.shape[1]]).astype(np.float32)
        # Its tables serve only to tell strays, and those of L1 are the quickest to fill.
        self.record = prepare(self.points, L1, 0, 0)
        sizes = sizes_of(self.record["frames"])
        sketches = np.array([self.record["sketches"].ctypes.data])
        self.size = float(sizes[0])
        self._size_limits = self.size * np.array([1 / SIZE_RATIO, SIZE_RATIO])
        self.query, self._kept = describe(sketches, sizes, lambda _: self.record, self.alignment.turning(False), 1)
        self.query_cloud = Clouds(
            points=np.array([self.record["points"].ctypes.data]),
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
        """About the distance between neighbouring points of the query, from the radii of its blocks."""
        return float(np.median(self.record["balls"][:, 3].ravel()[: -(-len(self.points) // LANES)])) / 2

    def surface(self, least_cell: float) -> Surface:
        """The query's, in cells that hold a few of its points."""
        points = self.bulk[:: len(self.bulk) // MOST_SURFACE_POINTS + 1]
        cell = max(CELL_SPACINGS * self.spacing * np.sqrt(len(self.bulk) / len(points)), least_cell)
        if cell not in self._surfaces:
            self._surfaces[cell] = build_surface(points, cell, self.alignment.turning(stored=False).is_flat)
        return self._surfaces[cell]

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
        sizes = self.sizes[rows, None]
        if sizes.all():
            return self._size_limits / sizes
        return np.divide(self._size_limits, sizes, out=np.ones((len(rows), 2)), where=sizes > 0)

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
        return self.collection.column("origins")[rows] + self.stored.centres[rows].astype(np.float32)

    def transforms(self, rows: np.ndarray, poses: np.ndarray) -> np.ndarray:
        """One pose of each row as the 4 x 4 matrix that moves it onto the query as that was given."""
        transforms = np.tile(np.eye(4), (len(rows), 1, 1))
        matrices = matrices_of(poses)
        transforms[:, :3, :3] = matrices
        transforms[:, :3, 3] = poses[:, SHIFT:] + self.origin - (matrices @ self.centres(rows)[:, :, None])[:, :, 0]
        return transforms

    def runs(self, rows: np.ndarray, with_points: bool) -> Iterator[tuple[slice, Clouds]]:
        """Runs of `rows`, each of which is good until the next."""
        counts = self.collection.column("counts")
        if with_points:
            costs = (counts[rows] + len(self.points)) / POINTS_A_CALL
            for run, addresses in batches(self.collection, rows, ("points",), costs, self.parameters.threads):
                yield run, self.clouds(rows[run])._replace(points=addresses.ravel())
        else:
            for start in range(0, len(rows), CLOUDS_A_CALL):
                run = slice(start, start + CLOUDS_A_CALL)
                yield run, self.clouds(rows[run])

    def clouds(self, rows: np.ndarray) -> Clouds:
        """Some rows, without their points."""
        return Clouds(
            points=np.zeros_like(rows),
            counts=self.collection.column("counts")[rows],
            sketches=self.stored.sketches[rows],
            stored_sketches=self.stored.stored_sketches[rows],
            centres=self.stored.centres[rows],
            sizes=self.sizes[rows],
            scale_limits=self.scale_limits(rows),
        )
