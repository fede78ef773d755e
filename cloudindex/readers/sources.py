"""The many ways to hand over one cloud, or several."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.cloud import as_array
from cloudindex.base.options import is_path
from cloudindex.base.text import warn
from cloudindex.errors import ArgumentError
from cloudindex.readers.base import Cloud, Malformed, ReadOptions, load_it_yourself
from cloudindex.readers.columns import choose_columns
from cloudindex.readers.door import Remarks, admit
from cloudindex.readers.files import PICKLES, READERS, read_one
from cloudindex.readers.folders.filters import chosen_items
from cloudindex.readers.folders.reading import clouds_of
from cloudindex.readers.folders.survey import survey
from cloudindex.readers.folders.tally import Tally
from cloudindex.readers.folders.walk import Listing
from cloudindex.readers.keyed import MOST_BESIDE, doubts_among
from cloudindex.readers.objects import is_frame, is_geometry, is_mesh_pair, table_of
from cloudindex.readers.side_data import FEW_ROWS
from cloudindex.readers.stacks import held, holds_clouds
from cloudindex.readers.table import HEAD_ROWS, array_table


def no_clouds(where: Any, cause: str = "") -> ArgumentError:
    """The error for a source that gave nothing."""
    remedy = cause or f"Check the path, and any globs that choose files. These formats are read: {' '.join(READERS)}."
    return ArgumentError(f"{where} has no clouds. {remedy}")


def take_cloud(value: Any, name: str, options: ReadOptions) -> Cloud:
    """The one cloud of a file or of an object, with what was decided for it."""
    if isinstance(value, Cloud):
        return value
    if is_path(value):
        return read_one(value, options)
    options = replace(options, in_memory=True, notes=[])
    try:
        with np.errstate(all="ignore"):  # Bad values are refused by name.
            return admit(table_of(value, name, options), name, options)
    except Malformed as error:
        raise ArgumentError(f"{name} cannot be used: {error}") from None


def whole_cloud(value: Any, name: str, options: ReadOptions, remarks: Remarks | None = None) -> Cloud:
    """Like `take_cloud`, and what was decided is logged."""
    cloud = take_cloud(value, name, options)
    (remarks or Remarks()).log(os.fspath(value) if is_path(value) else name, cloud)
    return cloud


def one_cloud(value: Any, name: str, options: ReadOptions, remarks: Remarks | None = None) -> np.ndarray:
    """Only its points."""
    return whole_cloud(value, name, options, remarks).points


def columns_of_streamed(array: Any, name: str, options: ReadOptions) -> list[int]:
    """The coordinates of an array that is too large to load, by its first rows. What was decided is logged."""
    options = replace(options, in_memory=True, notes=[])
    head = as_array(array[:HEAD_ROWS], name)
    places = choose_columns(array_table(head), options)
    Remarks().log(name, Cloud(head, notes=tuple(options.notes)))
    return places


def is_one_object(source: Any) -> bool:
    """Whether it is a frame, a mesh or the like, which can be iterated but holds one cloud."""
    if isinstance(source, Mapping):
        return "vertices" in source and ("faces" in source or "triangles" in source)
    return is_frame(source) or is_geometry(source) or is_mesh_pair(source)


def items_of(source: Any, name: str, expected: str) -> Iterator[Any]:
    """The items of an argument that must hold several clouds. Those of a mapping or of grouped frames have ids."""
    if is_frame(source) or is_geometry(source):
        raise ArgumentError(f"{name} is a single {type(source).__name__}. Give {expected}.")
    if len(getattr(source, "shape", ())) == 2:
        raise ArgumentError(f"{name} is a single cloud, of shape {tuple(source.shape)}. Put it in a list.")
    if isinstance(source, Mapping):
        _warn_of_side_data(source, name)
        return iter(source.items())
    try:
        return map(_with_group_as_id, iter(source))
    except TypeError:
        raise ArgumentError(f"{name} is a {type(source).__name__}. Give {expected}.") from None


def with_labels(source: Any) -> Any:
    """A pandas Series as pairs of its labels and its values, which iterating would part. Anything else as it is."""
    is_series = hasattr(source, "iloc") and not is_frame(source)
    return [(str(label), value) for label, value in source.items()] if is_series else source


def _with_group_as_id(entry: Any) -> Any:
    """Grouping a frame gives pairs of a key and a frame. A key may be a number, or a tuple with one for each column."""
    if isinstance(entry, tuple) and len(entry) == 2 and is_frame(entry[1]) and not is_frame(entry[0]):
        return "/".join(map(str, entry[0] if isinstance(entry[0], tuple) else entry[:1])), entry[1]
    return entry


def _warn_of_side_data(source: Mapping[Any, Any], name: str) -> None:
    """Each key of a mapping was given as an id, so nothing is left out."""
    if not isinstance(source, dict | np.lib.npyio.NpzFile):  # Any other may compute its values when asked.
        return
    arrays = {str(key): held(value) for key, value in islice(source.items(), MOST_BESIDE) if type(value) is np.ndarray}
    tables = {key: one for key, one in arrays.items() if holds_clouds(one) and one.shape[-2:][0] > FEW_ROWS}
    for key, doubt in islice(doubts_among(tables).items(), 1):
        message = f"{name}[{key!r}] was taken as a cloud, but looks like {doubt}. If so, leave it out."
        warn(message)


def named_clouds(
    source: Any, name: str, options: ReadOptions, include: Sequence[str] = (), exclude: Sequence[str] = ()
) -> Iterator[tuple[str, np.ndarray]]:
    """Checked clouds with their ids or positions, from a folder, file, mapping, list or (n, points, d) array."""
    return ((cloud.key, cloud.points) for cloud in keyed_clouds(source, name, options, include, exclude))


def keyed_clouds(
    source: Any,
    name: str,
    options: ReadOptions,
    include: Sequence[str],
    exclude: Sequence[str],
    paths_as_ids: bool = True,
) -> Iterator[Cloud]:
    """The same, with each id as its cloud's key. Without `paths_as_ids`, the files of a list are numbered too."""
    if is_path(source):
        yield from _from_files(source, options, include, exclude)
        return
    remarks = Remarks()
    ids = list(map(str, source)) if isinstance(source, Mapping) else None
    for cloud_id, (key, value) in chosen_items(_entries(source, name, paths_as_ids), include, exclude, ids, name):
        cloud = whole_cloud(value, f"{name}[{key!r}]", options, remarks)
        # A copy, since a generator may fill the same buffer again while this cloud is still in use.
        is_row, path = ids is None and isinstance(key, int), Path(value) if is_path(value) else None
        yield Cloud(cloud.points.copy(), cloud_id, is_row=is_row, mesh=cloud.mesh, path=path)


