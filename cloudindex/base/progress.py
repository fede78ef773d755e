"""Progress callbacks and bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from cloudindex.errors import ArgumentError

Progress = Callable[[int, int | None], None]


def no_progress(done: int, total: int | None) -> None:
    """Progress that nobody watches."""


@contextmanager
def progress_callback(progress: Any, title: str) -> Iterator[Progress]:
    """What to call as work gets done: the user's function, a bar on stderr for True, or nothing."""
    if callable(progress):
        yield progress
    elif progress is None or progress is False:
        yield no_progress
    elif progress is True:
        from rich import console
        from rich import progress as bars

        screen = console.Console(stderr=True)
        columns = *bars.Progress.get_default_columns(), bars.MofNCompleteColumn()
        quiet = not (screen.is_terminal or screen.is_jupyter)
        with bars.Progress(*columns, console=screen, transient=True, redirect_stdout=False, disable=quiet) as bar:
            task = bar.add_task(title, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        raise ArgumentError(f"progress is {progress!r}. Use True for a bar, or a function of (done, total).")
