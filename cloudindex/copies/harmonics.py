"""Rules out, without any pose, the clouds that cannot be copies of a query.

All of a cloud's points are summed into spherical harmonics in a few shells about its centroid. How those sums relate
between the shells is the same in any pose and mirror image. Two samplings of one surface differ in that only by a noise
that falls with their number of points, so most clouds of a library need no search for poses at all.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, length, load_block
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import address, data, pointer, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Blocks, Floats
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    if_below,
    lane_numbers,
    load,
    maximum,
    minimum,
    muladd,
    reciprocal,
    sqrt,
    store,
    total,
)
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import batches

DEGREES = 5
HARMONICS = DEGREES**2
SHELLS = 4
FIRST_SHELL, SHELL_WIDTH = 0.4, 0.4  # In root-mean-square radii. Thinner shells tell more apart, and are noisier.
STRAY = 5.0  # Mean radii beyond which a point is left out.
POINTS_A_CALL = 8_000_000  # Between two returns to Python, where Ctrl-C is noticed.
# What two samplings differ by, times the root of their points. Half of all shapes have 1.6, and one in 200 has more.
NOISE = 4.3
SHIFTED = 1.5  # By how much the features change, at most, for a shift of each point by the size.
FLATTEST = 0.1  # The noise of a thinner extent is that of this one, since a few points may make it.

_DEGREE, _ORDER = np.indices((DEGREES, DEGREES))
# The recurrence of the associated Legendre functions, scaled so that the harmonics of each degree have a length of 1.
_ROOTS = np.sqrt(np.abs(_DEGREE**2 - _ORDER**2))
_DIAGONAL = np.cumprod([1.0, 1.0, *np.sqrt(1 - 0.5 / np.arange(2, DEGREES))])


class Summary(NamedTuple):
    """One row a cloud."""

    sizes: np.ndarray
    extents: np.ndarray
    """Its standard deviations along its principal axes, as shares of its size."""
    features: np.ndarray


@helper
def _centre_and_reach(points: Blocks, count: int, centre: Floats) -> float:
    """Find the centroid of the points that are no strays, and return the distance from it at which those begin."""
    centre[0], centre[1], centre[2] = points[0], points[LANES], points[2 * LANES]
    reach = np.inf
    for _ in range(4):
        kept = sum_x = sum_y = sum_z = radii = 0.0
        for block in range((count + 15) >> 4):
            x, y, z = load_block(points, block, (-centre[0], -centre[1], -centre[2]))
            radius = sqrt(length(x, y, z, False))
            inside = if_below(lane_numbers(x), count - block * LANES, if_below(reach, radius, 0, 1), 0)
            kept, radii = kept + total(inside), radii + total(radius * inside)
            sum_x, sum_y, sum_z = sum_x + total(x * inside), sum_y + total(y * inside), sum_z + total(z * inside)
        for axis, offset in enumerate((sum_x, sum_y, sum_z)):
            centre[axis] += offset / kept
        reach = STRAY * radii / kept
    return reach


@inline
def _fill_harmonics(directions: Blocks, out: Floats) -> None:
    """Those of 16 unit vectors, degree by degree."""
    x, y, z = load_block(directions, 0, NO_SHIFT)
    cos, sin = x * 0 + 1, x * 0
    for order in range(DEGREES):
        before, legendre = x * 0, x * 0 + _DIAGONAL[order]
        for degree in range(order, DEGREES):
            if degree > order:
                rise = legendre * z * (2 * degree - 1) - before * _ROOTS[degree - 1, order]
                before, legendre = legendre, rise * (1 / _ROOTS[degree, order])
            store(out, (degree * degree + degree - order) * LANES, legendre * sin)
            store(out, (degree * degree + degree + order) * LANES, legendre * cos)
        cos, sin = cos * x - sin * y, sin * x + cos * y


@kernel
def _sum_all(
    counter: np.ndarray, addresses: np.ndarray, counts: np.ndarray, covariances: np.ndarray, sums: np.ndarray
) -> None:
    """Each cloud's covariance, and the mean of each harmonic in each shell. Both come as zeros."""
    centre, directions = scratch(np.float64, 3), scratch(np.float32, 48)
    harmonics, lanes = scratch(np.float32, 400), scratch(np.float32, 1600)
    for place in tasks(counter, len(counts), 1):
        points, count = pointer(addresses[place], np.float32), counts[place]
        reach = _centre_and_reach(points, count, centre)
        shift = -centre[0], -centre[1], -centre[2]
        kept = 0.0
        for block in range((count + 15) >> 4):
            offsets = x, y, z = load_block(points, block, shift)
            inside = if_below(
                lane_numbers(x), count - block * LANES, if_below(reach, sqrt(length(x, y, z, False)), 0, 1), 0
            )
            kept += total(inside)
            for entry in range(9):
                covariances[place, entry // 3, entry % 3] += total(offsets[entry // 3] * inside * offsets[entry % 3])
        for entry in range(9):
            covariances[place, entry // 3, entry % 3] /= kept
        size = np.sqrt(covariances[place, 0, 0] + covariances[place, 1, 1] + covariances[place, 2, 2])
        for at in range(SHELLS * HARMONICS * LANES):
            lanes[at] = 0
        for block in range((count + 15) >> 4 if size > 0 else 0):
            x, y, z = load_block(points, block, shift)
            radius = sqrt(length(x, y, z, False))
            inside = if_below(lane_numbers(x), count - block * LANES, if_below(reach, radius, 0, 1), 0)
            for axis, along in enumerate((x, y, z)):
                store(directions, axis * LANES, along * reciprocal(maximum(radius, 1e-6 * size)))
            _fill_harmonics(directions, harmonics)
            shells = minimum((radius * (1 / size) - FIRST_SHELL) * (1 / SHELL_WIDTH), SHELLS - 1)
            for shell in range(SHELLS):
                weights = maximum(1 - absolute(shells - shell), 0) * inside
                for number in range(HARMONICS):
                    at = (shell * HARMONICS + number) * LANES
                    store(lanes, at, muladd(load(harmonics, number * LANES), weights, load(lanes, at)))
        for number in range(SHELLS * HARMONICS):
            data(sums[place])[number] = total(load(lanes, number * LANES)) / kept


def _summarise(addresses: np.ndarray, counts: np.ndarray, threads: int) -> Summary:
    covariances, sums = np.zeros((len(counts), 3, 3)), np.zeros((len(counts), SHELLS, HARMONICS))
    run_parallel(threads, _sum_all, addresses, counts, covariances, sums)
    deviations = np.sqrt(np.linalg.eigvalsh(np.nan_to_num(covariances, posinf=0, neginf=0)).clip(0))
    sizes = np.linalg.norm(deviations, axis=1)
    by_degree = np.nan_to_num(sums)[:, None] * (np.sqrt(np.arange(HARMONICS)) // 1 == np.arange(DEGREES)[:, None, None])
    # The root of a matrix of inner products moves no more than the vectors do, times the root of 2.
    values, vectors = np.linalg.eigh(by_degree @ by_degree.mT)
    roots = vectors * np.sqrt(values.clip(0))[:, :, None] @ vectors.mT
    return Summary(sizes, deviations / (sizes[:, None] + 1e-300), roots.reshape(len(counts), -1).astype(np.float32))


def _summarise_stored(collection: Collection, threads: int) -> Summary:
    counts = collection.column("counts")
    runs = batches(collection, np.arange(len(counts)), ("points",), counts / POINTS_A_CALL, threads)
    parts = [_summarise(addresses.ravel(), counts[run], threads) for run, addresses in runs]
    return Summary(*map(np.concatenate, zip(*parts, strict=True)))


def summarise_points(points: np.ndarray) -> Summary:
    """The summary of one cloud of up to three dimensions."""
    padded = np.zeros((-(-len(points) // LANES) * LANES, 3), np.float32)
    padded[: len(points), : points.shape[1]] = points - points[len(points) // 2]
    blocks = np.ascontiguousarray(padded.reshape(-1, LANES, 3).mT)
    return _summarise(np.array([address(blocks)]), np.array([len(points)]), 1)


@kernel
def _like_rows(
    stored: Summary,
    counts: np.ndarray,
    rows: np.ndarray,
    own: Summary,
    count: int,
    is_scaled: bool,
    level: float,
    slack: float,
) -> tuple[np.ndarray, np.ndarray]:
    alike, misfits = np.empty(len(rows), np.int64), np.empty(len(rows))
    found = 0
    for row in rows:
        noise = level * np.sqrt(0.5 / count + 0.5 / counts[row])
        is_alike = is_scaled or abs(stored.sizes[row] - own.sizes[0]) <= (0.6 * noise + slack) * own.sizes[0]
        by_extents = 0.0
        for axis in range(3):
            apart, unit = stored.extents[row, axis] - own.extents[0, axis], max(own.extents[0, axis], FLATTEST)
            is_alike &= abs(apart) <= noise * unit + slack
            by_extents += (apart / unit) ** 2
        if is_alike:
            squares = 0.0
            for at in range(0, own.features.shape[1], LANES):
                difference = load(data(stored.features[row]), at) - load(data(own.features), at)
                squares += total(difference * difference)
            alike[found], misfits[found] = row, (squares + by_extents) / noise**2
            found += np.sqrt(squares) <= np.hypot(noise, SHIFTED * slack)
    return alike[:found], misfits[:found]


def like_rows(
    collection: Collection,
    rows: np.ndarray,
    points: np.ndarray,
    is_scaled: bool,
    noise: float,
    shift: float,
    threads: int,
) -> np.ndarray:
    """The rows that may sample the query's surface, likeliest first. `noise` is a multiple of the usual one."""
    stored = collection.derived("harmonics", lambda: _summarise_stored(collection, threads))
    own = summarise_points(points)
    if not own.sizes[0]:
        return rows
    counts = collection.column("counts")
    alike, misfits = _like_rows(stored, counts, rows, own, len(points), is_scaled, NOISE * noise, shift / own.sizes[0])
    return alike[misfits.argsort(kind="stable")]
