"""Starts for clouds that overlap the query only in part, from local geometry alone.

Point pairs vote for poses, and those are fitted and judged by how much surface the two clouds then share.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cloudindex.kernels.jit import as_int, helper, kernel
from cloudindex.kernels.memory import data, keep_alive, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Point
from cloudindex.poses.fit.optimiser import PAIR_FLOATS, Pairs, first_blocks, pairs_in
from cloudindex.poses.fit.overlap import fit_overlap
from cloudindex.poses.fit.selection import Selection, keep_best
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.generators.frames import AsStored
from cloudindex.poses.generators.placer import Placer
from cloudindex.poses.generators.votes import ANGLE_BINS, PairTable, pair_table, reference_count, take_winner, vote
from cloudindex.poses.geometry.patches import (
    MOST_PATCH_BLOCKS,
    MOST_PATCHES,
    Patches,
    fill_patches,
    patch_work,
    thin_to_patches,
)
from cloudindex.poses.geometry.pose import POSE_SIZE, Pose, as_poses, compose, in_blocks, invert, scale_of
from cloudindex.poses.geometry.surface import Surface, by_rarity, noise_of
from cloudindex.poses.problem import Clouds, Problem, freedom_of

POINTS_A_PATCH = 12  # Taken from a cloud. More steady its normals.
SURFACE_CELL = 0.6  # Of the patches' cell. Less is sharper, and needs nearer starts.
WIDE, NARROW = 1.2, 0.25  # The distances across a surface that earn credit, in cells: for a vote's pose, and at last.
SCALES = (1.0, 0.8, 1.25)  # With `scale`, votes are cast at these ratios of the sizes, and at a scale of 1.
# Heights are enlarged if they spread less than this share of the size: up to tenfold, and as far as the noise allows.
ROLLING, GENTLEST = 0.15, 0.1
NOISES = 8.0  # Times the median distance of the query's points from its own surface, within which surfaces coincide.
CROP_WIDTH = 0.7  # Of a crop's tolerance: the least distance across its surface that earns credit.
UNSEEN = 0.2  # What a model's unseen surface costs, against a crop's unexplained one. More favours flat models.
FIRST_BLOCKS = 12  # Of patches that judge a vote's pose. With fewer, a small overlap is lost in the noise.
MOST_VOTERS = 2500  # Patches in a table, whose size is their square.
VOTES_A_CALL = 4000  # References between two returns to Python, where Ctrl-C is noticed.


class PairSettings(NamedTuple):
    """How hard an overlap is searched for."""

    references: float
    """The share of a cloud's patches that vote, counting at most twice the query's."""
    winners: int
    """Poses for each reference."""
    fitted: int
    kept: int


class _Query(NamedTuple):
    """At one size of cell."""

    table: PairTable
    surface: Surface
    plane: Point
    size: float
    is_free: np.ndarray
    is_scan: bool
    """Whether the clouds are like it. Else it is a crop, whose clutter crosses even the right model."""
    narrow: float
    """The distance across the surface that earns credit in the end."""
    forward: float
    """What it costs for each of its patches that is not shared."""
    backward: float
    """What it costs if none of the cloud is shared."""


@helper
def _cost(query: _Query, patches: Patches, room: Pairs, blocks: int, freedom: Freedom, steps: int, pose: Pose) -> float:
    """Fit a pose of some patches. The less surface they share with the query, the higher its cost."""
    pairs = first_blocks(room, min(blocks, (patches.size + 15) >> 4))
    widths = (
        WIDE * query.table.cell,
        max(query.narrow, 0 if steps > 2 else 2 * NARROW * query.table.cell * query.table.relief),
    )
    shared = fit_overlap(query.surface, patches, pairs, freedom, steps, widths, pose)
    gain = query.forward * patches.size * scale_of(pose) ** 2 + query.backward
    cost = 2 - gain * shared.credit * shared.purity ** (2 if query.is_scan else 0)
    return 1 + cost if abs(cost) < np.inf else np.inf


@kernel
def _find_overlaps(
    counter: np.ndarray,
    query: _Query,
    settings: PairSettings,
    clouds: Clouds,
    attempts: np.ndarray,
    others: np.ndarray,
    kept: np.ndarray,
    distances: np.ndarray,
) -> None:
    """`attempts` (clouds, any, 12) scale, mirror or level a cloud before it votes. `others` join the first of them."""
    table, work = query.table, patch_work()
    buffer = np.empty(MOST_PATCH_BLOCKS * PAIR_FLOATS, np.float32)
    room = pairs_in(data(buffer), MOST_PATCH_BLOCKS)
    keys, angles = np.empty(MOST_PATCHES + 1, np.int32), np.empty(MOST_PATCHES + 1, np.int32)
    votes = np.empty(reference_count(table) * ANGLE_BINS + 1, np.uint16)
    most_voted = (as_int(settings.references * MOST_PATCHES) + 1) * settings.winners
    voted, voted_costs = np.empty((most_voted, POSE_SIZE)), np.empty(most_voted)
    fitted = np.empty((attempts.shape[1] * settings.fitted + others.shape[1] + 1, POSE_SIZE))
    costs = np.empty(len(fitted))
    undo = scratch(np.float64, 12)
    for place in tasks(counter, len(attempts), 1):
        done = 0
        for number in range(attempts.shape[1]):
            attempt = data(attempts[place, number])
            scale = scale_of(attempt)
            if not scale < np.inf:
                continue
            size = max(query.size, clouds.sizes[place] * scale)
            enough = min(POINTS_A_PATCH * max(table.size, 100) * (size / query.size) ** 2, 1e5)
            taken = min(clouds.counts[place], as_int(enough) + 1)
            source, centre = pointer(clouds.points[place], np.float32), data(clouds.centres[place])
            patches = fill_patches(source, clouds.counts[place], taken, centre, attempt, table.cell, query.plane, work)
            if not patches.size:
                continue
            freedom = freedom_of(clouds, place, query.is_free, size, scale)
            few = FIRST_BLOCKS * (patches.size // (table.size + 1) + 1)
            count = 0
            wanted = as_int(np.ceil(settings.references * min(patches.size, 2 * table.size))) * settings.winners
            for patch in range(patches.size if table.size else 0):
                if count < wanted and patches.flatness[patch] > 0:
                    vote(table, patches, patch, data(keys), data(angles), data(votes))
                    for _ in range(settings.winners):
                        take_winner(table, patches, patch, data(votes), data(voted[count]))
                        voted_costs[count] = _cost(query, patches, room, few, freedom, 2, data(voted[count]))
                        count += 1
            first = done
            if count:
                selection = Selection(most=settings.fitted, margin=np.inf, part_size=2 * query.size)
                done += keep_best(data(voted), data(voted_costs), count, selection, data(fitted[done]))
            invert(attempt, undo)
            for other in range(others.shape[1] if number == 0 else 0):
                compose(data(others[place, other]), undo, data(fitted[done]))
                done += scale_of(data(fitted[done])) < np.inf
            for slot in range(first, done):
                costs[slot] = _cost(query, patches, room, 3 * few, freedom, 5, data(fitted[slot]))
                compose(data(fitted[slot]), attempt, data(fitted[slot]))
        costs[done] = distances[place] = np.inf
        for cost in costs[:done]:
            distances[place] = min(distances[place], cost)
        selection = Selection(most=settings.kept, margin=np.inf, part_size=query.size)
        keep_best(data(fitted), data(costs), done + 1, selection, data(kept[place]))
    keep_alive((keys, angles, votes, work, buffer))


class PointPairs:
    """The query's tables. A crop comes with its tolerance."""

    def __init__(self, problem: Problem, patches: int, tolerance: float | None = None) -> None:
        self._problem = problem
        self._voters = in_blocks(problem.bulk)
        self._known: dict[int, _Query] = {}
        self._count = patches
        self._tolerance = tolerance
        self.cell = max(0.2 * problem.size, 1e-30)
        for _ in range(3):
            self.cell = max(self.cell * np.sqrt(max(self._patches(self.cell)[1], 1) / patches), problem.spacing, 1e-30)
        heights = problem.query.deviations[0, 2] / (ROLLING * problem.size or 1)
        noise = NOISES * noise_of(problem.surface(SURFACE_CELL * self.cell), problem.bulk) / (NARROW * self.cell)
        self.relief = 1.0 if any(problem.plane) else float(np.clip(max(heights, noise), GENTLEST, 1))

    def placer(self, settings: PairSettings) -> Placer:
        """What gives the poses under which each cloud shares most surface with the query."""
        clouds_a_call = int(VOTES_A_CALL / (settings.references * self._count + 10)) + 1
        return Placer(partial(self._fill, settings), (AsStored(self._problem),), settings.kept, clouds_a_call)

    def _patches(self, cell: float) -> tuple[np.ndarray, int]:
        return thin_to_patches(self._voters, len(self._problem.bulk), cell, self._problem.plane)

    def _query_at(self, level: int) -> _Query:
        """Each level doubles the area of a cell, so that a cloud of another size has enough patches too."""
        problem, cell, objective = self._problem, self.cell * 2 ** (level / 2), self._problem.parameters.objective
        patches, count = self._patches(cell)
        up = problem.turning.basis[:, 2].copy() if problem.turning.axes < 3 else np.array(problem.plane)
        surface = problem.surface(SURFACE_CELL * cell)
        return _Query(
            table=pair_table(patches, min(count, MOST_VOTERS) if problem.turning.axes else 0, cell, up, self.relief),
            surface=surface if self._tolerance else by_rarity(surface),
            plane=problem.plane,
            size=max(problem.size, 1e-30),
            is_free=problem.is_free,
            is_scan=not self._tolerance,
            narrow=max(NARROW * cell * self.relief, CROP_WIDTH * (self._tolerance or 0)),
            forward=objective.forward / max(count, 1),
            backward=UNSEEN if self._tolerance else float(objective.backward),
        )

    def _attempts(self, rows: np.ndarray) -> np.ndarray:
        """Principal axes on each other, so that planar clouds lie in one plane, with either side up."""
        problem = self._problem
        sides = [1, -1][: 1 + (any(problem.plane) and problem.turning.axes == 3)]
        signs = np.array([(hand, side, side) for hand in [1, -1][: 1 + problem.alignment.mirror] for side in sides])
        matrices = problem.query.axes[0] * signs[:, None] @ problem.stored.axes[rows, None].mT
        scales = np.ones((len(rows), 1))
        if problem.alignment.scale:
            limits = problem.scale_limits(rows)
            scales = np.hstack([np.sqrt(limits.prod(axis=1, keepdims=True)) * SCALES, scales])
            scales[(scales < limits[:, :1]) | (scales > limits[:, 1:])] = np.nan
        return as_poses((scales[:, :, None, None, None] * matrices[:, None]).reshape(len(rows), -1, 3, 3), np.zeros(3))

    def _fill(
        self, settings: PairSettings, rows: np.ndarray, others: np.ndarray, poses: np.ndarray, distances: np.ndarray
    ) -> None:
        problem, levels = self._problem, np.zeros(len(rows), np.int64)
        if problem.size and not problem.alignment.scale:
            levels = np.digitize(problem.sizes[rows] / problem.size, [0.4, 0.6, 2.5, 3.5]) - 2
        for level in np.unique(levels).tolist():
            self._known[level] = query = self._known.get(level) or self._query_at(level)
            own = levels == level
            found = poses[own], distances[own]
            problem.run(_find_overlaps, (query, settings), rows[own], self._attempts(rows[own]), others[own], *found)
            poses[own], distances[own] = found
