"""The one way in for every cloud, whether it comes from a file, an array, a data frame or a mesh."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

import numpy as np

from cloudindex.base.cloud import MAX_DIMENSION, Mesh, as_cloud
from cloudindex.base.flags import option
from cloudindex.base.text import counted, warn
from cloudindex.errors import ArgumentError
from cloudindex.readers.base import Cloud, Malformed, ReadOptions
from cloudindex.readers.columns import FEW, choose_columns, is_upright
from cloudindex.readers.mesh import cloud_of, in_space, triangles_of
from cloudindex.readers.scenes import loose_points
from cloudindex.readers.table import Convention, Table

Item = TypeVar("Item", Table, Cloud)

# Points at the origin are worth a warning from this number, and this share. A shape may touch it by chance.
MANY_ZEROS = 5
MANY_ZEROS_SHARE = 0.005
CHANNELS_RATIO = 8  # An array of few rows looks channels-first once it has this many columns for each.


def admit(table: Table, name: str, options: ReadOptions) -> Cloud:
    """Choose a table's coordinates, sample its faces, drop what is missing, and say what was done.

    A table without usable coordinates raises Malformed, and bad values raise an ArgumentError with `name`.
    """
    points = table.read(choose_columns(table, options))
    points = _with_points_as_rows(points, table, options)
    is_computed = options.in_memory and not table.names
    dropped_faces, mesh = 0, None
    if table.faces is not None and (table.faces.sizes >= 3).any():
        triangles, dropped_faces = triangles_of(points, table.faces)
        if dropped_faces and is_computed:
            _without_missing(points, name, is_computed)
        loose = loose_points(points, triangles.ravel(), options.notes) if table.has_loose_points else None
        if loose is None:
            mesh = Mesh(in_space(points), triangles)
            points = cloud_of(mesh, points.shape[1], options.mesh_points, options.seed)
        else:
            points = loose
    present = _without_missing(points, name, is_computed)
    dropped = len(points) - len(present)
    present = _without_zeros(present, name, options, may_be_padded=table.is_row)
    notes = tuple(dict.fromkeys(options.notes))
    options.notes.clear()
    return Cloud(present, table.key, notes, dropped, dropped_faces, table.is_row, mesh)


def _with_points_as_rows(points: np.ndarray, table: Table, options: ReadOptions) -> np.ndarray:
    """Neural networks keep a cloud channels-first, as (3, n)."""
    rows, width = points.shape
    fits_index = width == options.dimension
    if is_upright(table) or (fits_index and not options.walking):
        return points
    if options.columns == "transposed":
        if 3 < rows <= FEW and rows != options.dimension:
            options.notes.append(f"all {rows} rows were taken as coordinates; if some are extras, leave them out")
        return points.T
    if options.columns is not None or table.names or width <= FEW or not 2 <= rows <= FEW:
        return points
    if rows == 3 and width > MAX_DIMENSION:
        options.notes.append("arrays of 3 rows and too many columns for a vector were read as transposed")
        return points.T
    if rows == 3 and not (fits_index or options.in_memory or table.convention is Convention.TEXT):
        raise Malformed(
            f"its shape (3, {width}) may be {width} transposed points or 3 vectors",
            f"Set {option('columns')} to 'transposed' or to 'all'.",
        )
    if not fits_index and (rows == 3 or width >= CHANNELS_RATIO * rows):
        options.notes.append(
            f"its {rows} rows were taken as {rows} points, but it looks channels-first; if its points are its "
            f"columns, transpose it, or set {option('columns')} to 'transposed'; 'all' confirms it"
        )
    return points


def _without_missing(points: np.ndarray, name: str, is_computed: bool) -> np.ndarray:
    """The valid cloud that is left without the rows that mark missing returns.

    In a program's own array only a whole row of NaN is such a mark. A stray one there means a failed computation.
    """
    try:
        return as_cloud(points, name)
    except ArgumentError:
        if points.dtype.kind != "f" or not points.size:
            raise
        finite = np.isfinite(points)
        missing = ~finite.all(axis=1)
        if is_computed and finite[missing].any():
            raise
    if missing.all():
        raise ArgumentError(f"{name} has NaN or infinity in every row. A cloud needs at least one finite point.")
    return as_cloud(points[~missing], name)


def _without_zeros(points: np.ndarray, name: str, options: ReadOptions, may_be_padded: bool) -> np.ndarray:
    """Sensors write (0, 0, 0) for a missing return, and data loaders pad with it."""
    ends_in_zeros = may_be_padded and len(points) > FEW and not points[-1].any()
    least = 1 if options.drop_zeros or ends_in_zeros else max(MANY_ZEROS, int(MANY_ZEROS_SHARE * len(points)))
    if len(points) - np.count_nonzero(points[:, 0]) < least:
        return points
    zeros = ~points.any(axis=1)
    if np.count_nonzero(zeros) < least:
        return points
    if not options.drop_zeros:
        options.notes.append(
            "many points are at exactly 0, 0, 0; if they are missing returns or padding, "
            f"set {option('drop_zeros')} or remove them"
        )
        return points
    if zeros.all():
        raise ArgumentError(f"{name} has every point at 0. Leave out {option('drop_zeros')} to keep them.")
    return points[~zeros]


def only_one(items: Iterable[Item], name: str, error: type[Exception]) -> Item:
    """The one cloud of a source, where no more are wanted."""
    first, *more = islice(items, 2)
    if more and first.key.isdigit():
        raise error(
            f"{name} holds several clouds. Load the one that you want, or give it to build or eval. "
            f"If it is one organised scan of (H, W, 3), set {option('organised')}."
        )
    if more:
        raise error(
            f"{name} holds several clouds, such as {first.key!r} and {more[0].key!r}. Load the one that you want, name "
            f"it with {option('columns')}, or give it to build or eval."
        )
    return first


class Remarks:
    """Logs what was decided for the clouds of one call. Each thing is said once, for the first such cloud."""

    def __init__(self) -> None:
        self._said = set[str]()

    def log(self, name: str, cloud: Cloud) -> np.ndarray:
        """Warn of what was done to a cloud, and hand its points on."""
        messages = {note: note for note in cloud.notes}
        if cloud.dropped:
            messages["dropped"] = f"dropped {counted(cloud.dropped, 'row')} with NaN or infinity"
        if cloud.dropped_faces:
            messages["faces"] = f"dropped {counted(cloud.dropped_faces, 'face')} with NaN or infinity"
        for subject, message in messages.items():
            if subject not in self._said:
                self._said.add(subject)
                warn(f"{name}: {message}.")
        return cloud.points
