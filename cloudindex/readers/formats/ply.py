"""PLY: ASCII and both byte orders, as points or as a mesh. (plyfile is under the GPL.)"""

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cloudindex.kernels.jit import kernel
from cloudindex.readers.base import (
    File,
    Malformed,
    ReadOptions,
    check_declared_count,
    check_nothing_follows,
    header_count,
)
from cloudindex.readers.formats.packed import packed_columns
from cloudindex.readers.formats.tokens import COMMA, Tokens, decoded, tokenize
from cloudindex.readers.mesh import spans
from cloudindex.readers.table import Convention, Faces, Table, triangles

_NAMED = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
    "bool": "u1",
    "half": "f2",
}
TYPES = _NAMED | {np.dtype(code).name: code for code in [*_NAMED.values(), "i8", "u8"]}
SHAPES = ("vertex", "face", "tristrips")
ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}


class Property(NamedTuple):
    name: str
    dtype: np.dtype
    length_size: int
    """The bytes of a list's length, or 0 for a single value."""


class Element(NamedTuple):
    name: str
    rows: int
    properties: list[Property]


def read_ply(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface, or the vertices if there are no faces."""
    content = file.contents()
    if not content.startswith(b"ply"):
        content = decoded(content)
    end = re.search(rb"[\r\n][ \t]*end_header[ \t]*", content[: 1 << 20])
    if not end or content.lstrip()[:3].lower() != b"ply":
        raise Malformed("it has no PLY header")
    order, elements = _parse_header(content[: end.start()])
    if any(field.name == "packed_position" for element in elements for field in element.properties):
        raise Malformed("it holds compressed Gaussian splats", "Export them as an uncompressed .ply.")
    wanted = [place for place, element in enumerate(elements) if element.name in SHAPES and element.rows]
    needed = max(wanted, default=-1) + 1
    body = (
        _Text(content, end.end())
        if order == "="
        else _Binary(content, _body_start(content, end.end(), elements, order), order)
    )
    vertices = None
    corners = np.empty(0)
    sizes = np.empty(0, np.int64)
    for element in elements[:needed]:
        names = [field.name for field in element.properties]
        body.enter(element)
        if element.name == "vertex":
            vertices = Table(len(names), copy(body).columns, Convention.NAMED, names)  # The body itself moves on.
        elif element.name in SHAPES and element.rows:
            lists = [place for place, field in enumerate(element.properties) if field.length_size]
            if not lists:
                raise Malformed("its faces have no list of vertices")
            found = body.lists(next((place for place in lists if names[place].startswith("vertex_ind")), lists[0]))
            found = _strip_triangles(*found) if element.name == "tristrips" else found
            corners, sizes = np.concatenate([corners, found[0]]), np.concatenate([sizes, found[1]])
    if vertices is None:
        raise Malformed("it has no vertices")
    if _enter_all(body, elements[needed:]):  # Writers often declare a last element, and leave it out.
        body.check_end()
    yield replace(vertices, faces=Faces(corners, sizes), has_loose_points=True)


def _enter_all(body: "_Binary | _Text", elements: list[Element]) -> bool:
    try:
        for element in elements:
            body.enter(element)
    except Malformed:
        return False
    return True


def _body_start(content: bytes, end: int, elements: list[Element], order: str) -> int:
    """A binary body may begin with any byte, so where line breaks are mixed, its length tells where it starts."""
    usual = end + (2 if content[end : end + 2] == b"\r\n" and b"\n" in content[:end] else 1)
    breaks = len(content[end : end + 4]) - len(content[end : end + 4].lstrip(b"\r\n"))
    for start in dict.fromkeys([usual, *range(end + 1, end + breaks + 1)]) if breaks > 1 else []:
        body = _Binary(content, start, order)
        if _enter_all(body, elements) and body.end == len(content):
            return start
    return usual


def _strip_triangles(corners: np.ndarray, sizes: np.ndarray) -> Faces:
    """The triangles of strips, which also end at each -1."""
    corners = np.insert(corners.astype(np.float64), np.cumsum(sizes), -1)
    runs = np.stack([corners[:-2], corners[1:-1], corners[2:]], axis=1)
    return triangles(runs[(runs != -1).all(axis=1)])


def _parse_header(header: bytes) -> tuple[str, list[Element]]:
    order = ""
    elements = list[Element]()
    for line in header.splitlines():
        match line.decode("latin-1").lower().split():
            case ["format", name, *_] if name in ORDERS:
                order = ORDERS[name]
            case ["element", name, rows]:
                elements.append(Element(name, header_count(rows), []))
            case ["property", "list", length, kind, name] if (
                elements and kind in TYPES and TYPES.get(length, "f")[0] != "f"
            ):
                size = np.dtype(TYPES[length]).itemsize
                elements[-1].properties.append(Property(name, np.dtype(order + TYPES[kind]), size))
            case ["property", kind, name, *_] if elements and kind in TYPES:
                elements[-1].properties.append(Property(name, np.dtype(order + TYPES[kind]), 0))
            case ["format" | "element" | "property", *_]:
                raise Malformed(f"its header line {line[:60].decode('latin-1')!r} is not valid PLY")
    if not order:
        raise Malformed("its header names no format")
    return order, elements


def _things(element: Element) -> str:
    return "points" if element.name == "vertex" else f"rows of {element.name!r}"


class _Binary:
    """Walks the elements of a binary body."""

    def __init__(self, content: bytes, start: int, order: str) -> None:
        self._bytes = np.frombuffer(content, np.uint8)
        self.end = start
        self._big = order == ">"

    def enter(self, element: Element) -> None:
        self._element = element
        self._start = self.end
        self._sizes = np.array([(f.length_size, f.dtype.itemsize) for f in element.properties], np.int64).reshape(-1, 2)
        self._row = sum(field.length_size or field.dtype.itemsize for field in element.properties)
        check_declared_count(element.rows, (len(self._bytes) - self._start) // max(self._row, 1), _things(element))
        self.end = self._start + element.rows * self._row
        self._places = None
        if self._sizes[:, 0].any():
            self._places, self._lengths = np.empty((2, element.rows, len(self._sizes)), np.int64)
            self.end = _walk_bytes(self._bytes, self._start, self._sizes, self._big, self._places, self._lengths)
            if self.end < 0:
                raise Malformed(f"it ends in the middle of its {_things(element)}")

    def check_end(self) -> None:
        check_nothing_follows(self._bytes[self.end :].data, "elements")

    def _at(self, places: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return np.ndarray(max(len(self._bytes) - dtype.itemsize + 1, 0), dtype, self._bytes, strides=(1,))[places]

    def columns(self, places: list[int]) -> np.ndarray:
        fields = self._element.properties
        if any(fields[place].length_size for place in places) or not self._element.rows:
            raise Malformed("it has no vertices, or one of their coordinates is a list")
        if self._places is not None:
            return np.stack([self._at(self._places[:, place], fields[place].dtype) for place in places], axis=1)
        starts = [self._start + sum(field.dtype.itemsize for field in fields[:place]) for place in places]
        columns = [(fields[place].dtype, start, self._row) for place, start in zip(places, starts, strict=True)]
        return packed_columns(self._bytes, self._element.rows, columns)

    def lists(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        assert self._places is not None
        dtype = self._element.properties[place].dtype
        sizes = self._lengths[:, place]
        return self._at(spans(self._places[:, place], sizes, dtype.itemsize), dtype), sizes


class _Text:
    """Walks the elements of an ASCII body."""

    def __init__(self, content: bytes, start: int) -> None:
        self._tokens: Tokens = tokenize(content)
        self.end = int(self._tokens.starts[np.searchsorted(self._tokens.offsets, start)])

    def enter(self, element: Element) -> None:
        values = self._tokens.values
        start = self.end
        width = len(element.properties)
        check_declared_count(element.rows, (len(values) - start) // max(width, 1), _things(element))
        is_list = np.array([field.length_size > 0 for field in element.properties], bool)
        self._places, self._lengths = np.empty((2, element.rows, width), np.int64)
        self.end = _walk_tokens(values, start, is_list, self._places, self._lengths)
        # Rows may be spread over lines, but one that ends in mid-line has lost or gained a value.
        if self.end < 0 or self._tokens.starts[np.searchsorted(self._tokens.starts, self.end)] != self.end:
            raise Malformed(f"its {_things(element)} do not have the values that its header lists")

    def check_end(self) -> None:
        if (self._tokens.kinds[self.end :] <= COMMA).any():
            line = self._tokens.line(int(np.searchsorted(self._tokens.starts, self.end)))
            raise Malformed(
                f"{line} follows all that its header declares", "Correct the header's counts and properties."
            )

    def columns(self, places: list[int]) -> np.ndarray:
        if (self._lengths[:, places] != 1).any():
            raise Malformed("one of its coordinates is a list")
        return self._tokens.numbers(self._places.take(places, axis=1))

    def lists(self, place: int) -> tuple[np.ndarray, np.ndarray]:
        sizes = self._lengths[:, place]
        return self._tokens.numbers(spans(self._places[:, place], sizes)), sizes


@kernel
def _walk_bytes(
    content: np.ndarray, at: int, sizes: np.ndarray, big: bool, places: np.ndarray, lengths: np.ndarray
) -> int:
    """Find where each value or list starts, and return the end, or -1 if that is past the file's."""
    for row in range(len(places)):
        for field in range(len(sizes)):
            prefix = sizes[field, 0]
            length = 0 if prefix else 1
            if at + prefix > len(content):
                return -1
            for byte in range(prefix):
                length = length << 8 | content[at + (byte if big else prefix - 1 - byte)]
            if not 0 <= length <= (len(content) - at - prefix) // sizes[field, 1]:
                return -1
            places[row, field] = at + prefix
            lengths[row, field] = length
            at += prefix + length * sizes[field, 1]
    return at


@kernel
def _walk_tokens(values: np.ndarray, at: int, is_list: np.ndarray, places: np.ndarray, lengths: np.ndarray) -> int:
    """Like `_walk_bytes`, over tokens."""
    for row in range(len(places)):
        for field in range(len(is_list)):
            if at >= len(values) or (is_list[field] and not 0 <= values[at] < len(values) - at):
                return -1
            length = np.int64(values[at]) if is_list[field] else 1
            places[row, field] = at + is_list[field]
            lengths[row, field] = length
            at += is_list[field] + length
    return at
