"""Which columns of a table are coordinates. Whatever is a guess gets a note."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cloudindex.base.cloud import MAX_DIMENSION
from cloudindex.base.flags import option
from cloudindex.errors import OptionError
from cloudindex.readers.base import Columns, Malformed, ReadOptions
from cloudindex.readers.column_names import are_letters_in_order, is_extra, named_axes, vectors_among
from cloudindex.readers.table import Convention, Table

WORDS = ("all", "transposed")
FEW = 12  # Up to this many columns may be x, y, z with extras. More are a vector.
WIDEST_SCAN = 5  # Up to this, a count in `columns` may be the width of a raw scan, and leaves named axes alone.


def parse_columns(value: Any) -> Columns:
    """The user's `columns` as a count, one of the WORDS, positions or names."""
    if value is None:
        return None
    given = value
    if isinstance(value, str) and value not in WORDS:
        parts = [part.strip() for part in value.split(",")]
        if all(re.fullmatch(r"-?[0-9]{1,9}", part) for part in parts if part):
            value = [int(part) for part in parts if part] if len(parts) > 1 or not value else int(value)
        else:
            value = parts
    if isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and 1 <= int(value) <= MAX_DIMENSION:
        return int(value)
    if isinstance(value, Sequence | np.ndarray) and np.ndim(value) == 1 and 0 < len(set(value)) == len(value):
        if all(isinstance(item, numbers.Integral) and int(item) >= 0 for item in value):
            return [int(item) for item in value]
        if all(isinstance(item, str) for item in value):
            return [str(item) for item in value]
    raise OptionError(
        f"{option('columns')} is {given!r}. Use a count (3), distinct positions (0,1,2), names (x,y,z), "
        "'all' or 'transposed'."
    )


def choose_columns(table: Table, options: ReadOptions) -> list[int]:
    """The positions of the coordinates: those that the user asked for, or else by names, or else by values."""
    if table.convention is Convention.COORDINATES:
        _note_if_columns_are_moot(table, options)
        return table.numeric_places()
    axes = named_axes(table.names) if table.names else None
    places = _asked_for(table, axes, options) or _by_names(table, axes, options)
    places = places or _by_vector(table, options) or _by_values(table, options)
    # A reader of text says itself which line is at fault.
    if table.convention is Convention.NONE and (wrong := sorted(set(places) - set(table.numeric_places()))):
        name = table.names[wrong[0]] if table.names else wrong[0]
        raise Malformed(
            f"its column {name!r} does not hold one number a row", f"Convert it, or change {option('columns')}."
        )
    return places


def is_upright(table: Table) -> bool:
    """Whether its format or its names leave no doubt that its rows are its points."""
    if table.convention is Convention.NONE:
        return bool(table.names)
    return table.convention in (Convention.NAMED, Convention.COORDINATES)


def _note_if_columns_are_moot(table: Table, options: ReadOptions) -> None:
    columns = options.columns
    if isinstance(columns, list):
        is_moot = [str(one).lower() for one in columns] not in (["0", "1", "2"], ["x", "y", "z"])
    else:
        is_moot = isinstance(columns, int) and columns < table.width
    if is_moot:
        options.notes.append(
            f"its format fixes x, y and z, so {option('columns')} was not applied; give its points as an array"
        )


def _asked_for(table: Table, axes: list[int] | None, options: ReadOptions) -> list[int] | None:
    """The positions that the user chose, or None where the table decides."""
    columns = options.columns
    numeric = table.numeric_places()
    if columns is None or table.chosen_by_key or (columns == "transposed" and is_upright(table)):
        return None
    axes_fit_index = axes is not None and len(axes) == options.dimension
    if isinstance(columns, str):
        if table.convention is Convention.NAMED or (axes_fit_index and len(numeric) != options.dimension):
            return None
        return numeric
    if isinstance(columns, int):
        if axes and (columns <= WIDEST_SCAN or axes_fit_index):
            return axes[:columns]
        count = min(columns, options.dimension or columns)
        places = numeric[:count] if count <= len(numeric) else None
    else:
        places = _listed_places(table, columns)
        if axes and _own_names_win(table, axes, places, options):
            return axes
        if places and _is_plain_query(table, options) and places != numeric:
            options.notes.append(
                f"it has just the index's coordinates, so it was taken as it is, and not as columns {columns}; "
                "if it is laid out as the indexed files were, reorder its columns"
            )
            return numeric
    if places:
        return places
    if len(numeric) == options.dimension and not options.walking:
        return None  # A query that holds just the coordinates.
    held = f"the columns {', '.join(table.names[:20])}" if table.names else f"{len(numeric)} unnamed columns"
    raise Malformed(f"{option('columns')} asks for {columns}, but it has {held}", "Change columns.")


