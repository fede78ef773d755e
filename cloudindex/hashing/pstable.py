"""Grids over random projections, the families for L2."""

import math

import numpy as np

from cloudindex.hashing.family import Hash
from cloudindex.hashing.grid import grid

PROJECTIONS = 8
EMBEDDED = 64


def _projected(directions: np.ndarray, cells: Hash) -> Hash:
    return lambda points: cells(points @ directions.astype(points.dtype))


def stable_hash(dimension: int, width: float, count: int, l1: bool, rng: np.random.Generator) -> Hash:
    """`count` hashes floor((u·v + t) / width), joined. v is Cauchy for L1, and Gaussian for L2."""
    draw = rng.standard_cauchy if l1 else rng.standard_normal
    return _projected(draw((dimension, count)), grid(count, width, rng))


def collision_chance(ratio: float, l1: bool) -> float:
    """How often one such hash joins two points, when its width is `ratio` times their distance."""
    if l1:
        return (2 * math.atan(ratio) - math.log1p(ratio**2) / ratio) / math.pi
    return math.erf(ratio / math.sqrt(2)) - 2 * (1 - math.exp(-(ratio**2) / 2)) / (math.sqrt(2 * math.pi) * ratio)


def pstable(dimension: int, scale: float, rng: np.random.Generator) -> Hash:
    """2-stable projections, as wide as makes them separate points like a grid of that scale."""
    return stable_hash(dimension, 0.8 * PROJECTIONS * scale, PROJECTIONS, False, rng)


def embedded(dimension: int, scale: float, rng: np.random.Generator) -> Hash:
    """A grid after the Gaussian embedding of L2 into L1 (the paper's Theorem A.5)."""
    directions = rng.standard_normal((dimension, EMBEDDED)) / (EMBEDDED * math.sqrt(2 / math.pi))
    return _projected(directions, grid(EMBEDDED, scale, rng))
