"""How well each candidate explains a crop. docs/scans.md gives the cost in words."""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.options import Alignment
from cloudindex.alignment.overlap_fit import rarities
from cloudindex.alignment.pose import SHIFT, as_poses, matrices_of
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES
from cloudindex.search.collection import Collection
from cloudindex.search.crops.backdrop import heights_over
from cloudindex.search.crops.candidates import Candidates
from cloudindex.search.crops.contacts import OUTLINE, Contacts, Sample, find_contacts
from cloudindex.search.crops.crop import Crop
from cloudindex.search.crops.sight import hiding_shares, sight_of

JUDGED = 2048  # Of the crop's points.
CANDIDATES_A_CALL = 256  # Between two returns to Python, where Ctrl-C is noticed.
CLEAN = 0.985  # If a model has this share of the points within the tolerance, there is no clutter.
CLEAN_WIDTH = 2.0  # Tolerances at which a point then earns nothing. With less, noise decides among like models.
WIDTH = 0.7  # The same amid clutter. With more, a larger model earns by passing near it.
OUTSIDE = 1.1  # Times the crop's radius: where no part of the object should be.
HIDING = 2.5  # How fast credit falls with the share of a model that would have hidden the crop.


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


def _in_blocks(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values.reshape(-1, LANES, 3).mT)


def _from_blocks(blocks: np.ndarray) -> np.ndarray:
    return blocks.mT.reshape(len(blocks), -1, 3)


def _plausibility(crop: Crop, outlines: np.ndarray) -> np.ndarray:
    """Less than 1 for a model that reaches through a floor or a wall, out of the crop, or before what was seen."""
    middle = (crop.points.min(axis=0) + crop.points.max(axis=0)) / 2
    is_outside = (
        np.linalg.norm(outlines - middle, axis=2) > OUTSIDE * np.linalg.norm(crop.points - middle, axis=1).max()
    )
    is_behind = (heights_over(crop.planes, outlines.reshape(-1, 3)) < -2 * crop.tolerance).any(axis=0)
    possible = 1 - (is_outside | is_behind.reshape(is_outside.shape)).mean(axis=1)
    sight = sight_of(crop)
    return possible if sight is None else possible * np.exp(-HIDING * hiding_shares(sight, outlines, crop.tolerance))


def judge(collection: Collection, crop: Crop, candidates: Candidates, alignment: Alignment, threads: int) -> Judged:
    """Settle the candidates on the crop, and measure them."""
    rows, transforms = candidates
    taken = min(len(crop.points) // LANES * LANES, JUDGED)
    points, normals = crop.points[:taken], crop.normals[:taken]
    sample = Sample(
        points=_in_blocks(points),
        normals=_in_blocks(normals),
        weights=(crop.worths * np.sqrt(crop.flatness))[:taken],
        tolerance=crop.tolerance,
        size=crop.size,
        is_free=alignment.free_parameters(stored=False),
    )
    origins = collection.column("origins")[rows, :, None]
    contacts = Contacts(
        poses=as_poses(transforms[:, :3, :3], transforms[:, :3, 3] + (transforms[:, :3, :3] @ origins)[:, :, 0]),
        points=np.empty((len(rows), taken // LANES, 3, LANES), np.float32),
        outlines=np.empty((len(rows), OUTLINE, 3, LANES), np.float32),
        spacings=np.empty(len(rows)),
    )
    for start in range(0, len(rows), CANDIDATES_A_CALL):
        for run, addresses in collection.batches(rows[start : start + CANDIDATES_A_CALL], ("points", "boxes")):
            own = slice(start + run.start, start + run.stop)
            out = Contacts(*(column[own] for column in contacts))
            run_parallel(threads, find_contacts, sample, addresses, collection.column("counts")[rows[own]], out)
    transforms = transforms.copy()
    transforms[:, :3, :3] = matrices_of(contacts.poses)
    transforms[:, :3, 3] = contacts.poses[:, SHIFT:] - (transforms[:, :3, :3] @ origins)[:, :, 0]
    offsets = ((_from_blocks(contacts.points) - points) / crop.tolerance).clip(-1e6, 1e6)
    across = np.einsum("cpa,pa->cp", offsets, normals)
    along = np.sqrt((np.einsum("cpa,cpa->cp", offsets, offsets) - across**2).clip(0))
    spacings = contacts.spacings / crop.tolerance
    # A gap between a model's points is no misfit.
    misfits = np.hypot(across, (along - spacings[:, None].astype(np.float32)).clip(0))
    return Judged(rows, transforms, misfits, spacings, _from_blocks(contacts.outlines))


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
