"""Finds the rotations and reflections under which a query nearly fits itself."""

from functools import cache

import numpy as np

from cloudindex.distance.blocks import offset_of
from cloudindex.kernels.jit import as_int, as_single, helper, kernel
from cloudindex.kernels.memory import data, pointer, scratch
from cloudindex.kernels.types import Blocks
from cloudindex.kernels.vector import LANES
from cloudindex.poses.fit.optimiser import pairs_in
from cloudindex.poses.fit.surface import fit_to_surface
from cloudindex.poses.geometry.pose import SHIFT, as_poses, composed, copy_point, even_share, matrices_of
from cloudindex.poses.geometry.rotations import about_axes, about_z, covariance_changes, spread_evenly
from cloudindex.poses.geometry.surface import Surface
from cloudindex.poses.problem import Clouds, Problem, freedom_of

EVEN_TURNS = 5000  # Tried on the query. No rotation is further than about 12 degrees from one of them.
AXIAL_TURNS = 144  # About each principal axis, so that every tooth of a gear has one.
COVARIANCE_CHANGE = 0.12  # A rotation that changes the covariance by a greater share is no symmetry.
SYMMETRIC = 0.045  # The query fits itself within this share of its size. More takes in furniture, and slows it.
# If its variances differ by less than this share of their sum, uneven sampling can turn its principal axes anywhere.
# Symmetries then stand in for those, and need only fit this loosely.
ROUNDISH, LOOSELY_SYMMETRIC = 0.3, 0.06
FEW = 8  # With no more symmetries than this, or half as many about one axis, the query is not round.
POLISHED = 64  # Rotations that are refined at a time. More find more symmetries of a cube, and slow every query.
APART, SAME_SYMMETRY = 20.0, 2.0  # Degrees between two symmetries: at first, and on a round query.
COARSE_CELL = 0.03  # Of the query's size. Less shortens the cutoff, so that poses must start nearer.


@helper
def sample_evenly(clouds: Clouds, place: int, blocks: int, out: Blocks) -> None:
    """Points from a cloud's centre, in an order in which any first few are spread evenly."""
    points = pointer(clouds.points[place], np.float32)
    for slot in range(blocks * LANES):
        at = offset_of(slot)
        copy_point(points, offset_of(as_int(even_share(slot) * clouds.counts[place])), out, at)
        for axis in range(3):
            out[at + axis * LANES] -= as_single(clouds.centres[place, axis])


@kernel
def _fit_to_itself(
    surface: Surface, query: Clouds, is_free: np.ndarray, blocks: int, steps: int, poses: np.ndarray
) -> np.ndarray:
    """Improve some poses of the query on its own surface, and return their distances."""
    points, pairs = scratch(np.float32, 384), pairs_in(scratch(np.float32, 1024), blocks)
    sample_evenly(query, 0, blocks, points)
    freedom = freedom_of(query, 0, is_free, query.sizes[0], 1.0)
    distances = np.empty(len(poses))
    for number in range(len(poses)):
        distances[number] = fit_to_surface(surface, points, pairs, freedom, steps, data(poses[number]))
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


def self_distances(problem: Problem, poses: np.ndarray, blocks: int = 8, steps: int = 0) -> np.ndarray:
    """As shares of the size. With `steps`, the poses are improved."""
    surface = problem.surface(COARSE_CELL * problem.size)
    return _fit_to_itself(surface, problem.query_cloud, problem.is_free, blocks, steps, poses) / problem.size


def _tolerance(problem: Problem) -> float:
    variances = problem.query.deviations[0] ** 2
    return LOOSELY_SYMMETRIC if np.ptp(variances) < ROUNDISH * variances.sum() else SYMMETRIC


def _keeping_covariance(problem: Problem) -> np.ndarray:
    rotations = _rotations(problem.turning.axes, problem.alignment.mirror)
    rotations = rotations[covariance_changes(rotations, problem.query.deviations[0] ** 2) < COVARIANCE_CHANGE]
    axes = problem.query.axes[0]
    return np.einsum("re,fe->rf", rotations.reshape(-1, 9), np.kron(axes, axes)).reshape(-1, 3, 3)


