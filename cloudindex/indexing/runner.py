"""Where builds and searches run. The public calls choose a runner, and hand it down."""

from collections.abc import Callable
from pathlib import Path

from cloudindex.collection.queries import SearchAll, search_all
from cloudindex.indexing.write import Batch, WriteOptions, write_batches
from cloudindex.store.storage import Storage


class Runner:
    """The one on this process's threads. `cluster` has the other."""

    def __init__(self, threads: int, search: SearchAll = search_all) -> None:
        self.threads = threads
        self.search_all = search

    def batch_size(self, files: int) -> int:
        """The most files a batch that keep it busy."""
        return files

    def write_batches(
        self, storage: Storage, options: WriteOptions, root: Path, plan: list[Batch], tick: Callable[[int], None]
    ) -> list[Batch]:
        """As the function of that name, in any order. `tick` hears how many more files are done."""
        return write_batches(storage, options, root, plan, self.threads, tick)
