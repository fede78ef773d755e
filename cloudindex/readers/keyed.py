"""The clouds among arrays with keys, as in .npz and HDF5 files."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.flags import option
from cloudindex.readers.base import Malformed, NotACloud, ReadOptions, check_declared_count
from cloudindex.readers.column_names import is_extra, named_axes
from cloudindex.readers.columns import FEW, are_unit_vectors
from cloudindex.readers.faces import mesh_faces
from cloudindex.readers.side_data import FEW_ROWS, LIST, doubt_by_name, doubt_by_values, listed_words, proven_word
from cloudindex.readers.stacks import StoredArray, holds_clouds, nested_tables, rows_of
from cloudindex.readers.table import Faces, Table

Arrays = dict[str, StoredArray]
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
MOST_BESIDE = 16  # Arrays among which side data, faces or lengths are looked for. More are a collection.
LISTED = 6  # Keys that a note names.


def keyed_tables(sources: Arrays, options: ReadOptions) -> Iterator[Table]:
    """The clouds among some arrays. What is left out goes to the options' `left_out`."""
    if options.walking and {"points", "occupancies"} <= sources.keys() and sources["occupancies"].dtype.kind != "f":
        sources = {key: one for key, one in sources.items() if key not in ("points", "occupancies")}
        if not any(map(holds_clouds, sources.values())):
            raise NotACloud("it holds samples of a volume with their occupancies, not of a surface")
        options.left_out["points"] = "samples of a volume, with their occupancies"
    groups = defaultdict[str, Arrays](dict)
    for key, source in sources.items():
        groups[_group(key)][key.rpartition("/")[2]] = source
    cloudy = {key: sources[key] for key in sorted(sources) if holds_clouds(sources[key]) or _is_deep(sources[key])}
    asked = _asked_keys(cloudy, options)
    usual = _usual_key(cloudy)
    with_axes = {group: table for group, members in sorted(groups.items()) if (table := _axis_table(members, options))}
    if not asked and ("" in with_axes or (with_axes and not usual)):
        with_axes = {"": with_axes[""]} if "" in with_axes else with_axes
        yield from (replace(table, key=group if len(with_axes) > 1 else "") for group, table in with_axes.items())
        return
    keys = asked or _chosen_keys(cloudy, usual, options)
    if not keys:
        raise NotACloud(f"none of its arrays ({', '.join(sorted(sources)[:10])}) is a cloud or a stack")
    # The file's own id goes to its only array whose name says nothing against it, so that no value changes an id.
    named = [key for key, one in cloudy.items() if usual in ("", _leaf(key)) and not _has_side_key(key, one)]
    named = [key for key in named if key in keys or not _is_deep(cloudy[key])]
    bare = (asked or named) if len(named) == 1 and len(asked) < 2 else []
    for key in keys:
        source = cloudy[key]._replace(may_be_image=not re.search(r"^data$|(cloud|pcd?)s$", _leaf(key)))
        members = groups[_group(key)] if len(groups[_group(key)]) <= MOST_BESIDE else {}
        beside = {leaf.lower(): one for leaf, one in members.items() if one is not cloudy[key]}
        stacks = source.shape[:-2]
        lengths = {
            leaf: one.whole().reshape(stacks)
            for leaf, one in beside.items()
            if stacks and one.shape in (stacks, (*stacks, 1)) and one.dtype.kind in "iu"
        }
        faces = _faces_among(beside, _rows(source), options) if source.shape[-1] <= FEW else None
        for table in nested_tables(source, options, "" if key in bare else key, lengths):
            yield replace(table, faces=faces, chosen_by_key=bool(asked))


def _group(key: str) -> str:
    return key.rpartition("/")[0]


def _leaf(key: str) -> str:
    return key.rpartition("/")[2].lower()


def _asked_keys(cloudy: Arrays, options: ReadOptions) -> list[str]:
    """The arrays that `columns` names, if it names arrays."""
    if not isinstance(options.columns, list):
        return []
    names = {name.lower() for name in options.columns if isinstance(name, str)}
    found = [key for key in cloudy if _leaf(key) in names or key.lower() in names]
    return [] if len(found) == 3 and named_axes([_leaf(key) for key in found]) else found


