"""One query set against some rows of a collection: the stages that the pipeline calls."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.distance.exact import BlockedCloud, nearest_in, share_within, summed_distance
from cloudindex.kernels.jit import inline, kernel
from cloudindex.search.collection import Collection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import ScreenStep

TOLERANCE = 8e-6  # A distance that rounding may have moved by more than this share is measured again.
# How far apart normalising may round two copies of a point, in float32 and in float64.
SAME_POINT = 2.0**-21, 2.0**-36
RESTORED = 2.0**-20  # Of the rounding in float32: the most that is left in what the store gives back.
NO_KERNEL = 0, 0  # The first fields of a `Stage` that Python carries out.
ROUND_SAMPLES, HASTY_SAMPLES = (48, 160, 2048), (32, 128, 2048)


@lru_cache(maxsize=32)
def draws_for(seed: int, samples: int) -> np.ndarray:
    """The uniform numbers (2 sides, samples, 2) of a round, which all candidates share."""
    return np.random.default_rng([seed, samples]).random((2, samples, 2))


@kernel
def _within_reach(lower_bounds: np.ndarray, limit: float, errors: np.ndarray) -> Any:
    """The places of the clouds whose two bounds add up to at most the limit and their error."""
    places = np.empty(len(errors), np.int64)
    count = 0
    for place in range(len(errors)):
        places[count] = place
        count += lower_bounds[place, 0] + lower_bounds[place, 1] <= limit + errors[place]
    return places[:count]


@inline
def moved_by_rounding(distance: Any, each: Any, mass: Any, is_squared: bool) -> Any:
    """How far a distance may move if each point's does by `each`. It would be `mass` if every point's were 1."""
    return each * (2 * np.sqrt(distance * mass) + each * mass if is_squared else mass)


def batches(
    collection: Collection, rows: np.ndarray, fields: tuple[str, ...], costs: np.ndarray, fewest: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of `rows` with their addresses. The costs of a run add up to about 1."""
    work = costs.cumsum()
    start = 0
    while start < len(rows):
        end = max(int(work.searchsorted(work[start] + 1)), start + fewest)
        for run, addresses in collection.batches(rows[start:end], fields):
            yield slice(start + run.start, start + run.stop), addresses
        start = end


