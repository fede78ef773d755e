"""Which poses are allowed."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.base.flags import option
from cloudindex.base.options import ALIGNMENTS, AXES, check_choice, check_flag
from cloudindex.errors import OptionError


class Turning(NamedTuple):
    """The space in which a cloud may turn."""

    basis: np.ndarray
    """A rotation whose first `axes` columns span that space. A mirror flips the first."""
    axes: int
    """3, 2, or 0 if it may not turn."""
    is_flat: bool
    """Whether the cloud has fewer than three dimensions."""

    def key(self) -> tuple[int, bytes]:
        """What tells it from others, for a cache."""
        return self.axes, self.basis.tobytes()


@dataclass(frozen=True)
class Alignment:
    """The checked options of an aligned search."""

    dimension: int
    up: tuple[int, int] | None
    """The query's up axis and the stored clouds', or None if any rotation is allowed."""
    scale: bool
    mirror: bool

    @cache  # noqa: B019 (There are only a few dozen alignments.)
    def turning(self, stored: bool) -> Turning:
        """How the query, or else a stored cloud, may turn."""
        is_flat = self.dimension < SPATIAL
        if self.up is None:
            return Turning(basis=np.eye(3), axes=self.dimension if self.dimension > 1 else 0, is_flat=is_flat)
        up = self.up[stored]
        if is_flat:
            basis = np.eye(3) if up == 1 else np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
            return Turning(basis=basis, axes=0, is_flat=True)
        return Turning(basis=np.eye(3)[np.arange(3) - up - 1], axes=2, is_flat=False)

    @cache  # noqa: B019
    def free_parameters(self, stored: bool) -> np.ndarray:
        """Which of a step's values may change: turns about x, y and z, shifts along them, and the scale."""
        axes = self.turning(stored).axes
        turns = np.full(3, axes == 3)
        if axes == 2:
            turns[2 if self.up is None else self.up[stored]] = True
        return np.array([*turns, *(np.arange(3) < self.dimension), self.scale], np.int64)

    def nearest_allowed(self, matrices: np.ndarray) -> np.ndarray:
        """Scaled rotations or reflections (n, 3, 3), each as the allowed one that it nearly is, or else as NaN."""
        own, theirs = self.turning(stored=False), self.turning(stored=True)
        scales = np.linalg.norm(matrices, axis=(1, 2), keepdims=True) / np.sqrt(3)
        given = own.basis.T @ matrices @ theirs.basis / scales
        turns = np.tile(np.eye(3), (len(matrices), 1, 1))
        moving = max(own.axes, 1)
        left, _, right = np.linalg.svd(given[:, :moving, :moving])
        turns[:, :moving, :moving] = left @ right
        is_near = np.abs(turns - given)[:, : self.dimension, : self.dimension].max(axis=(1, 2)) < 0.02
        turns[~is_near | ((np.linalg.det(turns) < 0) & (not self.mirror))] = np.nan
        return own.basis @ turns @ theirs.basis.T * (scales if self.scale else 1)

    @property
    def allows_identity(self) -> bool:
        """Whether a cloud may stay as it lies, its size apart."""
        return self.up is None or self.up[0] == self.up[1]


def up_axes(up: Any) -> tuple[str, str]:
    """The query's up axis and the stored clouds', from one name or a pair."""
    pair = tuple(up) if isinstance(up, tuple | list) and len(up) == 2 else (up, up)
    return check_choice("up", pair[0], AXES), check_choice("up", pair[1], AXES)


def check_alignment(align: Any, up: Any, scale: Any, mirror: Any, dimension: int, normalize: str) -> Alignment | None:
    """The options for clouds of a dimension and a normalisation, or None without `align`."""
    first, second = map(AXES.index, up_axes(up))
    scale, mirror = check_flag("scale", scale), check_flag("mirror", mirror)
    if align is None:
        if scale or mirror:
            raise OptionError(
                f"{option('scale' if scale else 'mirror')} has no effect without {option('align')}. "
                f"Set {option('align')} to 'rigid'."
            )
        return None
    upright = check_choice("align", align, ALIGNMENTS) == "upright"
    if dimension > SPATIAL:
        raise OptionError(
            f"{option('align')} works in up to 3 dimensions, but these clouds have {dimension}. "
            f"Choose the x, y and z columns, or leave out {option('align')}."
        )
    if upright and dimension == 2 and (first == 2) != (second == 2):
        raise OptionError(
            f"{option('up')} is {up!r}, which would turn a 2-D cloud out of its plane. Use z for both or for neither."
        )
    # A turn about z is any turn of a flat cloud.
    free = not upright or dimension == 1 or (dimension == 2 and first == 2)
    # The size of a bounding box depends on the pose, so "box" leaves clouds at no common scale.
    return Alignment(dimension, None if free else (first, second), scale or normalize == "box", mirror)
