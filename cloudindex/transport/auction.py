"""An auction for the transport problem, after Bertsekas and Castañón (1989).

Each point of one cloud is a bidder with some mass to place, and each point of the other a seller with some room.
A bidder goes to the seller whose cost plus price is least, and offers as much as keeps that seller its best, plus an
increment. It pushes out the lots that were won for less, and their owners bid again. Once all mass is placed, the plan
costs at most one increment more than the best. Masses are whole numbers, so unequal counts lose nothing to rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from cloudindex.kernels.background import check_cancelled
from cloudindex.kernels.jit import as_int, helper, inline, kernel
from cloudindex.kernels.memory import aligned, data, prefetch
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    if_below,
    lane_numbers,
    least,
    load,
    maximum,
    minimum,
    spread,
    store,
    widen,
)

NONE = -1  # No lot, or the owner of room that nobody has won.
MOST_RAISE = 30  # Increments. Without a limit, one lone point's price could swamp the others' digits.
COSTS_A_CALL = 1 << 28  # Between two returns to Python, where Ctrl-C is noticed.
LOT = np.dtype([("price", "f8"), ("mass", "i8"), ("owner", "i4"), ("left", "i4"), ("right", "i4")], align=True)
# The tallies: where the queue starts, its length, the first lot that is free again, and how many were ever used.
HEAD, WAITING, FREE, USED = range(4)


class Market(NamedTuple):
    """The state of an auction."""

    costs: np.ndarray
    prices: np.ndarray
    """Each seller's is that of its cheapest lot. Those of the padding are infinite."""
    lots: np.ndarray
    """The pieces of the sellers' room. Each seller's form a skew heap by price, and the unused ones a list."""
    cheapest: np.ndarray
    """Each seller's cheapest lot."""
    unplaced: np.ndarray
    """Each bidder's mass that has no lot."""
    queue: np.ndarray
    """The bidders that have such mass, in a ring."""
    tallies: np.ndarray


def open_market(costs: np.ndarray, prices: np.ndarray) -> Market:
    """A market whose sellers start at some prices."""
    bidders = len(costs)
    padded = aligned((costs.shape[1],), np.float64)
    padded[:] = np.inf
    padded[: len(prices)] = prices
    return Market(
        costs=costs,
        prices=padded,
        lots=np.empty(2 * (bidders + len(prices)), LOT),
        cheapest=np.empty(len(prices), np.int32),
        unplaced=np.empty(bidders, np.int64),
        queue=np.empty(bidders, np.int32),
        tallies=np.zeros(4, np.int64),
    )


def total_mass(market: Market) -> int:
    """The least that both sides can share out in whole numbers."""
    return math.lcm(len(market.unplaced), len(market.cheapest))


