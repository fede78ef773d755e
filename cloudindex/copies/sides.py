"""The clouds that pairs of duplicates name, and the verdict on any two of them."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import SPATIAL, denormalizing, transformed
from cloudindex.base.types import Verdict
from cloudindex.collection.origins import State
from cloudindex.collection.snapshot import Snapshot
from cloudindex.copies.parts import Part, Parts
from cloudindex.copies.surfaces import NOISE, Difference, least_difference
from cloudindex.copies.verdict import Judgement, judge
from cloudindex.distance.exact import BlockedCloud, summed_distance
from cloudindex.distance.sampling import sampling_gap
from cloudindex.readers.base import Cloud
from cloudindex.search.parameters import SearchParameters
from cloudindex.store.locate import holds_index, locate


class Ruling(NamedTuple):
    """The verdict on a pair. Only meshes have the rest."""

    verdict: Verdict
    deviation: float | None = None
    fitted: np.ndarray | None = None
    """The transform under which their triangles agree best."""


class Sides:
    """It keeps the index as it was searched, and a second set's paired clouds."""

    def __init__(self, snapshot: Snapshot, other: Any, parameters: SearchParameters) -> None:
        self.snapshot = snapshot
        self.parameters = parameters
        self.other = Snapshot.latest(locate(other)) if holds_index(other) else other
        self.paired: dict[str, Cloud] = {}
        self.is_across = other is not None
        self._parts = [Parts(snapshot)]
        self._parts.append(
            Parts(self.other if isinstance(self.other, Snapshot) else None) if self.is_across else self._parts[0]
        )
        self._samplings: dict[tuple[bool, str], tuple[float, int]] = {}

    def parts(self, is_second: bool) -> Parts:
        """The meshes of one set."""
        return self._parts[is_second]

    def given(self, name: str, is_second: bool) -> np.ndarray:
        """A cloud as its own set has it."""
        holder = self.other if is_second and self.is_across else self.snapshot
        return holder.points(holder.row_of[name]) if isinstance(holder, Snapshot) else self.paired[name].points

    def sharing_files(self, stored: Iterable[str], seconds: Iterable[str]) -> set[str]:
        """Those of some stored clouds whose files some clouds of the second set have too, or reach by a link."""

        def place_of(path: Path) -> Path:
            return Path(os.path.realpath(path.parent), path.name)

        other = self.other
        paths = (other.origins.path_of(b) if isinstance(other, Snapshot) else self.paired[b].path for b in seconds)
        places = {own for path in paths if path for own in (place_of(path), Path(os.path.realpath(path)))}
        return {a for a in stored if (path := self.snapshot.origins.path_of(a)) and place_of(path) in places}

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

    def distance(self, a: str, b: str, transform: np.ndarray) -> float:
        """The exact one of a pair, in the units of the index."""
        moved = transformed(self.searched(a, False), np.linalg.inv(self.way_back(b)) @ transform)
        pair = BlockedCloud(moved, a), BlockedCloud(self.searched(b, True), b)
        metric = self.parameters.objective.metric
        return sum(summed_distance(own, other, None, metric, 1) / len(own) for own, other in (pair, pair[::-1]))

    def difference(self, a: Part, b: Part, transform: np.ndarray) -> Difference:
        """That of two meshes, near the pose that a transform gives their clouds."""
        alignment = self.parameters.alignment
        is_free = alignment.free_parameters(stored=False) if alignment else np.zeros(7, np.int64)
        if self.parameters.normalized:  # Each cloud was centred and scaled by its own samples, which are a little off.
            is_free = is_free | [0, 0, 0, 1, 1, self.snapshot.manifest.dimension == SPATIAL, 1]
            alignment = alignment and replace(alignment, scale=True)
        start = np.linalg.inv(b.to_cloud) @ transform @ a.to_cloud
        return least_difference(a.facets, b.facets, start, is_free, alignment)

    def rule(self, a: str, b: str, transform: np.ndarray | None, is_equal: bool) -> Ruling:
        """On a stored cloud and a second one. Meshes are copies only if their triangles agree."""
        way_back, deviation, fitted, is_proven = self.way_back(b), None, None, False
        if (first := self.parts(False).get(a)) and (second := self.parts(True).get(b)):
            if is_equal and all(map(np.array_equal, first.mesh, second.mesh)):
                return Ruling("identical", 0.0)
            found = self.difference(first, second, way_back if transform is None else transform)
            deviation, fitted = found.deviation, second.to_cloud @ found.transform @ np.linalg.inv(first.to_cloud)
            if found.excess > 1:
                return Ruling("similar", deviation, fitted)
            transform = transform if transform is None else fitted
            is_proven = deviation <= NOISE * second.facets.size  # Points cannot see so little, but may err by chance.
        if is_equal:
            return Ruling("identical", deviation, fitted)
        searched = transform if transform is None else np.linalg.inv(way_back) @ transform
        verdict = self.judgement(self.searched(a, False), self.searched(b, True), searched).verdict
        return Ruling("same" if is_proven and verdict == "similar" else verdict, deviation, fitted)
