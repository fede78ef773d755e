"""Tells side data from clouds, among arrays that describe one thing: normals, colours, faces, labels and so on.

Each array is judged by its values, and by how they relate to the others'. Names only break ties. What stays in
doubt is kept, so that no cloud is lost, and reported.
"""

import re
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cloudindex.readers.columns import FEW, are_unit_vectors, has_normals
from cloudindex.readers.faces import PADDING, faces_of
from cloudindex.readers.table import Faces

CLOUD_WORD = re.compile(
    r"points?|point_?clouds?|clouds?|p[ct]d?s?|pnts|xyzs?|v|verts?|vertices|coord(inate)?s?|positions?|surf(ace)?s?"
    r"|scans?|complete|incomplete|partial|gt|pred(icted)?|src|source|tgt|target"
)
SIDE_WORD = re.compile(
    r"col|colou?rs?|rgba?|albedo|flows?|motion|vel(ocity|ocities)?|offsets?|disp(lacements?)?"
    r"|grad(ient)?s?|dirs?|directions?|labels?|seg|masks?|feat(ure)?s?|desc(riptor)?s?|fpfh|uvs?|weights?|scales?"
    r"|f|faces?|tri(angle)?s?|edges|ind(ex|ices)|idx|neighbou?rs"
)
NORMAL_WORD = re.compile(r"n|nor|nrm|norms?|normals?|vn")
ROUND_WORD = re.compile(r"spheres?|balls?|globes?|circles?")
FACE_WORD = re.compile(r"f|faces?|tri(angle)?s?|quads?|polygons?")
OUTNUMBERED = 4  # With this many clouds for each suspect, the arrays are a collection, and the suspect one of them.
SHORT_VECTORS = 0.25  # Displacements are shorter than this share of their cloud's radius.
FEW_VALUES = 16  # Labels take at most about this many values, where nothing else ties them to a cloud.
TINY_ROWS = 4  # A matrix or a box has at most this many rows,
TINY_SHARE = 8  # and a cloud beside it at least this many times more.
USED_VERTICES = 0.9  # The share of its vertices that a mesh's faces are expected to use.


class Candidate(NamedTuple):
    """An array that may be a cloud, or a stack of them."""

    word: str
    """The part of its name that tells it from the others."""
    shape: tuple[int, ...]
    values: np.ndarray
    """Its first cloud, as (rows, columns). It may be only the first rows, unless they are whole numbers."""

    @property
    def rows(self) -> int:
        return self.shape[-2]

    @property
    def dimension(self) -> int:
        return 3 if has_normals(self.values) else self.shape[-1]

    def is_named(self, pattern: re.Pattern[str]) -> bool:
        """Whether any word of its name fits."""
        words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", self.word).lower())
        return any(pattern.fullmatch(word) for word in words)

    @property
    def named_as_cloud(self) -> bool:
        return self.is_named(CLOUD_WORD) and not self.is_named(SIDE_WORD) and not self.is_named(NORMAL_WORD)


class Strength(Enum):
    """How much the values say."""

    CERTAIN = auto()
    LIKELY = auto()
    """Enough, unless the name or the company speaks against it."""
    POSSIBLE = auto()
    """Enough only if a name agrees."""


class Sign(NamedTuple):
    """What an array's values look like, beside those of a cloud."""

    looks_like: str
    strength: Strength


class Finding(NamedTuple):
    """What an array seems to hold, and whether that is sure enough to leave it out."""

    looks_like: str
    is_side: bool


def judge(candidates: Sequence[Candidate], related: bool = True) -> list[Finding | None]:
    """A finding for each candidate that is not plainly a cloud.

    `related` says that they describe one thing, and do not merely lie in one folder.
    """
    signs = [_strongest_sign(one, candidates, related) for one in candidates]
    clouds = [one for one, sign in zip(candidates, signs, strict=True) if sign is None or one.named_as_cloud]
    if not clouds:
        return [None] * len(candidates)
    suspects = len(candidates) - len(clouds)
    is_collection = not related or len(clouds) >= OUTNUMBERED * suspects
    return [_finding(one, sign, clouds, is_collection) for one, sign in zip(candidates, signs, strict=True)]


def _finding(one: Candidate, sign: Sign | None, clouds: list[Candidate], is_collection: bool) -> Finding | None:
    if sign and sign.strength is Strength.CERTAIN:
        return Finding(sign.looks_like, True)
    if one.named_as_cloud:
        return None
    # "norm" may also stand for a normalised cloud, which has the range of colours.
    named_as_normals = one.is_named(NORMAL_WORD) and not (sign and sign.looks_like == "colours")
    named_as_side = one.is_named(SIDE_WORD) or named_as_normals
    beside_named_cloud = any(other.named_as_cloud for other in clouds)
    if sign is None:
        beside = [other for other in clouds if other.shape[:-1] == one.shape[:-1] and other is not one]
        is_suspect = named_as_side and len(one.word) > 1  # A single letter may only count the clouds.
        if any(other.named_as_cloud for other in beside):
            return Finding("a value for each point of another cloud", named_as_side)
        return Finding("a value for each point of another cloud", False) if beside and is_suspect else None
    if one.is_named(ROUND_WORD):
        return None
    is_likely = sign.strength is Strength.LIKELY and not is_collection
    return Finding(sign.looks_like, is_likely or named_as_side or beside_named_cloud)


def _strongest_sign(one: Candidate, candidates: Sequence[Candidate], related: bool) -> Sign | None:
    signs = [_sign(one, other, related) for other in candidates if other is not one]
    return min(filter(None, signs), key=lambda sign: sign.strength.value, default=None)


