"""Which columns of a table are coordinates."""

import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cloudindex.base.cloud import MAX_DIMENSION
from cloudindex.errors import OptionError
from cloudindex.readers.base import Columns, FileCloud, Malformed, ReadOptions

WORDS = ("all", "transposed")
FEW = 12  # Up to this many columns may be x, y, z with extras. More are a vector.
AXES = [
    ("x", "easting", "east", "longitude", "lon", "long", "lng"),
    ("y", "northing", "north", "latitude", "lat"),
    ("z", "elevation", "elev", "height", "altitude", "alt", "depth", "ele", "el", "rl", "level", "h"),
]
POSITION = r"(?:pos(?:ition)?|points?|coord(?:inate)?s?|vert(?:ex|ices)|loc(?:ation)?|cartesian|utm|world|global|pt?)"
# Such as ParaView's Points:0, and VeloView's Points_m_XYZ:0.
NUMBERED = re.compile(rf"(?:{POSITION}|xyz)(?:m|mm)?(?:xyz)?([0-3])")
EXTRA = re.compile(
    r"|unnamed.*|i|id|index|row|n[xyz]|normals?[xyz]?|[rgb]|red|green|blue|alpha|rgba?|colou?rs?|intensity|reflectance"
    r"|labels?|seg(ment)?s?\d*|instances?|semantics?|(point|pt|vertex)(id|no|num(ber)?)|no|num(ber)?|class(ification)?|category|(gps)?time(stamp)?|ring|curvature"
)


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
        f"columns is {given!r}. Use a count (3), distinct positions (0,1,2), names (x,y,z), 'all' or 'transposed'."
    )


