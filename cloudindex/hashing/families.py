"""Locality-sensitive hashes at every scale: shifted grids for L1, projections for L2, and SimHash for unit vectors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cloudindex.kernels.jit import inline, inner_kernel
from cloudindex.kernels.memory import read_only

Hash = Callable[[np.ndarray], np.ndarray]
"""From (n, d) points to n uint64 keys. Points with equal keys share a cell."""
Family = Callable[[int, float, np.random.Generator], Hash]
"""For a dimension and a scale, draws a hash under which much nearer points collide, and much farther ones do not."""

PROJECTIONS = 8  # Of a p-stable hash. More part far points more surely, and near ones too.
EMBEDDED = 64  # Dimensions of the embedding. More distort less, and take longer.
MOST_BITS = 128  # Of a SimHash.


def grid(dimension: int, scale: float, rng: np.random.Generator) -> Hash:
    """Cubic cells of side `scale`. Two points collide with a probability of at least 1 - their L1 distance / side."""
    shift, salts = draw_grid(dimension, rng)

    def keys(points: np.ndarray) -> np.ndarray:
        out = np.empty(len(points), np.uint64)
        cell_keys(read_only(points), float(scale), shift, salts, out)
        return out

    return keys


def draw_grid(dimension: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A grid's shift, in cells, and the odd numbers that mix its keys."""
    return rng.random(dimension), rng.bit_generator.random_raw(dimension) | np.uint64(1)


@inline
def _part(value: Any, inverse: float, shift: float, salt: Any) -> Any:
    # The bits of the cell's number as a float, which cannot overflow however fine the grid is.
    bits = np.float64(np.floor(value * inverse + shift)).view(np.uint64)
    return (bits ^ bits >> np.uint64(32)) * salt


@inner_kernel
def cell_keys(points: np.ndarray, side: float, shift: np.ndarray, salts: np.ndarray, out: np.ndarray) -> None:
    """The key of each point's cell."""
    (count, dimension) = points.shape
    inverse = 1 / max(side, 1e-280)
    if dimension == 3:  # With the inner loop written out, the outer one is vectorised.
        flat = points.reshape(-1)
        for row in range(count):
            out[row] = (
                _part(flat[3 * row], inverse, shift[0], salts[0])
                + _part(flat[3 * row + 1], inverse, shift[1], salts[1])
                + _part(flat[3 * row + 2], inverse, shift[2], salts[2])
            )
        return
    for row in range(count):
        key = np.uint64(0)
        for axis in range(dimension):
            key += _part(points[row, axis], inverse, shift[axis], salts[axis])
        out[row] = key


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


def simhash(dimension: int, scale: float, rng: np.random.Generator) -> Hash:
    """The sides of random hyperplanes. Each parts two unit vectors with a probability of their angle / π."""
    if scale * MOST_BITS < math.pi:
        return grid(dimension, scale, rng)  # So many planes would cost more than they tell.
    planes = rng.standard_normal((dimension, 8 * math.ceil(math.pi / scale / 8)))
    salts = rng.bit_generator.random_raw(planes.shape[1] // 8)
    planes[:, math.ceil(math.pi / scale) :] = 0
    return lambda points: np.packbits(points @ planes.astype(points.dtype) > 0, axis=1) @ salts


FAMILIES: dict[str, Family] = {"grid": grid, "pstable": pstable, "simhash": simhash, "embedded": embedded}
