"""The public calls on one pair of clouds."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cloudindex.base.cloud import SPATIAL, as_array, check_dimension
from cloudindex.base.flags import option
from cloudindex.base.metric import point_metric
from cloudindex.base.options import (
    MAX_SAMPLES,
    check_choice,
    check_integer,
    check_nonnegative,
    is_path,
    thread_count,
)
from cloudindex.base.types import CloudLike, Direction, Metric, Reduction
from cloudindex.distance.approximate import approximate_neighbours, hashing_may_pay
from cloudindex.distance.crude import Hashing
from cloudindex.distance.estimate import EstimateOptions, estimate_sum
from cloudindex.distance.exact import BlockedCloud, common_type, is_streamed, neighbours, summed_distance
from cloudindex.distance.objective import Objective, check_objective
from cloudindex.distance.tree_pairs import useful_threads
from cloudindex.errors import ArgumentError, OptionError
from cloudindex.hashing.families import FAMILIES
from cloudindex.kernels.threads import thread_team
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.door import Remarks
from cloudindex.readers.sources import columns_of_streamed, take_cloud
from cloudindex.transport.solve import DEFAULT_EPS, LEAST_EPS, Masses, bounds, check_size

DEFAULT_SAMPLES = 100


@dataclass(frozen=True)
class Estimate:
    """An estimated Chamfer distance. `float` gives its value.

    Attributes
    ----------
    value : float
        It is unbiased.
    stderr : float
        Its standard error, or 0 if it is exact.
    samples : int
        The samples taken in a direction.
    """

    value: float
    stderr: float
    samples: int

    def __float__(self) -> float:
        return self.value


def _cloud(value: Any, name: str, keep_rows: bool) -> BlockedCloud:
    options = ReadOptions()
    if is_streamed(value):
        return BlockedCloud(value, name, columns_of_streamed(value, name, options))
    cloud = take_cloud(value, name, options)
    if keep_rows and cloud.dropped and not is_path(value):
        raise ArgumentError(
            f"{name} has rows with NaN or infinity, and its rows must keep their places. Drop them first."
        )
    name = str(value) if is_path(value) else name
    return BlockedCloud(Remarks().log(name, cloud), name)


def _pair(a: Any, b: Any, keep_rows: bool) -> tuple[BlockedCloud, BlockedCloud]:
    """Both clouds, checked. With `keep_rows`, the caller will refer to their points by row."""
    first = _cloud(a, "a", keep_rows)
    second = _cloud(b, "b", keep_rows)
    check_dimension(second.shape, "b", first.shape[1], "a")
    return first, second


def _checked_weights(weights: Any, cloud: BlockedCloud, name: str) -> np.ndarray | None:
    if weights is None:
        return None
    array = as_array(weights, "weights").astype(np.float64)
    if array.shape != (len(cloud),):
        raise ArgumentError(
            f"weights has shape {array.shape}, but {name} has {len(cloud):,} points. Give one weight a point."
        )
    if not 0 <= array.min() <= array.max() <= 1e100 or not array.any():
        raise ArgumentError(f"The weights of {name} must be finite, not negative, and not all 0.")
    return array


def _halves(
    a: Any, b: Any, objective: Objective, weights: Any
) -> Iterator[tuple[BlockedCloud, BlockedCloud, np.ndarray | None, float]]:
    """For each direction: its source, its target, the source's weights, and what its sum is divided by."""
    wanted = objective.forward, objective.backward
    clouds = _pair(a, b, keep_rows=weights is not None)
    if not (isinstance(weights, tuple | list) and len(weights) == 2 and not isinstance(weights[0], numbers.Real)):
        weights = (weights, None) if objective.forward else (None, weights)
    checked = [_checked_weights(*side) for side in zip(weights, clouds, "ab", strict=True)]
    for side, own in enumerate(checked):
        if wanted[side]:
            mass = len(clouds[side]) if own is None else float(own.sum())
            yield clouds[side], clouds[1 - side], own, 1.0 if objective.summed else mass


