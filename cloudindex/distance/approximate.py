"""(1 + eps) nearest neighbours, by p-stable tables for growing radii."""

import math

import numpy as np

from cloudindex.base.metric import L1, L2, PointMetric
from cloudindex.distance.brute_force import brute_force_neighbours
from cloudindex.distance.crude import collide
from cloudindex.distance.initial_bounds import initial_bounds
from cloudindex.distance.wide_tree import MOST_AXES
from cloudindex.hashing.families import collision_chance, stable_hash
from cloudindex.kernels.memory import read_only

WIDTH = 4.0  # Of a hash, in radii.
MISS = 0.002  # The chance that all tables of a radius miss a point within it.
MOST_TABLES = 128
MOST_RADII = 16
RISKED = 0.1
# One hash of one point, and one collision, in pairs of the exact search. That has matrix products and all threads.
HASH_COST = 12
COLLISION_COST = 30


def _hashing_plan(count: int, metric: PointMetric, eps: float) -> tuple[float, int, int]:
    """The factor between unsquared distances, the hashes of a key, and the tables of a level, for `count` points."""
    factor = math.sqrt(1 + eps) if metric.is_squared else 1 + eps
    near, far = collision_chance(WIDTH, metric.is_l1), collision_chance(WIDTH / min(factor, 1e3), metric.is_l1)
    # Enough hashes a key to make far collisions rare, as far as the tables that this takes are affordable.
    joined = max(
        int(min(math.log(count) / -math.log(far), math.log(MOST_TABLES / -math.log(MISS)) / -math.log(near))), 1
    )
    return factor, joined, math.ceil(math.log(MISS) / math.log1p(-(near**joined)))


def hashing_may_pay(points: int, others: int, dimension: int, metric: PointMetric, eps: float) -> bool:
    """Whether a level of tables costs so little beside the exact search that it is worth a try."""
    _, joined, tables = _hashing_plan(others, metric, eps)
    level = tables * (points + others) * (joined + 2) * HASH_COST
    return dimension > MOST_AXES and level < RISKED / 2 * points * others


def approximate_neighbours(
    a: np.ndarray,
    b: np.ndarray,
    metric: PointMetric,
    eps: float,
    rng: np.random.Generator,
    threads: int,
    risked: float = RISKED,
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and rows of neighbours that are, but for a chance of MISS each, within 1 + eps of the nearest.

    A level finds any neighbour within its radius. So a point whose best is within 1 + eps of the radius is done.
    Once hashing has cost `risked` of the exact search, beyond what it has saved, the rest is searched exactly.
    """
    a, b, l1 = read_only(a), read_only(b), metric.is_l1
    factor, joined, tables = _hashing_plan(len(b), metric, eps)
    distances, rows = initial_bounds(a, b, l1, rng, threads)
    pending = np.flatnonzero(distances > 0)
    radius = 0.0
    budget = risked * len(a) * len(b)
    for level in range(MOST_RADII):
        if not len(pending) or budget < 0:
            break
        # The first level lies low, since the first guesses are far too high.
        radius = max(
            radius * max(factor, 1.2), float(np.quantile(distances[pending], 0.2)) / factor / (1 if level else 2)
        )
        points = a[pending]
        met = np.zeros(len(pending), bool)
        for _ in range(tables):
            keys = stable_hash(a.shape[1], WIDTH * radius, joined, l1, rng)
            own, theirs = keys(points), keys(b)
            collisions = np.mean([np.count_nonzero(theirs == key) for key in own[:: len(own) // 16 + 1]]) * len(own)
            budget -= (len(own) + len(b)) * (joined + 2) * HASH_COST + collisions * COLLISION_COST
            if budget < 0:
                break
            collide(a, b, pending, own, theirs, len(b), l1, distances, rows, met)
        else:
            pending = pending[distances[pending] > factor * radius]
            budget += (len(points) - len(pending)) * len(b)
    if len(pending):
        distances[pending], rows[pending] = brute_force_neighbours(a[pending], b, L1 if l1 else L2, threads)
    return distances**2 if metric.is_squared else distances, rows
