"""Prepares a crop: even, oriented points, and which of them may be a floor or a wall."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.distance.sampling import sampling_gap
from cloudindex.errors import ArgumentError
from cloudindex.poses.crops.backdrop import find_backdrop, fitted_plane, heights_over
from cloudindex.poses.geometry.patches import NO_PLANE, thin, without_isolated
from cloudindex.poses.geometry.surface import build_surface, noise_of

MOST_POINTS = 40_000  # That are drawn from a larger scan.
CELL = 0.03  # Of the crop's size. Less shows finer features, and takes longer.
CELL_GAPS = 1.15  # The least cell, in gaps between points. With less, most cells of a sparse scan hold one noisy point.
TOLERANCE = 0.05  # Of the crop's size, by default. Less tells like models apart, and forgives less.
NOISES = 4.0  # Standard deviations of the noise within which a point may belong to a surface.
LEAST_THICKNESS = 0.025  # Of a floor, as a share of the crop's size.
FEWEST = 20  # Points. With fewer than twice as many off the planes, those are the object.
PLANE_WORTH = 0.15  # Of a point on such a plane. It may yet be the object's own face, so it is not dropped.
BARE = 0.98  # With this share on one plane, there is nothing else.
GAP = 1.8  # Points that are up to twice this many cells apart may be one piece. Less splits thin legs off.
BOXY = 0.45  # Edges round off the rest of a box's normals.


class Crop(NamedTuple):
    """One point a cell, measured from `origin`."""

    origin: np.ndarray
    points: np.ndarray
    normals: np.ndarray
    flatness: np.ndarray
    worths: np.ndarray
    planes: np.ndarray
    """The floor and the walls, as a normal that points to the rest of the crop, and an offset along it."""
    floor: np.ndarray | None
    """Which of them is the floor, if the scan stands upright."""
    cell: float
    size: float
    tolerance: float

    @property
    def off_planes(self) -> np.ndarray:
        """The points that are on no floor or wall."""
        return self.points[self.worths == 1] if np.count_nonzero(self.worths == 1) >= 2 * FEWEST else self.points

    def outlines(self) -> list[np.ndarray]:
        """Ever smaller guesses at the object's points. It reaches any floor, though its legs may be unseen."""
        outlines = [self.points, self.off_planes, _largest_piece(self.off_planes, self.cell)]
        if self.floor is None:
            return outlines
        normal, offset = self.floor[:3], self.floor[3]
        return [np.vstack([own, own[0] - (own[0] @ normal - offset) * normal]) for own in outlines]

    def is_boxy(self, up: np.ndarray) -> bool:
        """Whether most of those face up, or along one of two level directions that are square to each other."""
        normals = self.normals[self.worths == 1]
        level = normals @ np.linalg.svd(up[None])[2][1:].T @ (1, 1j)
        is_side = np.abs(level) > 0.97
        turns = level[is_side] ** 4  # A quarter turn changes nothing.
        facing_sides = np.count_nonzero(np.abs(np.angle(turns * turns.sum().conjugate())) < 1)
        return bool(facing_sides + np.count_nonzero(np.abs(normals @ up) > 0.97) > BOXY * len(normals))


def _nothing_to_identify(name: str) -> ArgumentError:
    return ArgumentError(
        f"{name} holds nothing but a plane or a few points, which most models fit alike. "
        "Crop a larger region, so that it holds the whole object."
    )


def prepare_crop(points: np.ndarray, name: str, up: np.ndarray | None, tolerance: float | None, seed: int) -> Crop:
    """`up` is given if the scan stands upright."""
    rng = np.random.default_rng(seed)
    origin = np.median(points[:: len(points) // 1024 + 1], axis=0).astype(np.float64)
    points = without_isolated((points[rng.permutation(len(points))[:MOST_POINTS]] - origin).astype(np.float32))
    size = float(np.sqrt(points.var(axis=0, dtype=np.float64).sum()))
    if not size or len(points) < FEWEST:
        raise _nothing_to_identify(name)
    spacing = sampling_gap(points, L2)
    cell = max(CELL * size, CELL_GAPS * spacing, 1e-30)
    even, normals, flatness = thin(points, cell)
    noise = 1.5 * noise_of(build_surface(points, 3 * cell, NO_PLANE), points)
    tolerance = tolerance or max(TOLERANCE * size, NOISES * noise, spacing)
    tolerance = min(max(tolerance, 1e-6 * size), 1e6 * size)  # Beyond these, nothing changes but overflows.
    thickness = max(NOISES * noise, LEAST_THICKNESS * size)
    if len(even) < FEWEST or np.mean(np.abs(heights_over(fitted_plane(even)[None], even)) <= thickness) > BARE:
        raise _nothing_to_identify(name)
    planes = find_backdrop(even, normals, thickness, up, rng)
    is_backdrop = (np.abs(heights_over(planes, even)) < thickness).any(axis=0)
    return Crop(
        origin=origin,
        points=even,
        normals=normals,
        flatness=flatness,
        worths=np.where(is_backdrop, PLANE_WORTH, 1).astype(np.float32),
        planes=planes,
        floor=None if up is None else next(iter(planes[planes[:, :3] @ up > 0.5]), None),
        cell=cell,
        size=size,
        tolerance=tolerance,
    )


def _largest_piece(points: np.ndarray, cell: float) -> np.ndarray:
    """The most points that hang together across gaps of a few cells."""
    cells = np.floor(points / (GAP * cell)).astype(np.int64) @ (1 << 42, 1 << 21, 1)
    keys, members = np.unique(cells, return_inverse=True)
    around = keys[:, None] + (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ (1 << 42, 1 << 21, 1)
    places = keys.searchsorted(around).clip(0, len(keys) - 1)
    neighbours = np.where(keys[places] == around, places, np.arange(len(keys))[:, None])
    pieces = np.arange(len(keys))
    while ((lowest := pieces[neighbours].min(axis=1)) < pieces).any():
        pieces = lowest[lowest]
    return points[pieces[members] == np.bincount(pieces[members]).argmax()]
