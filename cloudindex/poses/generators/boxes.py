"""The box of each stored cloud along its plane axes. It is derived when a part is first placed in the cloud."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.distance.blocks import block_sum, length, load_block, offset_of, point_at
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import address, advance, data, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Address, Blocks, Floats, Point
from cloudindex.kernels.vector import LANES, store
from cloudindex.poses.geometry.descriptors import PROBES, Descriptors
from cloudindex.poses.geometry.normals import NORMALS, fill_plane_axes, normal_of_sums
from cloudindex.poses.geometry.patches import NO_PLANE
from cloudindex.poses.problem import Problem
from cloudindex.search.alignment import Turning
from cloudindex.search.collection import Collection
from cloudindex.search.lazy_rows import LazyRows
from cloudindex.search.spatial.layout import BALLS_ROW, STRAY_SHARE, bounding_box, load_probes

FEW_POINTS = 2048  # A smaller cloud has too few balls, so its normals are taken from its points.


class Boxes(NamedTuple):
    """One row for each cloud of the collection."""

    axes: np.ndarray
    """As columns."""
    lows: np.ndarray
    """Measured from the cloud's centre."""
    highs: np.ndarray


@inline
def _widen(boxes: Boxes, row: int, point: Point, centre: Floats) -> None:
    for axis in range(3):
        along = 0.0
        for term in range(3):
            along += (point[term] - centre[term]) * boxes.axes[row, term, axis]
        boxes.lows[row, axis] = min(boxes.lows[row, axis], along)
        boxes.highs[row, axis] = max(boxes.highs[row, axis], along)


@inline
def _fill_normals(source: Address, count: int, normals: Blocks, weights: Floats) -> int:
    """One for each of some blocks of points, or half rows of balls. Returns how many."""
    sums = scratch(np.float64, 10)
    patches, members = (count >> 4, LANES) if count < FEW_POINTS else (count >> 7, 8)
    taken = min(patches, NORMALS)
    for slot in range(taken):
        patch = slot * patches // taken
        at = patch * BLOCK if count < FEW_POINTS else (patch >> 1) * BALLS_ROW + (patch & 1) * 8
        start = advance(pointer(source, np.float32), at)
        x, y, z = load_block(start, 0, (-start[0], -start[16], -start[32]))
        unit = 1 / np.sqrt(block_sum(length(x, y, z, False), 0, members))
        x, y, z = x * unit, y * unit, z * unit
        for entry, values in enumerate((x * 0 + 1, x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            sums[entry] = block_sum(values, 0, members)
        at = offset_of(slot)
        (normals[at], normals[at + 16], normals[at + 32]), weights[slot] = normal_of_sums(sums, NO_PLANE)
    return taken


@kernel
def _fill_boxes(
    counter: np.ndarray,
    sources: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    stored: Descriptors,
    turning: Turning,
    out: Boxes,
) -> None:
    """`sources` lead to each row's balls, or its points if it has few. Without any, the axes are not turned."""
    normals, probes, corner = scratch(np.float32, 512), scratch(np.float32, 768), scratch(np.float32, 4)
    weights = advance(normals, 3 * NORMALS)
    for place in tasks(counter, len(rows), 1):
        row = rows[place]
        sketch = stored.sketches[row]
        centre = advance(data(stored.centres), 3 * row)
        for entry in range(4 * NORMALS):
            normals[entry] = 0
        count = _fill_normals(sources[place], counts[row], normals, weights) if len(sources) else 0
        axes = advance(data(out.axes), 9 * row)
        fill_plane_axes(normals, weights, count, data(turning.basis), 0 if turning.is_flat else turning.axes, axes)
        is_turned = False
        for entry in range(9):
            is_turned |= axes[entry] != data(turning.basis)[entry]
            out.lows[row, entry % 3] = np.inf
            out.highs[row, entry % 3] = -np.inf
        if is_turned or pointer(sketch, np.float32)[STRAY_SHARE] > 0:
            load_probes(sketch, (0.0, 0.0, 0.0), probes)
            for probe in range(PROBES):
                _widen(out, row, point_at(probes, probe), centre)
        else:
            for exact in bounding_box(sketch):
                store(corner, 0, exact)
                _widen(out, row, (corner[0], corner[1], corner[2]), centre)


def local_addresses(collection: Collection, rows: np.ndarray, field: str) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of `rows` with a field's addresses. Over a network there are none, since each would be a request."""
    if not collection.is_local:
        yield slice(0, len(rows)), np.empty(0, np.int64)
    elif len(rows):
        yield from ((run, addresses.ravel()) for run, addresses in collection.batches(rows, (field,)))


def plane_boxes(problem: Problem, rows: np.ndarray) -> Boxes:
    """The boxes, of which those of the rows are filled."""
    collection = problem.collection
    counts = collection.column("counts")
    turning = problem.alignment.turning(stored=True)

    def fill(unknown: np.ndarray, *arrays: np.ndarray) -> None:
        has_few = counts[unknown] < FEW_POINTS
        for own, field in (unknown[has_few], "points"), (unknown[~has_few], "balls"):
            for run, sources in local_addresses(collection, own, field):
                arguments = sources, own[run], counts, problem.stored, turning, Boxes(*arrays)
                run_parallel(problem.parameters.threads, _fill_boxes, *arguments)

    def empty() -> LazyRows:
        return LazyRows(np.empty((len(counts), 3, 3)), np.empty((len(counts), 3)), np.empty((len(counts), 3)))

    return Boxes(*collection.derived(("plane boxes", turning.key()), empty).filled(rows, fill))


def query_box(problem: Problem, record: Record) -> Boxes:
    """That of the query, from a record of it that is as full as a stored cloud's."""
    counts, boxes = record["counts"], Boxes(axes=np.empty((1, 3, 3)), lows=np.empty((1, 3)), highs=np.empty((1, 3)))
    sources = np.array([address(record["points" if counts[0] < FEW_POINTS else "balls"])])
    described = problem.query._replace(sketches=np.array([address(record["sketches"])]), centres=np.zeros((1, 3)))
    run_parallel(1, _fill_boxes, sources, np.zeros(1, np.int64), counts, described, problem.turning, boxes)
    return boxes
