"""The stages of a search among clouds of up to three dimensions."""

from collections.abc import Iterator

import numpy as np

from cloudindex.base.options import L1
from cloudindex.kernels.threads import run_parallel
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import BoundedComparer, draws_for
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import ScreenStep
from cloudindex.search.spatial import bounds, estimate, layout, probes, rerank, signature
from cloudindex.search.spatial.prepare import handle_of, prepare, restore

# Points visited between two returns to Python, where Ctrl-C is noticed.
POINTS_A_CALL = 8_000_000


def table_rows(points: int, metric: int, exact: bool) -> int:
    """The size of a query's fine table, which pays as the points to be searched grow. L2 tables cost more to fill."""
    rows = min(points // 50_000, 768) if metric == L1 else min(points // 200_000, 256)
    return max(rows, 64, exact * min(points // (40_000 if metric == L1 else 200_000), 8192))


class SpatialComparer(BoundedComparer):
    """A `Comparer` that works from trees and grid tables."""

    def __init__(
        self,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        metric: int,
        seed: int,
        parameters: SearchParameters,
    ) -> None:
        self._some_counts = collection.column("counts")[rows[:: len(rows) // 256 + 1]]
        table = table_rows(int(self._some_counts.mean() * len(rows)), metric, parameters.exact)
        super().__init__(collection, rows, points, prepare(points, metric, seed, table), metric, parameters)
        self._origins = collection.column("origins")
        self._query = handle_of(self._record), self._record["origins"][0], metric

    def _batches(self, rows: np.ndarray) -> Iterator[tuple[slice, tuple]]:
        """Runs of `rows`, each with the arguments that the kernels begin with."""
        for part, addresses in self.batches(rows, layout.HANDLE, POINTS_A_CALL):
            counts, handles = self._counts[rows[part]], np.empty((len(addresses), layout.FINE_SIZE + 1), np.int64)
            handles[:, : layout.COUNT], handles[:, layout.COUNT] = addresses, counts
            handles[:, layout.FINE_SIZE] = layout.fine_rows(counts) * 64
            yield part, (handles, self._origins[rows[part]], *self._query, self.parameters.weights(self.count, counts))

    def screen_steps(self) -> list[ScreenStep]:
        """Signatures, which say little about one direction alone; sketches; then the fine tables."""
        first = (
            [ScreenStep(self._by_signature, in_units=False)]
            if self.parameters.forward and self.parameters.backward
            else []
        )
        last = (
            [ScreenStep(self._by_table, 64, 2, audited=16)]
            if self.parameters.forward and layout.fine_rows(self._some_counts.max())
            else []
        )
        everywhere = int(len(self.rows) / self.parameters.fraction)
        return [*first, ScreenStep(self._by_sketch, 1000 + everywhere // 100, 4, contrast=1.7), *last]

    def _by_signature(self, rows: np.ndarray, limit: float) -> np.ndarray:
        out = np.empty(len(rows), np.float32)
        stored = self._origins, self.collection.column("frames"), self.collection.column("signatures")
        own = (self._record[field][0] for field in ("origins", "frames", "signatures"))
        run_parallel(self.parameters.threads, signature.signature_distances, *stored, rows, *own, limit, out)
        return out

    def _by_sketch(self, rows: np.ndarray, limit: float) -> np.ndarray:
        return self._coarse(rows, np.zeros((0, 1), np.int64))

    def _by_table(self, rows: np.ndarray, limit: float) -> np.ndarray:
        runs = self.collection.batches(rows, ("grids",))
        return np.concatenate([self._coarse(rows[run], grids) for run, grids in runs])

    def _coarse(self, rows: np.ndarray, grids: np.ndarray) -> np.ndarray:
        out, parameters = np.empty(len(rows)), self.parameters
        self.collection.fetch(rows, ("sketches",))
        stored = self.collection.addresses("sketches"), self._origins, self._counts
        fine = np.column_stack([grids, layout.fine_rows(self._counts[rows[: len(grids)]]) * 64])
        options = parameters.forward, parameters.backward, parameters.summed
        run_parallel(parameters.threads, probes.coarse_chamfer, *stored, rows, fine, *self._query, *options, out)
        return out

    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Chamfer-Estimate."""
        (values, variances), draws = np.empty((2, len(rows))), draws_for(self.parameters.seed, samples)
        for part, arguments in self._batches(rows):
            *clouds, weights = arguments
            # A side with hardly more points than samples is cheaper to measure.
            small = np.column_stack([np.full(len(weights), self.count), self._counts[rows[part]]]) <= 2 * samples
            out, sums = np.zeros((len(weights), 2, 2)), np.zeros((len(weights), 3))
            run_parallel(self.parameters.threads, estimate.estimate_all, *clouds, weights * ~small, draws, out)
            if small.any():
                run_parallel(self.parameters.threads, rerank.measure_all, *clouds, weights * small, np.inf, sums)
            values[part] = ((out[:, :, 0] + sums[:, :2]) * weights).sum(axis=1)
            variances[part] = (out[:, :, 1] * weights**2).sum(axis=1)
        return values, variances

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
        """Bounds on the forward half."""
        out, scale = np.zeros(len(rows)), 1 if self.parameters.summed else self.count
        if self.parameters.forward:
            self.collection.fetch(rows, ("sketches",))
            stored = self.collection.addresses("sketches"), self._origins
            run_parallel(
                self.parameters.threads, bounds.sketch_bounds, *stored, rows, *self._query, limit * scale * 1.01, out
            )
        return out / scale

    def measure_within(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Exact distances of the clouds that no bound rules out."""
        out, sums = np.empty(len(rows)), lower_bounds * (1 if self.parameters.summed else self.count)
        numerators, denominators = self.parameters.fractions(self.count, self._counts[rows])
        for part, (*clouds, _) in self._batches(rows):
            known = numerators[part], sums[part], limits[part] * denominators[part] * (1 + 1e-12)
            run_parallel(self.parameters.threads, bounds.measure_within, *clouds, *known, out[part])
        return out / denominators

    def point_rounding(self, rows: np.ndarray) -> np.ndarray:
        """Moving points from one origin to another rounds them too."""
        reach = self.collection.column("rounding")[rows, 0] + self._record["rounding"][0, 0]
        return super().point_rounding(rows) + (self._origins[rows] != self._query[1]).any(axis=1) * reach * 2.0**-20

    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        query, cloud = (restore(own, 3, about=self._query[1]) for own in (self._record, self.collection.record(row)))
        return query, cloud
