"""Draco, as a file of its own and inside glTF."""

from collections.abc import Iterator

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.readers.base import File, ReadOptions, by_library
from cloudindex.readers.table import Table, coordinates, triangles


def decode_draco(content: bytes, file: File) -> tuple[np.ndarray, np.ndarray]:
    """The vertices, and the corners of any triangles."""
    draco = import_extra("DracoPy", f"Reading {file}")
    with by_library("sound Draco data"):
        decoded = draco.decode(content)
        return np.reshape(decoded.points, (-1, 3)), np.ravel(getattr(decoded, "faces", [])).astype(np.int64)


def read_draco(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface, or the points if there are no faces."""
    vertices, corners = decode_draco(file.contents(), file)
    yield coordinates(vertices, triangles(corners))
