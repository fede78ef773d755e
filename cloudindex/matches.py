"""The answer to a search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.text import html_table, in_columns, text_table


class _Match(NamedTuple):
    id: str
    distance: float


class Match(_Match):
    """One result of a search. It unpacks as (id, distance).

    Attributes
    ----------
    id : str
        The stored cloud.
    distance : float
        Its exact distance to the query. From `identify`, its cost of fit.
    transform : float64 array of shape (4, 4), or None
        With `align`, what moves the stored cloud onto the query.
    overlap : float or None
        With `max_distance`, and from `identify`: the share of the query's points that are that near the stored cloud.
    """

    transform: NDArray[np.float64] | None = None
    overlap: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Matches:
    """The nearest clouds, nearest first. Iterating or indexing gives `Match` items, and a slice `Matches`.

    Attributes
    ----------
    ids : list of str
        The stored clouds.
    distances : float64 array of shape (k,)
        Their exact distances to the query. From `identify`, their costs of fit.
    transforms : float64 array of shape (k, 4, 4), or None
        With `align`, what moves each stored cloud onto the query as it was given:
        `index[id] @ t[:d, :d].T + t[:d, 3]` for d-dimensional points.
    overlaps : float64 array of shape (k,), or None
        The share of the query's points within `max_distance`, or the `tolerance` of `identify`, of each placed cloud.
    """

    ids: list[str]
    distances: NDArray[np.float64]
    transforms: NDArray[np.float64] | None = None
    overlaps: NDArray[np.float64] | None = None
    _title: str = "distance"
    """Of the column of distances, which names their metric."""

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Match]:
        return (self[rank] for rank in range(len(self)))

    @overload
    def __getitem__(self, rank: int) -> Match: ...
    @overload
    def __getitem__(self, rank: slice) -> "Matches": ...
    def __getitem__(self, rank: int | slice) -> "Match | Matches":
        posed = None if self.transforms is None else self.transforms[rank]
        if isinstance(rank, slice):
            overlaps = None if self.overlaps is None else self.overlaps[rank]
            return Matches(self.ids[rank], self.distances[rank], posed, overlaps, self._title)
        match = Match(self.ids[rank], float(self.distances[rank]))
        match.transform = posed
        match.overlap = None if self.overlaps is None else float(self.overlaps[rank])
        return match

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matches) or list(self) != list(other):
            return False
        pairs = (self.transforms, other.transforms), (self.overlaps, other.overlaps)
        return all(np.asarray(own).tolist() == np.asarray(theirs).tolist() for own, theirs in pairs)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        listed = zip(in_columns(self.distances), self.ids, strict=True)
        rows = [[str(rank), *cells] for rank, cells in enumerate(listed, 1)]
        if self.overlaps is None:
            return ["rank", self._title, "id"], rows
        for row, overlap in zip(rows, self.overlaps, strict=True):
            row.insert(2, f"{overlap:.1%}")
        return ["rank", self._title, "overlap", "id"], rows

    def __repr__(self) -> str:
        return text_table(*self._table()) if self.ids else "No matches."

    def _repr_html_(self) -> str:
        return html_table(*self._table())
