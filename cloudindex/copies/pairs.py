"""Finds the pairs of duplicates in an index, or between it and a second set, and gives each its verdict."""

import hashlib
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cloudindex.base.progress import Progress
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.copies.sides import Ruling, Sides
from cloudindex.copies.suspects import NEAR_MISS, widest_miss
from cloudindex.copies.verdict import FEWEST_POINTS
from cloudindex.indexing.runner import Runner
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.base import Cloud
from cloudindex.readers.sources import keyed_clouds
from cloudindex.search.result import SearchResult

FAR = 1.3  # Times the distance between two samplings, beyond which a pair is similar without a test.
PAIRED_UP = 0.6  # The same for sparse clouds, which are copies only if their points pair up.
MANY = 8  # Near clouds of one query. With more, only the first is judged at once, since their pairs grow as a square.
AHEAD = 16  # Pairs that each thread judges, when a verdict that was put off is asked for.
SIMILAR = Ruling("similar")


@dataclass(slots=True, eq=False)
class Link:
    """A pair of clouds. `b` is of the second set, if there is one. Its ruling may have been put off."""

    a: str
    b: str
    distance: float
    transform: np.ndarray | None
    ruling: Ruling | None = None

    def ruled(self, sides: Sides) -> Ruling:
        """Its ruling, made now if need be."""
        self.ruling = self.ruling or sides.rule(self.a, self.b, self.transform, not self.distance)
        return self.ruling


class Links:
    """All pairs, nearest first."""

    def __init__(self, sides: Sides, links: list[Link]) -> None:
        self.sides = sides
        self.all = sorted(links, key=lambda link: (link.distance, link.a, link.b))
        self._unseen = deque(link for link in self.all if link.ruling is None)

    def ruling(self, link: Link) -> Ruling:
        """Whoever asks for one usually goes on to the next, so all threads judge some of those with it."""
        if link.ruling is None:
            threads = self.sides.parameters.threads
            coming = [self._unseen.popleft() for _ in range(min(AHEAD * (threads - 1), len(self._unseen)))]
            deque(ordered_map(lambda own: own.ruled(self.sides), dict.fromkeys([link, *coming]), threads), 0)
        return link.ruled(self.sides)


def _queries(sides: Sides, waiting: deque[tuple[str, Cloud | None]]) -> Iterator[Query]:
    """Each leaves its id in `waiting`, with its cloud if no index has that."""
    snapshot, other = sides.snapshot, sides.other
    if other is None or isinstance(other, Snapshot):
        for row, name in enumerate((other or snapshot).ids):
            waiting.append((name, None))
            yield Query(None, row, before=name) if other is None else Query(None, row, other_index=other)
        return
    for cloud in keyed_clouds(other, "other", snapshot.read_options(), (), ()):
        waiting.append((cloud.key, cloud))
        yield Query(snapshot.normalize_query(cloud.points, f"cloud {cloud.key!r}"))


def _equal_clouds(snapshot: Snapshot) -> dict[int, list[str]]:
    """The ids of the clouds that are stored alike, bit for bit, by the row of the first. Only that one is searched."""
    fields = [field for field in ("counts", "rounding", "frames") if field in snapshot.backend.fields]
    summaries = np.column_stack([snapshot.column(field) for field in fields])
    keys = [summary.tobytes() for summary in summaries]  # `np.unique` of rows turns a Ctrl-C into a TypeError.
    sizes = Counter(keys)
    is_suspect = np.array([sizes[key] > 1 for key in keys], bool)
    rows = sorted(np.flatnonzero(is_suspect).tolist(), key=snapshot.ids.__getitem__)
    equal = {row: [snapshot.ids[row]] for row in np.flatnonzero(~is_suspect).tolist()}
    first_rows: dict[bytes, int] = {}
    for row, points in zip(rows, snapshot.clouds(rows), strict=True):
        first = first_rows.setdefault(hashlib.blake2b(points.dtype.char.encode() + points.tobytes()).digest(), row)
        equal.setdefault(first, []).append(snapshot.ids[row])
    return equal


def _links(sides: Sides, equal: dict[int, list[str]], b: str, found: SearchResult) -> list[Link]:
    """Those of one query. Without a threshold, a similar pair must be nearly as close as two samplings are."""
    power = 2 if sides.parameters.objective.metric.is_squared else 1
    way_back, (second_gap, second_count) = sides.way_back(b), sides.sampling(b, True)
    links, near = list[Link](), list[Link]()
    for place, (row, distance) in enumerate(zip(found.rows.tolist(), found.distances.tolist(), strict=True)):
        searched = None if found.transforms is None else found.transforms[place]
        transform = None if searched is None else way_back @ searched
        first_gap, first_count = sides.sampling(equal[row][0], False)
        resampled = first_gap * (1 if searched is None else np.linalg.norm(searched[:3, 0])) ** power + second_gap
        is_listed = sides.parameters.radius is not None or distance <= resampled * NEAR_MISS**power
        fewest = min(first_count, second_count)
        far = FAR if is_listed else widest_miss(fewest)
        is_far = distance > resampled * (PAIRED_UP if fewest < FEWEST_POINTS else far) ** power
        names = equal[row] if sides.is_across else equal[row][: bisect_left(equal[row], b)]
        own = [Link(a, b, distance, transform, SIMILAR if is_far else None) for a in names]
        links += own if is_listed else [link for link in own if link.ruled(sides).verdict != "similar"]
        if is_listed and not is_far:
            near += own
    for link in near if len(near) <= MANY else [min(near, key=lambda own: own.a)]:
        link.ruled(sides)
    for link in links:
        _take_fitted_pose(sides, link)
    return links


def _take_fitted_pose(sides: Sides, link: Link) -> None:
    """The triangles' pose is the better one, unless the options or the threshold do not allow it."""
    parameters, fitted = sides.parameters, link.ruling and link.ruling.fitted
    if fitted is None or link.transform is None or not parameters.alignment or not link.distance:
        return
    is_allowed = parameters.alignment.scale or not parameters.normalized
    if is_allowed and (distance := sides.distance(link.a, link.b, fitted)) <= parameters.reach:
        link.distance, link.transform = distance, fitted


def find_links(sides: Sides, runner: Runner, progress: Progress) -> Links:
    """All pairs within the radius of the sides' parameters."""
    snapshot, parameters = sides.snapshot, sides.parameters
    counted = sides.other if sides.is_across else snapshot
    equal = _equal_clouds(snapshot)
    rows = np.array(sorted(equal), np.int64)
    waiting = deque[tuple[str, Cloud | None]]()

    def answers() -> Iterator[tuple[str, SearchResult]]:
        searching = replace(parameters, exact=not parameters.alignment)
        for done, found in enumerate(runner.search_all(snapshot, _queries(sides, waiting), rows, searching), 1):
            name, cloud = waiting.popleft()
            if len(found.rows):
                if cloud:
                    sides.paired[name] = cloud
                    sides.parts(True).given |= {name: cloud.mesh} if cloud.mesh else {}
                yield name, found
            progress(done, counted.count if isinstance(counted, Snapshot) else None)

    judged = ordered_map(lambda answer: _links(sides, equal, *answer), answers(), parameters.threads)
    return Links(sides, [link for links in judged for link in links])
