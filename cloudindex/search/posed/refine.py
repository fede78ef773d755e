"""Refines and measures the poses of stored clouds against a query.

A cloud is moved to the query first, and gets new boxes, so that every search is in the query's frame and in the
metric itself.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.correspondences import Correspondences, Target, copy_point, fill_list
from cloudindex.alignment.icp import IcpSettings, refine_pose
from cloudindex.alignment.pose import POSE_SIZE, Pose, compose, copy_values, scale_of, shift_and_move, to_origin
from cloudindex.alignment.selection import Selection, keep_best
from cloudindex.alignment.steps import Freedom
from cloudindex.base.metric import L2
from cloudindex.distance.blocks import NO_SHIFT, offset_of
from cloudindex.distance.objective import Objective
from cloudindex.distance.tree import BLOCK, GROUP, fill_boxes
from cloudindex.distance.tree_search import distance_total
from cloudindex.kernels.jit import as_bool, as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, aligned_data, data, keep_alive, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Blocks, Floats
from cloudindex.kernels.vector import LANES
from cloudindex.search.posed.descriptors import BLOCKS, PROBES, is_stray
from cloudindex.search.posed.problem import Clouds, Problem
from cloudindex.search.spatial.layout import STRAY_SHARE, load_probes
from cloudindex.search.spatial.sketch import GOLDEN

# What a sample can tell shrinks as it grows, so these three are divided by its size, or by the root of that.
TOLERANCE = 0.5  # The share of the distance that a step must gain. Less takes more steps for nearer poses.
MARGIN = 14.0  # The share by which a pose may trail the best and go on. More loses fewer poses, and takes longer.
SMOOTHING = 11.0  # See `IcpSettings`.


class Refinement(NamedTuple):
    """One pass of iterative closest points over each cloud's poses."""

    samples: int
    """For each direction."""
    iterations: int = 2
    """More gain nothing before the last stage, which goes on from where the others end."""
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
    boxes: np.ndarray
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
        row = as_int((slot + slot * GOLDEN % 1) * size / count) if count < size else slot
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
def _moved_tree(clouds: Clouds, place: int, pose: Pose, buffer: Floats) -> Target:
    """The tree of a moved cloud. Its blocks stay together, though their boxes fit less well."""
    blocks = (clouds.counts[place] + 15) >> 4
    boxes = advance(buffer, blocks * BLOCK)
    shift = to_origin(advance(data(clouds.centres), 3 * place))
    shift_and_move(pointer(clouds.points[place], np.float32), blocks, shift, pose, buffer)
    fill_boxes(buffer, blocks, boxes)
    return Target(points=buffer, size=clouds.counts[place], has_tree=as_bool(True), lookup=boxes)


