"""Starts for a search in one direction, in which one cloud of each pair may be only a part of the other."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cloudindex.alignment.correspondences import copy_point
from cloudindex.alignment.pose import POSE_SIZE, SHIFT, copy_values, invert, scale_of, to_origin
from cloudindex.alignment.steps import MOST_BLOCKS
from cloudindex.distance.blocks import offset_of, point_at
from cloudindex.kernels.jit import as_int, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES
from cloudindex.search.posed.descriptors import PROBES
from cloudindex.search.posed.generators import Generator
from cloudindex.search.posed.generators.boxes import Boxes, Target, Whole, local_addresses, plane_boxes
from cloudindex.search.posed.generators.part import Part, by_entry, fill_corners, part_rotations, penalties_of
from cloudindex.search.posed.generators.placing import PlacingSettings, best_placings, glance, site_of, work_sizes
from cloudindex.search.posed.problem import Clouds, Problem
from cloudindex.search.spatial.layout import load_probes
from cloudindex.search.spatial.sketch import GOLDEN

PERTURBATION = 0.06  # The least shift of `Perturbations`, as a share of the query's size. It is about a board's.
CLOUDS_A_TASK = 64
ROTATIONS_A_CALL = 50_000  # Between two returns to Python, where Ctrl-C is noticed.


class Placed(NamedTuple):
    """Each cloud's best poses, and a rough distance under the first."""

    poses: np.ndarray
    distances: np.ndarray


class _Turns(NamedTuple):
    rotations: np.ndarray
    entries: np.ndarray
    penalties: np.ndarray


@inline
def _invert_all(poses: np.ndarray) -> None:
    inverse = scratch(np.float64, 12)
    for number in range(len(poses)):
        invert(advance(data(poses), number * POSE_SIZE), inverse)
        copy_values(inverse, advance(data(poses), number * POSE_SIZE), POSE_SIZE)


@kernel
def _place_query(
    counter: np.ndarray,
    part: Part,
    settings: PlacingSettings,
    is_free: np.ndarray,
    boxes: Boxes,
    rows: np.ndarray,
    clouds: Clouds,
    grids: np.ndarray,
    others: np.ndarray,
    out: Placed,
) -> None:
    sizes = work_sizes(part.lows.shape[1], settings, others.shape[1])
    singles, doubles = np.empty(sizes[0], np.float32), np.empty(sizes[1])
    for place in tasks(counter, len(rows), 1):
        least, greatest = 1 / clouds.scale_limits[place, 1], 1 / clouds.scale_limits[place, 0]
        site = site_of(clouds, place, grids, boxes, rows[place], least, greatest, part, is_free)
        for line in range(0, min(site.table.size, 1 << 14), 64):
            prefetch(pointer(site.table.address, np.uint8), line)
        starts, found = others[place], out.poses[place]
        _invert_all(starts)
        out.distances[place] = best_placings(
            part, site, settings, data(starts), len(starts), data(singles), data(doubles), data(found)
        )
        _invert_all(starts)
        _invert_all(found)
    keep_alive(singles)
    keep_alive(doubles)


@kernel
def _glance_at_all(
    counter: np.ndarray,
    part: Part,
    rotations: int,
    is_free: np.ndarray,
    boxes: Boxes,
    rows: np.ndarray,
    clouds: Clouds,
    out: np.ndarray,
) -> None:
    work = np.empty(2 * part.lows.shape[1] + LANES, np.float32)
    no_grids = rows[:0]
    for first in tasks(counter, len(rows), CLOUDS_A_TASK):
        for place in range(first, min(first + CLOUDS_A_TASK, len(rows))):
            least, greatest = 1 / clouds.scale_limits[place, 1], 1 / clouds.scale_limits[place, 0]
            site = site_of(clouds, place, no_grids, boxes, rows[place], least, greatest, part, is_free)
            for line in range(0, site.table.size, 64):
                prefetch(pointer(site.table.address, np.uint8), line)
            score = glance(part, site, rotations, data(work))
            out[place] = score if score == score else np.inf
    keep_alive(work)


@kernel
def _place_clouds(
    counter: np.ndarray,
    query: Target,
    turns: _Turns,
    settings: PlacingSettings,
    is_free: np.ndarray,
    clouds: Clouds,
    axes: np.ndarray,
    others: np.ndarray,
    out: Placed,
) -> None:
    """A stored cloud's probes stand for it."""
    sizes = work_sizes(len(turns.penalties), settings, others.shape[1])
    singles, doubles = np.empty(sizes[0], np.float32), np.empty(sizes[1])
    lows, highs = np.zeros((3, len(turns.penalties)), np.float32), np.zeros((3, len(turns.penalties)), np.float32)
    spread_out = np.empty((MOST_BLOCKS, 3, LANES), np.float32)
    probes, along_axes = scratch(np.float32, 768), scratch(np.float32, 576)
    for place in tasks(counter, len(axes), 1):
        load_probes(clouds.sketches[place], to_origin(advance(data(clouds.centres), 3 * place)), probes)
        for slot in range(MOST_BLOCKS * LANES):
            copy_point(probes, offset_of(as_int(slot * GOLDEN % 1 * PROBES)), data(spread_out), offset_of(slot))
        for probe in range(PROBES):
            x, y, z = point_at(probes, probe)
            for axis in range(3):
                along_axes[3 * probe + axis] = (
                    x * axes[place, 0, axis] + y * axes[place, 1, axis] + z * axes[place, 2, axis]
                )
        fill_corners(along_axes, PROBES, turns.entries, data(lows), data(highs))
        part = Part(
            probes=spread_out,
            size=clouds.sizes[place],
            reach=np.inf,
            axes=axes[place],
            rotations=turns.rotations,
            lows=lows,
            highs=highs,
            penalties=turns.penalties,
        )
        least, greatest = clouds.scale_limits[place, 0], clouds.scale_limits[place, 1]
        site = site_of(query.cloud, 0, query.grids, query.boxes, 0, least, greatest, part, is_free)
        starts, found = data(others[place]), data(out.poses[place])
        distance = best_placings(part, site, settings, starts, others.shape[1], data(singles), data(doubles), found)
        out.distances[place] = distance * scale_of(found) if distance < np.inf else np.inf
    keep_alive(singles)
    keep_alive(doubles)


