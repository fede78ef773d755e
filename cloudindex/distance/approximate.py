"""(1 + eps) nearest neighbours, by p-stable tables for growing radii."""

import math

import numpy as np

from cloudindex.base.options import L1, L2, SQUARED
from cloudindex.distance.brute_force import brute_force_neighbours
from cloudindex.distance.crude import collide
from cloudindex.distance.initial_bounds import initial_bounds
from cloudindex.hashing.pstable import collision_chance, stable_hash
from cloudindex.kernels.memory import read_only

WIDTH = 4.0  # Of a hash, in radii.
MISS = 0.002  # The chance that all tables of a radius miss a point within it.
MOST_TABLES, MOST_RADII = 128, 16


def approximate_neighbours(
    a: np.ndarray, b: np.ndarray, metric: int, eps: float, rng: np.random.Generator, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and rows of neighbours that are, but for a chance of MISS each, within 1 + eps of the nearest.

    A level finds any neighbour within its radius. So a point whose best is within 1 + eps of the radius is done.
    """
    a, b, l1 = read_only(a), read_only(b), metric == L1
    factor = math.sqrt(1 + eps) if metric == SQUARED else 1 + eps
    near, far = collision_chance(WIDTH, l1), collision_chance(WIDTH / min(factor, 1e3), l1)
    # Enough hashes a key to make far collisions rare, as far as the tables that this takes are affordable.
    joined = max(
        int(min(math.log(len(b)) / -math.log(far), math.log(MOST_TABLES / -math.log(MISS)) / -math.log(near))), 1
    )
    tables = math.ceil(math.log(MISS) / math.log1p(-(near**joined)))
    distances, rows = initial_bounds(a, b, l1, rng, threads)
    pending, radius = np.flatnonzero(distances > 0), 0.0
    for level in range(MOST_RADII):
        if not len(pending):
            break
        # The first level lies low, since the first guesses are far too high.
        radius = max(
            radius * max(factor, 1.2), float(np.quantile(distances[pending], 0.2)) / factor / (1 if level else 2)
        )
        points, met = a[pending], np.zeros(len(pending), bool)
        for _ in range(tables):
            keys = stable_hash(a.shape[1], WIDTH * radius, joined, l1, rng)
            collide(a, b, pending, keys(points), keys(b), len(b), l1, distances, rows, met)
        pending = pending[distances[pending] > factor * radius]
    if len(pending):
        distances[pending], rows[pending] = brute_force_neighbours(a[pending], b, L1 if l1 else L2, threads)
    return distances**2 if metric == SQUARED else distances, rows
