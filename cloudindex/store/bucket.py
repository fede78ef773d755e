"""An index in S3, through obstore, the client beneath Zarr's ObjectStore.

The client is called directly: Zarr's wrapper has no write that is conditional on an ETag, which a commit needs.
"""

import contextlib
import errno
import os
import re
import shutil
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.errors import ArgumentError, CloudIndexError, ConflictError, StoreError
from cloudindex.extras import need
from cloudindex.store.place import METADATA, SEGMENT_NAME

CACHE_BYTES = 1 << 29
REQUESTS = 16  # At a time.
TIMEOUT = timedelta(seconds=60)
RETRIES = 5
PIECE = 1 << 23  # Large ranges come in pieces, so that each is within the time limit and retried by itself.
SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")

Span = tuple[str, int, int]


def _credential_options() -> dict[str, Any]:
    """obstore reads the environment and a machine's role by itself. Profiles take boto3."""
    files = (
        os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"),
    )
    if "AWS_ACCESS_KEY_ID" in os.environ or not any(os.path.isfile(os.path.expanduser(file)) for file in files):
        return {}
    session = need("boto3", "s3", "An AWS profile").Session()
    provider = need("obstore.auth.boto3", "s3", "An AWS profile").Boto3CredentialProvider(session)
    return {"credential_provider": provider}


def _cause(error: Exception) -> str:
    """What went wrong, without the server's reply, which may quote credentials."""
    text = re.split(r"<\?xml|<Error|\n", str(error))[0]
    for name in SECRETS:
        text = text.replace(os.environ.get(name) or "\0", "...")
    return " ".join([text[:300].rstrip(": "), *re.findall(r"<Code>(\w+)</Code>", str(error))[:1]])