class Placer(ABC):
    """A generator that also scores each cloud, and so can screen. The poses of `others` compete with its own."""

    def __init__(self, problem: Problem, others: Sequence[Generator], kept: int, clouds_a_call: int) -> None:
        self.problem = problem
        self._others = others
        self._kept = kept
        self._clouds_a_call = clouds_a_call
        self._known: dict[int, np.ndarray] = {}

    @abstractmethod
    def _fill(self, rows: np.ndarray, others: np.ndarray, out: Placed) -> None:
        """Place one run of rows."""

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """The rough distance under each row's best pose."""
        return self._place(rows).distances

    def remembered_distances(self, rows: np.ndarray) -> np.ndarray:
        """Like `distances`, for a short list whose poses will be asked for."""
        poses, distances = self._place(rows)
        self._known.update(zip(rows.tolist(), poses, strict=True))
        return distances

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        if unknown := [row for row in rows.tolist() if row not in self._known]:
            self.remembered_distances(np.array(unknown))
        return np.array([self._known[row] for row in rows.tolist()])

    def _place(self, rows: np.ndarray) -> Placed:
        placed = Placed(poses=np.empty((len(rows), self._kept, POSE_SIZE)), distances=np.empty(len(rows)))
        for start in range(0, len(rows), self._clouds_a_call):
            run = slice(start, start + self._clouds_a_call)
            out = Placed(placed.poses[run], placed.distances[run])
            others = np.hstack([other.poses(rows[run], np.empty(0)) for other in self._others])
            self._fill(rows[run], others, out)
            failed = out.distances == np.inf  # A single point has neither a scale to fit by nor a normal.
            out.poses[failed, 0] = others[failed, 0]
        return placed


class QueryInClouds(Placer):
    """For the forward direction: the query's box in the corners of each cloud's."""

    def __init__(self, problem: Problem, settings: PlacingSettings, others: Sequence[Generator], part: Part) -> None:
        super().__init__(problem, others, settings.kept, ROTATIONS_A_CALL // settings.rotations + 1)
        self._settings = settings
        self._part = part

    def _fill(self, rows: np.ndarray, others: np.ndarray, out: Placed) -> None:
        problem = self.problem
        shared = self._part, self._settings, problem.alignment.free_parameters(stored=True), plane_boxes(problem, rows)
        for run, grids in local_addresses(problem.collection, rows, "grids"):
            own = rows[run], problem.clouds(rows[run]), grids, others[run]
            placed = Placed(out.poses[run], out.distances[run])
            run_parallel(problem.parameters.threads, _place_query, *shared, *own, placed)


def glances(problem: Problem, part: Part, rows: np.ndarray) -> np.ndarray:
    """A score for each row that takes a tenth of the time of the quickest placing. It needs a known up axis."""
    out = np.empty(len(rows))
    rotations = 4 if problem.alignment.mirror else 2  # A box fits alike under so many.
    shared = part, rotations, problem.alignment.free_parameters(stored=True), plane_boxes(problem, rows)
    for run, clouds in problem.runs(rows, with_points=False):
        run_parallel(problem.parameters.threads, _glance_at_all, *shared, rows[run], clouds, out[run])
    return out


class CloudsInQuery(Placer):
    """For the backward direction: each cloud's box in the corners of the query's."""

    def __init__(self, problem: Problem, settings: PlacingSettings, others: Sequence[Generator], whole: Whole) -> None:
        super().__init__(problem, others, settings.kept, ROTATIONS_A_CALL // settings.rotations + 1)
        self._settings = settings
        rotations = part_rotations(problem.alignment)
        self._whole = whole
        self._turns = _Turns(rotations=rotations, entries=by_entry(rotations), penalties=penalties_of(rotations))

    def _fill(self, rows: np.ndarray, others: np.ndarray, out: Placed) -> None:
        problem = self.problem
        shared = self._whole.target, self._turns, self._settings, problem.alignment.free_parameters(stored=False)
        axes = plane_boxes(problem, rows).axes[rows]
        run_parallel(problem.parameters.threads, _place_clouds, *shared, problem.clouds(rows), axes, others, out)


@dataclass(frozen=True)
class Perturbations:
    """The best pose, a little shifted along each of the query's plane axes.

    A table cannot tell the two faces of a board apart, and refining keeps to the one that it meets first.
    """

    problem: Problem
    axes: np.ndarray

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        is_free = np.arange(3) < self.problem.alignment.dimension
        lengths = PERTURBATION * self.problem.size * np.array([1, -1, 8 / 3, -8 / 3])
        shifts = np.vstack([length * self.axes.T[is_free] * is_free for length in lengths])
        poses = best[:, :1].repeat(len(shifts), axis=1)
        poses[:, :, SHIFT:] += shifts
        return poses
