"""The search: screen, estimate, rerank.

An index may be searched in shares, on many machines. So the pipeline is a generator: after each stage
it yields its own best values, and is sent the rivals' from the other shares. That keeps every share to
the clouds that contend over the whole index. An index searched whole has no rivals.
"""

from collections.abc import Generator, Sequence

import numpy as np

from cloudindex.search.candidates import NO_RIVALS, Estimates, kth
from cloudindex.search.collection import Found, Request
from cloudindex.search.comparer import Comparer

SCREEN_REACH = 3.0  # Standard deviations of the screen's error by which the list's end must miss the top k.
LEAST_MISS = 0.03  # No screen is believed to err by less than this share of a distance.
FEWEST = 16  # A share lists this many clouds however they score, to learn how its screen errs.

Steps = Generator[np.ndarray, np.ndarray, Found]


def search(comparer: Comparer) -> Found:
    """The answer among the comparer's rows, where there are no other shares."""
    running = steps(comparer)
    try:
        next(running)
        while True:
            running.send(NO_RIVALS)
    except StopIteration as end:
        return end.value


def steps(comparer: Comparer) -> Steps:
    """Those of the comparer's rows that may be among the k nearest, with exact distances."""
    request, rows = comparer.request, comparer.rows
    if request.radius is not None:
        return near(comparer, request.radius)
    if len(rows) <= request.k and request.samples is None:
        return full_scan(comparer)

    screen, estimates = comparer.screen(), Estimates(comparer)
    listed, scores = screen(request.depth)
    if len(rivals := (yield scores)) and len(scores):
        count = max(np.count_nonzero(scores <= kth(scores, request.depth, rivals)), 1 if request.candidates else FEWEST)
        listed, scores = listed[:count], scores[:count]

    places, (first, *later) = estimates.extend(listed), comparer.rounds(listed)
    estimates.sharpen(first)
    estimates.rivals = yield estimates.cautious()
    for samples in later:
        estimates.sharpen(samples)
    estimates.rivals = yield estimates.values

    estimates.measure(estimates.leaders())
    estimates.rivals = yield estimates.ceilings()
    contest(estimates, request)

    while not (request.candidates or len(listed) == len(rows) or _has_settled(estimates, places, scores, request)):
        listed, scores = screen(len(listed) + max(len(listed) // 2, 16))
        places = estimates.extend(listed)
        for samples in comparer.rounds(listed):
            estimates.sharpen(samples)
        if request.rerank:
            estimates.measure(estimates.leaders())
        contest(estimates, request)

    measured, distances = estimates.rows[estimates.measured], estimates.values[estimates.measured]
    if request.exact:
        estimates.rivals = yield estimates.ceilings()
        more, found = comparer.within(estimates.limit(), measured)
        measured, distances = np.concatenate([measured, more]), np.concatenate([distances, found])
    return Found(*settle(comparer, measured, distances, estimates.rivals), *estimates.ranked())


def contest(estimates: Estimates, request: Request) -> None:
    """Measure all that may beat the k best so far, unless the number to measure was given."""
    while request.rerank is None and len(doubtful := estimates.doubtful(limit := estimates.limit())):
        # The likeliest go first, since each that succeeds lowers the limit for the rest.
        estimates.measure(doubtful[: max(len(doubtful) // 2, 16)], limit)


def _has_settled(estimates: Estimates, places: np.ndarray, scores: np.ndarray, request: Request) -> bool:
    """Whether the clouds beyond the list can be left: its tail has no part in the top, and scores too badly for one."""
    values, errors = estimates.values[places], estimates.errors[places]
    top, limit = (kth(estimates.values, k, estimates.rivals) for k in (request.watched, request.k))
    if (values[3 * len(places) // 4 :] <= top).any():
        return False
    # How far the screen errs, on the clouds whose distances are like those that matter.
    alike = values <= max(2 * top, values.min())
    misses = (values - scores)[alike]
    scatter = np.sqrt(max(misses.var() - np.square(errors[alike]).mean(), 0))
    return bool(scores[-1] + misses.mean() - SCREEN_REACH * max(scatter, LEAST_MISS * limit) > limit)


def near(comparer: Comparer, radius: float) -> Found:
    """Every one of the comparer's rows within `radius`."""
    rows, distances = comparer.within(radius, comparer.rows[:0])
    distances = comparer.unblur(rows, distances)
    return Found(rows[distances <= radius], distances[distances <= radius], rows[:0], distances[:0])


def full_scan(comparer: Comparer) -> Found:
    """The k nearest of the comparer's rows by measuring every one."""
    nearest, distances = settle(comparer, comparer.rows, comparer.measure(comparer.rows), NO_RIVALS)
    return Found(nearest, distances, nearest, distances)


def settle(
    comparer: Comparer, rows: np.ndarray, distances: np.ndarray, rivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the measured rows that may be among the k nearest, in order and free of rounding."""
    blur, k = comparer.blur(rows, distances), comparer.request.k
    close = distances - blur <= kth(distances + blur, k, rivals)
    return nearest_first(rows[close], comparer.unblur(rows[close], distances[close]), comparer.collection.ids, k)


def nearest_first(rows: np.ndarray, distances: np.ndarray, ids: Sequence[str], k: int) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of some rows, with their distances. Ties go to the smaller id."""
    keys = [(distance, ids[row]) for distance, row in zip(distances.tolist(), rows.tolist(), strict=True)]
    order = sorted(range(len(keys)), key=keys.__getitem__)[:k]
    return rows[order], distances[order]