def _entries(source: Any, name: str, paths_as_ids: bool) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """Each id, with the key or position that it has in the source, and its cloud as it was given."""
    for position, entry in enumerate(items_of(source, name, "a folder, a list of clouds or an (n, points, d) array")):
        is_pair = isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str)
        paired = is_pair or isinstance(source, Mapping)
        key, value = entry if paired else (position, entry)
        yield os.fspath(value) if paths_as_ids and is_path(value) and not paired else str(key), (key, value)


def _from_files(source: Any, options: ReadOptions, include: Sequence[str], exclude: Sequence[str]) -> Iterator[Cloud]:
    found = survey(source, options, include, exclude)
    remarks = Remarks()
    anything = False
    listing = found.listing
    for cause in listing.unreadable.values():
        raise ArgumentError(cause)
    for doubt in found.doubts:
        warn(doubt)
    tally = Tally()
    for file in listing.files:
        source_file = file.fetch(listing.root)
        for cloud in clouds_of(
            file, source_file, found.options, tally, found.dimension, strict=True, any_dimension=True
        ):
            anything = True
            points, path = remarks.log(file.name, cloud), listing.root / (file.archive or file.name)
            yield Cloud(points, file.id_of(cloud.key), is_row=cloud.is_row, mesh=cloud.mesh, path=path)
    skipped = (f"Skipped: {cause}" for cause in tally.skipped.values())
    for warning in [*skipped, *tally.side_data_warnings([file.name for file in listing.files])]:
        warn(warning)
    if not anything:
        raise no_clouds(source, why_empty(listing))


def why_empty(listing: Listing) -> str:
    """The cause, if a source has only broken archives or pickles to offer."""
    for name in listing.passed_over:
        if (suffix := os.path.splitext(name)[1].lower()) in PICKLES:
            remedy = load_it_yourself(f"*{suffix}", PICKLES[suffix])
            return f"Its {suffix} files are pickles, which are never loaded. {remedy}"
    return next(iter(listing.unreadable.values()), "")
