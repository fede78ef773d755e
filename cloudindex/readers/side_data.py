"""Side data is what is stored beside a cloud without being one: normals, colours, faces, labels and so on.

An array or a file is left out only if its name is on the list below, and its own values fit that name. All else is a
cloud, which at most gets a warning.
"""

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from cloudindex.readers.columns import FEW, are_unit_vectors, is_one_hot
from cloudindex.readers.faces import are_faces, is_whole
from cloudindex.readers.table import HEAD_ROWS

FEW_ROWS = 8  # A matrix, or the corners of a box, have no more.
BY_NAME_AND_VALUES = "by their name and values"
UNUSABLE = "and may hold"
"""These mark the reasons for leaving something out that are worth a warning."""
MOST_BOXES = 256  # In one scene. A cloud with seven columns has more rows.


def are_normals(values: np.ndarray) -> bool:
    """Whether the rows are unit vectors. A small cloud that lies about 1 from the origin is not."""
    if values.shape[1] != 3 or is_one_hot(values):
        return False
    return are_unit_vectors(values, 0.01 * float(np.nanmax(values - values[0].astype(float), initial=0)) + 1e-6)


def _are_colours(values: np.ndarray) -> bool:
    """Whether the rows are colours of 8 bits, as whole numbers or as fractions. Not every cloud in a cube is."""
    if values.shape[1] not in (3, 4) or not 0 <= values.min() <= values.max() <= 255:
        return False
    steps = values * 255.0
    return is_whole(values) or bool(0.1 < values.max() <= 1 and np.abs(steps - steps.round()).max() < 1e-3)


def _are_labels(values: np.ndarray) -> bool:
    return values.shape[1] == 1 and is_whole(values)


def _are_poses(values: np.ndarray) -> bool:
    """Whether it is the matrix of a pose or of a camera, or has one in each row."""
    if values.shape in ((3, 3), (3, 4), (4, 4)):
        matrices = values[None].astype(float)
    elif values.shape[1] in (12, 16):
        matrices = values.reshape(len(values), -1, 4).astype(float)
    else:
        return False
    if matrices.shape[1] == 4:
        return bool((matrices[:, 3] == (0, 0, 0, 1)).all())
    turns = matrices[:, :, :3]
    is_rotation = np.abs(turns @ turns.mT - np.eye(3)).max(axis=(1, 2)) < 1e-3
    return bool((is_rotation | (turns[:, 2] == (0, 0, 1)).all(axis=1)).all())


def _are_boxes(values: np.ndarray) -> bool:
    """Whether each row is a centre, three sizes, and a class or a heading. Whole sizes would be colours."""
    sizes = values[:, 3:6]
    return values.shape[1] in (7, 8) and len(values) <= MOST_BOXES and bool((sizes > 0).all()) and not is_whole(sizes)


class Kind(NamedTuple):
    """What an array or a file may hold."""

    name: str
    words: str
    fits: Callable[[np.ndarray], bool] = lambda values: False


NORMALS = Kind("normals", "normal", are_normals)
COLOURS = Kind("colours", "color colour rgb rgba", _are_colours)
POSES = Kind("poses", "pose transform rotation matrix mat camera intrinsic extrinsic calib oxts", _are_poses)
PROSE = Kind("text", "readme license licence copying changelog requirement cmakelist calib")
LIST = (
    NORMALS,
    COLOURS,
    Kind("faces", "face triangle", are_faces),
    Kind("labels", "label seg segment instance semantic mask lidarseg voxel", _are_labels),
    POSES,
    Kind("boxes", "bbox bboxes", _are_boxes),
    PROSE,
)
"""The manual prints this list."""
WORDS = tuple(word for kind in LIST for word in kind.words.split())
_LISTED = re.compile(rf"(?<![a-z])({'|'.join(WORDS)})s?(?![a-z])")
# Side data that no values prove, and that so only gets a warning.
_SUSPECT = re.compile(
    r"(?<![a-z])(flow|motion|offset|disp|displacement|vel|velocity|grad|gradient|direction|col|albedo|uv|feat|feature"
    r"|descriptor|fpfh|sdf)s?(?![a-z])"
)


def listed_words(name: str) -> list[str]:
    """The words of the list in a name."""
    return _LISTED.findall(name.lower())


def kinds_named(name: str, asked_for: Collection[str] = ()) -> list[Kind]:
    """What the name of a file or an array, or that of its folder, says that it may hold."""
    words = set(listed_words(_own_name(name))).difference(asked_for)
    return [kind for kind in LIST if words.intersection(kind.words.split())] if words else []


def _own_name(name: str) -> str:
    return "/".join(name.split("/")[-2:])


def is_prose(text: bytes) -> bool:
    """Whether most lines start with a word, or at most one with a number."""
    lines = [line for line in text.splitlines() if line.strip()]
    rows = sum(bool(re.match(rb"\W*\d", line)) for line in lines)
    return 2 * rows <= max(len(lines), 2)


def named_doubt(name: str, points: np.ndarray, width: int) -> str:
    """What a cloud may be instead, by a name that its values do not gainsay. `width` counts all its columns."""
    if suspect := _SUSPECT.search(_own_name(name).lower()):
        return f"{suspect[1]} values"
    is_odd = not 2 <= width < FEW or len(points) <= FEW_ROWS
    for kind in kinds_named(name):
        if is_odd or (kind is COLOURS and np.abs(points).max() <= 1) or (width != 3 and kind.name == "boxes"):
            return kind.name
    return POSES.name if len(points) <= 4 and _are_poses(points) else ""


def doubt_by_values(points: np.ndarray) -> str:
    """What a cloud may be instead, by its first rows. Nearly all clouds are cleared by the very first."""
    if len(points) <= 4 or not points.shape[1]:
        return "a matrix or a box"
    first = points[0, :4].tolist()
    if all(value >= -1 and value == int(value) for value in first):
        head = points[:HEAD_ROWS]
        if is_whole(head) and head.min() >= -1 and not are_normals(head):
            return "colours, labels or indices"
    is_unit = abs(sum(value * value for value in first) - 1) < 0.03 or not any(first)
    if is_unit and are_normals(points[:HEAD_ROWS]):
        return NORMALS.name
    is_fraction = all(abs(value * 255 - round(value * 255)) < 1e-3 for value in first)
    return COLOURS.name if is_fraction and _are_colours(points[:HEAD_ROWS]) else ""
