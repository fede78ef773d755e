"""Pairs the clouds of two sources by id."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from cloudindex.base.options import is_path
from cloudindex.errors import ArgumentError
from cloudindex.readers.archives.entries import archive_suffix
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.folders.filters import chosen_items
from cloudindex.readers.sources import is_one_object, items_of, named_clouds, one_cloud

Named = Iterator[tuple[str, np.ndarray]]


def _is_one_array(source: Any) -> bool:
    """Whether it is meant as a single cloud, be it a valid one or not."""
    if is_one_object(source):
        return True
    if hasattr(source, "shape"):
        return len(source.shape) < 3 and str(getattr(source, "dtype", "")) != "object"
    with suppress(TypeError):  # Such as Open3D's vectors.
        return memoryview(source).ndim < 3
    if not isinstance(source, Sequence) or not len(source):
        return False
    row = source[0]
    if is_path(row) or is_one_object(row):
        return False
    if hasattr(row, "shape"):
        return len(row.shape) < 2
    return not hasattr(row, "__len__") or not len(row) or isinstance(next(iter(row)), numbers.Number)


def one_or_many(
    source: Any, name: str, options: ReadOptions, include: Sequence[str], exclude: Sequence[str]
) -> np.ndarray | Named:
    """A single cloud, or those of several that the globs let in, with ids that leave out the source's own name."""
    if is_path(source):
        clouds = named_clouds(source, name, options, include, exclude)
        if os.path.isdir(os.path.expanduser(source)) or archive_suffix(os.fspath(source)):
            return clouds
        first = list(islice(clouds, 2))
        if len(first) == 1:
            return first[0][1]
        return chosen_items(
            ((key.partition("/")[2], own) for key, own in chain(first, clouds)), include, exclude, None, name
        )
    if _is_one_array(source):
        return one_cloud(source, name, options)
    if not isinstance(source, Mapping):
        numbered = enumerate(items_of(source, name, "a cloud, a file, a folder, or several clouds"))
        source = ((str(position), entry) if is_path(entry) else entry for position, entry in numbered)
    return named_clouds(source, name, options, include, exclude)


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
