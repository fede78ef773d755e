"""Refines and measures the poses of stored clouds against a query."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.distance.blocks import NO_SHIFT, gather_blocks, offset_of
from cloudindex.distance.objective import Objective
from cloudindex.distance.tree import BLOCK, GROUP, fill_boxes
from cloudindex.distance.tree_search import distance_total
from cloudindex.kernels.jit import as_bool, as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, aligned_data, data, keep_alive, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Blocks, Floats
from cloudindex.kernels.vector import LANES
from cloudindex.poses.fit.closest import Closest, Target, fill_list, fit_closest, variance_of
from cloudindex.poses.fit.optimiser import PAIR_FLOATS, Schedule, first_blocks, pairs_in
from cloudindex.poses.fit.selection import Selection, keep_best
from cloudindex.poses.geometry.descriptors import BLOCKS, PROBES, is_stray
from cloudindex.poses.geometry.pose import (
    POSE_SIZE,
    SHIFT,
    copy_point,
    copy_values,
    even_share,
    scale_of,
    shift_and_move,
    to_origin,
)
from cloudindex.poses.problem import Clouds, Problem, freedom_of
from cloudindex.search.spatial.layout import STRAY_SHARE, load_probes

MARGIN = 14.0  # Over the samples: the share by which a pose may trail the best and go on. More loses fewer poses.
# A pose of a whole that trails by so many margins after a step is given up. Less loses poses. A part may yet slide.
PATIENCE = 1.5


class Refinement(NamedTuple):
    """One pass of iterative closest points over each cloud's poses."""

    samples: int
    """For each direction."""
    steps: int = 4
    """More gain nothing before the last stage, which goes on from where the others end. With 0 it only estimates."""
    kept: int = 3
    """The most poses that go on. One loses 0.6% of the distance on probes, and six take longer for no gain."""
    on_probes: bool = False
    """Whether it compares the two clouds' probes alone, in L2. That needs none of their points."""
    leniency: float = 1.0
    """Widens the margin by which a pose may trail the best."""


class Refined(NamedTuple):
    """One row a cloud."""

    poses: np.ndarray
    """Those that were kept, best first, and NaN for the rest."""
    distances: np.ndarray
    """Under the best pose, as estimated from the samples."""
    variances: np.ndarray


class _Query(NamedTuple):
    cloud: Clouds
    objective: Objective
    is_free: np.ndarray


@helper
def _load_all_probes(clouds: Clouds, place: int, out: Blocks) -> None:
    """A cloud's probes, the last block from its strays."""
    load_probes(clouds.stored_sketches[place], (0.0, 0.0, 0.0), out)
    if clouds.stored_sketches[place] != clouds.sketches[place]:
        bulk = scratch(np.float32, 768)
        load_probes(clouds.sketches[place], (0.0, 0.0, 0.0), bulk)
        copy_values(bulk, out, BLOCKS * BLOCK)


