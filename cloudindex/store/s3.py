"""A process's connection to S3.

Requests go through obstore, the client beneath Zarr's ObjectStore. It is called directly, since that wrapper
has neither a write that is conditional on an ETag, which a commit needs, nor a listing with sizes.
"""

import os
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from cloudindex.base.extras import import_extra
from cloudindex.errors import StoreError

REQUESTS = 16  # At a time.
TIMEOUT = timedelta(seconds=60)
RETRIES = 5
SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")

_forked_from_obstore = False


def _note_fork() -> None:
    global _forked_from_obstore
    _forked_from_obstore = "obstore" in sys.modules


os.register_at_fork(after_in_child=_note_fork)


def cause(error: Exception) -> str:
    """What went wrong, without the server's reply, which may quote credentials."""
    text = re.split(r"<\?xml|<Error|\n", str(error))[0]
    for name in SECRETS:
        text = text.replace(os.environ.get(name) or "\0", "...")
    return " ".join([text[:300].rstrip(": "), *re.findall(r"<Code>(\w+)</Code>", str(error))[:1]])


def _endpoint() -> str:
    return os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT", "")


def _credential_options() -> dict[str, Any]:
    """obstore reads the environment and a machine's role by itself. Profiles take boto3."""
    files = (
        os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"),
        os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"),
    )
    if "AWS_ACCESS_KEY_ID" in os.environ or not any(os.path.isfile(os.path.expanduser(file)) for file in files):
        return {}
    session = import_extra("boto3", "An AWS profile").Session()
    provider = import_extra("obstore.auth.boto3", "An AWS profile").Boto3CredentialProvider(session)
    return {"credential_provider": provider}


class Connection:
    """Reads the keys under a URL, and has the client that writes them. A missing key raises FileNotFoundError."""

    def __init__(self, url: str) -> None:
        self.pool = ThreadPoolExecutor(REQUESTS, thread_name_prefix="cloudindex")
        self._url, self._client = url, self._open(url)

    def _open(self, url: str) -> Any:
        backoff = {"base": 2, "init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=2)}
        return import_extra("obstore.store", "An s3:// index").S3Store.from_url(
            url,
            client_options={"timeout": TIMEOUT, "allow_http": _endpoint().startswith("http://")},
            retry_config={"max_retries": RETRIES, "backoff": backoff, "retry_timeout": 3 * TIMEOUT},
            **_credential_options(),
        )

    def writer(self) -> Any:
        """The obstore client."""
        return self._client

    def get(self, key: str) -> tuple[bytes, str]:
        """An object, and its ETag."""
        reply = self._client.get(key)
        tag = reply.meta["e_tag"]
        return bytes(reply.bytes()), tag

    def get_range(self, key: str, start: int, end: int) -> Any:
        """Some of an object's bytes, as a buffer."""
        return self._client.get_range(key, start=start, end=end)

    def sizes(self, folder: str) -> dict[str, int]:
        """The size of each object, by its key within the folder."""
        listed = self._client.list(folder).collect()
        return {found["path"].removeprefix(f"{folder}/"): found["size"] for found in listed}


class _AfterFork(Connection):
    """Reads through boto3, which is slower. obstore's threads do not survive a fork, and its calls then hang."""

    def _open(self, url: str) -> Any:
        self._bucket, _, self._prefix = f"{url}/".removeprefix("s3://").partition("/")
        config = import_extra("botocore.config", "An s3:// index").Config(
            read_timeout=TIMEOUT.total_seconds(),
            retries={"mode": "standard", "max_attempts": RETRIES},
            max_pool_connections=REQUESTS,
        )
        session = import_extra("boto3", "An s3:// index").Session(region_name=os.environ.get("AWS_REGION"))
        return session.client("s3", endpoint_url=_endpoint() or None, config=config)

    def writer(self) -> Any:
        raise StoreError(f"{self._url} cannot be changed from a forked process. Use the parent, or a spawned one.")

    @contextmanager
    def _object(self, key: str, **options: str) -> Iterator[Any]:
        try:
            reply = self._client.get_object(Bucket=self._bucket, Key=self._prefix + key, **options)
        except self._client.exceptions.NoSuchKey:
            raise FileNotFoundError(key) from None
        with reply["Body"]:
            yield reply

    def get(self, key: str) -> tuple[bytes, str]:
        with self._object(key) as reply:
            return reply["Body"].read(), reply["ETag"]

    def get_range(self, key: str, start: int, end: int) -> Any:
        with self._object(key, Range=f"bytes={start}-{end - 1}") as reply:
            return reply["Body"].read()

    def sizes(self, folder: str) -> dict[str, int]:
        prefix = f"{self._prefix}{folder}/"
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=self._bucket, Prefix=prefix)
        return {
            found["Key"].removeprefix(prefix): found["Size"] for page in pages for found in page.get("Contents", [])
        }


def connect(url: str) -> Connection:
    """A connection that works in this process."""
    return (_AfterFork if _forked_from_obstore else Connection)(url)
