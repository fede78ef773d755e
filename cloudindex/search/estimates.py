"""Estimates that sharpen in rounds, while a candidate's error bar still reaches the top k."""

import numpy as np

from cloudindex.search.comparer import Comparer
from cloudindex.search.shortlist import is_among

REACH = 3.0  # Standard errors by which a candidate must miss the top k before it is dropped.
# Few samples can agree by chance, so no sample is believed to scatter less than this share of the value.
LEAST_SCATTER = 0.15
GIVEN_UP, MEASURED = 2.0**62, 2.0**63  # In the place of the samples spent on a candidate.


def kth(values: np.ndarray, k: int) -> float:
    """The k-th smallest value, or infinity if there are fewer."""
    return float(np.partition(values, k - 1)[k - 1]) if k <= len(values) else np.inf


class Estimates:
    """The candidates so far: their rows, distances, the standard errors of estimates, and the blur of measurements."""

    def __init__(self, comparer: Comparer) -> None:
        self._comparer = comparer
        self.rows = np.empty(0, np.int64)
        self.values, self.errors, self.blur, self._estimated, self._spent = self._state = np.empty((5, 0))

    def extend(self, rows: np.ndarray) -> None:
        """Take in those of the rows that are new. They wait for their first round."""
        fresh = rows[~is_among(rows, self.rows)] if len(self.rows) else rows
        self.rows = np.concatenate([self.rows, fresh])
        self._state = np.concatenate([self._state, np.zeros((5, len(fresh)))], axis=1)
        self.values, self.errors, self.blur, self._estimated, self._spent = self._state

    def sharpen(self, samples: int, limit: float) -> None:
        """Give a round of samples to the candidates that are new, or neither clearly within `limit` nor beyond."""
        undecided = self.reaching(limit) & (self.values + self.errors >= limit) & (self._spent < samples)
        places = np.flatnonzero(undecided | (self._spent == 0))
        if not len(places):
            return
        values, variances = self._comparer.estimate(self.rows[places], samples)
        variances = np.maximum(variances, (LEAST_SCATTER * values) ** 2 / samples)
        self._spent[places] += samples
        new = samples / self._spent[places]
        self.values[places] += new * (values - self.values[places])
        self._estimated[places] = self.values[places]
        self.errors[places] = np.sqrt(new**2 * variances + ((1 - new) * self.errors[places]) ** 2)

    def measure(self, places: np.ndarray, limit: float = np.inf) -> None:
        """Replace estimates by exact distances, or else settle that they are beyond `limit`."""
        places = places[~self.measured[places]]
        if len(places):
            self.values[places], lost = self._comparer.contest(self.rows[places], limit)
            self.blur[places] = self._comparer.blur(self.rows[places], self.values[places].clip(0))
            self.errors[places], self._spent[places] = 0, np.where(lost, GIVEN_UP, MEASURED)

    @property
    def measured(self) -> np.ndarray:
        """Which candidates have their exact distance."""
        return self._spent == MEASURED

    def doubtful(self, limit: float) -> np.ndarray:
        """The places of the candidates that may be within `limit` and are not settled, likeliest first."""
        places = np.flatnonzero(self.reaching(limit) & (self._spent < GIVEN_UP))
        return places[np.argsort(self.values[places])]

    def of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and errors of some candidates."""
        order = np.argsort(self.rows)
        places = order[self.rows[order].searchsorted(rows)]
        return self.values[places], self.errors[places]

    def ranked(self) -> np.ndarray:
        """The rows by their last estimate, whatever measuring has shown since."""
        return self.rows[np.argsort(self._estimated, kind="stable")]

    def reaching(self, limit: float) -> np.ndarray:
        """Which candidates may well be within `limit`."""
        return self.values - REACH * self.errors <= limit

    def limit(self, k: int) -> float:
        """A cautious estimate of the k-th distance: the lowest estimates are often the luckiest."""
        return kth(self.values + 0.5 * self.errors, k)
