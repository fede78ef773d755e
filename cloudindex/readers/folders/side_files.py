"""The roles that files have by custom, also where no sibling gives them away: poses, calibration, labels and so on.

A name alone never decides, since a class of shapes may be called "camera" or "normal". The values must fit it too.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cloudindex.readers.columns import has_normals
from cloudindex.readers.folders.walk import FileEntry, split_extension
from cloudindex.readers.side_data import are_colours, are_normals, is_whole

TABLES = (".npy", ".npz", ".txt", ".csv", ".tsv", ".bin")
POINT_TABLES = (".xyz", ".pts", ".asc")  # Their format promises points, so only a sibling shows that they are none.
MATRIX_BYTES = 600


class Role(NamedTuple):
    """What a file may hold, by its name."""

    name: str
    words: str
    fits: Callable[[np.ndarray], bool]
    """Given all its columns."""
    in_folder: Callable[[np.ndarray], bool] | None = None
    """The stricter test where only its folder has the name, if that may count at all."""
    irregular: bool = False
    """Whether such files often are no table at all."""


def _are_labels(table: np.ndarray) -> bool:
    return is_whole(table) or table.shape[1] == 1 or (table.shape[1] > 12 and len(table) < 200)


def _are_poses(table: np.ndarray) -> bool:
    return len(table) <= 4 or table.shape[1] in (12, 16)


def _are_boxes(table: np.ndarray) -> bool:
    return len(table) in (2, 8) or (table.shape[1] > 3 and not has_normals(table))


def _is_matrix(table: np.ndarray) -> bool:
    """Whether a table is a rotation, a pose, or a camera's intrinsics."""
    if table.shape not in ((3, 3), (3, 4), (4, 4)):
        return False
    turn = table[:3, :3].astype(np.float64)
    homogeneous = table.shape != (3, 4) and table[-1].tolist() == [0] * (len(table) - 1) + [1]
    return homogeneous or bool(np.allclose(turn @ turn.T, np.eye(3), atol=1e-3))


ROLES = [
    Role("colours", "colou?rs?|rgba?", lambda table: are_colours(table, -1), are_colours),
    Role("normals", "normals?|norms?|nrm", are_normals, are_normals),
    Role(
        "labels", "labels?|seg|segments?|instances?|semantics?|masks?|lidarseg|annos?", _are_labels, _are_labels, True
    ),
    Role(
        "poses or calibration",
        "calib(ration)?s?|poses?|cam(era)?s?|[ie][nx]trinsics?|transforms?|matrix|traj(ectory)?|oxts|odometry",
        lambda table: _are_poses(table) or (table.shape[1] > 6 and not has_normals(table)),
        _are_poses,
        True,
    ),
    Role("boxes", "bbox(es)?|boxes|obbs?", _are_boxes, _are_boxes, True),
    Role("indices", "faces|triangles|indices|idx|edges", is_whole),
    Role("voxels", "voxels", is_whole, is_whole, True),
]
MATRICES = Role("matrices", "", _is_matrix)
_ANY_ROLE = re.compile("|".join(f"(?P<role{number}>{role.words})" for number, role in enumerate(ROLES)))


def role_by_name(file: FileEntry) -> tuple[Role, str, bool] | None:
    """The role that a table's first or last word or its folder suggests, that word, and whether it is the folder's."""
    stem, extension = split_extension(file.name.lower())
    if extension.removesuffix(".gz") not in TABLES:
        return None
    folder, _, stem = stem.rpartition("/")
    words, folder_words = (re.findall("[a-z]+", part) for part in (stem, folder.rpartition("/")[2]))
    for word, of_folder in [
        *((word, False) for word in words[-1:] + words[:1]),
        *((word, True) for word in folder_words[-1:]),
    ]:
        if match := _ANY_ROLE.fullmatch(word):
            role = ROLES[int(str(match.lastgroup)[4:])]
            if role.in_folder or not of_folder:
                return role, word, of_folder
    return (MATRICES, "", False) if file.size < MATRIX_BYTES else None
