"""Pairs the clouds of two sources by id."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from cloudindex.base.options import is_path
from cloudindex.errors import ArgumentError
from cloudindex.readers.archives import archive_suffix
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import iterate, named_clouds, one_cloud

Named = Iterator[tuple[str, np.ndarray]]


def _is_one_array(source: Any) -> bool:
    """Whether it is meant as a single cloud, be it a valid one or not."""
    if hasattr(source, "ndim"):
        return source.ndim < 3 and getattr(source, "dtype", None) != np.dtype(object)
    if isinstance(source, Sequence) and len(source):
        row = source[0]
        if hasattr(row, "ndim"):
            return row.ndim < 2
        return not is_path(row) and not (
            isinstance(row, Sequence) and len(row) and (is_path(row[0]) or np.ndim(row[0]))
        )
    return False


def one_or_many(source: Any, name: str, options: ReadOptions) -> np.ndarray | Named:
    """A single cloud, or several with ids that do not depend on the source's own name."""
    if is_path(source):
        clouds = named_clouds(source, name, options)
        if os.path.isdir(os.path.expanduser(source)) or archive_suffix(os.fspath(source)):
            return clouds
        first = list(islice(clouds, 2))
        return first[0][1] if len(first) == 1 else ((key.partition("/")[2], own) for key, own in chain(first, clouds))
    if _is_one_array(source):
        return one_cloud(source, name, options)
    if not isinstance(source, Mapping):
        entries = enumerate(iterate(source, name, "a cloud, a file, a folder, or several clouds"))
        source = ((str(position), entry) if is_path(entry) else entry for position, entry in entries)
    return named_clouds(source, name, options)


def partners(
    sources: dict[str, Named], alone: list[dict[str, np.ndarray]]
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each id that both sources have, with its two clouds. Those that have no partner yet wait in `alone`."""
    seen: list[set[str]] = [set(), set()]
    for items in zip_longest(*sources.values()):
        for side, (item, source) in enumerate(zip(items, sources, strict=True)):
            if item is None:
                continue
            name, alone[side][name] = item
            if name in seen[side]:
                raise ArgumentError(f"{source} has two clouds with the id {name!r}. Rename or remove one.")
            seen[side].add(name)
            if name in alone[1 - side]:
                yield name, alone[0].pop(name), alone[1].pop(name)
