"""Which source a sync is for, and which of its files must be read again."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cloudindex.base.progress import Progress
from cloudindex.collection.origins import ALIKE, SAME_NAMES, Origins, is_deserted, likeness
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError
from cloudindex.indexing.traces import recorded
from cloudindex.indexing.write import TASK_BYTES, TASK_CLOUDS
from cloudindex.kernels.threads import batched, ordered_map
from cloudindex.readers.base import File, ReadOptions
from cloudindex.readers.folders.digests import digest_of, settled_state
from cloudindex.readers.folders.survey import Sample, Survey, survey
from cloudindex.readers.folders.walk import FileEntry, Listing, walk
from cloudindex.readers.side_data import LIST
from cloudindex.store.ledger import UNKNOWN, Source, Trace
from cloudindex.store.locate import holds_index


def _check_place(origins: Origins, source: Source) -> None:
    """A copy of an index must not take the original's folder for its own, nor a stranger that has the same names."""
    beside = origins.beside(source)
    if origins.is_copy and beside != source.path and likeness(source, Path(beside)):
        raise ArgumentError(
            f"This index is a copy. It followed {source.path}, and {beside} has other files of the same names. "
            "Give sync the one that it is to follow."
        )


def _places_meant(origins: Origins, followed: list[Source], place: str) -> set[str]:
    """The path of the source that is at a place, or has moved there."""
    real = Path(os.path.realpath(place))
    if places := {own.path for own in followed if Path(os.path.realpath(own.path)) == real}:
        return places
    ranks = []
    for own in followed:
        is_gone = is_deserted(own)
        if not is_gone and real.is_relative_to(os.path.realpath(own.path)):
            raise ArgumentError(f"{place} is a part of {own.path}, which is synced as a whole. Give that, or nothing.")
        rank = likeness(own, Path(place))
        if rank >= (SAME_NAMES if is_gone or Path(origins.beside(own)) == real else ALIKE):
            ranks.append((rank, is_gone, own.path))
    return {max(ranks)[2]} if ranks else set()


def chosen_sources(base: Snapshot, given: Any) -> tuple[dict[int, Source], set[str]]:
    """The sources to sync, at their places and by their numbers, and the stored ids that a new one may take over."""
    name, origins = base.storage.name, base.origins
    followed = {number: source for number, source in enumerate(origins.sources) if source.is_followed}
    if given is None and not followed:
        raise ArgumentError(
            f"{name} does not know a folder that it follows, as when it was built from Python objects or a list of "
            "files, or was built or changed by a release before 0.4. "
            "Give sync the folder, archive or file of its clouds."
        )
    if given is None:
        for source in followed.values():
            _check_place(origins, source)
        return {number: own for number, own in followed.items() if os.path.exists(own.path) or own.ids}, set()
    place = os.path.abspath(os.path.expanduser(given))
    if not os.fspath(given) or holds_index(given) or not os.path.exists(place):
        fault = "is an index" if holds_index(given) else "does not exist"
        raise ArgumentError(f"{os.fspath(given)!r} {fault}. Give sync the folder, archive or file of the clouds.")
    if places := _places_meant(origins, list(followed.values()), place):
        return {number: replace(own, path=place) for number, own in followed.items() if own.path in places}, set()
    if free := set(base.ids).difference(*(own.ids for own in followed.values())):
        return {len(origins.sources): Source(place, True, recorded(replace(base.read_options(), query=False)))}, free
    raise ArgumentError(
        f"{place} has too few of the files that {name} was read from, so nothing was changed. Check the path. "
        "Use add to take in another source, or build to start afresh."
    )


def is_as_it_was(source: Source) -> bool:
    """Whether a mere listing shows that there is nothing to do."""
    return bool(source.stamp) and os.path.exists(source.path) and walk(source.path, False).stamp == source.stamp


@dataclass
class Differences:
    """A source as it is now, beside what the index knows of it."""

    source: Source
    found: Survey
    same: list[Trace] = field(default_factory=list)
    """The files that hold what they held, with their present times."""
    to_read: list[FileEntry] = field(default_factory=list)


def _has_same_bytes(trace: Trace, file: FileEntry, root: Path, fetched: File | None = None) -> bool:
    if trace.size != file.size or trace.is_due:
        return False
    if trace.changed == file.changed:
        return True
    settled_state(root / (file.archive or file.name))
    return digest_of(fetched or file.fetch(root), trace.referred) == trace.digest


def differences(source: Source, dimension: int, threads: int, progress: Progress) -> Differences:
    """List a source, and hash the files whose times have changed. No file that is as it was is parsed."""
    options = ReadOptions(**source.reading)
    if not os.path.exists(source.path):
        return Differences(source, Survey(Listing(Path(source.path).parent), options, dimension=dimension))
    traces, asked_for = source.traces, source.reading["asked_for"]
    root = Path(source.path) if os.path.isdir(source.path) else Path(source.path).parent

    def recall(file: FileEntry) -> Sample | None:
        trace = traces.get(file.name)
        # Side data that was taken for want of other clouds must be looked at, to see that it is still so.
        if trace is None or asked_for == list(LIST) or not _has_same_bytes(trace, file, root):
            return None
        key = trace.ids[0][len(file._replace(keeps_extension=trace.keeps_extension).id) + 1 :] if trace.ids else ""
        return Sample(dimension * bool(trace.ids), 1, key, is_side_data=trace.is_side_data)

    found = survey(source.path, options, source.include, source.exclude, recall)
    found.dimension, found.doubts = dimension, []
    if list(found.options.asked_for) != asked_for:
        traces = {}
    result = Differences(source, found)

    def check(run: list[tuple[FileEntry, File]]) -> list[tuple[FileEntry, bool]]:
        return [(file, _has_same_bytes(traces[file.name], file, root, fetched)) for file, fetched in run]

    touched = []
    for file in found.listing.files:
        trace = traces.get(file.name)
        if trace is None or trace.is_due or (trace.size, trace.keeps_extension) != (file.size, file.keeps_extension):
            result.to_read.append(file)
        elif trace[:5] == file[:5]:
            result.same.append(trace)
        else:
            touched.append(file)
    runs = batched(((file, file.fetch(root)) for file in touched), lambda own: own[0].size, TASK_BYTES, TASK_CLOUDS)
    for run in ordered_map(check, runs, threads):
        for file, is_same in run:
            trace = traces[file.name]
            changed = UNKNOWN if trace.referred else file.changed
            if is_same:
                result.same.append(trace._replace(changed=changed, archive=file.archive, member=file.member))
            else:
                result.to_read.append(file)
        progress(len(result.same), len(found.listing.files))
    result.to_read = list(filter(set(result.to_read).__contains__, found.listing.files))  # A stream is read in order.
    return result
