"""The public call that aligns one pair of clouds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cloud import check_dimension
from cloudindex.base.metric import point_metric
from cloudindex.base.options import check_integer
from cloudindex.base.types import Align, CloudLike, Direction, Metric, Reduction, Up
from cloudindex.distance.exact import BlockedCloud, share_within
from cloudindex.pairs import chamfer
from cloudindex.readers.base import Cloud, ReadOptions
from cloudindex.readers.sources import one_cloud
from cloudindex.search.memory import nearest_pose
from cloudindex.search.parameters import search_parameters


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
) -> Registration:
    """Find the pose that moves one cloud onto another, with no first guess.

    It seeks the least Chamfer distance. The best pose is searched for, not proven.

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
    if parameters.alignment is None:
        checked: Any = Cloud(query), Cloud(cloud)
        distance = chamfer(*checked, metric=metric, direction=direction, reduction=reduction, max_distance=max_distance)
        if not pointwise.is_truncated:
            return Registration(np.eye(4), distance)
        overlap = share_within(BlockedCloud(query, "fixed"), BlockedCloud(cloud, "moving"), pointwise, 1)
        return Registration(np.eye(4), distance, overlap)
    found = nearest_pose(query, cloud, parameters)
    assert found.transforms is not None
    overlaps = found.overlaps
    return Registration(
        found.transforms[0], float(found.distances[0]), None if overlaps is None else float(overlaps[0])
    )
