"""STL, binary and ASCII."""

from collections.abc import Iterator

import numpy as np

from cloudindex.readers.base import (
    File,
    Malformed,
    ReadOptions,
    check_declared_count,
    check_nothing_follows,
)
from cloudindex.readers.formats.tokens import WORD, Tokens, decoded, tokenize, word_value
from cloudindex.readers.table import Faces, Table, coordinates

HEADER = 84
FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface of all solids."""
    content = file.contents()
    count = int.from_bytes(content[HEADER - 4 : HEADER], "little")
    # Binary files may also begin with "solid", so the size decides.
    fits = len(content) >= HEADER + count * FACET.itemsize and count > 0 and b"\0" in content[HEADER - 1 : HEADER + 50]
    opening = content[:256].replace(b"\0", b"").lower()
    if not fits and (b"solid" in opening or b"facet" in opening) and b"\0\0" not in content[:1024]:
        vertices, sizes = _from_text(tokenize(decoded(content)))
    elif len(content) < HEADER:
        raise Malformed("it is empty, or cut short in its header")
    else:
        held, rest = divmod(len(content) - HEADER, FACET.itemsize)
        check_declared_count(count, held, "triangles")
        if count < held and not rest and content[HEADER + count * FACET.itemsize :].strip(b"\0"):
            options.notes.append("its header counts fewer triangles than it holds, and all were taken")
            count = held
        elif count < held:
            check_nothing_follows(content[HEADER + count * FACET.itemsize :], f"{count:,} triangles")
        vertices = np.frombuffer(content, FACET, count, HEADER)["corners"].reshape(-1, 3)
        sizes = np.full(count, 3)
    yield coordinates(vertices, Faces(np.arange(len(vertices)), sizes))


def _from_text(tokens: Tokens) -> tuple[np.ndarray, np.ndarray]:
    """The corners, and each facet's number of them. Facets may be on one line, and "end solid" two words."""

    def places_of(word: bytes) -> np.ndarray:
        return np.flatnonzero((tokens.kinds == WORD) & (tokens.values == word_value(word)))

    corners, loops = places_of(b"vertex"), places_of(b"outer")
    corners = corners[corners > (loops[0] if len(loops) else len(tokens.kinds))]  # Not the solid's name.
    ends = np.concatenate([places_of(word) for word in (b"endsolid", b"endfacet", b"end")])
    sizes = np.diff(corners.searchsorted(np.append(loops, len(tokens.kinds))))
    if not len(corners) or sizes.min() < 3 or ends.max(initial=0) <= corners[-1] + 3:
        raise Malformed("its facets do not all have three vertices, or it is cut short")
    return tokens.numbers(corners[:, None] + (1, 2, 3)), sizes
