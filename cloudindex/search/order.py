"""Order statistics of a search's scores and estimates."""

import numpy as np

from cloudindex.kernels.jit import helper, routine
from cloudindex.kernels.memory import pointer, scratch
from cloudindex.kernels.structs import Doubles
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, below, first_bit, load
from cloudindex.search.state import Search

PLACE_BITS = 28  # Of a key, which hold its place. Those above hold its score, as precisely as float32.
PLACE = (1 << PLACE_BITS) - 1
DIGIT_BITS = 10  # Three digits then cover the scores that have the same sign and much the same size.
NARROW_BITS = 6  # For few scores, where clearing and adding up the digits' counts would be most of the work.
RADIX = 1 << DIGIT_BITS
SIGN = -(1 << 63)


@helper
def select(values: Floats, count: int, wanted: int) -> float:
    """The value of a rank from 0, by quickselect. No value before it is then larger, and none after it smaller."""
    low, high = 0, count - 1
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


@routine
def in_order(search: Search, scores: Doubles, count: int, limit: float) -> int:
    """Put the places of the scores up to a limit in `search.order`, lowest first, and say how many there are.

    The scores are cut to 25 bits on the way, so that a key holds both, and a radix sort needs few passes.
    """
    keys, other = search.order, search.keys
    bits = pointer(scores, np.int64)
    size = varying = 0
    for first in range(0, count, LANES):
        # A quick look, since few scores of a large collection are within the limit.
        wanted = ~below(limit + abs(limit) * 1e-6, load(scores, first)) & (1 << min(count - first, LANES)) - 1
        while wanted:
            place = first + first_bit(wanted)
            wanted &= wanted - 1
            scores[place] = scores[place] if scores[place] < np.inf else np.inf
            bits[place] &= ~PLACE
            keys[size] = (bits[place] ^ (bits[place] >> 63 | SIGN)) & ~PLACE | place
            varying |= keys[size] ^ keys[0]
            size += scores[place] <= limit
    starts = scratch(np.int32, 1024)
    width = DIGIT_BITS if size > RADIX else NARROW_BITS
    last = (1 << width) - 1
    for shift in range(PLACE_BITS, 64, width):
        if varying >> shift & last:
            for digit in range(last + 1):
                starts[digit] = 0
            for rank in range(size):
                starts[keys[rank] >> shift & last] += 1
            total = 0
            for digit in range(last + 1):
                starts[digit], total = total, total + starts[digit]
            for rank in range(size):
                digit = keys[rank] >> shift & last
                other[starts[digit]] = keys[rank]
                starts[digit] += 1
            keys, other = other, keys
    for rank in range(size):
        search.order[rank] = keys[rank] & PLACE
    return size
