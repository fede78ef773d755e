"""Arrays with a row for each cloud, worked out when it is first needed."""

import os
from collections.abc import Callable
from threading import Lock

import numpy as np


class LazyRows:
    """Empty arrays of one length. Memory is only touched for the rows that get filled."""

    def __init__(self, *arrays: np.ndarray) -> None:
        self._arrays = arrays
        self._known = np.zeros(len(arrays[0]), bool)
        self._complete = False
        self._locks: dict[int, Lock] = {}

    def filled(self, rows: np.ndarray, fill: Callable[..., None]) -> tuple[np.ndarray, ...]:
        """The arrays, after `fill(unknown rows, *arrays)`."""
        if not self._complete and not self._known[rows].all():
            # No row is filled twice, since it may be in use. A forked child gets a lock of its own.
            with self._locks.setdefault(os.getpid(), Lock()):
                rows = rows[~self._known[rows]]
                fill(rows, *self._arrays)
                self._known[rows] = True
                self._complete = bool(self._known.all())
        return self._arrays
