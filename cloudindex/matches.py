"""The answer to a search."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.text import html_table, text_table


class Match(NamedTuple):
    """One result of a search.

    Attributes
    ----------
    id : str
        The stored cloud.
    distance : float
        Its exact distance to the query.
    """

    id: str
    distance: float


@dataclass(frozen=True, eq=False, repr=False)
class Matches:
    """The nearest clouds, nearest first. Iterating or indexing gives `Match` items, and a slice `Matches`.

    Attributes
    ----------
    ids : list of str
        The stored clouds.
    distances : float64 array of shape (k,)
        Their exact distances to the query.
    """

    ids: list[str]
    distances: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Match]:
        return map(Match, self.ids, self.distances.tolist())

    @overload
    def __getitem__(self, rank: int) -> Match: ...
    @overload
    def __getitem__(self, rank: slice) -> "Matches": ...
    def __getitem__(self, rank: int | slice) -> "Match | Matches":
        if isinstance(rank, slice):
            return Matches(self.ids[rank], self.distances[rank])
        return Match(self.ids[rank], float(self.distances[rank]))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Matches) and list(self) == list(other)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = [[str(rank), f"{match.distance:.6g}", match.id] for rank, match in enumerate(self, 1)]
        return ["rank", "distance", "id"], rows

    def __repr__(self) -> str:
        return text_table(*self._table()) if self.ids else "No matches."

    def _repr_html_(self) -> str:
        return html_table(*self._table())
