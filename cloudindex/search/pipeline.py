"""The search: screen, estimate, rerank."""

import numpy as np

from cloudindex.search.candidates import NO_OTHERS, Candidates
from cloudindex.search.comparer import TOLERANCE, Comparer
from cloudindex.search.order import kth
from cloudindex.search.result import TIE, SearchResult, empty_result, nearest_first
from cloudindex.search.screen import worst_overestimate

DISTANCE_MARGIN = 0.01  # A margin beyond the errors that were seen, as a share of the distance.
ERROR_MARGIN = 0.25  # And as a share of those errors, as far as they exceed the distance itself.
RESULTS_AN_OUTLIER = 25  # A longer list meets rarer errors. For each this many results, its worst one is passed over.


def search(comparer: Comparer) -> SearchResult:
    """The nearest of the comparer's rows, with exact distances."""
    if result := search_directly(comparer):
        return result
    candidates = screen(comparer)
    estimate(candidates)
    refine_estimates(candidates)
    rerank_best(candidates)
    rerank_undecided(candidates)
    deepen_screen(candidates)
    return finish(candidates)


def search_directly(comparer: Comparer) -> SearchResult | None:
    """The answer, where no ranking is needed: for a radius, or if every row is wanted."""
    parameters = comparer.parameters
    if parameters.radius is not None:
        return range_search(comparer, parameters.radius)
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


def deepen_screen(candidates: Candidates) -> None:
    """Repeat the stages on a longer list, until the clouds beyond it can be left, or a proof is cheaper."""
    parameters = candidates.parameters
    longest = min(len(candidates.comparer.rows), candidates.comparer.longest_list())
    while not (parameters.candidates or len(candidates.listed) >= longest or _screen_is_deep_enough(candidates)):
        if len(candidates.listed) >= candidates.comparer.proof_cost() and not parameters.rerank:
            candidates.screen_failed = True
            return
        candidates.list_best(len(candidates.listed) + max(len(candidates.listed) // 2, 16))
        estimate(candidates)
        refine_estimates(candidates)
        if parameters.rerank:
            rerank_best(candidates)
        rerank_undecided(candidates)


def finish(candidates: Candidates) -> SearchResult:
    """The k nearest of the measured clouds. A proof first adds every cloud that no bound rules out."""
    comparer = candidates.comparer
    rows = candidates.rows[candidates.measured]
    distances = candidates.values[candidates.measured]
    if comparer.parameters.exact or candidates.screen_failed:
        more, found = comparer.within(max(candidates.limit(), comparer.copy_distance()), rows)
        rows, distances = np.concatenate([rows, more]), np.concatenate([distances, found])
    rows, distances = _top_k(comparer, rows, distances, candidates.others)
    return SearchResult(rows, distances, *candidates.ranked(), comparer.transforms(rows), comparer.overlaps(rows))


def range_search(comparer: Comparer, radius: float) -> SearchResult:
    """Every one of the comparer's rows within `radius`."""
    rows, distances = comparer.within(max(radius, comparer.copy_distance()), comparer.rows[:0])
    if not len(rows):
        return empty_result()
    distances = comparer.correct_rounding(rows, distances)
    for place in np.flatnonzero((distances > radius * TIE) & (distances <= radius * (1 + TOLERANCE))):
        distances[place] = comparer.distance(*comparer.precise_pair(int(rows[place])))
    rows = rows[distances <= radius * TIE]
    distances = np.minimum(distances, radius)[distances <= radius * TIE]
    return SearchResult(rows, distances, rows[:0], distances[:0], comparer.transforms(rows))


def full_scan(comparer: Comparer) -> SearchResult:
    """The k nearest of the comparer's rows by measuring every one."""
    nearest, distances = _top_k(comparer, comparer.rows, comparer.measure(comparer.rows), NO_OTHERS)
    return SearchResult(
        nearest, distances, nearest, distances, comparer.transforms(nearest), comparer.overlaps(nearest)
    )


def _screen_is_deep_enough(candidates: Candidates) -> bool:
    """Whether the list's tail has no part in the top, and scores too badly for one."""
    parameters = candidates.parameters
    values = candidates.values
    top, limit = (kth(values, k, candidates.others) for k in (parameters.monitored, parameters.k))
    if (values[candidates.places[3 * len(candidates.places) // 4 :]] <= top).any():
        return False
    cut = float(candidates.scores[-1])
    reach = worst_overestimate(
        candidates.all_scores, values + candidates.errors, cut, parameters.monitored // RESULTS_AN_OUTLIER
    )
    return cut - reach - ERROR_MARGIN * max(reach - limit, 0) > limit * (1 + DISTANCE_MARGIN)


def _top_k(
    comparer: Comparer, rows: np.ndarray, distances: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the measured rows that may be among the k nearest, in order and free of rounding."""
    errors = comparer.rounding_error(rows, distances)
    k = comparer.parameters.k
    close = distances - errors <= max(kth(distances + errors, k, others) * TIE, comparer.copy_distance())
    corrected = comparer.correct_rounding(rows[close], distances[close])
    order, nearest = nearest_first(rows[close], corrected, comparer.collection.ids, k)
    return rows[close][order], nearest
