"""The stages of a search among clouds of up to three dimensions."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from cloudindex.base.metric import L1, PointMetric
from cloudindex.hashing.table import PARTIAL
from cloudindex.kernels.ahead import compile_ahead
from cloudindex.kernels.threads import run_parallel
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import BoundedComparer, draws_for
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import ScreenStep
from cloudindex.search.spatial import bounds, estimate, layout, probes, rerank, signature
from cloudindex.search.spatial.centres import centre_bounds
from cloudindex.search.spatial.outlines import outline_bounds
from cloudindex.search.spatial.prepare import handle_of, prepare, restore

# Points visited between two returns to Python, where Ctrl-C is noticed.
POINTS_A_CALL = 8_000_000
PROOF_POINTS_A_CALL = 16_000_000  # Most clouds are ruled out early.


def table_rows(points: int, metric: PointMetric, exact: bool) -> int:
    """The size of a query's fine table, which pays as the points to be searched grow. L2 tables cost more to fill."""
    rows = min(points // 50_000, 768) if metric.is_l1 else min(points // 200_000, 256)
    return max(rows, 64, exact * min(points // (40_000 if metric.is_l1 else 200_000), 6000))


def _is_unrounded(column: Callable[[str], np.ndarray]) -> bool:
    """Whether float32 holds all these clouds as they were given, so that `point_rounding` is 0."""
    reach, residual = column("rounding").T
    return not (np.count_nonzero(column("origins")) or np.count_nonzero(residual) or reach.min() < 1e-9)


def compile_last_stages() -> None:
    """Call the kernels of the estimate and the rerank, with no clouds."""
    clouds = np.empty((0, 1), np.int64), np.empty((0, 3)), np.zeros(layout.FINE_SIZE + 1, np.int64), np.zeros(3)
    weights = np.empty((0, 2))
    run_parallel(1, estimate.estimate_all, *clouds, L1, weights, draws_for(0, 1), np.empty(0), np.empty(0))
    run_parallel(1, rerank.measure_all, *clouds, L1, weights, np.inf, np.empty((0, 3)))


@cache
def _compile_ahead_once() -> None:
    compile_ahead(compile_last_stages, [estimate.estimate_all, rerank.measure_all])


class SpatialComparer(BoundedComparer):
    """A `Comparer` that works from trees and grid tables."""

    def __init__(
        self,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        seed: int,
        parameters: SearchParameters,
    ) -> None:
        if parameters.threads > 1 and not parameters.wants_all and len(rows) > parameters.k:
            _compile_ahead_once()
        metric = parameters.objective.metric
        some = collection.column("counts")[rows[:: len(rows) // 256 + 1]].tolist()
        self._have_fine_tables = layout.fine_rows(max(some)) > 0
        table = table_rows(sum(some) * len(rows) // len(some), metric, parameters.exact)
        super().__init__(collection, rows, points, prepare(points, metric, seed, table), parameters)
        # Outlines and centres rely on the distance to a box being convex, which a truncated one is not.
        self._has_outlines = collection.is_local and not metric.is_truncated
        self._origins = collection.column("origins")
        self._query = handle_of(self._record), self._record["origins"][0], metric
        self._is_unrounded = _is_unrounded(self._record.__getitem__) and collection.derived(
            "unrounded", lambda: _is_unrounded(collection.column)
        )

    def _batches(self, rows: np.ndarray, points: int = POINTS_A_CALL) -> Iterator[tuple[slice, tuple]]:
        """Runs of `rows`, each with the arguments that the kernels begin with."""
        for part, addresses in self.batches(rows, layout.HANDLE, points):
            stored = rows[part], self._counts, self._origins
            handles, origins, weights = layout.describe_clouds(addresses, *stored, self.objective, self.count)
            yield part, (handles, origins, *self._query, weights)

    def screen_steps(self) -> list[ScreenStep]:
        """Signatures, if whole shapes are compared; sketches; then the fine tables."""
        first = (
            [ScreenStep(self._by_signature, in_units=False, gives_up=True)] if self.objective.compares_wholes else []
        )
        last = (
            [ScreenStep(self._by_table, 64, 2, audited=16)] if self.objective.forward and self._have_fine_tables else []
        )
        everywhere = int(len(self.rows) / self.parameters.fraction)
        return [*first, ScreenStep(self._by_sketch, 1000 + everywhere // 100, 4, contrast=1.7), *last]

    def _by_signature(self, rows: np.ndarray, limit: float) -> np.ndarray:
        out = np.empty(len(rows))
        origins = self._origins[:0] if self._is_unrounded else self._origins
        signatures = self.collection.column("signatures")
        features, leading = self.collection.derived("leading", lambda: signature.leading_features(signatures))
        stored = origins, self.collection.column("frames"), signatures, leading
        own = [self._record[field][0] for field in ("origins", "frames", "signatures")]
        own.append(own[-1][features])
        run_parallel(self.parameters.threads, signature.signature_distances, *stored, rows, *own, limit, out)
        return out

    def _by_sketch(self, rows: np.ndarray, limit: float) -> np.ndarray:
        return self._coarse(rows, np.zeros((0, 1), np.int64))

    def _by_table(self, rows: np.ndarray, limit: float) -> np.ndarray:
        runs = self.collection.batches(rows, ("grids",))
        return np.concatenate([self._coarse(rows[run], grids) for run, grids in runs])

    def _coarse(self, rows: np.ndarray, grids: np.ndarray) -> np.ndarray:
        out = np.empty(len(rows))
        parameters = self.parameters
        handle, origin, _ = self._query
        self.collection.fetch(rows, ("sketches",))
        stored = self.collection.addresses("sketches"), self._origins, self._counts
        run_parallel(
            parameters.threads, probes.coarse_chamfer, *stored, rows, grids, handle, origin, self.objective, out
        )
        return out

    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Chamfer-Estimate."""
        out = np.empty((2, len(rows)))
        draws = draws_for(self.parameters.seed, samples)
        for part, (*clouds, weights) in self._batches(rows):
            run_parallel(
                self.parameters.threads, estimate.estimate_all, *clouds, weights, draws, out[0, part], out[1, part]
            )
        return out[0], out[1]

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Exact distances in float32 arithmetic."""
        return self.measure_or_prune(rows, np.inf)[0]

    def measure_or_prune(self, rows: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Measures each cloud part by part."""
        distances, lost = np.empty(len(rows)), np.empty(len(rows), bool)
        if limit < np.inf:
            limit += self.rounding_error(rows, limit).max()
        for part, arguments in self._batches(rows):
            out = np.zeros((len(arguments[-1]), 3))
            run_parallel(self.parameters.threads, rerank.measure_all, *arguments, limit, out)
            distances[part], lost[part] = self.combine(rows[part], out[:, :2]), out[:, 2]
        return distances, lost

    def lower_bounds(self, rows: np.ndarray, limit: float) -> np.ndarray:
        """From outlines, or else over a network from the sketches, which spares requests."""
        if self._has_outlines:
            return outline_bounds(self.collection, rows, self._record, self.parameters, limit * 1.01)
        out = np.zeros(len(rows))
        scale = 1 if self.objective.summed else self.count
        if self.objective.forward and not self.collection.is_local:
            stored = self.collection.addresses("sketches"), self._origins
            run_parallel(
                self.parameters.threads, bounds.sketch_bounds, *stored, rows, *self._query, limit * scale * 1.01, out
            )
        return np.column_stack([out / scale, np.zeros(len(rows))])

    def measure_within(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Exact distances of the clouds that no bound rules out."""
        has_strays = self._record["grids"].view(np.float32)[0, PARTIAL]
        if has_strays or not (self.objective.backward and self._has_outlines):
            return self._by_blocks(rows, lower_bounds, limits)
        raised = lower_bounds.copy()
        parameters = self.parameters
        shared = (
            self._counts,
            self._origins,
            self.collection.column("rounding"),
            *self._query,
            parameters.objective.summed,
        )
        for part, balls in self.batches(rows, ("balls",), 32 * PROOF_POINTS_A_CALL):
            run_parallel(parameters.threads, centre_bounds, balls, rows[part], *shared, limits[part], raised[part])
        out = raised[:, 0] + raised[:, 1]
        (remaining,) = (out <= limits).nonzero()
        out[remaining] = self._by_blocks(rows[remaining], raised.take(remaining, axis=0), limits[remaining])
        return out

    def _by_blocks(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        out = np.empty(len(rows))
        numerators, denominators = self.objective.fractions(self.count, self._counts[rows])
        for part, (*clouds, weights) in self._batches(rows, PROOF_POINTS_A_CALL):
            sums = np.divide(lower_bounds[part], weights, out=np.zeros_like(weights), where=weights > 0)
            known = numerators[part], sums, limits[part] * denominators[part] * (1 + 1e-12)
            run_parallel(self.parameters.threads, bounds.measure_within, *clouds, *known, self._has_outlines, out[part])
        return out / denominators

    def point_rounding(self, rows: np.ndarray) -> np.ndarray:
        """Moving points from one origin to another rounds them too."""
        if self._is_unrounded:
            return np.zeros(len(rows))
        reach = self.collection.column("rounding")[rows, 0] + self._record["rounding"][0, 0]
        return super().point_rounding(rows) + (self._origins[rows] != self._query[1]).any(axis=1) * reach * 2.0**-20

    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        query, cloud = (restore(own, 3, about=self._query[1]) for own in (self._record, self.collection.record(row)))
        return query, cloud
