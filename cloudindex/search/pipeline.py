"""The search: screen, estimate, rerank."""

import numpy as np

from cloudindex.search.collection import Found
from cloudindex.search.comparer import Comparer
from cloudindex.search.estimates import Estimates, kth

SCREEN_REACH = 3.0  # Standard deviations of the screen's error by which the list's end must miss the top k.
LEAST_MISS = 0.03  # No screen is believed to err by less than this share of a distance.
WATCHED = 10  # Even for a smaller k: ten contenders tell better than one how far the screen can be trusted.


def search(comparer: Comparer) -> Found:
    """The k nearest of the comparer's rows, with exact distances."""
    request, rows = comparer.request, comparer.rows
    if len(rows) <= request.k and request.samples is None:
        return full_scan(comparer)
    watched = max(request.k, WATCHED)
    screen, estimates = comparer.screen(watched), Estimates(comparer)
    depth = max(request.candidates or 24 + 2 * watched, request.k, request.rerank or 0)
    while True:
        listed, scores = screen(depth) if depth < len(rows) else (rows, np.empty(0))
        places = estimates.extend(listed)
        estimate(comparer, estimates, listed)
        rerank(comparer, estimates)
        if request.candidates or len(listed) == len(rows) or _has_settled(estimates, places, scores, request.k):
            break
        depth += max(depth // 2, 16)
    measured, distances = estimates.rows[estimates.measured], estimates.values[estimates.measured]
    if request.exact:
        more, found = comparer.within(_limit(comparer, estimates), measured)
        measured, distances = np.concatenate([measured, more]), np.concatenate([distances, found])
    return Found(*settle(comparer, measured, distances, request.k), estimates.ranked())


def near(comparer: Comparer, limit: float) -> Found:
    """Every one of the comparer's rows within `limit`."""
    rows, distances = comparer.within(limit, comparer.rows[:0])
    distances = comparer.unblur(rows, distances)
    return Found(rows[distances <= limit], distances[distances <= limit], rows[:0])


def estimate(comparer: Comparer, estimates: Estimates, listed: np.ndarray) -> None:
    """Estimate the listed rows, with more samples for those that stay close to the top k."""
    request = comparer.request
    for samples in [request.samples] if request.samples else comparer.rounds(listed):
        estimates.sharpen(samples, max(request.k, request.rerank or 0))


def rerank(comparer: Comparer, estimates: Estimates) -> None:
    """Measure the best by estimate and, unless their number was given, all others that may beat them."""
    request = comparer.request
    if request.rerank or not estimates.measured.any():
        estimates.measure(np.argsort(estimates.values, kind="stable")[: max(request.k, request.rerank or 0)])
    while request.rerank is None:
        limit = _limit(comparer, estimates)
        doubtful = estimates.doubtful(limit)
        if not len(doubtful):
            return
        # The likeliest go first, since each that succeeds lowers the limit for the rest.
        estimates.measure(doubtful[: max(len(doubtful) // 2, 16)], limit)


def _has_settled(estimates: Estimates, places: np.ndarray, scores: np.ndarray, k: int) -> bool:
    """Whether the clouds beyond the list can be left: its tail has no part in the top, and scores too badly for one."""
    values, errors = estimates.values[places], estimates.errors[places]
    top = kth(estimates.values, max(k, WATCHED))
    if (values[3 * len(places) // 4 :] <= top).any():
        return False
    # How far the screen errs, on the clouds whose distances are like those that matter.
    alike = values <= max(2 * top, values.min())
    misses = (values - scores)[alike]
    limit, scatter = kth(estimates.values, k), np.sqrt(max(misses.var() - np.square(errors[alike]).mean(), 0))
    return bool(scores[-1] + misses.mean() - SCREEN_REACH * max(scatter, LEAST_MISS * limit) > limit)


def _limit(comparer: Comparer, estimates: Estimates) -> float:
    """No cloud beyond this can be among the k nearest."""
    return kth((estimates.values + estimates.blur)[estimates.measured], comparer.request.k)


def full_scan(comparer: Comparer) -> Found:
    """The k nearest of the comparer's rows by measuring every one."""
    nearest, distances = settle(comparer, comparer.rows, comparer.measure(comparer.rows), comparer.request.k)
    return Found(nearest, distances, nearest)


def settle(comparer: Comparer, rows: np.ndarray, distances: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of the measured rows, in order, free of rounding. Ties go to the smaller id."""
    blur = comparer.blur(rows, distances)
    close = distances - blur <= kth(distances + blur, k)
    rows, distances = rows[close], comparer.unblur(rows[close], distances[close])
    ids = comparer.collection.ids
    keys = [(distance, ids[row]) for distance, row in zip(distances.tolist(), rows.tolist(), strict=True)]
    order = sorted(range(len(keys)), key=keys.__getitem__)[:k]
    return rows[order], distances[order]
