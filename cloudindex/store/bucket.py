"""An index in S3."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.base.flags import option
from cloudindex.errors import ArgumentError, CloudIndexError, ConflictError, StoreError
from cloudindex.store import s3
from cloudindex.store.storage import METADATA, SEGMENT_NAME, cut_short

CACHE_BYTES = 1 << 29
PIECE = 1 << 23  # Large ranges come in pieces, so that each is within the time limit and retried by itself.
# Before the bucket's name, or as in a signed link. A URL with them is refused, since messages and pickles hold it.
CREDENTIALS = re.compile(r"^s3://[^/]*[:@]|[?&][\w-]*(signature|secret|token|credential|access_?key)[\w-]*=", re.I)

Span = tuple[str, int, int]


class _Cache:
    """The ranges that were read last, up to CACHE_BYTES."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._ranges = OrderedDict[Span, np.ndarray]()
        self.size = 0

    def look_up(self, spans: Sequence[Span]) -> dict[Span, np.ndarray]:
        with self._lock:
            return {span: self._ranges[span] for span in spans if span in self._ranges}

    def keep(self, found: dict[Span, np.ndarray], most_bytes: float) -> None:
        with self._lock:
            for span, content in found.items():
                self.size += 0 if span in self._ranges else len(content)
                self._ranges[span] = content
                self._ranges.move_to_end(span)
            while self.size > min(CACHE_BYTES, most_bytes):
                self.size -= len(self._ranges.popitem(last=False)[1])


class Bucket:
    """A `Storage` at an s3:// URL. Writers take no lock: of two that race, the second fails at its commit.

    All that follows the bucket's name is the start of the keys, letter for letter, as for the AWS command line.
    """

    is_local = False
    readers = s3.REQUESTS

    def __init__(self, url: str, spare_bytes: float) -> None:
        if CREDENTIALS.search(url):
            raise ArgumentError(
                f"{option('path')} is not of the form s3://bucket/folder. Credentials belong in the environment."
            )
        if not re.fullmatch(r"s3://[\w.-]+(/.*)?", url, re.DOTALL):
            raise ArgumentError(
                f"{option('path')} has no valid bucket name. Give a URL of the form s3://bucket/folder."
            )
        self.name = url.rstrip("/")
        self._spare_bytes = spare_bytes
        import_extra("boto3", "An s3:// index")
        self._staged: dict[str, Path] = {}
        # By process, since neither threads nor locks survive a fork. A child must not close its parent's sockets.
        self._connections: dict[int, s3.Connection] = {}
        self._caches: defaultdict[int, _Cache] = defaultdict(_Cache)

    @contextlib.contextmanager
    def _requests(self) -> Iterator[s3.Connection]:
        try:
            process = os.getpid()
            yield self._connections.get(process) or self._connections.setdefault(process, s3.Connection(self.name))
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, "No such key", self.name) from None
        except CloudIndexError:
            raise
        except Exception as error:
            raise StoreError(
                f"A request to {self.name} failed: {s3.cause(error)}. "
                "Check the network, the bucket, the region and the credentials, and try again."
            ) from None

    def _each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        with self._requests() as connection:
            return list((connection.pool.map if len(items) > 1 else map)(function, items))

    def read(self, key: str) -> bytes:
        with self._requests() as connection:
            return connection.get(key)[0]

    def read_manifest(self) -> tuple[bytes, Any]:
        with self._requests() as connection:
            return connection.get(METADATA)

    def has_manifest(self) -> bool:
        """Whether an index can be read here."""
        with self._requests() as connection:
            try:
                connection.get(METADATA, (0, 1))
            except Exception as error:
                # Without the right to list, a missing key is refused.
                if isinstance(error, FileNotFoundError) or s3.reply_of(error)[0] == 403:
                    return False
                raise
        return True

    def sizes(self, segment: str, keys: Sequence[str]) -> dict[str, int] | None:
        with self._requests() as connection:
            try:
                return connection.sizes(f"{segment}/", deep=True)
            except Exception as error:
                if s3.reply_of(error)[0] == 403:  # As in many public buckets.
                    return None
                raise

    def _fetch(self, spans: Sequence[Span]) -> list[np.ndarray]:
        arrays = [np.empty(end - start, np.uint8) for _, start, end in spans]

        def fill(piece: tuple[str, int, np.ndarray]) -> None:
            key, start, buffer = piece
            with self._requests() as connection:
                content = connection.get(key, (start, start + len(buffer)))[0]
            if len(content) != len(buffer):
                raise cut_short(self.name, key)
            buffer[:] = np.frombuffer(content, np.uint8)

        pairs = zip(spans, arrays, strict=True)
        pieces = [
            (key, start + at, array[at : at + PIECE])
            for (key, start, _), array in pairs
            for at in range(0, len(array), PIECE)
        ]
        self._each(fill, pieces)
        return arrays

    def load(self, key: str, start: int, end: int) -> np.ndarray:
        return self._fetch([(key, start, end)])[0]

    def load_ranges(self, ranges: Sequence[Span]) -> list[np.ndarray]:
        cache = self._caches[os.getpid()]
        found = cache.look_up(ranges)
        missing = [span for span in dict.fromkeys(ranges) if span not in found]
        found.update(zip(missing, self._fetch(missing), strict=True))
        cache.keep(found, self._spare_bytes / 2)
        return [found[span] for span in ranges]

    def can_map(self, files: int, size: int) -> bool:
        return False

    def swap_manifest(self, content: bytes, token: Any) -> None:
        with self._requests() as connection:
            try:
                connection.put(METADATA, content, **({"IfNoneMatch": "*"} if token is None else {"IfMatch": token}))
            except Exception as error:
                if s3.reply_of(error)[0] != 412 and not isinstance(error, FileNotFoundError):
                    raise
                # A retry also fails like this, if the first attempt arrived and its reply did not.
                with contextlib.suppress(FileNotFoundError):
                    if self.read(METADATA) == content:
                        return
                raise ConflictError(self.name) from None

    def staging(self, segment: str) -> Path:
        self._staged[segment] = Path(tempfile.mkdtemp(prefix="cloudindex-"))
        return self._staged[segment]

    def publish(self, segment: str, folder: Path, metadata: bytes) -> None:
        with self._requests() as connection:
            files = list(folder.glob("*/*"))
            self._each(lambda path: connection.put(f"{segment}/{path.relative_to(folder)}", path), files)
            connection.put(f"{segment}/{METADATA}", metadata)
        shutil.rmtree(self._staged.pop(segment))

    def _top(self) -> list[str]:
        with self._requests() as connection:
            return [name.strip("/") for name in connection.sizes("", deep=False) if name]

    def segments(self) -> list[str]:
        return sorted(filter(SEGMENT_NAME.fullmatch, self._top()))

    def delete(self, segment: str) -> None:
        if segment in self._staged:
            shutil.rmtree(self._staged.pop(segment), ignore_errors=True)
        with contextlib.suppress(StoreError, FileNotFoundError), self._requests() as connection:
            connection.delete(f"{segment}/{METADATA}")  # First, so that a half-deleted segment never looks finished.
            self._each(connection.delete, [f"{segment}/{key}" for key in self.sizes(segment, []) or ()])

    def is_foreign(self) -> bool:
        names = self._top()
        return bool(names) and not any(map(SEGMENT_NAME.fullmatch, names))

    def writing(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def abandon(self) -> None:
        """A bucket has no empty folders to remove."""