@helper
def _sample(
    clouds: Clouds, place: int, probes: Blocks, refinement: Refinement, summed: bool, out: Blocks, weights: Floats
) -> int:
    """Draw blocks of points or probes, with the weights that estimate their direction's distance. Counts the blocks."""
    source = probes if refinement.on_probes else pointer(clouds.points[place], np.float32)
    size = PROBES if refinement.on_probes else clouds.counts[place]
    count = min(refinement.samples, size)
    blocks = (count + 15) >> 4
    mass = clouds.counts[place] if summed else 1
    # Chance would give strays no weight or far too much, so they have a block of their own.
    sketch = clouds.stored_sketches[place]
    strays = pointer(sketch, np.float32)[STRAY_SHARE]
    strays = strays if 0 < strays < 1 and not refinement.on_probes and count < size else 0.0
    for slot in range(blocks * LANES):
        row = as_int((slot + even_share(slot)) * size / count) if count < size else slot
        at = offset_of(slot)
        copy_point(source, offset_of(min(row, size - 1)), out, at)
        if strays and is_stray(sketch, out[at], out[at + 16], out[at + 32]):
            copy_point(probes, offset_of(slot * PROBES // (blocks * LANES)), out, at)
        weights[slot] = mass * (1 - strays) / count if slot < count else 0
    for lane in range(LANES if strays else 0):
        copy_point(probes, BLOCKS * BLOCK + lane, out, blocks * BLOCK + lane)
        weights[blocks * LANES + lane] = mass * strays / LANES
    return blocks + (strays > 0)


@inline
def _target_of(clouds: Clouds, place: int, on_probes: bool, probes: Blocks, lookup: Floats) -> Target:
    """A cloud's tree, or else its probes, which are centred and listed."""
    shift = to_origin(advance(data(clouds.centres), 3 * place))
    if not on_probes:
        points, boxes = pointer(clouds.points[place], np.float32), pointer(clouds.boxes[place], np.float32)
        return Target(points=points, size=clouds.counts[place], has_tree=as_bool(True), lookup=boxes, shift=shift)
    gather_blocks(probes, BLOCK, BLOCKS, shift, probes)
    fill_list(probes, PROBES, lookup)
    return Target(points=probes, size=as_int(PROBES), has_tree=as_bool(False), lookup=lookup, shift=NO_SHIFT)


@kernel
def _refine_all(
    counter: np.ndarray,
    query: _Query,
    refinement: Refinement,
    clouds: Clouds,
    starts: np.ndarray,
    kept: np.ndarray,
    found: np.ndarray,
) -> None:
    """`found` gets each cloud's distance and its variance."""
    objective, on_probes = query.objective, refinement.on_probes
    metric = L2 if on_probes else objective.metric
    is_whole = objective.forward and objective.backward and objective.metric.cutoff == np.inf
    selection = Selection(
        most=refinement.kept,
        margin=1 + MARGIN * refinement.leniency / refinement.samples,
        part_size=np.inf if is_whole else query.cloud.sizes[0],
    )
    most = 2 * (refinement.samples // LANES + 2)
    buffer = np.empty(most * (2 * BLOCK + PAIR_FLOATS) + LANES, np.float32)
    homes, distances = np.empty(most * LANES, np.int32), np.empty(starts.shape[1])
    fixed = aligned_data(buffer)
    moving, room = advance(fixed, most * BLOCK), pairs_in(advance(fixed, 2 * most * BLOCK), most)
    own_probes, probes = scratch(np.float32, 768), scratch(np.float32, 768)
    own_list, cloud_list = scratch(np.float32, 960), scratch(np.float32, 960)
    _load_all_probes(query.cloud, 0, own_probes)
    own = _target_of(query.cloud, 0, on_probes, own_probes, own_list)
    forward = backward = as_int(0)
    if objective.forward:
        forward = _sample(query.cloud, 0, own_probes, refinement, objective.summed, fixed, room.masses)
    for place in tasks(counter, len(starts), 1):
        _load_all_probes(clouds, place, probes)
        cloud = _target_of(clouds, place, on_probes, probes, cloud_list)
        if objective.backward:
            drawn, masses = advance(moving, forward * BLOCK), advance(room.masses, forward * LANES)
            backward = _sample(clouds, place, probes, refinement, objective.summed, drawn, masses)
        pairs, closest = (
            first_blocks(room, forward + backward),
            Closest(own, cloud, metric, forward, fixed, moving, data(homes)),
        )
        found[place, 0], found[place, 1] = np.inf, 0
        for slot in range(starts.shape[1]):
            pose = data(starts[place, slot])
            size = max(query.cloud.sizes[0], clouds.sizes[place] * scale_of(pose))
            size = size or abs(pose[SHIFT]) + abs(pose[SHIFT + 1]) + abs(pose[SHIFT + 2])  # Of two single points.
            freedom = freedom_of(clouds, place, query.is_free, size, 1.0)
            schedule = Schedule(
                steps=refinement.steps,
                damping=0.0,
                momentum=1.0,
                cutoff=metric.cutoff,
                narrowing=1.0,
                hopeless=found[place, 0] * selection.margin**PATIENCE if is_whole else np.inf,
            )
            distances[slot] = (
                fit_closest(closest, pairs, freedom, schedule, pose) if scale_of(pose) < np.inf else np.inf
            )
            if distances[slot] < found[place, 0]:
                found[place, 0], found[place, 1] = distances[slot], variance_of(pairs, metric.cutoff)
        keep_best(data(starts[place]), data(distances), len(distances), selection, data(kept[place]))
    keep_alive((buffer, homes, distances))


@kernel
def _measure_all(counter: np.ndarray, query: _Query, clouds: Clouds, poses: np.ndarray, sums: np.ndarray) -> None:
    """Each cloud is moved and gets new boxes, so that both searches are in the metric of the query's frame."""
    most = 0
    for count in clouds.counts:
        most = max(most, count)
    buffer = np.empty((most // 16 + 1) * BLOCK + (most // 128 + 8) * GROUP + LANES, np.float32)
    own = pointer(query.cloud.points[0], np.float32), pointer(query.cloud.boxes[0], np.float32), query.cloud.counts[0]
    for task in tasks(counter, 2 * len(poses), 1):
        place, is_backward = divmod(task, 2)
        if query.objective.backward if is_backward else query.objective.forward:
            blocks, shift = (clouds.counts[place] + 15) >> 4, to_origin(data(clouds.centres[place]))
            moved = aligned_data(buffer), advance(aligned_data(buffer), blocks * BLOCK), clouds.counts[place]
            shift_and_move(pointer(clouds.points[place], np.float32), blocks, shift, data(poses[place]), moved[0])
            fill_boxes(moved[0], 1 if is_backward else blocks, moved[1])
            source, tree = (moved, own) if is_backward else (own, moved)
            sums[place, is_backward] = distance_total(tree, source[0], source[2], NO_SHIFT, query.objective.metric)
    keep_alive(buffer)


def _query_of(problem: Problem) -> _Query:
    return _Query(problem.query_cloud, problem.parameters.objective, problem.is_free)


def refine(problem: Problem, refinement: Refinement, rows: np.ndarray, starts: np.ndarray) -> Refined:
    """Refine poses (rows, any, 12), which are used up, and keep the best of each row."""
    kept, found = np.empty((len(rows), refinement.kept, POSE_SIZE)), np.empty((len(rows), 2))
    shared = _query_of(problem), refinement
    problem.run(_refine_all, shared, rows, starts, kept, found, with_points=not refinement.on_probes)
    return Refined(kept, *found.T)


def nearest_pose(problem: Problem, rows: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of poses (rows, any, 12), each row's with the least distance, and that distance in float32 arithmetic."""
    places, ranks = np.nonzero(~np.isnan(poses[:, :, 0]))
    measured, own = rows[places], poses[places, ranks]
    sums = np.zeros((len(measured), 2))
    problem.run(_measure_all, (_query_of(problem),), measured, own, sums)
    counts = problem.collection.column("counts")[measured]
    distances = np.full(poses.shape[:2], np.inf)
    distances[places, ranks] = problem.parameters.objective.combine(len(problem.points), counts, sums)
    distances[np.isnan(distances)] = np.inf
    return poses[np.arange(len(rows)), distances.argmin(axis=1)], distances.min(axis=1)
