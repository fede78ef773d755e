"""The public call that aligns one pair of clouds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cloudindex.base.cloud import check_dimension, transformed
from cloudindex.base.metric import point_metric
from cloudindex.base.options import check_integer
from cloudindex.base.text import warn
from cloudindex.base.types import Align, CloudLike, Direction, Metric, Reduction, Up
from cloudindex.distance.exact import share_within
from cloudindex.errors import ArgumentError
from cloudindex.pairs import chamfer
from cloudindex.readers.base import Cloud, ReadOptions
from cloudindex.readers.sources import one_cloud
from cloudindex.search.parameters import search_parameters

ROUNDED = 0.05  # The share by which a guess's numbers may be off, as when they were typed.
LARGEST = 1e15


@dataclass(frozen=True, eq=False)
class Registration:
    """The pose that `register` found.

    Attributes
    ----------
    transform : float64 array of shape (4, 4)
        It moves `moving` onto `fixed`: `moving @ t[:d, :d].T + t[:d, 3]` for d-dimensional points.
    distance : float
        The exact Chamfer distance between `fixed` and the moved cloud.
    overlap : float or None
        With `max_distance`, the share of `fixed`'s points that are that near the moved cloud.
    """

    transform: NDArray[np.float64]
    distance: float
    overlap: float | None = None


def register(
    fixed: CloudLike,
    moving: CloudLike,
    *,
    align: Align | None = "rigid",
    up: Up = "z",
    scale: bool = False,
    mirror: bool = False,
    metric: Metric = "l1",
    direction: Direction = "both",
    reduction: Reduction = "mean",
    seed: int = 0,
    max_distance: float | None = None,
    initial: ArrayLike | None = None,
) -> Registration:
    """Find the pose that moves one cloud onto another, with or without a first guess.

    It seeks the least Chamfer distance. The best pose is searched for, not proven. Of poses that fit equally well, it
    takes the one that turns least.

    Parameters
    ----------
    fixed, moving : array-like of shape (n, d), or path
        Two clouds or files, of up to three dimensions. `fixed` plays the query of a search.
    align : {"rigid", "upright"}, or None
        Any rotation and shift; a shift and a turn about the up axis; or no movement.
    up : {"x", "y", "z"}, or a pair of them
        The up axis for "upright": one for both, or that of `fixed` and that of `moving`.
    scale : bool
        Also fit one scale, which keeps the moved cloud's size within a factor of 3 of the fixed one's.
    mirror : bool
        Also allow a reflection.
    metric, direction, reduction
        As in `chamfer(fixed, moved)`.
    seed : int
        Fixes all random choices.
    max_distance : float, optional
        No point counts for more than this, so the clouds may overlap only in part. For two scans, give two to four
        times the spacing of their points.
    initial : array-like of shape (4, 4), optional
        A first guess at the transform, which is refined and not replaced. The other options say how it may change.

    Returns
    -------
    Registration
        The transform, the distance that it reaches, and any overlap.

    Raises
    ------
    CloudIndexError
        If an argument is wrong or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> found = cloudindex.register([[5, 0], [5, 3], [4, 0]], [[0, 0], [3, 0], [0, 1]])
    >>> found.distance < 1e-5, found.transform[:2].round().astype(int).tolist()
    (True, [[0, -1, 0, 5], [1, 0, 0, 0]])
    """
    options = dict(locals(), k=1)
    reading = ReadOptions(seed=check_integer("seed", seed, 0))
    query = one_cloud(fixed, "fixed", reading)
    cloud = one_cloud(moving, "moving", reading)
    check_dimension(cloud.shape, "moving", query.shape[1], "fixed")
    parameters = search_parameters(options, point_metric(metric), query.shape[1], "none", threads=1)
    pointwise = parameters.objective.metric
    guess = None if initial is None else _checked_guess(initial, query.shape[1])
    if parameters.alignment is None:
        transform, placed = (np.eye(4), cloud) if guess is None else (guess, transformed(cloud, guess))
        checked: Any = Cloud(query), Cloud(placed)
        distance = chamfer(*checked, metric=metric, direction=direction, reduction=reduction, max_distance=max_distance)
        overlap = share_within(query, placed, pointwise) if pointwise.is_truncated else None
        return Registration(transform, distance, overlap)
    from cloudindex.poses import pair  # Late, as is all of the search for poses.

    if guess is None:
        found = pair.with_least_motion(query, cloud, parameters, pair.best_pose(query, cloud, parameters))
    else:
        found = pair.refined_pose(query, cloud, parameters, guess)
    assert found.transforms is not None
    if found.overlaps is None:
        return Registration(found.transforms[0], float(found.distances[0]))
    if pair.can_slide(query, transformed(cloud, found.transforms[0]), parameters):
        warn(
            "What the clouds share is about a plane, a cylinder or the like, so several poses fit equally well. "
            "To fix one, take in more of both."
        )
    return Registration(found.transforms[0], float(found.distances[0]), float(found.overlaps[0]))


def _checked_guess(initial: Any, dimension: int) -> np.ndarray:
    """A transform, less the rounding of its numbers."""
    remedy = "Give a 4 x 4 matrix of a rotation, a shift and perhaps one scale, whose last row is 0, 0, 0, 1."
    try:
        guess = np.array(initial, np.float64)
    except (TypeError, ValueError):
        raise ArgumentError(f"initial is not an array of numbers. {remedy}") from None
    if guess.shape != (4, 4):
        raise ArgumentError(f"initial has the shape {guess.shape}. {remedy}")
    if not (np.abs(guess) < LARGEST).all() or np.abs(guess[3] - (0, 0, 0, 1)).max() > 1e-6:
        raise ArgumentError(f"initial has a value that is not finite or is too large, or another last row. {remedy}")
    left, scales, right = np.linalg.svd(guess[:dimension, :dimension])
    if not np.ptp(scales) < ROUNDED * scales[0] or np.abs(guess[dimension:3, :dimension]).sum() > ROUNDED * scales[0]:
        raise ArgumentError(f"initial would stretch or flatten the cloud, or turn it out of its plane. {remedy}")
    scale = 1.0 if abs(scales.mean() - 1) < ROUNDED / 10 else scales.mean()
    exact = np.diag([scale] * 3 + [1.0])
    exact[:dimension, :dimension], exact[:dimension, 3] = scale * left @ right, guess[:dimension, 3]
    return exact
