"""Dask clients and their tasks."""

import uuid
from collections.abc import Callable
from typing import Any

from cloudindex.base.extras import import_extra
from cloudindex.errors import ArgumentError, CloudIndexError

PATIENCE = 60  # Seconds to wait for a first worker.


def checked(executor: Any) -> Any:
    """`executor`, if it is None or a Dask client."""
    if executor is not None and not isinstance(executor, import_extra("distributed", "executor").Client):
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