def _listed_places(table: Table, columns: list[int] | list[str]) -> list[int] | None:
    """The positions of some names or positions, if the table has them all."""
    by_name = {name.lower(): place for place, name in reversed(list(enumerate(table.names or [])))}
    vectors = {name.lower(): places for name, places in vectors_among(table.names or []).items()}
    places = []
    for one in columns:
        places += [one] if isinstance(one, int) else vectors.get(one.lower()) or [by_name.get(one.lower(), table.width)]
    return places if max(places) < table.width else None


def _own_names_win(table: Table, axes: list[int], places: list[int] | None, options: ReadOptions) -> bool:
    """Whether an index's `columns`, which were chosen for other files, would cut across this one's x, y and z."""
    assert table.names and isinstance(options.columns, list)
    by_position = isinstance(options.columns[0], int)
    crossed = by_position and places is not None and not (set(axes) <= set(places) or set(places) <= set(axes))
    if options.remembered and len(axes) == options.dimension and (crossed or places is None):
        if len(axes) < table.width:
            options.notes.append(f"its own x, y and z were taken, and not the index's columns {options.columns}")
        return True
    if crossed and places:
        taken = ", ".join(table.names[place] for place in places)
        options.notes.append(f"{option('columns')} took {taken}, though others are named x and y")
    return False


def _is_plain_query(table: Table, options: ReadOptions) -> bool:
    """Whether it may be what `read_cloud` or `index[id]` gave, whose columns were chosen already."""
    return options.in_memory and options.query and not table.names and table.width == options.dimension


def _by_names(table: Table, axes: list[int] | None, options: ReadOptions) -> list[int] | None:
    names = table.names or []
    if axes is None:
        if table.convention is Convention.NAMED:
            raise Malformed(
                f"it has no x and y among its fields ({', '.join(names[:20])})", f"Name them with {option('columns')}."
            )
        return None
    others = [place for place in table.numeric_places() if place not in axes and place < len(names)]
    unknown = [names[place] for place in others if not is_extra(names[place])]
    if len(axes) == 2 and unknown:
        left = ", ".join(unknown[:8])
        options.notes.append(f"no column is named z, so it is 2-D, without {left}; {option('columns')} names others")
    elif options.in_memory and len(axes) == table.width and axes != sorted(axes):
        # People swap axes by selecting a frame's columns in another order.
        options.notes.append("its columns were taken by their names; to take them in their order, give it as an array")
    return axes


def _by_vector(table: Table, options: ReadOptions) -> list[int] | None:
    """A column of vectors is a likelier point than the single numbers beside it."""
    vectors = {name: places for name, places in vectors_among(table.names or []).items() if not is_extra(name)}
    if not vectors:
        return None
    name = min(vectors, key=lambda name: len(vectors[name]) != (options.dimension or 3))
    if len(vectors[name]) < len(table.numeric_places()):
        options.notes.append(
            f"its column of vectors {name!r} was taken for the points; {option('columns')} names another"
        )
    return vectors[name]


def _by_values(table: Table, options: ReadOptions) -> list[int]:
    places = _without_named_extras(table, options)
    if not places:
        raise Malformed("it has no columns of numbers", "Give coordinates.")
    if options.walking and table.names and len(places) <= 3:
        taken = ", ".join(table.names[place] for place in places)
        options.notes.append(
            f"its columns {taken} were taken as coordinates; if it is no cloud, {option('exclude')} it"
        )
    if len(places) < 3 or (len(places) == options.dimension and not options.walking):
        return places
    if table.convention is Convention.NONE:
        return _of_array(table, places, options)
    return _of_text(table, places, options)


