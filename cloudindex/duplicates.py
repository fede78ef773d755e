"""The answer of `Index.duplicates`."""

import logging
from collections.abc import Iterable, Set
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.flags import option
from cloudindex.base.options import check_nonnegative, is_path
from cloudindex.base.progress import Progress
from cloudindex.base.text import html_table, in_columns, printable, terminal_width, titled
from cloudindex.base.types import PathLike, Verdict
from cloudindex.collection.snapshot import Snapshot
from cloudindex.copies.keeping import Member, keepers, linked_groups
from cloudindex.copies.pairs import Link, Sides, find_links
from cloudindex.copies.report import write_report
from cloudindex.errors import CloudIndexError, OptionError
from cloudindex.runners.interface import Runner
from cloudindex.search.parameters import SearchParameters

WIDEST = 64  # Characters of a pair's two ids, beyond which each gets a line of its own.


class _Pair(NamedTuple):
    a: str
    b: str
    distance: float


class Pair(_Pair):
    """Two clouds that `Index.duplicates` found near each other. It unpacks as (a, b, distance).

    Attributes
    ----------
    a, b : str
        Their ids. Within one index `a` is the smaller. Between two sets `a` is stored, and `b` is of the other.
    distance : float
        Their exact distance.
    transform : float64 array of shape (4, 4), or None
        With `align`, what moves `a` onto `b`. The distance is then in `b`'s units.
    verdict : {"identical", "same", "similar"}
        The same points, but for order, rounding and a few missing; two samplings of one surface; or clouds that
        differ somewhere.
    """

    transform: NDArray[np.float64] | None = None
    verdict: Verdict = "similar"


