"""Starts for a query that is part of a shape, such as a one-sided scan.

A part has another centre and other principal axes than its shape, but it faces the same ways, and along each of
those it mostly reaches one end. So its box is pushed into the corners of the cloud's box, under the rotations that
make the two most alike, and the best placings are fitted to the cloud's table. Within this module's kernels a pose
leads from the part to the cloud.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cloudindex.alignment.pose import POSE_SIZE, SHIFT, Pose, copy_values, invert, move, scale_of
from cloudindex.alignment.selection import Selection, keep_best, least_of
from cloudindex.alignment.steps import MOST_BLOCKS, Freedom
from cloudindex.alignment.table_fit import CentredTable, blur_of, fit_to_table
from cloudindex.base.metric import L2
from cloudindex.distance.tree import BLOCK, select_kth
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, pointer, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Address, Blocks, Floats
from cloudindex.kernels.vector import LANES, load, maximum, minimum, reciprocal, spread, store, total
from cloudindex.search.posed.generators import Generator
from cloudindex.search.posed.generators.boxes import Boxes, local_addresses, plane_boxes
from cloudindex.search.posed.generators.part import Part
from cloudindex.search.posed.problem import Clouds, Problem
from cloudindex.search.spatial.layout import fine_rows, look_up, middle_tables

OVERHANG = 3.0  # How much worse it is for the part to reach out of a cloud's box than to fall short of it.
SLIDE = 0.12  # The way between two shifts that are tried, as a share of the cloud's size. Less takes longer.
SHRINK = 0.15  # The share by which each scale that is tried is below the last.
HOPELESS = 0.7  # A placing that trails the best by more than this share is left. Less is quicker, and loses poses.
PERTURBATION = 0.06  # The least shift of `Perturbations`, as a share of the part's size. It is about a board's.
TRIED_BLOCKS = 2
ROTATIONS_A_CALL = 50_000  # Between two returns to Python, where Ctrl-C is noticed.


class PlacingSettings(NamedTuple):
    """How hard a part's place in a cloud is searched for."""

    rotations: int
    shifts: int
    """The most that are tried along each axis."""
    scales: int
    fitted: int
    """The best placings, which are then fitted to the cloud's table."""
    steps: int
    """Of that fit, which takes as many blocks of the part's probes."""
    kept: int


class _Site(NamedTuple):
    """The cloud in which the part is being placed."""

    table: CentredTable
    coarse_table: Address
    axes: Floats
    low: Floats
    high: Floats
    freedom: Freedom


@helper
def _compare_boxes(part: Part, site: _Site, misfits: Floats, scales: Floats) -> None:
    """For each rotation, the greatest scale at which the part about fits the cloud's box, and how unlike they are."""
    size = site.freedom.size
    stride = part.lows.shape[1]
    for at in range(0, len(part.rotations), LANES):
        scale = spread(np.float32(site.freedom.greatest_scale))
        for axis in range(3):
            extent = load(data(part.highs), axis * stride + at) - load(data(part.lows), axis * stride + at)
            width = site.high[axis] - site.low[axis]
            # Noise thickens the scan of a thin cloud.
            scale = minimum(reciprocal(extent) * max(width, 0.95 * width + 0.04 * size), scale)
        scale = maximum(scale, site.freedom.least_scale)
        misfit = load(data(part.penalties), at)
        for axis in range(3):
            extent = load(data(part.highs), axis * stride + at) - load(data(part.lows), axis * stride + at)
            slack = (site.high[axis] - site.low[axis] - extent * scale) * (1 / size)
            misfit += maximum(slack, slack * -OVERHANG)
        store(misfits, at, minimum(misfit, 1e30))
        store(scales, at, scale)


