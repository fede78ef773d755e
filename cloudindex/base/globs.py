"""Globs over ids and paths, in which a name that is literally there wins."""

import glob
import re
from collections.abc import Iterator
from itertools import islice, product

from cloudindex.base.flags import option
from cloudindex.base.text import warn

MOST_READINGS = 32


def is_glob(word: str) -> bool:
    """Whether a word has a character that a glob gives meaning to."""
    return bool(re.search(r"[*?\[]", word))


def readings(pattern: str) -> Iterator[str]:
    """What a glob may mean, the most literal first and itself last. The first that matches anything holds.

    Each part between slashes may be a name, or a glob whose brackets are plain characters, or a glob.
    """

    def of_part(part: str) -> list[str]:
        literal = [glob.escape(part)] if part.strip("*") else []
        return list(dict.fromkeys([*literal, part.replace("[", "[[]"), part]))

    everything = map("/".join, product(*map(of_part, pattern.split("/"))))
    yield from (reading for reading in islice(everything, MOST_READINGS) if reading != pattern)
    yield pattern


def warn_unmatched(argument: str, pattern: str, source: str = "") -> None:
    """Say that a filter did nothing, and to which source if there are several."""
    where = f" in {source}" if source else ""
    warn(f"{option(argument)} has '{pattern}', which matches nothing{where}. Check its spelling.")
