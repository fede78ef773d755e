"""The interface of a runner. The public calls choose one, and hand it down."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.indexing.write import BatchWriter
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult


class Runner(BatchWriter, Protocol):
    """Writes batches of files, and answers queries."""

    def search_all(
        self, snapshot: Snapshot, queries: Iterable[Query], rows: np.ndarray, parameters: SearchParameters
    ) -> Iterator[SearchResult]:
        """One answer a query, in order, from among some sorted rows."""
