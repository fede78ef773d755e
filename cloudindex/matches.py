"""The answers to one search, and to a batch."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, overload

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
    _query: str = ""
    _rows: NDArray[np.int64] | None = None
    """The places of the ids in the index."""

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
            rows = None if self._rows is None else self._rows[rank]
            return Matches(self.ids[rank], self.distances[rank], posed, overlaps, self._title, self._query, rows)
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


class Results(list[Matches]):
    """A list of `Matches`, one for each query, and the same as arrays. A slice or a sum is `Results` too.

    Attributes
    ----------
    queries : list of str
        The queries' names: their ids, or their positions in a list or stack.
    ids : str array of shape (queries, k)
        The stored clouds, nearest first. A short row is padded with "". Without a k, the longest row sets the width.
    distances : float64 array of shape (queries, k)
        Their exact distances, padded with infinity.
    positions : int64 array of shape (queries, k)
        Their places in `index.ids` at the time of the search, padded with -1.
    """

    def __init__(self, answers: Iterable[Matches] = (), k: int = 0) -> None:
        super().__init__(answers)
        self._k = k
        self._tabled: list[Matches] = []
        self._tables: dict[str, np.ndarray] = {}

    def __getitem__(self, place: Any) -> Any:
        return Results(super().__getitem__(place), self._k) if isinstance(place, slice) else super().__getitem__(place)

    def __add__(self, other: Any) -> Any:
        return Results(super().__add__(other), self._k)

    def _counts(self) -> NDArray[np.int64]:
        return np.array(list(map(len, self)), np.int64)

    def _column(self, name: str) -> np.ndarray:
        if name == "id":
            return np.array([name for matches in self for name in matches.ids], str)
        if name == "distance":
            return np.concatenate([np.empty(0), *(matches.distances for matches in self)])
        rows = (np.full(len(matches), -1) if matches._rows is None else matches._rows for matches in self)
        return np.concatenate([np.empty(0, np.int64), *rows])

    def _table(self, name: str, padding: Any) -> np.ndarray:
        """It is kept until the list changes, since a loop may ask for it at each turn."""
        if self._tabled != self:
            self._tabled, self._tables = list(self), {}
        if name not in self._tables:
            counts, values = self._counts(), self._column(name)
            is_filled = np.arange(counts.max(initial=self._k)) < counts[:, None]
            table = np.full(is_filled.shape, padding, values.dtype)
            table[is_filled] = values
            self._tables[name] = table
        return self._tables[name]

    @property
    def queries(self) -> list[str]:
        return [matches._query for matches in self]

    @property
    def ids(self) -> NDArray[np.str_]:
        return self._table("id", "")

    @property
    def distances(self) -> NDArray[np.float64]:
        return self._table("distance", np.inf)

    @property
    def positions(self) -> NDArray[np.int64]:
        return self._table("position", -1)

    def columns(self) -> dict[str, np.ndarray]:
        """Give a table with a row for each match, as a data frame takes it.

        Returns
        -------
        dict
            The columns `query`, `rank`, `id` and `distance`, equally long. Ranks count from 1.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> {name: column.tolist() for name, column in index.search_many({"new": [[3, 3]]}).columns().items()}
        {'query': ['new', 'new'], 'rank': [1, 2], 'id': ['b', 'a'], 'distance': [2.0, 12.0]}
        """
        counts = self._counts()
        return {
            "query": np.array(self.queries, str).repeat(counts),
            "rank": np.arange(1, counts.sum() + 1) - (counts.cumsum() - counts).repeat(counts),
            "id": self._column("id"),
            "distance": self._column("distance"),
        }
