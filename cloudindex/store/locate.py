"""From a path or URL to the storage that it names."""

import math
import os
import re
from typing import Any

from cloudindex.base.options import is_path
from cloudindex.errors import ArgumentError
from cloudindex.store.folder import Folder
from cloudindex.store.storage import METADATA, Storage


def locate(path: Any, spare_bytes: float = math.inf) -> Storage:
    """The storage of an index, which need not exist. Its maps and its cache keep within `spare_bytes`."""
    if not is_path(path) or not os.fspath(path) or "\0" in os.fspath(path):
        raise ArgumentError(f"path is {path!r}. Give the index's folder, such as 'shapes.zarr'.")
    if os.fspath(path).startswith("s3://"):
        from cloudindex.store.bucket import Bucket

        return Bucket(os.fspath(path), spare_bytes)
    if scheme := re.match(r"([a-zA-Z][a-zA-Z0-9+]+)://", os.fspath(path)):
        raise ArgumentError(f"path is a {scheme[1]}:// URL. Give a local folder or an s3:// URL.")
    return Folder(path, spare_bytes)


def holds_index(path: Any) -> bool:
    """Whether a path or URL names an index, rather than files of clouds."""
    return is_path(path) and (
        os.fspath(path).startswith("s3://") or os.path.isfile(os.path.join(os.path.expanduser(path), METADATA))
    )
