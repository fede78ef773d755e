"""The clouds in an array that is read piece by piece: one cloud, a stack, or a stack of stacks."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.flags import option
from cloudindex.readers.base import MAX_FILE, Malformed, NotACloud, ReadOptions, check_declared_count
from cloudindex.readers.columns import FEW
from cloudindex.readers.table import Table, array_table

LENGTH_KEYS = ("lengths", "data_num", "num_points", "n_points", "npoints")
READ_BYTES = 1 << 24
WIDEST_IMAGE = 1 << 13


class StoredArray(NamedTuple):
    """An array not yet read. `rows(start, end)` reads along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    may_be_image: bool = True

    def whole(self) -> np.ndarray:
        return self.rows(0, self.shape[0])


def held(array: np.ndarray) -> StoredArray:
    """An array in memory, as a stored one."""
    return StoredArray(array.shape, array.dtype, lambda start, end: array[start:end])


def holds_clouds(source: StoredArray) -> bool:
    """Whether its shape and type are those of a cloud, or of a stack."""
    if source.dtype.names:
        return len(source.shape) in (1, 2)
    return source.dtype.kind in "fiu" and len(source.shape) in (2, 3)


def rows_of(source: StoredArray) -> Iterator[np.ndarray]:
    """Each row of a stack, read a few at a time, or else the whole array."""
    count = source.shape[0]
    if len(source.shape) < 3:
        yield source.whole()
        return
    step = max(READ_BYTES // max(math.prod(source.shape[1:]) * source.dtype.itemsize, 1), 1)
    for start in range(0, count, step):
        yield from source.rows(start, min(start + step, count))


def stacked_tables(
    source: StoredArray, options: ReadOptions, key: str = "", lengths: Mapping[str, np.ndarray] | None = None
) -> Iterator[Table]:
    """One cloud, or a stack by row. `lengths` are arrays with a whole number for each row."""
    shape = source.shape
    stacked = len(shape) == 3
    if not holds_clouds(source):
        cause = f"it holds an array of {source.dtype} with shape {shape}, not (points, dimensions) numbers"
        labels = len(shape) < 2 and source.dtype.kind != "f"
        raise NotACloud(cause) if labels else Malformed(cause, "Save one cloud, or a stack of them.")
    if 0 in shape:
        raise Malformed(f"it is empty: its shape is {shape}", "A cloud needs at least one point.")
    one_column_wanted = options.columns in ("all", "transposed", 1, [0])
    if options.walking and shape[-1] == 1 and source.dtype.kind in "iu" and not one_column_wanted:
        raise NotACloud("it is a single column of integers, like labels")
    size = math.prod(shape[stacked:]) * source.dtype.itemsize
    if size > MAX_FILE or shape[stacked] > MAX_POINTS:
        raise Malformed(f"a cloud of shape {shape[stacked:]} is above the limits", "Split or thin it.")
    if stacked and options.organised:
        check_declared_count(shape[0] * shape[1], MAX_FILE // source.dtype.itemsize // shape[2], "points")
        yield array_table(source.whole().reshape(-1, shape[2]), key)
        return
    if not stacked:
        yield array_table(source.whole(), key)
        return
    if shape[2] == 3 and shape[0] > 1 and shape[1] < WIDEST_IMAGE and source.may_be_image:
        options.notes.append(
            f"an array of (H, W, 3) was read as a stack of H clouds; for an organised scan, set {option('organised')}"
        )
    for row, array in enumerate(rows_of(source)):
        for name, counts in (lengths or {}).items():
            array = _without_padding(array, name, int(counts[row]), options)
        yield replace(array_table(array, f"{key}/{row}" if key else str(row)), is_row=True)


def nested_tables(
    source: StoredArray, options: ReadOptions, key: str, lengths: Mapping[str, np.ndarray]
) -> Iterator[Table]:
    """The same for an array that may have a fourth axis, such as sequences of frames."""
    if len(source.shape) < 4:
        yield from stacked_tables(source, options, key, lengths)
        return
    for row, stack in enumerate(rows_of(source)):
        own = {name: counts[row] for name, counts in lengths.items()}
        yield from stacked_tables(held(stack)._replace(may_be_image=False), options, f"{key}/{row}".lstrip("/"), own)


def _without_padding(array: np.ndarray, name: str, length: int, options: ReadOptions) -> np.ndarray:
    """Rows are cut off only if they hold no point of their own: they are one filler, or repeat the earlier rows."""
    is_transposed = options.columns == "transposed" or array.shape[0] <= FEW < length < array.shape[1]
    points = array.T if is_transposed else array
    if not 0 <= length < len(points):
        return array
    is_filler = ((points == points[-1, 0]) | np.isnan(points)).all(axis=1)
    is_padding = is_filler[length:].all() and (name in LENGTH_KEYS or not is_filler[length - 1])
    if name in LENGTH_KEYS and not is_padding:
        is_padding = set(map(tuple, points[length:].tolist())) <= set(map(tuple, points[:length].tolist()))
        if not is_padding:
            options.notes.append(f"the rows after its {name!r} were kept, since they are not padding")
    if not is_padding:
        return array
    return array[:, :length] if is_transposed else array[:length]
