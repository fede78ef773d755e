"""Plans how a source of clouds becomes new segments: batches its files, resumes them, and checks the ids."""

import contextlib
import glob
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count, islice
from typing import Any

import numpy as np

from cloudindex.base.cloud import check_dimension
from cloudindex.base.flags import option
from cloudindex.base.options import is_path
from cloudindex.base.progress import Progress
from cloudindex.collection.snapshot import open_segment
from cloudindex.collection.sources import StoredClouds
from cloudindex.errors import ArgumentError, DamageError, ReadError
from cloudindex.indexing import write
from cloudindex.indexing.runner import Runner
from cloudindex.indexing.traces import as_surveyed, carried_over, picked_files, trace_of
from cloudindex.indexing.write import Batch, WriteOptions
from cloudindex.kernels.threads import batched
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import MESHES
from cloudindex.readers.folders.filters import Filter
from cloudindex.readers.folders.survey import SAMPLED, Survey, survey
from cloudindex.readers.folders.tally import Tally
from cloudindex.readers.folders.walk import FileEntry, Listing, split_extension
from cloudindex.readers.sources import items_of, no_clouds, take_cloud, why_empty
from cloudindex.store.ledger import Source
from cloudindex.store.manifest import Entry, Settings
from cloudindex.store.segment import Segment
from cloudindex.store.storage import SEGMENT_NAME, checksum
from cloudindex.store.transaction import Transaction

BATCH_BYTES = 1 << 27
BATCH_FILES = 8192  # The unit of resuming.


@dataclass(frozen=True)
class BuildOptions:
    """What the user asked to take in, and how. With no dimension in `reading`, the clouds decide it."""

    source: Any
    settings: Settings
    reading: ReadOptions
    include: list[str]
    exclude: list[str]
    strict: bool
    runner: Runner
    progress: Progress
    first_number: Callable[[], int] = int
    """Gives the number of the first cloud that has no id."""


@dataclass
class NewSegments:
    """The finished, uncommitted segments of a source."""

    dimension: int
    segments: list[Segment]
    tally: Tally
    files: list[FileEntry]
    doubts: Sequence[str] = ()
    sources: list[Source] = field(default_factory=list)

    @property
    def parts(self) -> list[tuple[Segment, Entry]]:
        """Each segment with its entry for the manifest."""
        return [(segment, Entry(segment.name, segment.checksum)) for segment in self.segments]


def write_source(change: Transaction, build_options: BuildOptions) -> NewSegments:
    """Write a source's clouds."""
    return (
        _write_files(change, build_options) if is_path(build_options.source) else _write_arrays(change, build_options)
    )


def _write_arrays(change: Transaction, build_options: BuildOptions) -> NewSegments:
    tally = Tally()
    paths = dict[str, Any]()
    clouds = _checked_arrays(build_options, tally, paths)
    first = next(clouds, None)
    if first is None:
        return NewSegments(build_options.reading.dimension or 0, [], Tally(), [])
    settings = build_options.settings
    if isinstance(build_options.source, StoredClouds) and build_options.source.normalize == settings.normalize:
        settings = replace(settings, normalize="none")  # A second time would round the points.
    write_options = WriteOptions(settings, first[1].shape[1], build_options.reading, build_options.strict)
    records = write.prepare_arrays(write_options, chain([first], clouds), build_options.runner.threads)
    entries = write.write_records(
        change.storage, write_options.backend, records, build_options.runner.threads, change.created.add
    )
    segments = _open_segments(change, write_options, entries)
    sources = picked_files(paths, build_options.reading)
    if isinstance(build_options.source, StoredClouds):
        taken = {name for segment in segments for name in segment.ids}
        sources = carried_over(build_options.source.snapshot, taken, build_options.settings.normalize)
    return NewSegments(write_options.dimension, segments, tally, [], sources=sources)


