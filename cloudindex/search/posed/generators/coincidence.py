"""Chooses, among the poses of a partial overlap, one in which the two surfaces coincide.

Two scans that share a fifth of their points are often nearer, by the truncated distance, in a wrong pose that lays one
body roughly on the other. There the surfaces cross at all depths. In the true pose, wherever they meet, they lie on
each other to within their noise.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.overlap_fit import by_rarity, fit_overlap
from cloudindex.alignment.patches import fill_patches, keep_work, patch_work
from cloudindex.alignment.pose import compose, scale_of, set_identity
from cloudindex.alignment.steps import Freedom
from cloudindex.alignment.surface import Surface, own_residuals
from cloudindex.base.cached import cached_property
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import data, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.search.posed.generators.pairs import Overlaps, PointPairs
from cloudindex.search.posed.problem import Clouds, Problem

CELL = 0.42  # Of the cell of the point pairs. Less needs denser clouds.
NOISES = 8.0  # Times the median distance of the query's points from its own surface: the width of a coincidence.
REACH_SHARE = 0.35  # Of the cutoff, as the least such width. Scans differ by more than their noise.
SAMPLED = 20_000  # Of a cloud's points.
PURE = 0.38  # The least purity of a coincidence. Noisy scans of rooms have little more, and crossing bodies less.
MOSTLY = 0.5  # Where a pose shares this much, the distance can be trusted to choose.


class _Query(NamedTuple):
    surface: Surface
    width: float
    size: float
    is_free: np.ndarray
    is_flat: bool


@kernel
def _fit_closely(counter: np.ndarray, query: _Query, clouds: Clouds, poses: np.ndarray, out: np.ndarray) -> None:
    """Improve poses (clouds, any, 12), and give the credit and the purity of each."""
    work = patch_work()
    change = scratch(np.float64, 12)
    cell = query.surface.cell
    for task in tasks(counter, len(poses) * poses.shape[1], 1):
        place, slot = divmod(task, poses.shape[1])
        pose = data(poses[place, slot])
        scale = scale_of(pose)
        if scale < np.inf:
            source, count = pointer(clouds.points[place], np.float32), clouds.counts[place]
            centre = data(clouds.centres[place])
            patches = fill_patches(source, count, min(count, SAMPLED), centre, pose, 2 * cell, query.is_flat, work)
            least, greatest = clouds.scale_limits[place, 0] / scale, clouds.scale_limits[place, 1] / scale
            freedom = Freedom(is_free=data(query.is_free), size=query.size, least_scale=least, greatest_scale=greatest)
            set_identity(change)
            widths = max(1.5 * cell, query.width), query.width
            shared = fit_overlap(query.surface, patches, (patches.size + 15) >> 4, freedom, 6, widths, change)
            out[place, slot, 0], out[place, slot, 1] = shared
            compose(change, pose, pose)
    keep_work(work)


class Coincidence:
    """The poses of point pairs, fitted closely. If the surfaces coincide in one, it stands alone."""

    def __init__(self, problem: Problem, overlaps: Overlaps, pairs: PointPairs) -> None:
        self._problem = problem
        self._overlaps = overlaps
        self._pairs = pairs
        self._alone: set[int] = set()

    @cached_property
    def _query(self) -> _Query:
        problem = self._problem
        surface = problem.surface(CELL * self._overlaps.cell)
        noise = float(np.median(own_residuals(surface, problem.bulk)))
        return _Query(
            surface=by_rarity(surface),
            width=max(NOISES * noise, min(REACH_SHARE * problem.parameters.objective.metric.reach, surface.cell / 2)),
            size=max(problem.size, 1e-30),
            is_free=problem.alignment.free_parameters(stored=False),
            is_flat=problem.alignment.turning(stored=False).is_flat,
        )

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        poses = self._pairs.poses(rows, best).copy()
        found = np.zeros((*poses.shape[:2], 2))
        for run, clouds in self._problem.runs(rows, with_points=True):
            run_parallel(self._problem.parameters.threads, _fit_closely, self._query, clouds, poses[run], found[run])
        credits, purities = np.nan_to_num(found).transpose(2, 0, 1)
        chosen = (credits * purities**2).argmax(axis=1, keepdims=True)
        is_pure = np.take_along_axis(purities, chosen, 1)[:, 0] >= PURE
        stands_alone = is_pure & (credits.max(axis=1) < MOSTLY)
        self._alone.update(rows[stands_alone].tolist())
        poses[stands_alone[:, None] & (np.arange(poses.shape[1]) != chosen)] = np.nan
        return poses

    def stands_alone(self, rows: np.ndarray) -> np.ndarray:
        """Whether each row has been given such a pose."""
        return np.array([row in self._alone for row in rows.tolist()], bool)
