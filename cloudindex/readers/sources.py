"""The many ways to hand over several clouds."""

import logging
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cloudindex.base.cloud import as_cloud
from cloudindex.base.options import is_path
from cloudindex.base.text import printable
from cloudindex.errors import ArgumentError, MissingExtraError, ReadError
from cloudindex.readers.base import ReadOptions, load_it_yourself
from cloudindex.readers.files import PICKLES, READERS, SideFileError, read_file, read_one
from cloudindex.readers.survey import survey
from cloudindex.readers.walk import Listing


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
    found, anything, notes = survey(source, options), False, {""}
    listing, log = found.listing, logging.getLogger("cloudindex")
    for cause in listing.unreadable.values():
        raise ArgumentError(cause)
    for file in listing.files:
        try:
            for item in read_file(file.fetch(listing.root), found.options):
                if file.optional and item.points.shape[1] != found.dimension:
                    raise ReadError(f"{listing.root / file.name} is not {found.dimension}-D.")
                for note in sorted(
                    {*item.notes, "rows with NaN or infinity were dropped" if item.dropped else ""} - notes
                ):
                    notes.add(note)
                    log.warning("%s: %s.", printable(file.name), note)
                anything = True
                yield file.id_of(item.key), item.points
        except (ReadError, MissingExtraError) as error:
            if isinstance(error, SideFileError) and listing.walked:
                continue
            if not file.optional:
                raise
            log.warning("Skipped: %s", printable(str(error)))
    if not anything:
        raise no_clouds(source, why_empty(listing))


def why_empty(listing: Listing) -> str:
    """The cause, if a source has only broken archives or pickles to offer."""
    for name in listing.passed_over:
        if (suffix := os.path.splitext(name)[1].lower()) in PICKLES:
            remedy = load_it_yourself(f"*{suffix}", PICKLES[suffix])
            return f"Its {suffix} files are pickles, which are never loaded. {remedy}"
    return next(iter(listing.unreadable.values()), "")
