"""Finds the ids and the labels among the columns of a table."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

from cloudindex.errors import ReadError

ID_WORDS = {"id", "uid", "name", "file", "filename", "filepath", "path", "cloud", "model", "shape", "object", "key"}
LABEL_WORDS = {"label", "labels", "class", "classes", "classname", "category", "categories", "synset", "target", "gt"}
# With one of these, a title is about the labels, and its column does not hold them.
SCORE_WORDS = {"confidence", "conf", "score", "probability", "prob", "weight", "count", "source"}
# How R, Excel, pandas and databases write an empty cell.
MISSING = re.compile(r"NA|N/A|n/a|<NA>|NaN|nan|NULL|null|#N/A|#NV|#[A-Z/0]+[!?]")
EXTENSION = re.compile(r"\.\w+$")


class Row(NamedTuple):
    """A row of a table."""

    place: str
    """Where it is, for messages."""
    cells: list[str]

    def text(self, column: int) -> str:
        """A cell without the spaces around it. Those beyond the row's end are empty."""
        return self.cells[column].strip() if column < len(self.cells) else ""


class Labelled(NamedTuple):
    """A cloud's id and its label, and where they were given."""

    place: str
    name: str
    label: str
    cells: Sequence[str] = ()
    """Its whole row."""


def composed(text: str) -> str:
    """One form for all ways to write an accent. macOS often stores file names in another than people type."""
    return unicodedata.normalize("NFC", text)


class KnownIds:
    """Finds the clouds' ids by the ways in which people write them."""

    def __init__(self, ids: Collection[str], are_parts: bool = False) -> None:
        self.are_parts = are_parts
        """Whether they are only parts of ids, which a column of classes or splits may hold too."""
        self._ids = {composed(name): name for name in ids} | {name: name for name in ids}
        self.in_cell = cache(self._in_cell)  # Each cell is looked at several times, and most columns repeat.

    def named(self, text: str) -> str | None:
        """The id that equals a text, in any Unicode form."""
        return self._ids.get(text) or self._ids.get(composed(text))

    def _in_cell(self, cell: str) -> str | None:
        """The id that a cell names, also as a file's path or with the apostrophe that keeps it text."""
        path = cell.strip().removeprefix("'").replace("\\", "/").removeprefix("./")
        spellings = cell, cell.strip(), path, EXTENSION.sub("", path), EXTENSION.sub("", path.removesuffix(".gz"))
        folders = spellings[-1].split("/") if spellings[-1] != path and not self.are_parts else []
        tails = ("/".join(folders[start:]) for start in range(1, len(folders)))  # A path may start above the source.
        return next(filter(None, map(self.named, chain(spellings, tails))), None)

    def in_column(self, rows: list[Row], column: int) -> list[str | None]:
        """The id that each row has in a column."""
        return [self.in_cell(row.cells[column]) if column < len(row.cells) else None for row in rows]


def _words(title: str) -> set[str]:
    """Those of `class_name`, `Class name` or `className`."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", title)}


def _is_label_title(title: str) -> bool:
    return bool(_words(title) & LABEL_WORDS) and not _words(title) & SCORE_WORDS


def _is_id_title(title: str) -> bool:
    return bool(_words(title) & ID_WORDS) and not _is_label_title(title)


def split_header(rows: list[Row], ids: KnownIds) -> tuple[list[str], list[Row]]:
    """The titles of a table's columns, if any is understood, and the rows below them."""
    fits = {}
    for number, row in enumerate(rows):
        # A title may be a number, as an id may, such as in a table of features.
        clouds = [name for name in map(ids.in_cell, row.cells) if name]
        kinds = any(map(_is_id_title, row.cells)) + any(map(_is_label_title, row.cells))
        if clouds and not (kinds == 2 and all(map(str.isdigit, clouds))):
            break
        # A caption above the header may have the same words, but it has fewer cells.
        if kinds and (_filled(row.cells) > 1 or not row.text(0)):
            fits[number] = kinds, _filled(row.cells)
    if not fits:
        return [], rows
    header = max(fits, key=fits.__getitem__)
    return [cell.strip() for cell in rows[header].cells], rows[header + 1 :]


