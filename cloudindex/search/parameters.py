"""The options of a search, and their checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudindex.alignment.options import Alignment
from cloudindex.base.options import MAX_SAMPLES, REDUCTIONS, check_choice, check_flag, check_integer, direction_flags
from cloudindex.errors import OptionError
from cloudindex.kernels.jit import kernel


@kernel
def _fractions(query_count: int, counts: Any, sides: Any) -> tuple[np.ndarray, np.ndarray]:
    (forward, backward, summed), numerators, denominators = sides, np.empty((len(counts), 2)), np.empty(len(counts))
    for place, count in enumerate(counts):
        own, theirs = query_count if forward and not summed else 1, count if backward and not summed else 1
        numerators[place, 0], numerators[place, 1], denominators[place] = forward * theirs, backward * own, theirs * own
    return numerators, denominators


@dataclass(frozen=True)
class SearchParameters:
    """The checked options of a search. None lets the search choose."""

    k: int = 10
    exact: bool = False
    candidates: int | None = None
    samples: int | None = None
    rerank: int | None = None
    forward: bool = True
    backward: bool = True
    summed: bool = False
    seed: int = 0
    threads: int = 1
    radius: float | None = None
    """If given, every cloud this near is wanted, in the place of the k nearest."""
    fraction: float = 1.0
    """How much of all that is searched the rows at hand are, and so of the screen's work."""
    alignment: Alignment | None = None
    normalized: bool = False
    """Whether the clouds were normalised, which rounds copies of one cloud apart."""
    deep: bool = False
    """Whether an aligned search tries far more clouds and poses than usual."""

    @property
    def sides(self) -> tuple[bool, bool, bool]:
        """(forward, backward, summed), as kernels take them."""
        return self.forward, self.backward, self.summed

    @property
    def judged(self) -> int:
        """The nearest clouds by which the screen is judged. Ten tell better than one how far it can be trusted."""
        return max(self.k, 10)

    @property
    def rerank_count(self) -> int:
        """The best by estimate, which are measured in full."""
        return max(self.k, self.rerank or 0)

    @property
    def depth(self) -> int:
        """The clouds that pass the screen at first."""
        return max(self.candidates or 24 + 2 * self.judged, self.rerank_count)

    def fractions(self, query_count: int, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`weights` as whole numerators (clouds, 2) over denominators. With one division, equal means are equal."""
        return _fractions(query_count, np.ascontiguousarray(counts, np.int64), self.sides)

    def weights(self, query_count: int, counts: np.ndarray) -> np.ndarray:
        """What each cloud's forward and backward sum are multiplied by, as (clouds, 2)."""
        numerators, denominators = self.fractions(query_count, counts)
        return numerators / denominators[:, None]

    def combine(self, query_count: int, counts: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The distances, from each cloud's forward and backward sum."""
        numerators, denominators = self.fractions(query_count, counts)
        return (sums[:, 0] * numerators[:, 0] + sums[:, 1] * numerators[:, 1]) / denominators


def search_parameters(
    k: Any,
    exact: Any,
    candidates: Any,
    samples: Any,
    rerank: Any,
    direction: Any,
    reduction: Any,
    seed: Any,
    threads: int,
    alignment: Alignment | None = None,
) -> SearchParameters:
    """The options of a search, checked."""
    if alignment and check_flag("exact", exact):
        raise OptionError(
            "exact cannot be combined with align: the best pose is searched for, and no bound proves that none is "
            "better. Leave out exact. Each distance is still exact for its transform."
        )
    return SearchParameters(
        min(check_integer("k", k, most=10**100), 1 << 40),
        check_flag("exact", exact),
        None if candidates is None else check_integer("candidates", candidates),
        None if samples is None else check_integer("samples", samples, most=MAX_SAMPLES),
        None if rerank is None else check_integer("rerank", rerank),
        *direction_flags(direction),
        check_choice("reduction", reduction, REDUCTIONS) == "sum",
        check_integer("seed", seed, 0),
        threads,
        alignment=alignment,
    )
