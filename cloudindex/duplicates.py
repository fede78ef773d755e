"""Pairs of clouds within a threshold, and the groups that they form."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from cloudindex.base.progress import Progress
from cloudindex.base.text import html_table, text_table
from cloudindex.collection.queries import Question
from cloudindex.collection.snapshot import Snapshot
from cloudindex.readers.sources import named_clouds
from cloudindex.search.collection import Found
from cloudindex.store.locate import holds_index, locate


class Pair(NamedTuple):
    """Two ids and their exact distance. Between two sets, `a` is of the index and `b` of the other."""

    a: str
    b: str
    distance: float


class Duplicates(list[Pair]):
    """A list of pairs, nearest first."""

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
            waiting, members = [next(iter(links))], set()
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
    snapshot: Snapshot, other: Any, ask: Callable[[Iterable[Question]], Iterator[Found]], progress: Progress
) -> Duplicates:
    """The pairs within `snapshot`, or between it and `other`. `ask` finds all that is near enough to each question."""
    if holds_index(other):
        other = Snapshot.latest(locate(other))
    names: list[str] = []
    total = snapshot.count if other is None else other.count if isinstance(other, Snapshot) else None

    def questions() -> Iterator[Question]:
        if other is None:
            names.extend(snapshot.ids)
            yield from (Question(None, row, only_later=True) for row in range(snapshot.count))
        elif isinstance(other, Snapshot):
            names.extend(other.ids)
            yield from (Question(None, row, lender=other) for row in range(other.count))
        else:
            for name, points in named_clouds(other, "other", snapshot.read_options()):
                names.append(name)
                yield Question(snapshot.fit(points, f"cloud {name!r}"))

    pairs = []
    for done, found in enumerate(ask(questions())):
        for row, distance in zip(found.rows.tolist(), found.distances.tolist(), strict=True):
            a, b = snapshot.ids[row], names[done]
            pairs.append(Pair(b, a, distance) if other is None and b < a else Pair(a, b, distance))
        progress(done + 1, total)
    return Duplicates(sorted(pairs, key=lambda pair: (pair.distance, pair)), across=other is not None)
