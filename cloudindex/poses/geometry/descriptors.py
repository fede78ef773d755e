"""What the screen knows of each cloud, whatever its pose. It all comes from the probes, so nothing more is stored.

A signature is the square root of a coarse histogram in the cloud's principal frame, and then its extent along each
axis as a share of its size. The invariants are those extents, a histogram of distances from the centre, and the
logarithm of the size.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.base.metric import L1
from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.distance.tree import BLOCK, unblock
from cloudindex.hashing.table import SHAPE, START, STEP
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import address, advance, data, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Address, Blocks, Floats
from cloudindex.kernels.vector import LANES, load, maximum, minimum, muladd, spread, sqrt, store, total
from cloudindex.poses.geometry.frame import Frame, fill_frame
from cloudindex.poses.geometry.pose import POSE_SIZE, SHIFT, move, shift_and_move, to_origin
from cloudindex.search.alignment import Turning
from cloudindex.search.spatial.layout import MIDDLE_AT, PROBE_BLOCKS, PROBE_UNIT, STRAY_SHARE, load_probes
from cloudindex.search.spatial.prepare import prepare

BLOCKS = PROBE_BLOCKS - 1  # Of probes, without the strays'.
PROBES = BLOCKS * LANES
FEATURES = 128
EXTENTS = FEATURES - 3
INVARIANTS = 16
SHELLS = INVARIANTS - 4
BYTE = 160  # Steps of a signature's byte for each unit.
CLOUDS_A_TASK = 64  # For steps that take microseconds a cloud. With fewer, threads fight over their counter.

REACH = 1.9  # Standard deviations that the histogram spans on each side. More sees the ends, but in coarser cells.
THINNEST = 0.15  # The thickness of a flatter cloud is noise, which finer cells would magnify.
SHELLS_A_SIZE = 4.0  # Thinner shells tell more shapes apart, and are noisier.


class Descriptors(NamedTuple):
    """One row a cloud."""

    sketches: np.ndarray
    """The address of the sketch with its probes, which is the stored one unless strays have spoilt that."""
    stored_sketches: np.ndarray
    centres: np.ndarray
    axes: np.ndarray
    deviations: np.ndarray
    invariants: np.ndarray
    signatures: np.ndarray


@inline
def _frame_of(descriptors: Descriptors, row: int) -> Frame:
    return Frame(
        centre=advance(data(descriptors.centres), 3 * row),
        axes=advance(data(descriptors.axes), 9 * row),
        deviations=advance(data(descriptors.deviations), 3 * row),
    )


@helper
def _load_in_frame(sketch: Address, turning: Turning, frame: Frame, points: Blocks, inliers: Floats) -> float:
    """Find the probes' frame, and measure them along its axes in units of their size, which it returns."""
    load_probes(sketch, (0.0, 0.0, 0.0), points)
    fill_frame(points, BLOCKS, data(turning.basis), turning.axes, inliers, frame)
    size = max(np.sqrt(frame.deviations[0] ** 2 + frame.deviations[1] ** 2 + frame.deviations[2] ** 2), 1e-30)
    pose = scratch(np.float64, 12)
    for entry in range(POSE_SIZE):
        pose[entry] = frame.axes[entry % 3 * 3 + entry // 3] / size if entry < SHIFT else 0
    shift_and_move(points, BLOCKS, to_origin(frame.centre), pose, points)
    return size


@helper
def _fill_signature(points: Blocks, inliers: Floats, is_flat: bool, out: Floats) -> None:
    """Of probes that are centred and of size 1. Those of a flat cloud get one layer of finer cells."""
    cells, places = scratch(np.float32, 144), scratch(np.float32, 768)
    side, layers = (11, 1) if is_flat else (5, 5)
    count = 0.0
    for block in range(BLOCKS):
        count += total(load(inliers, block * LANES))
    for axis in range(3):
        squares = spread(np.float32(0))
        for block in range(BLOCKS):
            values = load(points, block * BLOCK + axis * LANES)
            squares = muladd(values * values, load(inliers, block * LANES), squares)
        out[EXTENTS + axis] = np.sqrt(total(squares) / count)
        last = (layers if axis == 2 else side) - 1
        # Cells are half way between cubes and the cloud's own proportions.
        factor = last / 2 / REACH / np.sqrt(max(out[EXTENTS + axis], THINNEST) / np.sqrt(3))
        for block in range(BLOCKS):
            place = maximum(muladd(load(points, block * BLOCK + axis * LANES), factor, last / 2), 0)
            store(places, axis * 256 + block * LANES, minimum(place, max(last - 0.001, 0)))
    for cell in range(144):
        cells[cell] = 0
    for row in range(PROBES):
        i, j, k = as_int(places[row]), as_int(places[256 + row]), as_int(places[512 + row])
        u, v, w = places[row] - np.float32(i), places[256 + row] - np.float32(j), places[512 + row] - np.float32(k)
        for corner in range(4):
            share = (u if corner >> 1 else np.float32(1) - u) * (v if corner & 1 else np.float32(1) - v) * inliers[row]
            at = ((i + (corner >> 1)) * side + j + (corner & 1)) * layers + k
            cells[at] += share - share * w
            cells[at + 1] += share * w
    for cell in range(EXTENTS):
        out[cell] = np.sqrt(max(cells[cell] * np.float32(1 / count), np.float32(0)))


@inline
def _fill_invariants(points: Blocks, inliers: Floats, signature: Floats, size: float, out: Floats) -> None:
    radii = scratch(np.float32, 16)
    count = 0.0
    for shell in range(SHELLS):
        out[shell] = 0
    for block in range(BLOCKS):
        x, y, z = load_block(points, block, NO_SHIFT)
        store(radii, 0, minimum(maximum(sqrt(length(x, y, z, False)) * SHELLS_A_SIZE, 0), SHELLS - 1.001))
        for lane in range(LANES):
            shell = as_int(radii[lane])
            inside = inliers[block * LANES + lane]
            out[shell] += (shell + 1 - radii[lane]) * inside
            out[shell + 1] += (radii[lane] - shell) * inside
            count += inside
    for entry in range(SHELLS + 3):
        out[entry] = np.sqrt(out[entry] / count / 2) if entry < SHELLS else signature[EXTENTS + entry - SHELLS]
    out[INVARIANTS - 1] = np.log(size)


@kernel
def _describe(counter: np.ndarray, turning: Turning, out: Descriptors) -> None:
    points, inliers, features = scratch(np.float32, 768), scratch(np.float32, 256), scratch(np.float32, 128)
    for first in tasks(counter, len(out.sketches), CLOUDS_A_TASK):
        for row in range(first, min(first + CLOUDS_A_TASK, len(out.sketches))):
            size = _load_in_frame(out.sketches[row], turning, _frame_of(out, row), points, inliers)
            _fill_signature(points, inliers, turning.is_flat, features)
            _fill_invariants(points, inliers, features, size, advance(data(out.invariants), row * INVARIANTS))
            for feature in range(FEATURES):
                out.signatures[row, feature] = np.int32(min(features[feature] * BYTE + 0.5, 255))


@kernel
def turned_signatures(query: Descriptors, turning: Turning, poses: np.ndarray) -> np.ndarray:
    """A query's signature after each of some turns of its principal frame, as (poses, FEATURES)."""
    out = np.empty((len(poses), FEATURES), np.float32)
    points, turned, inliers = scratch(np.float32, 768), scratch(np.float32, 768), scratch(np.float32, 256)
    _load_in_frame(query.sketches[0], turning, _frame_of(query, 0), points, inliers)
    for number in range(len(poses)):
        move(points, BLOCKS, advance(data(poses), number * POSE_SIZE), turned)
        _fill_signature(turned, inliers, turning.is_flat, advance(data(out), number * FEATURES))
    return out


@inline
def is_stray(sketch: Address, x: float, y: float, z: float) -> bool:
    """Whether a point lies outside the sketch's middle table."""
    table = pointer(sketch + MIDDLE_AT, np.float32)
    outside = False
    for axis, value in enumerate((x, y, z)):
        offset = value - table[START + axis]
        outside |= (offset < 0) | (offset > table[STEP + axis] * (table[SHAPE + axis] - 1))
    return outside


@kernel
def _have_spoilt_probes(sketches: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Probes are rounded within the box around all points, so very far strays leave nothing of the shape."""
    out = np.empty(len(sketches), np.bool_)
    for row in range(len(sketches)):
        header = pointer(sketches[row], np.float32)
        unit = max(header[PROBE_UNIT], header[PROBE_UNIT + 1], header[PROBE_UNIT + 2])
        out[row] = header[STRAY_SHARE] > 0 and unit > 0.01 * sizes[row]
    return out


def without_strays(record: Record) -> np.ndarray:
    """A record's points, as far as they lie within its middle table."""
    points = unblock(record["points"], int(record["counts"][0]))
    if not record["sketches"][0].view(np.float32)[STRAY_SHARE]:
        return points
    table = record["sketches"][0, MIDDLE_AT:].view(np.float32)
    offsets = points - table[START : START + 3]
    inside = ((offsets >= 0) & (offsets <= table[STEP : STEP + 3] * (table[SHAPE : SHAPE + 3] - 1))).all(axis=1)
    return points[inside] if inside.any() else points


def describe(
    sketches: np.ndarray, sizes: np.ndarray, record: Callable[[int], Record], turning: Turning, threads: int
) -> tuple[Descriptors, list[np.ndarray]]:
    """The descriptors of some clouds, and the new sketches whose addresses they hold, which must be kept alive."""
    count = len(sketches)
    descriptors = Descriptors(
        sketches=sketches.copy(),
        stored_sketches=sketches,
        centres=np.empty((count, 3)),
        axes=np.empty((count, 3, 3)),
        deviations=np.empty((count, 3)),
        invariants=np.empty((count, INVARIANTS), np.float32),
        signatures=np.empty((count, FEATURES), np.uint8),
    )
    spoilt = np.flatnonzero(_have_spoilt_probes(sketches, sizes))
    owned = [prepare(without_strays(record(row)), L1, 0, 0)["sketches"] for row in spoilt.tolist()]
    descriptors.sketches[spoilt] = list(map(address, owned))
    run_parallel(threads if count > CLOUDS_A_TASK else 1, _describe, turning, descriptors)
    descriptors.centres[~np.isfinite(descriptors.centres)] = 0  # A damaged sketch must spoil only its own cloud.
    return descriptors, owned
