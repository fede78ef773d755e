"""From a path or URL to the storage that it names."""

import math
import os
import re
from typing import Any
from urllib.parse import unquote

from cloudindex.base.flags import option
from cloudindex.base.options import is_path
from cloudindex.base.text import warn
from cloudindex.errors import ArgumentError
from cloudindex.store.folder import Folder
from cloudindex.store.storage import METADATA, Storage


def locate(path: Any, spare_bytes: float = math.inf, *, building: bool = False) -> Storage:
    """The storage of an index, which need not exist. Its maps and its cache keep within `spare_bytes`."""
    if not is_path(path) or not os.fspath(path) or "\0" in os.fspath(path):
        raise ArgumentError(f"{option('path')} is {path!r}. Give the index's folder, such as 'shapes.zarr'.")
    if os.fspath(path).startswith("s3://"):
        return _bucket(os.fspath(path), spare_bytes, building)
    if scheme := re.match(r"([a-zA-Z][a-zA-Z0-9+]+)://", os.fspath(path)):
        raise ArgumentError(f"{option('path')} is a {scheme[1]}:// URL. Give a local folder or an s3:// URL.")
    return Folder(path, spare_bytes)


def _bucket(url: str, spare_bytes: float, building: bool) -> Storage:
    """An index that is not at its URL may be at the one with escapes such as %20 decoded, as docs/upgrading.md says.

    A build never goes there, where it might replace another index.
    """
    from cloudindex.store.bucket import Bucket

    bucket = Bucket(url, spare_bytes)
    if building or unquote(url) == url or bucket.has_manifest():
        return bucket
    decoded = Bucket(unquote(url), spare_bytes)
    if not decoded.has_manifest():
        return bucket
    warn(
        f"{bucket.name} holds no index, so {decoded.name} is used, which is where release 0.2.0 stored it. "
        "Give that URL instead."
    )
    return decoded


def holds_index(path: Any) -> bool:
    """Whether a path or URL names an index, rather than files of clouds."""
    return is_path(path) and (
        os.fspath(path).startswith("s3://") or os.path.isfile(os.path.join(os.path.expanduser(path), METADATA))
    )
