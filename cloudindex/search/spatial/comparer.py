"""The stages of a search among clouds of up to three dimensions."""

from collections.abc import Iterable
from ctypes import addressof
from functools import cache
from typing import Any
from weakref import proxy

import numpy as np

from cloudindex.base.metric import PointMetric
from cloudindex.hashing.table import PARTIAL
from cloudindex.kernels.ahead import compile_ahead
from cloudindex.kernels.calls import entries, entry_of
from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import address
from cloudindex.kernels.structs import assign
from cloudindex.kernels.threads import run_entry, run_parallel
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import NO_KERNEL, BoundedComparer, draws_for
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import ScreenStep
from cloudindex.search.spatial import bounds, layout
from cloudindex.search.spatial.centres import centre_bounds
from cloudindex.search.spatial.estimate import estimate_all
from cloudindex.search.spatial.outlines import outline_bounds
from cloudindex.search.spatial.prepare import prepare, restore
from cloudindex.search.spatial.probes import coarse_chamfer
from cloudindex.search.spatial.query import Clouds, Query, point_rounding, query_at
from cloudindex.search.spatial.rerank import measure_all
from cloudindex.search.spatial.signature import leading_features, signature_distances
from cloudindex.search.state import Request

# Points visited between two returns to Python, where Ctrl-C is noticed.
POINTS_A_CALL = 8_000_000
PROOF_POINTS_A_CALL = 16_000_000  # Most clouds are ruled out early.
SIGNATURES_A_CALL, SKETCHES_A_CALL = 10_000_000, 200_000
LAST_DIGIT = 2.0**-47  # Of an offset that is kept in two float32.


