"""The clouds in a stack of arrays, and among arrays with keys, as in .npz and HDF5 files."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.flags import option
from cloudindex.readers.base import MAX_FILE, Malformed, NotACloud, ReadOptions, check_declared_count
from cloudindex.readers.column_names import is_extra, named_axes
from cloudindex.readers.columns import FEW
from cloudindex.readers.siblings import MOST_SIBLINGS, judge_siblings
from cloudindex.readers.side_data import FACE_WORD, Candidate, Finding, as_faces, is_whole, judge
from cloudindex.readers.table import Faces, Table, array_table

# The first of these keys that a file has holds its cloud, and the other arrays are left out.
CLOUD_KEYS = (
    *("points", "pointcloud", "point_cloud", "pointclouds", "xyz", "clouds", "cloud", "pc", "data"),
    *("vertices", "pos", "coords", "coord", "positions"),
)
SIDE_KEYS = ("faces", "faceid", "pid", "transform", "pose", "rotation", "matrix", "bbox", "features")
MATRIX_KEY = re.compile(
    r"(^|_)(mat(rix|rices)?|poses?|transforms?|rot(ations?)?|[ie][nx]trinsics?|cam(era)?s?|b?boxes|bbox|k|rt?)(_|\d*$)"
)
READ_BYTES = 1 << 24
JUDGED_ROWS = 1024  # Enough to tell the range and the length of an array's vectors.
WIDEST_IMAGE = 1 << 13
LISTED = 6  # Keys that a note names.


class StoredArray(NamedTuple):
    """An array not yet read. `rows(start, end)` reads along its first axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    may_be_image: bool = True


def held(array: np.ndarray) -> StoredArray:
    """An array in memory, as a stored one."""
    return StoredArray(array.shape, array.dtype, lambda start, end: array[start:end])


def holds_clouds(source: StoredArray) -> bool:
    """Whether its shape and type are those of a cloud, or of a stack."""
    if source.dtype.names:
        return len(source.shape) in (1, 2)
    return source.dtype.kind in "fiu" and len(source.shape) in (2, 3)


