"""An open index as the package itself works with it. `Index` is its public face."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cloudindex import changes, querying
from cloudindex.cluster import remote, tasks
from cloudindex.duplicates import Duplicates, find_duplicates
from cloudindex.options import nonnegative, thread_count
from cloudindex.querying import Question
from cloudindex.search.collection import Found, Request
from cloudindex.snapshot import Snapshot
from cloudindex.terminal import reporter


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
            return remote.answer_all(self.executor, snapshot, questions, rows, request)
        return querying.answer_all(snapshot, questions, rows, request)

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
            self.snapshot = changes.compact(self.snapshot, self.threads, tell)
