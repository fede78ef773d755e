"""The screen: a chain of steps, each passing its best rows on to a finer one.

No step is trusted to a fixed depth. The finer one also scores a sample from beyond the cut, since the rows that
passed are those that the coarser one happened to underestimate. The list grows while the finer step finds its best rows
late in it, or while the coarser one overstates some distances by enough to hide a near row beyond it.
Rows with equal scores pass or stay together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cloudindex.kernels.jit import as_int, helper, inline, routine
from cloudindex.kernels.memory import advance, pointer
from cloudindex.kernels.structs import Bytes, Doubles, Longs
from cloudindex.kernels.vector import LANES, spread, store
from cloudindex.search.order import in_order, select
from cloudindex.search.requests import ask
from cloudindex.search.state import Ranking, Search

UNSCORED = -np.inf  # The score of a row that a step cannot judge. Such rows all pass, beside the ones asked for.
SAMPLED = 1500  # Rows of a large collection that show where its best end.
TAIL = 0.5  # How far past the worst error seen a step may err, against the way there from the upper quartile.


class ScreenStep(NamedTuple):
    """A step of the screen. To pass on n clouds it scores at least `base + ratio * n` of the step before."""

    score: Callable[[np.ndarray, float], np.ndarray]
    """Orders rows roughly as their distances do. It is also given a limit, beyond which no row is wanted."""
    base: int = 0
    ratio: int = 0
    in_units: bool = True
    """Whether the scores are rough distances."""
    late: float = 0.02
    """The share of its best rows that may come from the last third of its list, before that grows."""
    audited: int = 32
    """The rows that it scores from beyond its list."""
    contrast: float = 0
    """The step before must score the list's end this many times as high as the median of this one's best rows."""
    good_enough: float = np.inf
    """Its list grows until some row scores at most this."""
    gives_up: bool = False
    """Whether a score above the limit may be any that is, so that a higher limit calls for new scores."""


@routine
def worst_overestimate(scores: Doubles, values: Doubles, size: int, cut: float, outliers: int, room: Doubles) -> float:
    """By how much a step may overstate a row that scores `cut`, judging by some rows' scores and finer values.

    So many `outliers` among these rows are ignored. `room` is overwritten, and may be the values themselves.
    """
    count = 0
    cut = max(cut, 0.0)
    for place in range(size):
        if abs(scores[place] + values[place]) < np.inf:
            # Errors grow with the distance, so those of far rows are scaled down to the cut.
            room[count] = (scores[place] - values[place]) * (cut / scores[place] if scores[place] > cut else 1.0)
            count += 1
    if not count:
        return np.inf
    worst = select(room, count, max(count - 1 - outliers, count * 3 // 4))
    # The tail is taken to be exponential, and followed some way beyond the worst that was seen.
    return worst + TAIL * (worst - select(room, count, count * 3 // 4))


@routine
def count_within(ranking: Ranking, score: float) -> int:
    """How many rows are known to score at most this, with the unscored ones."""
    low, high = 0, ranking.size
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ranking.scores[middle] <= score else (low, middle)
    return low


@routine
def audit(search: Search, ranking: Ranking, passed: int, shares: Doubles, most: int) -> int:
    """Sample the rows beyond a list of the first `passed`, and say how many. The nearer, the denser they are.

    The rows go to `search.chosen`, and their scores to `search.spare`.
    """
    source = ranking.before if ranking.is_first else ranking
    first = count_within(source, ranking.scores[passed - 1])
    scale = passed * source.size / search.row_count if ranking.is_first else passed * 1.0
    count = 0
    for number in range(most if first < source.size else 0):
        rank = as_int(scale * ((source.size - first) / scale + 1) ** shares[number] - scale)
        place = min(first + rank, source.size - 1)
        search.chosen[count], search.spare[count] = source.rows[place], source.scores[place]
        count += count == 0 or search.chosen[count - 1] != search.chosen[count]
    return count


@routine
def _keep_in_order(search: Search, ranking: Ranking, rows: Longs, scores: Doubles, count: int, limit: float) -> None:
    """Make a ranking of the rows that score within a limit. They may be the ranking's own."""
    ranking.size = in_order(search, scores, count, limit)
    for rank in range(ranking.size):
        search.keys[rank], search.spare[rank] = rows[search.order[rank]], scores[search.order[rank]]
    for rank in range(ranking.size):
        ranking.rows[rank], ranking.scores[rank] = search.keys[rank], search.spare[rank]
    ranking.unscored = count_within(ranking, UNSCORED)


@routine
def _score_sample(search: Search, first: Ranking) -> None:
    """Score some rows from all over, or all rows if they are few."""
    count = search.row_count if search.row_count < 2 * SAMPLED else SAMPLED
    size = 0
    for number in range(count):
        place = number if count == search.row_count else as_int(search.sample_shares[number] * search.row_count)
        search.chosen[size] = search.all_rows[place]
        size += size == 0 or search.chosen[size - 1] != search.chosen[size]
    ask(search, first.stage, search.chosen, size, np.inf)
    _keep_in_order(search, first.before, search.chosen, search.request.values, size, np.inf)
    if size == search.row_count:
        _keep_in_order(search, first, search.chosen, search.request.values, size, np.inf)


