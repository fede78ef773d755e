"""Randomly shifted grids, the paper's family for L1."""

from typing import Any

import numpy as np

from cloudindex.hashing.family import Hash
from cloudindex.kernels.jit import inline, inner_kernel
from cloudindex.kernels.memory import read_only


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