def _bare(name: str) -> str:
    """A column's name without case, units and punctuation: "X (m)" is x."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*", "", name.lower()))


def named_axes(names: Sequence[str]) -> list[int] | None:
    """The positions of the x, y and perhaps z columns."""
    if list(names[:3]) == ["x", "y", "z"]:
        return [0, 1, 2]
    bare = [re.sub(rf"^{POSITION}?([xyz])(?:{POSITION}|m|mm|cm|ft|met[er]+s)?$", r"\1", _bare(name)) for name in names]
    found = [next((bare.index(word) for word in words if word in bare), None) for words in AXES]
    if None in found[:2] and "e" in bare and "n" in bare and found[2] is not None:
        found[:2] = bare.index("e"), bare.index("n")
    if None in found[:2]:
        numbered = [NUMBERED.fullmatch(re.sub(r"[^a-z0-9]", "", name.lower())) for name in names]
        found = [place for _, place in sorted((match[1], place) for place, match in enumerate(numbered) if match)]
        if len(found) not in (2, 3):
            return None
    return [place for place in found if place is not None]


def asked_for(width: int, names: Sequence[str] | None, options: ReadOptions) -> list[int] | None:
    """The positions that the user chose, or None where the file decides."""
    columns = options.columns
    if columns is None or columns == "transposed":
        return None
    if isinstance(columns, str):
        return list(range(width))
    axes = named_axes(names) if names else None
    if isinstance(columns, int):
        if axes and (columns <= 5 or options.dimension == len(axes)):
            return axes[:columns]
        columns = list(range(min(columns, options.dimension or columns)))
    lowered = [name.lower() for name in names or []]
    places = [c if isinstance(c, int) else lowered.index(c.lower()) if c.lower() in lowered else width for c in columns]
    crossed = axes and isinstance(columns[0], int) and not (set(axes) <= set(places) or set(places) <= set(axes))
    if options.remembered and axes and len(axes) == options.dimension and (crossed or max(places) >= width):
        if len(axes) < width:
            options.notes.append(f"its own x, y and z were taken, and not the index's columns {options.columns}")
        return axes
    if max(places) < width:
        if crossed and names:
            options.notes.append(
                f"columns took {', '.join(names[place] for place in places)}, though others are named x and y"
            )
        return places
    if width == options.dimension and not options.walking:
        return None  # A query that holds just the coordinates.
    held = f"the columns {', '.join(names[:20])}" if names else f"{width} unnamed columns"
    raise Malformed(f"columns asks for {options.columns}, but it has {held}", "Change columns.")


def note_if_flat(axes: list[int], names: Sequence[str], numeric: Iterable[int], options: ReadOptions) -> None:
    """Say so if a cloud is 2-D for want of a known name for its third axis."""
    left = [names[place] or f"column {place}" for place in numeric if place not in axes and place < len(names)]
    left = [name for name in left if not is_extra(name)]
    if len(axes) == 2 and left:
        options.notes.append(f"no column is named z, so it is 2-D, without {', '.join(left[:8])}; columns names others")


def by_name(names: Sequence[str], options: ReadOptions) -> list[int]:
    """The coordinate columns of a format that always names them."""
    if options.columns != "all" and (places := asked_for(len(names), names, options)):
        return places
    axes = named_axes(names)
    if axes is None:
        raise Malformed(f"it has no x and y among its fields ({', '.join(names[:20])})", "Name them with columns.")
    note_if_flat(axes, names, range(len(names)), options)
    return axes


def packed_columns(content: Any, count: int, fields: list[tuple[np.dtype, int, int]]) -> np.ndarray:
    """Binary columns as an array. Each field is a dtype, its first offset, and the bytes from one row to the next."""
    dtype, start, _ = fields[0]
    if fields == [
        (dtype, start + place * dtype.itemsize, len(fields) * dtype.itemsize) for place in range(len(fields))
    ]:
        return np.ndarray((count, len(fields)), dtype, content, start).copy()
    out = np.empty((count, len(fields)), np.result_type(*(field[0] for field in fields)))
    for place, (dtype, start, stride) in enumerate(fields):
        out[:, place] = np.ndarray(count, dtype, content, start, (stride,))
    return out


def has_normals(table: np.ndarray) -> bool:
    """Whether the second three of few columns are unit vectors."""
    if not 6 <= table.shape[1] <= FEW:
        return False
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(table[:64, 3:6].astype(np.float64), axis=1)
    return bool(np.mean(np.abs(lengths - 1) < 0.01) > 0.9)


def is_extra(name: str) -> bool:
    """Whether a name says that its column or array holds no coordinates."""
    return bool(EXTRA.fullmatch(_bare(name)))


def from_array(array: np.ndarray, options: ReadOptions, key: str = "") -> FileCloud:
    """The cloud in an array with two axes, or in one with named fields."""
    if array.dtype.names:
        names = array.dtype.names
        return FileCloud(np.column_stack([array[names[place]].ravel() for place in by_name(names, options)]), key)
    rows, width = array.shape
    if options.columns == "transposed" and (options.walking or width != options.dimension):
        return FileCloud(array.T, key)
    if places := asked_for(width, None, options):
        return FileCloud(array[:, places], key)
    if width == options.dimension and not options.walking:
        return FileCloud(array, key)
    if rows == 3 and width > MAX_DIMENSION:
        options.notes.append("arrays of 3 rows and too many columns for a vector were read as transposed")
        return FileCloud(array.T, key)
    if rows == 3 and width > FEW and width != options.dimension:
        raise Malformed(
            f"its shape (3, {width}) may be {width} transposed points or 3 vectors",
            "Set columns to 'transposed' or to 'all'.",
        )
    if has_normals(array):
        options.notes.append("columns 3 to 5 hold unit normals and were left out; columns='all' keeps them")
        return FileCloud(array[:, :3], key)
    if 3 < width <= FEW:
        doubt = "if they are x, y, z and extras, set columns to 3; 'all' confirms it"
        options.notes.append(f"all {width} columns were taken as coordinates, which is ambiguous: {doubt}")
    return FileCloud(array, key)
