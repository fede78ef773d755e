"""What the names of columns say."""

import re
from collections.abc import Sequence

AXES = [
    ("x", "easting", "east", "longitude", "lon", "long", "lng"),
    ("y", "northing", "north", "latitude", "lat"),
    ("z", "elevation", "elev", "height", "altitude", "alt", "depth", "ele", "el", "rl", "level", "h"),
]
POSITION = r"(?:pos(?:ition)?|points?|coord(?:inate)?s?|vert(?:ex|ices)|loc(?:ation)?|cartesian|utm|world|global|pt?)"
AXIS = re.compile(rf"(?P<before>{POSITION})?(?P<axis>[xyz])(?P<after>{POSITION}|m|mm|cm|ft|met[er]+s)?")
# Such as ParaView's Points:0, and VeloView's Points_m_XYZ:0.
NUMBERED = re.compile(rf"(?:{POSITION}|xyz)(?:m|mm)?(?:xyz)?([0-3])")
EXTRA = re.compile(
    r"|unnamed.*|i|id|index|row|n[xyz]|normals?[xyz]?|[rgb]|red|green|blue|alpha|rgba?|colou?rs?|intensity|reflectance"
    r"|labels?|seg(ment)?s?\d*|instances?|semantics?|(point|pt|vertex)(id|no|num(ber)?)|no|num(ber)?"
    r"|class(ification)?|category|(gps)?time(stamp)?|ring|curvature"
)


def _bare(name: str) -> str:
    """A column's name without case, units and punctuation: "X (m)" is x."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*", "", name.lower()))


def named_axes(names: Sequence[str]) -> list[int] | None:
    """The positions of the x, y and perhaps z columns."""
    if list(names[:3]) == ["x", "y", "z"]:
        return [0, 1, 2]
    if complete := _complete_set(names):
        return complete
    bare = [axis["axis"] if (axis := AXIS.fullmatch(_bare(name))) else _bare(name) for name in names]
    found = [next((bare.index(word) for word in words if word in bare), None) for words in AXES]
    if None in found[:2] and "e" in bare and "n" in bare and found[2] is not None:
        found[:2] = bare.index("e"), bare.index("n")
    if None in found[:2]:
        numbered = [NUMBERED.fullmatch(re.sub(r"[^a-z0-9]", "", name.lower())) for name in names]
        found = [place for _, place in sorted((match[1], place) for place, match in enumerate(numbered) if match)]
        if len(found) not in (2, 3):
            return None
    return [place for place in found if place is not None]


def vectors_among(names: Sequence[str]) -> dict[str, list[int]]:
    """The positions of the columns that make up each vector, as xyz[0], xyz[1] and xyz[2] do."""
    vectors: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if component := re.fullmatch(r"(.+)\[\d+\]", name):
            vectors.setdefault(component[1], []).append(place)
    return {name: places for name, places in vectors.items() if len(places) > 1}


def _complete_set(names: Sequence[str]) -> list[int] | None:
    """The first x, y and z that are spelled alike, such as X, Y and Z beside a pixel's x and y."""
    sets: dict[tuple[str, ...], dict[str, int]] = {}
    for place, name in enumerate(names):
        if axis := AXIS.fullmatch(_bare(name)):
            spelling = axis["before"] or "", axis["after"] or "", "upper" if name.isupper() else "lower"
            sets.setdefault(spelling, {}).setdefault(axis["axis"], place)
    return next(([own[axis] for axis in "xyz"] for own in sets.values() if len(own) == 3), None)


def is_extra(name: str) -> bool:
    """Whether a name says that its column or array holds no coordinates."""
    return bool(EXTRA.fullmatch(_bare(name)))


def are_letters_in_order(names: Sequence[str]) -> bool:
    """Whether the names are a, b, c and so on, in which b and g are no colours."""
    return [name.lower() for name in names[:3]] == ["a", "b", "c"]