class Comparer(ABC):
    """`rows` are the clouds that may be returned, in order. `record` is the query's, and `count` its points."""

    known: np.ndarray | None = None
    """Findings of other searches about the query and these rows. If given, this search gives its own in return."""
    points_a_sample = 16
    """A later round of estimates pays only if clouds have more points than this for each of its samples."""

    def __init__(
        self,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        record: Record,
        parameters: SearchParameters,
    ) -> None:
        self.collection = collection
        self.rows = rows
        self.parameters = parameters
        self.objective = parameters.objective
        self.metric = parameters.objective.metric
        self._record = record
        self.count = len(points)
        self.counts = collection.column("counts")
        self._most = collection.derived("most points", lambda: int(self.counts.max()))
        self._single = points.dtype == np.float32

    @abstractmethod
    def screen_steps(self) -> list[ScreenStep]:
        """The steps of the screen, cheapest first, as deep as suits all shares of the index together."""

    @abstractmethod
    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased estimates and their variances. An exact distance or a tight lower bound has `UNSAMPLED` instead."""

    @abstractmethod
    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Exact distances, but for `rounding_error`."""

    @abstractmethod
    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The query's points and a cloud's, in float64 and in one frame."""

    @abstractmethod
    def within(self, limit: float, skip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every row but `skip` that is within `limit`, or that only rounding puts beyond it, and its distance."""

    def proof_cost(self) -> float:
        """The length of a list whose estimates cost as much as `within` would."""
        return np.inf

    def longest_list(self) -> float:
        """The length from which the screen's list does not grow."""
        return np.inf

    def transforms(self, rows: np.ndarray) -> np.ndarray | None:
        """What moves each measured row onto the query, as (clouds, 4, 4), or None if clouds stay as they lie."""
        return None

    def overlaps(self, rows: np.ndarray) -> np.ndarray | None:
        """The share of the query's points within the cutoff of each measured row, or None if there is no cutoff."""
        if not self.metric.is_truncated:
            return None
        pairs = map(self.precise_pair, rows.tolist())
        return np.array([share_within(*pair, self.metric, self.parameters.threads) for pair in pairs])

    def point_rounding(self, rows: np.ndarray) -> np.ndarray:
        """How far float32 may move one point's unsquared distance, for each cloud."""
        reach, residual = (self.collection.column("rounding").take(rows, axis=0) + self._record["rounding"]).T
        return residual.astype(np.float64) + (reach < 1e-9) * 1e-16  # The squares of tiny clouds underflow.

    def rounds(self) -> tuple[int, ...]:
        """The samples of each round of estimates."""
        usual = HASTY_SAMPLES if self.parameters.is_hasty else ROUND_SAMPLES
        return (self.parameters.samples,) if self.parameters.samples else usual

    def kernels(self) -> tuple[int, list[tuple[int, ...]]]:
        """If stages need no Python: `Request.query`, and the first fields of each `Stage`."""
        return 0, []

    def combine(self, rows: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The distances, from each row's forward and backward sum."""
        return self.objective.combine(self.count, self.counts[rows], sums)

    def distance(self, query: np.ndarray, cloud: np.ndarray) -> float:
        """The exact distance between any two clouds, under this search's options."""
        pair = (BlockedCloud(query, "query"), BlockedCloud(cloud, "a stored cloud"))
        parameters = self.parameters
        sums = [
            summed_distance(pair[side], pair[1 - side], None, self.metric, parameters.threads) if wanted else 0.0
            for side, wanted in enumerate((parameters.objective.forward, parameters.objective.backward))
        ]
        return float(parameters.objective.combine(len(query), np.array([len(cloud)]), np.array([sums]))[0])

    def _masses(self, rows: np.ndarray) -> np.ndarray:
        """What the distances would be if every point's were 1."""
        return self.combine(rows, np.column_stack([np.full(len(rows), self.count), self.counts[rows]]))

    def rounding_error(self, rows: np.ndarray, distances: np.ndarray | float) -> np.ndarray:
        """How far rounding may have moved these measured distances."""
        each = self.point_rounding(rows)
        if not np.count_nonzero(each):
            return each
        return moved_by_rounding.py_func(distances, each, self._masses(rows), self.metric.is_squared)

    def copy_distance(self) -> float:
        """The most that normalising can put between the query and a copy of it."""
        if not self.parameters.normalized:
            return 0.0
        each = SAME_POINT[0] * self._record["points"].shape[1]
        return (each**2 if self.metric.is_squared else each) * (2 * self.count if self.objective.summed else 2)

    def correct_rounding(self, rows: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """`without_rounding` for some measured rows."""
        distances, errors = distances.copy(), self.rounding_error(rows, distances)
        for place in np.flatnonzero((errors > TOLERANCE * distances) | (distances <= self.copy_distance())):
            distances[place] = self.without_rounding(int(rows[place]), distances[place], errors[place])
        return distances

    def without_rounding(self, row: int, distance: float, error: float) -> float:
        """A measured distance, measured again if rounding may have moved it too far, or 0 for a copy."""
        if error > TOLERANCE * distance:
            distance = self.distance(*self.precise_pair(row))
        return 0.0 if 0 < distance <= max(self.copy_distance(), error * RESTORED) and self._is_copy(row) else distance

    def restoring_error(self, row: int, points: np.ndarray) -> np.ndarray | float:
        """How far apart storing may have put two copies of each of some points of a `precise_pair`."""
        return 0.0

    def _is_copy(self, row: int) -> bool:
        """Whether every point that counts has a twin. A mean would hide the one point that moved."""
        pair = self.precise_pair(row)
        precise = not self._single and len(self.collection.record(row)["residuals"])
        normalizing = SAME_POINT[bool(precise)] * self.parameters.normalized
        for side in np.flatnonzero([self.objective.forward, self.objective.backward]):
            own, other = pair[side], pair[1 - side]
            gaps = np.abs(own - other[nearest_in(own, other)[1]]).max(axis=1)
            if (gaps > normalizing + self.restoring_error(row, own)).any():
                return False
        return True

    def batches(self, rows: np.ndarray, fields: tuple[str, ...], points: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of `rows` with their addresses. A run has about `points` points, so that Ctrl-C is noticed soon."""
        if 0 < len(rows) * (self._most + self.count) <= points:
            return self.collection.batches(rows, fields)
        return batches(
            self.collection, rows, fields, (self.counts[rows] + self.count) / points, self.parameters.threads
        )


class BoundedComparer(Comparer):
    """A comparer with true lower bounds, by which it proves that it misses nothing."""

    @abstractmethod
    def lower_bounds(self, rows: np.ndarray, limit: float) -> np.ndarray:
        """Cheap, true lower bounds (clouds, 2) on the forward and the backward part of each distance."""

    @abstractmethod
    def measure_within(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Like `measure`, but a cloud beyond its limit may get any lower bound that is also beyond it."""

    def within(self, limit: float, skip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.delete(self.rows, self.rows.searchsorted(skip)) if len(skip) else self.rows
        if not len(rows):
            return rows, np.empty(0)
        lower_bounds = self.lower_bounds(rows, limit)
        errors = self.rounding_error(rows, limit)
        remaining = _within_reach(lower_bounds, limit * (1 + TOLERANCE), errors)
        rows = rows[remaining]
        limits = limit * (1 + TOLERANCE) + errors[remaining]
        distances = self.measure_within(rows, lower_bounds.take(remaining, axis=0), limits)
        return rows[distances <= limits], distances[distances <= limits]

    def proof_cost(self) -> float:
        return len(self.rows) / 8