def _with_ids(source: Any, first_number: Callable[[], int]) -> Iterator[tuple[Any, Any]]:
    """Each cloud with its id. A file without one is named by its path, and any other cloud is numbered."""
    numbers = None
    for entry in items_of(source, "source", "a folder, a list or mapping of clouds, or an (n, points, d) array"):
        if isinstance(source, Mapping) or _is_named(entry):
            yield entry[0], entry[1]
        elif is_path(entry):
            yield split_extension(os.fspath(entry))[0], entry
        else:
            numbers = numbers or count(first_number())
            yield str(next(numbers)), entry


def _is_named(entry: Any) -> bool:
    """Whether it is meant as an id and a cloud, and not as two points, or as vertices and faces."""
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        return False
    return isinstance(entry[0], str | bytes) or (hasattr(entry[1], "__len__") and not hasattr(entry[0], "__len__"))


def _checked_arrays(
    build_options: BuildOptions, tally: Tally, paths: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray]]:
    """`paths` gets the file of each cloud that was given as one."""
    total = len(build_options.source) if isinstance(build_options.source, Sized) else None
    options = build_options.reading
    seen = set()
    chosen = Filter(build_options.include, build_options.exclude, _ids_ahead(build_options.source))
    for done, (name, value) in enumerate(_with_ids(build_options.source, build_options.first_number), 1):
        if not isinstance(name, str) or not name or "\0" in name:
            raise ArgumentError(f"source has the id {name!r:.80}. An id is a string, not empty and with no zero byte.")
        if name in seen:
            raise ArgumentError(f"source has the id {name!r} twice. Give each cloud its own.")
        seen.add(name)
        if chosen.lets_in(name):
            cloud = take_cloud(value, f"cloud {name!r}", options)
            tally.count(os.fspath(value) if is_path(value) else f"cloud {name!r}", cloud)
            paths |= {str(name): value} if is_path(value) else {}
            points = cloud.points
            options = replace(options, dimension=options.dimension or points.shape[1])
            check_dimension(points.shape, f"cloud {name!r}", options.dimension or 0, "the index")
            # A generator may fill the same buffer again while a thread still works on this cloud.
            yield str(name), points.copy()
        build_options.progress(done, total)
    chosen.warn_of_unmatched()


def _ids_ahead(source: Any) -> list[str] | None:
    """The ids of a source that can tell them without being used up."""
    if isinstance(source, Mapping):
        return list(map(str, source))
    if isinstance(source, list | tuple) and all(map(_is_named, source)):
        return [str(name) for name, _ in source]
    return None


def _write_files(change: Transaction, build_options: BuildOptions) -> NewSegments:
    include, exclude = build_options.include, build_options.exclude
    found = survey(build_options.source, build_options.reading, include, exclude)
    refuse_unreadable(found.listing, build_options.strict)
    refuse_id_clashes(found)
    written = write_files(change, build_options, found, found.listing.files)
    tally = written.tally
    if not written.segments:
        raise no_clouds(build_options.source, next(iter(tally.skipped.values()), why_empty(found.listing)))
    for name, times in Counter(name for segment in written.segments for name in segment.ids).most_common(1):
        if times > 1:
            change.created.update(segment.name for segment in written.segments)
            raise id_clash(found.listing, name)
    source = Source(os.path.abspath(os.path.expanduser(build_options.source)), True, {}, include, exclude)
    written.sources = [as_surveyed(source, found, (trace_of(file, tally) for file in written.files), tally.skipped)]
    return written


def write_files(change: Transaction, build_options: BuildOptions, found: Survey, files: list[FileEntry]) -> NewSegments:
    """Write some of the files of a survey."""
    listing = found.listing
    write_options = WriteOptions(build_options.settings, found.dimension, found.options, build_options.strict)
    # Finished segments only serve the same work on top of the same commit.
    purpose = repr((checksum(os.fsencode(listing.root)), write_options, change.base and change.base.commit))
    batches = _resumable_batches(change, write_options, purpose, set(files))
    done = {file for batch in batches for file in batch.files}
    batches += _write_batches(
        change, build_options, write_options, listing, purpose, [file for file in files if file not in done]
    )
    tally = Tally(dict(listing.passed_over), skipped=dict(listing.unreadable))
    entries = []
    for batch in sorted(batches, key=lambda batch: batch.files[0]):
        tally.merge(batch.tally)
        entries += batch.entries
    change.spoken_for.update(entry.name for entry in entries)
    doubts = [*found.doubts, *tally.side_data_warnings([file.name for file in listing.files])]
    return NewSegments(write_options.dimension, _open_segments(change, write_options, entries), tally, files, doubts)