@helper
def _best_shift(site: _Site, points: Blocks, first: Floats, last: Floats, most: int, out: Floats) -> float:
    """Try a grid of shifts of some points, from `first` to `last` along each of the cloud's axes."""
    batch, found = scratch(np.float32, 768), scratch(np.float32, 256)
    shifts = scratch(np.float64, 24)
    counts = scratch(np.int64, 3)
    for axis in range(3):
        tries = 1.5 + abs(last[axis] - first[axis]) / (SLIDE * site.freedom.size)
        counts[axis] = as_int(tries) if 1 <= tries < most else most
    best = np.inf
    every = counts[0] * counts[1] * counts[2]
    for start in range(0, every, RUN // TRIED_BLOCKS):
        size = min(every - start, RUN // TRIED_BLOCKS)
        for slot in range(size):
            rest = start + slot
            shift = advance(shifts, 3 * slot)
            shift[0] = shift[1] = shift[2] = 0
            for axis in range(3):
                share = rest % counts[axis] / (counts[axis] - 1) if counts[axis] > 1 else 0.5
                rest //= counts[axis]
                for row in range(3):
                    shift[row] += site.axes[3 * row + axis] * (first[axis] + share * (last[axis] - first[axis]))
            for line in range(3 * TRIED_BLOCKS):
                shifted = load(points, line * LANES) + (shift[line % 3] + site.table.centre[line % 3])
                store(batch, slot * TRIED_BLOCKS * BLOCK + line * LANES, shifted)
        look_up((site.table.address, site.table.size, site.coarse_table), batch, size * TRIED_BLOCKS, L2, True, found)
        for slot in range(size):
            distance = total(load(found, 2 * slot * LANES) + load(found, (2 * slot + 1) * LANES)) / (2 * LANES)
            if distance < best:
                best = distance
                copy_values(advance(shifts, 3 * slot), out, 3)
    return best


@helper
def _place(part: Part, site: _Site, rotation: int, scale: float, shifts: int, out: Pose) -> float:
    """The best placing under one rotation and scale, and its distance in the part's units."""
    first, last = scratch(np.float64, 3), scratch(np.float64, 3)
    turned = scratch(np.float32, 96)
    for row in range(3):
        first[row] = site.low[row] - scale * part.lows[row, rotation]
        last[row] = site.high[row] - scale * part.highs[row, rotation]
        out[SHIFT + row] = 0
        for column in range(3):
            out[3 * row + column] = 0
            for term in range(3):
                out[3 * row + column] += scale * site.axes[3 * row + term] * part.rotations[rotation, term, column]
    move(data(part.probes), TRIED_BLOCKS, out, turned)
    return (_best_shift(site, turned, first, last, shifts, advance(out, SHIFT)) - blur_of(site.table)) / scale


@helper
def _try_placings(
    part: Part, site: _Site, settings: PlacingSettings, work: Floats, poses: Floats, distances: Floats
) -> int:
    """Place the part under the rotations whose boxes fit best. Returns the number of placings."""
    count = len(part.rotations)
    stride = part.lows.shape[1]
    misfits = work
    scales = advance(work, stride)
    keys = advance(work, 2 * stride)
    _compare_boxes(part, site, misfits, scales)
    lowest = highest = misfits[0]
    for rotation in range(count):
        keys[rotation] = misfits[rotation]
        lowest, highest = min(lowest, misfits[rotation]), max(highest, misfits[rotation])
    limit, _ = select_kth(keys, count, min(settings.rotations, count), lowest, highest)
    sizes = settings.scales if site.freedom.least_scale < site.freedom.greatest_scale else 1
    placed = 0
    for rotation in range(count):
        # A box fits alike under several rotations, so ties are taken too, up to as many again.
        for smaller in range(sizes if misfits[rotation] <= limit and placed < 2 * settings.rotations * sizes else 0):
            scale = max(scales[rotation] * (1 - SHRINK) ** smaller, site.freedom.least_scale)
            distances[placed] = _place(part, site, rotation, scale, settings.shifts, advance(poses, placed * POSE_SIZE))
            placed += distances[placed] < np.inf
    return placed


@inline
def _site_of(
    clouds: Clouds, place: int, grids: np.ndarray, boxes: Boxes, row: int, part: Part, is_free: np.ndarray
) -> _Site:
    table, size, coarse = middle_tables(clouds.sketches[place])
    if len(grids) and fine_rows(clouds.counts[place]):
        table = grids[place]
        size = fine_rows(clouds.counts[place]) * 64
    for line in range(0, min(size, 1 << 14), 64):
        prefetch(pointer(table, np.uint8), line)
    low, high = advance(data(boxes.lows), 3 * row), advance(data(boxes.highs), 3 * row)
    diagonal = np.sqrt((high[0] - low[0]) ** 2 + (high[1] - low[1]) ** 2 + (high[2] - low[2]) ** 2)
    least, greatest = 1 / clouds.scale_limits[place, 1], 1 / clouds.scale_limits[place, 0]
    radius = max(diagonal / 2, part.size * least / 2, 1e-30)
    return _Site(
        table=CentredTable(address=table, size=size, centre=advance(data(clouds.centres), 3 * place)),
        coarse_table=coarse,
        axes=advance(data(boxes.axes), 9 * row),
        low=low,
        high=high,
        freedom=Freedom(is_free=data(is_free), size=radius, least_scale=least, greatest_scale=greatest),
    )


@kernel
def _place_all(
    counter: np.ndarray,
    part: Part,
    settings: PlacingSettings,
    is_free: np.ndarray,
    boxes: Boxes,
    rows: np.ndarray,
    clouds: Clouds,
    grids: np.ndarray,
    others: np.ndarray,
    out: np.ndarray,
    out_distances: np.ndarray,
) -> None:
    """Fit each cloud's best placings and its `others` poses to its table, and put the best in `out`."""
    work = np.empty(3 * part.lows.shape[1] + LANES, np.float32)
    tried = np.empty((2 * settings.rotations * settings.scales, POSE_SIZE))
    tried_distances = np.empty(len(tried))
    fitted = np.empty((settings.fitted + others.shape[1], POSE_SIZE))
    distances = np.empty(len(fitted))
    pose = scratch(np.float64, 12)
    selection = Selection(most=settings.kept, margin=1 + HOPELESS, part_size=part.size)
    for place in tasks(counter, len(rows), 1):
        site = _site_of(clouds, place, grids, boxes, rows[place], part, is_free)
        placed = _try_placings(part, site, settings, data(work), data(tried), data(tried_distances))
        best = np.inf
        for slot in range(len(fitted)):
            distances[slot] = np.inf
            if slot >= settings.fitted:
                invert(advance(data(others), (place * others.shape[1] + slot - settings.fitted) * POSE_SIZE), pose)
            elif slot < placed:
                chosen = least_of(data(tried_distances), placed)
                tried_distances[chosen] = np.inf
                copy_values(advance(data(tried), chosen * POSE_SIZE), pose, POSE_SIZE)
            else:
                continue
            if scale_of(pose) < np.inf:
                blocks = min(settings.steps, MOST_BLOCKS)
                distances[slot] = fit_to_table(
                    site.table, data(part.probes), blocks, site.freedom, settings.steps, (1 + HOPELESS) * best, pose
                )
                invert(pose, advance(data(fitted), slot * POSE_SIZE))
                best = min(best, distances[slot])
        out_distances[place] = best
        keep_best(data(fitted), data(distances), len(fitted), selection, advance(data(out), place * out[0].size))
    for array in tried, fitted:
        keep_alive(array)
    for vector in tried_distances, distances:
        keep_alive(vector)
    keep_alive(work)


@dataclass(frozen=True)
class Placings:
    """The part's box in the corners of each cloud's. The poses of `others` compete, since it may show it all."""

    problem: Problem
    part: Part
    settings: PlacingSettings
    others: Sequence[Generator]
    _known: dict[int, np.ndarray] = field(default_factory=dict)

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """The rough distance under each row's best placing."""
        step = ROTATIONS_A_CALL // self.settings.rotations + 1
        return np.concatenate([self._place(rows[start : start + step])[1] for start in range(0, len(rows), step)])

    def remembered_distances(self, rows: np.ndarray) -> np.ndarray:
        """Like `distances`, for a short list whose poses will be asked for."""
        poses, distances = self._place(rows)
        self._known.update(zip(rows.tolist(), poses, strict=True))
        return distances

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        if unknown := [row for row in rows.tolist() if row not in self._known]:
            self.remembered_distances(np.array(unknown))
        return np.array([self._known[row] for row in rows.tolist()])

    def _place(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem = self.problem
        shared = self.part, self.settings, problem.alignment.free_parameters(stored=True), plane_boxes(problem, rows)
        others = np.hstack([other.poses(rows, np.empty(0)) for other in self.others])
        poses = np.empty((len(rows), self.settings.kept, POSE_SIZE))
        distances = np.empty(len(rows))
        for run, clouds in problem.runs(rows, with_points=False):
            for inner, grids in local_addresses(problem.collection, rows[run], "grids"):
                own = rows[run][inner], Clouds(*(column[inner] for column in clouds)), grids, others[run][inner]
                out = poses[run][inner], distances[run][inner]
                run_parallel(problem.parameters.threads, _place_all, *shared, *own, *out)
        failed = distances == np.inf  # The table of a single point has no scale to fit by.
        poses[failed, 0] = others[failed, 0]
        return poses, distances


@dataclass(frozen=True)
class Perturbations:
    """The best pose, a little shifted along each of the part's plane axes.

    A table cannot tell the two faces of a board apart, and refining keeps to the one that it meets first.
    """

    problem: Problem
    part: Part

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        lengths = PERTURBATION * self.part.size * np.array([1, -1, 8 / 3, -8 / 3])
        shifts = np.vstack([length * self.part.axes.T[: self.problem.alignment.dimension] for length in lengths])
        poses = best[:, :1].repeat(len(shifts), axis=1)
        poses[:, :, SHIFT:] += shifts * (np.arange(3) < self.problem.alignment.dimension)
        return poses
