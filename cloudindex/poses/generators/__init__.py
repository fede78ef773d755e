"""Where starting poses come from. `plans` chooses among these generators."""

from typing import Protocol

import numpy as np

from cloudindex.poses.geometry.pose import POSE_SIZE


class Generator(Protocol):
    """Proposes poses of stored clouds."""

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        """The same number of poses for each row, as (rows, count, 12). Those that a row lacks are NaN.

        `best` has the poses that the stage before kept, best first. What a row gets must not depend on the other rows.
        """


def no_poses(rows: np.ndarray, count: int) -> np.ndarray:
    """So many missing poses for each row."""
    return np.full((len(rows), count, POSE_SIZE), np.nan)
