"""Brings an index up to date with its sources. A cloud goes only if its file is gone, or was read and lacks it."""

import os
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.base.flags import option
from cloudindex.base.text import counted, warn
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError, DamageError, ReadError
from cloudindex.indexing import commit
from cloudindex.indexing.changes import Differences, chosen_sources, differences, is_as_it_was
from cloudindex.indexing.groups import updated
from cloudindex.indexing.merge import merge_due
from cloudindex.indexing.plan import BuildOptions, NewSegments, id_clash, refuse_unreadable, write_files
from cloudindex.indexing.summary import log_warnings
from cloudindex.indexing.traces import as_surveyed, joined, trace_of
from cloudindex.indexing.write import WriteOptions, prepare_files
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.folders.tally import Tally
from cloudindex.store.ledger import UNKNOWN, Source, Trace, write_ledger
from cloudindex.store.transaction import Transaction, transaction

NAMED = 5  # Ids in a warning.


@dataclass
class _Update:
    """What reading a source's new and changed files has given."""

    differences: Differences
    written: NewSegments
    is_known: dict[str, bool]
    """For each cloud that was read, whether the index has the same points under its id."""
    traces: dict[str, Trace] = field(default_factory=dict)
    """The files as the ledger will have them."""
    new: set[str] = field(default_factory=set)
    """The ids of the clouds that were read, and are to be stored."""

    @property
    def ids(self) -> set[str]:
        return {name for trace in self.traces.values() for name in trace.ids}


def _in_any_order(points: np.ndarray) -> np.ndarray:
    """What two clouds share if they have the same points. It is far quicker than sorting those."""
    oblique = (points * np.sqrt(np.arange(2, points.shape[1] + 2))).sum(axis=1)
    return np.sort(np.vstack([points.T, oblique]))


def _is_stored(base: Snapshot, name: str, record: Callable[[], Record]) -> bool:
    with suppress(DamageError):  # A damaged cloud differs from its file.
        if name in base.row_of:
            old, new = base.points(base.row_of[name]), base.backend.restore(record())
            return np.array_equal(_in_any_order(old), _in_any_order(new))
    return False


def _read(change: Transaction | None, base: Snapshot, options: BuildOptions, found: Differences) -> _Update:
    """Without a change to write to, the clouds are only compared with the stored ones."""
    survey, files, listing, threads = found.found, found.to_read, found.found.listing, options.runner.threads
    refuse_unreadable(listing, options.strict)
    if change:
        written = write_files(change, options, survey, files)
        new = Snapshot(
            base.storage, replace(base.manifest, segments=[entry for _, entry in written.parts]), written.segments
        )
        same = ordered_map(
            lambda row: _is_stored(base, new.ids[row], partial(new.record, row)), range(new.count), threads
        )
        return _Update(found, written, dict(zip(new.ids, same, strict=True)))
    tally, is_known = Tally(dict(listing.passed_over), skipped=dict(listing.unreadable)), {}
    writing = WriteOptions(options.settings, survey.dimension, survey.options, options.strict)
    for records, own, _ in prepare_files(writing, listing.root, [files], threads):
        tally.merge(own)
        for record in records:
            name = record["ids"].tobytes()[:-1].decode("utf-8", "surrogatepass")
            is_known[name] = _is_stored(base, name, record.copy)
        options.progress(len(found.same) + len(tally.read), len(listing.files))
    return _Update(found, NewSegments(survey.dimension, [], tally, files), is_known)


def _folders_of(name: str) -> Iterator[str]:
    """Those of a path, from the root, each with its slash."""
    return accumulate(name.split("/")[:-1], lambda folder, part: f"{folder}{part}/", initial="")


def _is_out_of_reach(trace: Trace, update: _Update) -> bool:
    """Whether a file that was not listed may still be there, as behind a link to a disk that is not mounted."""
    listing = update.differences.found.listing
    for path in *_folders_of(trace.archive or trace.name), trace.name, *[trace.archive] * bool(trace.archive):
        is_dangling = path[:-1] in listing.passed_over and os.path.islink(listing.root / path[:-1])
        if path in listing.unreadable or is_dangling or (path == trace.archive and path in listing.passed_over):
            return True
    return False