def _axis_table(members: Arrays, options: ReadOptions) -> Table | None:
    """The cloud of a group that holds one as three arrays, x, y and z. Others of their shape are columns too."""
    flat = {leaf: one for leaf, one in members.items() if one.dtype.kind in "fiu" and len(one.shape) in (1, 2)}
    shapes = [list(flat.values())[place].shape for place in named_axes(list(flat)) or []]
    # Three tables with few columns are clouds that happen to have these names.
    if len(shapes) != 3 or len(set(shapes)) != 1 or (shapes[0][1:] or (FEW + 1,))[0] <= FEW:
        return None
    names = [leaf for leaf, one in flat.items() if one.shape == shapes[0]]
    check_declared_count(math.prod(shapes[0]), MAX_POINTS, "points")

    def read(places: list[int]) -> np.ndarray:
        return np.stack([flat[names[place]].whole().ravel() for place in places], axis=1)

    beside = {leaf.lower(): one for leaf, one in flat.items() if FACE_KEY.fullmatch(leaf.lower())}
    return Table(len(names), read, names=names, faces=_faces_among(beside, math.prod(shapes[0]), options))


def _usual_key(cloudy: Arrays) -> str:
    leaves = {_leaf(key): source for key, source in cloudy.items()}
    if "neg" in leaves:  # As in samples of a signed distance, where "pos" is no position.
        leaves.pop("pos", None)
    if "data" in leaves and leaves["data"].shape[-1] > FEW:  # That name says too little to outweigh three columns.
        spatial = [key for key, one in cloudy.items() if all(_likeness(one))]
        if not all(_has_side_key(key, cloudy[key]) for key in spatial):
            del leaves["data"]
    return next((name for name in CLOUD_KEYS if name in leaves), "")


def _is_deep(source: StoredArray) -> bool:
    """Whether it may be a stack of stacks, such as sequences of frames."""
    return source.dtype.kind in "fiu" and len(source.shape) == 4 and source.shape[3] <= FEW and source.shape[2] > 4


def _rows(source: StoredArray) -> int:
    return source.shape[-2:][0]


def _likeness(source: StoredArray) -> tuple[bool, bool]:
    """Greater for the array that is more like a cloud."""
    return _rows(source) > FEW_ROWS, source.shape[-1] == 3


def _has_side_key(key: str, source: StoredArray) -> bool:
    leaf = _leaf(key)
    small = source.shape[-2:] in ((3, 3), (3, 4), (4, 4)) or "bbox" in leaf or "boxes" in leaf
    # Short keys such as a, b, c are clouds' names, not colours.
    return leaf in SIDE_KEYS or (len(leaf) > 2 and is_extra(leaf)) or bool(small and MATRIX_KEY.search(leaf))


def _chosen_keys(cloudy: Arrays, usual: str, options: ReadOptions) -> list[str]:
    """The arrays that are named as the cloud, or else all that are no side data."""
    if usual:
        others = {key: f"{usual!r} is the cloud" for key in cloudy if _leaf(key) != usual}
        kept = {key: cloudy[key] for key in cloudy if key not in others}
    else:
        options.left_out.update({key: kind for key in cloudy if (kind := _side_kind(key, cloudy))})
        kept = {key: cloudy[key] for key in cloudy if key not in options.left_out}
        others = _unusable(kept, options)
        kept = {key: kept[key] for key in kept if key not in others}
        doubts = doubts_among(kept)
        if options.one_wanted and len(kept) - len(doubts) == 1:
            others |= {key: f"it may hold {doubt}" for key, doubt in doubts.items()}
        else:
            options.notes.extend(f"{key!r} was taken, but may hold {own}; {_how()}" for key, own in doubts.items())
    options.left_out.update(others)
    if unexpected := [key for key in others if not _has_side_key(key, cloudy[key])]:
        listed = ", ".join(map(repr, unexpected[:LISTED])) + " and more" * (len(unexpected) > LISTED)
        options.notes.append(f"left out {listed}, since {others[unexpected[0]]}; {_how()}")
    return [key for key in kept if key not in others]


