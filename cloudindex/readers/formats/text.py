"""Columns of numbers, as people and spreadsheets save them."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cloudindex.readers.base import (
    File,
    Malformed,
    NotACloud,
    ReadOptions,
    check_declared_count,
)
from cloudindex.readers.column_names import named_axes
from cloudindex.readers.formats.tokens import (
    BLANKS,
    COMMA,
    EMPTY,
    POINT,
    WORD,
    Tokens,
    decoded,
    is_malformed_number,
    looks_numeric,
    tokenize,
    word_value,
)
from cloudindex.readers.table import HEAD_ROWS, Convention, Table, coordinates

XYZ_FIRST = (".xyz", ".pts", ".asc")  # These formats say that the first three columns are the coordinates.
SAMPLE = 1024
COLMAP = re.compile(rb"(?m)^#\s+(POINT3D_ID, X, Y, Z|CAMERA_ID, MODEL|IMAGE_ID, QW)")
TOTAL = re.compile(
    rb"(?i)(?:^|[,;|\t])[ \"]*(?:(?:grand |sub ?-?)?totals?|sum|summe|gesamt|mean|average)[ \":]*(?:[,;|\t]| [-\d]|$)"
)
TOTAL_STARTS = [
    word_value(word + end)
    for word in b"total totals subtot sub-to grand grandt sum summe gesamt mean averag".split()
    for end in (b"", b":")
]
FIX = "Correct or delete that line."


def read_text(file: File, options: ReadOptions) -> Iterator[Table]:
    """The cloud in a text file."""
    text = decoded(file.contents())
    suffix = file.suffix
    if colmap := COLMAP.search(text[:1024]):
        yield _colmap_points(text, colmap[1])
        return
    separator = _separator(text)
    text = _without_hashes(_without_quoted_breaks(text, separator), separator)

    def without_marks(fault: Malformed) -> Table:
        """Thousands marks are looked for only in a text that fails as it stands."""
        plainer = _without_thousands_marks(text, separator)
        if plainer == text:
            raise fault
        return _table(plainer, separator, suffix, options)

    def read(places: list[int]) -> np.ndarray:
        try:
            return table.read(places)
        except Malformed as fault:
            return without_marks(fault).read(places)

    try:
        table = _table(text, separator, suffix, options)
    except Malformed as fault:
        table = without_marks(fault)
    yield replace(table, read=read)


def _colmap_points(text: bytes, heading: bytes) -> Table:
    """Each row has an id, the point, and a track of any length."""
    if not heading.startswith(b"POINT3D"):
        raise NotACloud("it is COLMAP's list of cameras or images")
    tokens = tokenize(text)
    if not len(tokens.offsets):
        raise Malformed("it has no points")
    return coordinates(tokens.leading(np.arange(len(tokens.offsets)), 1, 3))


def _without_quoted_breaks(text: bytes, separator: int) -> bytes:
    """A quoted cell may run over several lines."""
    if b'"' not in text:
        return text
    characters = np.frombuffer(text, np.uint8)
    quotes, breaks = np.flatnonzero(characters == ord('"')), np.flatnonzero((characters == 10) | (characters == 13))
    if not (quotes.searchsorted(breaks) & 1).any():
        return text
    edges = re.escape(bytes([separator])) + rb"\r\n"
    cell = rb'(?<![^%s])"(?:[^"]|""){0,2000}+"(?![^%s])' % (edges, edges)
    return re.sub(cell, lambda found: found[0].replace(b"\r", b" ").replace(b"\n", b" "), text)


def _without_hashes(text: bytes, separator: int) -> bytes:
    """A cell such as the colour #ff00aa, between two others, starts no comment."""
    if separator == BLANKS or b"#" not in text:
        return text
    edge = re.escape(bytes([separator]))
    return re.sub(rb"(?<=%s)#(?=[0-9a-fA-F]{1,8}%s)" % (edge, edge), b"_", text)


def _without_thousands_marks(text: bytes, separator: int) -> bytes:
    """A mark is taken for a thousands mark only if some number shows a decimal mark after it."""
    cell = rb'(?<=")[-+]?%s(?=")' if separator == ord(",") else rb"(?<![\d.,])%s(?![\d.,])"
    for mark, decimal in [(b",", b"."), (b".", b","), (b"'", b"."), *[(b" ", b".,")] * (separator != BLANKS)]:
        grouped = rb"\d{1,3}(?:[%s]\d{3})+" % mark
        fraction = rb"(?:[%s]\d+)" % decimal
        if re.search(cell % (grouped + fraction), text):
            break
    else:
        return text
    return re.sub(cell % (grouped + fraction + b"?"), lambda found: found[0].replace(mark, b""), text)


