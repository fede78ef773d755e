"""The options of a search. They are declared and checked here alone, though each public signature spells them out."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from cloudindex.base.flags import option
from cloudindex.base.metric import PointMetric
from cloudindex.base.options import MAX_SAMPLES, check_flag, check_integer, check_nonnegative
from cloudindex.distance.objective import Objective, check_objective
from cloudindex.errors import OptionError
from cloudindex.search.alignment import Alignment, check_alignment

DEFAULTS = {
    "k": 10,
    "exact": False,
    "candidates": None,
    "samples": None,
    "rerank": None,
    "direction": "both",
    "reduction": "mean",
    "seed": 0,
    "align": None,
    "up": "z",
    "scale": False,
    "mirror": False,
    "max_distance": None,
    "radius": None,
}
"""Every option by its public name, with its value for a call that does not offer it."""


@dataclass(frozen=True)
class SearchParameters:
    """The checked options of a search. None lets the search choose."""

    objective: Objective
    k: int = 10
    exact: bool = False
    candidates: int | None = None
    samples: int | None = None
    rerank: int | None = None
    seed: int = 0
    threads: int = 1
    radius: float | None = None
    """If given, no cloud beyond it is wanted."""
    wants_all: bool = False
    """Whether every cloud within the radius is wanted, in the place of the k nearest."""
    comparer: Callable[..., Any] | None = None
    """If given, it stands in for `Backend.comparer`, and gives None if no row can answer."""
    fraction: float = 1.0
    """How much of all that is searched the rows at hand are, and so of the screen's work."""
    is_hasty: bool = False
    """Whether clouds are ruled out sooner, as in a graph, where the searches bring each other what they miss."""
    alignment: Alignment | None = None
    normalized: bool = False
    """Whether the clouds were normalised, which rounds copies of one cloud apart."""
    deep: bool = False
    """Whether an aligned search tries far more clouds and poses than usual."""

    @property
    def monitored(self) -> int:
        """The nearest clouds whose places in the screen's lists show how far it can be trusted. One is too few."""
        return max(self.k, 10)

    @property
    def caution(self) -> float:
        """The standard errors by which a cloud must miss the top k to be dropped."""
        return 2.2 if self.is_hasty else 3.0

    @property
    def growth(self) -> float:
        """The least share by which the screen's list grows. Less loses a neighbour now and then on hard collections."""
        return 0.2 if self.is_hasty else 0.5

    @property
    def reach(self) -> float:
        """The distance beyond which no cloud is wanted."""
        return math.inf if self.radius is None else self.radius

    @property
    def rerank_count(self) -> int:
        """The best by estimate, which are measured in full."""
        return max(self.k, self.rerank or 0)

    @property
    def depth(self) -> int:
        """The clouds that pass the screen at first."""
        return max(self.candidates or 24 + 2 * self.monitored, self.rerank_count)


def search_parameters(
    arguments: Mapping[str, Any], metric: PointMetric, dimension: int, normalize: str, threads: int
) -> SearchParameters:
    """Check the search options among a public call's arguments, which it hands over as `locals()`."""
    given = {name: arguments.get(name, default) for name, default in DEFAULTS.items()}

    def count(name: str, most: int = 2**63 - 1) -> int | None:
        return None if given[name] is None else check_integer(name, given[name], most=most)

    alignment = check_alignment(given["align"], given["up"], given["scale"], given["mirror"], dimension, normalize)
    exact = check_flag("exact", given["exact"])
    if alignment and exact:
        raise OptionError(
            f"{option('exact')} cannot be combined with {option('align')}: the best pose is searched for, "
            "and no bound proves that none is "
            f"better. Leave out {option('exact')}. Each distance is still exact for its transform."
        )
    radius = None if given["radius"] is None else check_nonnegative("radius", given["radius"])
    wants_all = given["k"] is None and radius is not None
    return SearchParameters(
        objective=check_objective(metric, given["direction"], given["reduction"], given["max_distance"]),
        k=SearchParameters.k if wants_all else min(check_integer("k", given["k"], most=10**100), 1 << 40),
        radius=radius,
        wants_all=wants_all,
        exact=exact or (radius is not None and not alignment),
        candidates=count("candidates"),
        samples=count("samples", MAX_SAMPLES),
        rerank=count("rerank"),
        seed=check_integer("seed", given["seed"], 0),
        threads=threads,
        alignment=alignment,
        normalized=normalize != "none",
    )
