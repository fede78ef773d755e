"""Columns out of the packed rows of a binary file."""

from typing import Any

import numpy as np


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
