"""Takes a source of clouds into new segments: plans the work, resumes it, and checks the ids."""

import contextlib
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from cloudindex.base.cloud import as_array, as_cloud, check_dimension
from cloudindex.base.options import is_path
from cloudindex.base.progress import Progress
from cloudindex.cluster import tasks as cluster
from cloudindex.collection.snapshot import open_segment
from cloudindex.errors import ArgumentError, DamageError, ReadError
from cloudindex.indexing import write
from cloudindex.indexing.write import Batch, Recipe, Tally
from cloudindex.kernels.threads import runs
from cloudindex.readers.base import Malformed, ReadOptions
from cloudindex.readers.columns import from_array
from cloudindex.readers.files import read_file, read_one
from cloudindex.readers.sources import iterate, no_clouds
from cloudindex.readers.walk import Listed, Listing, selector, walk
from cloudindex.store.manifest import Entry, Settings
from cloudindex.store.segment import Segment
from cloudindex.store.storage import SEGMENT_NAME, checksum
from cloudindex.store.transaction import Transaction

BATCH_BYTES, BATCH_FILES = 1 << 27, 8192  # The unit of resuming.
MESHES = (".obj", ".off", ".stl", ".glb", ".ply")
VOTERS, VOTER_BYTES = 15, 1 << 22


@dataclass(frozen=True)
class Order:
    """What the user asked to take in, and how. With no dimension in `options`, the clouds decide it."""

    source: Any
    settings: Settings
    options: ReadOptions
    include: list[str]
    exclude: list[str]
    strict: bool
    threads: int
    executor: Any
    progress: Progress


@dataclass
class Intake:
    """The finished, uncommitted segments of a source."""

    dimension: int
    segments: list[Segment]
    tally: Tally
    files: list[Listed]


def take_in(change: Transaction, order: Order) -> Intake:
    """Write a source's clouds."""
    return _take_files(change, order) if is_path(order.source) else _take_arrays(change, order)


def _take_arrays(change: Transaction, order: Order) -> Intake:
    clouds = _checked_arrays(order)
    first = next(clouds, None)
    if first is None:
        return Intake(order.options.dimension or 0, [], Tally(), [])
    recipe = Recipe(order.settings, first[1].shape[1], order.options, order.strict)
    records = write.prepare_arrays(recipe, chain([first], clouds), order.threads)
    entries = write.write_records(change.place, recipe.scheme, records, order.threads, change.created.add)
    return Intake(recipe.dimension, _opened(change, recipe, entries), Tally(), [])


def _checked_arrays(order: Order) -> Iterator[tuple[str, np.ndarray]]:
    expected = "a folder, a mapping from id to array, or an iterable of (id, array)"
    total = len(order.source) if isinstance(order.source, Sized) else None
    options, seen, selected = order.options, set(), selector(order.include, order.exclude)
    for done, pair in enumerate(iterate(order.source, "source", expected), 1):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ArgumentError(f"source holds a {type(pair).__name__}, not an (id, array) pair. Give {expected}.")
        name, value = pair
        if not isinstance(name, str) or not name or "\0" in name:
            raise ArgumentError(f"source has the id {name!r:.80}. An id is a string, not empty and with no zero byte.")
        if name in seen:
            raise ArgumentError(f"source has the id {name!r} twice. Give each cloud its own.")
        seen.add(name)
        if selected(name):
            points = _array_cloud(value, f"cloud {name!r}", options)
            options = replace(options, dimension=options.dimension or points.shape[1])
            check_dimension(points.shape, f"cloud {name!r}", options.dimension or 0, "the index")
            # A generator may fill the same buffer again while a thread still works on this cloud.
            yield str(name), points.copy()
        order.progress(done, total)


def _array_cloud(value: Any, name: str, options: ReadOptions) -> np.ndarray:
    if is_path(value):
        return read_one(value, options)
    array = as_array(value, name)
    if options.columns is not None and array.ndim == 2:
        try:
            array = from_array(array, options).points
        except Malformed as error:
            raise ArgumentError(f"{name}: {error}") from None
    return as_cloud(array, name)