def _write_batches(
    change: Transaction,
    build_options: BuildOptions,
    write_options: WriteOptions,
    listing: Listing,
    purpose: str,
    files: list[FileEntry],
) -> list[Batch]:
    done = len(listing.files) - len(files)
    weight = partial(_bytes_of, options=write_options.reading)

    def tick(more: int) -> None:
        nonlocal done
        done += more
        build_options.progress(done, len(listing.files))

    tick(0)
    runner = build_options.runner
    size = min(runner.batch_size(len(files)), BATCH_FILES)
    plan = [Batch(purpose, run) for run in batched(files, weight, BATCH_BYTES, size)]
    return runner.write_batches(change.storage, write_options, listing.root, plan, tick)


def _open_segments(change: Transaction, write_options: WriteOptions, entries: list[Entry]) -> list[Segment]:
    return [open_segment(change.storage, entry.name, entry.checksum, write_options.backend) for entry in entries]


def _bytes_of(file: FileEntry, options: ReadOptions) -> int:
    return max(file.size, 12 * options.mesh_points * file.name.lower().endswith(MESHES))


def id_clash(listing: Listing, name: str) -> ArgumentError:
    """The error for files that give the same id."""
    files = [file for file in listing.files if f"{name}/".startswith(f"{file.id}/")]
    remedy = f"Rename one, or leave it out: {option('exclude')} {'/' + glob.escape(files[-1].name)!r}."
    if len(listing.files) - len({file.id for file in listing.files}) >= len(files):
        first = files[0].name
        leaf = glob.escape(first.rpartition("/")[2])
        is_shared = sum(file.name.endswith(f"/{leaf}") for file in listing.files) > 1
        pattern = leaf if is_shared else f"*{split_extension(first)[1]}"
        remedy = f"Other files do so too. To take only those like the first, set {option('include')} {pattern!r}."
    return ArgumentError(
        f"{' and '.join(str(listing.root / file.name) for file in files)} give the same id, {name!r}. {remedy}"
    )


def refuse_unreadable(listing: Listing, strict: bool) -> None:
    """Stop a strict change at what the listing could not reach."""
    if strict and listing.unreadable:
        raise ReadError(next(iter(listing.unreadable.values())))


def refuse_id_clashes(found: Survey) -> None:
    """Catch the usual clash of ids before the long work. Only reading tells a cloud from its side file."""
    by_id = defaultdict(list)
    for file in found.listing.files:
        by_id[file.id].append(file)
    for name, files in islice(((name, files) for name, files in by_id.items() if len(files) > 1), SAMPLED):
        keys = [sample.key for sample in map(found.sample, files) if sample.dimension == found.dimension]
        if len(set(keys)) < len(keys):
            raise id_clash(found.listing, f"{name}/{keys[0]}".rstrip("/"))


def _resumable_batches(
    change: Transaction, write_options: WriteOptions, purpose: str, files: set[FileEntry]
) -> list[Batch]:
    """The batches that an interrupted run finished, of files that have not changed since."""
    batches = []
    for name in sorted(set(change.storage.segments()) - change.spoken_for):
        with contextlib.suppress(DamageError, ValueError, TypeError, KeyError):
            holder = open_segment(change.storage, name, None, write_options.backend)
            batch = Batch.from_receipt(holder.checked("receipt").tobytes(), Entry(name, holder.checksum))
            usable = batch.purpose == purpose and files.issuperset(batch.files)
            if usable and all(SEGMENT_NAME.fullmatch(entry.name) for entry in batch.entries):
                _open_segments(change, write_options, batch.entries)
                files = files - set(batch.files)
                batches.append(batch)
    return batches
