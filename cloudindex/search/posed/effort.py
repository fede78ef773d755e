"""How hard a search for poses looks."""

from typing import NamedTuple


class Level(NamedTuple):
    """One pass over a cloud's hypotheses."""

    coarse: bool
    """Whether it compares the two clouds' probes alone, in L2."""
    samples: int
    steps: int
    """Searches of the trees, each with a few steps, or else single steps."""
    tolerance: float
    """It stops at a step that gains less than this share."""
    kept: int
    margin: float
    """How many times the best one's distance a hypothesis may have, and stay."""
    smoothing: float = 1.2
    """As in `refine_pose`."""
    shaken: bool = False
    """Whether the best pose is also tried a little shifted, along each of the scan's plane axes.

    A table cannot tell the two faces of a board apart, and refining keeps to the one that it meets first.
    """


class Placing(NamedTuple):
    """One search for where a scan lies in a cloud."""

    rotations: int
    shifts: int
    """The most that are tried along each axis."""
    scales: int
    placed: int
    """The best placings, which are then fitted to the cloud's table."""
    blocks: int
    """Of the scan's probes, in that fit."""
    steps: int


class Effort(NamedTuple):
    """How hard a search looks."""

    rotations: int
    previewed: int
    """The starts of a cloud that the preview tries."""
    starts: int
    levels: tuple[Level, ...]
    depths: tuple[int, int, int, int]
    """The least number of clouds that get a signature's score, a preview, the coarse levels, and the next level."""
    placings: tuple[Placing, ...] = ()
    """For a one-sided scan: that of the preview, which every cloud gets, and that of the starts."""

    @property
    def coarse(self) -> int:
        """How many levels are coarse."""
        return sum(level.coarse for level in self.levels)

    @property
    def screened(self) -> int:
        """How many levels the screen takes."""
        return self.coarse + 1 + any(level.shaken for level in self.levels)


PREVIEW = Level(True, 48, 2, 0.02, 1, 1.0)
USUAL = Effort(
    128,
    2,
    6,
    (
        Level(True, 48, 2, 0.01, 4, 1.3),
        Level(True, 96, 3, 0.006, 3, 1.15),
        Level(False, 96, 3, 0.004, 3, 1.15),
        Level(False, 320, 4, 0.002, 2, 1.03, 0.6),
        Level(False, 1024, 12, 0.0008, 1, 1.0, 0.3),
    ),
    (3000, 500, 110, 24),
)
COPIES = USUAL._replace(rotations=96, starts=5, depths=(1000, 100, 14, 4))
"""For a radius, whose list is short since a copy stands out early."""
DEEP = Effort(
    384,
    6,
    20,
    (
        Level(True, 48, 3, 0.01, 10, 1.5),
        Level(True, 128, 6, 0.003, 6, 1.3),
        Level(False, 128, 6, 0.003, 4, 1.2),
        Level(False, 512, 6, 0.001, 3, 1.04, 0.6),
        Level(False, 3072, 24, 0.0005, 1, 1.0, 0.3),
    ),
    (20_000, 3000, 500, 100),
)
"""For one pair, and to judge the usual search by."""
VIEWS = Effort(
    64,
    1,
    2,
    (
        Level(False, 96, 2, 0.004, 3, 1.15),
        Level(False, 96, 2, 0.004, 3, 1.15, shaken=True),
        Level(False, 320, 4, 0.002, 2, 1.03, 0.6),
        Level(False, 1024, 12, 0.0008, 1, 1.0, 0.3),
    ),
    (0, 0, 240, 100),
    (Placing(12, 2, 1, 3, 3, 3), Placing(64, 3, 2, 10, 8, 8)),
)
"""For the forward direction alone. Its coarse list is that of the clouds which get the second placing."""
DEEP_VIEWS = Effort(
    384,
    4,
    12,
    (DEEP.levels[2], DEEP.levels[2]._replace(shaken=True), *DEEP.levels[3:]),
    (0, 0, 1500, 400),
    (VIEWS.placings[1], Placing(1000, 5, 5, 48, 8, 12)),
)
