"""Side data is what is stored beside a cloud without being one: normals, colours, faces, labels and so on.

An array or a file is left out only if its name is on the list below, and its own values fit that name. All else is a
cloud, which at most gets a warning.
"""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from cloudindex.readers.columns import FEW, are_unit_vectors, is_one_hot
from cloudindex.readers.faces import are_faces, is_whole
from cloudindex.readers.table import HEAD_ROWS

FEW_ROWS = 8  # A matrix, or the corners of a box, have no more.
PROSE_BYTES = 4096  # Of a text, which tell words from rows.
MOST_BOXES = 256  # In one scene. A cloud with seven columns has more rows.


def _are_normals(values: np.ndarray) -> bool:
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
    """What an array or a file may hold, and the test of its values."""

    name: str
    fits: Callable[[np.ndarray], bool]


def _named(words: str, name: str, fits: Callable[[np.ndarray], bool]) -> dict[str, Kind]:
    return dict.fromkeys(words.split(), Kind(name, fits))


PROSE = ("readme", "license", "licence", "copying", "changelog", "requirement", "cmakelist", "calib")
LIST = {
    **_named(" ".join(PROSE), "text", lambda values: False),
    **_named("normal", "normals", _are_normals),
    **_named("color colour rgb rgba", "colours", _are_colours),
    **_named("face triangle", "faces", are_faces),
    **_named("label seg segment instance semantic mask lidarseg voxel", "labels", _are_labels),
    **_named("pose transform rotation matrix mat camera intrinsic extrinsic calib oxts", "poses", _are_poses),
    **_named("bbox bboxes", "boxes", _are_boxes),
}
"""The manual prints this list."""
_LISTED = re.compile(rf"(?<![a-z])({'|'.join(LIST)})s?(?![a-z])")
# Side data that no values prove, and that so only gets a warning.
_SUSPECT = re.compile(
    r"(?<![a-z])(flow|motion|offset|disp|displacement|vel|velocity|grad|gradient|direction|col|albedo|uv|feat|feature"
    r"|descriptor|fpfh|sdf)s?(?![a-z])"
)


def _with_folder(path: str) -> str:
    return "/".join(path.lower().split("/")[-2:])


def listed_words(path: str) -> list[str]:
    """The words of the list in the name of a file or an array, and in that of its folder."""
    return _LISTED.findall(_with_folder(path))


def proven_word(words: list[str], clouds: Iterable[np.ndarray]) -> str:
    """The first of some listed words that all the values fit, if any does. Reading stops once none is left."""
    seen = False
    for values in clouds if words else ():
        words = [word for word in words if LIST[word].fits(values)]
        seen = bool(words)
        if not seen:
            break
    return words[0] if seen else ""


def is_prose(words: list[str], text: bytes) -> bool:
    """Whether a text has a name for prose, and most of its first lines start with a word, or all but one."""
    lines = [line for line in text[:PROSE_BYTES].splitlines() if line.strip()] if set(words) & set(PROSE) else None
    return lines is not None and 2 * sum(bool(re.match(rb"\W*\d", line)) for line in lines) <= max(len(lines), 2)


def doubt_by_name(path: str, points: np.ndarray) -> str:
    """What a cloud may be instead, by a name that its shape does not gainsay."""
    if suspect := _SUSPECT.search(_with_folder(path)):
        return f"{suspect[1]} values"
    for kind in (LIST[word].name for word in listed_words(path)):
        is_odd = not 2 <= points.shape[1] <= FEW or len(points) <= FEW_ROWS
        if is_odd or (kind == "colours" and np.abs(points).max() <= 1) or (kind == "boxes" and points.shape[1] > 3):
            return kind
    return "poses" if len(points) <= 4 and _are_poses(points) else ""


def doubt_by_values(points: np.ndarray) -> str:
    """What a cloud may be instead, by its first rows. Nearly all clouds are cleared by the very first."""
    if len(points) <= 4 or not points.shape[1]:
        return "a matrix or a box"
    first = points[0, :4].tolist()
    if all(value >= -1 and value == int(value) for value in first):
        head = points[:HEAD_ROWS]
        if is_whole(head) and head.min() >= -1 and not _are_normals(head):
            return "colours, labels or indices"
    is_unit = abs(sum(value * value for value in first) - 1) < 0.03 or not any(first)
    if is_unit and _are_normals(points[:HEAD_ROWS]):
        return "normals"
    is_fraction = all(abs(value * 255 - round(value * 255)) < 1e-3 for value in first)
    return "colours" if is_fraction and _are_colours(points[:HEAD_ROWS]) else ""
