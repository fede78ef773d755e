"""The public calls on one pair of clouds. docs/interface.md describes their options."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL, as_array, check_dimension
from cloudindex.base.options import (
    MAX_SAMPLES,
    REDUCTIONS,
    choice,
    is_path,
    metric_code,
    nonnegative,
    sides,
    thread_count,
    whole,
)
from cloudindex.distance.approximate import near_neighbours
from cloudindex.distance.crude import FAMILIES, Hashing
from cloudindex.distance.estimate import Plan, estimate_sum
from cloudindex.distance.exact import Cloud, common_type, neighbours, summed_distance
from cloudindex.errors import ArgumentError, OptionError

DEFAULT_SAMPLES = 100


@dataclass(frozen=True)
class Estimate:
    """An unbiased `value`, its standard error, and the samples taken in a direction. `stderr` is 0 if it is exact."""

    value: float
    stderr: float
    samples: int

    def __float__(self) -> float:
        return self.value


def _cloud(value: Any, name: str) -> Cloud:
    if is_path(value):
        from cloudindex.readers.files import read_cloud

        return Cloud(read_cloud(value), str(value))
    return Cloud(value, name)


def _pair(a: Any, b: Any) -> tuple[Cloud, Cloud]:
    first, second = _cloud(a, "a"), _cloud(b, "b")
    check_dimension(second.shape, "b", first.shape[1], "a")
    return first, second


def _checked_weights(weights: Any, cloud: Cloud, name: str) -> np.ndarray | None:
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
    a: Any, b: Any, direction: Any, reduction: Any, weights: Any
) -> Iterator[tuple[Cloud, Cloud, np.ndarray | None, float]]:
    """For each direction: its source, its target, the source's weights, and what its sum is divided by."""
    wanted, summed = sides(direction), choice("reduction", reduction, REDUCTIONS) == "sum"
    clouds = _pair(a, b)
    if not (isinstance(weights, tuple | list) and len(weights) == 2 and not isinstance(weights[0], numbers.Real)):
        weights = (None, weights) if direction == "backward" else (weights, None)
    checked = [_checked_weights(*side) for side in zip(weights, clouds, "ab", strict=True)]
    for side, own in enumerate(checked):
        if wanted[side]:
            mass = len(clouds[side]) if own is None else float(own.sum())
            yield clouds[side], clouds[1 - side], own, 1.0 if summed else mass


def chamfer(
    a: Any, b: Any, *, metric: str = "l1", direction: str = "both", reduction: str = "mean", weights: Any = None
) -> float:
    """The exact Chamfer distance between two (n, d) array-likes or files.

    `weights` has one weight for each point of `a`, or is a pair for `a` and `b`. Memory maps and
    Zarr arrays are read in blocks.
    """
    code, threads = metric_code(metric), thread_count(None)
    halves = _halves(a, b, direction, reduction, weights)
    return sum(summed_distance(source, target, own, code, threads) / mass for source, target, own, mass in halves)


def estimate_chamfer(
    a: Any,
    b: Any,
    *,
    samples: int | None = None,
    eps: float | None = None,
    sampling: str = "importance",
    seed: int = 0,
    metric: str = "l1",
    direction: str = "both",
    reduction: str = "mean",
    weights: Any = None,
    hashing: str | None = None,
    repetitions: int = 1,
    window: int = 1,
) -> Estimate:
    """An unbiased estimate of `chamfer`, from `samples` points a direction (100 unless given).

    With `eps` instead, it samples until the value is within 1 ± eps with 99% probability, or gives the
    exact one if that is cheaper. The last three options tune the crude step.
    """
    code, rng = metric_code(metric), np.random.default_rng(whole("seed", seed, 0))
    uniform = choice("sampling", sampling, ("importance", "uniform")) == "uniform"
    if eps is None:
        samples = DEFAULT_SAMPLES if samples is None else whole("samples", samples, most=MAX_SAMPLES)
    elif samples is not None or uniform:
        raise OptionError(
            "eps chooses the samples itself, and needs importance sampling. Leave out samples and sampling."
        )
    elif not 0 < nonnegative("eps", eps) < 1:
        raise OptionError(f"eps is {eps!r}. Use a share between 0 and 1, such as 0.05.")
    crude = Hashing(
        FAMILIES[choice("hashing", "grid" if hashing is None else hashing, tuple(FAMILIES))],
        None,
        whole("repetitions", repetitions, most=1024),
        whole("window", window, most=1 << 30),
    )
    plan = Plan(code, samples, eps, None if uniform else crude, thread_count(None))
    halves = _halves(a, b, direction, reduction, weights)
    sums = [(estimate_sum(source, target, own, plan, rng), mass) for source, target, own, mass in halves]
    return Estimate(
        sum(half.value / mass for half, mass in sums),
        math.sqrt(sum(half.variance / mass**2 for half, mass in sums)),
        max(half.samples for half, _ in sums),
    )


def nearest_points(a: Any, b: Any, *, metric: str = "l1", eps: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """For each point of `a`, its distance to `b` and its neighbour's row in `b`, as two arrays.

    With `eps` above 0, each neighbour is within 1 + eps of the nearest with a probability above 99%.
    """
    code, eps, threads = metric_code(metric), nonnegative("eps", eps), thread_count(None)
    source, target = _pair(a, b)
    parts, rng = [], np.random.default_rng(0)
    for _, points in source.blocks():
        # In few dimensions a tree is exact and faster, and a streamed cloud is best read only once.
        if eps == 0 or source.shape[1] <= SPATIAL or target.streamed:
            parts.append(neighbours(points, target, code, threads))
        else:
            parts.append(near_neighbours(*common_type(points, target.rows(0, len(target))), code, eps, rng, threads))
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
