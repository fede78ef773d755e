"""Pairs of clouds within a threshold, and the groups that they form."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cloud import denormalizing
from cloudindex.base.options import check_nonnegative
from cloudindex.base.progress import Progress
from cloudindex.base.text import html_table, text_table
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.readers.sources import named_clouds
from cloudindex.runners.interface import Runner
from cloudindex.search.parameters import SearchParameters
from cloudindex.store.locate import holds_index, locate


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
    """

    transform: NDArray[np.float64] | None = None


class Duplicates(list[Pair]):
    """A list of `Pair`, nearest first.

    Attributes
    ----------
    groups : list of list of str
        The ids that pairs link, directly or in a chain, largest group first.
    """

    def __init__(self, pairs: Iterable[Pair] = (), across: bool = False) -> None:
        super().__init__(pairs)
        self._across = across

    @property
    def groups(self) -> list[list[str]]:
        """The ids that pairs link, directly or in a chain, largest group first."""
        links = defaultdict(list)
        for pair in self:
            ends = (False, pair.a), (self._across, pair.b)  # Two sets may use the same id.
            links[ends[0]].append(ends[1])
            links[ends[1]].append(ends[0])
        groups = []
        while links:
            waiting = [next(iter(links))]
            members = set()
            while waiting:
                members.add(member := waiting.pop())
                waiting += links.pop(member, [])
            groups.append([name for _, name in sorted(members)])
        return sorted(groups, key=lambda group: (-len(group), group))

    def _table(self) -> tuple[list[str], list[list[str]]]:
        return ["distance", "a", "b"], [[f"{pair.distance:.6g}", pair.a, pair.b] for pair in self]

    def __repr__(self) -> str:
        return text_table(*self._table()) if self else "No pairs."

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def find_duplicates(
    snapshot: Snapshot, runner: Runner, threshold: Any, other: Any, parameters: SearchParameters, progress: Progress
) -> Duplicates:
    """The pairs within a threshold. `other` is None, a snapshot, an index's path, or several clouds."""
    radius = check_nonnegative("threshold", threshold)
    how = snapshot.manifest.settings.normalize
    alignment = parameters.alignment
    parameters = replace(parameters, exact=not alignment, radius=radius)
    if holds_index(other):
        other = Snapshot.latest(locate(other))
    names = list[str]()
    ways_back = list[np.ndarray]()
    total = snapshot.count if other is None else other.count if isinstance(other, Snapshot) else None

    def queries() -> Iterator[Query]:
        if other is None:
            names.extend(snapshot.ids)
            yield from (Query(None, row, before=name) for row, name in enumerate(names))
        elif isinstance(other, Snapshot):
            names.extend(other.ids)
            yield from (Query(None, row, other_index=other) for row in range(other.count))
        else:
            for name, points in named_clouds(other, "other", snapshot.read_options()):
                names.append(name)
                query = Query(snapshot.normalize_query(points, f"cloud {name!r}"))
                ways_back.extend([denormalizing(points, how)] if alignment else [])
                yield query

    def way_back(number: int) -> np.ndarray:
        """From a normalised query to the cloud as its own set has it."""
        if isinstance(other, Snapshot):
            return denormalizing(other.points(number), how)
        return np.eye(4) if other is None else ways_back[number]

    pairs = []
    for done, found in enumerate(runner.search_all(snapshot, queries(), snapshot.rows, parameters)):
        for place, row in enumerate(found.rows.tolist()):
            pairs.append(Pair(snapshot.ids[row], names[done], float(found.distances[place])))
            if found.transforms is not None:
                pairs[-1].transform = way_back(done) @ found.transforms[place]
        progress(done + 1, total)
    return Duplicates(sorted(pairs, key=lambda pair: (pair.distance, pair)), across=other is not None)