def stacked_tables(source: StoredArray, options: ReadOptions, key: str = "") -> Iterator[Table]:
    """One cloud, or a stack by row."""
    shape = source.shape
    stacked = len(source.shape) == 3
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
        yield array_table(source.rows(0, shape[0]).reshape(-1, shape[2]), key)
        return
    if not stacked:
        yield array_table(source.rows(0, shape[0]), key)
        return
    if shape[2] == 3 and shape[0] > 1 and shape[1] < WIDEST_IMAGE and source.may_be_image:
        options.notes.append(
            f"an array of (H, W, 3) was read as a stack of H clouds; for an organised scan, set {option('organised')}"
        )
    step = max(READ_BYTES // size, 1)
    for start in range(0, shape[0], step):
        for row, array in enumerate(source.rows(start, min(start + step, shape[0])), start):
            yield array_table(array, f"{key}/{row}" if key else str(row))


def keyed_tables(sources: dict[str, StoredArray], options: ReadOptions) -> Iterator[Table]:
    """The clouds among some arrays, without their side data."""
    if options.walking and {"points", "occupancies"} <= sources.keys():
        raise NotACloud("it holds samples of a volume with their occupancies, not of a surface")
    cloudy = {key: sources[key] for key in sorted(sources) if holds_clouds(sources[key])}
    asked = _asked_keys(cloudy, options)
    groups = _axis_groups(sources)
    if not asked and ("" in groups or (groups and not _usual_key(cloudy))):
        yield from _axis_tables(groups, sources, options)
        return
    by_name = _by_name(cloudy)
    keys = asked or _without_side_data(cloudy, by_name, options)
    if not keys:
        raise NotACloud(f"none of its arrays ({', '.join(sorted(sources)[:10])}) is a cloud or a stack")
    # An id has the key wherever the names alone leave a choice, so that it does not depend on the values.
    with_keys = len(keys) > 1 or len(by_name) > 1
    left_out = defaultdict[str, dict[str, StoredArray]](dict)
    for key in sorted(sources.keys() - set(keys)):
        if key in cloudy or FACE_WORD.fullmatch(_leaf(key)):
            left_out[_group(key)][key] = sources[key]
    for key in keys:
        source = sources[key]._replace(may_be_image=not re.search(r"^data$|(cloud|pcd?)s$", _leaf(key)))
        beside = left_out[_group(key)]
        faces = _faces_among(beside, _candidate(key, source, ReadOptions()), options) if beside else None
        for table in stacked_tables(source, options, key if with_keys else ""):
            yield replace(table, faces=faces, chosen_by_key=bool(asked))


def _group(key: str) -> str:
    return key.rpartition("/")[0]


def _leaf(key: str) -> str:
    return key.rpartition("/")[2].lower()


def _asked_keys(cloudy: dict[str, StoredArray], options: ReadOptions) -> list[str]:
    """The arrays that `columns` names, if it names arrays."""
    if not isinstance(options.columns, list):
        return []
    names = {name.lower() for name in options.columns if isinstance(name, str)}
    found = [key for key in cloudy if _leaf(key) in names or key.lower() in names]
    return [] if len(found) == 3 and named_axes([_leaf(key) for key in found]) else found


def _axis_groups(sources: dict[str, StoredArray]) -> dict[str, dict[str, StoredArray]]:
    """The groups that hold a cloud as three arrays, x, y and z, each with all its arrays of their shape."""
    groups: dict[str, dict[str, StoredArray]] = defaultdict(dict)
    for key, source in sources.items():
        group, _, leaf = key.rpartition("/")
        if source.dtype.kind in "fiu" and len(source.shape) in (1, 2):
            groups[group][leaf] = source
    found = {}
    for group, members in sorted(groups.items()):
        axes = [list(members.values())[place] for place in named_axes(list(members)) or []]
        # Three tables with few columns are clouds that happen to have these names.
        if len(axes) == 3 and len({axis.shape for axis in axes}) == 1 and (axes[0].shape[1:] or (FEW + 1,))[0] > FEW:
            found[group] = {leaf: member for leaf, member in members.items() if member.shape == axes[0].shape}
    return found


def _axis_tables(
    groups: dict[str, dict[str, StoredArray]], sources: dict[str, StoredArray], options: ReadOptions
) -> Iterator[Table]:
    groups = {"": groups[""]} if "" in groups else groups
    for group, members in groups.items():
        table = _axis_table(members, group if len(groups) > 1 else "")
        beside = {key: one for key, one in sources.items() if _group(key) == group and FACE_WORD.fullmatch(_leaf(key))}
        if beside:
            points = table.read(named_axes(list(members)) or [])
            table = replace(table, faces=_faces_among(beside, Candidate("vertices", points.shape, points), options))
        yield table


def _axis_table(members: dict[str, StoredArray], key: str) -> Table:
    arrays = list(members.values())
    check_declared_count(math.prod(arrays[0].shape), MAX_POINTS, "points")

    def read(places: list[int]) -> np.ndarray:
        return np.stack([arrays[place].rows(0, arrays[place].shape[0]).ravel() for place in places], axis=1)

    return Table(len(arrays), read, names=list(members), key=key)


def _usual_key(cloudy: dict[str, StoredArray]) -> str:
    leaves = set(map(_leaf, cloudy))
    if "neg" in leaves:  # As in samples of a signed distance, where "pos" is no position.
        leaves.discard("pos")
    return next((name for name in CLOUD_KEYS if name in leaves), "")


def _has_side_key(key: str, source: StoredArray) -> bool:
    leaf = _leaf(key)
    small = source.shape[-2:] in ((3, 3), (3, 4), (4, 4)) or "bbox" in leaf or "boxes" in leaf
    # Short keys such as a, b, c are clouds' names, not colours.
    return leaf in SIDE_KEYS or (len(leaf) > 2 and is_extra(leaf)) or bool(small and MATRIX_KEY.search(leaf))


def _by_name(cloudy: dict[str, StoredArray]) -> list[str]:
    """The keys that are left once those are gone whose meaning is settled by custom."""
    usual = _usual_key(cloudy)
    return [key for key, source in cloudy.items() if not _has_side_key(key, source) and usual in ("", _leaf(key))]


def _without_side_data(cloudy: dict[str, StoredArray], by_name: list[str], options: ReadOptions) -> list[str]:
    open_to_doubt = {key: source for key, source in cloudy.items() if not _has_side_key(key, source)}
    usual = _usual_key(cloudy)
    # The key "data" says too little to outweigh the values.
    findings = find_side_data(open_to_doubt, options) if usual in ("", "data") else {}
    side = {key for key, finding in findings.items() if finding.is_side}
    keys = [key for key in by_name if key not in side] or [key for key in open_to_doubt if key not in side]
    if left := sorted(open_to_doubt.keys() - set(keys)):
        options.notes.append(
            f"{_listed(keys, {})} taken, and {_listed(left, findings)} left out; to choose, "
            f"name arrays in {option('columns')}"
        )
    if doubts := [key for key in keys if key in findings]:
        options.notes.append(
            f"{_listed(doubts, findings)} taken as a cloud, but may be side data; to choose, "
            f"name arrays in {option('columns')}"
        )
    return keys


def _listed(keys: list[str], findings: dict[str, Finding]) -> str:
    names = [f"{key!r} (like {findings[key].looks_like})" if key in findings else repr(key) for key in keys[:LISTED]]
    return ", ".join(names) + " and more" * (len(keys) > LISTED) + (" was" if len(keys) == 1 else " were")


def find_side_data(arrays: dict[str, StoredArray], options: ReadOptions) -> dict[str, Finding]:
    """A finding for each array that is not plainly a cloud."""
    if len(arrays) > MOST_SIBLINGS:
        found = judge_siblings({key: key for key in arrays}, lambda key: _candidate(key, arrays[key], options), arrays)
        return {key: finding for key, (_, finding) in found.items()}
    if len(arrays) < 2:
        return {}
    seen = {key: candidate for key, source in arrays.items() if (candidate := _candidate(key, source, options))}
    return {key: finding for key, finding in zip(seen, judge(list(seen.values())), strict=True) if finding}


def _candidate(key: str, source: StoredArray, options: ReadOptions) -> Candidate | None:
    shape = source.shape
    if source.dtype.names or 0 in shape or math.prod(shape[-2:]) * source.dtype.itemsize > MAX_FILE:
        return None
    values = source.rows(0, 1)[0] if len(shape) == 3 else source.rows(0, min(shape[0], JUDGED_ROWS))
    if len(values) < shape[-2] and is_whole(values):
        values = source.rows(0, shape[0])
    if options.columns == "transposed":
        values = (values if len(values) == shape[-2] else source.rows(0, shape[0])).T
        shape = (*shape[:-2], shape[-1], shape[-2])
    values = values[np.isfinite(values).all(axis=1)]
    return Candidate(key, shape, values) if len(values) else None


def _faces_among(beside: dict[str, StoredArray], vertices: Candidate | None, options: ReadOptions) -> Faces | None:
    """A cloud's faces, if they are among the arrays beside it."""
    if vertices is None or len(beside) > MOST_SIBLINGS or vertices.shape[-1] > FEW:
        return None
    for key, source in beside.items():
        is_named = bool(FACE_WORD.fullmatch(_leaf(key))) and source.dtype.kind in "fiu" and 0 not in source.shape
        indices: Candidate | None
        if is_named and len(source.shape) == 1 and source.shape[0] * source.dtype.itemsize <= MAX_FILE:
            indices = Candidate(_leaf(key), (*source.shape, 1), source.rows(0, source.shape[0]))
        elif not (len(source.shape) == 2 and (indices := _candidate(_leaf(key), source, ReadOptions()))):
            continue
        if faces := as_faces(indices, vertices):
            return faces
        if is_named and len(_leaf(key)) > 1:
            options.notes.append(f"its {key!r} do not fit its points as faces, so only the points were taken")
    return None
