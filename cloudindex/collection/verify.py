"""Checks every stored byte."""

import json

from cloudindex.base.progress import Progress, no_progress
from cloudindex.base.text import counted
from cloudindex.collection.origins import Origins
from cloudindex.collection.snapshot import backend_of, open_segment
from cloudindex.errors import DamageError
from cloudindex.kernels.threads import ordered_map
from cloudindex.store import manifest as manifests
from cloudindex.store.manifest import Entry, Manifest
from cloudindex.store.segment import shard_key
from cloudindex.store.storage import METADATA, Storage, check_resources, how_to_restore

NAMED = 50  # Clouds named in the message. The error's `ids` has them all.


def verify(storage: Storage, threads: int, progress: Progress = no_progress) -> None:
    """Raise DamageError unless the last commit is, bit for bit, what was written."""
    while True:
        manifest, _ = manifests.read(storage)
        causes, ids = _audit(storage, manifest, threads, progress)
        content, _ = storage.read_manifest()
        if content == manifests.encode(manifest):
            break
        if manifests.decode(content, storage.name).commit == manifest.commit:
            causes.append(f"{METADATA} was altered")
            break
        if not causes:
            break  # Otherwise a writer may have deleted segments on the way, and the new commit gets its turn.
    if storage.is_local and storage.is_foreign():
        causes.append("its lock was altered, which any commit repairs")
    if causes:
        named = ", ".join(map(repr, ids[:NAMED])) + ", ..." * (len(ids) > NAMED)
        effect = f"This affects {counted(len(ids), 'cloud')}: {named}. " if ids else ""
        remedy = "If the index still opens, remove or replace them, then compact. Otherwise: " if ids else ""
        raise DamageError(
            f"{storage.name} is damaged: {'; '.join(causes)}. {effect}{remedy}{how_to_restore()}", ids=ids
        )


def _audit(storage: Storage, manifest: Manifest, threads: int, progress: Progress) -> tuple[list[str], list[str]]:
    backend = backend_of(manifest.settings, manifest.dimension)

    def audit(entry: Entry) -> tuple[list[str], list[str]]:
        try:
            files, ids = open_segment(storage, entry.name, entry.checksum, backend, False).audit(entry.removed)
        except (DamageError, OSError) as error:
            if isinstance(error, OSError):
                check_resources(error, storage.name)
            return [getattr(error, "cause", "") or f"{entry.name} cannot be read"], _readable_ids(storage, entry)
        return [f"{file} does not match its checksum" for file in files], ids

    causes = []
    affected = []
    for done, (found, ids) in enumerate(ordered_map(audit, manifest.segments, threads), 1):
        causes += found
        affected += ids
        progress(done, len(manifest.segments))
    try:
        Origins(storage, manifest.ledger).describe()
    except DamageError as error:
        causes.append(error.cause)
    return causes, affected


def _readable_ids(storage: Storage, entry: Entry) -> list[str]:
    """The live ids of a segment that does not open, as far as they can be made out."""
    try:
        content = storage.read(f"{entry.name}/{shard_key('ids', 1)}")
        size = json.loads(storage.read(f"{entry.name}/ids/{METADATA}"))["shape"][0]
        ids = content[:size].decode(errors="replace").split("\0")[:-1]
    except (OSError, ValueError, KeyError, TypeError, IndexError):
        return []
    removed = set(entry.removed)
    return [name for row, name in enumerate(ids) if row not in removed]
