"""What the screen knows of each cloud, whatever its pose. It all comes from the probes, so nothing more is stored.

A signature is the square root of a coarse histogram in the cloud's principal frame, then its extent along each
axis as a share of its size. The invariants are those extents, and a histogram of distances from the centre.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cloudindex.alignment.frame import AXES, DEVIATIONS, FRAME_SIZE, fill_frame
from cloudindex.alignment.options import Alignment
from cloudindex.alignment.pose import SHIFT, move_blocks
from cloudindex.base.cloud import Record
from cloudindex.base.options import L1
from cloudindex.distance.blocks import length
from cloudindex.distance.tree import BLOCK, unblock
from cloudindex.hashing.table import SHAPE, START, STEP
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, next_task, pointer, scratch
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES, load, maximum, minimum, muladd, sqrt, store, total
from cloudindex.search.spatial.layout import MIDDLE_AT, PROBE_BLOCKS, PROBE_UNIT, STRAY_SHARE, load_probes
from cloudindex.search.spatial.prepare import prepare

BLOCKS = PROBE_BLOCKS - 1  # Of probes, without the strays'.
PROBES = BLOCKS * LANES
FEATURES, INVARIANTS = 128, 16
EXTENTS = FEATURES - 3
BYTE = 160  # Steps of a signature's byte for each unit.
EXTENT_WEIGHT = 1.0
REACH = 1.9  # Standard deviations that the histogram spans on each side.
STRIDE = 256


class Descriptors(NamedTuple):
    """One row a cloud."""

    frames: np.ndarray
    invariants: np.ndarray
    """The last is the logarithm of the cloud's size."""
    signatures: np.ndarray
    sketches: np.ndarray
    """The addresses of the sketch with its probes, and of the one with its strays."""
    owned: list[np.ndarray]
    """The sketches that are not the stored ones."""


@inline
def size_of(frame: Any) -> float:
    """The root-mean-square distance from the centre."""
    return np.sqrt(frame[DEVIATIONS] ** 2 + frame[DEVIATIONS + 1] ** 2 + frame[DEVIATIONS + 2] ** 2)


