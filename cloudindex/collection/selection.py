"""Chooses rows by ids and globs."""

import fnmatch
import re
from typing import Any

import numpy as np

from cloudindex.base.globs import is_glob, readings, warn_unmatched
from cloudindex.base.options import check_strings
from cloudindex.errors import UnknownIdError


def unknown_id(index_name: str, name: Any) -> UnknownIdError:
    """The error for an id that is not in an index."""
    return UnknownIdError(f"{index_name} has no cloud with the id {name!r}. An id is a path without its extension.")


class RowSelector:
    """`row_of` has every id of an index, in the order of their rows."""

    def __init__(self, row_of: dict[str, int], index_name: str) -> None:
        self._row_of = row_of
        self._index_name = index_name
        self._globs: dict[str, np.ndarray] = {}

    def select(self, among: Any, exclude: Any) -> np.ndarray:
        """The rows that `among` names, or all, less those that `exclude` names."""
        chosen = np.ones(len(self._row_of), bool) if among is None else self._named("among", among)
        return np.flatnonzero(chosen if exclude is None else chosen & ~self._named("exclude", exclude))

    def _named(self, argument: str, value: Any) -> np.ndarray:
        named = np.zeros(len(self._row_of), bool)
        for word in check_strings(argument, value):
            if word in self._row_of:  # An id is itself, even one that looks like a glob.
                named[self._row_of[word]] = True
            elif is_glob(word):
                named |= self._matching(argument, word)
            else:
                raise unknown_id(self._index_name, word)
        return named

    def _matching(self, argument: str, glob: str) -> np.ndarray:
        # Matching every id takes longer than a search, and loops repeat their globs.
        found = self._globs.get(glob)
        if found is None:
            for reading in readings(glob):
                matches = map(re.compile(fnmatch.translate(reading)).match, self._row_of)
                if (found := np.fromiter(map(bool, matches), bool, len(self._row_of))).any():
                    break
            else:
                found = np.zeros(len(self._row_of), bool)
                warn_unmatched(argument, glob)
            self._globs = (self._globs if len(self._globs) < 64 else {}) | {glob: found}
        return found
