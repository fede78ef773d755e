"""What users give as clouds and queries, where that may be an index, or a stored id by mistake."""

import os
from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from typing import Any

import numpy as np

from cloudindex.base.flags import option
from cloudindex.base.options import as_list, check_strings, is_path
from cloudindex.base.text import counted, warn
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.errors import ArgumentError
from cloudindex.readers.base import Cloud
from cloudindex.readers.sources import named_clouds, one_cloud, with_labels
from cloudindex.search.parameters import SearchParameters
from cloudindex.store.locate import holds_index, locate


class StoredClouds(Mapping[str, Cloud]):
    """An index as a source. Its clouds have been read once, so no option for reading applies to them."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.normalize = snapshot.manifest.settings.normalize

    def __len__(self) -> int:
        return self.snapshot.count

    def __iter__(self) -> Iterator[str]:
        return iter(self.snapshot.ids)

    def __getitem__(self, name: str) -> Cloud:
        return Cloud(self.snapshot.points(self.snapshot.row_of[name]))

    def items(self) -> Any:
        return zip(self, map(Cloud, self.snapshot.clouds(range(len(self)))), strict=True)


def as_source(source: Any, normalize: str | None = None) -> Any:
    """An index, or the path of one, as a mapping of clouds. `normalize` is done to the clouds that they join."""
    snapshot = Snapshot.latest(locate(source)) if holds_index(source) else getattr(source, "_snapshot", None)
    if not isinstance(snapshot, Snapshot):
        return source
    stored = StoredClouds(snapshot)
    if normalize == "none" and stored.normalize != "none":
        warn(
            f"{snapshot.storage.name} is normalised, so its clouds have lost their sizes and places, "
            f"but {option('normalize')} is 'none' where they are used. "
            f"Give the files that it was built from, or use {stored.normalize!r} on both sides."
        )
    return stored


def size_of(source: Any) -> int | None:
    """The number of clouds in a source, if it is known without reading them."""
    is_stack = len(getattr(source, "shape", ())) > 2
    return len(source) if is_stack or isinstance(source, list | tuple | Mapping) else None


def refuse_stored_id(snapshot: Snapshot, value: Any) -> None:
    """Text is taken for a path, so an id would be reported as a missing file."""
    if isinstance(value, str) and not os.path.exists(os.path.expanduser(value)) and value in snapshot.row_of:
        name = str(value)
        calls = f"index[{name!r}] for its points, or index.neighbours([{name!r}]) for its nearest clouds"
        remedy = calls if option("ids") == "ids" else f"{option('ids')} {name!r}"
        raise ArgumentError(f"{name!r} is the id of a stored cloud, and not a file. Write {remedy}.")


def one_query(snapshot: Snapshot, query: Any, argument: str) -> tuple[str, np.ndarray]:
    """A query's name for messages, and its checked points as they were given."""
    refuse_stored_id(snapshot, query)
    return str(query) if is_path(query) else argument, one_cloud(query, argument, snapshot.read_options())


def named_queries(snapshot: Snapshot, queries: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The same for several, with their ids or positions."""
    is_listed = isinstance(queries, list | tuple) or len(getattr(queries, "shape", ())) == 1
    for value in queries if is_listed else [queries]:
        refuse_stored_id(snapshot, value)
    return named_clouds(with_labels(queries), "queries", snapshot.read_options())


def warn_of_parts(snapshot: Snapshot, parameters: SearchParameters) -> None:
    """A search in one direction is for parts of shapes, which normalising puts out of step with their wholes."""
    objective, alignment = parameters.objective, parameters.alignment
    if parameters.normalized and not (objective.forward and objective.backward) and not (alignment and alignment.scale):
        wanted = option("scale") if alignment else f"{option('align')} and {option('scale')}"
        warn(
            "The index is normalised, so a part of a shape, such as a one-sided scan, is moved and enlarged otherwise "
            f"than the whole, and may not find it. Set {wanted}, or build without {option('normalize')}. "
            "Whole shapes need neither."
        )


class Filters:
    """`among` and `exclude` for a batch. Each is one list for all queries, or a list of lists with one for each."""

    def __init__(self, snapshot: Snapshot, among: Any, exclude: Any, queries: int | None) -> None:
        self._snapshot = snapshot
        shared = {"among": among, "exclude": exclude}
        self._own: dict[str, list[Any]] = {}
        for argument, value in shared.items():
            if isinstance(value, Mapping) and any(isinstance(own, list | tuple | set) for own in value.values()):
                raise ArgumentError(f"{argument} is a mapping. Give a list of lists, in the order of the queries.")
            if isinstance(value, Iterable) and not isinstance(value, str | bytes):
                shared[argument] = listed = as_list(value)
                if any(item is None or (isinstance(item, Iterable) and not isinstance(item, str)) for item in listed):
                    self._own[argument] = [_without_padding(argument, item) for item in listed]
                    shared[argument] = None
        self.rows = snapshot.select(**shared)
        """Those that the lists for all queries allow."""
        self.are_shared = not self._own
        if queries is not None:
            self._check_count(queries)

    def narrowed(self, queries: Iterable[Query]) -> Iterator[Query]:
        """The queries, each with the rows that its own lists allow."""
        queries = iter(queries)
        count = 0
        lists = (self._own.get(argument, repeat(None)) for argument in ("among", "exclude"))
        for *own, query in zip(*lists, queries, strict=False):
            count += 1
            yield query._replace(allowed=self._snapshot.selector.allowed(*own)) if self._own else query
        self._check_count(count + sum(1 for _ in queries))

    def _check_count(self, queries: int) -> None:
        for argument, lists in self._own.items():
            if len(lists) != queries:
                raise ArgumentError(
                    f"{argument} has {counted(len(lists), 'list')} for {counted(queries, 'query', 'queries')}. "
                    "Give one for each query, or one flat list for all."
                )


def _without_padding(argument: str, names: Any) -> list[str] | None:
    return None if names is None else list(filter(None, check_strings(argument, names)))
