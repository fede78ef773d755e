"""Names options in messages as the user would write them: as arguments in Python, and as flags in a command."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_spellings: dict[str, str] = {}  # One for all threads, since a command's threads all speak to the same user.


def option(name: str) -> str:
    """How a message should name an argument."""
    return _spellings.get(name, name)


@contextmanager
def spelled(spellings: Mapping[str, str]) -> Iterator[None]:
    """Within this, messages give the arguments these names."""
    _spellings.update(spellings)
    try:
        yield
    finally:
        _spellings.clear()
