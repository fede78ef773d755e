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
    depths: tuple[int, int, int, int]
    """The least number of clouds that get a signature's score, and each of the screen's levels."""


USUAL = Effort(
    128,
    6,
    (
        Level(True, 48, 2, 0.01, 5, 1.4),
        Level(True, 96, 4, 0.004, 4, 1.2),
        Level(False, 96, 4, 0.004, 3, 1.15),
        Level(False, 384, 4, 0.002, 2, 1.02),
        Level(False, 1536, 16, 0.0007, 1, 1.0),
    ),
    (3000, 500, 110, 20),
)
COPIES = USUAL._replace(rotations=96, starts=4, depths=(1000, 24, 0, 2))
"""For a radius, whose list is short since a copy stands out early."""
DEEP = Effort(
    384,
    20,
    (
        Level(True, 48, 3, 0.01, 10, 1.5),
        Level(True, 128, 6, 0.003, 6, 1.3),
        Level(False, 128, 6, 0.003, 4, 1.2),
        Level(False, 512, 6, 0.001, 2, 1.03),
        Level(False, 3072, 24, 0.0003, 1, 1.0),
    ),
    (20_000, 3000, 500, 100),
)
"""For one pair, and to judge the usual search by."""
COARSE, SCREENED = 2, 3  # How many levels are coarse, and how many the screen takes.