def _table(text: bytes, separator: int, suffix: str, options: ReadOptions) -> Table:
    tokens = tokenize(text, separator)
    if not len(tokens.offsets):
        raise Malformed("it is empty")
    widths = np.diff(tokens.starts)
    numeric, width = _typical_line(tokens, widths)
    _refuse_side_file(tokens, numeric, width, suffix, options)
    first = _first_data_line(tokens, numeric, width)
    if separator != BLANKS and _is_numbered_header(tokens, first, width):
        options.notes.append("its first row, 0, 1, 2 and so on, was taken for the header that pandas writes")
        first += 1
    if numeric[0] and b"#" in text and re.search(rb"(?m)^#\w+[,;|\t ] ?-?\d", text[tokens.offsets[first] :]):
        options.notes.append("rows whose name starts with # were left out as comments; put quotes around such names")
    lines = np.arange(first, len(widths))
    if suffix == ".pts" and len(numeric) > 1:
        lines = _without_counts(tokens, lines, widths)
    has_row_names = bool(re.match(rb'"[^"]*"[,;|\t ]+[^"]', text[tokens.offsets[first] :][:1024]))
    names = _header(text[: tokens.offsets[first]], separator, numeric[-1] + 1, width, has_row_names)
    lines = _without_totals(tokens, lines, options)
    if not len(lines):
        raise Malformed("it has no rows of numbers")
    _check_widths(tokens, lines, widths, numeric[-1] + 1, max(width, len(names or [])))

    def read(places: list[int]) -> np.ndarray:
        points = _values(tokens, lines, widths, places)
        if len(points) > 4 and points[-1].any() and np.allclose(2 * points[-1], np.ones(len(points)) @ points, 1e-4, 0):
            options.notes.append("the last row is the sum of the others; if it is no point, delete it")
        return points

    return Table(
        len(names) if names else numeric[-1] + 1,
        read,
        Convention.XYZ_FIRST if suffix in XYZ_FIRST else Convention.TEXT,
        names,
        numeric,
        read_head=lambda places: tokens.values[tokens.starts[lines[:HEAD_ROWS], None] + places],
    )


def _without_totals(tokens: Tokens, lines: np.ndarray, options: ReadOptions) -> np.ndarray:
    """A spreadsheet's rows of totals and means are labelled so. If most rows are, the labels mean something else."""
    (words,) = (tokens.kinds == WORD).nonzero()
    words = words[np.isin(tokens.values[words], TOTAL_STARTS)]
    rows = np.intersect1d(tokens.starts.searchsorted(words, side="right") - 1, lines).tolist() if len(words) else []
    totals = (
        [
            row
            for row in rows
            if TOTAL.search(tokens.text[tokens.offsets[row] : tokens.offsets[row] + 400].splitlines()[0])
        ]
        if 2 * len(rows) <= len(lines)
        else []
    )
    if totals:
        options.notes.append("rows labelled as a total or a mean were left out")
    return np.setdiff1d(lines, totals) if totals else lines


