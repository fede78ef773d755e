"""The screen: a chain of steps, each passing its best rows on to a finer one.

No step is trusted to a fixed depth. The finer one also scores a sample from beyond the cut, since the rows that
passed are those that the coarser one happened to flatter. The list grows while the finer step finds its best rows
late in it, or while the coarser one overstates some distances by enough to hide a near row beyond it.
Rows with equal scores pass or stay together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property

Scored = tuple[np.ndarray, np.ndarray]
"""Rows, and their scores."""

UNSCORED = -np.inf  # The score of a row that a step cannot judge. Such rows all pass, beside the ones asked for.
SAMPLED = 1500  # Rows of a large collection that show where its best end.
TAIL = 0.5  # How far past the worst error seen a step may err, against the way there from the upper quartile.


class ScreenStep(NamedTuple):
    """A step of the screen. To pass on n clouds it scores at least `base + ratio * n` of the step before."""

    score: Callable[[np.ndarray, float], np.ndarray]
    """Orders rows roughly as their distances do. A score above the given limit may be any that is."""
    base: int = 0
    ratio: int = 0
    in_units: bool = True
    """Whether the scores are rough distances."""
    late: float = 0.02
    """The share of its best rows that may come from the last third of its list, before that grows."""
    audited: int = 32
    """The rows that it scores from beyond its list."""
    contrast: float = 0
    """The step before must score the list's end this many times as high as the median of this one's best rows."""


def hidden_reach(scores: np.ndarray, values: np.ndarray, errors: np.ndarray | float, cut: float) -> float:
    """By how much a step may overstate a row that scores `cut`, judging by some rows' scores and finer values."""
    known = np.isfinite(scores + values)
    if not known.any():
        return np.inf
    # Errors grow with the distance, so those of far rows are scaled down to the cut.
    with np.errstate(all="ignore"):
        shrink = np.where(scores > max(cut, 0), max(cut, 0) / scores, 1)
    excess = np.sort(((scores - values - errors) * shrink)[known])
    # The tail is taken to be exponential, and followed some way beyond the worst that was seen.
    return float(excess[-1] + TAIL * (excess[-1] - excess[len(excess) * 3 // 4]))


@lru_cache(maxsize=16)
def _spread(count: int) -> np.ndarray:
    """Shares between 0 and 1, evenly spread but with no period that the order of rows could share."""
    return np.sort(np.arange(1, count + 1) * 0.6180339887498949 % 1)


def _once_each(ordered: np.ndarray) -> np.ndarray:
    """Several times quicker than `np.unique`, which does not know that they are sorted."""
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def _at_growing_ranks(rows: np.ndarray, scores: np.ndarray, cut: float, count: int, passed: float) -> Scored:
    """Some of the sorted rows with scores above `cut`. The nearer the cut, the denser they are."""
    first = int(scores.searchsorted(cut, side="right"))
    ranks = passed * ((len(rows) - first) / passed + 1) ** _spread(count) - passed
    places = first + _once_each(ranks.astype(np.int64)) if first < len(rows) else np.empty(0, np.int64)
    return rows[places], scores[places]


class Ranking(ABC):
    """Some sorted rows, in the order of one step's scores."""

    def __init__(self, step: ScreenStep, rows: np.ndarray) -> None:
        self.step, self._all = step, rows
        self._rows, self._scores = rows[:0], np.empty(0)

    @abstractmethod
    def best(self, count: int) -> Scored:
        """The `count` most promising rows in order, with any that tie with the last, after the unscored ones."""

    @abstractmethod
    def beyond(self, cut: float, passed: int, count: int) -> Scored:
        """A sample of up to `count` rows that score above `cut`, where a list of `passed` rows ends."""

    def _first(self, count: int) -> Scored:
        """`best`, of rows that are kept in order."""
        count += int(self._scores.searchsorted(UNSCORED, side="right"))
        end = self._scores.searchsorted(self._scores[min(count, len(self._rows)) - 1], side="right")
        return self._rows[:end], self._scores[:end]


class _FirstStep(Ranking):
    """Scores all rows, and keeps the best of them."""

    def __init__(self, step: ScreenStep, rows: np.ndarray) -> None:
        super().__init__(step, rows)
        self._everything = np.empty(0)

    @cached_property
    def _sample(self) -> Scored:
        rows = self._all
        rows = rows if len(rows) < 2 * SAMPLED else rows[_once_each((_spread(SAMPLED) * len(rows)).astype(np.int64))]
        scores = self.step.score(rows, np.inf)
        order = scores.argsort()
        return rows[order], scores[order]

    def best(self, count: int) -> Scored:
        margin = 2
        if len(self._sample[0]) == len(self._all):
            self._rows, self._scores = self._sample
        while len(self._rows) < len(self._all) and np.count_nonzero(self._scores > UNSCORED) < count:
            # A limit lets the step give up on most rows early. Its margin serves a longer list too.
            sample = self._sample[1][self._sample[1] > UNSCORED]
            place = margin * count * SAMPLED // len(self._all) + 8
            limit = float(sample[place]) if place < len(sample) else np.inf
            scores = self._everything if len(self._everything) else self.step.score(self._all, limit)
            (places,) = (~(scores > limit)).nonzero()
            places = places[scores[places].argsort()]
            self._rows, self._scores, margin = self._all[places], scores[places], 2 * margin
            self._everything = scores if self.step.in_units else self._everything  # Those ignore the limit.
        return self._first(count)

    def beyond(self, cut: float, passed: int, count: int) -> Scored:
        return _at_growing_ranks(*self._sample, cut, count, passed * len(self._sample[0]) / len(self._all))


class _LaterStep(Ranking):
    """Scores the best of the step before."""

    def __init__(self, step: ScreenStep, before: Ranking, rows: np.ndarray, judged: int) -> None:
        super().__init__(step, rows)
        self._before, self._judged, self._seen = before, judged, np.zeros(rows[-1] + 1, bool)
        self._earlier, self._listed = np.empty(0), np.empty(0)
        """The step before's scores: of the rows that this one has scored, and of its list."""
        # Scores that are no distances cannot be audited, so they are not relied on to save less than half.
        self._worth_cutting = 0.5 if step.contrast else 1

    def best(self, count: int) -> Scored:
        depth = self.step.base + self.step.ratio * count
        while len(self._rows) < len(self._all):
            if np.count_nonzero(self._listed > UNSCORED) < depth:
                self._extend(depth)
            elif self._is_deep_enough(count):
                break
            else:
                depth = 3 * len(self._listed) // 2 + 1
        return self._first(count)

    def beyond(self, cut: float, passed: int, count: int) -> Scored:
        return _at_growing_ranks(self._rows, self._scores, cut, count, passed)

    def _extend(self, depth: int) -> None:
        if depth >= len(self._all) * self._worth_cutting:
            rows, earlier = self._all, np.full(len(self._all), np.nan)
        else:
            rows, self._listed = self._before.best(depth)
            audited, scores = self._before.beyond(self._listed[-1], len(rows), self.step.audited)
            rows, earlier = np.concatenate([rows, audited]), np.concatenate([self._listed, scores])
        fresh = ~self._seen[rows]
        if fresh.any():
            self._seen[rows] = True
            scores = np.concatenate([self._scores, self.step.score(rows[fresh], np.inf)])
            order = scores.argsort()
            self._rows, self._scores = np.concatenate([self._rows, rows[fresh]])[order], scores[order]
            self._earlier = np.concatenate([self._earlier, earlier[fresh]])[order]

    def _is_deep_enough(self, count: int) -> bool:
        best, listed = min(max(2 * self._judged, count // 8), len(self._rows)), self._listed[self._listed > UNSCORED]
        if np.count_nonzero(self._earlier[:best] >= listed[2 * len(listed) // 3]) > best * self.step.late:
            return False
        if self.step.contrast and listed[-1] < self.step.contrast * np.sort(self._earlier[:best])[best // 2]:
            return False  # The query is like none of the clouds, by a measure that only tells likeness.
        comparable = self.step.in_units and self._before.step.in_units
        return not comparable or bool(
            listed[-1] - hidden_reach(self._earlier, self._scores, 0, listed[-1]) > self._scores[best - 1]
        )


def build_screen(steps: list[ScreenStep], rows: np.ndarray, judged: int) -> Ranking:
    """The screen over some sorted `rows`, for a search that cares about the `judged` nearest."""
    ranking: Ranking = _FirstStep(steps[0], rows)
    for step in steps[1:]:
        ranking = _LaterStep(step, ranking, rows, judged)
    return ranking
