"""The answer to one query: the pipeline's candidates, completed by any proof, in order and free of rounding."""

import numpy as np

from cloudindex.search import pipeline
from cloudindex.search.candidates import DISTANCE_MARGIN
from cloudindex.search.comparer import TOLERANCE, Comparer
from cloudindex.search.result import TIE, SearchResult, empty_result, nearest_first
from cloudindex.search.session import Session, take_steps


def search(comparer: Comparer) -> SearchResult:
    """The nearest of the comparer's rows, with exact distances."""
    return search_group([comparer])[0]


def search_group(comparers: list[Comparer | None]) -> list[SearchResult]:
    """The same for some queries, where None has nothing to find.

    Each step is taken for all in a row. The pipeline empties the CPU's caches, so Python that follows it takes three
    times as long, and holds the GIL all that time.
    """
    begun = [(search_directly(own) or Session(own)) if own else empty_result() for own in comparers]
    take_steps([own for own in begun if isinstance(own, Session)], pipeline.SCREEN, pipeline.SETTLE)
    return [finish(own) if isinstance(own, Session) else own for own in begun]


def search_directly(comparer: Comparer) -> SearchResult | None:
    """The answer, where no ranking is needed: for all within a radius, or if every row is wanted."""
    parameters = comparer.parameters
    if parameters.wants_all:
        return range_search(comparer, parameters.reach)
    if len(comparer.rows) <= parameters.k and parameters.samples is None:
        return full_scan(comparer)
    return None


def finish(session: Session) -> SearchResult:
    """The k nearest of the measured clouds. A proof first adds every cloud that no bound rules out."""
    comparer, limit = session.comparer, session.state.limit
    rows, distances, errors = session.measured()
    if comparer.parameters.exact or session.state.screen_failed or _is_blurred(session):
        more, found = comparer.within(max(min(limit, comparer.parameters.reach), comparer.copy_distance()), rows)
        rows, distances = np.concatenate([rows, more]), np.concatenate([distances, found])
        errors = np.concatenate([errors, comparer.rounding_error(more, found)])
        limit = min(limit, _kth(distances + errors, comparer.parameters.k))
    rows, distances = _top_k(comparer, rows, distances, errors, comparer.parameters.k, comparer.parameters.reach, limit)
    ranked, findings = session.ranked(), session.findings()
    session.close()
    return SearchResult(rows, distances, *ranked, comparer.transforms(rows), comparer.overlaps(rows), findings)


def _is_blurred(session: Session) -> bool:
    """Whether float32, in which the screen works, has moved distances by more than the screen allows for.

    That happens if a column lies far from the origin. One far point only widens the bounds, so some are measured again.
    """
    (rows, distances, errors), parameters = session.measured(), session.comparer.parameters
    is_limited = parameters.alignment or parameters.candidates or parameters.rerank
    if is_limited or not np.count_nonzero(errors > DISTANCE_MARGIN * distances):
        return False
    allowed = DISTANCE_MARGIN * np.median(session.values())
    some = np.flatnonzero(errors > allowed)[: parameters.monitored]
    return bool(
        (np.abs(session.comparer.correct_rounding(rows[some], distances[some]) - distances[some]) > allowed).any()
    )


def range_search(comparer: Comparer, radius: float) -> SearchResult:
    """Every one of the comparer's rows within `radius`."""
    rows, distances = comparer.within(max(radius, comparer.copy_distance()), comparer.rows[:0])
    if not len(rows):
        return empty_result()
    rows, distances = _top_k(
        comparer, rows, distances, comparer.rounding_error(rows, distances), len(rows), radius, np.inf
    )
    return SearchResult(rows, distances, rows[:0], distances[:0], comparer.transforms(rows), comparer.overlaps(rows))


def full_scan(comparer: Comparer) -> SearchResult:
    """The k nearest of the comparer's rows by measuring every one."""
    rows, parameters = comparer.rows, comparer.parameters
    distances = comparer.measure(rows)
    errors = comparer.rounding_error(rows, distances)
    limit = _kth(distances + errors, parameters.k)
    rows, distances = _top_k(comparer, rows, distances, errors, parameters.k, parameters.reach, limit)
    return SearchResult(rows, distances, rows, distances, comparer.transforms(rows), comparer.overlaps(rows))


def _kth(values: np.ndarray, k: int) -> float:
    return float(np.partition(values, k - 1)[k - 1]) if k <= len(values) else np.inf


def _top_k(
    comparer: Comparer,
    rows: np.ndarray,
    distances: np.ndarray,
    errors: np.ndarray,
    k: int,
    radius: float,
    limit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of some measured rows that are within the radius. None beyond `limit` is among them.

    It works on lists, since the rows are few, and each call of NumPy would hold the GIL for longer.
    """
    measured = zip(rows.tolist(), distances.tolist(), errors.tolist(), strict=True)
    same = comparer.copy_distance()
    limit = max(limit * TIE, same)
    kept_rows, kept = [], []
    for row, distance, error in measured:
        if distance - error <= limit:
            if error > TOLERANCE * distance or 0 < distance <= same:
                distance = comparer.without_rounding(row, distance, error)
            if radius * TIE < distance <= radius * (1 + TOLERANCE):
                distance = comparer.distance(*comparer.precise_pair(row))
            if distance <= radius * TIE:
                kept_rows.append(row)
                kept.append(min(distance, radius))
    order, nearest = nearest_first(kept_rows, kept, comparer.collection.ids, k)
    return np.array([kept_rows[place] for place in order], np.int64), nearest
