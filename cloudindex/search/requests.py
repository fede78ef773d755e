"""How the pipeline calls on a comparer's stages.

A stage's kernel is called directly, without the GIL. Python steps in where there is none, where clouds must be fetched
first, and for long work, which it cuts into runs.
"""

import resource

import numpy as np
from numba import types

from cloudindex.kernels.calls import call_python, seconds
from cloudindex.kernels.jit import routine
from cloudindex.kernels.memory import peek, pointer, scratch
from cloudindex.kernels.structs import Longs
from cloudindex.kernels.threads import share
from cloudindex.search.state import NOTHING, Search, Stage

PATIENCE = 0.05  # Seconds between two visits to Python, which notices Ctrl-C. Too short for people to notice.
PROBED = 6  # Clouds that are touched to learn whether the others are in memory.
_WHO = getattr(resource, "RUSAGE_THREAD", resource.RUSAGE_SELF)
_MAJOR_FAULTS = 9  # Their place in a `struct rusage`.
_read_usage = types.ExternalFunction("getrusage", types.int32(types.int32, types.CPointer(types.int64)))


@routine
def _is_on_disk(addresses: Longs, rows: Longs, count: int) -> bool:
    before, after = scratch(np.int64, 32), scratch(np.int64, 32)
    _read_usage(_WHO, before)
    for place in range(count - 1, -1, -(count // PROBED + 1)):
        peek(pointer(addresses[rows[place]] & -8, np.int64), 0)
    _read_usage(_WHO, after)
    return after[_MAJOR_FAULTS] > before[_MAJOR_FAULTS]


@routine
def _visit_python(search: Search, asked: int) -> None:
    search.asked = asked
    call_python(search.callback)
    search.deadline = seconds() + PATIENCE


@routine
def ask(search: Search, stage: Stage, rows: Longs, count: int, limit: float) -> None:
    """Have a stage fill the search's request for some rows."""
    request = search.request
    request.rows, request.count, request.limit, request.variant = rows, count, limit, stage.variant
    if not count:
        return
    if seconds() > search.deadline:
        _visit_python(search, NOTHING)
    if count > stage.most or (stage.probed and _is_on_disk(pointer(stage.probed, np.int64), rows, count)):
        _visit_python(search, stage.number)
    else:
        share(search.board, stage.entry, search.request_address)