class Duplicates(list[Pair]):
    """A list of `Pair`, nearest first.

    Attributes
    ----------
    groups : list of list of str
        The ids that pairs link, directly or in a chain, largest group first. Their members need not be copies.
    redundant : list of str
        The stored ids that can go. Each is identical to, or the same as, a cloud that stays.
    """

    # What a pickle of an earlier release lacks.
    _sides: Sides | None = None
    _counts: dict[str, int] = {}
    _states: dict[Member, str] = {}
    _aliases: Set[tuple[str, str]] = frozenset()
    _is_sizeless = False
    _is_itself = False
    _metric: str | None = None

    def __init__(self, pairs: Iterable[Pair] = (), across: bool = False) -> None:
        super().__init__(pairs)
        self._across = across

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sides": None, "_states": self._file_states()}

    @property
    def groups(self) -> list[list[str]]:
        """The ids that pairs link, directly or in a chain, largest group first."""
        groups = linked_groups(((False, pair.a), (self._across, pair.b)) for pair in self)
        return [[name for _, name in group] for group in groups]

    def _keepers(self) -> dict[Member, Member]:
        # An index that is its own second set must not be told that all of it can go.
        pairs = [] if self._is_itself else [pair for pair in self if pair[:2] not in self._aliases]
        copies = [((False, pair.a), (self._across, pair.b)) for pair in pairs if pair.verdict != "similar"]
        if copies and self._is_sizeless:
            logging.getLogger("cloudindex").warning(
                "The index is normalised, so it cannot tell a copy from the same shape in another size. "
                f"If sizes matter, build it without {option('normalize')}. If they do not, "
                f"set {option('align')} and {option('scale')}."
            )
        states = self._file_states()
        if stale := sorted(own for own, state in states.items() if state in ("gone", "changed")):
            logging.getLogger("cloudindex").warning(
                "The %s is out of date: the file of %s %s%s. None such is kept in the place of another. "
                "Run sync on it, or else add or remove those clouds.",
                "second index" if stale[0][0] else "index",
                printable(repr(stale[0][1])),
                "is gone" if states[stale[0]] == "gone" else "has changed",
                f", and those of {len(stale) - 1:,} more are gone or have changed" * (len(stale) > 1),
            )
        return keepers(copies, self._counts, states)

    def _file_states(self) -> dict[Member, str]:
        """Those of the paired clouds' files: now, or else when the pairs were pickled."""
        if self._sides is None:
            return self._states
        members = {member for pair in self for member in ((False, pair.a), (self._across, pair.b))}
        return {own: self._sides.state_of(own[1], own[0]) for own in members}

    @property
    def redundant(self) -> list[str]:
        """The stored ids that can go. Each is identical to, or the same as, a cloud that stays."""
        return sorted(name for _, name in self._keepers())

    def report(self, path: PathLike) -> None:
        """Write one HTML file that shows each group, its verdicts, its differences, and what is kept.

        Parameters
        ----------
        path : path
            An .html file. It opens without a network.

        Raises
        ------
        CloudIndexError
            If the file cannot be written, or if these pairs were unpickled and so have no index.

        Examples
        --------
        >>> import pathlib, tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[0, 0]]}, tempfile.mkdtemp())
        >>> index.duplicates().report(path := pathlib.Path(tempfile.mkdtemp(), "copies.html"))
        >>> "1 can go" in path.read_text()
        True
        """
        if self._sides is None:
            raise CloudIndexError("These pairs have no index to draw from, as after pickling. Call duplicates again.")
        links = [Link(*pair, pair.verdict, pair.transform) for pair in self]
        write_report(path, self._sides, links, self._keepers())

    def _table(self) -> tuple[list[str], list[list[str]]]:
        distances = in_columns((pair.distance for pair in self), 4)
        rows = [[pair.verdict, distance, pair.a, pair.b] for pair, distance in zip(self, distances, strict=True)]
        return ["verdict", titled("distance", self._metric), "a", "b"], rows

    def __repr__(self) -> str:
        header, rows = self._table()
        rows = [list(map(printable, row)) for row in (header, *rows)]
        widths = [max(terminal_width(row[column]) for row in rows) for column in range(4)]
        fits = widths[2] + widths[3] <= WIDEST
        lines = []
        for verdict, distance, a, b in rows:
            start = f"{verdict:{widths[0]}}  {distance:>{widths[1]}}  "
            gap = " " * (widths[2] - terminal_width(a) + 2) if fits else "\n" + " " * len(start)
            lines.append(start + a + gap + b)
        return "\n".join(lines) if self else "No pairs."

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def find_duplicates(
    snapshot: Snapshot, runner: Runner, threshold: Any, other: Any, parameters: SearchParameters, progress: Progress
) -> Duplicates:
    """The copies, or all pairs within a threshold. `other` is None, a snapshot, an index's path, or several clouds."""
    if is_path(threshold):
        raise OptionError(f"threshold is {threshold!r}. Use a number, and give a second set as other=.")
    radius = 0.0 if threshold is None else check_nonnegative("threshold", threshold)
    parameters = replace(parameters, radius=radius, wants_all=True, for_copies=True, resamplings=threshold is None)
    sides = Sides(snapshot, other, parameters)
    found = Duplicates(across=sides.is_across)
    for link in find_links(sides, runner, progress):
        found.append(pair := Pair(link.a, link.b, link.distance))
        pair.verdict, pair.transform = link.verdict, link.transform
    counts = snapshot.column("counts")
    stored = {pair.a for pair in found} | {pair.b for pair in found if not sides.is_across}
    found._sides = sides
    files = {} if sides.is_across else {name: snapshot.origins.own_file(name) for name in stored}
    found._aliases = {pair[:2] for pair in found if files.get(pair.a) and files[pair.a] == files[pair.b]}
    found._metric = parameters.objective.metric.name
    found._counts = {name: int(counts[snapshot.row_of[name]]) for name in stored}
    found._is_sizeless = parameters.normalized and not (parameters.alignment and parameters.alignment.scale)
    found._is_itself = isinstance(sides.other, Snapshot) and sides.other.storage.name == snapshot.storage.name
    return found
