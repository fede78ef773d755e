"""Object File Format, with its colour and normal variants."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cloudindex.readers.base import (
    File,
    Malformed,
    ReadOptions,
    check_declared_count,
)
from cloudindex.readers.formats.tokens import COMMA, decoded, tokenize
from cloudindex.readers.mesh import spans
from cloudindex.readers.table import Faces, Table, coordinates


def read_off(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface, or the vertices if there are no faces."""
    text = decoded(file.contents())
    # Blanked, not cut, to keep line numbers. ModelNet glues the counts to the keyword.
    keyword = re.search(rb"(?m)^[ \t]*(ST)?C?N?C?OFF", text[: 1 << 16])
    if keyword:
        text = text[: keyword.start()] + text[keyword.end() :]
    tokens = tokenize(text)
    if not len(tokens.offsets):
        raise Malformed("it is empty")
    counts = tokens.leading(np.array([0]), 0, 2)[0]
    if not (np.isfinite(counts).all() and (counts == np.floor(counts)).all()):
        raise Malformed(f"{tokens.line(0)} should count the vertices and faces")
    points, faces = (int(min(count, 2.0**62)) for count in counts)
    check_declared_count(points, len(tokens.offsets) - 1, "points")
    check_declared_count(faces, len(tokens.offsets) - 1 - points, "faces")
    edges = tokens.values[2] if tokens.starts[1] > 2 else 0
    if (
        len(tokens.offsets) - 1 - points - faces not in (0, edges)
        and tokens.kinds[tokens.starts[1 + points + faces]] <= COMMA
    ):
        raise Malformed(f"{tokens.line(1 + points + faces)} follows all that its header counts", "Correct the counts.")
    face_lines = np.arange(1 + points, 1 + points + faces)
    sizes = tokens.leading(face_lines, 0, 1)[:, 0]
    sound = (sizes >= 0) & (sizes < np.diff(tokens.starts)[face_lines]) & (sizes == np.floor(sizes))
    if not sound.all():
        raise Malformed(f"{tokens.line(face_lines[~sound][0])} has fewer corners than it claims")
    sizes = sizes.astype(np.int64)
    corners = tokens.numbers(spans(tokens.starts[face_lines] + 1, sizes))
    mesh = coordinates(tokens.leading(np.arange(1, 1 + points), 0, 3), Faces(corners, sizes))
    yield replace(mesh, has_loose_points=True)