def _how() -> str:
    return f"to choose, name arrays in {option('columns')}"


def _side_kind(key: str, cloudy: Arrays) -> str:
    """What an array holds, if both its name and its values say so."""
    source = cloudy[key]
    if source.dtype.names or len(source.shape) > 3 or not 0 < math.prod(source.shape[-2:]) <= MAX_POINTS:
        return ""
    if FACE_KEY.fullmatch(_leaf(key)) and len(source.shape) == 2:
        array = source.whole()
        counts = {_rows(one) for one in cloudy.values() if one is not source}
        if any(mesh_faces(array, count, is_named=True) for count in counts if count >= array.max()):
            return "faces of the mesh"
    word = proven_word(listed_words(key), rows_of(source))
    return word and f"{LIST[word].name}, by their name and values"


def _unusable(arrays: Arrays, options: ReadOptions) -> dict[str, str]:
    """The arrays that cannot be in one index with the one that is most like a cloud, and why."""
    reasons = {key: "it is empty" for key, one in arrays.items() if 0 in one.shape and len(arrays) > 1}
    for key, source in arrays.items():
        # An array with a value for each of its clouds would be taken for the clouds.
        if _is_deep(source) and (
            len(arrays) == 1 or any(one.shape[:-1] == source.shape[:2] for one in arrays.values())
        ):
            raise Malformed(
                f"its array {key!r} has four axes, {source.shape}", f"Name the clouds in {option('columns')}."
            )
        if _is_deep(source):
            reasons[key] = "it has four axes"
    plain = {key: one for key, one in arrays.items() if key not in reasons and not one.dtype.names}
    if len({one.shape[-1] for one in plain.values()}) > 1 and {_rows(one) for one in plain.values()} != {3}:
        best = max(plain, key=lambda key: (_likeness(plain[key]), not _has_side_key(key, plain[key])))
        dimensions = {key: _dimension(source, options) for key, source in plain.items()}
        reason = f"it has another dimension than {_leaf(best)!r}"
        reasons |= {key: reason for key in plain if dimensions[key] != dimensions[best]}
    return reasons


def _dimension(source: StoredArray, options: ReadOptions) -> int:
    """That of an array's points, as far as it tells arrays apart."""
    width = _rows(source) if options.columns == "transposed" else source.shape[-1]
    if 3 <= width <= FEW and options.columns not in (None, "all", "transposed"):
        return 3
    return 3 if 6 <= width <= FEW and are_unit_vectors(next(rows_of(source))[:, 3:6]) else width


def doubts_among(arrays: Arrays) -> dict[str, str]:
    """What some arrays may be instead of clouds. If all look alike, they must be what is meant."""
    found = {}
    for key, source in islice(arrays.items(), MOST_BESIDE) if len(arrays) > 1 else ():
        is_readable = not source.dtype.names and math.prod(source.shape) > 0 and _rows(source) <= MAX_POINTS
        points = next(rows_of(source)) if is_readable else np.empty((0, 0))
        points = points[np.isfinite(points).all(axis=1)]
        doubt = points.size and (doubt_by_name(key, points) or doubt_by_values(points))
        found[key] = doubt or "side data" * _has_side_key(key, source)
    return {key: doubt for key, doubt in found.items() if doubt} if len(set(found.values())) > 1 else {}


def _faces_among(beside: Arrays, vertices: int, options: ReadOptions) -> Faces | None:
    """A cloud's faces, if they are among the arrays beside it."""
    for leaf, source in beside.items():
        is_named = bool(FACE_KEY.fullmatch(leaf)) and source.dtype.kind in "fiu"
        is_possible = is_named or (source.dtype.kind in "iu" and source.shape[1:] in ((3,), (4,)))
        if is_possible and len(source.shape) in (1, 2) and 0 < math.prod(source.shape) <= MAX_POINTS:
            if faces := mesh_faces(source.whole(), vertices, is_named):
                return faces
            if is_named and len(leaf) > 1:
                options.notes.append(f"its {leaf!r} do not fit its points as faces, so only the points were taken")
    return None