@routine
def _score_all(search: Search, first: Ranking) -> None:
    """The first step scores all rows, and keeps the best of them."""
    sample = first.before
    if not sample.size:
        _score_sample(search, first)
    margin = 2
    while first.size < search.row_count and first.size - first.unscored < first.wanted:
        # A limit lets the step give up on most rows early. Its margin serves a longer list too.
        place = sample.unscored + margin * first.wanted * SAMPLED // search.row_count + 8
        limit = sample.scores[place] if place < sample.size else np.inf
        if not first.listed:
            ask(search, first.stage, search.all_rows, search.row_count, limit * 1.001)
        if not (first.listed or first.gives_up):
            first.listed = search.row_count
            for place in range(first.listed):
                first.earlier[place] = search.request.values[place]
        scores = first.earlier if first.listed else search.request.values
        _keep_in_order(search, first, search.all_rows, scores, search.row_count, limit)
        margin *= 2


@inline
def _take_in(ranking: Ranking, size: int, row: int, earlier: float) -> int:
    """Put a row after the first `size`, unless it has been seen. Gives the new size."""
    ranking.rows[size], ranking.earlier[size] = row, earlier
    size += not ranking.seen[row]
    ranking.seen[row] = True
    return size


@helper
def _clear(flags: Bytes, count: int) -> None:
    for at in range(0, count, 4 * LANES):
        store(pointer(advance(flags, at), np.float32), 0, spread(np.float32(0)))


@routine
def _extend(search: Search, ranking: Ranking, passed: int) -> None:
    """Score the first `passed` rows of the step before and a sample beyond them, or for 0 all rows."""
    before = ranking.before
    old = size = ranking.size
    if not old:
        _clear(ranking.seen, search.all_rows[search.row_count - 1] + 1)
    if passed:
        ranking.listed = passed
        for place in range(passed):
            size = _take_in(ranking, size, before.rows[place], before.scores[place])
        for place in range(audit(search, before, passed, ranking.shares, ranking.audited)):
            size = _take_in(ranking, size, search.chosen[place], search.spare[place])
    else:
        for place in range(search.row_count):
            size = _take_in(ranking, size, search.all_rows[place], np.nan)
    ask(search, ranking.stage, advance(ranking.rows, old), size - old, np.inf)
    for place in range(old, size):
        ranking.scores[place] = search.request.values[place - old]
    _keep_in_order(search, ranking, ranking.rows, ranking.scores, size, np.inf)
    for rank in range(size):
        search.spare[rank] = ranking.earlier[search.order[rank]]
    for rank in range(size):
        ranking.earlier[rank] = search.spare[rank]


@routine
def _is_deep_enough(search: Search, ranking: Ranking) -> bool:
    if ranking.size - ranking.unscored < ranking.wanted:
        return False  # It cannot judge some of the rows that the step before could.
    before = ranking.before
    best = min(max(2 * search.monitored, ranking.wanted // 8), ranking.size)
    last_third = before.scores[before.unscored + 2 * (ranking.listed - before.unscored) // 3]
    cut = before.scores[ranking.listed - 1]
    late = 0
    for place in range(best):
        late += ranking.earlier[place] >= last_third
        search.spare[place] = ranking.earlier[place]
    if late > best * ranking.late or ranking.scores[0] > ranking.good_enough:
        return False
    if ranking.contrast and cut < ranking.contrast * select(search.spare, best, best // 2):
        return False  # The query is like none of the clouds, by a measure that only tells likeness.
    if not (ranking.in_units and before.in_units):
        return True
    reach = worst_overestimate(ranking.earlier, ranking.scores, ranking.size, cut, 0, search.spare)
    return cut - reach > ranking.scores[best - 1]


@inline
def _want(ranking: Ranking, count: int) -> Ranking:
    ranking.wanted, ranking.depth = count, ranking.base + ranking.ratio * count
    return ranking


@routine
def best(search: Search, count: int) -> int:
    """Rank the `count` most promising rows in `search.screen`, after the unscored ones and with any that tie.

    Says how many those are. The demand passes down the chain of steps, and each answer comes back up.
    """
    ranking = _want(search.screen, count)
    below_last = 0
    while True:
        if ranking.is_first:
            _score_all(search, ranking)
        elif ranking.size < search.row_count:
            if ranking.listed - ranking.before.unscored >= ranking.depth:
                if not _is_deep_enough(search, ranking):
                    ranking.depth = 3 * ranking.listed // 2 + 1
                    continue
            elif ranking.depth >= search.row_count * (0.5 if ranking.contrast else 1.0):
                # Scores that are no distances cannot be audited, so they are not relied on to save less than half.
                _extend(search, ranking, 0)
            else:
                ranking = _want(ranking.before, ranking.depth)
                below_last += 1
                continue
        passed = count_within(ranking, ranking.scores[min(ranking.wanted + ranking.unscored, ranking.size) - 1])
        if not below_last:
            return passed
        ranking = ranking.after
        below_last -= 1
        _extend(search, ranking, passed)
