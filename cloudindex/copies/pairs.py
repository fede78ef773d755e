"""Finds the pairs of duplicates in an index, or between it and a second set, and gives each its verdict."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cloudindex.alignment.verdict import FEWEST_POINTS, Judgement, judge
from cloudindex.base.cloud import SPATIAL, denormalizing, transformed
from cloudindex.base.progress import Progress
from cloudindex.base.types import Verdict
from cloudindex.collection.origins import State
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.distance.sampling import sampling_gap
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.sources import named_clouds
from cloudindex.runners.interface import Runner
from cloudindex.search.narrowing import NEAR_MISS
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult
from cloudindex.store.locate import holds_index, locate

FAR = 1.3  # Times the distance between two samplings, beyond which a pair is similar without a test.
PAIRED_UP = 0.6  # The same for sparse clouds, which are copies only if their points pair up.
UNMOVED = 0.1  # If the distances of all points add up to less than this share of one gap, the clouds are identical.


class Link(NamedTuple):
    """A pair of clouds. `b` is of the second set, if there is one."""

    a: str
    b: str
    distance: float
    verdict: Verdict
    transform: np.ndarray | None


class Sides:
    """The clouds that pairs name. It keeps the index as it was searched, and a second set's paired clouds."""

    def __init__(self, snapshot: Snapshot, other: Any, parameters: SearchParameters) -> None:
        self.snapshot = snapshot
        self.parameters = parameters
        self.other = Snapshot.latest(locate(other)) if holds_index(other) else other
        self.paired: dict[str, np.ndarray] = {}
        self._samplings: dict[tuple[bool, str], tuple[float, int]] = {}

    @property
    def is_across(self) -> bool:
        """Whether there are two sets."""
        return self.other is not None

    def given(self, name: str, is_second: bool) -> np.ndarray:
        """A cloud as its own set has it."""
        holder = self.other if is_second and self.is_across else self.snapshot
        return holder.points(holder.row_of[name]) if isinstance(holder, Snapshot) else self.paired[name]

    def state_of(self, name: str, is_second: bool) -> State:
        """That of a cloud's file."""
        holder = self.other if is_second else self.snapshot
        return holder.origins.state_of(name) if isinstance(holder, Snapshot) else "there"

    def way_back(self, name: str) -> np.ndarray:
        """From a second cloud as it was searched for to the same as its own set has it."""
        how = self.snapshot.manifest.settings.normalize
        is_moved = self.is_across and how != "none" and self.snapshot.manifest.dimension <= SPATIAL
        return denormalizing(self.given(name, True), how) if is_moved else np.eye(4)

    def searched(self, name: str, is_second: bool) -> np.ndarray:
        """A cloud in the units of the index."""
        points = self.given(name, is_second)
        return self.snapshot.normalize_query(points, name) if is_second and self.is_across else points

    def sampling(self, name: str, is_second: bool) -> tuple[float, int]:
        """The gap between a cloud's points, in the index's metric, and their number."""
        key = is_second and self.is_across, name
        if key not in self._samplings:
            points = self.searched(name, is_second)
            self._samplings[key] = sampling_gap(points, self.parameters.objective.metric), len(points)
        return self._samplings[key]

    def judgement(self, a: np.ndarray, b: np.ndarray, transform: np.ndarray | None) -> Judgement:
        """Of two clouds, the first of which a transform moves onto the second."""
        alignment = self.parameters.alignment
        if alignment is None or transform is None:
            return judge(a, b, None)
        return judge(transformed(a, transform), b, alignment.free_parameters(stored=False))


def _queries(sides: Sides, waiting: deque[tuple[str, np.ndarray | None]]) -> Iterator[Query]:
    """Each leaves its id in `waiting`, with its points if no index has them."""
    snapshot, other = sides.snapshot, sides.other
    if other is None or isinstance(other, Snapshot):
        for row, name in enumerate((other or snapshot).ids):
            waiting.append((name, None))
            yield Query(None, row, before=name) if other is None else Query(None, row, other_index=other)
        return
    for name, points in named_clouds(other, "other", snapshot.read_options()):
        waiting.append((name, points))
        yield Query(snapshot.normalize_query(points, f"cloud {name!r}"))


def _links(sides: Sides, b: str, found: SearchResult) -> list[Link]:
    """Those of one query. Without a threshold, a similar pair must be nearly as close as two samplings are."""
    snapshot = sides.snapshot
    power = 2 if sides.parameters.objective.metric.is_squared else 1
    links = []
    for place, row in enumerate(found.rows.tolist()):
        a, distance = snapshot.ids[row], float(found.distances[place])
        transform = None if found.transforms is None else found.transforms[place]
        (first_gap, first_count), (second_gap, second_count) = sides.sampling(a, False), sides.sampling(b, True)
        scale = 1 if transform is None else float(np.linalg.norm(transform[:3, 0]))
        resampled = first_gap * scale**power + second_gap
        fewest, most = sorted([first_count, second_count])
        verdict: Verdict
        if distance * most <= UNMOVED**power * resampled:
            verdict = "identical"
        elif distance > resampled * (FAR if fewest >= FEWEST_POINTS else PAIRED_UP) ** power:
            verdict = "similar"
        else:
            verdict = sides.judgement(sides.searched(a, False), sides.searched(b, True), transform).verdict
        if verdict != "similar" or not sides.parameters.resamplings or distance <= resampled * NEAR_MISS**power:
            links.append(Link(a, b, distance, verdict, None if transform is None else sides.way_back(b) @ transform))
    return links


def find_links(sides: Sides, runner: Runner, progress: Progress) -> list[Link]:
    """All pairs within the radius of the sides' parameters, nearest first."""
    snapshot, parameters = sides.snapshot, sides.parameters
    counted = sides.other if sides.is_across else snapshot
    waiting = deque[tuple[str, np.ndarray | None]]()

    def answers() -> Iterator[tuple[str, SearchResult]]:
        searching = replace(parameters, exact=not parameters.alignment)
        for done, found in enumerate(
            runner.search_all(snapshot, _queries(sides, waiting), snapshot.rows, searching), 1
        ):
            name, points = waiting.popleft()
            if len(found.rows):
                sides.paired |= {} if points is None else {name: points}
                yield name, found
            progress(done, counted.count if isinstance(counted, Snapshot) else None)

    judged = ordered_map(lambda answer: _links(sides, *answer), answers(), parameters.threads)
    return sorted((link for links in judged for link in links), key=lambda link: (link.distance, link.a, link.b))
