"""The state of a search: its candidates, whose estimates are refined while their error bars reach the top k."""

from typing import Any

import numpy as np

from cloudindex.kernels.jit import kernel
from cloudindex.search.comparer import UNSAMPLED, Comparer
from cloudindex.search.order import kth

ESTIMATE_REACH = 3.0  # Standard errors by which a candidate must miss the top k before it is dropped.
# Few samples can agree by chance, so no sample is believed to scatter less than this share of the value.
LEAST_SCATTER = 0.15
AUDITED = 12  # Clouds from beyond the list that are estimated too, to see how the screen errs there.
NO_OTHERS = np.empty(0)
VALUE, ERROR, ROUNDING, ESTIMATED, SPENT = range(5)  # The rows of the candidates' numbers.


@kernel
def _due_for_round(numbers: np.ndarray, closed: np.ndarray, limit: float, samples: int) -> Any:
    """The places of the candidates that are new, or whose error bars reach across the limit."""
    places = np.empty(len(closed), np.int64)
    count = 0
    for place in range(len(closed)):
        value = numbers[VALUE, place]
        error = numbers[ERROR, place]
        spent = numbers[SPENT, place]
        places[count] = place
        count += not spent or (
            value - ESTIMATE_REACH * error <= limit <= value + error and spent < samples and not closed[place]
        )
    return places[:count]


@kernel
def _add_round(
    numbers: np.ndarray, places: np.ndarray, values: np.ndarray, variances: np.ndarray, samples: int
) -> None:
    """Pool a round's estimates with the earlier ones, by their shares of the samples."""
    for slot, place in enumerate(places):
        variance = max(variances[slot], (LEAST_SCATTER * values[slot]) ** 2 / samples) * (variances[slot] != UNSAMPLED)
        numbers[SPENT, place] += samples
        new = samples / numbers[SPENT, place]
        numbers[VALUE, place] += new * (values[slot] - numbers[VALUE, place])
        numbers[ESTIMATED, place] = numbers[VALUE, place]
        numbers[ERROR, place] = np.sqrt(new**2 * variance + ((1 - new) * numbers[ERROR, place]) ** 2)


class Candidates:
    """The candidates so far: their rows, distances, the standard errors of estimates, and the rounding of the rest."""

    def __init__(self, comparer: Comparer) -> None:
        self.comparer = comparer
        self.parameters = comparer.parameters
        self.others = NO_OTHERS
        """The best values of other shares of the index, as last heard."""
        self._ranking = comparer.screen()
        self.listed, self.scores, self.places = np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)
        """The screen's list: its rows, their scores, and their places among the candidates."""
        self.screen_failed = False
        """Whether the screen could not rule out the clouds beyond its list."""
        self.all_scores = np.empty(0)
        """The screen's score of each candidate, listed or audited."""
        self._place_of: dict[int, int] = {}
        self.rows = np.empty(0, np.int64)
        self.values, self.errors, self.rounding_error, self._estimated, _ = self._numbers = np.empty((5, 0))
        self.measured, self._closed = self._flags = np.empty((2, 0), bool)  # Closed: measured, or given up on the way.

    def list_best(self, count: int) -> None:
        """Have the screen list its best rows."""
        rows = self.comparer.rows
        self.listed, self.scores = self._ranking.best(count) if count < len(rows) else (rows, np.empty(0))

    def known_within(self, score: float) -> int:
        """How many of the rows that the screen has scored so far, listed or not, score at most this."""
        return self._ranking.count_within(score)

    def rounds(self) -> list[int]:
        """The samples of each round of estimates."""
        return self.comparer.rounds(self.listed)

    def admit_listed(self) -> None:
        """Make candidates of the listed rows, and of a sample from beyond them. New ones wait for their first round."""
        rows = self.listed
        scores = self.scores if len(self.scores) else np.full(len(self.listed), np.nan)
        if len(self.scores) and not self.parameters.candidates:
            audited = self._ranking.beyond(scores[-1], len(rows), AUDITED)
            rows, scores = np.concatenate([rows, audited[0]]), np.concatenate([scores, audited[1]])
        places = np.array([self._place_of.setdefault(row, len(self._place_of)) for row in rows.tolist()])
        fresh = rows[places >= len(self.rows)]
        self.places = places[: len(self.listed)]
        self.all_scores = np.concatenate([self.all_scores, scores[places >= len(self.rows)]])
        self.rows = np.concatenate([self.rows, fresh])
        self._numbers = np.concatenate([self._numbers, np.zeros((5, len(fresh)))], axis=1)
        self._flags = np.concatenate([self._flags, np.zeros((2, len(fresh)), bool)], axis=1)
        self.values, self.errors, self.rounding_error, self._estimated, _ = self._numbers
        self.measured, self._closed = self._flags

    def refine(self, samples: int) -> None:
        """Give a round of samples to the candidates that are new, or neither clearly in the top k nor out of it."""
        limit = kth(self.padded_values(), self.parameters.rerank_count, self.others)
        if len(places := _due_for_round(self._numbers, self._closed, limit, samples)):
            found = map(np.ascontiguousarray, self.comparer.estimate(self.rows[places], samples))
            _add_round(self._numbers, places, *found, samples)

    def measure(self, places: np.ndarray, limit: float = np.inf) -> None:
        """Replace estimates by exact distances, or else settle that they are beyond `limit`."""
        places = places[~self.measured[places]]
        if len(places):
            rows = self.rows[places]
            values, lost = self.comparer.measure_or_prune(rows, limit)
            self.values[places] = values
            self.errors[places] = 0
            self.rounding_error[places] = self.comparer.rounding_error(rows, np.maximum(values, 0))
            self.measured[places] = ~lost
            self._closed[places] = True

    def undecided(self, limit: float) -> np.ndarray:
        """The places of the open candidates that may be within `limit`, likeliest first."""
        (places,) = ((self.values - ESTIMATE_REACH * self.errors <= limit) & ~self._closed).nonzero()
        return places[self.values[places].argsort()]

    def best_estimated(self) -> np.ndarray:
        """The places of the candidates that are among the best by estimate."""
        places = self.values.argsort(kind="stable")[: self.parameters.rerank_count]
        return places[~(self.values[places] > kth(self.values, self.parameters.rerank_count, self.others))]

    def padded_values(self) -> np.ndarray:
        """The values, raised a little: the lowest estimates are often the luckiest."""
        return self.values + 0.5 * self.errors

    def upper_bounds(self) -> np.ndarray:
        """True upper bounds on the distances of the measured candidates."""
        return (self.values + self.rounding_error)[self.measured]

    def limit(self) -> float:
        """No cloud beyond this can be among the k nearest. `others` must be upper bounds by now."""
        return kth(self.upper_bounds(), self.parameters.k, self.others)

    def ranked(self) -> tuple[np.ndarray, np.ndarray]:
        """The k best rows by their last estimate, whatever measuring has shown since, and those estimates."""
        places = self._estimated.argsort(kind="stable")[: self.parameters.k]
        return self.rows[places], self._estimated[places]