def start_round(market: Market) -> None:
    """Take all lots away, and keep the prices."""
    bidders, sellers = len(market.unplaced), len(market.cheapest)
    mass = total_mass(market)
    market.lots[:sellers] = (0, mass // sellers, NONE, NONE, NONE)
    market.lots["price"][:sellers] = market.prices[:sellers]
    market.cheapest[:] = np.arange(sellers)
    market.unplaced[:] = mass // bidders
    market.queue[:] = np.arange(bidders)
    market.tallies[[HEAD, WAITING, FREE, USED]] = 0, bidders, NONE, sellers


@helper
def _best_seller(market: Market, bidder: int, coming: int) -> tuple[int, float, float]:
    """The seller with the least cost plus price, that sum, and the runner-up's.

    Meanwhile the costs of the bidder that is `coming` next are fetched from memory, which halves the time.
    """
    width = market.costs.shape[1]
    best = second = spread(np.inf)
    sellers = best_sellers = lane_numbers(best)
    for at in range(0, width, LANES):
        prefetch(data(market.costs), coming * width + at)
        values = widen(load(data(market.costs), bidder * width + at)) + load(data(market.prices), at)
        second = minimum(maximum(values, best), second)
        best_sellers = if_below(values, best, sellers, best_sellers)
        best = minimum(values, best)
        sellers = sellers + LANES
    lowest = least(best)
    seller = least(if_below(lowest, best, np.inf, best_sellers))
    return as_int(seller), lowest, least(if_below(absolute(best_sellers - seller), 0.5, second, best))


@inline
def _merge_heaps(lots: np.ndarray, first: int, second: int) -> int:
    """The top of one heap that holds the lots of both."""
    top = parent = NONE
    while True:
        if first == NONE or (second != NONE and lots[second].price < lots[first].price):
            first, second = second, first
        if parent == NONE:
            top = first
        else:
            lots[parent].left = first
        if second == NONE:
            return top
        parent = first
        first = as_int(lots[parent].right)
        lots[parent].right = lots[parent].left


@inline
def _give_back(market: Market, bidder: int, mass: int) -> None:
    tallies = market.tallies
    if not market.unplaced[bidder]:
        place = tallies[HEAD] + tallies[WAITING]
        market.queue[place - len(market.queue) * (place >= len(market.queue))] = bidder
        tallies[WAITING] += 1
    market.unplaced[bidder] += mass


@helper
def _win_room(market: Market, bidder: int, seller: int, price: float, beaten: float) -> None:
    """Push out the seller's cheapest lots, up to the price `beaten`, and give their room to the bidder at `price`."""
    lots, tallies = market.lots, market.tallies
    top = as_int(market.cheapest[seller])
    won = 0
    while top != NONE and market.unplaced[bidder] and lots[top].price <= beaten:
        lot = lots[top]
        mass = lot.mass
        if lot.owner != bidder:  # Its own lot only gets the new price.
            mass = min(mass, market.unplaced[bidder])
            market.unplaced[bidder] -= mass
            if lot.owner != NONE:
                _give_back(market, as_int(lot.owner), mass)
        won += mass
        lot.mass -= mass
        if not lot.mass:
            emptied = top
            top = _merge_heaps(lots, as_int(lot.left), as_int(lot.right))
            lot.left = tallies[FREE]
            tallies[FREE] = emptied
    new = tallies[FREE]
    if new == NONE:
        new = tallies[USED]
        tallies[USED] += 1
    else:
        tallies[FREE] = lots[new].left
    lots[new].price, lots[new].mass, lots[new].owner = price, won, bidder
    lots[new].left = lots[new].right = NONE
    market.cheapest[seller] = top = _merge_heaps(lots, top, new)
    market.prices[seller] = lots[top].price


@helper
def _run_bids(market: Market, increment: float, most: int) -> int:
    tallies = market.tallies
    bids = 0
    while tallies[WAITING] and bids < most and tallies[USED] < len(market.lots):
        bidder = as_int(market.queue[tallies[HEAD]])
        following = (tallies[HEAD] + 1) * (tallies[HEAD] + 1 < len(market.queue))
        seller, best, second = _best_seller(market, bidder, as_int(market.queue[following]))
        beaten = market.prices[seller] + min(second - best, MOST_RAISE * increment)
        _win_room(market, bidder, seller, beaten + increment, beaten)
        tallies[HEAD] = following
        tallies[WAITING] -= 1
        rest = market.unplaced[bidder]
        if rest:  # Waiting lets its crumbs of mass add up.
            market.unplaced[bidder] = 0
            _give_back(market, bidder, rest)
        bids += 1
    return bids


@kernel
def _some_bids(market: Market, increment: float, most: int) -> int:
    return _run_bids(market, increment, most)  # A helper counts no references to the market's arrays.


def bid(market: Market, increment: float, most: int) -> tuple[Market, bool]:
    """Make up to `most` bids. Gives the market, which may have more room for lots, and whether all mass is placed."""
    while most and market.tallies[WAITING]:
        check_cancelled()
        most -= _some_bids(market, increment, min(most, COSTS_A_CALL // len(market.prices)))
        if market.tallies[USED] == len(market.lots):
            market = market._replace(lots=np.resize(market.lots, 2 * len(market.lots)))
    return market, not market.tallies[WAITING]


@kernel
def best_offers(market: Market) -> np.ndarray:
    """Each bidder's least cost plus price."""
    offers = np.empty(len(market.unplaced))
    for bidder in range(len(offers)):
        offers[bidder] = _best_seller(market, bidder, bidder + 1)[1]
    return offers


@kernel
def worths(market: Market, offers: np.ndarray) -> np.ndarray:
    """For each seller, the most that a bidder's offer leaves after its cost."""
    width = market.costs.shape[1]
    costs = data(market.costs)
    most = np.full(width, -np.inf)
    for bidder in range(len(offers)):
        for at in range(0, width, LANES):
            prefetch(costs, (bidder + 1) * width + at)
            worth = offers[bidder] - widen(load(costs, bidder * width + at))
            store(data(most), at, maximum(worth, load(data(most), at)))
    return most[: len(market.cheapest)]


def dual_bound(offers: np.ndarray, their_worths: np.ndarray) -> float:
    """A cost that no plan can beat, whatever the offers: no pair costs less than its offer minus its seller's worth."""
    rounding = 1e-15 * (np.abs(offers).max() + np.abs(their_worths).max())
    return float(offers.mean() - their_worths.mean() - rounding)


@kernel
def plan_of(market: Market) -> np.ndarray:
    """A row of bidder, seller and mass for each lot, once all mass is placed."""
    plan = np.empty((market.tallies[USED], 3), np.int64)
    lots = np.empty(len(plan), np.int64)
    done = found = 0
    for seller in range(len(market.cheapest)):
        lots[found] = market.cheapest[seller]
        found += 1
        while done < found:
            lot = market.lots[lots[done]]
            plan[done, 0], plan[done, 1], plan[done, 2] = lot.owner, seller, lot.mass
            done += 1
            for child in lot.left, lot.right:
                if child != NONE:
                    lots[found] = child
                    found += 1
    return plan[:done]
