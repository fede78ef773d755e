"""Refines and measures the poses of stored clouds against a query.

A pose here leads from a cloud's centre to the query, which lies near the origin. The cloud is moved there first,
and gets new boxes, so that every search is in the query's frame and in the metric itself.
"""

from typing import Any

import numpy as np

from cloudindex.alignment.frame import FRAME_SIZE
from cloudindex.alignment.icp import WORK_A_BLOCK, refine_pose
from cloudindex.alignment.matching import copy_point, fill_list
from cloudindex.alignment.pose import POSE_SIZE, SHIFT, compose, copy_values, move_blocks, scale_of
from cloudindex.distance.blocks import NO_SHIFT, offset_of
from cloudindex.distance.tree import BLOCK, GROUP, fill_boxes
from cloudindex.distance.tree_search import distance_total
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, aligned_data, data, keep_alive, next_task, pointer, scratch
from cloudindex.kernels.vector import LANES
from cloudindex.search.posed.descriptors import BLOCKS, PROBES, is_stray, size_of
from cloudindex.search.spatial.layout import STRAY_SHARE, load_probes

# A handle is a row of int64: the addresses of a cloud's points and of its two sketches, and its count of points.
POINTS, SKETCH, STRAYS, COUNT, HANDLE_SIZE = range(5)
# A hypothesis is a pose, its estimated distance, and that estimate's variance. A dropped one has the distance inf.
VALUE, VARIANCE, HYPOTHESIS_SIZE = POSE_SIZE, POSE_SIZE + 1, POSE_SIZE + 2
GOLDEN = 0.6180339887
SAME_POSE = 0.15  # Two poses are one if their matrices differ by less, which is about 6 degrees.
SAME_SHIFT = 0.05  # A part may also lie in several places, which differ by more than this share of its size.


@helper
def _load_all_probes(handle: Any, out: Any) -> None:
    """A cloud's probes, the last block from its strays."""
    load_probes(handle[STRAYS], (0.0, 0.0, 0.0), out)
    if handle[STRAYS] != handle[SKETCH]:
        bulk = scratch(np.float32, 768)
        load_probes(handle[SKETCH], (0.0, 0.0, 0.0), bulk)
        copy_values(bulk, out, BLOCKS * BLOCK)


