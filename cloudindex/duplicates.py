"""The answer of `Index.duplicates`."""

import os
from collections.abc import Callable, Iterable, Set
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cached import cached_property
from cloudindex.base.flags import option
from cloudindex.base.options import check_nonnegative, check_strings, is_path
from cloudindex.base.progress import Progress
from cloudindex.base.text import html_table, in_columns, printable, terminal_width, titled, warn
from cloudindex.base.types import PathLike, Verdict
from cloudindex.collection.snapshot import Snapshot
from cloudindex.copies.keeping import Member, keepers, linked_groups, preferences
from cloudindex.copies.pairs import Link, find_links
from cloudindex.copies.report import by_points_alone, write_report
from cloudindex.copies.sides import Ruling, Sides
from cloudindex.copies.suspects import copy_comparer
from cloudindex.errors import CloudIndexError, OptionError
from cloudindex.indexing.runner import Runner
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
    deviation : float or None
        For two meshes, the largest distance between their surfaces, in the units of `b`'s file. It is None if the pair
        was judged by its points alone.
    """

    transform: NDArray[np.float64] | None = None
    _ruling: Callable[[], Ruling] | None = None

    @cached_property
    def verdict(self) -> Verdict:
        """Among many copies of one cloud, most pairs are judged only when this is asked for."""
        return self._ruling().verdict if self._ruling else "similar"

    @cached_property
    def deviation(self) -> float | None:
        """How far the surfaces of two meshes part."""
        return self._ruling().deviation if self._ruling else None

    def __getstate__(self) -> dict[str, Any]:
        return {"verdict": self.verdict, "transform": self.transform, "deviation": self.deviation}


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
    _links: dict[tuple[str, ...], Link] = {}
    _counts: dict[str, int] = {}
    _preferred: dict[str, int] = {}
    _states: dict[Member, str] = {}
    _meshes: Set[Member] = frozenset()
    _aliases: Set[tuple[str, str]] = frozenset()
    _is_sizeless = False
    _is_itself = False
    _metric: str | None = None

    def __init__(self, pairs: Iterable[Pair] = (), across: bool = False) -> None:
        super().__init__(pairs)
        self._across = across

    def __getstate__(self) -> dict[str, Any]:
        meshes = set(filter(self._may_be_mesh, self._members()))
        return vars(self) | {"_sides": None, "_links": {}, "_states": self._file_states(), "_meshes": meshes}

    @property
    def groups(self) -> list[list[str]]:
        """The ids that pairs link, directly or in a chain, largest group first."""
        groups = linked_groups(((False, pair.a), (self._across, pair.b)) for pair in self)
        return [[name for _, name in group] for group in groups]

    def _by_members(self) -> dict[tuple[Member, Member], Pair]:
        return {((False, pair[0]), (self._across, pair[1])): pair for pair in self}

    def _members(self) -> set[Member]:
        return {(False, pair[0]) for pair in self} | {(self._across, pair[1]) for pair in self}

    def _verdict_of(self, pair: Pair) -> Verdict:
        """Without judging any other pair."""
        if self._sides and (link := self._links.get(pair[:2])):
            link.ruled(self._sides)
        return pair.verdict

    def _may_be_mesh(self, member: Member) -> bool:
        return self._sides.parts(member[0]).may_be_mesh(member[1]) if self._sides else member in self._meshes

    def _keepers(self) -> tuple[dict[Member, Member], str]:
        """What stays in the place of each cloud that can go, and what the user should know of that."""
        # An index that is its own second set must not be told that all of it can go.
        pairs = {} if self._is_itself else self._by_members()
        states = self._file_states()

        def pair_of(*members: Member) -> Pair:
            return pairs.get((members[0], members[1])) or pairs[members[1], members[0]]

        def are_copies(*members: Member) -> bool:
            return pair_of(*members)[:2] not in self._aliases and self._verdict_of(pair_of(*members)) != "similar"

        replaced = keepers(pairs, self._counts, states, self._preferred, are_copies)
        unconfirmed = [members for members in replaced.items() if pair_of(*members).deviation is None]
        by_points = sum(self._may_be_mesh(goes) or self._may_be_mesh(stays) for goes, stays in unconfirmed)
        if caution := by_points_alone(by_points):
            warn(caution)
        if replaced and self._is_sizeless:
            warn(
                "The index is normalised, so it cannot tell a copy from the same shape in another size. "
                f"If sizes matter, build it without {option('normalize')}. If they do not, "
                f"set {option('align')} and {option('scale')}."
            )
        if stale := sorted(own for own, state in states.items() if state in ("gone", "changed")):
            (is_second, name), fate = stale[0], "is gone" if states[stale[0]] == "gone" else "has changed"
            more = f", and those of {len(stale) - 1:,} more are gone or have changed" * (len(stale) > 1)
            warn(
                f"The {'second index' if is_second else 'index'} is out of date: the file of {name!r} {fate}{more}. "
                "None such is kept in the place of another. Run sync on it, or else add or remove those clouds."
            )
        return replaced, caution

    def _file_states(self) -> dict[Member, str]:
        """Those of the paired clouds' files: now, or else when the pairs were pickled."""
        if self._sides is None:
            return self._states
        return {own: self._sides.state_of(own[1], own[0]) for own in self._members()}

    @property
    def redundant(self) -> list[str]:
        """The stored ids that can go. Each is identical to, or the same as, a cloud that stays."""
        return sorted(name for _, name in self._keepers()[0])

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
        write_report(path, self._sides, self._by_members(), self._verdict_of, *self._keepers())

    def _table(self) -> tuple[list[str], list[list[str]]]:
        columns: dict[str, list[str]] = {
            "verdict": [pair.verdict for pair in self],
            titled("distance", self._metric): in_columns((pair.distance for pair in self), 4),
            "deviation": ["" if pair.deviation is None else f"{pair.deviation:.3g}" for pair in self],
            "a": [pair.a for pair in self],
            "b": [pair.b for pair in self],
        }
        if not any(columns["deviation"]):
            del columns["deviation"]
        return list(columns), list(map(list, zip(*columns.values(), strict=True)))

    def __repr__(self) -> str:
        header, rows = self._table()
        rows = [list(map(printable, row)) for row in (header, *rows)]
        widths = [max(map(terminal_width, column)) for column in zip(*rows, strict=True)]
        fits = widths[-2] + widths[-1] <= WIDEST
        lines = []
        for verdict, *numbers, a, b in rows:
            start = "  ".join([verdict.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), ""])
            gap = " " * (widths[-2] - terminal_width(a) + 2) if fits else "\n" + " " * len(start)
            lines.append(start + a + gap + b)
        return "\n".join(lines) if self else "No pairs."

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def judged_pairs(found: Duplicates) -> Duplicates:
    """The pairs whose verdicts have not been put off."""
    judged = Duplicates((pair for pair in found if found._links[pair[:2]].ruling), found._across)
    judged._metric = found._metric
    return judged