@helper
def _into_frame(points: Any, frame: Any) -> None:
    """Measure probes along the frame's axes, in units of its size."""
    pose, unit = scratch(np.float64, 12), 1 / max(size_of(frame), 1e-30)
    for entry in range(9):
        pose[entry], pose[SHIFT + entry % 3] = frame[AXES + entry % 3 * 3 + entry // 3] * unit, 0
    move_blocks(points, BLOCKS, frame, pose, points)


@helper
def _fill_signature(points: Any, inliers: Any, flat: bool, out: Any) -> None:
    """Of probes that are centred and of size 1. Those of a flat cloud get one layer of finer cells."""
    cells, places = scratch(np.float32, 144), scratch(np.float32, 768)
    side, layers, count = 11 if flat else 5, 1 if flat else 5, 0.0
    for at in range(0, 144, LANES):
        store(cells, at, load(inliers, 0) * 0)
    for block in range(BLOCKS):
        count += total(load(inliers, block * LANES))
    for axis in range(3):
        squares, last = load(inliers, 0) * 0, (layers if axis == 2 else side) - 1
        for block in range(BLOCKS):
            values = load(points, block * BLOCK + axis * LANES)
            squares = muladd(values * values, load(inliers, block * LANES), squares)
        extent = np.sqrt(total(squares) / count)
        out[EXTENTS + axis] = extent * EXTENT_WEIGHT
        # Cells follow the cloud's proportions half way. The thickness of a nearly flat one is noise.
        factor = last / 2 / REACH / np.sqrt(max(extent, 0.15) * 0.577)
        for block in range(BLOCKS):
            place = maximum(muladd(load(points, block * BLOCK + axis * LANES), factor, last / 2), 0)
            store(places, axis * 256 + block * LANES, minimum(place, max(last - 0.001, 0)))
    for row in range(PROBES):
        i, j, k = as_int(places[row]), as_int(places[256 + row]), as_int(places[512 + row])
        u, v, w = places[row] - np.float32(i), places[256 + row] - np.float32(j), places[512 + row] - np.float32(k)
        for corner in range(4):
            share = (u if corner >> 1 else np.float32(1) - u) * (v if corner & 1 else np.float32(1) - v) * inliers[row]
            at = ((i + (corner >> 1)) * side + j + (corner & 1)) * layers + k
            cells[at] += share - share * w
            cells[at + 1] += share * w
    for at in range(0, FEATURES, LANES):
        store(cells, at, sqrt(maximum(load(cells, at) * (1 / count), 0)))
    for cell in range(EXTENTS):
        out[cell] = cells[cell]


@inline
def _fill_invariants(points: Any, inliers: Any, signature: Any, size: float, out: Any) -> None:
    radii, count = scratch(np.float32, 16), 0.0
    for entry in range(INVARIANTS):
        out[entry] = 0
    for block in range(BLOCKS):
        x, y, z = load(points, block * BLOCK), load(points, block * BLOCK + 16), load(points, block * BLOCK + 32)
        store(radii, 0, minimum(maximum(sqrt(length(x, y, z, False)) * 4, 0), 10.999))
        for lane in range(LANES):
            shell, inside = as_int(radii[lane]), inliers[block * LANES + lane]
            out[3 + shell] += (shell + 1 - radii[lane]) * inside
            out[4 + shell] += (radii[lane] - shell) * inside
            count += inside
    for entry in range(INVARIANTS - 1):
        out[entry] = signature[EXTENTS + entry] if entry < 3 else 0.7 * np.sqrt(out[entry] / count)
    out[INVARIANTS - 1] = np.log(max(size, 1e-30))


@kernel
def _describe(
    counter: Any,
    sketches: Any,
    basis: Any,
    turning_axes: int,
    flat: bool,
    frames: Any,
    invariants: Any,
    signatures: Any,
) -> None:
    points, inliers, features = scratch(np.float32, 768), scratch(np.float32, 256), scratch(np.float32, 128)
    while True:
        first = next_task(counter) * STRIDE
        if first >= len(sketches):
            return
        for row in range(first, min(first + STRIDE, len(sketches))):
            frame = advance(data(frames), row * FRAME_SIZE)
            load_probes(sketches[row], (0.0, 0.0, 0.0), points)
            fill_frame(points, BLOCKS, data(basis), turning_axes, inliers, frame)
            _into_frame(points, frame)
            _fill_signature(points, inliers, flat, features)
            _fill_invariants(points, inliers, features, size_of(frame), advance(data(invariants), row * INVARIANTS))
            for feature in range(FEATURES):
                signatures[row, feature] = np.int32(min(features[feature] * BYTE + 0.5, 255))


@kernel
def turned_signatures(sketch: int, basis: Any, turning_axes: int, flat: bool, rotations: Any, out: Any) -> None:
    """A query's signature in the frame that each rotation starts from, as (rotations, FEATURES)."""
    points, turned, inliers = scratch(np.float32, 768), scratch(np.float32, 768), scratch(np.float32, 256)
    frame, pose, origin = scratch(np.float64, 15), scratch(np.float64, 12), scratch(np.float64, 3)
    load_probes(sketch, (0.0, 0.0, 0.0), points)
    fill_frame(points, BLOCKS, data(basis), turning_axes, inliers, frame)
    _into_frame(points, frame)
    for number in range(len(rotations)):
        for entry in range(9):
            pose[entry], pose[SHIFT + entry % 3], origin[entry % 3] = rotations[number, entry % 3, entry // 3], 0, 0
        move_blocks(points, BLOCKS, origin, pose, turned)
        _fill_signature(turned, inliers, flat, advance(data(out), number * FEATURES))


@inline
def is_stray(sketch: int, x: Any, y: Any, z: Any) -> bool:
    """Whether a point lies outside the sketch's middle table."""
    table, outside = pointer(sketch + MIDDLE_AT, np.float32), False
    for axis, value in enumerate((x, y, z)):
        offset = value - table[START + axis]
        outside |= (offset < 0) | (offset > table[STEP + axis] * (table[SHAPE + axis] - 1))
    return outside


@kernel
def _has_coarse_probes(sketches: Any, frames: Any, out: Any) -> None:
    for row in range(len(sketches)):
        header = pointer(sketches[row], np.float32)
        unit = max(header[PROBE_UNIT], header[PROBE_UNIT + 1], header[PROBE_UNIT + 2])
        out[row] = header[STRAY_SHARE] > 0 and 200 * unit > max(frames[row, 3], frames[row, 4], frames[row, 5])


def _sketch_without_strays(record: Record) -> np.ndarray:
    """Probes are rounded within the box around all points, so very far strays leave nothing of the shape."""
    points, table = (
        unblock(record["points"], int(record["counts"][0])),
        record["sketches"][0, MIDDLE_AT:].view(np.float32),
    )
    offsets = points - table[START : START + 3]
    inside = ((offsets >= 0) & (offsets <= table[STEP : STEP + 3] * (table[SHAPE : SHAPE + 3] - 1))).all(axis=1)
    return prepare(points[inside] if inside.any() else points, L1, 0, 0)["sketches"]


def describe(
    addresses: np.ndarray,
    frames: np.ndarray,
    record: Callable[[int], Record],
    alignment: Alignment,
    stored: bool,
    threads: int,
) -> Descriptors:
    """The descriptors of the stored clouds or else of a query, from their sketches' addresses and their `frames`."""
    sketches = np.tile(addresses, (2, 1))
    count, owned = sketches.shape[1], []
    _has_coarse_probes(sketches[0], frames, coarse := np.empty(count, bool))
    for row in np.flatnonzero(coarse).tolist():
        owned.append(_sketch_without_strays(record(row)))
        sketches[0, row] = owned[-1].ctypes.data
    arrays = (
        np.empty((count, FRAME_SIZE)),
        np.empty((count, INVARIANTS), np.float32),
        np.empty((count, FEATURES), np.uint8),
    )
    options = alignment.basis(stored), alignment.turning_axes, alignment.dimension < 3
    run_parallel(threads if count > STRIDE else 1, _describe, sketches[0], *options, *arrays)
    arrays[0][~np.isfinite(arrays[0].sum(axis=1))] = 0  # A damaged sketch must spoil only its own cloud.
    return Descriptors(*arrays, np.ascontiguousarray(sketches.T), owned)
