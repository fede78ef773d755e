"""Starts for a cloud that has most of the query's very points, though some are dropped, repeated or added.

Such changes turn the principal axes of a round shape at random. But the few pairs of points that happen to lie
closest together are mostly the same in both clouds, and three of them fix the pose.
"""

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.distance.blocks import point_at, point_lengths
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import advance, data, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Floats, Point
from cloudindex.kernels.vector import LANES, absolute, at_most, below, first_bit, if_below, least, load
from cloudindex.poses.generators import no_poses
from cloudindex.poses.geometry.normals import cross, dot
from cloudindex.poses.geometry.pose import POSE_SIZE, SHIFT, Pose, copy_values
from cloudindex.poses.problem import Clouds, Problem

LANDMARKS = LANES
ANCHORS = 6  # The query's first landmarks, two of which the cloud must have. More allow more to be dropped.
AGREEING = 5  # Landmarks that must meet. Four would now and then by chance.
TOLERANCE = 1e-3  # Of the query's size. It allows for rounding to four decimals.
SCALE_ERROR = 0.1  # The share by which dropped points may change a cloud's size.


@helper
def _find_landmarks(clouds: Clouds, place: int, out: Floats) -> int:
    """The middles of a cloud's closest pairs, from its centre, closest first. Counts them."""
    points = pointer(clouds.points[place], np.float32)
    squares = scratch(np.float64, 17)
    same_point = (1e-6 * clouds.sizes[place]) ** 2
    count = 0
    for row in range(clouds.counts[place]):
        # The k-d order hardly ever puts so close a pair into two blocks.
        point = point_at(points, row)
        lengths = point_lengths(points, row >> 4, point, False)
        lengths = if_below(same_point, lengths, lengths, np.inf)
        square = np.float64(least(lengths))
        if not square < (squares[LANDMARKS - 1] if count == LANDMARKS else np.inf):
            continue
        rank = count
        while rank and squares[rank - 1] > square:
            rank -= 1
        if rank and squares[rank - 1] == square:
            continue
        count = min(count + 1, LANDMARKS)
        for later in range(count - 1, rank, -1):
            squares[later] = squares[later - 1]
            copy_values(advance(out, 3 * later - 3), advance(out, 3 * later), 3)
        other = point_at(points, (row & -LANES) + first_bit(at_most(lengths, square)))
        squares[rank] = square
        for axis in range(3):
            out[3 * rank + axis] = (np.float64(point[axis]) + other[axis]) / 2 - np.float32(clouds.centres[place, axis])
    return count


@inline
def _way(landmarks: Floats, start: int, end: int) -> Point:
    a, b = advance(landmarks, 3 * start), advance(landmarks, 3 * end)
    return b[0] - a[0], b[1] - a[1], b[2] - a[2]


@inline
def _apart(landmarks: Floats, first: int, second: int) -> float:
    return np.sqrt(dot(_way(landmarks, first, second), _way(landmarks, first, second)))


@inline
def _unit(vector: Point) -> Point:
    factor = 1 / np.sqrt(dot(vector, vector))
    return vector[0] * factor, vector[1] * factor, vector[2] * factor


@helper
def _pose_of_triangles(
    own: Floats, ours: tuple[int, int, int], other: Floats, theirs: tuple[int, int, int], handedness: float, out: Pose
) -> None:
    """What takes the other's triangle of landmarks onto our own."""
    u, other_u = _unit(_way(own, ours[0], ours[1])), _unit(_way(other, theirs[0], theirs[1]))
    w, other_w = _unit(cross(u, _way(own, ours[0], ours[2]))), _unit(cross(other_u, _way(other, theirs[0], theirs[2])))
    v, other_v = cross(w, u), cross(other_w, other_u)
    scale = _apart(own, ours[0], ours[1]) / _apart(other, theirs[0], theirs[1])
    for row in range(3):
        out[SHIFT + row] = own[3 * ours[0] + row]
        for column in range(3):
            entry = u[row] * other_u[column] + v[row] * other_v[column] + handedness * w[row] * other_w[column]
            out[3 * row + column] = scale * entry
            out[SHIFT + row] -= scale * entry * other[3 * theirs[0] + column]