def chamfer(
    a: CloudLike,
    b: CloudLike,
    *,
    metric: Metric = "l1",
    direction: Direction = "both",
    reduction: Reduction = "mean",
    weights: ArrayLike | tuple[ArrayLike | None, ArrayLike | None] | None = None,
    max_distance: float | None = None,
) -> float:
    """Compute the exact Chamfer distance between two clouds.

    Parameters
    ----------
    a, b : array-like of shape (n, d), or path
        Two clouds or files. A memory map or a Zarr array is read in blocks, so it may be larger than memory.
    metric : {"l1", "l2", "sqeuclidean"}
        The distance between two points.
    direction : {"both", "forward", "backward"}
        "forward" goes from each point of `a` to `b`, "backward" the other way, and "both" adds the two.
    reduction : {"mean", "sum"}
        How the points' distances are combined in each direction.
    weights : array-like of shape (n,), or a pair of them, optional
        One weight for each point of `a` (of `b`, if the direction is backward), or a pair for both, of which one
        may be None. The mean is then the weighted mean.
    max_distance : float, optional
        No point counts for more than this: the truncated Chamfer distance. With "sqeuclidean" it is a square too.

    Returns
    -------
    float
        In the clouds' units, or their square for "sqeuclidean".

    Raises
    ------
    CloudIndexError
        If an argument is wrong or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> cloudindex.chamfer([[0, 0]], [[3, 4]], metric="l2")
    10.0
    """
    objective = check_objective(point_metric(metric), direction, reduction, max_distance)
    threads = thread_count(None)
    halves = list(_halves(a, b, objective, weights))
    # Small clouds cannot afford to wake the helpers for each step.
    points, dimension = max(source.shape for source, *_ in halves)
    with thread_team(useful_threads(threads, points) if dimension <= SPATIAL else 1):
        sums = [summed_distance(source, target, own, objective.metric, threads) for source, target, own, _ in halves]
    total = 0.0
    divisor = 1.0
    for half, (_, _, own, mass) in zip(sums, halves, strict=True):
        # One division at the end, as in a search, so that equal means are equal. Weights might overflow it.
        total, divisor = (
            (total * mass + half * divisor, divisor * mass) if own is None else (total + half / mass * divisor, divisor)
        )
    return total / divisor


def estimate_chamfer(
    a: CloudLike,
    b: CloudLike,
    *,
    samples: int | None = None,
    eps: float | None = None,
    sampling: Literal["importance", "uniform"] = "importance",
    seed: int = 0,
    metric: Metric = "l1",
    direction: Direction = "both",
    reduction: Reduction = "mean",
    weights: ArrayLike | tuple[ArrayLike | None, ArrayLike | None] | None = None,
    hashing: Literal["grid", "pstable", "simhash", "embedded"] | None = None,
    repetitions: int = 1,
    window: int = 1,
) -> Estimate:
    """Estimate the Chamfer distance without bias, by importance sampling.

    Parameters
    ----------
    a, b : array-like of shape (n, d), or path
        Two clouds or files. A memory map or a Zarr array is read in blocks, so it may be larger than memory.
    samples : int, optional
        Points sampled in each direction: 100, unless this or `eps` is given.
    eps : float, optional
        Sample until the value is within 1 ± eps with 99% probability.
    sampling : {"importance", "uniform"}
        "uniform" is the baseline, which misses outliers.
    seed : int
        Fixes all random choices.
    metric, direction, reduction, weights
        As in `chamfer`.
    hashing : {"grid", "pstable", "simhash", "embedded"}, optional
        The hash family that gives the crude distances. "grid" by default.
    repetitions : int
        Independent hashes at each scale.
    window : int
        Points compared in each cell.

    Returns
    -------
    Estimate
        The exact distance, where that is cheaper.

    Raises
    ------
    CloudIndexError
        If an argument is wrong or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import numpy as np, cloudindex
    >>> a, b = np.random.default_rng(0).random((2, 5000, 8))
    >>> abs(cloudindex.estimate_chamfer(a, b, eps=0.05).value / cloudindex.chamfer(a, b) - 1) < 0.05
    True
    """
    objective = check_objective(point_metric(metric), direction, reduction)
    rng = np.random.default_rng(check_integer("seed", seed, 0))
    uniform = check_choice("sampling", sampling, ("importance", "uniform")) == "uniform"
    if eps is None:
        samples = DEFAULT_SAMPLES if samples is None else check_integer("samples", samples, most=MAX_SAMPLES)
    elif samples is not None or uniform:
        raise OptionError(
            f"{option('eps')} chooses the samples itself, and needs importance sampling. "
            f"Leave out {option('samples')} and sampling."
        )
    elif not 0 < check_nonnegative("eps", eps) < 1:
        raise OptionError(f"{option('eps')} is {eps!r}. Use a share between 0 and 1, such as 0.05.")
    crude = Hashing(
        FAMILIES[check_choice("hashing", "grid" if hashing is None else hashing, tuple(FAMILIES))],
        None,
        check_integer("repetitions", repetitions, most=1024),
        check_integer("window", window, most=1 << 30),
    )
    options = EstimateOptions(objective.metric, samples, eps, None if uniform else crude, thread_count(None))
    halves = _halves(a, b, objective, weights)
    sums = [(estimate_sum(source, target, own, options, rng), mass) for source, target, own, mass in halves]
    return Estimate(
        sum(half.value / mass for half, mass in sums),
        math.sqrt(sum(half.variance / mass**2 for half, mass in sums)),
        max(half.samples for half, _ in sums),
    )


