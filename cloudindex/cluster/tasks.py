"""Dask clients and their tasks."""

import pkgutil
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from cloudindex.base.extras import import_extra
from cloudindex.base.flags import option
from cloudindex.errors import ArgumentError, CloudIndexError

PATIENCE = 60  # Seconds to wait for a first worker.


def checked(executor: Any) -> Any:
    """`executor`, if it is None or a Dask client."""
    if executor is not None and not isinstance(executor, import_extra("distributed", "executor").Client):
        raise ArgumentError(f"executor is a {type(executor).__name__}. Give a distributed.Client, or leave it out.")
    return executor


def _running(client: Any) -> dict[str, int]:
    return dict(sorted(client.sync(client.scheduler.ncores_running).items()))


def workers(client: Any) -> dict[str, int]:
    """The threads of each worker that takes tasks, by address. One that Dask has paused does not."""
    try:
        if not (running := _running(client)):
            # An adaptive cluster only grows for a task that waits.
            demand = submit(client, int)
            deadline = time.monotonic() + PATIENCE
            try:
                while not (running := _running(client)) and time.monotonic() < deadline:
                    time.sleep(0.05)
            finally:
                cancel(demand)
        paused = not running and len(client.nthreads())
    except Exception as error:
        raise CloudIndexError(
            f"The Dask scheduler does not answer ({error}). Start it, or leave out {option('executor')}."
        ) from None
    if paused:
        raise CloudIndexError("Dask has paused all its workers, for want of memory. Raise their memory limit.")
    if not running:
        raise CloudIndexError(f"The Dask cluster has no worker to offer. Start one, or leave out {option('executor')}.")
    return running


def _other_version(theirs: str, ours: str) -> CloudIndexError:
    return CloudIndexError(
        f"A Dask worker has {theirs}, but the client has cloudindex {ours}. Install the same on all."
    )


def check_versions(client: Any, addresses: Iterable[str]) -> None:
    """Refuse workers with another cloudindex. The question needs none: they may be unable to unpickle a task."""
    found = client.run(pkgutil.resolve_name, "cloudindex:__version__", workers=list(addresses), on_error="return")
    for version in found.values():
        if isinstance(version, ImportError | AttributeError):
            raise _other_version("no cloudindex", _version())
        if isinstance(version, str) and version != _version():
            raise _other_version(f"cloudindex {version}", _version())


def _version() -> str:
    return str(pkgutil.resolve_name("cloudindex:__version__"))


class _Call:
    """A call that Dask does not look into: it would walk and rebuild every list and dataclass."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = arguments
        self.version = _version()

    def __call__(self) -> Any:
        if self.version != _version():  # For a worker that joined after the check.
            raise _other_version(f"cloudindex {_version()}", self.version)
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
    """The result of a task that is tied to a worker, or None if that has died or been paused."""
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
        # It also bounds the time that fetching the result may take.
        patience = patience * 1.5 if future.done() else min(patience * 1.5, 2)
