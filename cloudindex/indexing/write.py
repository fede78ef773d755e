"""Reads and prepares clouds on threads, and streams them into segments."""

import json
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.cloud import Record, normalized
from cloudindex.collection.snapshot import backend_of
from cloudindex.kernels.threads import batched, ordered_map
from cloudindex.readers.base import File, ReadOptions
from cloudindex.readers.folders.digests import digest_of, settled_state
from cloudindex.readers.folders.reading import clouds_of
from cloudindex.readers.folders.tally import Tally
from cloudindex.readers.folders.walk import FileEntry
from cloudindex.search.backend import Backend
from cloudindex.store.manifest import Entry, Settings
from cloudindex.store.segment import encode_id
from cloudindex.store.storage import Storage
from cloudindex.store.writer import SegmentWriter

SEGMENT_BYTES = 1 << 28
SEGMENT_CLOUDS = 16384
TASK_BYTES = 1 << 21
TASK_CLOUDS = 32  # What a thread takes at a time.
READ_AHEAD = 8  # Tasks a thread, which keep it busy for about as long as a segment takes to sync.
STACKS = (".npy", ".npz", ".h5", ".hdf5")


@dataclass(frozen=True)
class WriteOptions:
    """All that decides which bytes a file turns into."""

    settings: Settings
    dimension: int
    reading: ReadOptions
    strict: bool

    @property
    def backend(self) -> Backend:
        return backend_of(self.settings, self.dimension)

    def record(self, name: str, points: np.ndarray) -> Record:
        """The record of a checked cloud of the right dimension."""
        return self.backend.prepare(normalized(points, self.settings.normalize)) | {"ids": encode_id(name)}


def write_records(
    storage: Storage,
    backend: Backend,
    records: Iterable[Record],
    threads: int,
    created: Callable[[str], None],
    receipt: Callable[[list[Entry]], bytes] = lambda earlier: b"",
) -> list[Entry]:
    """Write as many segments as the records need. The last one carries the receipt."""
    entries = []
    writer = None
    learn = partial(backend.learn, threads=threads)
    for record in records:
        if writer and (writer.size >= SEGMENT_BYTES or writer.count >= SEGMENT_CLOUDS):
            entries.append(writer.finish(learn))
            writer = None
        writer = writer or SegmentWriter(storage, created)
        writer.add(record)
    return [*entries, writer.finish(learn, receipt(entries))] if writer else entries


def prepare_arrays(options: WriteOptions, clouds: Iterable[tuple[str, np.ndarray]], threads: int) -> Iterator[Record]:
    """The records of checked clouds."""
    tasks = batched(clouds, lambda cloud: cloud[1].nbytes, TASK_BYTES, TASK_CLOUDS)
    for records in ordered_map(lambda run: [options.record(*cloud) for cloud in run], tasks, threads):
        yield from records


def _clouds(
    options: WriteOptions, root: Path, file: FileEntry, source: File, tally: Tally
) -> Iterator[tuple[str, np.ndarray]]:
    """The usable clouds of a file, with their ids. The tally gets its digest if it was read whole, and lay still."""
    before = settled_state(path := root / file.archive if file.archive else source.path)
    if 0 < file.size < TASK_BYTES:
        source.hold(file.size)
    ids = []
    for cloud in clouds_of(file, source, options.reading, tally, options.dimension, options.strict):
        ids.append(file.id_of(cloud.key))
        yield ids[-1], cloud.points
    referred = sorted(set(source.referred))
    digest = "" if file.name in tally.skipped else digest_of(source, referred)
    tally.read[file.name] = digest if settled_state(path) == before else "", referred, ids


Prepared = tuple[list[Record], Tally, int]
"""Some records, what was decided for them, and how many files are done with them."""


def _tasks(options: WriteOptions, root: Path, files: list[FileEntry]) -> Iterator[Callable[[], Prepared]]:
    """The work on some files, in pieces that any thread may take."""

    def whole_files(run: list[tuple[FileEntry, File]]) -> Prepared:
        records, own, count = list[Record](), Tally(), len(run)
        while run:  # A file's memory is let go at once, and so serves the next while it is still in the CPU's cache.
            records += (options.record(*cloud) for cloud in _clouds(options, root, *run.pop(0), own))
        return records, own, count

    def part_of_stack(run: list[tuple[str, np.ndarray]], own: Tally, done: int) -> Prepared:
        return [options.record(*cloud) for cloud in run], own, done

    for run in batched(files, lambda file: max(file.size, 1 << 16), TASK_BYTES, TASK_CLOUDS):
        last = run[-1]
        streamed = last.size >= TASK_BYTES and last.name.lower().endswith(STACKS)
        yield partial(whole_files, [(file, file.fetch(root)) for file in run[: len(run) - streamed]])
        if streamed:  # It may be larger than memory, so it is read here and shared out.
            own = Tally()
            stack = _clouds(options, root, last, last.fetch(root), own)
            for clouds in batched(stack, lambda cloud: cloud[1].nbytes, TASK_BYTES, TASK_CLOUDS):
                yield partial(part_of_stack, clouds, Tally(), 0)
            yield partial(part_of_stack, [], own, 1)


def prepare_files(
    options: WriteOptions, root: Path, runs: list[list[FileEntry]], threads: int
) -> Generator[Prepared, None, None]:
    """The records of some runs of files, in order. No piece spans two runs."""
    tasks = (task for files in runs for task in _tasks(options, root, files))
    return ordered_map(lambda task: task(), tasks, threads, READ_AHEAD)


@dataclass
class Batch:
    """Some files and the segments that they became. The last segment's receipt says the same, for resuming."""

    purpose: str
    files: list[FileEntry]
    entries: list[Entry] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)

    def receipt(self, earlier: list[Entry]) -> bytes:
        """The batch as JSON, less the segment that will hold it."""
        return json.dumps(vars(self) | {"entries": earlier}, default=vars).encode()

    @classmethod
    def from_receipt(cls, receipt: bytes, holder: Entry) -> "Batch":
        """The inverse of `receipt`."""
        body: dict[str, Any] = json.loads(receipt)
        entries = [*(Entry(**entry) for entry in body["entries"]), holder]
        return cls(body["purpose"], [FileEntry(*file) for file in body["files"]], entries, Tally(**body["tally"]))


def write_batches(
    storage: Storage,
    options: WriteOptions,
    root: Path,
    plan: list[Batch],
    threads: int,
    tick: Callable[[int], None] = lambda done: None,
) -> list[Batch]:
    """Turn each batch's files into finished segments. The threads go on with the next while one is being synced."""
    with closing(prepare_files(options, root, [batch.files for batch in plan], threads)) as prepared:
        return [_write_batch(storage, options, batch, prepared, threads, tick) for batch in plan]


def _write_batch(
    storage: Storage,
    options: WriteOptions,
    batch: Batch,
    prepared: Iterator[Prepared],
    threads: int,
    tick: Callable[[int], None],
) -> Batch:
    """Take a batch's share of what is prepared, and write it. If that fails, nothing of it stays."""
    done = Batch(batch.purpose, batch.files)
    created = list[str]()

    def records() -> Iterator[Record]:
        left = len(batch.files)
        while left:
            own, tally, files = next(prepared)
            yield from own
            done.tally.merge(tally)
            tick(files)
            left -= files

    try:
        done.entries = write_records(storage, options.backend, records(), threads, created.append, done.receipt)
    except BaseException:
        for name in created:
            storage.delete(name)
        raise
    return done
