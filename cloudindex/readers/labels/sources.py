"""Labels of clouds: from their ids, a mapping, a data frame, or a table as a spreadsheet saves it."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from cloudindex.base.flags import option
from cloudindex.base.options import is_path
from cloudindex.base.text import warn
from cloudindex.errors import ArgumentError, ReadError
from cloudindex.readers.labels.columns import KnownIds, Labelled, Row, composed, labelled_rows, split_header

DELIMITERS = "\t;,"
# A byte that is not UTF-8 is taken as in Excel's plain CSV on Windows.
WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
POINT_ZERO = re.compile(r"(?<=\d)\.0$")
NAMED_SPELLINGS = 3  # Sets of labels that a warning names. More would bury its remedy.


def first_folder(name: str) -> str | None:
    """An id's first part, if it has several."""
    return name.partition("/")[0] or None if "/" in name else None


def text_of(path: Any, content_name: str, wanted: str) -> str:
    """The text of a table, in any encoding that a spreadsheet writes."""
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise ReadError(f"The {content_name} {path} cannot be read: {cause}. Give {wanted}.") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content:
        raise ReadError(f"The {content_name} {path} are not text. Save them as CSV.")
    text = content.decode("utf-8-sig", "surrogateescape")
    if (guessed := text.translate(WINDOWS_1252)) != text:
        warn(
            f"The {content_name} {os.fspath(path)} are not UTF-8, so they are read as Windows-1252. "
            "If names look wrong, save them as UTF-8."
        )
    return guessed


def _rows(path: Any, text: str, delimiter: str) -> list[Row]:
    """The rows that are not blank. There are none if the quotes do not fit."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(f"{path}, line {reader.line_num}", cells) for cells in reader if any(map(str.strip, cells))]
    except csv.Error:
        return []


def _check_quotes(rows: list[Row], ids: KnownIds) -> None:
    """A quote that is left open takes the rows below it into its cell."""
    for row in rows:
        for cell in row.cells:
            below = cell.partition("\n")[2] or cell.partition("\r")[2]
            if below and any(map(ids.in_cell, re.split(f"[{DELIMITERS}\r\n]", below))):
                raise ReadError(f"{row.place}, ends a cell that holds other rows. Close all quotes.")


def _from_table(path: Any, text: str, ids: KnownIds) -> Iterator[Labelled]:
    """Rows of other ids are passed over."""

    def usable_rows(rows: list[Row]) -> int:
        return sum(any(map(str.strip, row.cells[1:])) and any(map(ids.in_cell, row.cells)) for row in rows)

    rows = max((_rows(path, text, delimiter) for delimiter in DELIMITERS + " "), key=usable_rows)
    _check_quotes(rows, ids)
    titles, body = split_header(rows, ids)
    return labelled_rows(str(path), titles, body, ids)


def _text(value: Any) -> str:
    """A value as text. None, NaN and pandas' NA are empty."""
    return str(value) if value is not None and str(value) != "<NA>" and value == value else ""


def _frame_columns(frame: Any) -> list[tuple[Any, Any]]:
    """The titles and the columns of a Polars or pandas frame. pandas' index counts unless it only numbers the rows."""
    if hasattr(frame, "get_columns"):
        return [(column.name, column) for column in frame.get_columns()]
    columns = list(frame.items())
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    index = [(own.name, own) for own in levels if own.name or own.dtype.kind != "i" or len(columns) == 1]
    return index + columns


def _from_frame(frame: Any, ids: KnownIds) -> Iterator[Labelled]:
    columns = _frame_columns(frame)
    titles = [_text(title).strip() for title, _ in columns]
    records = zip(*(column.to_list() for _, column in columns), strict=True)
    rows = [Row(f"labels, row {number}", list(map(_text, record))) for number, record in enumerate(records)]
    return labelled_rows("labels", titles, rows, ids)


def _from_mapping(mapping: Any, ids: KnownIds) -> Iterator[Labelled]:
    for number, (key, label) in enumerate(mapping.items()):
        if name := ids.named(str(key)):
            yield Labelled(f"labels, item {number}", name, _text(label))