def _settle_files(update: _Update, free: set[str]) -> set[str]:
    """Decide which clouds each file has from now on. Gives those that are kept although they could not be read."""
    old, tally, listing = update.differences.source.traces, update.written.tally, update.differences.found.listing
    traces = update.traces = {trace.name: trace for trace in update.differences.same}
    given = update.ids
    held = dict[str, Trace]()
    for file in update.differences.to_read:
        trace = trace_of(file, tally)
        for name in trace.ids:
            if name in given:
                raise id_clash(listing, name)
            given.add(name)
        before = old.get(file.name) or trace._replace(ids=[file.id] * (file.id in free), changed=UNKNOWN, digest="")
        if not trace.digest and file.name not in tally.skipped:
            tally.skipped[file.name] = f"{listing.root / file.name} changed while it was read. Sync again later."
            trace = trace._replace(ids=[])
        if before.ids and (not trace.digest or (file.name in tally.passed_over and not trace.is_side_data)):
            held[file.name] = before
            continue
        traces[file.name] = trace
        update.new.update(trace.ids)
        if bad := [name for name in before.ids if file.name + name.removeprefix(file.id) in tally.skipped]:
            held[file.name] = trace._replace(ids=bad, changed=UNKNOWN, digest="")  # Single clouds of a stack.
    for name in old.keys() - traces.keys() - held.keys():
        if _is_out_of_reach(old[name], update):
            held[name] = old[name]
    given = update.ids
    for name, trace in held.items():
        ids = [own for own in trace.ids if own not in given] + (traces[name].ids if name in traces else [])
        traces[name] = trace._replace(ids=ids, is_due=True)
    return update.ids - given


def _give_way(update: _Update, taken: set[str]) -> set[str]:
    """Drop the clouds that were read under ids that clouds from elsewhere have. Gives those ids."""
    clashing = update.new & taken - update.differences.source.ids
    for name, trace in update.traces.items() if clashing else ():
        if not clashing.isdisjoint(trace.ids):
            update.traces[name] = trace._replace(ids=[own for own in trace.ids if own not in clashing], is_due=True)
    update.new -= clashing
    return clashing


def _named(ids: set[str]) -> str:
    return f"{counted(len(ids), 'cloud')} ({', '.join(map(repr, sorted(ids)[:NAMED]))}{', ...' * (len(ids) > NAMED)})"


def _refuse_empty(source: Source, ids: set[str], stocked: set[str]) -> None:
    """A source without clouds may be a disk that is not mounted, unless another finds clouds in its very folder."""
    folders = [source.path] if source.is_folder else map(str, Path(source.path).parents)
    if ids and stocked.isdisjoint(folders):
        fault = "has no clouds" if os.path.exists(source.path) else "does not exist"
        globs = f" that {option('include')} and {option('exclude')} let in" * bool(source.include or source.exclude)
        raise ArgumentError(
            f"{source.path} {fault}{globs * os.path.exists(source.path)}, so nothing was changed. Mount its disk, "
            f"or give sync its new place. If its files are gone for good, remove their {_named(ids)}."
        )


def _report(ids: set[str], why: str, source: Source, strict: bool = False) -> None:
    if ids:
        message = f"Kept {_named(ids)} {why.replace('SOURCE', source.path)}"
        if strict:
            raise ReadError(f"{message} Nothing was changed.")
        warn(message)