def _sign(one: Candidate, cloud: Candidate, related: bool) -> Sign | None:
    """What `one` would be if it described `cloud`."""
    if len(one.shape) == 3 and len(cloud.shape) == 2 and one.shape[0] == cloud.rows > FEW > one.rows:
        return Sign("a matrix for each point", Strength.LIKELY)
    if len(cloud.shape) == 3 and len(one.shape) == 2 and one.shape[0] == cloud.shape[0] and cloud.rows > TINY_ROWS:
        if one.shape[1] == cloud.rows:
            return Sign("a value for each point", Strength.CERTAIN)
        if one.shape[1] != cloud.shape[2]:
            return Sign("values for each cloud", Strength.CERTAIN)
    if are_faces_of(one, cloud):
        return Sign("faces or other indices", Strength.CERTAIN)
    if one.shape[:-1] == cloud.shape[:-1] and one.rows > 1:
        return _sign_point_by_point(one, cloud, related)
    if not related:
        return None
    if one.rows <= TINY_ROWS and TINY_SHARE * one.rows <= cloud.rows:
        return Sign("a matrix or a box", Strength.POSSIBLE)
    if is_whole(one.values) and not is_whole(cloud.values):
        few = (
            len(np.unique(one.values)) <= FEW_VALUES < one.values.size and len(np.unique(one.values, axis=0)) < one.rows
        )
        return Sign("labels or indices", Strength.LIKELY if few else Strength.POSSIBLE)
    if are_normals(one.values) and not are_normals(cloud.values):
        return Sign("normals", Strength.POSSIBLE)
    if one.dimension > FEW >= cloud.dimension:
        return Sign("descriptors", Strength.LIKELY)
    return None


def _sign_point_by_point(one: Candidate, cloud: Candidate, related: bool) -> Sign | None:
    values = one.values
    points = cloud.values
    if are_normals(points) or (is_whole(points) and not is_whole(values) and not cloud.named_as_cloud):
        return None  # It is the other way round.
    if are_normals(values):
        return Sign("normals", Strength.LIKELY)
    if is_whole(values) and not is_whole(points):
        strength = Strength.LIKELY if values.min() >= PADDING and one.rows > FEW else Strength.POSSIBLE
        return Sign("colours" if are_colours(values) else "labels or indices", strength)
    if one.dimension != cloud.dimension:
        if _dimension_rank(one) <= _dimension_rank(cloud):
            return None
        return Sign("descriptors", Strength.LIKELY if related or one.dimension > FEW else Strength.POSSIBLE)
    if values.shape[1] > 3 and points.shape[1] > 3 and not points[:, 3].any() and values[:, 3].all():
        return Sign("samples of a distance field, off the surface", Strength.LIKELY)
    if are_colours(values) and not are_colours(points) and not is_whole(values):
        return Sign("colours", Strength.POSSIBLE)
    if _radius(values, around=0) < SHORT_VECTORS * _radius(points, around=np.median(points, axis=0)):
        return Sign("flow or offsets", Strength.POSSIBLE)
    return None


def _dimension_rank(one: Candidate) -> tuple[bool, bool, bool, bool]:
    """Lower for the array that is more likely to hold the coordinates."""
    return not one.named_as_cloud, one.dimension != 3, not 3 <= one.dimension <= FEW, one.dimension != 2


def _radius(values: np.ndarray, around: np.ndarray | float) -> float:
    return float(np.median(np.abs(values - around).sum(axis=1)))


def are_faces_of(one: Candidate, cloud: Candidate) -> bool:
    """Whether an array's values are rows of another, counted from 0 or from 1."""
    values = one.values
    if not is_whole(values) or values.min() < PADDING or values.max() > cloud.rows or cloud.is_named(FACE_WORD):
        return False
    if one.is_named(FACE_WORD):
        return True
    if one.named_as_cloud or (is_whole(cloud.values) and not cloud.named_as_cloud):
        return False
    # Coordinates in whole numbers would often repeat a value within a row, and corners never do.
    distinct = (np.diff(np.sort(values, axis=1), axis=1) > 0).all(axis=1).mean() > USED_VERTICES
    return bool(distinct and len(np.unique(values)) >= USED_VERTICES * cloud.rows)


def as_faces(one: Candidate, cloud: Candidate) -> Faces | None:
    """The array as faces of the cloud, unless it holds other indices such as edges or neighbours."""
    is_named = one.is_named(FACE_WORD)
    if len(one.shape) != 2 or not (is_named or (are_faces_of(one, cloud) and one.rows != cloud.rows)):
        return None
    faces = faces_of(one.values, cloud.rows)
    if faces is None or not USED_VERTICES * cloud.rows <= faces.corners.max() + 1 <= cloud.rows:
        return None
    return faces if (faces.sizes == 3).all() or (is_named and faces.sizes.max() >= 3) else None


def is_whole(values: np.ndarray) -> bool:
    """Whether all values are whole numbers."""
    return bool((values == np.round(values)).all())


def are_colours(values: np.ndarray, least: float = 0) -> bool:
    """Whether the rows are whole numbers up to 255, or fractions from `least` to 1."""
    top = 255 if is_whole(values) and values.min() >= 0 else 1
    return values.shape[1] in (3, 4) and bool(least <= values.min() <= values.max() <= top)


def are_normals(values: np.ndarray) -> bool:
    """Whether the rows are unit vectors in three dimensions."""
    return values.shape[1] == 3 and are_unit_vectors(values)
