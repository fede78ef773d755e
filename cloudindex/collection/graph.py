"""The neighbours of many stored clouds, whose searches share their work.

The distance from a to b is that from b to a, and clouds are often among each other's candidates. So the searches go in
waves, and each hands what it has estimated or measured to those of later waves. The waves do not depend on the number
of threads, so neither does the answer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.collection.queries import Query, SearchAll
from cloudindex.collection.snapshot import Snapshot
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult
from cloudindex.search.state import FINDING, ROW

WAVES = 24  # More share a little more, and leave threads idle more often.
SMALLEST_WAVE = 128
# Of the usual first lists of the screen, if most clouds are asked for. They still grow where a query needs that, and
# other searches bring in some of what they miss.
SCREENED_SHARE = 0.3
RUN = 16  # Neighbouring rows that stay together. They are often alike, and then find their candidates in the cache.


def can_share(snapshot: Snapshot, parameters: SearchParameters) -> bool:
    """Whether the distance is symmetric, and the search is free to choose what it estimates and measures.

    Above three dimensions, a pair's distance is rounded otherwise from its other side, which would part ties.
    """
    objective = parameters.objective
    is_fixed = parameters.candidates or parameters.samples or parameters.rerank or parameters.wants_all
    is_symmetric = objective.forward and objective.backward and snapshot.manifest.dimension <= SPATIAL
    return is_symmetric and not (parameters.alignment or is_fixed)


def search_graph(
    search_all: SearchAll, snapshot: Snapshot, asked: Sequence[int], rows: np.ndarray, parameters: SearchParameters
) -> Iterator[tuple[int, SearchResult]]:
    """The place of each asked row, with its answer from among some sorted rows. They come in the order of the waves."""
    if 2 * len(asked) > len(rows):
        parameters = replace(parameters, fraction=SCREENED_SHARE, is_hasty=not parameters.exact)
    runs = np.random.default_rng(0).permutation(-(-len(asked) // RUN))
    places = np.argsort(runs[np.arange(len(asked)) // RUN], kind="stable")
    waves = np.array_split(places, min(max(len(asked) // SMALLEST_WAVE, 1), WAVES))
    own_rows = np.array(asked, np.int64)
    wave_of = np.full(snapshot.count, -1)
    for number, wave in enumerate(waves):
        wave_of[own_rows[wave]] = number
    # For each wave, tables of findings with one more column: the row whose search each is for.
    mail = [[np.empty((0, FINDING + 1))] for _ in waves]
    for number, wave in enumerate(waves):
        sent = []
        queries = _with_findings(own_rows[wave], np.concatenate(mail[number]))
        mail[number].clear()
        for place, found in zip(wave.tolist(), search_all(snapshot, queries, rows, parameters), strict=True):
            if found.findings is not None:
                sent.append((asked[place], found.findings))
            yield place, found
        if sent:
            table = _turned_round(sent)
            table = table[np.isin(table[:, ROW], rows)]
            for later in range(number + 1, len(waves)):
                mail[later].append(table[wave_of[table[:, FINDING].astype(np.int64)] == later])


def _turned_round(sent: list[tuple[int, np.ndarray]]) -> np.ndarray:
    """The findings of some rows' searches, each as one about that row, and for the search of the other."""
    findings = np.concatenate([own for _, own in sent])
    table = np.column_stack([findings, findings[:, ROW]])
    table[:, ROW] = np.repeat([row for row, _ in sent], [len(own) for _, own in sent])
    return table


def _with_findings(rows: np.ndarray, table: np.ndarray) -> Iterator[Query]:
    table = table[table[:, FINDING].argsort(kind="stable")]
    findings = np.ascontiguousarray(table[:, :FINDING])
    starts, ends = (table[:, FINDING].searchsorted(rows, side).tolist() for side in ("left", "right"))
    return (
        Query(None, row, known=findings[start:end]) for row, start, end in zip(rows.tolist(), starts, ends, strict=True)
    )
