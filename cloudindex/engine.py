"""An open index as the package itself works with it. `Index` is its public face."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cloudindex.base.options import nonnegative, thread_count
from cloudindex.base.progress import reporter
from cloudindex.cluster import client, tasks
from cloudindex.collection import queries
from cloudindex.collection.queries import Question
from cloudindex.collection.snapshot import Snapshot
from cloudindex.duplicates import Duplicates, find_duplicates
from cloudindex.indexing import commit
from cloudindex.search.collection import Found, Request


class Engine:
    """The state that is shown, and the threads or the cluster that work on it.

    A change puts a new snapshot in the place of the old, so a call that may overlap one reads it once.
    """

    def __init__(self, snapshot: Snapshot, threads: int | None, executor: Any) -> None:
        self.snapshot, self.executor = snapshot, tasks.checked(executor)
        self.asked_threads, self.threads = threads, thread_count(threads)
        self.taken: dict[str, Any] = {}
        """The summary of the last build or add."""

    def answer_all(
        self, snapshot: Snapshot, questions: Iterable[Question], rows: np.ndarray, request: Request
    ) -> Iterator[Found]:
        """One answer a question, in order, from among some sorted rows."""
        if self.executor:
            return client.answer_all(self.executor, snapshot, questions, rows, request)
        return queries.answer_all(snapshot, questions, rows, request)

    def duplicates(self, threshold: float, other: Any, progress: Any = None) -> Duplicates:
        """The pairs within a threshold. `other` is None, a snapshot, an index's path, or several clouds."""
        snapshot = self.snapshot
        request = Request(exact=True, threads=self.threads, radius=nonnegative("threshold", threshold))
        ask = partial(self.answer_all, snapshot, rows=snapshot.rows, request=request)
        with reporter(progress, "Comparing") as tell:
            return find_duplicates(snapshot, other, ask, tell)

    def compact(self, progress: Any = None) -> None:
        """Commit a state without removed rows or small segments."""
        with reporter(progress, "Compacting") as tell:
            self.snapshot = commit.compact(self.snapshot, self.threads, tell)
