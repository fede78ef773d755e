"""Chooses rows by ids and globs."""

import fnmatch
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from cloudindex.base.flags import option
from cloudindex.base.globs import is_glob, readings, warn_unmatched
from cloudindex.base.options import check_strings
from cloudindex.errors import OptionError, UnknownIdError

FILTERS = "among", "exclude"


def unknown_id(index_name: str, name: Any, remedy: str = "An id is a path without its extension.") -> UnknownIdError:
    """The error for an id that is not in an index."""
    return UnknownIdError(f"{index_name} has no cloud with the id {name!r}. {remedy}")


class RowSelector:
    """`row_of` has every id of an index, in the order of their rows."""

    def __init__(self, row_of: dict[str, int], index_name: str) -> None:
        self._row_of = row_of
        self._index_name = index_name
        self._globs: dict[str, np.ndarray] = {}

    def rows_of(self, names: Iterable[Any], argument: str) -> list[int]:
        """The row of each id."""
        rows = []
        for name in names:
            if not isinstance(name, str):
                remedy = "Give ids. For positions, those are np.array(index.ids)[positions]."
                raise OptionError(f"{option(argument)} holds {name!r:.60}, which is not text. {remedy}")
            if name not in self._row_of:
                raise self._unknown(argument, str(name))
            rows.append(self._row_of[name])
        return rows

    def allowed(self, among: Any, exclude: Any) -> np.ndarray:
        """Whether each row is one that `among` names, if it is given, and that `exclude` does not."""
        chosen = np.ones(len(self._row_of), bool) if among is None else self._named("among", among)
        return chosen if exclude is None else chosen & ~self._named("exclude", exclude)

    def _named(self, argument: str, value: Any) -> np.ndarray:
        named = np.zeros(len(self._row_of), bool)
        for word in check_strings(argument, value):
            if word in self._row_of:  # An id is itself, even one that looks like a glob.
                named[self._row_of[word]] = True
            elif is_glob(word):
                named |= self._matching(argument, word)
            else:
                raise self._unknown(argument, word)
        return named

    def _unknown(self, argument: str, word: str) -> UnknownIdError:
        folder = word.rstrip("/") + "/"
        if not word:
            return unknown_id(self._index_name, word, 'It pads a short row of results. Leave it out: ids[ids != ""].')
        if is_glob(word) and argument not in FILTERS:
            remedy = f"{option(argument)} takes no globs. List the ids: fnmatch.filter(index.ids, {word!r})."
            return unknown_id(self._index_name, word, remedy)
        for name in self._row_of if argument in FILTERS else ():
            if f"/{folder}" in f"/{name}":
                glob = "*/" * (not name.startswith(folder)) + folder + "*"
                return unknown_id(self._index_name, word, f"For the clouds in that folder, write {glob!r}.")
        return unknown_id(self._index_name, word)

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