def _by_parts(read: Callable[[KnownIds], Iterable[Labelled]], ids: Collection[str]) -> Iterator[Labelled]:
    """Rows that name a part of an id, such as a model's folder. Where several have it, the row's other cells decide."""
    holders = defaultdict[str, dict[str, list[str]]](dict)
    for name in ids:
        starts = [0, *(found.end() for found in re.finditer("[/-]", name))]
        for end in [*(found.start() for found in re.finditer("/", name)), len(name)]:
            for start in starts:
                if start < end:
                    holders[name[start:end]].setdefault(name[:end], []).append(name)
    claims = defaultdict[str, list[tuple[int, Labelled]]](list)
    for row in read(KnownIds(holders, are_parts=True)):
        cells = {cell.strip() for cell in row.cells}
        fits = {path: len(cells.intersection(re.split("[/-]", path))) for path in holders[row.name]}
        best = [path for path, fit in fits.items() if fit == max(fits.values())]
        if len(best) > 1:
            raise ReadError(f"{row.place}, may mean {best[0]!r} or {best[1]!r}. Give whole ids.")
        for name in holders[row.name][best[0]]:
            claims[name].append((fits[best[0]], row))
    for name, own in islice(claims.items(), 1):
        message = f"The labels name no whole id, so parts of ids are matched, such as {own[0][1].name!r} in {name!r}."
        warn(message)
    for name, own in claims.items():
        yield from (row._replace(name=name) for fit, row in own if fit == max(fit for fit, _ in own))


def _collected(given: Iterable[Labelled], ids: Collection[str]) -> dict[str, str]:
    """One label for each id that has any. Ids that differ only in Unicode form share it, unless each has its own."""
    labels = dict[str, str]()
    for place, name, text, _ in given:
        label = composed(text.strip())
        if label and labels.setdefault(name, label) != label:
            raise ReadError(f"{place}, gives {name!r} a second label. Keep one.")
    whole = set(labels.values())  # A spreadsheet or a frame may write one class both as 1 and as 1.0.
    labels = {name: short if (short := POINT_ZERO.sub("", own)) in whole else own for name, own in labels.items()}
    by_form = {composed(name): label for name, label in labels.items()}
    return {name: by_form[composed(name)] for name in ids if composed(name) in by_form} | labels


def _warn_of_spellings(labels: Iterable[str]) -> None:
    spellings = defaultdict(list)
    for label in sorted(set(labels)):
        spellings[unicodedata.normalize("NFKC", label).casefold()].append(label)
    if alike := [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]:
        more = f"; and {len(alike) - NAMED_SPELLINGS:,} more" * (len(alike) > NAMED_SPELLINGS)
        warn(
            "Some labels differ only in case or in the style of their letters, and count as different classes: "
            f"{'; '.join(alike[:NAMED_SPELLINGS])}{more}. If they are one class, spell them alike."
        )


def labels_of(source: Any, ids: Collection[str]) -> dict[str, str]:
    """The label of each of the ids that has one. At least one must."""
    remedy = (
        "Each row needs an id as in the index, and a label. In a table, give two columns the titles 'id' and 'label'."
    )
    read: Callable[[KnownIds], Iterable[Labelled]]
    if isinstance(source, str) and source == "folder":
        read = partial(_from_mapping, {name: first_folder(name) for name in ids})
        remedy = "No id has a folder, so give a mapping or a table."
    elif is_path(source):
        read = partial(_from_table, source, text_of(source, "labels", "'folder', or a CSV or TSV file"))
    elif hasattr(source, "get_columns") or hasattr(source, "iterrows"):
        read = partial(_from_frame, source)
    elif hasattr(source, "items"):  # A mapping, or a pandas Series.
        read = partial(_from_mapping, source)
    else:
        raise ArgumentError(
            f"{option('labels')} is a {type(source).__name__}. "
            "Give 'folder', a mapping from id to label, a pandas or Polars DataFrame, or a CSV file."
        )
    labels = _collected(read(KnownIds(ids)), ids) or _collected(_by_parts(read, ids), ids)
    if not labels:
        named = f"The labels {source}" if is_path(source) and source != "folder" else "labels"
        raise ArgumentError(f"{named} name no cloud with a label, such as {next(iter(ids), '')!r}. {remedy}")
    _warn_of_spellings(labels.values())
    return labels
