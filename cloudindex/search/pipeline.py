"""The search: screen, estimate, rerank."""

import numpy as np

from cloudindex.search.candidates import NO_OTHERS, Candidates
from cloudindex.search.comparer import TOLERANCE, Comparer
from cloudindex.search.order import kth
from cloudindex.search.result import TIE, SearchResult, empty_result, nearest_first
from cloudindex.search.screen import worst_overestimate

DISTANCE_MARGIN = 0.01  # A margin beyond the errors that were seen, as a share of the distance.
ERROR_MARGIN = 0.25  # And as a share of those errors, as far as they exceed the distance itself.
MOST_GROWTH = 3  # Of the list, in one step. More spares steps, and may estimate clouds in vain.
RESULTS_AN_OUTLIER = 25  # A longer list meets rarer errors. For each this many results, its worst one is passed over.


def search(comparer: Comparer) -> SearchResult:
    """The nearest of the comparer's rows, with exact distances."""
    if result := search_directly(comparer):
        return result
    candidates = screen(comparer)
    estimate(candidates)
    while lengthen_list(candidates):  # Before any cloud is measured, since a longer list may have better ones.
        estimate(candidates)
    refine_estimates(candidates)
    rerank_best(candidates)
    rerank_undecided(candidates)
    deepen_screen(candidates)
    return finish(candidates)


def search_directly(comparer: Comparer) -> SearchResult | None:
    """The answer, where no ranking is needed: for all within a radius, or if every row is wanted."""
    parameters = comparer.parameters
    if parameters.wants_all:
        return range_search(comparer, parameters.reach)
    if len(comparer.rows) <= parameters.k and parameters.samples is None:
        return full_scan(comparer)
    return None


def screen(comparer: Comparer) -> Candidates:
    """List the most promising rows by cheap scores."""
    candidates = Candidates(comparer)
    candidates.list_best(comparer.parameters.depth)
    return candidates


def estimate(candidates: Candidates) -> None:
    """Estimate each listed cloud's distance from a few samples."""
    candidates.admit_listed()
    candidates.refine(candidates.rounds()[0])


def refine_estimates(candidates: Candidates) -> None:
    """Give more samples to the clouds that are neither clearly in the top k nor out of it."""
    for samples in candidates.rounds()[1:]:
        candidates.refine(samples)


def rerank_best(candidates: Candidates) -> None:
    """Measure the best by estimate."""
    candidates.measure(candidates.best_estimated())


def rerank_undecided(candidates: Candidates) -> None:
    """Measure all that may beat the k best so far, unless the number to measure was given."""
    while candidates.parameters.rerank is None and len(undecided := candidates.undecided(limit := candidates.limit())):
        # The likeliest go first, since each that succeeds lowers the limit for the rest.
        candidates.measure(undecided[: max(len(undecided) // 2, 16)], limit)


def lengthen_list(candidates: Candidates) -> bool:
    """List more rows, unless those beyond the list can be left or a proof is cheaper. Says whether it did."""
    parameters = candidates.parameters
    comparer = candidates.comparer
    length = len(candidates.listed)
    candidates.screen_failed = False
    if parameters.candidates or length >= min(len(comparer.rows), comparer.longest_list()):
        return False
    safe_score = _safe_score(candidates)
    if candidates.scores[-1] > safe_score and not _tail_has_leaders(candidates):
        return False
    if length >= comparer.proof_cost() and not parameters.rerank:
        candidates.screen_failed = True
        return False
    wanted = candidates.known_within(safe_score) + 1
    candidates.list_best(min(max(wanted, length + max(length // 2, 16)), MOST_GROWTH * length))
    return True


def deepen_screen(candidates: Candidates) -> None:
    """Repeat the stages for as long as the exact distances call for a longer list."""
    while lengthen_list(candidates):
        estimate(candidates)
        refine_estimates(candidates)
        if candidates.parameters.rerank:
            rerank_best(candidates)
        rerank_undecided(candidates)


def finish(candidates: Candidates) -> SearchResult:
    """The k nearest of the measured clouds. A proof first adds every cloud that no bound rules out."""
    comparer = candidates.comparer
    rows = candidates.rows[candidates.measured]
    distances = candidates.values[candidates.measured]
    if comparer.parameters.exact or candidates.screen_failed:
        limit = min(candidates.limit(), comparer.parameters.reach)
        more, found = comparer.within(max(limit, comparer.copy_distance()), rows)
        rows, distances = np.concatenate([rows, more]), np.concatenate([distances, found])
    rows, distances = _top_k(comparer, rows, distances, candidates.others)
    return SearchResult(rows, distances, *candidates.ranked(), comparer.transforms(rows), comparer.overlaps(rows))


def range_search(comparer: Comparer, radius: float) -> SearchResult:
    """Every one of the comparer's rows within `radius`."""
    rows, distances = comparer.within(max(radius, comparer.copy_distance()), comparer.rows[:0])
    if not len(rows):
        return empty_result()
    rows, distances = _settled(comparer, rows, distances, radius, len(rows))
    return SearchResult(rows, distances, rows[:0], distances[:0], comparer.transforms(rows), comparer.overlaps(rows))


def full_scan(comparer: Comparer) -> SearchResult:
    """The k nearest of the comparer's rows by measuring every one."""
    nearest, distances = _top_k(comparer, comparer.rows, comparer.measure(comparer.rows), NO_OTHERS)
    return SearchResult(
        nearest, distances, nearest, distances, comparer.transforms(nearest), comparer.overlaps(nearest)
    )


def _tail_has_leaders(candidates: Candidates) -> bool:
    """Whether one of the best clouds comes from the last quarter of the list."""
    tail = candidates.places[3 * len(candidates.places) // 4 :]
    return bool(
        candidates.values[tail].min() <= kth(candidates.values, candidates.parameters.monitored, candidates.others)
    )


def _safe_score(candidates: Candidates) -> float:
    """A cloud that scores worse than this is not among the k nearest, judging by the screen's errors so far."""
    parameters = candidates.parameters
    limit = kth(candidates.values, parameters.k, candidates.others)
    outliers = parameters.monitored // RESULTS_AN_OUTLIER
    cut = float(candidates.scores[-1])
    reach = worst_overestimate(candidates.all_scores, candidates.values + candidates.errors, cut, outliers)
    return limit * (1 + DISTANCE_MARGIN) + reach + ERROR_MARGIN * max(reach - limit, 0)


def _top_k(
    comparer: Comparer, rows: np.ndarray, distances: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the measured rows that may be among the k nearest, in order and free of rounding."""
    errors = comparer.rounding_error(rows, distances)
    k = comparer.parameters.k
    close = distances - errors <= max(kth(distances + errors, k, others) * TIE, comparer.copy_distance())
    return _settled(comparer, rows[close], distances[close], comparer.parameters.reach, k)


def _settled(
    comparer: Comparer, rows: np.ndarray, distances: np.ndarray, radius: float, k: int
) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of some measured rows that are within the radius, in order and free of rounding."""
    distances = comparer.correct_rounding(rows, distances)
    if radius < np.inf:
        for place in np.flatnonzero((distances > radius * TIE) & (distances <= radius * (1 + TOLERANCE))):
            distances[place] = comparer.distance(*comparer.precise_pair(int(rows[place])))
        is_within = distances <= radius * TIE
        rows, distances = rows[is_within], np.minimum(distances[is_within], radius)
    order, nearest = nearest_first(rows, distances, comparer.collection.ids, k)
    return rows[order], nearest
