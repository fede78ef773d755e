"""How well each candidate explains a crop. docs/scans.md gives the cost in words."""

from typing import NamedTuple

import numpy as np

from cloudindex.kernels.memory import view_at
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES
from cloudindex.poses.crops.backdrop import heights_over
from cloudindex.poses.crops.crop import Crop
from cloudindex.poses.crops.sight import hiding_shares, sight_of
from cloudindex.poses.fit.planes import Planes, fit_to_planes
from cloudindex.poses.geometry.patches import spacing_of
from cloudindex.poses.geometry.pose import (
    SHIFT,
    as_poses,
    as_transforms,
    in_blocks,
    matrices_of,
)
from cloudindex.poses.geometry.surface import rarities
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import batches
from cloudindex.search.parameters import SearchParameters

JUDGED = 2048  # Of the crop's points.
CANDIDATES_A_CALL = 256  # Between two returns to Python, where Ctrl-C is noticed.
CLEAN = 0.985  # If a model has this share of the points within the tolerance, there is no clutter.
CLEAN_WIDTH = 2.0  # Tolerances at which a point then earns nothing. With less, noise decides among like models.
WIDTH = 0.7  # The same amid clutter. With more, a larger model earns by passing near it.
OUTSIDE = 1.1  # Times the crop's radius: where no part of the object should be.
HIDING = 2.5  # How fast credit falls with the share of a model that would have hidden the crop.
FITTED_BLOCKS = 32  # Of the crop's points. More settle a pose closer, and take longer.
WIDEST = 2.0  # Tolerances within which a point pulls at first. That narrows to `WIDTH`.
SAMPLED_GAP = 0.5  # How far a random point is from the next, in spacings.
OUTLINE = 192  # Points of a model that show where it reaches.


class Judged(NamedTuple):
    """Settled candidates, with all that their costs depend on."""

    rows: np.ndarray
    transforms: np.ndarray
    misfits: np.ndarray
    """From each of the crop's first points to each model's surface, in tolerances."""
    spacings: np.ndarray
    """Of each model's points, in tolerances."""
    outlines: np.ndarray
    """A sample of each model's points, where they lie in the crop."""

    @property
    def is_clean(self) -> bool:
        """Whether one of them explains the whole crop."""
        return bool((self.misfits < 1).mean(axis=1).max() >= CLEAN)


def _plausibility(crop: Crop, outlines: np.ndarray) -> np.ndarray:
    """Less than 1 for a model that reaches through a floor or a wall, out of the crop, or before what was seen."""
    middle = (crop.points.min(axis=0) + crop.points.max(axis=0)) / 2
    is_outside = (
        np.linalg.norm(outlines - middle, axis=2) > OUTSIDE * np.linalg.norm(crop.points - middle, axis=1).max()
    )
    is_behind = (heights_over(crop.planes, outlines.reshape(-1, 3)) < -2 * crop.tolerance).any(axis=0)
    possible = np.asarray(1 - (is_outside | is_behind.reshape(is_outside.shape)).mean(axis=1))
    sight = sight_of(crop)
    return possible if sight is None else possible * np.exp(-HIDING * hiding_shares(sight, outlines, crop.tolerance))


def judge(
    collection: Collection, crop: Crop, rows: np.ndarray, transforms: np.ndarray, parameters: SearchParameters
) -> Judged:
    """Settle some candidates on the crop, and measure them. Rows may repeat.

    A scan sees one face of a board where a model has two, so the crop's normals are the steadier ones.
    """
    assert parameters.alignment
    taken = min(len(crop.points) // LANES * LANES, JUDGED)
    points, normals, weights = crop.points[:taken], crop.normals[:taken], (crop.worths * np.sqrt(crop.flatness))[:taken]
    is_free = parameters.alignment.free_parameters(stored=False)
    cutoffs = WIDEST * crop.tolerance, WIDTH * crop.tolerance
    planes = Planes(in_blocks(points), in_blocks(normals), weights, FITTED_BLOCKS, cutoffs, crop.size, is_free)
    origins, counts = collection.column("origins")[rows], collection.column("counts")[rows]
    poses = as_poses(
        transforms[:, :3, :3], transforms[:, :3, 3] + (transforms[:, :3, :3] @ origins[:, :, None])[:, :, 0]
    )
    met, outlines = np.empty((len(rows), *planes.points.shape), np.float32), np.empty((len(rows), OUTLINE, 3))
    spacings = np.empty(len(rows))
    for run, trees in batches(collection, rows, ("points", "boxes"), np.full(len(rows), 1 / CANDIDATES_A_CALL), 1):
        run_parallel(parameters.threads, fit_to_planes, planes, trees, counts[run], poses[run], met[run])
        for place, (start, count) in enumerate(zip(trees[:, 0].tolist(), counts[run].tolist(), strict=True), run.start):
            blocks, drawn = (
                view_at(start, ((count + 15) // LANES, 3, LANES), np.float32),
                np.arange(OUTLINE) * count // OUTLINE,
            )
            outlines[place] = blocks[drawn // LANES, :, drawn % LANES]
            spacings[place] = SAMPLED_GAP * spacing_of(start, count) / crop.tolerance
    outlines = outlines @ matrices_of(poses).mT + poses[:, None, SHIFT:]
    transforms, nearest = as_transforms(poses, origins, np.zeros(3)), met.mT.reshape(len(rows), -1, 3)
    offsets = ((nearest - points) / crop.tolerance).clip(-1e6, 1e6)
    across = np.einsum("cpa,pa->cp", offsets, normals)
    aside = np.sqrt((np.einsum("cpa,cpa->cp", offsets, offsets) - across**2).clip(0))
    # A gap between a model's points is no misfit.
    misfits = np.hypot(across, (aside - spacings[:, None].astype(np.float32)).clip(0))
    return Judged(rows, transforms, misfits, spacings, outlines)


def costs_of(judged: Judged, crop: Crop) -> np.ndarray:
    """From 0, for a model on which every point of the crop lies, to 1."""
    if judged.is_clean:
        costs = np.square(judged.misfits / CLEAN_WIDTH).clip(0, 1).mean(axis=1, dtype=np.float64)
    else:
        worths = (crop.worths * rarities(crop.normals, crop.normals[crop.worths == crop.worths.max()]))[
            : judged.misfits.shape[1]
        ]
        explained = np.average((1 - judged.misfits / WIDTH).clip(0), axis=1, weights=worths)
        # A sparse model's gaps are forgiven, and so are more chance contacts.
        costs = 1 - explained * _plausibility(crop, judged.outlines) / (1 + judged.spacings)
    return np.nan_to_num(costs, nan=1).clip(0, 1)