@helper
def _count_agreeing(own: Floats, own_count: int, other: Floats, count: int, pose: Pose, tolerance: float) -> int:
    agreeing = 0
    for landmark in range(count):
        x, y, z = other[3 * landmark], other[3 * landmark + 1], other[3 * landmark + 2]
        for ours in range(own_count):
            square = 0.0
            for row in range(3):
                moved = pose[3 * row] * x + pose[3 * row + 1] * y + pose[3 * row + 2] * z + pose[SHIFT + row]
                square += (moved - own[3 * ours + row]) ** 2
            agreeing += square < (4 * tolerance) ** 2
    return agreeing


@inline
def _fill_distances(landmarks: Floats, count: int, out: Floats) -> None:
    for first in range(LANDMARKS):
        for second in range(LANDMARKS):
            is_pair = first != second and max(first, second) < count
            out[first * LANDMARKS + second] = _apart(landmarks, first, second) if is_pair else np.inf


@helper
def _match(
    own: Floats, own_count: int, other: Floats, count: int, scale: float, slack: float, tolerance: float, out: Floats
) -> None:
    """Write the pose, turned or mirrored, under which the most landmarks meet, if enough do."""
    pose = scratch(np.float64, 12)
    ours, theirs = scratch(np.float32, 256), scratch(np.float32, 256)
    _fill_distances(own, own_count, ours)
    _fill_distances(other, count, theirs)
    best = AGREEING - 1
    for pair in range(ANCHORS * ANCHORS):
        a, b = divmod(pair, ANCHORS)
        side = ours[a * LANDMARKS + b]
        for other_pair in range(LANDMARKS * count if a < b and 100 * tolerance < side < np.inf else 0):
            if not abs(theirs[other_pair] * scale - side) < tolerance + slack * side:
                continue
            i, j = divmod(other_pair, LANDMARKS)
            factor = side / theirs[other_pair]
            for k in range(count):
                from_a = absolute(load(ours, a * LANDMARKS) - theirs[i * LANDMARKS + k] * factor)
                from_b = absolute(load(ours, b * LANDMARKS) - theirs[j * LANDMARKS + k] * factor)
                third = below(from_a + from_b, tolerance)
                for handedness in range(-1, 2 if third else -1, 2):
                    _pose_of_triangles(own, (a, b, first_bit(third)), other, (i, j, as_int(k)), handedness, pose)
                    agreeing = _count_agreeing(own, own_count, other, count, pose, tolerance)
                    if agreeing > best:
                        best = agreeing
                        copy_values(pose, out, POSE_SIZE)
        if best >= AGREEING:
            return


@kernel
def _own_landmarks(query: Clouds) -> np.ndarray:
    out = np.empty((LANDMARKS, 3))
    return out[: _find_landmarks(query, 0, data(out))]


@kernel
def _match_all(
    counter: np.ndarray, own: np.ndarray, size: float, is_scaled: bool, clouds: Clouds, out: np.ndarray
) -> None:
    other = scratch(np.float64, 48)
    for place in tasks(counter, len(out), 1):
        count = _find_landmarks(clouds, place, other)
        scale = size / clouds.sizes[place] if is_scaled else 1.0
        slack = SCALE_ERROR if is_scaled else 0.0
        _match(data(own), len(own), other, count, scale, slack, TOLERANCE * size, advance(data(out), place * POSE_SIZE))


class Landmarks:
    """The pose under which the closest pairs of points meet, for the clouds that have one."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _own(self) -> np.ndarray:
        return _own_landmarks(self._problem.query_cloud)

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        problem = self._problem
        poses = no_poses(rows, 1)
        problem.run(_match_all, (self._own, problem.size, problem.alignment.scale), rows, poses)
        return problem.nearest_allowed(rows, poses)
