"""Starts for clouds that overlap the query only in part, from local geometry alone.

Point pairs vote for poses, and those are fitted and judged by how much surface the two clouds then share.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloudindex.alignment.overlap_fit import by_rarity, fit_overlap
from cloudindex.alignment.patches import MOST_PATCHES, Patches, fill_patches, keep_work, patch_work, thin_to_patches
from cloudindex.alignment.point_pairs import ANGLE_BINS, PairTable, pair_table, reference_count, take_winner, vote
from cloudindex.alignment.pose import POSE_SIZE, Pose, as_poses, compose, invert, scale_of
from cloudindex.alignment.selection import Selection, keep_best
from cloudindex.alignment.steps import Freedom
from cloudindex.alignment.surface import Surface
from cloudindex.distance.tree import build_tree
from cloudindex.kernels.jit import as_int, helper, kernel
from cloudindex.kernels.memory import data, keep_alive, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.search.posed.generators import Generator
from cloudindex.search.posed.generators.parts import Placed, Placer
from cloudindex.search.posed.problem import Clouds, Problem

POINTS_A_PATCH = 12  # Taken from a cloud. More steady its normals.
FLAT = 0.3  # A patch that is less flat has no normal to be a reference by.
SURFACE_CELL = 0.6  # Of the patches' cell. Less is sharper, and needs nearer starts.
WIDE, NARROW = 1.2, 0.25  # The distances across a surface that earn credit, in cells: for a vote's pose, and at last.
SCALES = (1.0, 0.8, 1.25)  # With `scale`, votes are cast at these ratios of the sizes, and at a scale of 1.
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


class Overlap(NamedTuple):
    """The query, at one size of cell."""

    table: PairTable
    surface: Surface
    is_scan: bool
    """Whether the clouds are like it. Else it is a crop, whose clutter crosses even the right model."""
    narrow: float
    """The distance across the surface that earns credit in the end."""
    area: float
    """In patches, each counted by its worth."""


class _Search(NamedTuple):
    settings: PairSettings
    query: Overlap
    query_size: float
    is_free: np.ndarray
    is_flat: bool
    forward: float
    """What it costs if none of the query is shared."""
    backward: float
    """Likewise for the cloud."""


@helper
def _cost(search: _Search, patches: Patches, blocks: int, freedom: Freedom, steps: int, pose: Pose) -> float:
    """Fit a pose of some patches. The less surface they share with the query, the higher its cost."""
    query = search.query
    widths = WIDE * query.table.cell, max(query.narrow, 0 if steps > 2 else 2 * NARROW * query.table.cell)
    shared = fit_overlap(query.surface, patches, min(blocks, (patches.size + 15) >> 4), freedom, steps, widths, pose)
    gain = search.forward * patches.size * scale_of(pose) ** 2 / query.area + search.backward
    cost = 2 - gain * shared.credit * shared.purity ** (2 if query.is_scan else 0)
    return 1 + cost if abs(cost) < np.inf else np.inf


@kernel
def _find_overlaps(
    counter: np.ndarray, search: _Search, clouds: Clouds, attempts: np.ndarray, others: np.ndarray, out: Placed
) -> None:
    """`attempts` (clouds, any, 12) scale or mirror a cloud before it votes. `others` join the first of them."""
    settings, table = search.settings, search.query.table
    work = patch_work()
    keys, angles = np.empty(MOST_PATCHES, np.int32), np.empty(MOST_PATCHES, np.int32)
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
            size = max(search.query_size, clouds.sizes[place] * scale)
            taken = min(
                clouds.counts[place],
                as_int(min(POINTS_A_PATCH * table.size * (size / search.query_size) ** 2, 1e5)) + 1,
            )
            source, centre = pointer(clouds.points[place], np.float32), data(clouds.centres[place])
            patches = fill_patches(
                source, clouds.counts[place], taken, centre, attempt, table.cell, search.is_flat, work
            )
            if not patches.size:
                continue
            least, greatest = clouds.scale_limits[place, 0] / scale, clouds.scale_limits[place, 1] / scale
            freedom = Freedom(is_free=data(search.is_free), size=size, least_scale=least, greatest_scale=greatest)
            few = FIRST_BLOCKS * (patches.size // (table.size + 1) + 1)
            count = 0
            wanted = as_int(np.ceil(settings.references * min(patches.size, 2 * table.size))) * settings.winners
            for patch in range(patches.size if table.size else 0):
                if count < wanted and patches.flatness[patch] > FLAT:
                    vote(table, patches, patch, data(keys), data(angles), data(votes))
                    for _ in range(settings.winners):
                        take_winner(table, patches, patch, data(votes), data(voted[count]))
                        voted_costs[count] = _cost(search, patches, few, freedom, 2, data(voted[count]))
                        count += 1
            first = done
            if count:
                selection = Selection(most=settings.fitted, margin=np.inf, part_size=2 * search.query_size)
                done += keep_best(data(voted), data(voted_costs), count, selection, data(fitted[done]))
            invert(attempt, undo)
            for other in range(others.shape[1] if number == 0 else 0):
                compose(data(others[place, other]), undo, data(fitted[done]))
                done += scale_of(data(fitted[done])) < np.inf
            for slot in range(first, done):
                costs[slot] = _cost(search, patches, 3 * few, freedom, 5, data(fitted[slot]))
                compose(data(fitted[slot]), attempt, data(fitted[slot]))
        costs[done] = out.distances[place] = np.inf
        for cost in costs[:done]:
            out.distances[place] = min(out.distances[place], cost)
        selection = Selection(most=settings.kept, margin=np.inf, part_size=search.query_size)
        keep_best(data(fitted), data(costs), done + 1, selection, data(out.poses[place]))
    for array in keys, angles:
        keep_alive(array)
    keep_alive(votes)
    keep_work(work)


class Overlaps:
    """The query's tables. A cloud of another size needs other cells, so that both have enough patches.

    A crop comes with the least distance across its surface that earns credit.
    """

    def __init__(self, problem: Problem, patches: int, crop_width: float | None = None) -> None:
        self._problem = problem
        self._turning = problem.alignment.turning(stored=False)
        self._voters = build_tree(problem.bulk)
        self._known: dict[int, Overlap] = {}
        self.patches = patches
        self._crop_width = crop_width
        self.cell = max(0.2 * problem.size, 1e-30)
        for _ in range(3):
            self.cell = max(self.cell * np.sqrt(max(self._patches(self.cell)[1], 1) / patches), problem.spacing)

    def _patches(self, cell: float) -> tuple[np.ndarray, int]:
        return thin_to_patches(self._voters.blocks, len(self._voters.rows), cell, self._turning.is_flat)

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """For each row, how many times the area of a cell is doubled."""
        problem = self._problem
        if problem.alignment.scale or not problem.size:
            return np.zeros(len(rows), np.int64)
        return np.digitize(problem.sizes[rows] / problem.size, [0.4, 0.6, 2.5, 3.5]) - 2

    def at(self, level: int) -> Overlap:
        """The query for clouds of one level."""
        if level not in self._known:
            cell = self.cell * 2 ** (level / 2)
            patches, count = self._patches(cell)
            up = self._turning.basis[:, 2] * (self._turning.axes < 3)
            table = pair_table(patches, min(count, MOST_VOTERS) if self._turning.axes else 0, cell, up)
            self._known[level] = Overlap(
                table=table,
                surface=self._surface(cell),
                narrow=max(NARROW * cell, self._crop_width or 0),
                is_scan=self._crop_width is None,
                area=float(max(count, 1)),
            )
        return self._known[level]

    def _surface(self, cell: float) -> Surface:
        surface = self._problem.surface(SURFACE_CELL * cell)
        return by_rarity(surface) if self._crop_width is None else surface


class PointPairs(Placer):
    """The poses under which each cloud shares most surface with the query. Those of `others` compete."""

    def __init__(
        self, problem: Problem, settings: PairSettings, others: Sequence[Generator], overlaps: Overlaps, backward: float
    ) -> None:
        super().__init__(
            problem, others, settings.kept, int(VOTES_A_CALL / (settings.references * overlaps.patches + 10)) + 1
        )
        self._settings = settings
        self._overlaps = overlaps
        self._backward = backward

    def _attempts(self, rows: np.ndarray) -> np.ndarray:
        problem = self.problem
        alignment = problem.alignment
        own, theirs = (alignment.turning(stored).basis for stored in (False, True))
        signs = [(1, 1, 1), (-1, 1, 1)][: 1 + alignment.mirror]
        matrices = np.array([own * sign @ theirs.T for sign in signs])
        scales = np.ones((len(rows), 1))
        if alignment.scale:
            limits = problem.scale_limits(rows)
            scales = np.hstack([np.sqrt(limits.prod(axis=1, keepdims=True)) * SCALES, scales])
            scales[(scales < limits[:, :1]) | (scales > limits[:, 1:])] = np.nan
        return as_poses((scales[:, :, None, None, None] * matrices).reshape(len(rows), -1, 3, 3), np.zeros(3))

    def _fill(self, rows: np.ndarray, others: np.ndarray, out: Placed) -> None:
        problem = self.problem
        levels = self._overlaps.levels(rows)
        for level in np.unique(levels).tolist():
            search = _Search(
                settings=self._settings,
                query=self._overlaps.at(level),
                query_size=max(problem.size, 1e-30),
                is_free=problem.alignment.free_parameters(stored=False),
                is_flat=problem.alignment.turning(stored=False).is_flat,
                forward=float(problem.parameters.objective.forward),
                backward=float(self._backward),
            )
            (places,) = np.nonzero(levels == level)
            for run, clouds in problem.runs(rows[places], with_points=True):
                own = places[run]
                found = Placed(out.poses[own], out.distances[own])
                arguments = search, clouds, self._attempts(rows[own]), others[own], found
                run_parallel(problem.parameters.threads, _find_overlaps, *arguments)
                out.poses[own], out.distances[own] = found
