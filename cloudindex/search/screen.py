"""The screen: a chain of steps, each passing its best rows on to a finer one.

No step is trusted to a fixed depth. The finer one also scores a sample from beyond the cut, since the rows that
passed are those that the coarser one happened to underestimate. The list grows while the finer step finds its best rows
late in it, or while the coarser one overstates some distances by enough to hide a near row beyond it.
Rows with equal scores pass or stay together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.kernels.jit import as_int, kernel
from cloudindex.search.order import in_order, select

Scored = tuple[np.ndarray, np.ndarray]
"""Rows, and their scores."""

UNSCORED = -np.inf  # The score of a row that a step cannot judge. Such rows all pass, beside the ones asked for.
SAMPLED = 1500  # Rows of a large collection that show where its best end.
TAIL = 0.5  # How far past the worst error seen a step may err, against the way there from the upper quartile.


class ScreenStep(NamedTuple):
    """A step of the screen. To pass on n clouds it scores at least `base + ratio * n` of the step before."""

    score: Callable[[np.ndarray, float], np.ndarray]
    """Orders rows roughly as their distances do. It is also given a limit, beyond which no row is wanted."""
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
    good_enough: float = np.inf
    """Its list grows until some row scores at most this."""
    gives_up: bool = False
    """Whether a score above the limit may be any that is, so that a higher limit calls for new scores."""


@kernel
def worst_overestimate(scores: np.ndarray, values: np.ndarray, cut: float, outliers: int) -> float:
    """By how much a step may overstate a row that scores `cut`, judging by some rows' scores and finer values.

    So many `outliers` among these rows are ignored.
    """
    excess = np.empty(len(scores))
    count = 0
    cut = max(cut, 0.0)
    for place in range(len(scores)):
        if abs(scores[place] + values[place]) < np.inf:
            # Errors grow with the distance, so those of far rows are scaled down to the cut.
            excess[count] = (scores[place] - values[place]) * (cut / scores[place] if scores[place] > cut else 1.0)
            count += 1
    if not count:
        return np.inf
    worst = select(excess[:count], max(count - 1 - outliers, count * 3 // 4))
    # The tail is taken to be exponential, and followed some way beyond the worst that was seen.
    return worst + TAIL * (worst - select(excess[:count], count * 3 // 4))


@lru_cache(maxsize=16)
def _spread(count: int) -> np.ndarray:
    """Shares between 0 and 1, evenly spread but with no period that the order of rows could share."""
    return np.sort(np.arange(1, count + 1) * 0.6180339887498949 % 1)


@lru_cache(maxsize=4)
def _sampled_places(count: int) -> np.ndarray:
    return np.unique((_spread(SAMPLED) * count).astype(np.int64))


@kernel
def _at_growing_ranks(rows: np.ndarray, scores: np.ndarray, cut: float, shares: np.ndarray, passed: float) -> Scored:
    """Some of the sorted rows with scores above `cut`. The nearer the cut, the denser they are."""
    first = count = 0
    while first < len(rows) and scores[first] <= cut:
        first += 1
    chosen, values = np.empty(len(shares), np.int64), np.empty(len(shares))
    for share in shares[: len(shares) * (first < len(rows))]:
        place = min(first + as_int(passed * ((len(rows) - first) / passed + 1) ** share - passed), len(rows) - 1)
        chosen[count], values[count] = rows[place], scores[place]
        count += count == 0 or chosen[count - 1] != chosen[count]
    return chosen[:count], values[:count]


@kernel
def _earlier_scores(earlier: np.ndarray, late: float) -> tuple[int, float]:
    """How many of the scores are at least `late`, and their median, for which unknown ones count as infinite."""
    scores = np.empty(len(earlier))
    count = 0
    for place, score in enumerate(earlier):
        scores[place] = score if score == score else np.inf
        count = count + (score >= late)
    return count, select(scores, len(scores) // 2)


def _scored(scores: np.ndarray) -> np.ndarray:
    """Sorted scores, without those of the unscored rows."""
    return scores[scores.searchsorted(UNSCORED, side="right") :] if len(scores) and scores[0] == UNSCORED else scores


class Ranking(ABC):
    """Some sorted rows, in the order of one step's scores."""

    def __init__(self, step: ScreenStep, rows: np.ndarray) -> None:
        self.step = step
        self._all = rows
        self._rows = rows[:0]
        self._scores = np.empty(0)

    @abstractmethod
    def best(self, count: int) -> Scored:
        """The `count` most promising rows in order, with any that tie with the last, after the unscored ones."""

    @abstractmethod
    def beyond(self, cut: float, passed: int, count: int) -> Scored:
        """A sample of up to `count` rows that score above `cut`, where a list of `passed` rows ends."""

    def count_within(self, score: float) -> int:
        """How many rows are known to score at most this."""
        return int(_scored(self._scores).searchsorted(score, side="right"))

    def _first(self, count: int) -> Scored:
        """`best`, of rows that are kept in order."""
        count += len(self._scores) - len(_scored(self._scores))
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
        rows = rows if len(rows) < 2 * SAMPLED else rows[_sampled_places(len(rows))]
        order, scores = in_order(self.step.score(rows, np.inf))
        return rows[order], scores

    def best(self, count: int) -> Scored:
        margin = 2
        if len(self._sample[0]) == len(self._all):
            self._rows, self._scores = self._sample
        while len(self._rows) < len(self._all) and len(_scored(self._scores)) < count:
            # A limit lets the step give up on most rows early. Its margin serves a longer list too.
            sample = _scored(self._sample[1])
            place = margin * count * SAMPLED // len(self._all) + 8
            limit = float(sample[place]) if place < len(sample) else np.inf
            scores = self._everything if len(self._everything) else self.step.score(self._all, limit * 1.001)
            places, self._scores = in_order(scores, limit)
            self._rows = self._all[places]
            margin = 2 * margin
            self._everything = self._everything if self.step.gives_up else scores
        return self._first(count)

    def beyond(self, cut: float, passed: int, count: int) -> Scored:
        return _at_growing_ranks(
            *self._sample, float(cut), _spread(count), passed * len(self._sample[0]) / len(self._all)
        )