def _filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _id_column(source: str, titles: list[str], rows: list[Row], ids: KnownIds) -> int | None:
    """The column that names the most clouds, among those whose titles are the most fitting."""
    if not titles:
        columns = range(max((len(row.cells) for row in rows), default=0))
        counts = [len(set(ids.in_column(rows, column)) - {None}) for column in columns]
        least = max([1, *counts]) if ids.are_parts else 1
        return next((column for column in columns if counts[column] >= least), None)
    label_columns = [column for column, title in enumerate(titles) if _is_label_title(title)]
    has_id_title = any(map(_is_id_title, titles))
    found: dict[int, list[str | None]] = {}
    for column, title in enumerate(titles):
        if label_columns == [column] or (ids.are_parts and has_id_title and not _is_id_title(title)):
            continue
        names = ids.in_column(rows, column)
        # Row numbers and class numbers look like ids that are numbers, so those do not overrule a title.
        is_chance = has_id_title and not _is_id_title(title) and all(name.isdigit() for name in names if name)
        if any(names) and not is_chance:
            found[column] = names
    ranks = {
        column: (
            _is_id_title(titles[column]) and _words(titles[column]) <= ID_WORDS,
            bool(titles[column]),
            len(set(names) - {None}),
        )
        for column, names in found.items()
    }
    best = [column for column, rank in ranks.items() if rank == max(ranks.values())]
    for other in best[1:]:
        if found[other] != found[best[0]]:
            raise ReadError(
                f"{source} has the clouds' ids in both {titles[best[0]]!r} and {titles[other]!r}, and they disagree. "
                "Keep one of those columns."
            )
    return best[0] if best else None


def _label_column(source: str, titles: list[str], rows: list[Row], id_column: int) -> int | None:
    """The column whose title says so, or else the only other one."""
    others = [column for column in range(len(titles)) if column != id_column]
    titled = [column for column in others if titles[column].lower() == "label"]
    if not titled:
        titled = [column for column in others if _is_label_title(titles[column])]
        # ShapeNet has both synsetId and subSynsetId.
        titled = [column for column in titled if "sub" not in _words(titles[column])] or titled
    if not titled:
        return _only_other_column(titles, rows, id_column)
    values = {column: [composed(row.text(column)) for row in rows] for column in titled}
    class_count = len(set(zip(*values.values(), strict=True)))
    if any(len(set(own)) != class_count for own in values.values()):
        raise ReadError(
            f"{source} has different labels in the columns {', '.join(repr(titles[column]) for column in titled)}. "
            "Give only the one that you mean the title 'label'."
        )
    # They all give the same classes, such as by number and by name. Names read better.
    return min(titled, key=lambda column: "".join(values[column]).isdigit())


def _only_other_column(titles: list[str], rows: list[Row], id_column: int) -> int | None:
    others = set[int]()
    for row in rows:
        others.update(column for column in range(len(row.cells)) if column != id_column and row.text(column))
        if len(others) > 1 and titles and not titles[0]:  # The row numbers that pandas and R write.
            others.discard(0)
        if len(others) > 1:
            raise ReadError(
                f"{row.place}, has more than an id and a label. "
                "Name the columns 'id' and 'label' in a header, or keep only those two."
            )
    return others.pop() if others else None


def labelled_rows(source: str, titles: list[str], rows: list[Row], ids: KnownIds) -> Iterator[Labelled]:
    """The label in each row of a known id. Without titles, the ids are in the first column that has any."""
    id_column = _id_column(source, titles, rows, ids)
    if id_column is None:
        return
    known = [(name, row) for name, row in zip(ids.in_column(rows, id_column), rows, strict=True) if name]
    label_column = _label_column(source, titles, [row for _, row in known], id_column)
    if label_column is None:
        return
    for name, row in known:
        if titles and _filled(row.cells[len(titles) :]):
            raise ReadError(f"{row.place}, has more cells than the header. Put quotes around text with a separator.")
        if "\n" in row.text(label_column):
            raise ReadError(f"{row.place}, has a label of several lines. Close all quotes.")
        label = row.text(label_column)
        yield Labelled(row.place, name, "" if MISSING.fullmatch(label) else label, row.cells)
