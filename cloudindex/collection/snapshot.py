"""One committed state of an index, as the search sees it."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import compress, product, takewhile
from typing import Any

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.cloud import MAX_POINTS, Record, check_dimension, normalized
from cloudindex.base.metric import point_metric
from cloudindex.collection.origins import Origins
from cloudindex.collection.selection import RowSelector
from cloudindex.errors import DamageError
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.base import ReadOptions
from cloudindex.search.backend import Backend, backend_for
from cloudindex.search.comparer import Comparer
from cloudindex.search.parameters import SearchParameters, search_parameters
from cloudindex.store import manifest as manifests
from cloudindex.store.manifest import Entry, Manifest, Settings
from cloudindex.store.mapping import TOUCHED, DiskWatch, is_cold, request, stop_read_ahead
from cloudindex.store.segment import READ_TOGETHER, Segment, read_records
from cloudindex.store.storage import Storage

BOOKKEEPING = 3  # Arrays of a segment beside those of its backend.
SCAN = 5000  # Rows that are too many to risk reading page by page.


def backend_of(settings: Settings, dimension: int) -> Backend:
    """The backend of an index."""
    return backend_for(dimension, point_metric(settings.metric), settings.seed)


def _check_rows(backend: Backend, segment: Segment, lengths: dict[str, np.ndarray]) -> None:
    counts = segment.checked("counts")
    if len(counts) != segment.count or not 1 <= counts.min() <= counts.max() <= MAX_POINTS:
        raise segment.damage("its counts of points are impossible")
    if not backend.is_complete(segment.checked):
        raise segment.damage("its learned arrays are incomplete")
    for field, expected in backend.row_counts(counts).items():
        if field not in lengths:
            raise segment.damage(f"the array {field} is not listed")
        if not ((lengths[field] == expected) | ((lengths[field] == 0) & (field == "residuals"))).all():
            raise segment.damage(f"its {field} do not fit its counts of points")


def open_segment(storage: Storage, name: str, checksum: int | None, backend: Backend, mapping: bool = True) -> Segment:
    """A segment whose clouds have all the rows that kernels will reach for."""
    return Segment(storage, name, checksum, backend.arrays, partial(_check_rows, backend), mapping)


def _open_all(storage: Storage, entries: list[Entry], backend: Backend, known: Iterable[Segment]) -> list[Segment]:
    """The segments of a state: all mapped, or if there is no room for that, none."""
    opened = {(segment.name, segment.checksum): segment for segment in known}

    def open_one(entry: Entry, mapping: bool) -> Segment:
        segment = opened.get((entry.name, entry.checksum))
        if segment is None or segment.mapped != mapping:
            segment = open_segment(storage, entry.name, entry.checksum, backend, mapping)
        return segment

    unmapped = len(entries) - sum(segment.mapped for segment in opened.values())
    if storage.can_map(max(unmapped, 0) * (len(backend.arrays) + BOOKKEEPING), 0):
        segments = list(takewhile(lambda segment: segment.mapped, (open_one(entry, True) for entry in entries)))
        if len(segments) == len(entries):
            return segments
        del segments
    return list(ordered_map(partial(open_one, mapping=False), entries, storage.readers))


class Snapshot:
    """A `Collection` of the live clouds of some segments. It never changes, and derives its tables on first use."""

    def __init__(self, storage: Storage, manifest: Manifest, known: Iterable[Segment] = ()) -> None:
        self.storage = storage
        self.manifest = manifest
        self.is_local = storage.is_local
        self.backend = backend_of(manifest.settings, manifest.dimension)
        self.segments = _open_all(storage, manifest.segments, self.backend, known)
        self.is_mapped = all(segment.mapped for segment in self.segments)
        for segment, entry in self.parts():
            if len(set(entry.removed)) != len(entry.removed) or max(entry.removed, default=0) >= segment.count:
                raise segment.damage("the manifest removes rows that do not exist")
        self.count = sum(segment.count - len(entry.removed) for segment, entry in self.parts())
        self.origins = Origins(storage, manifest.ledger)
        self._tables: dict[Hashable, Any] = {}
        self._checked_rows = set[int]()
        self._disk = DiskWatch()

    @classmethod
    def latest(cls, storage: Storage) -> "Snapshot":
        """The last committed state."""
        manifest, _ = manifests.read(storage)
        while True:
            try:
                return cls(storage, manifest)
            except DamageError:
                # A writer may have committed and deleted segments in the meantime.
                tried = manifest
                (manifest, _) = manifests.read(storage)
                if manifest.commit == tried.commit:
                    raise

    def parts(self) -> Iterator[tuple[Segment, Entry]]:
        """Each segment with its entry in the manifest."""
        return zip(self.segments, self.manifest.segments, strict=True)

    def _joined(self, arrays: Iterable[np.ndarray], empty: np.ndarray) -> np.ndarray:
        pairs = zip(arrays, self.manifest.segments, strict=True)
        live = [np.delete(array, entry.removed, axis=0) if entry.removed else array for array, entry in pairs]
        return np.concatenate([empty, *live])

    @cached_property
    def rows(self) -> np.ndarray:
        """All rows: 0, 1, 2, ..."""
        return np.arange(self.count)

    @cached_property
    def locations(self) -> np.ndarray:
        """Each row's segment and its row in there, as (clouds, 2)."""
        pairs = (
            np.stack([np.full(s.count, number), np.arange(s.count)], axis=1) for number, s in enumerate(self.segments)
        )
        return self._joined(pairs, np.empty((0, 2), np.int64))

    @cached_property
    def ids(self) -> list[str]:
        """One id a row."""
        ids: list[str] = []
        self._checked("ids")
        for segment, entry in self.parts():
            ids += (
                compress(segment.ids, ~np.isin(np.arange(segment.count), entry.removed))
                if entry.removed
                else segment.ids
            )
        return ids

    @cached_property
    def row_of(self) -> dict[str, int]:
        """The row of each id."""
        return dict(zip(self.ids, range(self.count), strict=True))

    @cached_property
    def id_order(self) -> tuple[list[str], np.ndarray]:
        """The ids in order, and each row's place among them."""
        order = sorted(range(self.count), key=self.ids.__getitem__)
        return [self.ids[row] for row in order], np.argsort(order)

    def search_parameters(self, arguments: Mapping[str, Any], threads: int) -> SearchParameters:
        """The search options among a public call's arguments, checked for this index."""
        normalize = self.manifest.settings.normalize
        return search_parameters(arguments, self.backend.metric, self.manifest.dimension, normalize, threads)

    def comparer(self, rows: np.ndarray, points: np.ndarray, parameters: SearchParameters) -> Comparer | None:
        """A checked, normalised query, prepared against some sorted rows, unless none of them can answer."""
        prepare: Any = parameters.comparer or type(self.backend).comparer
        if parameters.alignment and not parameters.comparer:
            from cloudindex.poses.comparer import PosedComparer  # Late, which spares other searches 0.1 s.

            prepare = PosedComparer
        return prepare(self.backend, self, rows, points, parameters) if len(rows) else None

    def share_rows(self, share: int, shares: int) -> np.ndarray:
        """The rows of one share, when the segments are dealt out in turn."""
        if (share, shares) not in self._tables:
            self._tables[share, shares] = np.flatnonzero(self.locations[:, 0] % shares == share)
        return self._tables[share, shares]

    def derived(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """What `compute` gives, on first use. Of two threads' results the first stays: kernels may hold its address."""
        return self._tables[key] if key in self._tables else self._tables.setdefault(key, compute())

    def _checked(self, field: str) -> list[np.ndarray]:
        """An array of every segment, each of which has had its offsets checked."""
        read = ordered_map(lambda own: (own.offsets, own.checked(field)), self.segments, self.storage.readers)
        return [array for _, array in read]

    def column(self, field: str) -> np.ndarray:
        """A field that has one row a cloud, for all clouds."""
        if field not in self._tables:
            dtype, shape = self.backend.arrays[field]
            self._tables[field] = self._joined(self._checked(field), np.empty((0, *shape), dtype))
        return self._tables[field]

    def _addresses(self, fields: tuple[str, ...]) -> np.ndarray:
        if fields not in self._tables:
            tables = (np.stack([segment.addresses(field) for field in fields], axis=1) for segment in self.segments)
            self._tables[fields] = self._joined(tables, np.empty((0, len(fields)), np.int64))
        return self._tables[fields]

    def addresses(self, field: str) -> np.ndarray:
        """Where each cloud's rows of a field lie in memory."""
        if not self.is_mapped and (field,) not in self._tables:
            self._checked(field)
        return self._addresses((field,)).reshape(-1)

    def _sizes(self, fields: tuple[str, ...]) -> np.ndarray:
        """The bytes (clouds, fields) of fields that from now on are only read after `fetch`."""
        for segment, field in product(self.segments, fields):
            stop_read_ahead(segment.array(field))
        tables = (np.stack([segment.sizes(field) for field in fields], axis=1) for segment in self.segments)
        return self._joined(tables, np.empty((0, len(fields)), np.int64))

    def fetch(self, rows: np.ndarray, fields: tuple[str, ...]) -> None:
        """Ask the disk for all of these rows' arrays at once, unless a few that are tried are in memory."""
        if not self.is_mapped or (self._disk.is_calm() and len(rows) < SCAN):
            return
        starts = self._addresses(fields)
        sizes = self.derived(("sizes", fields), lambda: self._sizes(fields))
        some = rows[:: -(len(rows) // TOUCHED + 1)]
        if is_cold((starts[some] + sizes[some] // 2)[sizes[some] > 0].tolist()):
            request(starts[rows].ravel(), sizes[rows].ravel())

    def batches(self, rows: np.ndarray, fields: tuple[str, ...]) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of `rows` with the addresses of their arrays."""
        if self.is_mapped:
            self.fetch(rows, fields)
            yield slice(0, len(rows)), self._addresses(fields).take(rows, axis=0)
            return
        for start in range(0, len(rows), READ_TOGETHER):
            records = self._records(rows[start : start + READ_TOGETHER], fields)
            addresses = [[record[field].ctypes.data for field in fields] for record in records]
            yield slice(start, start + len(records)), np.array(addresses, np.int64)

    def _records(self, rows: Any, fields: tuple[str, ...]) -> list[Record]:
        if not self.is_local and len(rows) > 1:  # Else each segment's would be a request of its own, in turn.
            self.derived("checksums read", lambda: len(self._checked("checksums")))
        return read_records(
            [(self.segments[segment], inner) for segment, inner in self.locations[rows].tolist()], fields
        )

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Callable[[str], np.ndarray]]]:
        """The places in `rows` of each segment's clouds, and a getter of its arrays."""
        numbers = self.locations[rows, 0]
        order = np.argsort(numbers, kind="stable")
        ends = np.cumsum(np.bincount(numbers)).tolist()
        for segment, start, end in zip(self.segments, [0, *ends], ends, strict=False):
            if end > start:
                yield order[start:end], segment.checked

    def record(self, row: int) -> Record:
        """All arrays of one cloud, true to their checksums."""
        return self._records([row], self.backend.fields)[0]

    def check_points(self, rows: np.ndarray) -> None:
        """Check the points of clouds against their checksums, once, before their distances are given out.

        Those that are not mapped are checked as they arrive.
        """
        for row in set(rows.tolist()) - self._checked_rows if self.is_mapped else ():
            segment, inner = self.locations[row].tolist()
            self.segments[segment].check_fields(inner, self.backend.measured)
            self._checked_rows.add(row)

    def points(self, row: int) -> np.ndarray:
        """One cloud's stored points."""
        return self.backend.restore(self._records([row], self.backend.restored)[0])

    def clouds(self, rows: Sequence[int]) -> Iterator[np.ndarray]:
        """The stored points of each row. They are read in runs, which spares requests."""
        for start in range(0, len(rows), READ_TOGETHER):
            yield from map(
                self.backend.restore, self._records(rows[start : start + READ_TOGETHER], self.backend.restored)
            )

    def read_options(self) -> ReadOptions:
        """How files are read for this index."""
        settings = self.manifest.settings
        return ReadOptions(
            settings.mesh_points,
            settings.columns,
            settings.seed,
            self.manifest.dimension,
            organised=settings.organised,
            drop_zeros=settings.drop_zeros,
            remembered=True,
            query=True,
        )

    def normalize_query(self, points: np.ndarray, name: str) -> np.ndarray:
        """A checked cloud, normalised as the stored ones were."""
        check_dimension(points.shape, name, self.manifest.dimension, self.storage.name)
        return normalized(points, self.manifest.settings.normalize)

    @cached_property
    def selector(self) -> RowSelector:
        """Finds rows by ids and globs."""
        return RowSelector(self.row_of, self.storage.name)

    def select(self, among: Any, exclude: Any) -> np.ndarray:
        """The rows that `among` names, or all, less those that `exclude` names."""
        return self.rows if among is None and exclude is None else np.flatnonzero(self.selector.allowed(among, exclude))
