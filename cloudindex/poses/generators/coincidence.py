"""Chooses, among the poses of a partial overlap, one in which the two surfaces coincide.

Two scans that share a fifth of their points are often nearer, by the truncated distance, in a wrong pose that lays one
body roughly on the other. There the surfaces cross at all depths. In the true pose, wherever they meet, they lie on
each other to within their noise.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.distance.exact import share_within
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import data, keep_alive, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Point
from cloudindex.poses.fit.optimiser import PAIR_FLOATS, pairs_in
from cloudindex.poses.fit.overlap import fit_overlap
from cloudindex.poses.generators import Generator
from cloudindex.poses.generators.pairs import NOISES, PointPairs
from cloudindex.poses.geometry.patches import MOST_PATCH_BLOCKS, fill_patches, patch_work
from cloudindex.poses.geometry.pose import compose, scale_of, set_identity
from cloudindex.poses.geometry.surface import Surface, by_rarity, noise_of
from cloudindex.poses.problem import Clouds, Problem, freedom_of
from cloudindex.poses.refine import nearest_pose

CELL = 0.42  # Of the cell of the point pairs. Less needs denser clouds.
REACH_SHARE = 0.35  # Of the cutoff, as the least width of a coincidence. Scans differ by more than their noise.
SAMPLED, STEPS = 20_000, 6  # Of a cloud's points, and of its fit.
PURE = 0.38  # The least purity of a coincidence. Noisy scans of rooms have little more, and crossing bodies less.
MOSTLY = 0.6  # Where a pose earns this much, the distance can be trusted to choose, unless the relief is gentle.
WHOLLY = 0.95  # So it can where either cloud has this share of its points near the other, since nothing then drags.


class _Query(NamedTuple):
    surface: Surface
    width: float
    size: float
    is_free: np.ndarray
    plane: Point


@kernel
def _fit_closely(counter: np.ndarray, query: _Query, clouds: Clouds, poses: np.ndarray, out: np.ndarray) -> None:
    """Improve all but the first of each cloud's poses (clouds, any, 12), and give the credit and the purity of each."""
    work, buffer = patch_work(), np.empty(MOST_PATCH_BLOCKS * PAIR_FLOATS, np.float32)
    change, cell = scratch(np.float64, 12), query.surface.cell
    for task in tasks(counter, len(poses) * poses.shape[1], 1):
        place, slot = divmod(task, poses.shape[1])
        pose = data(poses[place, slot])
        if scale_of(pose) < np.inf:
            source, count = pointer(clouds.points[place], np.float32), clouds.counts[place]
            centre = data(clouds.centres[place])
            patches = fill_patches(source, count, min(count, SAMPLED), centre, pose, 2 * cell, query.plane, work)
            pairs = pairs_in(data(buffer), (patches.size + 15) >> 4)
            freedom = freedom_of(clouds, place, query.is_free, query.size, scale_of(pose))
            set_identity(change)
            widths = max(1.5 * cell, query.width), query.width
            shared = fit_overlap(query.surface, patches, pairs, freedom, STEPS if slot else 0, widths, change)
            out[place, slot, 0], out[place, slot, 1] = shared
            compose(change, pose, pose)
    keep_alive((work, buffer))


class Coincidence:
    """Judges the poses with the least distances beside those of point pairs."""

    def __init__(self, problem: Problem, pairs: PointPairs, voted: Generator) -> None:
        self._problem = problem
        self._pairs = pairs
        self._voted = voted

    @cached_property
    def _query(self) -> _Query:
        problem = self._problem
        surface = problem.surface(CELL * self._pairs.cell)
        least = min(REACH_SHARE * problem.parameters.objective.metric.reach, surface.cell / 2) * self._pairs.relief
        width = max(NOISES * noise_of(surface, problem.bulk), least)
        return _Query(by_rarity(surface), width, problem.size, problem.is_free, problem.plane)

    def chosen(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        """The nearest of each row's poses, unless the surfaces coincide better in another.

        That one is not refined on the points, which would drag it toward more overlap.
        """
        nearest = nearest_pose(self._problem, rows, best)[0][:, None]
        poses = np.hstack([nearest, nearest, self._voted.poses(rows, best)])
        found = np.zeros((*poses.shape[:2], 2))
        self._problem.run(_fit_closely, (self._query,), rows, poses, found)
        credits, purities = np.nan_to_num(found).transpose(2, 0, 1)
        scores = credits * purities**2
        winners = np.arange(len(rows)), scores.argmax(axis=1)
        relief = self._pairs.relief  # A gentle one narrows the width, and so lowers every purity.
        is_pure = purities[winners] >= PURE * np.sqrt(relief)
        is_better = is_pure & (credits.max(axis=1) < MOSTLY / relief) & (winners[1] > 0)
        for place in np.flatnonzero(is_better):
            if not self._is_within(int(rows[place]), poses[winners][place]):
                nearest[place, 0] = poses[winners][place]
        return nearest

    def _is_within(self, row: int, pose: np.ndarray) -> bool:
        """Whether a cloud lies wholly on the query, or the query on it."""
        problem = self._problem
        pair = problem.bulk, problem.placed(row, pose)
        metric = problem.parameters.objective.metric
        return any(share_within(own, other, metric) >= WHOLLY for own, other in (pair, pair[::-1]))
