"""The runner on a Dask cluster."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cloudindex.base.extras import import_extra
from cloudindex.base.options import thread_count
from cloudindex.cluster import tasks
from cloudindex.cluster.search import search_on_workers
from cloudindex.errors import CloudIndexError
from cloudindex.indexing.runner import Runner
from cloudindex.indexing.write import Batch, WriteOptions, write_batches
from cloudindex.store.locate import locate
from cloudindex.store.storage import Storage


def _write_batch(path: str, options: WriteOptions, root: Path, batch: Batch) -> Batch:
    """Each run writes under fresh names, so a second one only leaves segments that the commit deletes."""
    storage = locate(path, building=True)
    if not root.is_dir() or (storage.is_local and not Path(path).is_dir()):
        raise CloudIndexError(f"A worker cannot see {root} or {path}. Put both where all workers have the same paths.")
    return write_batches(storage, options, root, [batch], 1)[0]


class DaskRunner(Runner):
    """Its workers read the files and the segments themselves. Only receipts and answers come back."""

    def __init__(self, client: Any, threads: int) -> None:
        self._client = tasks.checked(client)
        super().__init__(threads, partial(search_on_workers, client))

    def batch_size(self, files: int) -> int:
        return files // (2 * max(sum(tasks.workers(self._client).values()), 1)) + 1

    def write_batches(
        self, storage: Storage, options: WriteOptions, root: Path, plan: list[Batch], tick: Callable[[int], None]
    ) -> list[Batch]:
        tasks.check_versions(self._client, tasks.workers(self._client))
        futures = [tasks.submit(self._client, _write_batch, storage.name, options, root, batch) for batch in plan]
        try:
            batches = []
            for future in import_extra("distributed", "executor").as_completed(futures, loop=self._client.loop):
                batches.append(tasks.result_of(future))
                tick(len(batches[-1].files))
            return batches
        finally:
            self._client.cancel(futures)


def choose_runner(threads: int | None, executor: Any) -> Runner:
    """The runner that a call's options ask for."""
    count = thread_count(threads)
    return Runner(count) if executor is None else DaskRunner(executor, count)
