"""STL, binary and ASCII."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudindex.readers.base import FileCloud, Malformed, ReadOptions, check_declared_count, contents
from cloudindex.readers.mesh import sample_mesh
from cloudindex.readers.tokens import decoded, tokenize

HEADER = 84
FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """The surface of all solids."""
    content = contents(path)
    count = int.from_bytes(content[HEADER - 4 : HEADER], "little")
    # Binary files may also begin with "solid", so the size decides.
    fits = len(content) >= HEADER + count * FACET.itemsize and count > 0 and b"\0" in content[HEADER - 1 : HEADER + 50]
    if not fits and b"solid" in content[:256].replace(b"\0", b"").lower() and b"\0\0" not in content[:1024]:
        tokens = tokenize(decoded(content))
        vertices = tokens.leading(tokens.lines_of(b"vertex"), 1, 3)
        if len(vertices) != 3 * len(tokens.lines_of(b"facet")) or not len(tokens.lines_of(b"endsolid")):
            raise Malformed("its facets do not all have three vertices, or it is cut short")
    elif len(content) < HEADER:
        raise Malformed("it is empty, or cut short in its header")
    else:
        check_declared_count(count, (len(content) - HEADER) // FACET.itemsize, "triangles")
        vertices = np.frombuffer(content, FACET, count, HEADER)["corners"].reshape(-1, 3)
    yield sample_mesh(vertices, np.arange(len(vertices)), np.full(len(vertices) // 3, 3), options)