class _Connection:
    """What one process needs for its requests. Nothing of it survives a fork."""

    def __init__(self, url: str) -> None:
        self.process, self.lock = os.getpid(), threading.Lock()
        self.cache: OrderedDict[Span, np.ndarray] = OrderedDict()
        self.cached = 0
        self.pool = ThreadPoolExecutor(REQUESTS, thread_name_prefix="cloudindex")
        plain = any(os.environ.get(name, "").startswith("http://") for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
        backoff = {"base": 2, "init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=2)}
        self.store = need("obstore.store", "s3", "An s3:// index").S3Store.from_url(
            url,
            client_options={"timeout": TIMEOUT, "allow_http": plain},
            retry_config={"max_retries": RETRIES, "backoff": backoff, "retry_timeout": 3 * TIMEOUT},
            **_credential_options(),
        )


class Bucket:
    """A `Place` at an s3:// URL. Writers take no lock: of two that race, the second fails at its commit."""

    mapped = False

    def __init__(self, url: str) -> None:
        if not re.fullmatch(r"s3://[\w.-]+(/[^?#]*)?", url):
            raise ArgumentError("path is not of the form s3://bucket/folder. Credentials belong in the environment.")
        self.name = url.rstrip("/")
        self._errors = need("obstore.exceptions", "s3", "An s3:// index")
        self._connection: _Connection | None = None
        self._staged: dict[str, Path] = {}

    def _connect(self) -> _Connection:
        if self._connection is None or self._connection.process != os.getpid():
            self._connection = _Connection(self.name)
        return self._connection

    @contextlib.contextmanager
    def _requests(self) -> Iterator[Any]:
        try:
            yield self._connect().store
        except FileNotFoundError:
            raise FileNotFoundError(errno.ENOENT, "No such key", self.name) from None
        except CloudIndexError:
            raise
        except Exception as error:
            raise StoreError(
                f"A request to {self.name} failed: {_cause(error)}. "
                "Check the network, the bucket, the region and the credentials, and try again."
            ) from None

    def _each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        with self._requests():
            return list(self._connect().pool.map(function, items))

    def _get(self, key: str) -> tuple[bytes, Any]:
        with self._requests() as store:
            reply = store.get(key)
            tag = reply.meta["e_tag"]
            return bytes(reply.bytes()), tag

    def read(self, key: str) -> bytes:
        return self._get(key)[0]

    def read_manifest(self) -> tuple[bytes, Any]:
        return self._get(METADATA)

    def _list(self, segment: str) -> dict[str, int]:
        with self._requests() as store:
            return {found["path"].removeprefix(f"{segment}/"): found["size"] for found in store.list(segment).collect()}

    def sizes(self, segment: str, keys: Sequence[str]) -> dict[str, int]:
        return self._list(segment)

    def _fetch(self, spans: Sequence[Span]) -> list[np.ndarray]:
        arrays = [np.empty(end - start, np.uint8) for _, start, end in spans]

        def fill(piece: tuple[str, int, np.ndarray]) -> None:
            key, start, room = piece
            room[:] = np.frombuffer(self._connect().store.get_range(key, start=start, end=start + len(room)), np.uint8)

        pairs = zip(spans, arrays, strict=True)
        pieces = [
            (key, start + at, array[at : at + PIECE])
            for (key, start, _), array in pairs
            for at in range(0, len(array), PIECE)
        ]
        try:
            self._each(fill, pieces)
        except FileNotFoundError:
            raise StoreError(f"Files of {self.name} have been deleted since it was opened. Open it again.") from None
        return arrays

    def load(self, key: str, start: int, end: int) -> np.ndarray:
        return self._fetch([(key, start, end)])[0]

    def load_ranges(self, ranges: Sequence[Span]) -> list[np.ndarray]:
        own = self._connect()
        with own.lock:
            found = {span: own.cache[span] for span in ranges if span in own.cache}
        missing = [span for span in dict.fromkeys(ranges) if span not in found]
        found.update(zip(missing, self._fetch(missing), strict=True))
        with own.lock:
            for span, content in found.items():
                own.cached += 0 if span in own.cache else len(content)
                own.cache[span] = content
                own.cache.move_to_end(span)
            while own.cached > CACHE_BYTES:
                own.cached -= len(own.cache.popitem(last=False)[1])
        return [found[span] for span in ranges]

    def swap_manifest(self, content: bytes, token: Any) -> None:
        with self._requests() as store:
            try:
                store.put(METADATA, content, mode="create" if token is None else {"e_tag": token})
            except (self._errors.PreconditionError, self._errors.AlreadyExistsError):
                # A retry also fails like this, if the first attempt arrived and its reply did not.
                if self.read(METADATA) != content:
                    raise ConflictError(self.name) from None

    def staging(self, segment: str) -> Path:
        self._staged[segment] = Path(tempfile.mkdtemp(prefix="cloudindex-"))
        return self._staged[segment]

    def publish(self, segment: str, folder: Path, metadata: bytes) -> None:
        with self._requests() as store:
            self._each(lambda path: store.put(f"{segment}/{path.relative_to(folder)}", path), list(folder.glob("*/*")))
            store.put(f"{segment}/{METADATA}", metadata)
        shutil.rmtree(self._staged.pop(segment))

    def _top(self) -> list[str]:
        with self._requests() as store:
            found = store.list_with_delimiter()
        return [
            name.strip("/")
            for name in [*found["common_prefixes"], *(entry["path"] for entry in found["objects"])]
            if name
        ]

    def segments(self) -> list[str]:
        return sorted(filter(SEGMENT_NAME.fullmatch, self._top()))

    def delete(self, segment: str) -> None:
        if segment in self._staged:
            shutil.rmtree(self._staged.pop(segment), ignore_errors=True)
        with contextlib.suppress(StoreError, FileNotFoundError), self._requests() as store:
            store.delete(f"{segment}/{METADATA}")  # First, so that a half-deleted segment never looks finished.
            self._each(store.delete, [f"{segment}/{key}" for key in self._list(segment)])

    def is_foreign(self) -> bool:
        names = self._top()
        return bool(names) and not any(map(SEGMENT_NAME.fullmatch, names))

    def writing(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def abandon(self) -> None:
        """A bucket has no empty folders to remove."""
