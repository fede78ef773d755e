"""Columns of numbers, as people and spreadsheets save them."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudindex.readers.base import FileCloud, Malformed, NotACloud, ReadOptions, check_declared_count, contents
from cloudindex.readers.columns import FEW, asked_for, has_normals, is_extra, named_axes
from cloudindex.readers.tokens import (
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
)

XYZ_FIRST = (".xyz", ".pts", ".asc")  # These formats say that the first three columns are the coordinates.
SAMPLE = 1024
# Spreadsheets' error cells, and how Windows prints NaN and infinity. Their # does not start a comment.
NO_VALUE = re.compile(rb"#(?:N/A|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)|1\.#(?:QNAN|SNAN|IND|INF)\d*")
FIX = "Correct or delete that line."


def read_text(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """The cloud in a text file."""
    text, suffix = decoded(contents(path)), path.suffix.lower()
    if b"#" in text:
        text = NO_VALUE.sub(b"nan", text)
    separator = _separator(text)
    try:
        yield _cloud(text, separator, suffix, options)
    except Malformed:
        plainer = _without_thousands_marks(text, separator)
        if plainer == text:
            raise
        yield _cloud(plainer, separator, suffix, options)


def _without_thousands_marks(text: bytes, separator: int) -> bytes:
    """A mark is taken for a thousands mark only if some number shows a decimal mark after it."""
    cell = rb'(?<=")[-+]?%s(?=")' if separator == ord(",") else rb"(?<![\d.,])%s(?![\d.,])"
    for mark, decimal in [(b",", b"."), (b".", b","), (b"'", b"."), *[(b" ", b".,")] * (separator != BLANKS)]:
        grouped, fraction = rb"\d{1,3}(?:[%s]\d{3})+" % mark, rb"(?:[%s]\d+)" % decimal
        if re.search(cell % (grouped + fraction), text):
            break
    else:
        return text
    return re.sub(cell % (grouped + fraction + b"?"), lambda found: found[0].replace(mark, b""), text)


def _cloud(text: bytes, separator: int, suffix: str, options: ReadOptions) -> FileCloud:
    tokens = tokenize(text, separator)
    if not len(tokens.offsets):
        raise Malformed("it is empty")
    widths = np.diff(tokens.starts)
    numeric, width = _typical_line(tokens, widths)
    _refuse_side_file(tokens, numeric, width, suffix, options)
    first = _first_data_line(tokens, numeric, width)
    lines = np.arange(first, len(widths))
    if suffix == ".pts" and len(numeric) > 1:
        lines = _without_counts(tokens, lines, widths)
    names = _header(text[: tokens.offsets[first]], separator, numeric[-1] + 1, width)
    _check_widths(tokens, lines, widths, numeric[-1] + 1, max(width, len(names or [])))
    places, note = _coordinates(tokens, lines, numeric, names, suffix, options)
    points = _values(tokens, lines, widths, places)
    return FileCloud(points.T if options.columns == "transposed" else points, note=note)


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
    by_width, has_words = defaultdict(list), tokens.kinds.max() == WORD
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
    if len(numeric) == 1 and options.walking and options.columns is None and suffix not in XYZ_FIRST:
        raise NotACloud("it is a single column, like labels")


def _first_data_line(tokens: Tokens, numeric: list[int], width: int) -> int:
    """The first line below titles, counts and headers. A damaged row counts as data, so that it is refused."""
    for line in range(len(tokens.offsets)):
        span = slice(tokens.starts[line], tokens.starts[line + 1])
        kinds, values = tokens.kinds[span], tokens.values[span]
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


def _without_counts(tokens: Tokens, lines: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """In a PTS file each scan may start with its count of points."""
    counts = np.flatnonzero((widths == 1) & (tokens.kinds[tokens.starts[:-1]] < POINT))
    rows = lines[~np.isin(lines, counts)]
    check_declared_count(int(min(np.nansum(tokens.values[tokens.starts[counts]]), 2.0**62)), len(rows), "points")
    return rows


def _header(preamble: bytes, separator: int, least: int, most: int) -> list[str] | None:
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
            if fits and any(names) and (not commented or named_axes(names)):
                return names
            if len(names) == most - 1 and not commented and len(named_axes(names) or []) == 3:
                return ["", *names] if separator == BLANKS and raw.startswith(b'"') else [*names, ""]  # R's row names
    return None


def _check_widths(tokens: Tokens, lines: np.ndarray, widths: np.ndarray, least: int, most: int) -> None:
    odd = lines[(widths[lines] < least) | (widths[lines] > most)]
    for line in odd:
        if widths[line] < least or (tokens.kinds[tokens.starts[line] + most : tokens.starts[line + 1]] <= COMMA).any():
            raise Malformed(f"{tokens.line(line)} has {widths[line]} values where most lines have {most}", FIX)


def _coordinates(
    tokens: Tokens, lines: np.ndarray, numeric: list[int], names: list[str] | None, suffix: str, options: ReadOptions
) -> tuple[list[int], str]:
    """The positions of the coordinate columns, and a note if that was a guess."""
    if options.columns in ("all", "transposed"):
        return numeric, ""
    if isinstance(options.columns, int) and not (names and named_axes(names)):
        return [numeric[place] for place in asked_for(len(numeric), None, options) or range(len(numeric))], ""
    if places := asked_for(len(names) if names else numeric[-1] + 1, names, options) or named_axes(names or []):
        return places, ""
    places = [place for place in numeric if not (names and is_extra(names[place]))]
    if len(places) < min(len(numeric), 2) or (len(places) == 2 and names and names[numeric[0]]):
        places = numeric  # Names such as a, b, c say nothing.
    if len(places) <= 3 or suffix in XYZ_FIRST:
        return places[:3], ""
    if len(places) > FEW or (len(places) == options.dimension and not options.walking):
        return places, ""
    if has_normals(tokens.values[tokens.starts[lines[:64], None] + places]):
        return places[:3], ""
    doubt = "which is ambiguous: columns chooses others"
    return places[:3], f"the first 3 of {len(places)} columns were taken as x, y, z, {doubt}"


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
