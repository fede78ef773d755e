"""Wavefront OBJ. Materials and textures are never opened."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.formats.tokens import decoded, tokenize
from cloudindex.readers.mesh import spans
from cloudindex.readers.table import Faces, Table, coordinates


def read_obj(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface of all objects and groups, or the vertices if there are no faces."""
    text = decoded(file.contents())
    if b"\\" in text:
        # Only in lines of numbers: a path or a comment may end in a backslash too.
        continued = rb"(?m)(?:^|(?<=\r))[ \t]*(?:v[tnp]?|[flp])(?=[ \t\\])(?:[^\r\n#\\]*\\[ \t]*(?:\r\n?|\n))+"
        text = re.sub(continued, lambda found: re.sub(rb"[\\\r\n]", b" ", found[0]), text)
    tokens = tokenize(text, slashes=True)
    vertex_lines, face_lines = tokens.lines_of(b"v"), tokens.lines_of(b"f")
    if not len(vertex_lines):
        raise Malformed("it has no vertices")
    if not len(face_lines) and len(tokens.lines_of(b"surf")):
        raise Malformed("it has free-form surfaces, whose vertices are only control points", "Export it as polygons.")
    sizes = np.diff(tokens.starts)[face_lines] - 1
    corners = tokens.numbers(spans(tokens.starts[face_lines] + 1, sizes))
    # A negative index counts back from the vertices defined so far.
    defined = np.repeat(np.searchsorted(vertex_lines, face_lines), sizes)
    corners = np.where(corners < 0, defined + corners, corners - 1)
    mesh = coordinates(tokens.leading(vertex_lines, 1, 3), Faces(corners, sizes))
    yield replace(mesh, has_loose_points=True)
