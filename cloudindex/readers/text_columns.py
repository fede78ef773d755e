"""Which columns of a text table are coordinates. Whatever is a guess gets a note."""

import numpy as np

from cloudindex.readers.base import ReadOptions
from cloudindex.readers.columns import FEW, asked_for, has_normals, is_extra, named_axes, note_if_flat
from cloudindex.readers.tokens import Tokens

XYZ_FIRST = (".xyz", ".pts", ".asc")  # These formats say that the first three columns are the coordinates.
SAMPLED_ROWS = 64


def _starts_with_numbering(table: np.ndarray) -> bool:
    """Whether the first column counts the rows: by ones, or else in distinct whole numbers beside fractions."""
    first = table[:, 0]
    if len(table) < 3 or (first != np.round(first)).any() or first.min() < 0:
        return False
    fractions = (table[:, 1:4] != np.round(table[:, 1:4])).any(axis=0).all()
    return bool((np.diff(first) == 1).all() or (fractions and len(table) > 5 and len(set(first)) == len(first)))


def choose_columns(
    tokens: Tokens, lines: np.ndarray, numeric: list[int], names: list[str] | None, suffix: str, options: ReadOptions
) -> list[int]:
    """The positions of the coordinates, among the `numeric` columns of some lines."""
    if options.columns in ("all", "transposed"):
        return numeric
    axes = named_axes(names) if names else None
    if isinstance(options.columns, int) and not axes:
        return [numeric[place] for place in asked_for(len(numeric), None, options) or range(len(numeric))]
    if places := asked_for(len(names) if names else numeric[-1] + 1, names, options):
        return places
    if names and axes:
        note_if_flat(axes, names, numeric, options)
        return axes
    places = [place for place in numeric if not (names and is_extra(names[place]))]
    if len(places) < min(len(numeric), 2) or (len(places) == 2 and names and names[numeric[0]]):
        places = numeric  # Names such as a, b, c say nothing.
    if names and (left := [names[place] for place in numeric if place not in places and names[place]]):
        options.notes.append(
            f"the columns {', '.join(left[:8])} were left out by their names; columns='all' keeps them"
        )
    if len(places) < 3 or (len(places) == options.dimension and not options.walking):
        return places
    table = tokens.values[tokens.starts[lines[:SAMPLED_ROWS], None] + places]
    if _starts_with_numbering(table):
        if suffix not in XYZ_FIRST and 3 < len(places) <= FEW:
            options.notes.append(
                "the first column numbers the points, so the next three were taken; columns chooses others"
            )
            return places[1:4]
        if len(table) > 5:
            options.notes.append(
                "the first column may number the points, but was taken for x; if so, set columns to 1,2,3"
            )
    if len(places) > FEW and suffix not in XYZ_FIRST:
        return places
    if len(places) > 3 and suffix not in XYZ_FIRST and not has_normals(table):
        doubt = "which is ambiguous: columns chooses others"
        options.notes.append(f"the first 3 of {len(places)} columns were taken as x, y, z, {doubt}")
    return places[:3]
