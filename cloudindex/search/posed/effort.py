"""How hard a search for poses looks."""

from typing import NamedTuple


class Level(NamedTuple):
    """One pass over a cloud's hypotheses."""

    coarse: bool
    """Whether it compares the two clouds' probes alone, in L2."""
    samples: int
    steps: int
    tolerance: float
    """It stops at a step that gains less than this share."""
    kept: int
    margin: float
    """How many times the best one's distance a hypothesis may have, and stay."""


class Effort(NamedTuple):
    """How hard a search looks."""

    rotations: int
    starts: int
    levels: tuple[Level, ...]
    depths: tuple[int, int, int]
    """The clouds that get a signature's score, the coarse levels, and the next level."""


USUAL = Effort(
    128,
    5,
    (
        Level(True, 48, 2, 0.01, 3, 1.25),
        Level(True, 96, 4, 0.004, 2, 1.12),
        Level(False, 96, 4, 0.004, 2, 1.1),
        Level(False, 384, 4, 0.002, 2, 1.02),
        Level(False, 1536, 12, 0.002, 1, 1.0),
    ),
    (3000, 400, 60),
)
COPIES = USUAL._replace(depths=(1000, 24, 4))
"""For a radius. A copy stands out early."""
DEEP = Effort(
    512,
    32,
    (
        Level(True, 64, 4, 0.004, 12, 1.4),
        Level(True, 192, 8, 0.002, 8, 1.25),
        Level(False, 192, 8, 0.002, 6, 1.2),
        Level(False, 768, 8, 0.001, 3, 1.04),
        Level(False, 4096, 24, 0.0003, 1, 1.0),
    ),
    (30_000, 2000, 300),
)
COARSE, SCREENED = 2, 3  # How many levels are coarse, and how many the screen takes.
