"""The pipeline on one share of an index, in step with the other shares.

After each stage a share yields its own best values, and is sent those of the others. That keeps it to the
clouds that may be among the nearest of the whole index.
"""

from collections.abc import Generator

import numpy as np

from cloudindex.search import nearest, pipeline
from cloudindex.search.candidates import LUCK
from cloudindex.search.comparer import Comparer
from cloudindex.search.result import SearchResult
from cloudindex.search.screen import UNSCORED
from cloudindex.search.session import Session, take_steps

FEWEST = 16  # A share lists this many clouds however they score, to learn how its screen errs.

Stages = Generator[np.ndarray, np.ndarray, SearchResult]


def search_share(comparer: Comparer) -> Stages:
    """Like `nearest.search`: those of the share's rows that may be among the k nearest of all."""
    if result := nearest.search_directly(comparer):
        return result
    session = Session(comparer)

    def take(step: int, others: np.ndarray) -> None:
        session.hear(others)
        take_steps([session], step, step)

    take(pipeline.SCREEN, np.empty(0))
    scores = session.listed_scores()
    _shorten_list(session, scores, (yield scores[scores > UNSCORED]))
    take(pipeline.ESTIMATE, np.empty(0))
    take(pipeline.REFINE, (yield session.values(LUCK)))
    take(pipeline.RERANK, (yield session.values()))
    take(pipeline.SETTLE, (yield np.add(*session.measured()[1:])))
    if comparer.parameters.exact:
        take(pipeline.GATHER, (yield np.add(*session.measured()[1:])))
    return nearest.finish(session)


def _shorten_list(session: Session, scores: np.ndarray, other_scores: np.ndarray) -> None:
    """Keep this share's part of one list of the usual depth."""
    parameters = session.comparer.parameters
    together = np.sort(np.concatenate([scores[scores > UNSCORED], other_scores]))
    if len(other_scores) and len(scores) and len(together) >= parameters.depth:
        own = np.count_nonzero(scores <= together[parameters.depth - 1])
        least = min(1 if parameters.candidates else FEWEST, len(scores))
        session.state.listed = int(scores.searchsorted(scores[max(int(own), least) - 1], side="right"))