def _settle(base: Snapshot, updates: list[_Update], stocked: set[str], free: set[str], strict: bool) -> set[str]:
    """Decide what becomes of each id, and report what is kept. Gives the ids that no source has any more.

    `stocked` are the paths of the sources that have not changed.
    """
    leaving = set[str]()
    unread = [_settle_files(update, free) for update in updates]
    stocked = stocked | {update.differences.source.path for update in updates if update.ids}
    for update, kept in zip(updates, unread, strict=True):
        source = update.differences.source
        _refuse_empty(source, set() if update.ids else source.ids | free, stocked)
        log_warnings(update.written)
        why = "whose files in SOURCE cannot be reached or gave no clouds. The next sync tries them again."
        _report(kept, why, source, strict)
        leaving |= source.ids - update.ids
    taken = set(base.ids) - leaving - free
    for update in updates:
        source = update.differences.source
        # Two sources may overlap, and then it is all the same which of them has a file.
        others = {name for name in _give_way(update, taken) if not _is_from(base, name, source, updates)}
        why = f"from elsewhere, whose ids files in SOURCE give too. To take those, add them with {option('replace')}."
        _report(others, why, source, strict)
        taken |= update.new
        _report(free - update.ids, "that no file in SOURCE gives. Remove them if their files are gone.", source)
    return leaving - taken


def _is_from(base: Snapshot, name: str, source: Source, updates: list[_Update]) -> bool:
    if path := base.origins.path_of(name):
        return base.origins.is_followed(name) and path.is_relative_to(source.path)
    return any(name in own.new for own in updates if own.differences.source.path == source.path)


def _commit(
    change: Transaction,
    base: Snapshot,
    sources: dict[int, Source],
    updates: dict[int, _Update],
    removed: set[str],
    threads: int,
) -> Snapshot:
    manifest = base.manifest
    new = set[str]().union(*(update.new for update in updates.values()))
    parts, _ = commit.without(base.parts(), removed | new)
    skipped, left_out, tally = dict(manifest.skipped), manifest.left_out, Tally()
    for number, update in updates.items():
        found, own = update.differences, update.written.tally
        parts += commit.without(update.written.parts, update.is_known.keys() - update.new)[0]
        same = {f"{trace.name}/" for trace in found.same}
        lasting = [key for key in found.source.skipped if not same.isdisjoint(_folders_of(key))]
        for key in {*found.source.skipped, *own.read}.difference(lasting):
            skipped.pop(key, None)
        gone = found.source.traces.keys() - update.traces.keys()
        left_out = updated(left_out, own, gone | own.read.keys())
        tally.merge(own)
        sources[number] = as_surveyed(found.source, found.found, update.traces.values(), [*lasting, *own.skipped])
    adopted = set[str]().union(*(update.ids for update in updates.values()))
    after = joined(own if number in updates else own.without(adopted) for number, own in sources.items())
    changes: dict[str, Any] = {"skipped": skipped | tally.skipped, "left_out": left_out}
    is_written = any(update.written.segments for update in updates.values())
    if (
        not (is_written or removed or base.origins.has_moved)
        and after == base.origins.sources
        and replace(manifest, **changes) == manifest
    ):
        return base
    ledger = write_ledger(change, after)
    return commit.commit(change, base, parts, merge_due(change, base, parts, threads), ledger=ledger, **changes)


def sync(known: Snapshot, options: BuildOptions, dry_run: bool) -> tuple[Snapshot, list[str], list[str], list[str]]:
    """The new state, and the ids that were added, replaced and removed."""
    threads = options.runner.threads
    holding: Any = nullcontext() if dry_run else transaction(known.storage)
    with holding as change:
        base = commit.current_snapshot(change, known) if change else Snapshot.latest(known.storage)
        commit.check_settings(base, known)
        chosen, free = chosen_sources(base, options.source)
        updates = {
            number: _read(
                change, base, options, differences(source, base.manifest.dimension, threads, options.progress)
            )
            for number, source in chosen.items()
            if not is_as_it_was(source)
        }
        for update in updates.values() if change else ():
            change.created.update(segment.name for segment in update.written.segments)
        stocked = {source.path for number, source in chosen.items() if number not in updates}
        removed = _settle(base, list(updates.values()), stocked, free, options.strict) if updates else set()
        differing = [name for update in updates.values() for name in update.new if not update.is_known[name]]
        added, replaced = (sorted(name for name in differing if (name in base.row_of) == was) for was in (False, True))
        if change:
            sources = dict(enumerate(base.origins.sources)) | chosen
            known = _commit(change, base, sources, updates, removed, threads)
        return known, added, replaced, sorted(removed)
