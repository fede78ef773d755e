"""The screen: a chain of steps, each passing its best on to a finer one.

No step is trusted to a fixed depth. If the finer one finds its best rows late in the list that it
was given, the coarser one could not tell them apart, and the list grows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Ranking = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""The given number of most promising rows, or all if there are fewer, in order and with their scores."""

SAMPLE = 32  # One row in this many shows where a large collection's best end.


class ScreenStep(NamedTuple):
    """A step of the screen. To pass on n clouds it scores at least `base + ratio * n` of the step before."""

    score: Callable[[np.ndarray, float], np.ndarray]
    """Orders rows roughly as their distances do. A score above the given limit may be any that is."""
    base: int = 0
    ratio: int = 0
    late: float = 0.02
    """The share of its best rows that may come from the last third of its list, before that grows."""


def _smallest(values: np.ndarray, count: int) -> np.ndarray:
    places = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
    return places[np.argsort(values[places])]


class _FirstStep:
    """Scores all rows."""

    def __init__(self, step: ScreenStep, rows: np.ndarray) -> None:
        self._score, self._all = step.score, rows
        self._rows, self._scores = rows[:0], np.empty(0)
        self._order = rows[:0]

    def best(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        count = min(count, len(self._all))
        if len(self._rows) < count and len(self._all) > 20 * max(count, 1000):
            # A limit lets the step give up on most rows early. Its margin serves a longer list too.
            sample = self._score(self._all[::SAMPLE].copy(), np.inf)
            self._keep(float(np.partition(sample, 3 * count // SAMPLE + 8)[3 * count // SAMPLE + 8]))
        if len(self._rows) < count:
            self._keep(np.inf)
        if len(self._order) < count:
            self._order = _smallest(self._scores, count + count // 4)  # Lists mostly grow in small steps.
        return self._rows[self._order[:count]], self._scores[self._order[:count]]

    def _keep(self, limit: float) -> None:
        self._rows, self._scores, self._order = self._all, self._score(self._all, limit), self._all[:0]
        if limit < np.inf:
            places = np.flatnonzero(self._scores <= limit)
            self._rows, self._scores = self._rows[places], self._scores[places]


class _LaterStep:
    """Scores the best of the step before."""

    def __init__(self, step: ScreenStep, before: Ranking, rows: np.ndarray, judged: int) -> None:
        self._step, self._before, self._all, self._judged = step, before, rows, judged
        self._rows, self._scores, self._seen = rows[:0], np.empty(0), np.zeros(rows[-1] + 1, bool)

    def best(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        depth = self._step.base + self._step.ratio * count
        while True:
            if len(self._rows) < min(depth, len(self._all)):
                self._extend(self._before(depth)[0] if depth < len(self._all) else self._all)
            places = _smallest(self._scores, count)
            best = places[: max(2 * self._judged, count // 8)]
            if (
                len(self._rows) == len(self._all)
                or np.count_nonzero(3 * best >= 2 * len(self._rows)) <= len(best) * self._step.late
            ):
                return self._rows[places], self._scores[places]
            depth = 3 * len(self._rows) // 2

    def _extend(self, listed: np.ndarray) -> None:
        fresh = listed[~self._seen[listed]]
        if len(fresh):
            self._seen[fresh] = True
            self._rows = np.concatenate([self._rows, fresh])
            self._scores = np.concatenate([self._scores, self._step.score(fresh, np.inf)])


def build_screen(screen_steps: list[ScreenStep], rows: np.ndarray, judged: int) -> Ranking:
    """The screen over some sorted `rows`, for a search that cares about the `judged` nearest."""
    best = _FirstStep(screen_steps[0], rows).best
    for step in screen_steps[1:]:
        best = _LaterStep(step, best, rows, judged).best
    return best
