"""Cells learned by k-means, and product quantization."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

Nearest = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The row of each point's nearest centre."""

CODE_CENTRES = 256
LLOYD_ROUNDS = 5
SAMPLES_A_CENTRE = 24


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and how often each occurs. Comparing them as bytes is far quicker than `np.unique(axis=0)`."""
    rows = np.ascontiguousarray(points).view(f"V{points[0].nbytes}")[:, 0]
    _, firsts, times = np.unique(rows, return_index=True, return_counts=True)
    return points[firsts], times


def learn_centres(points: np.ndarray, count: int, nearest: Nearest, rng: np.random.Generator) -> np.ndarray:
    """`count` float32 centres, by Lloyd's rounds on a sample. With too few distinct points, some repeat."""
    sample = points[np.sort(rng.choice(len(points), min(len(points), SAMPLES_A_CENTRE * count), replace=False))]
    # Word vectors repeat: frequent ones start a centre each, and count once.
    sample, times = distinct(sample)
    centres = sample[np.resize(np.argsort(rng.random(len(sample)) - times), count)]
    for _ in range(LLOYD_ROUNDS if len(sample) > count else 0):
        cells = nearest(sample, centres)
        order = np.argsort(cells, kind="stable")
        used, starts = np.unique(cells[order], return_index=True)
        sums = np.add.reduceat(sample[order] * times[order, None], starts)
        centres[used] = sums / np.add.reduceat(times[order], starts)[:, None]
    return centres


def code_length(dimension: int) -> int:
    """Bytes of a point's code: one for about four coordinates, up to 64."""
    return min(-(-dimension // 4), 64)


def groups(dimension: int) -> list[slice]:
    """The coordinates that each byte of a code stands for."""
    parts = code_length(dimension)
    return [slice(*ends) for ends in pairwise(dimension * part // parts for part in range(parts + 1))]


def quantize(points: np.ndarray, nearest: Nearest, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A codebook (256, d), with each group's centres in its own columns, and the points' codes."""
    codebook = np.empty((CODE_CENTRES, points.shape[1]), np.float32)
    codes = np.empty((len(points), code_length(points.shape[1])), np.uint8)
    for byte, group in enumerate(groups(points.shape[1])):
        codebook[:, group] = learn_centres(points[:, group], CODE_CENTRES, nearest, rng)
        codes[:, byte] = nearest(points[:, group], codebook[:, group])
    return codebook, codes
