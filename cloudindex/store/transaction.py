"""One atomic change of an index."""

import contextlib
import secrets
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cloudindex.base.flags import option
from cloudindex.base.scoped import scoped
from cloudindex.errors import CloudIndexError, ConflictError, DamageError, StoreError
from cloudindex.store import manifest as manifests
from cloudindex.store.manifest import Manifest
from cloudindex.store.storage import Storage, check_resources

GRACE = 24 * 3600  # Seconds that a replaced segment stays for its readers, where they cannot map it.


class Transaction:
    """A writer's hold on an index. `base` is the last commit, or None if there is no usable one."""

    def __init__(self, storage: Storage, base: Manifest | None, token: Any) -> None:
        self.storage = storage
        self.base = base
        self._token = token
        self.created: set[str] = set()
        """Segments to delete if the change fails."""
        self.spoken_for = base.groups if base else set()
        """Segments that are in use, and so were not left by an interrupted change."""
        self.swapping = False

    def commit(self, manifest: Manifest) -> Manifest:
        """Publish a state whose segments are all finished, then delete those that it does not need."""
        live = manifest.groups
        now = time.time()
        retired = {}
        if self.base and not self.storage.is_local:
            retired = dict.fromkeys(self.base.groups - live, now)
            retired |= {name: since for name, since in self.base.retired.items() if now - since < GRACE}
        manifest = replace(manifest, commit=secrets.token_hex(8), retired=retired)
        # Listed before the swap: whoever is writing one of these started from an older commit, and will fail.
        garbage = set(self.storage.segments()) - live - set(retired)
        self.swapping = True
        self.storage.swap_manifest(manifests.encode(manifest), self._token)
        for name in sorted(garbage):
            self.storage.delete(name)
        return manifest

    def roll_back(self, error: BaseException) -> None:
        """Delete what this change wrote, unless the swap has published it after all, or still may."""
        with contextlib.suppress(CloudIndexError, OSError):
            if self.swapping and not self.storage.is_local and not isinstance(error, ConflictError):
                return  # A request that timed out may yet arrive. The next commit tidies up.
            if self.swapping:
                with contextlib.suppress(FileNotFoundError):
                    current = manifests.decode(self.storage.read_manifest()[0], self.storage.name)
                    self.created -= current.groups | set(current.retired)
            for name in self.created:
                self.storage.delete(name)
            if self._token is None:
                self.storage.abandon()

    def was_overtaken(self) -> bool:
        """Whether another writer has committed since, and so may have deleted this one's segments."""
        with contextlib.suppress(CloudIndexError, OSError):
            return bool(self.storage.read_manifest()[1] != self._token)
        return False


def _existing_state(storage: Storage, overwrite: bool) -> tuple[Manifest | None, Any]:
    """What a build would replace, if it may."""
    base = None
    token = None
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        content, token = storage.read_manifest()
        try:
            base = manifests.decode(content, storage.name)
        except StoreError as error:
            if not storage.is_foreign() and not isinstance(error, DamageError):
                raise
    if base is None and storage.is_foreign():
        raise StoreError(
            f"{storage.name} already exists and is not an index, so it is left alone. Choose another path."
        )
    if token is not None and not overwrite:
        raise StoreError(
            f"{storage.name} already holds an index. Use {option('overwrite')} to replace it, sync to bring it up to "
            "date with its files, or add to extend it."
        )
    return base, token


@scoped
def transaction(storage: Storage, *, building: bool = False, overwrite: bool = False) -> Iterator[Transaction]:
    """Lock an index, or the place for a new one, and undo a change that fails."""

    def look() -> tuple[Manifest | None, Any]:
        return _existing_state(storage, overwrite) if building else manifests.read(storage)

    try:
        look()  # Before the lock, which creates files.
        with storage.writing():
            change = Transaction(storage, *look())
            try:
                yield change
            except BaseException as error:
                change.roll_back(error)
                if isinstance(error, StoreError) and not change.swapping and change.was_overtaken():
                    raise ConflictError(storage.name) from None
                raise
    except OSError as error:
        if isinstance(error, CloudIndexError) or error.errno is None:
            raise
        check_resources(error, storage.name)
        raise StoreError(
            f"{storage.name} cannot be written: {error.strerror} ({error.filename or 'while writing'}). "
            "No earlier commit is lost. Check the free space and the permissions, and try again."
        ) from error
