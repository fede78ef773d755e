"""Where a crop was seen from, if it is one depth image. A model cannot lie between the camera and what that saw."""

from typing import NamedTuple

import numpy as np

from cloudindex.poses.crops.crop import Crop

DIRECTIONS = 150  # Tried over a hemisphere, and a third as many again around the best.
SAMPLED = 2000  # Points that choose among them.
MOST_PIXELS = 1000  # Along a side.
LAYERED = 0.07  # If this share of the points lie behind others, the crop was joined from several views.
CLEAR = 2.5  # Tolerances by which a point must be in front of the image to hide it.


class Sight(NamedTuple):
    """A depth image of a crop."""

    axes: np.ndarray
    """As rows: across the image twice, in pixels, and then toward the camera."""
    corner: np.ndarray
    nearest: np.ndarray
    """How near the camera the crop is in each pixel and those around it, or infinity where it shows nothing."""


def _axes_toward(directions: np.ndarray) -> np.ndarray:
    across = np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack([across, np.cross(directions, across), directions], axis=1)


def _widest(points: np.ndarray, pixel: float, directions: np.ndarray) -> np.ndarray:
    """The direction from which the points fill most pixels. From the camera's, none hides another."""
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    places = np.floor(_axes_toward(directions)[:, :2].astype(np.float32) @ points.T / np.float32(pixel))
    pixels = np.sort(places[:, 0] * 4096 + places[:, 1], axis=1)
    return directions[np.count_nonzero(np.diff(pixels, axis=1), axis=1).argmax()]


def _pixels(axes: np.ndarray, corner: np.ndarray, shape: tuple[int, ...], points: np.ndarray) -> tuple[np.ndarray, ...]:
    places = np.nan_to_num(points @ axes[:2].T - corner).clip(0, np.array(shape) - 1).astype(np.int64)
    return places[..., 0], places[..., 1]


def sight_of(crop: Crop) -> Sight | None:
    """None if the crop is no single view, or has no floor or wall to tell its front from its back."""
    if not len(crop.planes):
        return None
    points = crop.points[:SAMPLED]
    pixel = 1.5 * crop.cell * np.sqrt(len(crop.points) / len(points))
    heights = (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(DIRECTIONS))
    toward = _widest(points, pixel, np.column_stack([around.real, around.imag, heights]))
    toward = _widest(points, pixel, toward + np.random.default_rng(0).normal(0, 0.1, (DIRECTIONS // 3, 3)))
    (axes,) = _axes_toward(toward[None] * np.copysign(1, toward @ crop.planes[0, :3]))
    axes[:2] /= max(crop.cell, np.ptp(crop.points, axis=0).sum() / MOST_PIXELS)
    places, depths = crop.points @ axes[:2].T, crop.points @ axes[2]
    corner = places.min(axis=0) - 2
    image = np.full(np.ptp(places, axis=0).astype(np.int64) + 5, -np.inf)
    pixels = _pixels(axes, corner, image.shape, crop.points)
    np.maximum.at(image, pixels, depths)
    if np.mean(image[pixels] - depths > 5 * crop.cell) > LAYERED:
        return None
    nearest = np.max([np.roll(image, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)], axis=0)
    return Sight(axes, corner, np.where(image > -np.inf, nearest, np.inf))


def hiding_shares(sight: Sight, outlines: np.ndarray, tolerance: float) -> np.ndarray:
    """The share of each of some clouds (clouds, points, 3) that would have hidden what the camera saw."""
    nearest = sight.nearest[_pixels(sight.axes, sight.corner, sight.nearest.shape, outlines)]
    return np.mean(outlines @ sight.axes[2] > nearest + CLEAR * tolerance, axis=1)