def table_rows(points: int, metric: PointMetric, exact: bool) -> int:
    """The size of a query's fine table, which pays as the points to be searched grow. L2 tables cost more to fill."""
    rows = min(points // 50_000, 768) if metric.is_l1 else min(points // 200_000, 256)
    return max(rows, 64, exact * min(points // (40_000 if metric.is_l1 else 200_000), 6000))


def _sizes(counts: np.ndarray, rows: np.ndarray) -> tuple[float, int]:
    """The mean and the most points among a sample of some rows."""
    some = counts[rows[:: len(rows) // 256 + 1]]
    return float(some.mean()), int(some.max())


def _entry(stage: Any) -> int:
    idle = Request()
    return entries.get(stage) or entry_of(stage, addressof(idle))


def compile_last_stages() -> None:
    """Load the kernels of the last stages, which share most of their helpers."""
    _entry(coarse_chamfer)
    _entry(estimate_all)
    _entry(measure_all)


@cache
def _compile_ahead_once() -> None:
    compile_ahead(compile_last_stages, [coarse_chamfer, estimate_all, measure_all])


class _Stored:
    """What the searches of one collection share."""

    def __init__(self, collection: Collection) -> None:
        counts, rounding = collection.column("counts"), collection.column("rounding")
        self.sizes = _sizes(counts, np.arange(len(counts)))
        is_moved = collection.column("origins").any() or rounding[:, 1].any()
        self.is_unrounded = not is_moved and bool(rounding[:, 0].min() >= layout.TINY)
        """Whether float32 holds all clouds as they were given, so that `point_rounding` is 0."""
        self.clouds = Clouds()
        self._collection = proxy(collection)
        self._kept: dict[str, np.ndarray] = {}
        for field in "counts", "origins", "rounding":
            self._point_at(field, collection.column(field))

    def _point_at(self, field: str, array: np.ndarray) -> None:
        setattr(self.clouds, field, address(self._kept.setdefault(field, array)))

    def load(self, field: str) -> None:
        """Fill a field of `clouds`, and those that go with it. Each costs reading, and not every search needs each."""
        collection = self._collection
        if field == "signatures" and not self.clouds.signatures:
            features, leading = leading_features(collection.column("signatures"))
            self._point_at("features", features)
            self._point_at("leading", leading)
            self._point_at("frames", collection.column("frames"))
            self._point_at("signatures", collection.column("signatures"))
        elif field == "sketches" and not self.clouds.sketches:
            self._point_at("sketches", collection.addresses("sketches"))
        elif field == "handles" and not self.clouds.handles:
            self._point_at("points", collection.addresses("points"))
            has_grid = collection.column("counts") >= layout.FINE_POINTS
            self._point_at("grids", np.where(has_grid, collection.addresses("grids"), collection.addresses("sketches")))
            self._point_at("handles", np.column_stack([collection.addresses(own) for own in layout.HANDLE]))


@kernel
def _point_roundings(query: int, rows: np.ndarray, out: np.ndarray) -> None:
    for place, row in enumerate(rows):
        out[place] = point_rounding(query_at(query), row)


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
        metric, *directions = parameters.objective
        self._stored = collection.derived("spatial", lambda: _Stored(collection))
        counts = collection.column("counts")
        mean, most = self._stored.sizes if 2 * len(rows) > len(counts) else _sizes(counts, rows)
        self._have_fine_tables = most >= layout.FINE_POINTS
        table = table_rows(int(mean * len(rows)), metric, parameters.exact)
        super().__init__(collection, rows, points, record := prepare(points, metric, seed, table), parameters)
        # Outlines and centres rely on the distance to a box being convex, which a truncated one is not.
        self._has_outlines = collection.is_local and not metric.is_truncated
        self._is_unrounded = self._stored.is_unrounded and record.is_exact
        own = *record.handle, *record.addresses[layout.COUNT :], addressof(self._stored.clouds)
        self._native = Query(*own, self._is_unrounded, *metric, *directions)

    def _screens(self) -> tuple[bool, bool]:
        """Whether signatures come before the sketches, which suits whole shapes, and whether fine tables follow."""
        return self.objective.compares_wholes, self.objective.forward and self._have_fine_tables

    def screen_steps(self) -> list[ScreenStep]:
        """Signatures, sketches, and fine tables."""
        by_signature, by_table = self._screens()
        everywhere = int(len(self.rows) / self.parameters.fraction)
        return [
            *[ScreenStep(self._by_signature, in_units=False, gives_up=True)] * by_signature,
            ScreenStep(self._by_sketch, 1000 + everywhere // 100, 4, contrast=1.7),
            *[ScreenStep(self._by_table, 96, 1, audited=16)] * by_table,
        ]

    def kernels(self) -> tuple[int, list[tuple[int, ...]]]:
        """All stages, once a first use has loaded their kernels, if the clouds have fixed addresses."""
        if not self.collection.is_mapped:
            return 0, []
        by_signature, by_table = self._screens()
        for field in "handles", "sketches", *["signatures"] * by_signature:
            self._stored.load(field)
        clouds, stored = POINTS_A_CALL // (self._most + self.count), self._stored.clouds
        stages = [
            (estimate_all, clouds, 0, stored.points),
            (measure_all, clouds, 0, stored.points),
            *[(signature_distances, SIGNATURES_A_CALL, 0, 0)] * by_signature,
            (coarse_chamfer, SKETCHES_A_CALL, 0, stored.sketches),
            *[(coarse_chamfer, SKETCHES_A_CALL, 1, stored.grids)] * by_table,
        ]
        return addressof(self._native), [
            (entries[own], *rest) if own in entries else NO_KERNEL for own, *rest in stages
        ]

    def _run(self, stage: Any, rows: np.ndarray, runs: Iterable[tuple[slice, Any]], **settings: Any) -> Any:
        """The values and errors that a stage gives for some rows, in runs that come with their addresses."""
        rows = np.ascontiguousarray(rows, np.int64)
        values, errors, marks = np.zeros((3, len(rows)))
        for run, fetched in runs:
            fetched = None if fetched is None else np.ascontiguousarray(fetched)
            request = Request(addressof(self._native), address(rows[run]), len(rows[run]), **settings)
            assign(request, fetched=0 if fetched is None else address(fetched))
            assign(request, values=address(values[run]), errors=address(errors[run]), marks=address(marks[run]))
            run_entry(self.parameters.threads, _entry(stage), addressof(request))
        return values, errors

    def _by_signature(self, rows: np.ndarray, limit: float) -> np.ndarray:
        self._stored.load("signatures")
        return self._run(signature_distances, rows, [(slice(None), None)], limit=limit)[0]

    def _by_sketch(self, rows: np.ndarray, limit: float) -> np.ndarray:
        self._stored.load("sketches")
        self.collection.fetch(rows, ("sketches",))
        return self._run(coarse_chamfer, rows, [(slice(None), None)])[0]

    def _by_table(self, rows: np.ndarray, limit: float) -> np.ndarray:
        self._stored.load("sketches")
        self.collection.fetch(rows, ("sketches",))
        return self._run(coarse_chamfer, rows, self.collection.batches(rows, ("grids",)), variant=1)[0]

    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """Chamfer-Estimate."""
        draws = draws_for(self.parameters.seed, samples)
        runs = self.batches(rows, layout.HANDLE, POINTS_A_CALL)
        return self._run(estimate_all, rows, runs, samples=samples, draws=address(draws))

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Exact distances in float32 arithmetic."""
        return self._run(measure_all, rows, self.batches(rows, layout.HANDLE, POINTS_A_CALL))[0]

    def lower_bounds(self, rows: np.ndarray, limit: float) -> np.ndarray:
        """From outlines, or else over a network from the sketches, which spares requests."""
        start, threads = addressof(self._native), self.parameters.threads
        if self._has_outlines:
            return outline_bounds(self.collection, rows, self._record, start, limit * 1.01, threads)
        out = np.zeros((len(rows), 2))
        if self.objective.forward and not self.collection.is_local:
            self._stored.load("sketches")
            run_parallel(threads, bounds.sketch_bounds, start, rows, limit * 1.01, out)
        return out

    def measure_within(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Exact distances of the clouds that no bound rules out."""
        has_strays = self._record["grids"].view(np.float32)[0, PARTIAL]
        if has_strays or not (self.objective.backward and self._has_outlines):
            return self._by_blocks(rows, lower_bounds, limits)
        raised = lower_bounds.copy()
        for part, balls in self.batches(rows, ("balls",), 32 * PROOF_POINTS_A_CALL):
            clouds = rows[part], balls, limits[part], raised[part]
            run_parallel(self.parameters.threads, centre_bounds, addressof(self._native), *clouds)
        out = raised[:, 0] + raised[:, 1]
        (remaining,) = (out <= limits).nonzero()
        out[remaining] = self._by_blocks(rows[remaining], raised.take(remaining, axis=0), limits[remaining])
        return out

    def _by_blocks(self, rows: np.ndarray, lower_bounds: np.ndarray, limits: np.ndarray) -> np.ndarray:
        out, query = np.empty(len(rows)), (addressof(self._native), self._has_outlines)
        for part, addresses in self.batches(rows, layout.HANDLE, PROOF_POINTS_A_CALL):
            clouds = rows[part], addresses, lower_bounds[part], limits[part], out[part]
            run_parallel(self.parameters.threads, bounds.measure_within, *query, *clouds)
        return out

    def point_rounding(self, rows: np.ndarray) -> np.ndarray:
        out = np.zeros(len(rows))
        if not self._is_unrounded:
            _point_roundings(addressof(self._native), np.ascontiguousarray(rows, np.int64), out)
        return out

    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        origin = self._record["origins"][0]
        query, cloud = (restore(own, 3, about=origin) for own in (self._record, self.collection.record(row)))
        return query, cloud

    def restoring_error(self, row: int, points: np.ndarray) -> np.ndarray:
        """Each cloud keeps the leading digits of a point's offset from its own origin."""
        theirs = self.collection.column("origins")[row] - self._record["origins"][0]
        return LAST_DIGIT * (np.abs(points).max(axis=1) + np.abs(points - theirs).max(axis=1))
