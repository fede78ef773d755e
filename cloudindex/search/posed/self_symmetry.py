"""Finds the rotations and reflections under which a query nearly fits itself."""

from functools import cache

import numpy as np

from cloudindex.alignment.correspondences import copy_point
from cloudindex.alignment.pose import (
    POSE_SIZE,
    SHIFT,
    as_poses,
    matrices_of,
)
from cloudindex.alignment.rotations import about_axes, about_z, covariance_changes, spread_evenly
from cloudindex.alignment.steps import MOST_BLOCKS, SCALE, UNKNOWNS, Freedom
from cloudindex.alignment.surface import Surface
from cloudindex.alignment.surface_fit import fit_to_surface
from cloudindex.distance.blocks import offset_of
from cloudindex.kernels.jit import as_int, as_single, helper, kernel
from cloudindex.kernels.memory import advance, data, pointer, scratch
from cloudindex.kernels.types import Blocks
from cloudindex.kernels.vector import LANES
from cloudindex.search.posed.problem import Clouds, Problem
from cloudindex.search.spatial.sketch import GOLDEN

EVEN_TURNS = 5000  # Tried on the query. No rotation is further than about 12 degrees from one of them.
AXIAL_TURNS = 144  # About each principal axis, so that every tooth of a gear has one.
COVARIANCE_CHANGE = 0.12  # A rotation that changes the covariance by a greater share is no symmetry.
SYMMETRIC = 0.045  # The query fits itself within this share of its size. More takes in furniture, and slows it.
FEW = 8  # With no more symmetries than this, and as many mirrored, the query is not round.
POLISHED = 64  # Rotations that are refined at a time. More find more symmetries of a cube, and slow every query.
SAME_SYMMETRY = 2.5  # Degrees
COARSE_CELL = 0.03  # Of the query's size. Less shortens the cutoff, so that poses must start nearer.


@helper
def sample_evenly(clouds: Clouds, place: int, blocks: int, out: Blocks) -> None:
    """Points from a cloud's centre, in an order in which any first few are spread evenly."""
    points = pointer(clouds.points[place], np.float32)
    for slot in range(blocks * LANES):
        at = offset_of(slot)
        copy_point(points, offset_of(as_int(slot * GOLDEN % 1 * clouds.counts[place])), out, at)
        for axis in range(3):
            out[at + axis * LANES] -= as_single(clouds.centres[place, axis])


@kernel
def _fit_to_itself(
    surface: Surface, query: Clouds, is_free: np.ndarray, blocks: int, steps: int, poses: np.ndarray
) -> np.ndarray:
    """Improve some poses of the query on its own surface, and return their distances."""
    points = scratch(np.float32, 384)
    sample_evenly(query, 0, blocks, points)
    freedom = Freedom(is_free=data(is_free), size=query.sizes[0], least_scale=1.0, greatest_scale=1.0)
    distances = np.empty(len(poses))
    for number in range(len(poses)):
        distances[number] = fit_to_surface(
            surface, points, blocks, freedom, steps, advance(data(poses), number * POSE_SIZE)
        )
    return distances


@kernel
def _distinct(poses: np.ndarray, known: int, least_trace: float) -> np.ndarray:
    """The places of the first `known` poses, and of those later ones whose rotations differ from all before."""
    places = np.arange(len(poses))
    count = known
    for number in range(known, len(poses)):
        is_new = True
        for earlier in places[:count]:
            trace = 0.0
            for entry in range(SHIFT):
                trace += poses[number, entry] * poses[earlier, entry]
            is_new &= trace < least_trace
        places[count] = number
        count += is_new
    return places[:count]


@cache
def _rotations(axes: int, mirror: bool) -> np.ndarray:
    """Those to try, in a principal frame."""
    rotations = about_z(AXIAL_TURNS)
    if axes == 3:
        rotations = np.concatenate([about_axes(AXIAL_TURNS), spread_evenly(EVEN_TURNS)])
    if mirror:
        rotations = np.concatenate([rotations, rotations * (-1, 1, 1)])
    return rotations


def _least_trace(degrees: float) -> float:
    """That of a rotation by less than an angle."""
    return 1 + 2 * np.cos(np.radians(degrees))


