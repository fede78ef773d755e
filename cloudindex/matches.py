"""The answer to a search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.text import html_table, text_table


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
        Its exact distance to the query.
    transform : float64 array of shape (4, 4), or None
        With `align`, what moves the stored cloud onto the query.
    """

    transform: NDArray[np.float64] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Matches:
    """The nearest clouds, nearest first. Iterating or indexing gives `Match` items, and a slice `Matches`.

    Attributes
    ----------
    ids : list of str
        The stored clouds.
    distances : float64 array of shape (k,)
        Their exact distances to the query.
    transforms : float64 array of shape (k, 4, 4), or None
        With `align`, what moves each stored cloud onto the query as it was given:
        `index[id] @ t[:d, :d].T + t[:d, 3]` for d-dimensional points.
    """

    ids: list[str]
    distances: NDArray[np.float64]
    transforms: NDArray[np.float64] | None = None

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
            return Matches(self.ids[rank], self.distances[rank], posed)
        match = Match(self.ids[rank], float(self.distances[rank]))
        match.transform = posed
        return match

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matches) or list(self) != list(other):
            return False
        return np.asarray(self.transforms).tolist() == np.asarray(other.transforms).tolist()

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = [[str(rank), f"{match.distance:.6g}", match.id] for rank, match in enumerate(self, 1)]
        return ["rank", "distance", "id"], rows

    def __repr__(self) -> str:
        return text_table(*self._table()) if self.ids else "No matches."

    def _repr_html_(self) -> str:
        return html_table(*self._table())
