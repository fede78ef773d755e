"""PCL's PCD: ASCII, binary and compressed. (pypcd4 refuses version .5 and tabs.)"""

import re
from collections.abc import Iterator

import numpy as np

from cloudindex.kernels.jit import as_int, kernel
from cloudindex.kernels.memory import advance, data, pointer
from cloudindex.kernels.vector import load4, store
from cloudindex.readers.base import (
    MAX_FILE,
    File,
    Malformed,
    ReadOptions,
    check_declared_count,
    check_nothing_follows,
    header_count,
)
from cloudindex.readers.formats.packed import packed_columns
from cloudindex.readers.formats.tokens import decoded, tokenize
from cloudindex.readers.table import Convention, Table

TYPES = {"f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8"}
HEADER_END = re.compile(rb"(?i)[\r\n][ \t]*DATA[ \t]+(\w+)[ \t]*(\r\n|\r|\n|$)")
LZF_RATIO = 88  # Three bytes of LZF stand for at most 264.


def read_pcd(file: File, options: ReadOptions) -> Iterator[Table]:
    """The points. An organised cloud comes row by row."""
    content = file.contents()
    if not content[:4].isascii() or b"\0" in content[:4]:
        content = decoded(content)
    end = HEADER_END.search(content, 0, 1 << 20)
    if not end:
        raise Malformed("it has no PCD header")
    lines = [line.split() for line in content[: end.start()].decode("latin-1").splitlines()]
    header = {words[0].upper(): words[1:] for words in lines if words}
    names = header.get("FIELDS") or header.get("COLUMNS") or []
    repeats = [header_count(word) for word in header.get("COUNT", ["1"] * len(names))]
    kinds, sizes = header.get("TYPE", ["F"] * len(names)), header.get("SIZE", ["4"] * len(names))
    if not len(names) == len(repeats) == len(kinds) == len(sizes):
        raise Malformed("its FIELDS, SIZE, TYPE and COUNT differ in length")
    codes = [kind.lower() + size for kind, size in zip(kinds, sizes, strict=True)]
    if not set(codes) <= TYPES:
        raise Malformed("its header has a field of an unknown type")
    if header.get("POINTS"):
        count = header_count(header["POINTS"][0])
    else:
        count = header_count((header.get("WIDTH") or [""])[0]) * header_count((header.get("HEIGHT") or ["1"])[0])
    if not count:
        raise Malformed("it has no points")

    def read(places: list[int]) -> np.ndarray:
        if any(repeats[place] != 1 for place in places):
            raise Malformed("its header has a coordinate that is not one number")
        if end[1].lower() == b"ascii":
            return _from_text(content, end.end(), count, names, repeats, places)
        body = np.frombuffer(content, np.uint8, offset=end.end())
        return _from_bytes(body, end[1].lower(), count, names, codes, repeats, places)

    yield Table(len(names), read, Convention.NAMED, names)


def _from_bytes(
    body: np.ndarray,
    encoding: bytes,
    count: int,
    names: list[str],
    codes: list[str],
    repeats: list[int],
    places: list[int],
) -> np.ndarray:
    dtypes = [np.dtype("<" + code) for code in codes]
    widths = [dtype.itemsize * repeat for dtype, repeat in zip(dtypes, repeats, strict=True)]
    if encoding == b"binary":
        check_declared_count(count, len(body) // sum(widths), "points")
        check_nothing_follows(body[count * sum(widths) :].data, f"{count:,} points")
        columns = [(dtypes[i], sum(widths[:i]), sum(widths)) for i in places]
    elif encoding == b"binary_compressed":
        body = _decompress(body)
        if len(body) != count * sum(widths):  # PCL leaves its padding fields out.
            widths = [width * (name != "_") for width, name in zip(widths, names, strict=True)]
        if len(body) != count * sum(widths):
            raise Malformed(f"its header claims {count:,} points, which its compressed data does not hold")
        columns = [(dtypes[i], count * sum(widths[:i]), widths[i]) for i in places]
    else:
        raise Malformed(f"its DATA is {encoding.decode()!r}, not ascii, binary or binary_compressed")
    return packed_columns(body, count, columns)


def _from_text(
    content: bytes, start: int, count: int, names: list[str], repeats: list[int], places: list[int]
) -> np.ndarray:
    tokens = tokenize(content)
    first = int(np.searchsorted(tokens.offsets, start))
    check_declared_count(count, len(tokens.offsets) - first, "points")
    if len(tokens.offsets) - first > count:
        raise Malformed(f"its header counts {count:,} points, but {tokens.line(first + count)} follows them")
    widths = np.diff(tokens.starts[first:])
    if widths[0] != sum(repeats):
        repeats = [repeat * (name != "_") for repeat, name in zip(repeats, names, strict=True)]
    if (widths != min(sum(repeats), len(content))).any() or not all(repeats[place] for place in places):
        line = tokens.line(first + int(np.argmax(widths != min(sum(repeats), len(content)))))
        raise Malformed(f"{line} does not have the {sum(repeats)} values that its header lists")
    return np.stack([tokens.numbers(tokens.starts[first:-1] + sum(repeats[:place])) for place in places], axis=1)


def _decompress(body: np.ndarray) -> np.ndarray:
    packed, size = (int.from_bytes(body[at : at + 4].tobytes(), "little") for at in (0, 4))
    check_declared_count(packed, len(body) - 8, "compressed bytes")
    check_declared_count(size, min(packed * LZF_RATIO, MAX_FILE), "bytes of data")
    out = np.empty(size, np.uint8)
    if not _unpack_lzf(body[8 : 8 + packed], out):
        raise Malformed("its compressed data is damaged")
    return out


@kernel
def _unpack_lzf(packed: np.ndarray, out: np.ndarray) -> bool:
    """Whether the stream is sound and fills `out` exactly."""
    at = done = 0
    while at < len(packed):
        control = as_int(packed[at])
        at += 1
        if control < 32:
            size = control + 1
            if at + size > len(packed) or done + size > len(out):
                return False
            if at + 32 <= len(packed) and done + 32 <= len(out):  # Copying too much is quicker than counting.
                store(
                    pointer(advance(data(out), done), np.float64),
                    0,
                    load4(pointer(advance(data(packed), at), np.float64), 0),
                )
            else:
                for byte in range(size):
                    out[done + byte] = packed[at + byte]
            at += size
        else:
            long = as_int(control >> 5 == 7)
            if at + long >= len(packed):
                return False
            size = (control >> 5) + long * packed[at] + 2
            source = done - ((control & 31) << 8) - packed[at + long] - 1
            if source < 0 or done + size > len(out):
                return False
            for byte in range(size):
                out[np.uint64(done + byte)] = out[np.uint64(source + byte)]
            at += long + 1
        done += size
    return done == len(out)
