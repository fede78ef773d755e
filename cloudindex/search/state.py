"""The state of a search, in structs that kernels work on."""

from ctypes import Structure

from cloudindex.kernels.structs import Bytes, Doubles, Longs, reader_of, struct

# A finding is what a search knows of one candidate. Under a symmetric distance, it also serves that one's own search.
ROW, VALUE, ERROR, SPENT, IS_MEASURED, FINDING = range(6)
NOTHING = -1  # In the place of the number of a stage.


@struct
class Request(Structure):
    """What the pipeline asks of a stage, and the room for its answer."""

    query: int
    """The address of all that the stage's kernel knows of the query and the clouds."""
    rows: Longs
    count: int
    limit: float
    """No row is wanted beyond it."""
    samples: int
    draws: int
    """The address of the random numbers of a round of estimates."""
    variant: int
    """That of the stage."""
    fetched: int
    """If not 0, the address of a table of where each of these rows' arrays are for the moment."""
    values: Doubles
    errors: Doubles
    """The variances of estimates, or how far rounding may have moved distances."""
    marks: Longs
    """They start at 0, and count the directions of each cloud that have been measured."""


@struct
class Stage(Structure):
    """A step of the screen, the estimate, or the measurement. Python carries it out, unless its kernel can alone."""

    entry: int
    """The address of that kernel."""
    most: int
    """The most rows that the kernel may be given."""
    variant: int
    """For a kernel that serves two stages."""
    probed: int
    """If not 0, a table with an address for each row, at which a page fault shows that its cloud is on the disk."""
    number: int


@struct
class Ranking(Structure):
    """The rows that a step of the screen has scored, best first. The settings are those of a `ScreenStep`."""

    base: int
    ratio: int
    in_units: bool
    late: float
    audited: int
    contrast: float
    good_enough: float
    gives_up: bool
    shares: Doubles
    """One for each audited row, evenly spread between 0 and 1."""
    stage: Stage
    is_first: bool
    before: "Ranking"
    """The coarser step. That of the first is its own sample of all rows."""
    after: "Ranking"
    size: int
    unscored: int
    """The rows at its start that it cannot judge."""
    rows: Longs
    scores: Doubles
    earlier: Doubles
    """Each row's score in the step before. The first step keeps those of all rows there, unless it gives up on some."""
    seen: Bytes
    """By row, whether it has been scored."""
    wanted: int
    """How many rows it is to pass on."""
    depth: int
    listed: int
    """How many rows of the step before it wants, and how many it has."""


@struct
class Search(Structure):
    """One query's search."""

    # What it is given.
    all_rows: Longs
    row_count: int
    k: int
    monitored: int
    rerank_count: int
    depth: int
    growth: float
    caution: float
    has_fixed_list: bool
    has_fixed_rerank: bool
    is_share: bool
    longest_list: float
    proof_cost: float
    rounds: Longs
    """For each round of estimates, its samples and the address of its draws."""
    round_count: int
    points_a_sample: int
    """A later round is taken only if clouds have more points than this for each of its samples."""
    point_counts: Longs
    query_points: int
    forward: bool
    backward: bool
    others: Doubles
    other_count: int
    """The best values of other shares of the index, as last heard."""
    known: Doubles
    known_count: int
    """The findings of other searches about this query and some rows."""
    findings: Doubles
    finding_count: int
    """Room for this search's own, about its best candidates."""

    # How it reaches its stages.
    screen: Ranking
    """The last step."""
    sample_shares: Doubles
    audit_shares: Doubles
    estimate: Stage
    measure: Stage
    request: Request
    request_address: int
    board: int
    callback: Longs
    asked: int
    """The number of the stage that Python is to carry out."""
    deadline: float

    # The screen's list, and the candidates: the listed rows and some from beyond them.
    listed: int
    is_screened: bool
    screen_failed: bool
    """Whether the screen could not rule out the clouds beyond its list."""
    count: int
    rows: Longs
    place_of: Longs
    """By row. It is never cleared, so a place counts only if `rows` confirms it."""
    scores: Doubles
    values: Doubles
    errors: Doubles
    """The standard errors of estimates, or the rounding of measured distances."""
    estimated: Doubles
    spent: Longs
    is_measured: Longs

    # Working room.
    places: Longs
    chosen: Longs
    spare: Doubles
    keys: Longs
    order: Longs
    limit: float
    """At the end: no cloud beyond this can be among the k nearest."""


request_at = reader_of(Request)
search_at = reader_of(Search)