def _without_named_extras(table: Table, options: ReadOptions) -> list[int]:
    names = table.names
    numeric = table.numeric_places()
    if not names or are_letters_in_order([names[place] for place in numeric]):
        return numeric
    places = [place for place in numeric if not is_extra(names[place])]
    if len(places) < min(len(numeric), 2) or (len(places) == 2 and names[numeric[0]]):
        return numeric  # Too few would be left, so the names mean something else.
    if left := [names[place] for place in numeric if place not in places and names[place]]:
        listed = ", ".join(left[:8])
        options.notes.append(f"the columns {listed} were left out by their names; {option('columns')}='all' keeps them")
    return places


def _of_array(table: Table, places: list[int], options: ReadOptions) -> list[int]:
    if not 3 < len(places) <= FEW:
        return places
    head = table.head(places)
    # A few vectors that a program made may have length 1 by design.
    if _has_normals(table, places, head) and (len(head) > 3 or not options.in_memory):
        options.notes.append(
            f"columns 3 to 5 hold unit normals and were left out; {option('columns')}='all' keeps them"
        )
        return places[:3]
    options.notes.append(
        f"all {len(places)} columns were taken as coordinates, which is ambiguous: if they are x, y, z and extras, "
        f"set {option('columns')} to 3, or give just those; 'all' confirms it"
    )
    return places


def _of_text(table: Table, places: list[int], options: ReadOptions) -> list[int]:
    head = table.head(places)
    is_free = table.convention is Convention.TEXT
    if _starts_with_numbering(head):
        if is_free and 3 < len(places) <= FEW:
            options.notes.append(
                f"the first column numbers the points, so the next three were taken; {option('columns')} chooses others"
            )
            return places[1:4]
        if len(head) > 5:
            options.notes.append(
                f"the first column may number the points, but was taken for x; if so, set {option('columns')} to 1,2,3"
            )
    if is_free and len(places) > FEW:
        return places
    if is_free and len(places) > 3 and not _has_normals(table, places, head):
        options.notes.append(
            f"the first 3 of {len(places)} columns were taken as x, y, z, which is ambiguous: "
            f"{option('columns')} chooses others"
        )
    return places[:3]


def _starts_with_numbering(head: np.ndarray) -> bool:
    """Whether the first column counts the rows: by ones, or else in distinct whole numbers beside fractions."""
    first = head[:, 0]
    if len(head) < 3 or (first != np.round(first)).any() or first.min() < 0:
        return False
    fractions = (head[:, 1:4] != np.round(head[:, 1:4])).any(axis=0).all()
    return bool((np.diff(first) == 1).all() or (fractions and len(head) > 5 and len(set(first)) == len(first)))


def are_unit_vectors(values: np.ndarray, tolerance: float = 0.01) -> bool:
    """Whether nearly all rows have length 1, as rounded text has it. Rows of 0 or NaN are normals that failed."""
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(values.astype(np.float64), axis=1)
    known = lengths[lengths > 0]
    return 2 * len(known) > len(lengths) and bool(np.mean(np.abs(known - 1) < tolerance) > 0.9)


def is_one_hot(values: np.ndarray) -> bool:
    """Whether the rows are marks of several classes. Normals along the axes would have a -1, or be all the same."""
    return bool(((values == 0) | (values == 1)).all() and (values != values[0]).any())


def _has_normals(table: Table, places: list[int], head: np.ndarray) -> bool:
    """Whether the second three of few columns are unit vectors."""
    if not (6 <= len(places) <= FEW and are_unit_vectors(head[:, 3:6])):
        return False
    # The first rows may all be of one class, or on one face.
    return bool(head[:, 3:6].min() < 0) or not is_one_hot(table.read(places[3:6]))
