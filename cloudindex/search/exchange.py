"""The pipeline on one share of an index, in step with the other shares.

After each stage a share yields its own best values, and is sent those of the others. That keeps it to the
clouds that may be among the nearest of the whole index.
"""

from collections.abc import Generator

import numpy as np

from cloudindex.search import pipeline
from cloudindex.search.candidates import Candidates
from cloudindex.search.comparer import Comparer
from cloudindex.search.order import kth
from cloudindex.search.result import SearchResult
from cloudindex.search.screen import UNSCORED

FEWEST = 16  # A share lists this many clouds however they score, to learn how its screen errs.

Stages = Generator[np.ndarray, np.ndarray, SearchResult]


def search_share(comparer: Comparer) -> Stages:
    """Like `pipeline.search`: those of the share's rows that may be among the k nearest of all."""
    if result := pipeline.search_directly(comparer):
        return result
    candidates = pipeline.screen(comparer)
    _shorten_list(candidates, (yield candidates.scores[candidates.scores > UNSCORED]))
    pipeline.estimate(candidates)
    candidates.others = yield candidates.padded_values()
    pipeline.refine_estimates(candidates)
    candidates.others = yield candidates.values
    pipeline.rerank_best(candidates)
    candidates.others = yield candidates.upper_bounds()
    pipeline.rerank_undecided(candidates)
    pipeline.deepen_screen(candidates)
    if comparer.parameters.exact:
        candidates.others = yield candidates.upper_bounds()
    return pipeline.finish(candidates)


def _shorten_list(candidates: Candidates, other_scores: np.ndarray) -> None:
    """Keep this share's part of one list of the usual depth."""
    parameters = candidates.parameters
    scores = candidates.scores
    if len(other_scores) and len(scores):
        own = np.count_nonzero(scores <= kth(scores[scores > UNSCORED], parameters.depth, other_scores))
        least = min(1 if parameters.candidates else FEWEST, len(scores))
        count = scores.searchsorted(scores[max(int(own), least) - 1], side="right")
        candidates.listed, candidates.scores = candidates.listed[:count], scores[:count]