def nearest_points(
    a: CloudLike, b: CloudLike, *, metric: Metric = "l1", eps: float = 0.0
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Find each point of `a`'s nearest neighbour in `b`.

    Parameters
    ----------
    a, b : array-like of shape (n, d), or path
        Two clouds or files. A memory map or a Zarr array is read in blocks, so it may be larger than memory.
    metric : {"l1", "l2", "sqeuclidean"}
        The distance between two points.
    eps : float
        Above 0, each neighbour is within 1 + eps of the nearest with a probability above 99%.

    Returns
    -------
    distances : float64 array of shape (n,)
        One for each point of `a`.
    rows : int64 array of shape (n,)
        Each neighbour's row in `b`.

    Raises
    ------
    CloudIndexError
        If an argument is wrong or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> cloudindex.nearest_points([[3, 3]], [[0, 0], [3, 4]])
    (array([1.]), array([1]))
    """
    pointwise = point_metric(metric)
    eps = check_nonnegative("eps", eps)
    threads = thread_count(None)
    source, target = _pair(a, b, keep_rows=True)
    parts = []
    rng = np.random.default_rng(0)
    for _, points in source.blocks():
        # The exact search is often the faster, and a streamed cloud is best read only once.
        if (
            eps == 0
            or target.streamed
            or not hashing_may_pay(len(points), len(target), target.shape[1], pointwise, eps)
        ):
            parts.append(neighbours(points, target, pointwise, threads))
        else:
            parts.append(
                approximate_neighbours(*common_type(points, target.rows(0, len(target))), pointwise, eps, rng, threads)
            )
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def emd(a: CloudLike, b: CloudLike, *, metric: Metric = "l2", eps: float = DEFAULT_EPS) -> float:
    """Compute the earth mover's distance: the least mean cost of moving one cloud's mass onto the other's.

    Each cloud has a mass of 1, which its points share evenly. Their numbers may differ.

    Parameters
    ----------
    a, b : array-like of shape (n, d), or path
        Two clouds or files, of up to 17,000 points each. It takes 4 bytes of memory for each pair of points.
    metric : {"l1", "l2", "sqeuclidean"}
        The cost of moving mass from one point to another.
    eps : float
        The error that is allowed, as a share of the distance. The least is 1e-6.

    Returns
    -------
    float
        The cost of a real plan, so it is never below the true distance. A lower bound proves that it is at most
        1 + eps times that.

    Raises
    ------
    CloudIndexError
        If an argument is wrong, a cloud is too large or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> cloudindex.emd([[0, 0], [0, 0]], [[0, 0], [3, 4]])
    2.5
    """
    pointwise = point_metric(metric)
    if isinstance(eps, bool) or not isinstance(eps, numbers.Real) or not LEAST_EPS <= float(eps) < math.inf:
        raise OptionError(f"{option('eps')} is {eps!r}. Use a share of {LEAST_EPS:g} or more, such as 0.01.")
    clouds = _pair(a, b, keep_rows=False)
    for cloud, given, name in zip(clouds, (a, b), "ab", strict=True):
        check_size(len(cloud), str(given) if is_path(given) else name)
    first, second = (Masses(cloud.rows(0, len(cloud))) for cloud in clouds)
    *_, last = bounds(first, second, pointwise, float(eps))
    return last.upper