@inline
def _tree_floats(clouds: Clouds) -> int:
    most = 0
    for count in clouds.counts:
        most = max(most, count)
    return (most // 16 + 1) * BLOCK + (most // 128 + 8) * GROUP + LANES


@inline
def _tree_of(query: _Query) -> Target:
    points = pointer(query.cloud.points[0], np.float32)
    return Target(points=points, size=query.cloud.counts[0], has_tree=as_bool(True), lookup=data(query.boxes))


@inline
def _listed(probes: Blocks, lookup: Floats) -> Target:
    fill_list(probes, PROBES, lookup)
    return Target(points=probes, size=as_int(PROBES), has_tree=as_bool(False), lookup=lookup)


@kernel
def _refine_all(
    counter: np.ndarray, query: _Query, refinement: Refinement, clouds: Clouds, starts: np.ndarray, out: Refined
) -> None:
    objective = query.objective
    metric = L2 if refinement.on_probes else objective.metric
    settings = IcpSettings(
        iterations=refinement.iterations,
        tolerance=TOLERANCE / refinement.samples,
        smoothing=SMOOTHING / np.sqrt(refinement.samples),
    )
    is_whole = objective.forward and objective.backward and objective.metric.cutoff == np.inf
    selection = Selection(
        most=refinement.kept,
        margin=1 + MARGIN * refinement.leniency / refinement.samples,
        part_size=np.inf if is_whole else query.cloud.sizes[0],
    )
    floats = 2 * (refinement.samples // LANES + 2) * BLOCK
    pair_buffer = np.empty(5 * floats + LANES, np.float32)
    tree_buffer = np.empty(LANES if refinement.on_probes else _tree_floats(clouds), np.float32)
    distances = np.empty(starts.shape[1])
    fixed = aligned_data(pair_buffer)
    moving, moved = advance(fixed, floats), advance(fixed, 2 * floats)
    drawn, weights = advance(fixed, 3 * floats), advance(fixed, 4 * floats)
    own_probes, probes, moved_probes = scratch(np.float32, 768), scratch(np.float32, 768), scratch(np.float32, 768)
    own_list, cloud_list = scratch(np.float32, 960), scratch(np.float32, 960)
    change = scratch(np.float64, 12)
    _load_all_probes(query.cloud, 0, own_probes)
    own = _listed(own_probes, own_list) if refinement.on_probes else _tree_of(query)
    forward = (
        _sample(query.cloud, 0, own_probes, refinement, objective.summed, fixed, weights) if objective.forward else 0
    )
    for place in tasks(counter, len(starts), 1):
        _load_all_probes(clouds, place, probes)
        backward = 0
        if objective.backward:
            backward = _sample(
                clouds, place, probes, refinement, objective.summed, drawn, advance(weights, forward * LANES)
            )
        shift = to_origin(advance(data(clouds.centres), 3 * place))
        poses = advance(data(starts), place * starts.shape[1] * POSE_SIZE)
        out.distances[place] = np.inf
        out.variances[place] = 0
        for slot in range(starts.shape[1]):
            pose = advance(poses, slot * POSE_SIZE)
            scale = scale_of(pose)
            distances[slot] = np.inf
            if not scale < np.inf:
                continue
            cloud = own
            if forward and refinement.on_probes:
                shift_and_move(probes, BLOCKS, shift, pose, moved_probes)
                cloud = _listed(moved_probes, cloud_list)
            elif forward:
                cloud = _moved_tree(clouds, place, pose, aligned_data(tree_buffer))
            shift_and_move(drawn, backward, shift, pose, advance(moving, forward * BLOCK))
            pairs = Correspondences(
                query=own,
                cloud=cloud,
                forward_blocks=forward,
                blocks=forward + backward,
                fixed=fixed,
                moving=moving,
                moved=moved,
                weights=weights,
                homes=pointer(advance(weights, floats // 3), np.int32),
            )
            freedom = Freedom(
                is_free=data(query.is_free),
                size=max(query.cloud.sizes[0], clouds.sizes[place] * scale, 1e-30),
                least_scale=clouds.scale_limits[place, 0] / scale,
                greatest_scale=clouds.scale_limits[place, 1] / scale,
            )
            fit = refine_pose(pairs, metric, freedom, settings, change)
            compose(change, pose, pose)
            distances[slot] = fit.distance
            if fit.distance < out.distances[place]:
                out.distances[place], out.variances[place] = fit
        kept = advance(data(out.poses), place * refinement.kept * POSE_SIZE)
        keep_best(poses, data(distances), len(distances), selection, kept)
    for buffer in pair_buffer, tree_buffer:
        keep_alive(buffer)
    keep_alive(distances)


@kernel
def _measure_all(counter: np.ndarray, query: _Query, clouds: Clouds, poses: np.ndarray, sums: np.ndarray) -> None:
    buffer = np.empty(_tree_floats(clouds), np.float32)
    for task in tasks(counter, 2 * len(poses), 1):
        place, is_backward = divmod(task, 2)
        if query.objective.backward if is_backward else query.objective.forward:
            cloud = _moved_tree(clouds, place, advance(data(poses), place * POSE_SIZE), aligned_data(buffer))
            source, target = (cloud, _tree_of(query)) if is_backward else (_tree_of(query), cloud)
            tree = target.points, target.lookup, target.size
            sums[place, is_backward] = distance_total(
                tree, source.points, source.size, NO_SHIFT, query.objective.metric
            )
    keep_alive(buffer)


def _query_of(problem: Problem) -> _Query:
    return _Query(
        cloud=problem.query_cloud,
        boxes=problem.record["boxes"],
        objective=problem.parameters.objective,
        is_free=problem.alignment.free_parameters(stored=False),
    )


def refine(problem: Problem, refinement: Refinement, rows: np.ndarray, starts: np.ndarray) -> Refined:
    """Refine poses (rows, any, 12), which are used up, and keep the best of each row."""
    refined = Refined(np.empty((len(rows), refinement.kept, POSE_SIZE)), np.empty(len(rows)), np.empty(len(rows)))
    query = _query_of(problem)
    for run, clouds in problem.runs(rows, with_points=not refinement.on_probes):
        out = Refined(*(column[run] for column in refined))
        run_parallel(problem.parameters.threads, _refine_all, query, refinement, clouds, starts[run], out)
    return refined


def nearest_pose(problem: Problem, rows: np.ndarray, poses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of poses (rows, any, 12), each row's with the least distance, and that distance in float32 arithmetic."""
    places, ranks = np.nonzero(~np.isnan(poses[:, :, 0]))
    measured, own = rows[places], poses[places, ranks]
    sums = np.zeros((len(measured), 2))
    query = _query_of(problem)
    for run, clouds in problem.runs(measured, with_points=True):
        run_parallel(problem.parameters.threads, _measure_all, query, clouds, own[run], sums[run])
    counts = problem.collection.column("counts")[measured]
    distances = np.full(poses.shape[:2], np.inf)
    distances[places, ranks] = problem.parameters.objective.combine(len(problem.points), counts, sums)
    distances[np.isnan(distances)] = np.inf
    return poses[np.arange(len(rows)), distances.argmin(axis=1)], distances.min(axis=1)