def _separator(text: bytes) -> int:
    """The separator that makes the most numbers of some lines from the middle, clear of titles and comments."""
    start = text.rfind(b"\n", 0, max(len(text) // 2 - SAMPLE // 2, 0)) + 1
    end = text.find(b"\n", start + SAMPLE)
    sample = text[start : end if 0 < end < start + (1 << 20) else start + (1 << 20)]
    if not re.search(rb"(?m)^[ \t\"+.-]*\d", sample):
        sample = text
    present = [separator for separator in b";\t|," if separator in sample]
    if not present or (len(present) == 1 and b" " not in sample and present != [ord("\t")]):
        return present[0] if present else BLANKS

    def consistency(separator: int) -> float:
        kinds = tokenize(sample, separator).kinds
        # A comma that cuts 1,5;2,5 into 1, 5;2 and 5 also makes numbers, but words between them.
        return np.count_nonzero(kinds <= COMMA) - 1e-6 * np.count_nonzero(kinds == EMPTY)

    best = max([*present, BLANKS], key=consistency)
    # Empty cells between tabs are missing values if every line has as many cells, and else mere alignment.
    if best == BLANKS and ord("\t") in present and consistency(ord("\t")) > 0.6 * consistency(BLANKS):
        return ord("\t") if len(set(np.diff(tokenize(sample, ord("\t")).starts)[-20:])) == 1 else BLANKS
    return best


def _typical_line(tokens: Tokens, widths: np.ndarray) -> tuple[list[int], int]:
    """The columns that hold numbers, and the count of all columns, in the most usual kind of line that has numbers."""
    by_width = defaultdict(list)
    has_words = tokens.kinds.max() == WORD
    for line in range(len(widths) - 1, -1, -max(len(widths) // 32, 1)):
        span = slice(tokens.starts[line], tokens.starts[line + 1])
        numbers = tokens.kinds[span] <= COMMA
        if has_words:
            words = tokens.kinds[span] == WORD
            numbers[words] = [is_malformed_number(value) for value in tokens.values[span][words]]
        if numbers.any():
            by_width[len(numbers)].append(numbers)
    if not by_width:
        return [], int(widths[0])
    width = max(by_width, key=lambda width: (len(by_width[width]), by_width[width][0].sum()))
    # A column with a broken number is still one of numbers: it must be refused, not left out.
    return np.flatnonzero(np.mean(by_width[width], axis=0) >= 0.2).tolist(), width


def _refuse_side_file(tokens: Tokens, numeric: list[int], width: int, suffix: str, options: ReadOptions) -> None:
    words = np.count_nonzero(tokens.kinds == WORD)
    prose = len(numeric) < 2 and width > len(numeric) and words and options.columns is None
    if not numeric or prose or (words > 3 * (len(tokens.kinds) - words) and len(numeric) < 3):
        cause = "it has no columns of numbers"
        raise Malformed(cause) if suffix in XYZ_FIRST else NotACloud(cause)
    if (
        len(numeric) == 1
        and options.walking
        and options.columns not in ("all", "transposed", 1, [0])
        and suffix not in XYZ_FIRST
    ):
        raise NotACloud("it is a single column, like labels")


def _first_data_line(tokens: Tokens, numeric: list[int], width: int) -> int:
    """The first line below titles, counts and headers. A damaged row counts as data, so that it is refused."""
    for line in range(len(tokens.offsets)):
        span = slice(tokens.starts[line], tokens.starts[line + 1])
        kinds = tokens.kinds[span]
        values = tokens.values[span]
        numbers = np.count_nonzero(kinds[[place for place in numeric[:3] if place < len(kinds)]] <= COMMA)
        if len(kinds) == 2 and values.tolist() == [len(tokens.offsets) - line - 1, width] and width > 2:
            continue  # Rows and columns.
        if kinds[0] == EMPTY and numeric[0] == 0 and values[1:].tolist() == list(range(width - 1)) and width > 1:
            continue  # How pandas heads unnamed columns.
        if len(kinds) == width and all(map(looks_numeric, kinds[numeric[:3]], values[numeric[:3]])):
            return line
        if 2 * numbers > len(numeric[:3]) and (len(kinds) == width or kinds[0] != WORD):
            return line
    raise Malformed("it has no rows of numbers")


def _is_numbered_header(tokens: Tokens, line: int, width: int) -> bool:
    """Whether a line counts its columns in whole numbers, above rows that have nothing but fractions."""
    start, end = tokens.starts[line : line + 2]
    below = tokens.kinds[end : end + HEAD_ROWS * width]
    is_count = width > 1 and tokens.values[start:end].tolist() == list(range(width))
    return bool(is_count and (tokens.kinds[start:end] < POINT).all() and len(below) and (below >= POINT).mean() > 0.9)


def _without_counts(tokens: Tokens, lines: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """In a PTS file each scan may start with its count of points."""
    counts = np.flatnonzero((widths == 1) & (tokens.kinds[tokens.starts[:-1]] < POINT))
    rows = lines[~np.isin(lines, counts)]
    check_declared_count(int(min(np.nansum(tokens.values[tokens.starts[counts]]), 2.0**62)), len(rows), "points")
    return rows


def _header(preamble: bytes, separator: int, least: int, most: int, has_row_names: bool) -> list[str] | None:
    """The names in the last line above the data that has one for each column. It may be a comment."""
    for raw in reversed(preamble[-(1 << 16) :].splitlines()[-8:]):
        line = raw.decode(errors="replace").replace("\0", "").strip(" ")
        commented = line.startswith(("#", "//", "%"))
        line = line.lstrip("#/% ")
        loose = [name.strip('"') for name in re.findall(r'"[^"]*"|[^\s,;]+', re.sub(r"\s*[(\[].*?[)\]]", "", line))]
        strict = loose if separator == BLANKS else next(csv.reader([line], delimiter=chr(separator)), [])
        for names in (strict, loose):
            names = [name.strip(" \t\"'") for name in names]
            fits = least <= len(names) <= most or (len(names) > most and not any(names[most:]))
            if fits and not all(map(str.isdigit, names)) and any(names) and (not commented or named_axes(names)):
                return names
            if len(names) == most - 1 and not commented and len(named_axes(names) or []) == 3:
                is_from_r = raw.startswith(b'"') and (separator == BLANKS or has_row_names)
                return ["", *names] if is_from_r else [*names, ""]
    return None


def _check_widths(tokens: Tokens, lines: np.ndarray, widths: np.ndarray, least: int, most: int) -> None:
    odd = lines[(widths[lines] < least) | (widths[lines] > most)]
    for line in odd:
        if widths[line] < least or (tokens.kinds[tokens.starts[line] + most : tokens.starts[line + 1]] <= COMMA).any():
            raise Malformed(f"{tokens.line(line)} has {widths[line]} values where most lines have {most}", FIX)


def _values(tokens: Tokens, lines: np.ndarray, widths: np.ndarray, places: list[int]) -> np.ndarray:
    if widths[lines].min() <= max(places):
        raise Malformed(f"{tokens.line(lines[np.argmin(widths[lines])])} has too few values", FIX)
    starts = tokens.starts[lines]
    cells = np.stack([starts + place for place in places], axis=1)
    kinds = tokens.kinds.take(cells)
    if kinds.max() > POINT:
        if (kinds == WORD).any():
            tokens.numbers(cells[kinds == WORD])
        if (kinds == COMMA).any() and (kinds == POINT).any():
            line = tokens.line(lines[np.argmax((kinds == COMMA).any(axis=1))])
            raise Malformed(
                f"{line} has a comma in a number, and others have points",
                "Use one decimal mark, and no thousands marks.",
            )
    return tokens.values.take(cells)
