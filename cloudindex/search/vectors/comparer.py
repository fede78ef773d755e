"""The stages of a search among clouds of more than three dimensions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.metric import L1, L2
from cloudindex.distance.brute_force import BLAS_DIMENSION, brute_force_neighbours, trusted_share
from cloudindex.distance.estimate import draw, summarise
from cloudindex.distance.exact import BlockedCloud, summed_distance
from cloudindex.distance.lanes import ROWS, WIDTH, in_lanes
from cloudindex.distance.wide_tree import tree_may_pay
from cloudindex.hashing.quantizer import CODE_CENTRES, distinct, groups
from cloudindex.kernels.memory import aligned, read_only, view_at
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES
from cloudindex.search.candidates import UNSAMPLED
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import BoundedComparer, draws_for
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import UNSCORED, ScreenStep
from cloudindex.search.vectors.distances import by_cells, by_codes, by_points, fill_lengths
from cloudindex.search.vectors.prepare import prepare, restore
from cloudindex.search.vectors.products import by_products

SCREENED = 4 * WIDTH  # Distinct query points that the screen's forward half works with.
WORK_A_CALL = 1 << 33  # Coordinate differences between two returns to Python.
# Cells of a small segment are nearly its points, so its scores do not compare with a large one's.
FEW_POINTS = 1 << 14
ROUNDING_MARGIN = 1 - 1e-4  # Covers float32 rounding in a bound.


def _padded(weights: np.ndarray) -> np.ndarray:
    return np.concatenate([weights, np.zeros(-len(weights) % WIDTH)]).astype(np.float32)


class VectorComparer(BoundedComparer):
    """A comparer that works from learned cells and product-quantized codes."""

    def __init__(
        self, collection: Collection, rows: np.ndarray, points: np.ndarray, parameters: SearchParameters
    ) -> None:
        metric = parameters.objective.metric
        super().__init__(collection, rows, points, prepare(points, metric), parameters)
        # Repeated points, as words are, count once with a weight. The shuffle makes any first ones a fair sample.
        points = self._record["points"]
        times = np.ones(self.count, np.int64)
        if not tree_may_pay(self.count, self.count, points.shape[1]):  # A large scan has few repeats to pay for it.
            points, times = distinct(points)
        order = np.argsort(draws_for(0, 1 << len(points).bit_length())[0, : len(points), 0] / times)
        self._points, self._times = points[order], times[order]
        self._lanes = in_lanes(self._points, WIDTH)
        self._weights = _padded(self._times)
        self._dimension = points.shape[1]
        self._has_products = not metric.is_l1 and self._dimension >= BLAS_DIMENSION
        self._screens_by_products = self._has_products and collection.is_local and len(points) <= SCREENED
        self._unsquared = L1 if metric.is_l1 else L2
        self._tables: dict[tuple[str, int], Any] = {}
        self._measured: dict[int, float] = {}

    def _lengths(self, lanes: np.ndarray, rows: np.ndarray, out: np.ndarray, threads: int) -> None:
        run_parallel(threads, fill_lengths, np.ascontiguousarray(lanes), read_only(rows), self.metric.is_l1, out)

    def _cached(self, make: Callable[[np.ndarray], Any], learned: np.ndarray) -> Any:
        """What `make` gives for a segment's centres or codebook. Stages come back to the same segments."""
        key = make.__name__, learned.ctypes.data
        if key not in self._tables:
            self._tables = (self._tables if len(self._tables) < 32 else {}) | {key: make(learned)}
        return self._tables[key]

    def _cell_table(self, centres: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """What `by_cells` needs: the table, its quantum, and each centre's distance to the query."""
        lanes = self._lanes[: SCREENED // WIDTH]
        table = aligned((len(lanes), len(centres) + ROWS, WIDTH), np.float32)
        table[:, len(centres) :] = 0
        self._lengths(lanes, centres, table, self.parameters.threads)
        if not self.metric.is_l1:
            np.sqrt(table, out=table)
        if len(self._points) > SCREENED:
            closest = brute_force_neighbours(centres, self._points, self._unsquared, self.parameters.threads)[0]
        else:
            parts = (own[: len(centres), : len(self._points) - WIDTH * chunk] for chunk, own in enumerate(table))
            closest = np.min([part.min(axis=1) for part in parts], axis=0).astype(np.float64)
        quantum = max(float(table[0, : len(centres)].ravel()[::67].mean()) / 160, 1e-30)
        steps = aligned(table.shape, np.uint8)
        np.minimum(np.multiply(table, 1 / quantum, out=table), 255, out=steps, casting="unsafe")
        return steps, quantum, closest

    def _own_cells(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return brute_force_neighbours(self._points, centres, self._unsquared)

    def _code_tables(self, codebook: np.ndarray) -> np.ndarray:
        parts = groups(codebook.shape[1])
        tables = aligned((len(parts), len(self._lanes), CODE_CENTRES + ROWS, WIDTH), np.float32)
        for byte, group in enumerate(parts):
            self._lengths(self._lanes[:, group], codebook[:, group], tables[byte], 1)
        return tables

    def _by_cells(self, rows: np.ndarray, bound: bool) -> np.ndarray:
        scores = np.zeros(len(rows))
        weights = self._weights[:SCREENED]
        self.collection.fetch(rows, ("cells", "radii"))
        if not bound:
            weights = weights * np.float32(self.count / weights.sum())
        for places, shared in self.collection.groups(rows):
            own = rows[places]
            if len(shared("cells")) < FEW_POINTS and not bound:
                scores[places] = UNSCORED
                continue
            fields = (self.collection.addresses(field)[own] for field in ("cells", "radii"))
            tables = self._cached(self._cell_table, shared("centres"))
            sums = np.empty((len(own), 2))
            clouds = *fields, self.counts[own]
            run_parallel(self.parameters.threads, by_cells, *clouds, *tables, weights, bound, self.metric, sums)
            scores[places] = np.nan_to_num(self.combine(own, sums))
        return scores

    def _by_codes(self, rows: np.ndarray, limit: float) -> np.ndarray:
        scores = np.empty(len(rows))
        self.collection.fetch(rows, ("codes",))
        for places, shared in self.collection.groups(rows):
            own = rows[places]
            codes = self.collection.addresses("codes")[own]
            counts = self.counts[own]
            sums = np.empty((len(own), 2))
            query = self._cached(self._code_tables, shared("codebook")), self._weights, self.metric
            run_parallel(self.parameters.threads, by_codes, codes, counts, *query, counts.max(), sums)
            scores[places] = self.combine(own, sums)
        return scores

    def screen_steps(self) -> list[ScreenStep]:
        """Cells, then for a small query codes, or dot products, which cost no more if the points are at hand."""
        cells = ScreenStep(lambda rows, limit: self._by_cells(rows, bound=False))
        if len(self._points) > SCREENED:
            return [cells]
        if self._screens_by_products:
            return [cells, ScreenStep(lambda rows, limit: self._by_products(rows), 300, 3)]
        return [cells, ScreenStep(self._by_codes, 300, 3)]

    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Chamfer-Estimate, for the pairs where it is cheaper than the one pass that measures both directions."""
        values = np.zeros(len(rows))
        variances = np.full(len(rows), UNSAMPLED)
        if self._screens_by_products and not self.parameters.rerank:
            return self._by_products(rows), variances  # They are known by now, and being too low loses no cloud.
        counts = self.counts[rows]
        own_count = len(self._points)
        small = counts * own_count < 2 * max(samples, WIDTH) * (counts + own_count)
        values[small] = self.measure(rows[small])
        self._measured.update(zip(rows[small].tolist(), values[small].tolist(), strict=True))
        large = np.flatnonzero(~small)
        for part, addresses in self.batches(rows[large], ("points", "cells", "radii"), 1 << 20):
            for places, shared in self.collection.groups(rows[large[part]]):
                for place, own in zip(large[part][places].tolist(), addresses[places], strict=True):
                    values[place], variances[place] = self._estimate(
                        own, int(counts[place]), shared("centres"), samples
                    )
        return values, variances

    def _estimate(self, addresses: np.ndarray, count: int, centres: np.ndarray, samples: int) -> tuple[float, float]:
        points = view_at(addresses[0], (count, centres.shape[1]), np.float32)
        cells = np.minimum(view_at(addresses[1], (count,), np.uint16), len(centres) - 1)
        radii = view_at(addresses[2], (count,), np.float32)
        value = variance = 0.0
        times: Any
        for side, weight in enumerate(self.objective.combine(self.count, np.array([count]), np.eye(2))):
            if not weight:
                continue
            # The way through a centre to a real point is never shorter than the true distance.
            source, target, times = (points, self._points, 1) if side else (self._points, points, self._times)
            if side:
                crude = self._cached(self._cell_table, centres)[2][cells] + radii
            else:
                crude = self._crude_forward(centres, cells, radii)
            crude = np.nan_to_num(crude.astype(np.float64)).clip(0) ** (2 if self.metric.is_squared else 1)
            crude = np.minimum(crude, self.metric.cutoff)
            if crude.any():
                order = np.argsort(crude)
                marks = (np.arange(samples) + draws_for(self.parameters.seed, samples)[side, :, 0]) / samples
                drawn = order[draw((crude * times)[order], marks)]
                found = brute_force_neighbours(source[drawn], target, self.metric, self.parameters.threads)[0]
                found = np.minimum(found, self.metric.cutoff)
                half = summarise(float((crude * times).sum()), found / crude[drawn], stratified=True)
                value = value + weight * half.value
                variance = variance + weight**2 * half.variance
        return value, variance

    def _crude_forward(self, centres: np.ndarray, cells: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """From each query point through its own cell's centre, or the occupied one nearest to that, to the cloud."""
        way, own = self._cached(self._own_cells, centres)
        onward = np.full(len(centres), np.inf, np.float32)
        np.minimum.at(onward, cells, radii)
        lost = np.flatnonzero(np.isinf(onward[own]))
        crude = way + onward[own]
        occupied = np.unique(cells[:: len(cells) // WIDTH + 1])
        if len(lost):
            found, nearest = brute_force_neighbours(self._points[lost], centres[occupied], self._unsquared)
            crude[lost] = found + onward[occupied[nearest]]
        return crude

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Exact distances in float32 arithmetic. Small clouds have had theirs in the place of an estimate."""
        if self._measured.keys() >= set(rows[: len(self._measured) + 1].tolist()):
            return np.array([self._measured[row] for row in rows.tolist()])
        distances = np.empty(len(rows))
        large = tree_may_pay(len(self._points), self.counts[rows] / 2, self._dimension)
        distances[large], distances[~large] = self._by_trees(rows[large]), self._by_points(rows[~large])
        return distances

    @cached_property
    def _blocked(self) -> BlockedCloud:
        return BlockedCloud(self._points, "query")

    def _by_trees(self, rows: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(rows), 2))
        threads = self.parameters.threads
        for place, row in enumerate(rows.tolist()):
            cloud = BlockedCloud(self.collection.record(row)["points"], "a stored cloud")
            if self.objective.forward:
                sums[place, 0] = summed_distance(self._blocked, cloud, self._times, self.metric, threads)
            if self.objective.backward:
                sums[place, 1] = summed_distance(cloud, self._blocked, None, self.metric, threads)
        return self.combine(rows, sums)

    def _by_points(self, rows: np.ndarray) -> np.ndarray:
        distances = np.empty(len(rows))
        for part, addresses in self.batches(rows, ("points",), WORK_A_CALL // self._lanes.size):
            counts = self.counts[rows[part]]
            sums = np.empty((len(addresses), 2))
            query = self._lanes, self._weights, self.metric
            run_parallel(self.parameters.threads, by_points, addresses.ravel(), counts, *query, counts.max(), sums)
            distances[part] = self.combine(rows[part], sums)
        return distances

    def lower_bounds(self, rows: np.ndarray, limit: float) -> np.ndarray:
        """By the triangle inequality, through each point's centre."""
        return np.column_stack([self._by_cells(rows, bound=True) * ROUNDING_MARGIN, np.zeros(len(rows))])

    def measure_within(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Exact distances, unless dot products rule a cloud out. In many dimensions partial sums save too little."""
        values = self._by_products(rows) if self._has_products else np.zeros(len(rows))
        values[values <= limits] = self.measure(rows[values <= limits])
        return values

    @cached_property
    def _products(self) -> tuple[np.ndarray, tuple]:
        """Each row's bound, or NaN until it is needed, and the query as `by_products` takes it."""
        lanes = in_lanes(self._points, LANES)
        trusted = trusted_share(self._dimension)
        squares = np.einsum("cal,cal->cl", lanes, lanes).ravel() * trusted - np.float32(1e-30)
        return np.full(len(self.counts), np.nan), (lanes, squares, self._weights, trusted, self.metric)

    def _by_products(self, rows: np.ndarray) -> np.ndarray:
        bounds, query = self._products
        fresh = rows[np.isnan(bounds[rows])]
        for part, addresses in self.batches(fresh, ("points",), WORK_A_CALL // query[0].size):
            sums = np.empty((len(addresses), 2))
            counts = self.counts[fresh[part]]
            run_parallel(self.parameters.threads, by_products, addresses.ravel(), counts, *query, sums)
            bounds[fresh[part]] = self.combine(fresh[part], sums) * ROUNDING_MARGIN
        return bounds[rows]

    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        return restore(self._record).astype(np.float64), restore(self.collection.record(row)).astype(np.float64)

    def proof_cost(self) -> float:
        """The cells' bounds are weak, so a proof costs nearly a full scan, if one by dot products."""
        return len(self.rows) / (16 if self._has_products else 2)