def _with_those_that_fit(problem: Problem, found: np.ndarray, tried: np.ndarray, degrees: float) -> np.ndarray:
    fresh = np.concatenate([found, tried])
    fresh = fresh[_distinct(fresh, len(found), _least_trace(degrees))[len(found) :]]
    both = np.concatenate([found, fresh[self_distances(problem, fresh, 4, 6) < _tolerance(problem)]])
    return both[_distinct(both, len(found), _least_trace(degrees))]


def _fixed_point(problem: Problem, symmetries: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The point that the symmetries leave in its place. Chance or a feature moves the centroid away from it."""
    poses = symmetries[1 : POLISHED // 2].copy()
    weights = 1 / (self_distances(problem, poses, steps=10) + 1e-4)
    turns = (weights[:, None, None] * (np.eye(3) - matrices_of(poses))).reshape(-1, 3)
    return near + np.linalg.lstsq(turns, (weights[:, None] * poses[:, SHIFT:]).ravel() - turns @ near, rcond=0.1)[0]


def _ranked(problem: Problem, centre: np.ndarray, matrices: np.ndarray) -> tuple[np.ndarray, int]:
    """The turns about a point that may be symmetries, likeliest first, and how many of them fit as they are."""
    tried = about(centre, matrices)
    distances = self_distances(problem, tried, 2, 0)
    order = distances.argsort()
    return tried[order[distances[order] < 2 * _tolerance(problem)]], int(np.count_nonzero(distances < SYMMETRIC))


def find_symmetries(problem: Problem) -> np.ndarray:
    """The poses under which the query nearly fits itself, the identity first."""
    found = as_poses(np.eye(3)[None], np.zeros(3))
    if not problem.turning.axes or not problem.size:
        return found
    centre = np.array([column.mean(dtype=np.float64) for column in problem.bulk.T])
    matrices = _keeping_covariance(problem)
    likely, _ = _ranked(problem, centre, matrices)
    found = _with_those_that_fit(problem, found, likely[: 8 * POLISHED], APART)
    if len(found) <= FEW * (1 + problem.alignment.mirror) / (4 - problem.turning.axes):
        return found
    likely, fitting = _ranked(problem, _fixed_point(problem, found, centre), matrices)
    if fitting > EVEN_TURNS // 4 or problem.turning.axes == 2:  # A sphere or a gear, which may be half a tooth off.
        return np.concatenate([found, likely])
    found = _with_those_that_fit(problem, found, likely[: min(fitting, 4 * POLISHED)], SAME_SYMMETRY)
    # Symmetries form a group, so their products fill the gaps.
    products = composed(*found[np.random.default_rng(0).integers(len(found), size=(2, 4 * POLISHED))])
    return _with_those_that_fit(problem, found, products, SAME_SYMMETRY)


def small_turns(symmetries: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Poses that turn by these angles about the axis of a round query, or none if it is not round."""
    matrices = matrices_of(symmetries)
    traces = np.trace(matrices, axis1=1, axis2=2)
    (near,) = np.nonzero((traces > _least_trace(8 * SAME_SYMMETRY)) & (traces < _least_trace(SAME_SYMMETRY / 2)))
    if not len(near) or len(symmetries) <= 2 * FEW:
        return symmetries[:0]
    chosen = near[traces[near].argmin()]
    matrix = matrices[chosen]
    centre = np.linalg.lstsq(np.eye(3) - matrix, symmetries[chosen, SHIFT:], rcond=1e-6)[0]
    cross = (matrix - matrix.T) * np.sqrt(2) / np.linalg.norm(matrix - matrix.T)
    angles = np.radians(degrees)[:, None, None]
    return about(centre, np.eye(3) + np.sin(angles) * cross + (1 - np.cos(angles)) * (cross @ cross))