class _LaterStep(Ranking):
    """Scores the best of the step before."""

    def __init__(self, step: ScreenStep, before: Ranking, rows: np.ndarray, monitored: int) -> None:
        super().__init__(step, rows)
        self._before = before
        self._monitored = monitored
        self._seen = np.zeros(rows[-1] + 1, bool)
        self._earlier, self._listed = np.empty(0), np.empty(0)
        """The step before's scores: of the rows that this one has scored, and of its list."""
        # Scores that are no distances cannot be audited, so they are not relied on to save less than half.
        self._worth_cutting = 0.5 if step.contrast else 1

    def best(self, count: int) -> Scored:
        depth = self.step.base + self.step.ratio * count
        while len(self._rows) < len(self._all):
            if len(_scored(self._listed)) < depth:
                self._extend(depth)
            elif self._is_deep_enough(count):
                break
            else:
                depth = 3 * len(self._listed) // 2 + 1
        return self._first(count)

    def beyond(self, cut: float, passed: int, count: int) -> Scored:
        return _at_growing_ranks(self._rows, self._scores, float(cut), _spread(count), float(passed))

    def _extend(self, depth: int) -> None:
        if depth >= len(self._all) * self._worth_cutting:
            rows = self._all
            earlier = np.full(len(self._all), np.nan)
        else:
            rows, self._listed = self._before.best(depth)
            audited, scores = self._before.beyond(self._listed[-1], len(rows), self.step.audited)
            rows, earlier = np.concatenate([rows, audited]), np.concatenate([self._listed, scores])
        fresh = ~self._seen[rows]
        if len(rows := rows[fresh]):
            self._seen[rows] = True
            order, self._scores = in_order(np.concatenate([self._scores, self.step.score(rows, np.inf)]))
            self._rows = np.concatenate([self._rows, rows])[order]
            self._earlier = np.concatenate([self._earlier, earlier[fresh]])[order]

    def _is_deep_enough(self, count: int) -> bool:
        best = min(max(2 * self._monitored, count // 8), len(self._rows))
        listed = _scored(self._listed)
        late, median = _earlier_scores(self._earlier[:best], listed[2 * len(listed) // 3])
        if late > best * self.step.late or self._scores[0] > self.step.good_enough:
            return False
        if self.step.contrast and listed[-1] < self.step.contrast * median:
            return False  # The query is like none of the clouds, by a measure that only tells likeness.
        comparable = self.step.in_units and self._before.step.in_units
        return not comparable or bool(
            listed[-1] - worst_overestimate(self._earlier, self._scores, listed[-1], 0) > self._scores[best - 1]
        )


def build_screen(steps: list[ScreenStep], rows: np.ndarray, monitored: int) -> Ranking:
    """The screen over some sorted `rows`, for a search that cares about the `monitored` nearest."""
    ranking: Ranking = _FirstStep(steps[0], rows)
    for step in steps[1:]:
        ranking = _LaterStep(step, ranking, rows, monitored)
    return ranking