def find_duplicates(
    snapshot: Snapshot,
    runner: Runner,
    threshold: Any,
    other: Any,
    keep: Any,
    parameters: SearchParameters,
    progress: Progress,
) -> Duplicates:
    """The copies, or all pairs within a threshold. `other` is None, a snapshot, an index's path, or several clouds."""
    if is_path(threshold):
        raise OptionError(f"threshold is {threshold!r}. Use a number, and give a second set as other=.")
    radius = None if threshold is None else check_nonnegative("threshold", threshold)
    parameters = replace(parameters, radius=radius, wants_all=True, comparer=copy_comparer)
    preferred = preferences(snapshot, check_strings("keep", () if keep is None else keep))
    sides = Sides(snapshot, other, parameters)
    links = find_links(sides, runner, progress)
    found = Duplicates(across=sides.is_across)
    for link in links.all:
        found.append(pair := Pair(link.a, link.b, link.distance))
        pair.transform, pair._ruling = link.transform, partial(links.ruling, link)
    found._links, found._preferred = {(link.a, link.b): link for link in links.all}, preferred
    counts = snapshot.column("counts")
    stored = {pair.a for pair in found} | {pair.b for pair in found if not sides.is_across}
    found._sides = sides
    found._aliases = _aliases(sides, found)
    found._metric = parameters.objective.metric.name
    found._counts = {name: int(counts[snapshot.row_of[name]]) for name in stored}
    found._is_sizeless = parameters.normalized and not (parameters.alignment and parameters.alignment.scale)
    found._is_itself = isinstance(sides.other, Snapshot) and _place_of(sides.other) == _place_of(snapshot)
    return found


def _aliases(sides: Sides, found: Duplicates) -> set[tuple[str, str]]:
    """The pairs whose first cloud's file cannot go for the second, since that or its set would go with it."""
    if not sides.is_across:
        files = {name: sides.snapshot.origins.own_file(name) for _, name in found._members()}
        return {pair[:2] for pair in found if files[pair.a] and files[pair.a] == files[pair.b]}
    if shared := sides.sharing_files({pair.a for pair in found}, {pair.b for pair in found}):
        warn(
            f"The second set has the very files of {len(shared):,} of the stored clouds, such as "
            f"{min(shared)!r}, so those cannot go. To find copies within one set, leave out the second."
        )
    return {pair[:2] for pair in found if pair.a in shared}


def _place_of(snapshot: Snapshot) -> Any:
    """What tells an index from all others, by whatever link or mount it was reached."""
    return os.stat(snapshot.storage.name)[1:3] if snapshot.is_local else snapshot.storage.name
