"""What all compressed files share: the limit on their expansion, and the words for their faults."""

import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from cloudindex.readers.base import Malformed

MOST_EXPANSION = 200  # Coordinates compress some 2 to 20 times. Only padding and bombs come near this.
ALWAYS_ALLOWED = 1 << 26  # Bytes that do no harm in memory, however well they compress.
PIECE = 1 << 20  # Bytes unpacked in one call: enough to hide the call's cost, and little to hold.


def check_expansion(unpacked: int, packed: int) -> None:
    """Refuse what no real data compresses to."""
    if unpacked > max(MOST_EXPANSION * packed, ALWAYS_ALLOWED):
        cause = f"it expands to more than {MOST_EXPANSION} times its size, which is the limit"
        raise Malformed(cause, "If you trust it, unpack it yourself.")


def cut_short(where: str) -> Malformed:
    """The error for a file whose end is missing."""
    return Malformed(f"it is cut short: {where}", "Download or copy it again. If it was split, join its parts first.")


def damaged(cause: str) -> Malformed:
    """The error for a file whose bytes have changed since it was packed."""
    return Malformed(f"it is damaged: {cause}", "Download or copy it again.")


@contextmanager
def decompressing() -> Iterator[None]:
    """Turn the errors of gzip, bzip2 and LZMA into ours."""
    try:
        yield
    except EOFError:
        raise cut_short("its compressed data stops before its end") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.errno:  # The disk's fault. Those of gzip and bzip2 have no number.
            raise
        raise damaged(f"its compressed data is invalid, or fails its checksum ({str(error)[:100]})") from None
