"""Order statistics of a search's scores and estimates.

These are kernels although their lists are short: between two stages the caches are cold, and each call of NumPy
then costs several microseconds, during which the other threads wait.
"""

from typing import Any

import numpy as np

from cloudindex.kernels.jit import helper, kernel
from cloudindex.kernels.memory import data, pointer
from cloudindex.kernels.vector import LANES, below, first_bit, load

PLACE = (1 << 28) - 1  # The bits of a key that hold its place. Those above hold its score, as precisely as float32.
LARGEST = float(np.finfo(np.float64).max)


@helper
def select(values: Any, wanted: int) -> float:
    """The value of a rank from 0, by quickselect. No value before it is then larger, and none after it smaller."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot = values[wanted]
        left = low
        right = high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < wanted else low, right if wanted < left else high
    return values[wanted]


@kernel
def kth(values: np.ndarray, k: int, others: np.ndarray) -> float:
    """The k-th smallest of the values and the other shares' together, or infinity if there are fewer."""
    both = np.empty(len(values) + len(others))
    for place in range(len(both)):
        value = values[place] if place < len(values) else others[place - len(values)]
        both[place] = value if value == value else np.inf
    return select(both, k - 1) if k <= len(both) else np.inf


@kernel
def _pack(scores: np.ndarray, limit: float, keys: np.ndarray) -> int:
    bits = pointer(data(keys), np.int64)
    count = 0
    for first in range(0, len(scores), LANES):
        wanted = (1 << min(len(scores) - first, LANES)) - 1
        if first + LANES <= len(scores):  # A quick look, since few scores of a large collection are within the limit.
            wanted &= ~below(limit + abs(limit) * 1e-6, load(data(scores), first))
        while wanted:
            place = first + first_bit(wanted)
            wanted &= wanted - 1
            keys[count] = max(scores[place], -LARGEST) if scores[place] < LARGEST else LARGEST
            bits[count] &= ~PLACE
            is_within = not keys[count] > limit
            bits[count] |= place
            count += is_within
    return count


@kernel
def _unpack(keys: np.ndarray, scores: np.ndarray, places: np.ndarray) -> None:
    bits = pointer(data(keys), np.int64)
    for rank in range(len(keys)):
        places[rank] = bits[rank] & PLACE
        bits[rank] &= ~PLACE
        if not abs(scores[places[rank]]) < LARGEST:
            keys[rank] = -np.inf if keys[rank] < 0 else np.inf


def in_order(scores: np.ndarray, limit: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The places of the scores up to a limit, lowest first, and those scores cut to 25 bits.

    Sorting keys that hold their own places is several times quicker than `argsort`.
    """
    keys = np.empty(len(scores))
    scores = np.ascontiguousarray(scores, np.float64)
    keys = np.sort(keys[: _pack(scores, limit, keys)])
    _unpack(keys, scores, places := np.empty(len(keys), np.int64))
    return places, keys
