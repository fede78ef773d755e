"""Where in each cloud a one-sided scan may lie.

A scan has another centre and other principal axes than its shape, but it faces the same ways, and along each of
those it mostly reaches one end. So its box is pushed into the corners of the cloud's box, under the rotations that
make the two most alike, and the best placings are fitted to the cloud's table.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cloudindex.alignment.frame import FRAME_SIZE
from cloudindex.alignment.options import Alignment
from cloudindex.alignment.planes import PATCHES, fill_normal, fill_plane_axes
from cloudindex.alignment.pose import POSE_SIZE, SHIFT, copy_values, invert, move_blocks
from cloudindex.alignment.table_fit import BLUR, cell_size, fit_to_table
from cloudindex.base.options import L2
from cloudindex.distance.blocks import point_at
from cloudindex.distance.tree import BLOCK, select_kth
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, next_task, pointer, prefetch, scratch
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES, load, maximum, minimum, reciprocal, spread, store, total
from cloudindex.search.collection import Collection
from cloudindex.search.lazy_rows import LazyRows
from cloudindex.search.posed.descriptors import PROBES, Descriptors
from cloudindex.search.posed.effort import Placing
from cloudindex.search.posed.refine import HYPOTHESIS_SIZE, SAME_SHIFT, VALUE, keep_best
from cloudindex.search.posed.view import View
from cloudindex.search.spatial.layout import (
    BALLS_ROW,
    STRAY_SHARE,
    bounding_box,
    fine_rows,
    load_probes,
    look_up,
    middle_tables,
)

LOW, HIGH, BOX_SIZE = 9, 12, 15  # A cloud's box is its plane axes as columns, then two corners from its centre.
FEW_BALLS = 2048  # A cloud of fewer points has its normals taken from those, and not from its balls.
OVERHANG = 3.0  # How much worse it is for the scan to reach out of a cloud's box than to fall short of it.
SLIDE = 0.12  # The way between two shifts that are tried, as a share of the cloud's size.
SHRINK = 0.85  # The factor between two scales that are tried.
TRIED_BLOCKS = 2
HOPELESS = 1.7  # Times the best fit so far. A placing that is worse after one step is left.


@inline
def _widen_box(point: Any, centre: Any, box: Any) -> None:
    for axis in range(3):
        along = 0.0
        for row in range(3):
            along += (point[row] - centre[row]) * box[3 * row + axis]
        box[LOW + axis], box[HIGH + axis] = min(box[LOW + axis], along), max(box[HIGH + axis], along)


@kernel
def _fill_boxes(
    counter: Any,
    addresses: Any,
    rows: Any,
    counts: Any,
    sketches: Any,
    frames: Any,
    basis: Any,
    turning_axes: int,
    boxes: Any,
) -> None:
    """`addresses` lead to each row's balls, or its points if it has few. Without any, the axes are the `basis`."""
    normals, probes, corners = scratch(np.float32, 512), scratch(np.float32, 768), scratch(np.float32, 6)
    while True:
        place = next_task(counter)
        if place >= len(rows):
            return
        row, patches = rows[place], counts[rows[place]] >> (4 if counts[rows[place]] < FEW_BALLS else 7)
        box, centre, sketch = (
            advance(data(boxes), row * BOX_SIZE),
            advance(data(frames), row * FRAME_SIZE),
            sketches[row, 0],
        )
        taken = min(patches, PATCHES) if len(addresses) else 0
        for at in range(0, 4 * PATCHES, LANES):
            store(normals, at, spread(np.float32(0)))
        for slot in range(taken):
            patch = slot * patches // taken
            if counts[row] < FEW_BALLS:
                fill_normal(advance(pointer(addresses[place, 0], np.float32), patch * BLOCK), LANES, normals, slot)
            else:
                balls = advance(pointer(addresses[place, 0], np.float32), (patch >> 1) * BALLS_ROW + (patch & 1) * 8)
                fill_normal(balls, 8, normals, slot)
        fill_plane_axes(normals, taken, data(basis), turning_axes, box)
        is_turned = False
        for entry in range(9):
            is_turned |= box[entry] != basis[entry // 3, entry % 3]
            box[LOW + entry % 3], box[HIGH + entry % 3] = np.inf, -np.inf
        if not is_turned and pointer(sketch, np.float32)[STRAY_SHARE] == 0:
            for corner in bounding_box(sketch):
                store(corners, 0, corner)
                _widen_box((corners[0], corners[1], corners[2]), centre, box)
            continue
        load_probes(sketch, (0.0, 0.0, 0.0), probes)
        for probe in range(PROBES):
            _widen_box(point_at(probes, probe), centre, box)


@helper
def _compare_boxes(
    boxes: Any, stride: int, count: int, box: Any, size: float, scales: Any, misfits: Any, units: Any
) -> None:
    """For each rotation, the greatest of the `scales` at which the scan about fits a box, and how unlike they are."""
    for at in range(0, count, LANES):
        unit = spread(np.float32(scales[1]))
        for axis in range(3):
            extent = load(boxes, (3 + axis) * stride + at) - load(boxes, axis * stride + at)
            room = box[HIGH + axis] - box[LOW + axis]
            unit = minimum(reciprocal(extent) * max(room, 0.95 * room + 0.04 * size), unit)
        unit, misfit = maximum(unit, scales[0]), load(boxes, 6 * stride + at)
        for axis in range(3):
            extent = load(boxes, (3 + axis) * stride + at) - load(boxes, axis * stride + at)
            slack = (box[HIGH + axis] - box[LOW + axis] - extent * unit) * (1 / size)
            misfit += maximum(slack, slack * -OVERHANG)
        store(misfits, at, minimum(misfit, 1e30))
        store(units, at, unit)


@helper
def _best_shift(tables: Any, centre: Any, points: Any, box: Any, ends: Any, size: float, most: int, pose: Any) -> float:
    """Try shifts of turned points, from one of the `ends` to the other along each axis. The best goes into `pose`."""
    batch, found, shifts = scratch(np.float32, 768), scratch(np.float32, 256), scratch(np.float64, 24)
    counts = scratch(np.int64, 3)
    for axis in range(3):
        tries = 1.5 + abs(ends[3 + axis] - ends[axis]) / (SLIDE * size)
        counts[axis] = as_int(tries) if 1 <= tries < most else most
    best, waiting, every = np.inf, 0, counts[0] * counts[1] * counts[2]
    for number in range(every):
        rest, shift = number, advance(shifts, 3 * waiting)
        shift[0] = shift[1] = shift[2] = 0
        for axis in range(3):
            share = rest % counts[axis] / (counts[axis] - 1) if counts[axis] > 1 else 0.5
            rest //= counts[axis]
            for row in range(3):
                shift[row] += box[3 * row + axis] * (ends[axis] + share * (ends[3 + axis] - ends[axis]))
        for block in range(TRIED_BLOCKS):
            for axis in range(3):
                at = block * BLOCK + axis * LANES
                store(batch, waiting * TRIED_BLOCKS * BLOCK + at, load(points, at) + (shift[axis] + centre[axis]))
        waiting += 1
        if waiting * TRIED_BLOCKS == RUN or number == every - 1:
            look_up(tables, batch, waiting * TRIED_BLOCKS, L2, True, found)
            for slot in range(waiting):
                value = total(load(found, 2 * slot * LANES) + load(found, (2 * slot + 1) * LANES)) / (2 * LANES)
                if value < best:
                    best = value
                    copy_values(advance(shifts, 3 * slot), advance(pose, SHIFT), 3)
            waiting = 0
    return best


@helper
def _try_rotation(cloud: Any, view: Any, number: int, unit: float, shifts: int, placings: Any, count: int) -> None:
    """Place the scan under one rotation and scale, in the stead of the worst of some `placings` if it is better."""
    (tables, centre, box, size), (probes, rotations, boxes, stride) = cloud, view
    pose, ends, turned, origin = (
        scratch(np.float64, 12),
        scratch(np.float64, 6),
        scratch(np.float32, 96),
        scratch(np.float64, 3),
    )
    for entry in range(9):
        pose[entry] = pose[SHIFT + entry % 3] = origin[entry % 3] = 0
        for term in range(3):
            pose[entry] += unit * box[entry // 3 * 3 + term] * rotations[9 * number + 3 * term + entry % 3]
    for corner in range(6):
        ends[corner] = box[LOW + corner] - unit * boxes[corner * stride + number]
    move_blocks(probes, TRIED_BLOCKS, origin, pose, turned)
    value = (_best_shift(tables, centre, turned, box, ends, size, shifts, pose) - BLUR * cell_size(tables[0])) / unit
    worst = placings
    for slot in range(1, count):
        if placings[slot * HYPOTHESIS_SIZE + VALUE] > worst[VALUE]:
            worst = advance(placings, slot * HYPOTHESIS_SIZE)
    if value < worst[VALUE]:
        copy_values(pose, worst, POSE_SIZE)
        worst[VALUE] = value


@kernel
def _place_all(
    counter: Any, grids: Any, rows: Any, stored: Any, scales: Any, view: Any, free: Any, placing: Any, hypotheses: Any
) -> None:
    """Fill the first of each row's hypotheses with placings, fit them and the others, and leave the best first."""
    (counts, sketches, frames, all_boxes), (probes, rotations, boxes, scan_size) = stored, view
    tried, shifts, sizes, placed, blocks, steps = placing
    count, stride = len(rotations), boxes.shape[1]
    room, centre, pose = np.empty(3 * stride + LANES, np.float32), scratch(np.float32, 3), scratch(np.float64, 12)
    misfits, units, keys = data(room), advance(data(room), stride), advance(data(room), 2 * stride)
    while True:
        place = next_task(counter)
        if place >= len(rows):
            keep_alive(room)
            return
        row, own = rows[place], advance(data(hypotheses), place * hypotheses.shape[1] * HYPOTHESIS_SIZE)
        tables, box, size = middle_tables(sketches[row, 0]), advance(data(all_boxes), row * BOX_SIZE), 0.0
        if len(grids) and fine_rows(counts[row]):
            tables = grids[place, 0], fine_rows(counts[row]) * 64, tables[2]
        for line in range(0, min(tables[1], 1 << 14), 64):
            prefetch(pointer(tables[0], np.uint8), line)
        for axis in range(3):
            centre[axis], size = frames[row, axis], size + (box[HIGH + axis] - box[LOW + axis]) ** 2 / 4
        size, allowed = (
            max(np.sqrt(size), scan_size / scales[place, 1] / 2, 1e-30),
            (1 / scales[place, 1], 1 / scales[place, 0]),
        )
        _compare_boxes(data(boxes), stride, count, box, size, allowed, misfits, units)
        lowest, highest = misfits[0], misfits[0]
        for number in range(count):
            keys[number], lowest, highest = misfits[number], min(lowest, misfits[number]), max(highest, misfits[number])
        limit, left = select_kth(keys, count, min(tried, count), lowest, highest)[0], 2 * tried
        for number in range(count):
            if misfits[number] <= limit and left:
                left -= 1
                for smaller in range(sizes if allowed[0] < allowed[1] else 1):
                    unit = min(max(units[number] * SHRINK**smaller, allowed[0]), allowed[1])
                    scan = data(probes), data(rotations), data(boxes), stride
                    _try_rotation((tables, centre, box, size), scan, number, unit, shifts, own, placed)
        keep_best(own, placed, placed, np.inf, 0.0)
        best = np.inf
        for slot in range(hypotheses.shape[1]):
            hypothesis = advance(own, slot * HYPOTHESIS_SIZE)
            if hypothesis[VALUE] < np.inf:
                if slot < placed:
                    copy_values(hypothesis, pose, POSE_SIZE)
                else:
                    invert(hypothesis, pose)
                limits = data(free), size, allowed[0], allowed[1]
                value = fit_to_table(tables[:2], centre, data(probes), blocks, limits, steps, HOPELESS * best, pose)
                invert(pose, hypothesis)
                hypothesis[VALUE], best = value, min(best, value)
        keep_best(own, hypotheses.shape[1], hypotheses.shape[1], np.inf, SAME_SHIFT * scan_size)


class ViewStarts:
    """A scan, against the boxes and tables of the stored clouds."""

    def __init__(
        self, collection: Collection, view: View, stored: Descriptors, alignment: Alignment, threads: int
    ) -> None:
        self._collection, self._view, self._stored, self._threads = collection, view, stored, threads
        self._counts, self._free = collection.column("counts"), alignment.free_parameters(stored=True)
        self._axes = alignment.basis(True), alignment.turning_axes if alignment.dimension == 3 else 0
        self._boxes = collection.derived(
            ("plane boxes", alignment.turning_axes, self._axes[0].tobytes()),
            lambda: LazyRows(np.empty((len(self._counts), BOX_SIZE))),
        )

    def _runs(self, rows: np.ndarray, fields: tuple[str, ...]) -> Iterator[tuple[slice, np.ndarray]]:
        """Over a network only the sketches are used: anything more would be a request for every cloud."""
        if self._collection.is_local:
            return self._collection.batches(rows, fields)
        return iter([(slice(0, len(rows)), np.empty((0, len(fields)), np.int64))])

    def _fill_boxes(self, rows: np.ndarray, boxes: np.ndarray) -> None:
        stored = self._counts, self._stored.sketches, self._stored.frames
        for small, field in (True, "points"), (False, "balls"):
            own = rows[(self._counts[rows] < FEW_BALLS) == small]
            for run, addresses in self._runs(own, (field,)) if len(own) else ():
                run_parallel(self._threads, _fill_boxes, addresses, own[run], *stored, *self._axes, boxes)

    def hypotheses(self, rows: np.ndarray, scales: np.ndarray, others: np.ndarray, placing: Placing) -> np.ndarray:
        """The rows' placings together with their `others` hypotheses, all fitted to the tables, the best first."""
        (boxes,) = self._boxes.filled(rows, self._fill_boxes)
        hypotheses = np.zeros((len(rows), placing.placed + others.shape[1], HYPOTHESIS_SIZE))
        hypotheses[:, :, :POSE_SIZE], hypotheses[:, :, VALUE] = np.eye(4, 3).ravel(), np.inf
        hypotheses[:, placing.placed :] = others
        stored, options = (
            (self._counts, self._stored.sketches, self._stored.frames, boxes),
            (self._view[:4], self._free, tuple(placing)),
        )
        for run, grids in self._runs(rows, ("grids",)):
            run_parallel(self._threads, _place_all, grids, rows[run], stored, scales[run], *options, hypotheses[run])
        return hypotheses
