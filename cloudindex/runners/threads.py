"""The runner on this process's threads."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from cloudindex.collection.queries import Query, search_all
from cloudindex.collection.snapshot import Snapshot
from cloudindex.indexing.write import Batch, WriteOptions, write_batches
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult
from cloudindex.store.storage import Storage


class ThreadRunner:
    """A `Runner` that gives all its threads to one batch at a time."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def batch_size(self, files: int) -> int:
        return files

    def write_batches(
        self, storage: Storage, options: WriteOptions, root: Path, plan: list[Batch], tick: Callable[[int], None]
    ) -> list[Batch]:
        return write_batches(storage, options, root, plan, self.threads, tick)

    def search_all(
        self, snapshot: Snapshot, queries: Iterable[Query], rows: np.ndarray, parameters: SearchParameters
    ) -> Iterator[SearchResult]:
        return search_all(snapshot, queries, rows, parameters)