def _take_files(change: Transaction, order: Order) -> Intake:
    listing = walk(order.source, order.include, order.exclude)
    if order.strict and listing.unreadable:
        raise ReadError(next(iter(listing.unreadable.values())))
    options = replace(order.options, walking=listing.walked)
    _refuse_namesakes(listing, options)
    recipe = Recipe(order.settings, options.dimension or _usual_dimension(listing, options), options, order.strict)
    # Finished segments only serve the same work on top of the same commit.
    purpose = repr((checksum(os.fsencode(listing.root)), recipe, change.base and change.base.commit))
    batches = _finished(change, recipe, purpose, set(listing.files))
    done = {file for batch in batches for file in batch.files}
    batches += _write(change, order, recipe, listing, purpose, [file for file in listing.files if file not in done])
    tally, entries = Tally(listing.passed_over, skipped=dict(listing.unreadable)), []
    for batch in sorted(batches, key=lambda batch: batch.files[0]):
        tally.absorb(batch.tally)
        entries += batch.entries
    if not entries:
        raise no_clouds(order.source, next(iter(tally.skipped.values()), ""))
    segments = _opened(change, recipe, entries)
    for name, times in Counter(name for segment in segments for name in segment.ids).most_common(1):
        if times > 1:
            change.created.update(entry.name for entry in entries)
            raise _namesakes(listing, name)
    return Intake(recipe.dimension, segments, tally, listing.files)


def _write(
    change: Transaction, order: Order, recipe: Recipe, listing: Listing, purpose: str, files: list[Listed]
) -> list[Batch]:
    done, weight = len(listing.files) - len(files), partial(_weight, options=recipe.options)

    def tick(more: int) -> None:
        nonlocal done
        done += more
        order.progress(done, len(listing.files))

    tick(0)
    # Even a small source should keep every worker busy.
    share = len(files) // (2 * cluster.thread_count(order.executor)) + 1 if order.executor else BATCH_FILES
    plan = [Batch(purpose, run) for run in runs(files, weight, BATCH_BYTES, min(share, BATCH_FILES))]
    if order.executor:
        return cluster.write_batches(order.executor, change.place, recipe, listing.root, plan, tick)
    return [write.write_batch(change.place, recipe, listing.root, batch, order.threads, tick) for batch in plan]


def _opened(change: Transaction, recipe: Recipe, entries: list[Entry]) -> list[Segment]:
    return [open_segment(change.place, entry.name, entry.checksum, recipe.scheme) for entry in entries]


def _weight(file: Listed, options: ReadOptions) -> int:
    return max(file.size, 12 * options.mesh_points * file.name.lower().endswith(MESHES))


def _first_cloud(listing: Listing, file: Listed, options: ReadOptions) -> tuple[str, int] | None:
    """The key and the dimension of a file's first cloud, if it has one."""
    with contextlib.suppress(ReadError):
        for item in read_file(listing.root / file.name, options, lambda key, error: None):
            return item.key, item.points.shape[1]
    return None


def _usual_dimension(listing: Listing, options: ReadOptions) -> int:
    """The dimension that most of a sample of files have, so that one odd file cannot shut out the rest."""
    stride = max(len(listing.files) // VOTERS, 1)
    spread = [file for start in range(stride) for file in listing.files[start::stride]]
    votes: Counter[int] = Counter()
    for file in sorted(spread, key=lambda file: file.size > VOTER_BYTES):
        if votes.total() >= (3 if file.size > VOTER_BYTES else VOTERS):
            break
        if first := _first_cloud(listing, file, options):
            votes[first[1]] += 1
    return max(votes, key=lambda dimension: (votes[dimension], dimension == 3), default=3)


def _namesakes(listing: Listing, name: str) -> ArgumentError:
    files = [str(listing.root / file.name) for file in listing.files if f"{name}/".startswith(f"{file.id}/")]
    return ArgumentError(f"{' and '.join(files)} give the same id, {name!r}. Rename one, or leave it out with exclude.")


def _refuse_namesakes(listing: Listing, options: ReadOptions) -> None:
    """Catch the usual clash of ids before the long work. Only reading tells a cloud from its side file."""
    by_id = defaultdict(list)
    for file in listing.files:
        by_id[file.id].append(file)
    for name, files in islice(((name, files) for name, files in by_id.items() if len(files) > 1), VOTERS):
        keys = [first[0] for file in files if (first := _first_cloud(listing, file, options))]
        if len(set(keys)) < len(keys):
            raise _namesakes(listing, f"{name}/{keys[0]}".rstrip("/"))


def _finished(change: Transaction, recipe: Recipe, purpose: str, files: set[Listed]) -> list[Batch]:
    """The batches that an interrupted run finished, of files that have not changed since."""
    committed = {entry.name for entry in change.base.segments} if change.base else set()
    batches = []
    for name in sorted(set(change.place.segments()) - committed):
        with contextlib.suppress(DamageError, ValueError, TypeError, KeyError):
            holder = open_segment(change.place, name, None, recipe.scheme)
            batch = Batch.from_receipt(holder.checked("receipt").tobytes(), Entry(name, holder.checksum))
            usable = batch.purpose == purpose and files.issuperset(batch.files)
            if usable and all(SEGMENT_NAME.fullmatch(entry.name) for entry in batch.entries):
                _opened(change, recipe, batch.entries)
                files = files - set(batch.files)
                batches.append(batch)
    return batches
