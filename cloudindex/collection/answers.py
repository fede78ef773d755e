"""Another method's answers, in the forms that `evaluate` takes."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

from cloudindex.base.flags import option
from cloudindex.base.options import as_list, is_path
from cloudindex.base.text import as_cell, counted, warn
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError
from cloudindex.readers.files import READERS
from cloudindex.readers.folders.walk import split_extension
from cloudindex.readers.labels.sources import text_of
from cloudindex.readers.sources import with_labels

NO_ANSWER = -1  # In the place of padding, or of an id that came before.
FORMS = "Give a (queries, k) array of ids, a mapping from query to ids, or a table with the columns query and id."


def answered_rows(snapshot: Snapshot, answers: Any, queries: list[str], are_stored: bool) -> dict[int, list[int]]:
    """For the place of each query that is answered, the row at each rank. A stored query is taken out of its answer."""
    # Of the ids 7 and '7, a CSV file writes the first as the second is spelled.
    spellings = (str, as_cell) if is_path(answers) else (as_cell, str)
    if is_path(answers):
        answers = _csv_columns(answers)
    elif (labelled := with_labels(answers)) is not answers:
        answers = dict(labelled)
    elif hasattr(answers, "queries") and are_stored:  # Results.
        answers = dict(zip(answers.queries, answers, strict=True))
    if hasattr(answers, "columns") and not callable(answers.columns):
        answers = {str(title): answers[title].to_list() for title in answers.columns}
        if not _is_table(answers):
            raise ArgumentError(f"{option('answers')} has the columns {', '.join(list(answers)[:10])}. {FORMS}")
    if isinstance(answers, Mapping):
        by_query = _from_table(answers, _by_spelling(snapshot.ids, spellings)) if _is_table(answers) else answers
        lists = _by_place(by_query, queries, spellings, are_stored)
        if _is_table(answers) and len(lists) < len(queries):
            message = f"The table answers {len(lists):,} of {len(queries):,} stored clouds. The others are not judged."
            warn(message)
    else:
        lists = dict(enumerate(as_list(answers)))
        if any(isinstance(ids, str) or not isinstance(ids, Iterable) for ids in lists.values()):
            raise ArgumentError(f"{option('answers')} does not have a list of ids for each query. {FORMS}")
        if len(lists) != len(queries):
            raise ArgumentError(
                f"{option('answers')} has {counted(len(lists), 'row')}, and the queries number {len(queries):,}. "
                "Give one for each, in their order, or a mapping from query to ids."
            )
    return {place: _rows(snapshot, ids, place if are_stored else None) for place, ids in lists.items()}


def _rows(snapshot: Snapshot, ids: Any, own_row: int | None) -> list[int]:
    rows = []
    seen = set()
    for name in as_list(getattr(ids, "ids", ids)):
        is_padding = isinstance(name, str) and not name
        row = NO_ANSWER if is_padding else snapshot.selector.rows_of([name], "answers")[0]
        if row != own_row:
            rows.append(NO_ANSWER if row in seen else row)
            seen.add(row)
    return rows


def _by_spelling(names: list[str], spellings: Iterable[Callable[[str], str]]) -> dict[str, str]:
    """The name that a text means. The last spelling wins."""
    return {spelling(name): name for spelling in spellings for name in names}


def _is_table(columns: Container[Any]) -> bool:
    return "query" in columns and "id" in columns


def _csv_columns(path: Any) -> dict[str, list[str]]:
    text = text_of(path, "answers", "a table as `search --csv` writes it")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        header, *rows = list(filter(any, reader)) or [[]]
    except csv.Error as error:
        raise ArgumentError(f"The answers {path} are not sound CSV: {error}. Close all quotes.") from None
    titles = [title.strip().lower() for title in header]
    if not _is_table(titles):
        raise ArgumentError(f"The answers {path} lack the columns query and id. Name them in the first line.")
    if any(len(row) != len(titles) for row in rows):
        raise ArgumentError(f"The answers {path} have rows of another length than their header. Write them again.")
    return {title: [row[place] for row in rows] for place, title in enumerate(titles)}


def _from_table(columns: Mapping[str, Any], written: dict[str, str]) -> dict[str, list[str]]:
    """Each query's ids, in the order of any ranks, and else in that of the rows."""
    ranked = defaultdict[str, dict[float, str]](dict)
    ranks = columns.get("rank", range(len(columns["id"])))
    if len({len(ranks), len(columns["id"]), len(columns["query"])}) > 1:
        raise ArgumentError(f"The columns of {option('answers')} differ in length. Give a row for each match.")
    for query, rank, name in zip(map(str, columns["query"]), ranks, map(str, columns["id"]), strict=True):
        if not str(rank).replace(".", "", 1).isdecimal() or float(rank) in ranked[query]:
            raise ArgumentError(f"{option('answers')} gives {query!r} the rank {rank}. Number each query's ids once.")
        ranked[query][float(rank)] = written.get(name, name)
    return {query: [own[rank] for rank in sorted(own)] for query, own in ranked.items()}


def _by_place(by_query: Mapping[Any, Any], queries: list[str], spellings: Any, are_stored: bool) -> dict[int, Any]:
    """A given query may also be named as `search --csv` names it, by its path."""
    written, places = _by_spelling(queries, spellings), {name: place for place, name in enumerate(queries)}
    if len(places) < len(queries):
        raise ArgumentError(f"Some queries have the same name. Give {option('answers')} as an array, in their order.")
    lists = {}
    for key, ids in by_query.items():
        names = [str(key), *([] if are_stored else _ids_of_path(str(key)))]
        place = next((places[written[name]] for name in names if name in written), None)
        if place is None or place in lists:
            kind = "stored cloud" if are_stored else "query"
            raise ArgumentError(
                f"{option('answers')} has {key!r}, which is no {kind}, or one that came before. Name each as in "
                f"{next(iter(queries), '')!r}, and give the queries that were answered."
            )
        lists[place] = ids
    if not are_stored and len(lists) < len(queries):
        name = next(name for place, name in enumerate(queries) if place not in lists)
        raise ArgumentError(f"{option('answers')} has nothing for the query {name!r}. Answer it, or leave it out.")
    return lists


def _ids_of_path(path: str) -> list[str]:
    """The ids that a file, or a row in one, may have. The longest comes first."""
    split = map(split_extension, os.path.normpath(path.removeprefix("'")).split("/"))
    parts = [stem if extension.lower().startswith(tuple(READERS)) else stem + extension for stem, extension in split]
    return ["/".join(parts[start:]) for start in range(len(parts))]
