"""The search: screen, estimate, rerank. It is one kernel, which a `Comparer` supplies with its stages."""

import numpy as np

from cloudindex.kernels.calls import seconds
from cloudindex.kernels.jit import as_int, kernel, routine
from cloudindex.kernels.memory import pointer
from cloudindex.search import candidates
from cloudindex.search.candidates import UPPER_BOUNDS
from cloudindex.search.requests import PATIENCE
from cloudindex.search.screen import count_within
from cloudindex.search.state import Search, search_at

SCREEN, ESTIMATE, REFINE, RERANK, SETTLE, GATHER = range(6)
MOST_GROWTH = 3  # Of the list, in one step. More spares steps, and may estimate clouds in vain.
FEWEST_MEASURED = 4  # At a time. Fewer would lower the limit sooner, and leave threads without work.


@routine
def take_steps(search: Search, first: int, last: int) -> None:
    """Run the steps from `first` to `last`. Between any two, the shares of an index can tell each other their best."""
    for step in range(first, last + 1):
        if step == SCREEN:
            candidates.admit_known(search)
            candidates.list_best(search, search.depth)
        elif step == ESTIMATE:
            estimate(search)
            while not search.is_share and lengthen_list(search):  # A longer list may have better clouds to measure.
                estimate(search)
        elif step == REFINE:
            refine_estimates(search)
        elif step == RERANK:
            rerank_best(search)
        elif step == SETTLE:
            rerank_undecided(search)
            deepen_screen(search)
    candidates.gather(search)


@routine
def estimate(search: Search) -> None:
    """Estimate each listed cloud's distance from a few samples."""
    candidates.admit_listed(search)
    candidates.refine(search, 0)


@routine
def refine_estimates(search: Search) -> None:
    """Give more samples to the undecided clouds, in the rounds that cost far less than measuring them."""
    points = candidates.typical_points(search)
    for number in range(1, search.round_count):
        if search.rounds[2 * number] * search.points_a_sample < points:
            candidates.refine(search, number)


@routine
def rerank_best(search: Search) -> None:
    """Measure the best by estimate."""
    candidates.measure_first(search, candidates.order_best(search))


@routine
def rerank_undecided(search: Search) -> None:
    """Measure all that may beat the k best so far, unless the number to measure was given."""
    while not search.has_fixed_rerank:
        count = candidates.order_undecided(search, candidates.kth(search, UPPER_BOUNDS, search.k))
        if not count:
            break
        # The likeliest go first, since each that succeeds lowers the limit for the rest.
        candidates.measure_first(search, min(max(count // 2, FEWEST_MEASURED), count))


@routine
def lengthen_list(search: Search) -> bool:
    """List more rows, unless those beyond the list can be left or a proof is cheaper. Says whether it did."""
    length = search.listed
    search.screen_failed = False
    if search.has_fixed_list or length >= min(search.row_count, search.longest_list):
        return False
    safe_score = candidates.safe_score(search)
    if search.screen.scores[length - 1] > safe_score and not candidates.tail_has_leaders(search):
        return False
    if length >= search.proof_cost and not search.has_fixed_rerank:
        search.screen_failed = True
        return False
    wanted = count_within(search.screen, safe_score) - search.screen.unscored + 1
    least = length + max(as_int(length * search.growth), 16)
    candidates.list_best(search, min(max(wanted, least), MOST_GROWTH * length))
    return True


@routine
def deepen_screen(search: Search) -> None:
    """Repeat the steps for as long as the exact distances call for a longer list."""
    while lengthen_list(search):
        estimate(search)
        refine_estimates(search)
        if search.has_fixed_rerank:
            rerank_best(search)
        rerank_undecided(search)


@kernel
def run(callback: int, searches: int, count: int, board: int, first: int, last: int) -> None:
    """Take some steps of each of `count` searches, whose addresses are in a table, with the team of a board."""
    deadline = seconds() + PATIENCE
    for number in range(count):
        search = search_at(pointer(searches, np.int64)[number])
        search.callback, search.board, search.deadline = pointer(callback, np.int64), board, deadline
        take_steps(search, first, last)
        deadline = search.deadline
