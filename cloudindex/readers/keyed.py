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
from cloudindex.readers.faces import is_whole, mesh_faces
from cloudindex.readers.side_data import BY_NAME_AND_VALUES, FEW_ROWS, doubt_by_values, kinds_named, named_doubt
from cloudindex.readers.table import HEAD_ROWS, Faces, Table, array_table

# The first of these keys that a file has holds its cloud, and the other arrays are left out.
CLOUD_KEYS = (
    *("points", "pointcloud", "point_cloud", "pointclouds", "xyz", "clouds", "cloud", "pc", "data"),
    *("vertices", "pos", "coords", "coord", "positions"),
)
SIDE_KEYS = ("faces", "faceid", "pid", "transform", "pose", "rotation", "matrix", "bbox", "features")
MATRIX_KEY = re.compile(
    r"(^|_)(mat(rix|rices)?|poses?|transforms?|rot(ations?)?|[ie][nx]trinsics?|cam(era)?s?|b?boxes|bbox|k|rt?)(_|\d*$)"
)
FACE_KEY = re.compile(r"f|faces?|tri(angle)?s?|quads?|polygons?")
LENGTH_KEYS = ("lengths", "data_num", "num_points", "n_points", "npoints")
READ_BYTES = 1 << 24
MOST_BESIDE = 16  # Arrays among which a cloud's faces or lengths are looked for. More are a collection.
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


