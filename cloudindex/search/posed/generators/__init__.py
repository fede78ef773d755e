"""Where starting poses come from. `plan.plan_for` chooses among these generators."""

from typing import Protocol

import numpy as np


class Generator(Protocol):
    """Proposes poses of stored clouds."""

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        """The same number of poses for each row, as (rows, count, 12). Those that a row lacks are NaN.

        `best` has the poses that the stage before kept, best first. What a row gets must not depend on the other rows.
        """