@helper
def _sample(handle: Any, probes: Any, coarse: bool, count: int, mass: float, out: Any, weights: Any) -> int:
    """Draw blocks of points, or of probes if `coarse`, whose weights add up to `mass`. Returns their number."""
    if mass == 0:
        return 0
    source, size = (probes, PROBES) if coarse else (pointer(handle[POINTS], np.float32), handle[COUNT])
    count = min(count, size)
    blocks, strays = (count + 15) >> 4, pointer(handle[STRAYS], np.float32)[STRAY_SHARE]
    strays = strays if 0 < strays < 1 and not coarse and count < size else 0.0
    for slot in range(blocks * LANES):
        row = min(as_int((slot + slot * GOLDEN % 1) * size / count), size - 1) if count < size else min(slot, size - 1)
        at = offset_of(slot)
        copy_point(source, offset_of(row), out, at)
        # Chance would give strays no weight or far too much, so they have a block of their own.
        if strays and is_stray(handle[STRAYS], out[at], out[at + 16], out[at + 32]):
            copy_point(probes, offset_of(slot * PROBES // (blocks * LANES)), out, at)
        weights[slot] = mass * (1 - strays) / count if slot < count else 0
    for lane in range(LANES if strays else 0):
        copy_point(probes, BLOCKS * BLOCK + lane, out, blocks * BLOCK + lane)
        weights[blocks * LANES + lane] = mass * strays / LANES
    return blocks + (strays > 0)


@inline
def _place(handle: Any, frame: Any, pose: Any, room: Any) -> Any:
    """The tree of a moved cloud. Its blocks stay together, though their boxes fit less well."""
    blocks = (handle[COUNT] + 15) >> 4
    move_blocks(pointer(handle[POINTS], np.float32), blocks, frame, pose, room)
    fill_boxes(room, blocks, advance(room, blocks * BLOCK))
    return room, advance(room, blocks * BLOCK), handle[COUNT]


@inline
def _tree_floats(handles: Any) -> int:
    most = 0
    for place in range(len(handles)):
        most = max(most, handles[place, COUNT])
    return (most // 16 + 1) * BLOCK + (most // 128 + 8) * GROUP + LANES


@helper
def keep_best(hypotheses: Any, count: int, kept: int, margin: float, same_shift: float) -> None:
    """Sort, and drop those that repeat a better one, trail the best by more than `margin`, or come after `kept`.

    A repeat has about the same matrix, and a shift within `same_shift`.
    """
    spare = scratch(np.float64, 14)
    for slot in range(count):
        own = advance(hypotheses, slot * HYPOTHESIS_SIZE)
        for later in range(slot + 1, count):
            other = advance(hypotheses, later * HYPOTHESIS_SIZE)
            if other[VALUE] < own[VALUE]:
                copy_values(own, spare, HYPOTHESIS_SIZE)
                copy_values(other, own, HYPOTHESIS_SIZE)
                copy_values(spare, other, HYPOTHESIS_SIZE)
        if slot >= kept or own[VALUE] > hypotheses[VALUE] * margin:
            own[VALUE] = np.inf
        for later in range(slot + 1, count if own[VALUE] < np.inf else 0):
            other, apart, aside = advance(hypotheses, later * HYPOTHESIS_SIZE), 0.0, 0.0
            for entry in range(SHIFT):
                apart += (own[entry] - other[entry]) ** 2
            for entry in range(SHIFT, POSE_SIZE):
                aside += (own[entry] - other[entry]) ** 2
            if apart < (SAME_POSE * scale_of(own)) ** 2 and aside <= same_shift**2:
                other[VALUE] = np.inf


@kernel
def refine_all(
    counter: Any,
    handles: Any,
    frames: Any,
    masses: Any,
    scales: Any,
    query: Any,
    query_boxes: Any,
    query_size: float,
    metric: int,
    free: Any,
    level: Any,
    hypotheses: Any,
) -> None:
    """Refine each cloud's hypotheses (clouds, starts, 14), and leave the best first.

    `masses` (clouds, 2) are what the forward and the backward weights add up to, and `scales` the least and the
    greatest scale. `level` is (coarse, samples, steps, tolerance, kept, margin, smoothing).
    """
    coarse, samples, steps, tolerance, kept, margin, smoothing = level
    most_blocks = 2 * (samples // LANES + 2)
    tree_room = np.empty(LANES if coarse else _tree_floats(handles), np.float32)
    sample_room = np.empty(most_blocks * (3 * BLOCK + LANES + WORK_A_BLOCK) + LANES, np.float32)
    fixed = aligned_data(sample_room)
    moving, drawn = advance(fixed, most_blocks * BLOCK), advance(fixed, 2 * most_blocks * BLOCK)
    weights, work = advance(fixed, 3 * most_blocks * BLOCK), advance(fixed, most_blocks * (3 * BLOCK + LANES))
    own_probes, probes, placed = scratch(np.float32, 768), scratch(np.float32, 768), scratch(np.float32, 768)
    own_list, listed, change = scratch(np.float32, 960), scratch(np.float32, 960), scratch(np.float64, 12)
    _load_all_probes(data(query), own_probes)
    fill_list(own_probes, PROBES, own_list)
    target = (own_probes, own_list, np.int64(-PROBES))
    if not coarse:
        target = (pointer(query[POINTS], np.float32), data(query_boxes), query[COUNT])
    while True:
        place = next_task(counter)
        if place >= len(handles):
            keep_alive(sample_room)
            return
        cloud, frame = advance(data(handles), place * HANDLE_SIZE), advance(data(frames), place * FRAME_SIZE)
        _load_all_probes(cloud, probes)
        forward = _sample(data(query), own_probes, coarse, samples, masses[place, 0], fixed, weights)
        backward = _sample(cloud, probes, coarse, samples, masses[place, 1], drawn, advance(weights, forward * LANES))
        own = advance(data(hypotheses), place * hypotheses.shape[1] * HYPOTHESIS_SIZE)
        for slot in range(hypotheses.shape[1]):
            pose = advance(own, slot * HYPOTHESIS_SIZE)
            if not pose[VALUE] < np.inf:
                continue
            source = (placed, listed, np.int64(-PROBES))
            if forward and coarse:
                move_blocks(probes, BLOCKS, frame, pose, placed)
                fill_list(placed, PROBES, listed)
            elif forward:
                source = _place(cloud, frame, pose, aligned_data(tree_room))
            move_blocks(drawn, backward, frame, pose, advance(moving, forward * BLOCK))
            scale = scale_of(pose)
            size = max(query_size, size_of(frame) * scale, 1e-30)
            limits = data(free), size, scales[place, 0] / scale, scales[place, 1] / scale
            pose[VALUE], pose[VARIANCE] = refine_pose(
                target,
                source,
                (fixed, moving, weights, forward, backward),
                metric,
                limits,
                steps,
                (tolerance, smoothing),
                work,
                change,
            )
            compose(change, pose, pose)
        keep_best(own, hypotheses.shape[1], kept, margin, np.inf if backward else SAME_SHIFT * query_size)


@kernel
def measure_all(
    counter: Any,
    handles: Any,
    frames: Any,
    poses: Any,
    query: Any,
    query_boxes: Any,
    metric: int,
    weights: Any,
    out: Any,
) -> None:
    """Each cloud's forward and backward sum under its pose, where their weight is not 0."""
    room, own = (
        np.empty(_tree_floats(handles), np.float32),
        (pointer(query[POINTS], np.float32), data(query_boxes), query[COUNT]),
    )
    while True:
        task = next_task(counter)
        place, side = task >> 1, task & 1
        if place >= len(handles):
            return
        if weights[place, side]:
            cloud, frame = advance(data(handles), place * HANDLE_SIZE), advance(data(frames), place * FRAME_SIZE)
            placed = _place(cloud, frame, advance(data(poses), place * POSE_SIZE), aligned_data(room))
            source, target = (placed, own) if side else (own, placed)
            out[place, side] = distance_total(target, source[0], source[2], NO_SHIFT, metric)
