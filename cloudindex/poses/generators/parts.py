"""Starts for a search in one direction, in which one cloud of each pair may be only a part of the other."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.distance.blocks import offset_of, point_at
from cloudindex.kernels.jit import as_int, inline, kernel
from cloudindex.kernels.memory import address, advance, data, keep_alive, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES
from cloudindex.poses.fit.table import MOST_BLOCKS
from cloudindex.poses.generators import Generator
from cloudindex.poses.generators.boxes import Boxes, local_addresses, plane_boxes, query_box
from cloudindex.poses.generators.part import Part, by_entry, fill_corners, part_rotations, penalties_of, prepare_part
from cloudindex.poses.generators.placer import Placer
from cloudindex.poses.generators.placing import PlacingSettings, best_placings, glance, site_of, work_sizes
from cloudindex.poses.geometry.descriptors import CLOUDS_A_TASK, PROBES
from cloudindex.poses.geometry.pose import (
    POSE_SIZE,
    SHIFT,
    copy_point,
    copy_values,
    even_share,
    invert,
    scale_of,
    to_origin,
)
from cloudindex.poses.problem import Clouds, Problem
from cloudindex.search.spatial.layout import load_probes
from cloudindex.search.spatial.prepare import prepare

ROTATIONS_A_CALL = 50_000  # Between two returns to Python, where Ctrl-C is noticed.


class _Whole(NamedTuple):
    """The query, as a cloud in which parts are placed."""

    cloud: Clouds
    grids: np.ndarray
    boxes: Boxes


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
    poses: np.ndarray,
    distances: np.ndarray,
) -> None:
    sizes = work_sizes(part.lows.shape[1], settings, others.shape[1])
    singles, doubles = np.empty(sizes[0], np.float32), np.empty(sizes[1])
    step = min(len(rows) // CLOUDS_A_TASK + 1, CLOUDS_A_TASK)
    for first in tasks(counter, len(rows), step):
        for place in range(first, min(first + step, len(rows))):
            least, greatest = 1 / clouds.scale_limits[place, 1], 1 / clouds.scale_limits[place, 0]
            site = site_of(clouds, place, grids, boxes, rows[place], least, greatest, part, is_free)
            starts, found = others[place], poses[place]
            _invert_all(starts)
            distances[place] = best_placings(
                part, site, settings, data(starts), len(starts), data(singles), data(doubles), data(found)
            )
            _invert_all(starts)
            _invert_all(found)
    keep_alive((singles, doubles))


@kernel
def _glance_at_all(
    counter: np.ndarray,
    part: Part,
    rotations: int,
    is_free: np.ndarray,
    boxes: Boxes,
    clouds: Clouds,
    rows: np.ndarray,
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
    query: _Whole,
    turns: _Turns,
    settings: PlacingSettings,
    is_free: np.ndarray,
    clouds: Clouds,
    axes: np.ndarray,
    others: np.ndarray,
    poses: np.ndarray,
    distances: np.ndarray,
) -> None:
    """A stored cloud's probes stand for it."""
    sizes = work_sizes(turns.entries.shape[1], settings, others.shape[1])
    singles, doubles = np.empty(sizes[0], np.float32), np.empty(sizes[1])
    lows, highs = np.zeros((3, turns.entries.shape[1]), np.float32), np.zeros((3, turns.entries.shape[1]), np.float32)
    spread_out = np.empty((MOST_BLOCKS, 3, LANES), np.float32)
    probes, along_axes = scratch(np.float32, 768), scratch(np.float32, 576)
    for place in tasks(counter, len(axes), 1):
        load_probes(clouds.sketches[place], to_origin(advance(data(clouds.centres), 3 * place)), probes)
        for slot in range(MOST_BLOCKS * LANES):
            copy_point(probes, offset_of(as_int(even_share(slot) * PROBES)), data(spread_out), offset_of(slot))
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
        starts, found = data(others[place]), data(poses[place])
        distance = best_placings(part, site, settings, starts, others.shape[1], data(singles), data(doubles), found)
        distances[place] = distance * scale_of(found) if distance < np.inf else np.inf
    keep_alive((singles, doubles))


class _Placing(ABC):
    axes: np.ndarray
    """The query's plane axes."""

    def placer(self, settings: PlacingSettings, others: Sequence[Generator]) -> Placer:
        """What places each cloud so thoroughly."""
        return Placer(partial(self._fill, settings), others, settings.kept, ROTATIONS_A_CALL // settings.rotations + 1)

    @abstractmethod
    def _fill(self, settings: PlacingSettings, rows: np.ndarray, *arrays: np.ndarray) -> None:
        """Place one run of rows, as a `Placer` asks."""


class QueryInClouds(_Placing):
    """For the forward direction: the query's box in the corners of each cloud's."""

    def __init__(self, problem: Problem, outlines: Sequence[np.ndarray]) -> None:
        self._problem = problem
        self._is_free = problem.alignment.free_parameters(stored=True)
        self.part = prepare_part(problem, outlines)
        self.axes = self.part.axes

    def _fill(self, settings: PlacingSettings, rows: np.ndarray, *arrays: np.ndarray) -> None:
        problem = self._problem
        shared = self.part, settings, self._is_free, plane_boxes(problem, rows)
        for run, grids in local_addresses(problem.collection, rows, "grids"):
            by_row = rows[run], problem.clouds(rows[run]), grids, *(own[run] for own in arrays)
            run_parallel(problem.parameters.threads, _place_query, *shared, *by_row)

    def glances(self, rows: np.ndarray) -> np.ndarray:
        """A score for each row that takes a tenth of the time of the quickest placing. It needs a known up axis."""
        problem, out = self._problem, np.empty(len(rows))
        rotations = 4 if problem.alignment.mirror else 2  # A box fits alike under so many.
        shared = self.part, rotations, self._is_free, plane_boxes(problem, rows)
        problem.run(_glance_at_all, shared, rows, rows, out, with_points=False)
        return out


class CloudsInQuery(_Placing):
    """For the backward direction: each cloud's box in the corners of the query's."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        rotations = part_rotations(problem.alignment)
        self._turns = _Turns(rotations=rotations, entries=by_entry(rotations), penalties=penalties_of(rotations))
        self._record = record = prepare(np.ascontiguousarray(problem.bulk), L2, 0)
        cloud = problem.query_cloud._replace(counts=record["counts"], sketches=np.array([address(record["sketches"])]))
        self._whole = _Whole(cloud, np.array([address(record["grids"])]), query_box(problem, record))
        self.axes = self._whole.boxes.axes[0]

    def _fill(self, settings: PlacingSettings, rows: np.ndarray, *arrays: np.ndarray) -> None:
        problem, axes = self._problem, plane_boxes(self._problem, rows).axes[rows]
        shared = self._whole, self._turns, settings, problem.is_free
        problem.run(_place_clouds, shared, rows, axes, *arrays, with_points=False)


@dataclass(frozen=True)
class Perturbations:
    """The best pose, shifted along each of the query's plane axes by some multiples of a share of its size."""

    problem: Problem
    axes: np.ndarray
    share: float
    multiples: tuple[float, ...] = (1, -1, 8 / 3, -8 / 3)

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        is_free = np.arange(3) < self.problem.alignment.dimension
        lengths = self.share * self.problem.size * np.array(self.multiples)
        shifts = np.vstack([length * self.axes.T[is_free] * is_free for length in lengths])
        poses = best[:, :1].repeat(len(shifts), axis=1)
        poses[:, :, SHIFT:] += shifts
        return poses
