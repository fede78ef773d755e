"""SimHash, the family for unit vectors."""

import math

import numpy as np

from cloudindex.hashing.family import Hash
from cloudindex.hashing.grid import grid

MOST_BITS = 128


def simhash(dimension: int, scale: float, rng: np.random.Generator) -> Hash:
    """The sides of random hyperplanes. Each parts two unit vectors with a probability of their angle / π."""
    if scale * MOST_BITS < math.pi:
        return grid(dimension, scale, rng)  # So many planes would cost more than they tell.
    planes = rng.standard_normal((dimension, 8 * math.ceil(math.pi / scale / 8)))
    salts = rng.bit_generator.random_raw(planes.shape[1] // 8)
    planes[:, math.ceil(math.pi / scale) :] = 0
    return lambda points: np.packbits(points @ planes.astype(points.dtype) > 0, axis=1) @ salts