def about(centre: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The poses that turn about a point."""
    return as_poses(matrices, centre - np.einsum("rab,b->ra", matrices, centre))


def self_distances(problem: Problem, poses: np.ndarray, blocks: int, steps: int) -> np.ndarray:
    """As shares of the size. With `steps`, the poses are improved."""
    surface = problem.surface(COARSE_CELL * problem.size)
    is_free = problem.alignment.free_parameters(stored=False) * (np.arange(UNKNOWNS) != SCALE)
    return _fit_to_itself(surface, problem.query_cloud, is_free, blocks, steps, poses) / problem.size


def _keeping_covariance(problem: Problem) -> np.ndarray:
    rotations = _rotations(problem.alignment.turning(stored=False).axes, problem.alignment.mirror)
    rotations = rotations[covariance_changes(rotations, problem.query.deviations[0] ** 2) < COVARIANCE_CHANGE]
    axes = problem.query.axes[0]
    return np.einsum("re,fe->rf", rotations.reshape(-1, 9), np.kron(axes, axes)).reshape(-1, 3, 3)


def _with_those_that_fit(problem: Problem, found: np.ndarray, tried: np.ndarray) -> np.ndarray:
    fresh = np.concatenate([found, tried])
    fresh = fresh[_distinct(fresh, len(found), _least_trace(SAME_SYMMETRY))[len(found) :]]
    both = np.concatenate([found, fresh[self_distances(problem, fresh, 4, 4) < SYMMETRIC]])
    return both[_distinct(both, len(found), _least_trace(SAME_SYMMETRY))]


def _fixed_point(problem: Problem, symmetries: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The point that the symmetries leave in its place. A feature moves the centroid away from it."""
    poses = symmetries[1 : POLISHED // 2].copy()
    weights = 1 / (self_distances(problem, poses, MOST_BLOCKS, 10) + 1e-4)
    turns = (weights[:, None, None] * (np.eye(3) - matrices_of(poses))).reshape(-1, 3)
    return near + np.linalg.lstsq(turns, (weights[:, None] * poses[:, SHIFT:]).ravel() - turns @ near, rcond=0.1)[0]


def find_symmetries(problem: Problem) -> np.ndarray:
    """The poses under which the query nearly fits itself, the identity first."""
    found = as_poses(np.eye(3)[None], np.zeros(3))
    if not problem.alignment.turning(stored=False).axes or not problem.size:
        return found
    matrices = _keeping_covariance(problem)
    centre = np.array([column.mean(dtype=np.float64) for column in problem.bulk.T])
    tried = about(centre, matrices)
    distances = self_distances(problem, tried, 2, 0)
    order = distances.argsort()[: 8 * POLISHED]
    likely = tried[order[distances[order] < 2 * SYMMETRIC]]
    found = _with_those_that_fit(problem, found, likely[_distinct(likely, 0, _least_trace(20))[:POLISHED]])
    if len(found) <= FEW * (1 + problem.alignment.mirror) and len(tried) > 2 * AXIAL_TURNS:
        return found
    for _ in range(2):
        centre = _fixed_point(problem, found, centre)
        found = about(centre, matrices_of(found))
    found = _with_those_that_fit(problem, found[:1], found[1:])
    tried = about(centre, matrices)
    distances = self_distances(problem, tried, 2, 0)
    if np.count_nonzero(distances < SYMMETRIC) > EVEN_TURNS // 4:  # It is about a sphere.
        return np.concatenate([found, tried[distances < 2 * SYMMETRIC]])
    order = distances.argsort()[: 4 * POLISHED]
    found = _with_those_that_fit(problem, found, tried[order[distances[order] < SYMMETRIC]])
    # Symmetries form a group, so their products fill the gaps.
    first, second = matrices_of(found)[np.random.default_rng(0).integers(len(found), size=(2, 4 * POLISHED))]
    found = _with_those_that_fit(problem, found, about(centre, first @ second))
    # A cloud's best pose may be half a tooth off, and so needs the turns between the symmetries too.
    is_gear = len(found) > FEW and len(tried) <= 2 * AXIAL_TURNS
    return np.concatenate([found, tried]) if is_gear else found


def small_turns(symmetries: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Poses that turn by these angles about the axis of a round query, or none if it is not round."""
    matrices = matrices_of(symmetries)
    traces = np.trace(matrices, axis1=1, axis2=2)
    (near,) = np.nonzero((traces > _least_trace(8 * SAME_SYMMETRY)) & (traces < _least_trace(SAME_SYMMETRY / 2)))
    if not len(near):
        return symmetries[:0]
    chosen = near[traces[near].argmin()]
    matrix = matrices[chosen]
    centre = np.linalg.lstsq(np.eye(3) - matrix, symmetries[chosen, SHIFT:], rcond=1e-6)[0]
    cross = (matrix - matrix.T) * np.sqrt(2) / np.linalg.norm(matrix - matrix.T)
    angles = np.radians(degrees)[:, None, None]
    return about(centre, np.eye(3) + np.sin(angles) * cross + (1 - np.cos(angles)) * (cross @ cross))
