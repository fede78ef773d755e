"""Recognises arguments that were given in the wrong order."""

import os
from collections.abc import Iterable

from cloudindex.errors import OptionError


def _swapped(found: str, command: str, usage: str) -> OptionError:
    return OptionError(f"The arguments seem to be swapped: {found}. The order is: cloudindex {command} {usage}")


def check_index_first(command: str, index: str, others: Iterable[str | None], usage: str) -> None:
    """Refuse an INDEX that is none, if a later argument is one. `usage` names those later arguments."""
    from cloudindex.store.locate import holds_index

    if not holds_index(index):
        for other in others:
            if holds_index(other):
                raise _swapped(f"{other} is an index, and {index} is not", command, f"INDEX {usage}")


def check_source_first(source: str, index: str) -> None:
    """Refuse a build whose SOURCE is an index or nothing, if its INDEX is a file or a folder that has files."""
    from cloudindex.store.locate import holds_index

    target = os.path.expanduser(index)
    is_source = not holds_index(index) and (os.path.isfile(target) or (os.path.isdir(target) and os.listdir(target)))
    if is_source and (holds_index(source) or not os.path.exists(os.path.expanduser(source))):
        raise _swapped(f"{index} looks like the clouds, and {source} like the index", "build", "SOURCE INDEX")
