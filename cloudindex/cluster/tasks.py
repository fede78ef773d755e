"""Dask clients and their tasks, and those that write segments."""

import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cloudindex.base.extras import need
from cloudindex.errors import ArgumentError, CloudIndexError
from cloudindex.indexing import write
from cloudindex.indexing.write import Batch, Recipe
from cloudindex.store.locate import locate
from cloudindex.store.storage import Place

PATIENCE = 60  # Seconds to wait for a first worker.


def checked(executor: Any) -> Any:
    """`executor`, if it is None or a Dask client."""
    if executor is not None and not isinstance(executor, need("distributed", "dask", "executor").Client):
        raise ArgumentError(f"executor is a {type(executor).__name__}. Give a distributed.Client, or leave it out.")
    return executor


def workers(client: Any) -> dict[str, int]:
    """The threads of each worker, by address."""
    try:
        client.wait_for_workers(1, timeout=PATIENCE)
        return dict(sorted(client.nthreads().items()))
    except Exception as error:
        raise CloudIndexError(
            f"The Dask cluster has no worker to offer ({error}). Start one, or leave out executor."
        ) from None


def thread_count(client: Any) -> int:
    """The threads of the whole cluster."""
    return max(sum(workers(client).values()), 1)


class _Call:
    """A call that Dask does not look into: it would walk and rebuild every list and dataclass."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self) -> Any:
        return self.function(*self.arguments)


def submit(client: Any, function: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Any:
    """Start a task. With a `worker` it runs there alone: any other that stole it would open the same segments."""
    key = f"cloudindex_{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return client.submit(_Call(function, arguments), key=key, workers=worker and [worker])


def result_of(future: Any, timeout: float | None = None) -> Any:
    """A task's result. Dask has by now rerun whatever a dying worker took with it."""
    try:
        return future.result(timeout)
    except (CloudIndexError, OSError):
        raise
    except Exception as error:
        raise CloudIndexError(
            f"A task on the Dask cluster failed ({type(error).__name__}: {error}). "
            "Check that the workers are up, and have the same cloudindex."
        ) from error


def cancel(future: Any) -> None:
    """Let go of a task. This waits for nothing, so it also works when the cluster is gone."""
    future.release()


def result_on(client: Any, future: Any, worker: str) -> Any:
    """The result of a task that is tied to a worker, or None if that has died."""
    patience = 0.5
    while True:
        try:
            return result_of(future, patience)
        except TimeoutError:
            if future.status == "error":
                raise
        if worker not in workers(client):
            cancel(future)
            return None
        patience *= 1.5  # It also bounds the time that fetching the result may take.


def _write_batch(path: str, recipe: Recipe, root: Path, batch: Batch) -> Batch:
    """Each run writes under fresh names, so a second one only leaves segments that the commit deletes."""
    place = locate(path)
    if not root.is_dir() or (place.mapped and not Path(path).is_dir()):
        raise CloudIndexError(f"A worker cannot see {root} or {path}. Put both where all workers have the same paths.")
    return write.write_batch(place, recipe, root, batch, 1)


def write_batches(
    client: Any, place: Place, recipe: Recipe, root: Path, plan: list[Batch], tick: Callable[[int], None]
) -> list[Batch]:
    """Have the workers read the files and write the segments. Only their receipts come back."""
    futures = [submit(client, _write_batch, place.name, recipe, root, batch) for batch in plan]
    try:
        batches = []
        for future in need("distributed", "dask", "executor").as_completed(futures, loop=client.loop):
            batches.append(result_of(future))
            tick(len(batches[-1].files))
        return batches
    finally:
        client.cancel(futures)