def _clouds_in(source: StoredArray) -> Iterator[np.ndarray]:
    """Each row of a stack, read a few at a time, or else the whole array."""
    count = source.shape[0]
    if len(source.shape) < 3:
        yield source.rows(0, count)
        return
    step = max(READ_BYTES // max(math.prod(source.shape[1:]) * source.dtype.itemsize, 1), 1)
    for start in range(0, count, step):
        yield from source.rows(start, min(start + step, count))


def stacked_tables(
    source: StoredArray, options: ReadOptions, key: str = "", lengths: dict[str, np.ndarray] | None = None
) -> Iterator[Table]:
    """One cloud, or a stack by row. `lengths` are arrays with a whole number for each row."""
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
    for row, array in enumerate(_clouds_in(source)):
        for name, counts in (lengths or {}).items():
            array = _without_padding(array, name, int(counts[row]), options)
        yield replace(array_table(array, f"{key}/{row}" if key else str(row)), is_row=True)


def _without_padding(array: np.ndarray, name: str, length: int, options: ReadOptions) -> np.ndarray:
    """A number is a cloud's length if its name says so, or if just the rows from there on are all the same filler."""
    is_transposed = options.columns == "transposed" or array.shape[0] <= FEW < length < array.shape[1]
    points = array.T if is_transposed else array
    if not 0 <= length < len(points):
        return array
    is_filler = (points == points[-1, 0]).all(axis=1)
    if _leaf(name) not in LENGTH_KEYS and not (is_filler[length:].all() and not is_filler[length - 1]):
        return array
    return array[:, :length] if is_transposed else array[:length]


def keyed_tables(sources: dict[str, StoredArray], options: ReadOptions) -> Iterator[Table]:
    """The clouds among some arrays. What is left out goes to the options' `left_out`."""
    if options.walking and {"points", "occupancies"} <= sources.keys() and sources["occupancies"].dtype.kind != "f":
        raise NotACloud("it holds samples of a volume with their occupancies, not of a surface")
    cloudy = {key: sources[key] for key in sorted(sources) if holds_clouds(sources[key]) or _is_deep(sources[key])}
    asked = _asked_keys(cloudy, options)
    groups = _axis_groups(sources)
    if not asked and ("" in groups or (groups and not _usual_key(cloudy))):
        yield from _axis_tables(groups, sources, options)
        return
    usual = _usual_key(cloudy)
    keys = asked or _chosen_keys(cloudy, usual, options)
    if not keys:
        raise NotACloud(f"none of its arrays ({', '.join(sorted(sources)[:10])}) is a cloud or a stack")
    # The file's own id goes to its only array whose name says nothing against it, so that no value changes an id.
    plain = [key for key, one in cloudy.items() if usual in ("", _leaf(key)) and not _has_side_key(key, one)]
    plain = [key for key in plain if usual or key in keys or not _is_deep(cloudy[key])]
    bare = plain[0] if len(plain) == 1 and len(asked) < 2 else None
    members = defaultdict[str, dict[str, StoredArray]](dict)
    for key in sorted(sources):
        members[_group(key)][key] = sources[key]
    doubts = _doubts({key: cloudy[key] for key in keys}, plain) if len(keys) > 1 and not (asked or usual) else {}
    # The first cloud stands for the file when an index's dimension is chosen.
    for key in sorted(keys, key=lambda key: key in doubts):
        source = cloudy[key]._replace(may_be_image=not re.search(r"^data$|(cloud|pcd?)s$", _leaf(key)))
        beside = members[_group(key)] if len(members[_group(key)]) <= MOST_BESIDE else {}
        beside = {other: one for other, one in beside.items() if other != key}
        may_be_mesh = len(source.shape) > 1 and source.shape[-1] <= FEW
        faces = _faces_among(beside, source.shape[-2], options) if may_be_mesh else None
        reading = replace(options, walking=False) if key in doubts else options
        for table in _tables_of(source, reading, "" if key == bare or (bare and asked) else key, beside):
            yield replace(
                table, faces=faces, chosen_by_key=bool(asked), doubt=doubts.get(key, ""), is_named=bool(usual)
            )


def _tables_of(source: StoredArray, options: ReadOptions, key: str, beside: dict[str, StoredArray]) -> Iterator[Table]:
    """An array's clouds, each cut to its length if that is beside it."""
    stacks = source.shape[:-2]
    lengths = {
        name: one.rows(0, one.shape[0]).reshape(stacks)
        for name, one in beside.items()
        if stacks and one.shape in (stacks, (*stacks, 1)) and one.dtype.kind in ("fiu" if name in LENGTH_KEYS else "iu")
    }
    lengths = {name: counts for name, counts in lengths.items() if np.isfinite(counts).all() and is_whole(counts)}
    if len(source.shape) < 4:
        yield from stacked_tables(source, options, key, lengths)
        return
    for row, stack in enumerate(_clouds_in(source)):
        own = {name: counts[row] for name, counts in lengths.items()}
        inner = held(stack)._replace(may_be_image=False)
        yield from stacked_tables(inner, options, f"{key}/{row}" if key else str(row), own)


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
        beside = {key: one for key, one in sources.items() if _group(key) == group and FACE_KEY.fullmatch(_leaf(key))}
        yield replace(table, faces=_faces_among(beside, math.prod(next(iter(members.values())).shape), options))


def _axis_table(members: dict[str, StoredArray], key: str) -> Table:
    arrays = list(members.values())
    check_declared_count(math.prod(arrays[0].shape), MAX_POINTS, "points")

    def read(places: list[int]) -> np.ndarray:
        return np.stack([arrays[place].rows(0, arrays[place].shape[0]).ravel() for place in places], axis=1)

    return Table(len(arrays), read, names=list(members), key=key)


def _usual_key(cloudy: dict[str, StoredArray]) -> str:
    leaves = {_leaf(key): source for key, source in cloudy.items()}
    if "neg" in leaves:  # As in samples of a signed distance, where "pos" is no position.
        leaves.pop("pos", None)
    if "data" in leaves and leaves["data"].shape[-1] > FEW:  # That name says too little to outweigh three columns.
        spatial = [key for key, one in cloudy.items() if _likeness(one)[:2] == (True, True)]
        if not all(_has_side_key(key, cloudy[key]) for key in spatial):
            del leaves["data"]
    return next((name for name in CLOUD_KEYS if name in leaves), "")


def _is_deep(source: StoredArray) -> bool:
    """Whether it may be a stack of stacks, such as sequences of frames."""
    return source.dtype.kind in "fiu" and len(source.shape) == 4 and source.shape[3] <= FEW and source.shape[2] > 4


def _likeness(source: StoredArray) -> tuple[bool, bool, int]:
    """Greater for the array that is more like a cloud."""
    rows = source.shape[-2] if len(source.shape) > 1 else source.shape[0]
    return rows > FEW_ROWS, source.shape[-1] == 3, rows


def _has_side_key(key: str, source: StoredArray) -> bool:
    leaf = _leaf(key)
    small = source.shape[-2:] in ((3, 3), (3, 4), (4, 4)) or "bbox" in leaf or "boxes" in leaf
    # Short keys such as a, b, c are clouds' names, not colours.
    return leaf in SIDE_KEYS or (len(leaf) > 2 and is_extra(leaf)) or bool(small and MATRIX_KEY.search(leaf))


def _chosen_keys(cloudy: dict[str, StoredArray], usual: str, options: ReadOptions) -> list[str]:
    """The arrays that are named as the cloud, or else all that are no side data."""
    reasons = {}
    if usual:
        reasons = {key: f"{usual!r} is the cloud" for key in cloudy if _leaf(key) != usual}
    for key, source in {} if usual else cloudy.items():
        if 0 in source.shape and len(cloudy) > 1:
            reasons[key] = "it is empty"
        elif _is_deep(source):
            # Beside a value for each of its clouds, that would be taken for the clouds.
            if len(cloudy) == 1 or any(one.shape[:-1] == source.shape[:2] for one in cloudy.values()):
                raise Malformed(
                    f"its array {key!r} has four axes, {source.shape}",
                    f"Name the array of clouds in {option('columns')}.",
                )
            reasons[key] = "it has four axes"
        elif kind := _side_kind(key, cloudy):
            reasons[key] = f"{kind}, {BY_NAME_AND_VALUES}"
    options.left_out.update(reasons)
    unexpected = [key for key in reasons if not (_has_side_key(key, cloudy[key]) or BY_NAME_AND_VALUES in reasons[key])]
    if unexpected:
        listed = ", ".join(map(repr, unexpected[:LISTED])) + " and more" * (len(unexpected) > LISTED)
        options.notes.append(
            f"left out {listed}, since {reasons[unexpected[0]]}; to choose, name arrays in {option('columns')}"
        )
    return [key for key in cloudy if key not in reasons]


def _side_kind(key: str, cloudy: dict[str, StoredArray]) -> str:
    """What an array holds, if both its name and its values say so."""
    source = cloudy[key]
    kinds = kinds_named(key)
    is_named_faces = bool(FACE_KEY.fullmatch(_leaf(key))) and len(source.shape) == 2
    if not (kinds or is_named_faces) or source.dtype.names or math.prod(source.shape[-2:]) > MAX_POINTS:
        return ""
    if is_named_faces:
        counts = {one.shape[-2] for other, one in cloudy.items() if other != key and one.shape[1:]}
        array = source.rows(0, source.shape[0])
        if any(mesh_faces(array, count, is_named=True) for count in counts if count >= array.max()):
            return "faces"
    return next((kind.name for kind in kinds if all(map(kind.fits, _clouds_in(source)))), "")


def _doubts(arrays: dict[str, StoredArray], plain: list[str]) -> dict[str, str]:
    """What some of a file's arrays may be instead of clouds. The one that is most like a cloud never is in doubt."""
    by_leaf = dict[str, str]()
    for key, source in arrays.items():
        if _leaf(key) not in by_leaf and len(by_leaf) < MOST_BESIDE and not source.dtype.names:
            head = (
                next(_clouds_in(source)) if len(source.shape) == 3 else source.rows(0, min(source.shape[0], HEAD_ROWS))
            )
            head = head[np.isfinite(head).all(axis=1)]
            by_leaf[_leaf(key)] = (named_doubt(key, head, head.shape[1]) or doubt_by_values(head)) if len(head) else ""
    own = {key: by_leaf.get(_leaf(key), "") for key in arrays}
    own |= {key: own[key] or "side data" for key in arrays.keys() - set(plain)}
    best = max(arrays, key=lambda key: (*_likeness(arrays[key])[:2], not own[key], _likeness(arrays[key])))
    shape = arrays[best].shape
    for key, source in arrays.items():
        is_per_cloud = len(shape) == 3 and source.shape == (shape[0], shape[2])
        are_channels_first = source.shape[-2:-1] == shape[-2:-1] == (3,)
        if not (source.dtype.names or are_channels_first) and (source.shape[-1] != shape[-1] or is_per_cloud):
            own[key] = f"values that describe {_leaf(best)!r}"
    return {key: doubt for key, doubt in own.items() if doubt not in ("", own[best])}


def _faces_among(beside: dict[str, StoredArray], vertices: int, options: ReadOptions) -> Faces | None:
    """A cloud's faces, if they are among the arrays beside it."""
    for key, source in beside.items():
        is_named = bool(FACE_KEY.fullmatch(_leaf(key))) and source.dtype.kind in "fiu"
        is_possible = is_named or (source.dtype.kind in "iu" and source.shape[1:] in ((3,), (4,)))
        if is_possible and len(source.shape) in (1, 2) and 0 < math.prod(source.shape) <= MAX_POINTS:
            if faces := mesh_faces(source.rows(0, source.shape[0]), vertices, is_named):
                return faces
            if is_named and len(_leaf(key)) > 1:
                options.notes.append(f"its {key!r} do not fit its points as faces, so only the points were taken")
    return None
