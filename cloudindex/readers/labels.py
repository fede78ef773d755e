"""Labels of clouds: from their ids, a mapping, or a table as a spreadsheet saves it."""

import codecs
import csv
import io
import logging
import os
import posixpath
from collections.abc import Collection
from pathlib import Path
from typing import Any

from cloudindex.base.options import is_path
from cloudindex.base.text import printable
from cloudindex.errors import ArgumentError, ReadError

DELIMITERS = "\t;,"
# A byte that is not UTF-8 is taken as in Excel's plain CSV on Windows.
WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def first_folder(name: str) -> str | None:
    """An id's first part, if it has several."""
    return name.partition("/")[0] or None if "/" in name else None


def _decoded(path: Any) -> str:
    try:
        content = Path(os.path.expanduser(path)).read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise ReadError(f"The labels {path} cannot be read: {cause}. Give 'folder', or a CSV or TSV file.") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content:
        raise ReadError(f"The labels {path} are not text. Save them as CSV.")
    text = content.decode("utf-8-sig", "surrogateescape")
    if (guessed := text.translate(WINDOWS_1252)) != text:
        logging.getLogger("cloudindex").warning(
            "The labels %s are not UTF-8, so they are read as Windows-1252. If names look wrong, save them as UTF-8.",
            printable(os.fspath(path)),
        )
    return guessed


def _rows(text: str, delimiter: str) -> list[Row]:
    """The rows that are not blank, without empty cells at their ends. There are none if the quotes do not fit."""
    reader, rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), []
    try:
        for cells in reader:
            filled = [place for place, cell in enumerate(cells) if cell.strip()]
            rows += [(reader.line_num, cells[: filled[-1] + 1])] if filled else []
    except csv.Error:
        return []
    return rows


def _known_id(cell: str, ids: Collection[str]) -> str | None:
    """The id that a cell names, also as a file's path or with the apostrophe that keeps it text."""
    path = cell.strip().removeprefix("'").replace("\\", "/").removeprefix("./")
    return next((name for name in (cell, cell.strip(), path, posixpath.splitext(path)[0]) if name in ids), None)


def _from_table(path: Any, ids: Collection[str]) -> dict[str, str]:
    """Rows of other ids are passed over, and so is a header."""
    text, labels = _decoded(path), dict[str, str]()
    readings = (
        [(line, name, cells[1:]) for line, cells in _rows(text, delimiter) if (name := _known_id(cells[0], ids))]
        for delimiter in DELIMITERS
    )
    for line, name, rest in max(readings, key=lambda rows: sum(bool(row[2]) for row in rows)):
        if len(rest) > 1 or (rest and "\n" in rest[0].strip()):
            raise ReadError(
                f"{path}, line {line}, has more than an id and a label. Keep two columns, and close all quotes."
            )
        if rest and labels.setdefault(name, rest[0].strip()) != rest[0].strip():
            raise ReadError(f"{path}, line {line}, gives {name!r} a second label. Keep one.")
    return labels


def _is_label(value: Any) -> bool:
    """Whether it is no blank: None, an empty text, NaN or pandas' NA."""
    return value is not None and str(value) not in ("", "<NA>") and bool(value == value)


def labels_of(source: Any, ids: Collection[str]) -> dict[str, str]:
    """The label of each of the ids that has one. At least one must."""
    remedy = "The ids must be as in the index, and come first in a table."
    if isinstance(source, str) and source == "folder":
        labels = {name: folder for name in ids if (folder := first_folder(name))}
        remedy = "No id has a folder, so give a mapping or a table."
    elif is_path(source):
        labels = _from_table(source, ids)
    elif hasattr(source, "items"):  # A mapping, or a pandas Series.
        labels = {str(name): str(label) for name, label in source.items() if str(name) in ids and _is_label(label)}
    else:
        raise ArgumentError(
            f"labels is a {type(source).__name__}. Give 'folder', a mapping from id to label, or a CSV file."
        )
    if not labels:
        named = f"The labels {source}" if is_path(source) and source != "folder" else "labels"
        raise ArgumentError(f"{named} name no cloud, such as {next(iter(ids), '')!r}. {remedy}")
    return labels
