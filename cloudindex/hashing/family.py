"""The one interface of the hash families."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

Hash = Callable[[np.ndarray], np.ndarray]
"""From (n, d) points to n uint64 keys. Points with equal keys share a cell."""


class Family(Protocol):
    """Locality-sensitive hashes at every scale."""

    def __call__(self, dimension: int, scale: float, rng: np.random.Generator) -> Hash:
        """Draw a hash under which points much nearer than `scale` collide, and much farther ones do not."""
