"""Wavefront OBJ. Materials and textures are never opened."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudindex.readers.base import FileCloud, Malformed, ReadOptions, contents
from cloudindex.readers.mesh import sample_mesh, spans
from cloudindex.readers.tokens import decoded, tokenize


def read_obj(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """The surface of all objects and groups, or the vertices if there are no faces."""
    text = decoded(contents(path))
    if b"\\" in text:
        text = re.sub(rb"(?<=[\d \t])\\\r?\n(?=[ \t]*[-+.\d])", b" ", text)
    tokens = tokenize(text, slashes=True)
    vertex_lines, face_lines = tokens.lines_of(b"v"), tokens.lines_of(b"f")
    if not len(vertex_lines):
        raise Malformed("it has no vertices")
    sizes = np.diff(tokens.starts)[face_lines] - 1
    corners = tokens.numbers(spans(tokens.starts[face_lines] + 1, sizes))
    # A negative index counts back from the vertices defined so far.
    defined = np.repeat(np.searchsorted(vertex_lines, face_lines), sizes)
    corners = np.where(corners < 0, defined + corners, corners - 1)
    yield sample_mesh(tokens.leading(vertex_lines, 1, 3), corners, sizes, options)
