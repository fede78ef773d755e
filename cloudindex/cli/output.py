"""What commands print, and the index that they open."""

import csv
import json
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudindex
from cloudindex.base.extras import import_extra
from cloudindex.base.text import as_cell, printable
from cloudindex.errors import CloudIndexError, OptionError

CONNECT_SECONDS = 10


def check_format(as_csv: bool, as_json: bool) -> None:
    """Refuse two formats at once."""
    if as_csv and as_json:
        raise OptionError("--csv and --json exclude each other. Choose one.")


def show(as_json: bool, data: Any, text: object) -> None:
    """A command's result, for machines or for people."""
    print(json.dumps(data, indent=2, default=os.fspath) if as_json else text)


def fields_of(item: Any, *names: str) -> dict[str, Any]:
    """A match or a pair for JSON, with those of its further attributes that it has: the named ones, or else all."""
    further = {name: value for name in names or vars(item) if (value := getattr(item, name)) is not None}
    return item._asdict() | further | ({} if item.transform is None else {"transform": item.transform.tolist()})


def say(text: str) -> None:
    """A remark that is not part of the result. It follows what has been printed, also in a pipe."""
    sys.stdout.flush()
    print(text, file=sys.stderr)


def show_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A table in which text stays text in a spreadsheet. An absolute path does so as it is."""
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    for row in rows:
        cells = (as_cell(cell) if isinstance(cell, str) else cell for cell in row)
        writer.writerow([printable(str(cell)) if isinstance(cell, Path) else cell for cell in cells])


@contextmanager
def cluster(scheduler: str | None) -> Iterator[Any]:
    """A client of the scheduler, if there is one."""
    if scheduler is None:
        yield None
        return
    distributed = import_extra("distributed", "--scheduler")
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise CloudIndexError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    with client:
        yield client


@contextmanager
def opened(path: str, threads: int | None, scheduler: str | None) -> Iterator["cloudindex.Index"]:
    """An index, on a cluster if there is one."""
    with cluster(scheduler) as client:
        yield cloudindex.open(path, threads=threads, executor=client)
