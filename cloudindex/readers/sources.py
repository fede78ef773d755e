"""The many ways to hand over several clouds."""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cloudindex.base.cloud import as_cloud
from cloudindex.base.options import is_path
from cloudindex.base.text import printable
from cloudindex.errors import ArgumentError
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import READERS, SideFileError, read_file, read_one
from cloudindex.readers.walk import walk


def no_clouds(where: Any, cause: str = "") -> ArgumentError:
    """The error for a source that gave nothing."""
    remedy = cause or f"Check the path and any include or exclude. These formats are read: {' '.join(READERS)}."
    return ArgumentError(f"{where} has no clouds. {remedy}")


def iterate(source: Any, name: str, expected: str) -> Iterator[Any]:
    """An iterator over an argument that must have one."""
    try:
        return iter(source.items() if isinstance(source, Mapping) else source)
    except TypeError:
        raise ArgumentError(f"{name} is a {type(source).__name__}. Give {expected}.") from None


def one_cloud(value: Any, name: str, options: ReadOptions) -> np.ndarray:
    """An array-like or a file's path as a checked cloud."""
    return read_one(value, options) if is_path(value) else as_cloud(value, name)


def named_clouds(source: Any, name: str, options: ReadOptions) -> Iterator[tuple[str, np.ndarray]]:
    """Checked clouds with their ids or positions, from a folder, file, mapping, list or (n, points, d) array."""
    if is_path(source):
        yield from _from_files(source, options)
        return
    if getattr(source, "ndim", None) == 2:
        raise ArgumentError(f"{name} is a single cloud, of shape {tuple(source.shape)}. Put it in a list.")
    for position, entry in enumerate(iterate(source, name, "a folder, a list of clouds or an (n, points, d) array")):
        paired = isinstance(source, Mapping) or (
            isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)
        )
        key, value = entry if paired else (position, entry)
        # A copy, since a generator may fill the same buffer again while this cloud is still in use.
        points = one_cloud(value, f"{name}[{key!r}]", options).copy()
        yield os.fspath(value) if is_path(value) and not paired else str(key), points


def _from_files(source: Any, options: ReadOptions) -> Iterator[tuple[str, np.ndarray]]:
    listing, found, notes = walk(source), False, {""}
    for cause in listing.unreadable.values():
        raise ArgumentError(cause)
    for file in listing.files:
        try:
            for item in read_file(listing.root / file.name, replace(options, walking=listing.walked)):
                for note in {item.note, "rows with NaN or infinity were dropped" if item.dropped else ""} - notes:
                    notes.add(note)
                    logging.getLogger("cloudindex").warning("%s: %s.", printable(file.name), note)
                found = True
                yield file.id_of(item.key), item.points
        except SideFileError:
            if not listing.walked:
                raise
    if not found:
        raise no_clouds(source)
