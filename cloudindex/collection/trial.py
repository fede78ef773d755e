"""An evaluation: its queries, their true answers, and the figures of searches or of given answers against those."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cloudindex.base.flags import option
from cloudindex.base.options import check_integer
from cloudindex.base.progress import Progress, no_progress
from cloudindex.base.text import warn
from cloudindex.collection.answers import NO_ANSWER, answered_rows
from cloudindex.collection.label_scores import score_labels
from cloudindex.collection.queries import Query, SearchAll
from cloudindex.collection.snapshot import Snapshot
from cloudindex.collection.sources import as_source, named_queries, warn_of_parts
from cloudindex.errors import ArgumentError, OptionError
from cloudindex.readers.labels.sources import labels_of
from cloudindex.search.parameters import DEFAULTS, SearchParameters
from cloudindex.search.result import SearchResult

DRAWN = 100  # Stored clouds that are timed and proven, unless a count is given.
TIE = 1 + 1e-9
POSED_TIE = 1.01  # Two searches leave the same cloud in slightly different poses.
EFFORT = "exact", "candidates", "samples", "rerank"


class Trial:
    """It takes the `locals()` of `evaluate` or `sweep`, and gives the fields of a `Report`."""

    def __init__(self, snapshot: Snapshot, search_all: SearchAll, threads: int, arguments: Mapping[str, Any]) -> None:
        self._snapshot = snapshot
        self._search_all = search_all
        self._threads = threads
        self._arguments = dict(arguments)
        self._usual = self.parameters({})
        self._rows = snapshot.select(arguments["among"], arguments["exclude"])
        count = None if arguments["count"] is None else check_integer("count", arguments["count"])
        answers, labels, are_stored = arguments.get("answers"), arguments["labels"], arguments["queries"] is None
        if answers is not None and (effort := [name for name in EFFORT if arguments[name]]):
            raise OptionError(f"{option(effort[0])} has no effect on given {option('answers')}. Leave it out.")
        named = self._all_queries(arguments["queries"])
        places = np.random.default_rng(self._usual.seed).permutation(len(named)).tolist()
        if answers is not None:
            answered = answered_rows(snapshot, answers, [name for name, _ in named], are_stored)
            places = [place for place in places if place in answered]
            self._answers = [np.array(answered[place], np.int64) for place in places]
        most = count or (DRAWN if are_stored and answers is None else None)
        self._asked = [named[place] for place in places[: most if labels is None else count]]
        self._judged = [
            place
            for place, (_, query) in enumerate(self._asked[:most])
            if len(query.allowed_rows(snapshot, self._rows[:2]))
        ]
        """The places of those queries whose recall is measured. All of them are scored against labels."""
        if not self._judged:
            raise ArgumentError("There is nothing to evaluate. Give at least one query, and one other cloud to find.")
        self._labels = {} if labels is None else labels_of(labels, dict.fromkeys([*snapshot.ids, *dict(self._asked)]))
        self._truths: dict[SearchParameters, list[SearchResult]] = {}
        self._progress: Progress = no_progress
        self._done = self._total = 0

    def _all_queries(self, queries: Any) -> list[tuple[str, Query]]:
        snapshot = self._snapshot
        if queries is None:
            return [(name, Query(None, row)) for row, name in enumerate(snapshot.ids)]
        warn_of_parts(snapshot, self._usual)
        clouds = named_queries(snapshot, as_source(queries, snapshot.manifest.settings.normalize))
        return [(name, Query(snapshot.normalize_query(points, f"query {name!r}"))) for name, points in clouds]

    def parameters(self, settings: Any) -> SearchParameters:
        """The call's search options, with these in their place."""
        if not isinstance(settings, Mapping):
            raise OptionError(f"settings holds {settings!r:.60}. Give a list of dicts, as in [{{'rerank': 20}}].")
        known = [name for name in DEFAULTS if name != "radius"]
        for name in settings.keys() - known:
            raise OptionError(f"settings has the option {name!r}. A run can set only these: {', '.join(known)}.")
        return self._snapshot.search_parameters({**self._arguments, **settings}, self._threads)

    def expect(self, runs: int, progress: Progress) -> None:
        """Report the progress of the true answers and so many runs."""
        self._progress = progress
        labelled = sum(name in self._labels for name, _ in self._asked) * (self._arguments.get("answers") is None)
        self._total = len(self._judged) + runs * (len(self._judged) + labelled)

    def _search(self, queries: Iterable[Query], parameters: SearchParameters) -> Iterator[SearchResult]:
        for found in self._search_all(self._snapshot, queries, self._rows, parameters):
            yield found
            self._done += 1
            self._progress(self._done, max(self._total, self._done))

    def _queries(self, places: list[int]) -> list[Query]:
        return [self._asked[place][1] for place in places]

    def truths(self, settings: Mapping[str, Any]) -> list[SearchResult]:
        """The true answers under some settings."""
        wanted = self.parameters({**settings, **dict.fromkeys(EFFORT), "exact": False, "seed": self._usual.seed})
        proving = replace(wanted, exact=not wanted.alignment, deep=bool(wanted.alignment))
        if proving not in self._truths:
            self._total += len(self._judged) * bool(self._truths)
            self._truths[proving] = list(self._search(self._queries(self._judged), proving))
        return self._truths[proving]

    def of_search(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The figures of our search."""
        parameters = self.parameters(settings)
        queries = self._queries(self._judged)
        list(self._search_all(self._snapshot, queries[:1], self._rows, parameters))  # Loads the kernels.
        answers = []
        seconds = []
        for query in queries:
            started = time.perf_counter()
            for found in self._search([query], parameters):
                seconds.append(time.perf_counter() - started)
                answers.append(found)

        def nearest_rows(places: list[int], k: int) -> Iterator[np.ndarray]:
            """The first tier of a class of more than k clouds needs a deeper search than the one that was timed."""
            known = dict(zip(self._judged, answers, strict=True)) if k <= parameters.k else {}
            missing = [place for place in places if place not in known]
            known.update(zip(missing, self._search(self._queries(missing), replace(parameters, k=k)), strict=True))
            return (known[place].rows for place in places)

        scores = self._label_scores(parameters.k, nearest_rows)
        p50, p99 = (np.percentile(seconds, [50, 99]) * 1000).tolist()
        measured = float(np.mean(list(map(_was_measured, answers))))
        return self._recalls(answers, settings) | {"p50_ms": p50, "p99_ms": p99, "measured_share": measured} | scores

    def of_answers(self) -> dict[str, Any]:
        """The figures of the given answers. Their clouds are measured, since one as near as a true one counts."""
        k = min(self._usual.k, len(self._rows))
        given = [self._answers[place][:k] for place in self._judged]
        truths = self.truths({})
        most = max(np.count_nonzero(rows != NO_ANSWER) for rows in given)
        if most < min(len(truth.rows) for truth in truths):
            warn(
                f"No query has more than {most} answers beside itself and repeats, so the other ranks are misses. "
                f"Give more, or lower {option('k')}."
            )
        queries = (
            query._replace(allowed=np.isin(self._snapshot.rows, rows))
            for query, rows in zip(self._queries(self._judged), given, strict=True)
        )
        answers = []
        for rows, found, truth in zip(given, self._search(queries, self._usual), truths, strict=True):
            known = dict(zip([*found.rows, *truth.rows], [*found.distances, *truth.distances], strict=True))
            distances = np.array([known.get(row, np.inf) for row in rows])
            answers.append(SearchResult(rows, distances, rows, distances))

        def given_rows(places: list[int], _: int) -> Iterator[np.ndarray]:
            for rows in map(self._answers.__getitem__, places):
                rows = np.where(np.isin(rows, self._rows), rows, NO_ANSWER)
                yield np.pad(rows, (0, max(len(truths[0].rows) - len(rows), 0)), constant_values=NO_ANSWER)

        return self._recalls(answers, {}) | {"p50_ms": None, "p99_ms": None} | self._label_scores(k, given_rows)

    def _label_scores(self, k: int, nearest_rows: Any) -> dict[str, Any]:
        if not self._labels:
            return {}
        done = self._done
        scores = score_labels(self._snapshot, self._asked, self._rows, self._labels, k, nearest_rows)
        if self._arguments.get("answers") is None:  # Not every query with a label has needed a search of its own.
            self._total -= sum(name in self._labels for name, _ in self._asked) - (self._done - done)
        return scores

    def _recalls(self, answers: list[SearchResult], settings: Mapping[str, Any]) -> dict[str, Any]:
        parameters = self.parameters(settings)
        depth, tie = min(parameters.k, len(self._rows)), POSED_TIE if parameters.alignment else TIE
        figures = [_recalls(*pair, depth, tie) for pair in zip(answers, self.truths(settings), strict=True)]
        recall, candidate = (dict(enumerate(figure, 1)) for figure in np.mean(figures, axis=0).tolist())
        return {
            "k": int({**self._arguments, **settings}["k"]),
            "queries": len(answers),
            "recall": recall[depth],
            "candidate_recall": candidate[depth],
            "recall_at": recall,
            "candidate_recall_at": candidate,
            "reference": "deeper search" if parameters.alignment else "exact",
        }


def _recalls(found: SearchResult, truth: SearchResult, depth: int, tie: float) -> tuple[np.ndarray, np.ndarray]:
    """Both recalls of one query, for k from 1 to `depth`."""
    ks = np.minimum(np.arange(1, depth + 1), len(truth.rows))
    # A result counts from the k on at which it is both returned, and as near as the true k-th.
    counted_from = np.maximum(np.arange(len(found.rows)), np.searchsorted(truth.distances * tie, found.distances))
    hits = np.bincount(counted_from, minlength=depth).cumsum()[ks - 1]
    nearest = truth.rows[truth.distances <= truth.distances[0] * tie]
    ranks = np.flatnonzero(np.isin(found.ranked, nearest))
    return hits / ks, np.arange(depth) >= (ranks[0] if len(ranks) else depth)


def _was_measured(found: SearchResult) -> bool:
    """Whether the estimates that ranked the candidates were their exact distances."""
    _, ranks, places = np.intersect1d(found.ranked, found.rows, return_indices=True)
    return bool(len(ranks) and np.allclose(found.estimates[ranks], found.distances[places], rtol=1e-5, atol=0))
