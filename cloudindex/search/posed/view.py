"""Prepares a one-sided scan: a few even probes of its surface, and its box under each rotation."""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.alignment.options import Alignment
from cloudindex.alignment.planes import PATCHES, fill_normal, fill_plane_axes
from cloudindex.alignment.rotations import likely_rotations
from cloudindex.base.options import L2
from cloudindex.distance.tree import build_tree, unblock
from cloudindex.distance.tree_pairs import tree_neighbours
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import data
from cloudindex.kernels.vector import LANES

SAMPLED = 4500  # Points that stand for a larger scan.
LONELY = 3.5  # A point is a stray if its neighbours are this many times as far as those of most points.
VOXEL = 0.04  # Of the scan's size. One point a voxel evens out its density.
PROBE_BLOCKS = 8
ROTATIONS = 840
ROUGH = 0.1  # What a rotation that takes no axes to axes adds to a box's misfit.
FLOOR = 0.06  # The thickness of a floor, and half the gap that sets clutter apart, as a share of the scan's size.


class View(NamedTuple):
    """What the search for a scan's poses works from."""

    probes: np.ndarray
    """Blocks, each of which is spread over the whole scan."""
    rotations: np.ndarray
    """From the scan's coordinates to a cloud's plane axes, as (rotations, 9)."""
    boxes: np.ndarray
    """(7, rotations and padding): the lowest corner after each rotation, the highest, and its own misfit."""
    size: float
    """Its root-mean-square radius, without strays."""
    axes: np.ndarray
    """The scan's own plane axes, as columns."""


def _without_strays(points: np.ndarray) -> np.ndarray:
    """Those points that have a neighbour nearby in both of the other thirds of the points."""
    if len(points) < 150:
        return points
    thirds = [points[first::3] for first in range(3)]
    trees = [build_tree(third) for third in thirds]
    gaps = np.concatenate(
        [
            np.maximum(*(tree_neighbours(third, trees[number - step], L2)[0] for step in (1, 2)))
            for number, third in enumerate(thirds)
        ]
    )
    return np.concatenate(thirds)[gaps <= LONELY * (np.quantile(gaps, 0.7) or np.inf)]


def _thinned(points: np.ndarray, side: float) -> np.ndarray:
    cells = np.floor(points / max(side, 1e-30)).clip(-(2**19), 2**19).astype(np.int64)
    return points[np.unique(cells @ (1, 1 << 21, 1 << 42), return_index=True)[1]]


@kernel
def _plane_axes(blocks: Any, basis: Any, turning_axes: int, normals: Any, axes: Any) -> None:
    count = min(len(blocks), PATCHES)
    for patch in range(count):
        fill_normal(data(blocks[patch * len(blocks) // count]), LANES, data(normals), patch)
    fill_plane_axes(data(normals), count, data(basis), turning_axes, data(axes))


def _volume(points: np.ndarray, margin: float) -> float:
    return float(np.prod(np.ptp(points, axis=0) / margin + 1))


def _without_surroundings(points: np.ndarray, margin: float, floor_axes: range) -> np.ndarray:
    """The points without a floor and without clutter that stands apart, or none if that changes their box little."""
    rest = points
    for heights in (sign * points[:, axis] for axis in floor_axes for sign in (1, -1)):
        above = points[heights > np.quantile(heights, 0.01) + margin]
        if 0.25 * len(points) < len(above) and _volume(above, margin) < _volume(rest, margin):
            rest = above
    for axis in range(3):
        ordered = np.sort(rest[:, axis])
        (gaps,) = (np.diff(ordered) > 2 * margin).nonzero()
        first, last = gaps[gaps < len(rest) // 5], gaps[gaps > len(rest) * 4 // 5]
        low, high = ordered[first[-1] + 1 if len(first) else 0], ordered[last[0] if len(last) else -1]
        rest = rest[(low <= rest[:, axis]) & (rest[:, axis] <= high)]
    return rest if _volume(rest, margin) < 0.7 * _volume(points, margin) else rest[:0]


@kernel
def _fill_boxes(points: Any, rotations: Any, boxes: Any) -> None:
    for x, y, z in points:
        for axis in range(3):
            own, low, high = rotations[axis], boxes[axis], boxes[3 + axis]
            for number in range(len(low)):
                value = own[0, number] * x + own[1, number] * y + own[2, number] * z
                low[number] = value if value < low[number] else low[number]
                high[number] = value if value > high[number] else high[number]


def prepare_view(points: np.ndarray, alignment: Alignment, seed: int) -> View:
    """The view of a cloud that lies near the origin. It gets a second box for each rotation if it has surroundings."""
    rng, cloud = np.random.default_rng(seed), np.zeros((min(len(points), SAMPLED), 3), np.float32)
    cloud[:, : points.shape[1]] = points[rng.choice(len(points), len(cloud), replace=False)]
    cloud = _without_strays(cloud)
    size = max(float(np.sqrt(cloud.var(axis=0, dtype=np.float64).sum())), 1e-30)
    cloud = _thinned(cloud, VOXEL * size)
    tree, axes = build_tree(cloud), np.empty((3, 3))
    turning_axes = alignment.turning_axes if alignment.dimension == 3 else 0
    _plane_axes(tree.blocks, alignment.basis(False), turning_axes, np.zeros(4 * PATCHES, np.float32), axes)
    # The strata are dealt out in turn, in an order that keeps the first few blocks even too.
    strata = np.arange(LANES) * PROBE_BLOCKS + np.array([0, 4, 2, 6, 1, 5, 3, 7])[:, None]
    rows = ((strata + rng.random(strata.shape)) * len(cloud) / strata.size).astype(np.int64)
    probes = np.ascontiguousarray(unblock(tree.blocks, len(cloud))[rows].transpose(0, 2, 1))
    rotations = likely_rotations(np.ones(3), alignment.turning_axes, alignment.mirror, ROTATIONS)
    aligned = np.einsum("pa,ab->pb", cloud, axes)
    floor_axes = range(3 * (alignment.dimension < 3) + 2 * (alignment.up is not None), 3)
    parts = [part for part in (aligned, _without_surroundings(aligned, FLOOR * size, floor_axes)) if len(part)]
    boxes = np.empty((len(parts), 7, len(rotations)), np.float32)
    boxes[:, :3], boxes[:, 3:6], boxes[:, 6] = np.inf, -np.inf, ROUGH * (np.abs(rotations).sum(axis=(1, 2)) > 3.001)
    for part, own in zip(parts, boxes, strict=True):
        _fill_boxes(part.astype(np.float32), np.ascontiguousarray(rotations.transpose(1, 2, 0), np.float32), own)
    boxes = np.pad(np.hstack(list(boxes)), ((0, 0), (0, LANES)))
    turns = np.tile((rotations @ axes.T).reshape(-1, 9), (len(parts), 1))
    return View(probes, turns, np.ascontiguousarray(boxes), size, axes)
