"""CrudeNN: for each point of a, the distance to some real point of b, found by hashing at several scales."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.base.metric import PointMetric
from cloudindex.distance.initial_bounds import initial_bounds, row_distance
from cloudindex.hashing.families import Family
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import read_only

MOST_LEVELS = 48
STEP = 2.5  # From one scale to the next.
# The share of the crude total that must still be colliding for another level. In few dimensions samples are cheap.
COLLIDING_SHARE = 0.15
COLLIDING_SHARE_SPATIAL = 0.5


@dataclass(frozen=True)
class Hashing:
    """How hard the crude step tries. With `levels` None, the data decides."""

    family: Family
    levels: int | None
    repetitions: int
    window: int


def crude_distances(
    a: np.ndarray,
    b: np.ndarray,
    weights: np.ndarray | None,
    metric: PointMetric,
    hashing: Hashing,
    rng: np.random.Generator,
    threads: int,
) -> np.ndarray:
    """Upper bounds on the distances from `a` to `b`, which have one float type, in the metric's units.

    Each scale follows from the bounds so far, so ranges of distance that hold no points cost no levels
    (the aim of the paper's Lemma A.3). The descent ends when what still collides has little weight.
    """
    a, b = read_only(a), read_only(b)
    bounds, rows = initial_bounds(a, b, metric.is_l1, rng, threads)
    weights = read_only(np.ones(len(a)) if weights is None else weights)
    active = np.arange(len(a))
    met = np.ones(len(a), bool)
    scale = np.inf
    step = STEP
    count, left, retired, typical = _keep_active(active, met, bounds, weights, scale, metric.is_squared)
    worthwhile = COLLIDING_SHARE_SPATIAL if a.shape[1] <= SPATIAL else COLLIDING_SHARE
    for level in range(MOST_LEVELS if hashing.levels is None else hashing.levels):
        if not left > 0 or (hashing.levels is None and left <= worthwhile * (left + retired)):
            break
        active = active[:count]
        met = np.zeros(count, bool)
        scale = min(scale / step, typical if level else typical / 2)
        points = a if count == len(a) else a.take(active, axis=0)
        for _ in range(hashing.repetitions):
            keys = hashing.family(a.shape[1], scale, rng)
            collide(a, b, active, keys(points), keys(b), hashing.window, metric.is_l1, bounds, rows, met)
        before = left
        saved = active.copy()
        count, left, leaving, typical = _keep_active(active, met, bounds, weights, scale, metric.is_squared)
        if step > 2 * STEP and leaving > left:  # The stride was too long, and passed over the scale that matters.
            active = saved
            scale = scale * step
            step = STEP
            count, left, _, typical = _keep_active(active, np.ones_like(met), bounds, weights, scale, metric.is_squared)
            continue
        retired += leaving
        # Hurry through scales at which all goes on colliding, and through very long descents.
        step = step * 2 if left > 0.9 * before or level >= 4 else STEP
    return bounds**2 if metric.is_squared else bounds


@kernel
def _keep_active(
    active: np.ndarray, met: np.ndarray, bounds: np.ndarray, weights: np.ndarray, scale: float, squared: bool
) -> Any:
    """Keep the points that met another at this scale, or are known to be near, at the front of `active`.

    Returns their number and mass, the mass of the others, and the bound at which the kept mass lies.
    """
    count = 0
    kept = 0.0
    retired = 0.0
    moment = 0.0
    for place in range(len(active)):
        point = np.uint64(active[place])
        bound = bounds[point]
        mass = weights[point] * bound * (bound if squared else 1.0)
        stays = (met[place] | (bound < scale)) & (bound > 0)
        active[count] = point
        count = count + stays
        kept = kept + mass * stays
        retired = retired + mass * (1 - stays)
        moment = moment + mass * stays * bound
    return count, kept, retired, moment / kept


@inline
def _slot(heads: np.ndarray, keys: np.ndarray, key: Any, drop: Any) -> Any:
    """Where the chain of the points with this key starts, or would."""
    slot = key >> drop
    while (heads[slot] >= 0) & (keys[np.uint64(max(heads[slot], 0))] != key):
        slot = (slot + np.uint64(1)) & np.uint64(len(heads) - 1)
    return slot


@kernel
def collide(
    a: np.ndarray,
    b: np.ndarray,
    active: np.ndarray,
    own: np.ndarray,
    theirs: np.ndarray,
    window: int,
    l1: bool,
    bounds: np.ndarray,
    rows: np.ndarray,
    met: np.ndarray,
) -> None:
    """Compare each active point with up to `window` points of `b` that share its key, and keep the nearest."""
    bits = 4
    while 1 << bits < 2 * len(b):
        bits += 1
    drop = np.uint64(64 - bits)
    heads, chain = np.empty(1 << bits, np.int32), np.empty(len(b), np.int32)
    for slot in range(len(heads)):
        heads[slot] = -1
    for row in range(len(b)):
        slot = _slot(heads, theirs, theirs[row], drop)
        chain[row] = heads[slot]
        heads[slot] = row
    # Those that collide are listed first, without a branch that would be mispredicted half the time.
    colliding = np.empty(len(active), np.uint32)
    firsts = np.empty(len(active), np.int32)
    count = np.uint64(0)
    for place in range(len(active)):
        other = heads[_slot(heads, theirs, own[place], drop)]
        colliding[count], firsts[count], met[place] = active[place], other, met[place] | (other >= 0)
        count += np.uint64(other >= 0)
    for place in range(count):
        point = colliding[place]
        other = np.int64(firsts[place])
        seen = 0
        while (other >= 0) & (seen < window):
            length = row_distance(a, np.int64(point), b, other, l1)
            bound = bounds[point]
            row = rows[point]
            rows[point], bounds[point] = row + ((other - row) & -np.int64(length < bound)), min(bound, length)
            other = np.int64(chain[np.uint64(other)])
            seen = seen + 1
