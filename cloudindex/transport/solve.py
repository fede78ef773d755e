"""The earth mover's distance between two clouds, enclosed by a plan's cost and a dual bound.

Rounds of an auction, with ever smaller increments, go on until the two are close enough. The first prices come from
the same problem between coarser clouds.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.metric import PointMetric
from cloudindex.errors import ArgumentError
from cloudindex.transport.auction import (
    Market,
    best_offers,
    bid,
    dual_bound,
    open_market,
    plan_of,
    start_round,
    total_mass,
    worths,
)
from cloudindex.transport.costs import ROUNDING, cost_matrix, pair_costs

MOST_POINTS = 17_000  # A side. The costs then take 1.2 GB.
DEFAULT_EPS = 0.01
LEAST_EPS = 1e-6  # Costs are held as float32.
COARSER = 8  # Points for each of the coarser cloud's. Fewer give better first prices, and take longer.
FEWEST_TO_COARSEN = 512
COARSE_EPS = 0.04  # Less is wasted, since the coarser clouds differ from the real ones by more.
FIRST_INCREMENT = 0.07  # Of the unit of cost. More spends rounds on the way down, and less makes the first one long.
SHRINK = 6  # The most by which the increment is divided between rounds. More makes fewer, but longer, rounds.
LEAST_SHRINK = 1.5
AIM = 0.8  # The share of the allowed gap that the last round aims at. More often misses, and needs another round.
PATIENCE = 150  # Bids a point, after which a round raises its increment to end a price war. Less slows unequal counts.
RANGE = 1e-6  # When the distance turns out to be below this share of the unit, all starts anew in a smaller one.
MOST_ROUNDS = 200  # Far more than any input that was tried needs.
PAIRS_AT_A_TIME = 2048


def check_size(points: int, name: str) -> None:
    """Refuse a cloud whose matrix of costs might not fit in memory."""
    if points > MOST_POINTS:
        raise ArgumentError(
            f"{name} has {points:,} points, above the limit of {MOST_POINTS:,} for the earth mover's distance. "
            "Take a random sample of them, or sample fewer from a mesh."
        )


class Masses:
    """A cloud whose points share a mass of 1 evenly."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        self.corners = np.array([points.min(axis=0), points.max(axis=0)], np.float64)

    @cached_property
    def coarser(self) -> "Masses":
        """The centres of cells that hold about equal masses, found by halving each cell along its longest side."""
        count, dimension = self.points.shape
        halvings = int(math.log2(count / COARSER))
        rows = np.linspace(0, count - 1, (count >> halvings) << halvings).round().astype(np.int64)
        cells = np.array(self.points[rows].T, np.float64, order="C")[:, None]
        for _ in range(halvings):
            numbers = np.arange(cells.shape[1])
            order = cells[np.ptp(cells, axis=2).argmax(axis=0), numbers].argsort(axis=1)
            order += numbers[:, None] * cells.shape[2]
            cells = cells.reshape(dimension, -1).take(order.reshape(2 * len(numbers), -1), axis=1)
        return Masses(np.ascontiguousarray(cells.mean(axis=2).T))


class Bounds(NamedTuple):
    """What is known of a distance."""

    lower: float
    upper: float
    prices: np.ndarray
    """Those of the second cloud's points."""


def bounds(a: Masses, b: Masses, metric: PointMetric, eps: float) -> Iterator[Bounds]:
    """Ever closer bounds. The first may have no upper one yet, and the last are within 1 + eps of each other."""
    if len(a.points) < len(b.points):  # A bidder with more mass than a seller has room would bid against itself.
        a, b = b, a
    unit = float(pair_costs(np.ptp(np.vstack([a.corners, b.corners]), axis=0), metric))
    known = Bounds(lower=0.0, upper=math.inf if unit else 0.0, prices=np.zeros(len(b.points)))
    if not unit:
        yield known
        return
    offers = None
    if len(b.points) >= FEWEST_TO_COARSEN:
        *_, coarse = bounds(a.coarser, b.coarser, metric, COARSE_EPS)
        unit = max(coarse.upper, RANGE * unit)
        offers = best_offers(open_market(cost_matrix(a.points, b.coarser.points, metric, unit), coarse.prices / unit))
    while True:
        for known in _auction(a, b, metric, eps, unit, offers, known):  # noqa: B020
            yield known
        if known.upper <= known.lower * (1 + eps):
            return
        unit, offers = known.upper, None


def _auction(
    a: Masses, b: Masses, metric: PointMetric, eps: float, unit: float, offers: np.ndarray | None, known: Bounds
) -> Iterator[Bounds]:
    """The bounds after each round, until they are close enough or the unit proves too large."""
    market = open_market(cost_matrix(a.points, b.points, metric, unit), np.zeros(len(b.points)))
    prices = market.prices[: len(b.points)]
    if offers is not None:
        prices[:] = worths(market, offers)
        yield known._replace(lower=max(dual_bound(offers, prices) * unit * (1 - ROUNDING), 0))
    increment = FIRST_INCREMENT
    patience = PATIENCE * (len(a.points) + len(b.points))
    for _ in range(MOST_ROUNDS):
        start_round(market)
        market, used = _finish_round(market, increment, patience)
        patience *= 2 if used > increment else 1  # The next war may be one that has to be fought out.
        offers = best_offers(market)
        known = Bounds(
            lower=max(known.lower, dual_bound(offers, worths(market, offers)) * unit * (1 - ROUNDING)),
            upper=min(known.upper, _cost_of_plan(market, a, b, metric)),
            prices=prices * unit,
        )
        yield known
        if known.upper <= known.lower * (1 + eps) or known.upper < RANGE * unit:
            return
        increment = _next_increment(used, known, eps)
    raise ArgumentError(f"The earth mover's distance of these clouds cannot be proven to an eps of {eps}. Raise it.")


def _finish_round(market: Market, increment: float, patience: int) -> tuple[Market, float]:
    """Place all mass. Gives the market, and the increment that it took."""
    while True:
        market, is_done = bid(market, increment, patience)
        if is_done:
            return market, increment
        increment *= SHRINK


def _next_increment(increment: float, known: Bounds, eps: float) -> float:
    """The gap between the bounds follows the increment, so this takes even steps to a little below the wanted one."""
    too_wide = (known.upper - known.lower) / (AIM * eps * known.upper / (1 + eps))
    return increment / max(too_wide ** (1 / math.ceil(math.log(too_wide, SHRINK))), LEAST_SHRINK)


def _cost_of_plan(market: Market, a: Masses, b: Masses, metric: PointMetric) -> float:
    """In float64, from the points themselves."""
    plan = plan_of(market)
    total = 0.0
    for start in range(0, len(plan), PAIRS_AT_A_TIME):
        bidders, sellers, masses = plan[start : start + PAIRS_AT_A_TIME].T
        differences = np.subtract(a.points.take(bidders, axis=0), b.points.take(sellers, axis=0), dtype=np.float64)
        total += float((pair_costs(differences, metric) * masses).sum())
    return total / total_mass(market)
