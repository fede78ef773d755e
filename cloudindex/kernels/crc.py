"""CRC-32C, eight bytes at a time, for where google-crc32c has no compiled part."""

from functools import cache

import numpy as np

from cloudindex.kernels.jit import kernel
from cloudindex.kernels.memory import read_only

POLYNOMIAL = 0x82F63B78


@cache
def _tables() -> np.ndarray:
    """Row n has the remainder of each byte that is followed by n zero bytes."""
    remainders = np.arange(256)
    rows = []
    for bit in range(64):
        remainders = remainders >> 1 ^ (remainders & 1) * POLYNOMIAL
        rows += [remainders] * (bit % 8 == 7)
    return np.array(rows)


@kernel
def _extend(state: int, content: np.ndarray, tables: np.ndarray) -> int:
    whole = len(content) & -8
    for start in range(0, whole, 8):
        before = state
        state = 0
        for byte in range(8):
            state ^= tables[7 - byte, np.uint8(content[start + byte] ^ before >> 8 * byte)]
    for place in range(whole, len(content)):
        state = tables[0, np.uint8(content[place] ^ state)] ^ state >> 8
    return state


def crc32c(content: bytes | np.ndarray, start: int) -> int:
    """The checksum of contiguous bytes, continued from `start`."""
    flat = np.frombuffer(content, np.uint8) if isinstance(content, bytes) else content.reshape(-1).view(np.uint8)
    return _extend(start ^ 0xFFFFFFFF, read_only(flat), _tables()) ^ 0xFFFFFFFF
