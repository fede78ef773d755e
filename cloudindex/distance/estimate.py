"""Chamfer-Estimate for one direction: importance sampling from crude distances."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.base.metric import PointMetric
from cloudindex.distance.crude import Hashing, crude_distances
from cloudindex.distance.exact import BlockedCloud, common_type, neighbours, summed_distance
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import read_only

HASHED_BYTES = 1 << 26  # Of a streamed cloud. Any of its points give upper bounds.
HASHED_RUNS = 64
STEPS = 512
# Each of two directions may miss on either side, so these odds leave 1% in all.
ODDS = 400
STAKES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 0.98])[:, None]


class EstimatedSum(NamedTuple):
    """An estimated sum, its variance, and the samples that it took."""

    value: float
    variance: float
    samples: int


@dataclass(frozen=True)
class EstimateOptions:
    """The checked options of an estimate. One of `samples` and `eps` is None, and so is `hashing` for uniform draws."""

    metric: PointMetric
    samples: int | None
    eps: float | None
    hashing: Hashing | None
    threads: int


def estimate_sum(
    a: BlockedCloud, b: BlockedCloud, weights: np.ndarray | None, options: EstimateOptions, rng: np.random.Generator
) -> EstimatedSum:
    """The sum over `a` of each point's weight, or 1, times its distance to `b`."""

    def exactly() -> EstimatedSum:
        return EstimatedSum(summed_distance(a, b, weights, options.metric, options.threads), 0.0, len(a))

    affordable = _samples_worth_an_exact_answer(a, b)
    if (options.samples or 0) >= len(a) or (options.eps and np.log(ODDS) / options.eps >= affordable):
        return exactly()
    if not a.streamed:
        return _estimate_block(a.rows(0, len(a)), b, weights, options, affordable, rng) or exactly()
    if options.eps:
        return exactly()  # A guarantee needs a crude distance for every point, which costs about as much.
    return _estimate_streamed(a, b, weights, options, rng)


def _samples_worth_an_exact_answer(a: BlockedCloud, b: BlockedCloud) -> float:
    # A tree spends on a point about what a sample spends on 250 points of `b`.
    return min(len(a) / 2, 250 * (len(a) + len(b)) / len(b) * 2 if a.shape[1] <= SPATIAL else np.inf)


def _hashed_points(b: BlockedCloud) -> np.ndarray:
    if not b.streamed:
        return b.rows(0, len(b))
    run = max(HASHED_BYTES // HASHED_RUNS // (8 * b.shape[1]), 1)
    return np.concatenate([b.rows(start, start + run) for start in range(0, len(b), max(len(b) // HASHED_RUNS, run))])


def _masses(
    points: np.ndarray,
    others: np.ndarray,
    weights: np.ndarray | None,
    options: EstimateOptions,
    rng: np.random.Generator,
) -> Any:
    """Each point's crude distance, and that times its weight. Uniform sampling takes every distance for 1."""
    if options.hashing is None:
        bounds = np.ones(len(points))
    else:
        bounds = crude_distances(
            *common_type(points, others), weights, options.metric, options.hashing, rng, options.threads
        )
    return bounds, bounds if weights is None else bounds * weights


def _estimate_block(
    points: np.ndarray,
    b: BlockedCloud,
    weights: np.ndarray | None,
    options: EstimateOptions,
    affordable: float,
    rng: np.random.Generator,
) -> EstimatedSum | None:
    """None if the exact answer turns out cheaper."""
    bounds, masses = _masses(points, _hashed_points(b), weights, options, rng)
    everything = float(masses.sum())
    if everything == 0:
        return EstimatedSum(0.0, 0.0, 0)

    def ratios(rows: np.ndarray) -> np.ndarray:
        return neighbours(points[rows], b, options.metric, options.threads)[0] / bounds[rows]

    if options.samples and options.hashing is None:
        return summarise(everything, ratios(_independent(masses, options.samples, rng)), False, bounded=False)
    if options.samples:
        heavy, rest = _heavy_rows(masses, everything, options.samples)
        if not rest.any():
            return EstimatedSum(float(ratios(heavy) @ masses[heavy]), 0.0, len(heavy))
        found = ratios(np.concatenate([heavy, _stratified(bounds, rest, options.samples - len(heavy), rng)]))
        value, variance, _ = summarise(float(rest.sum()) if len(heavy) else everything, found[len(heavy) :], True)
        return EstimatedSum(value + float(found[: len(heavy)] @ masses[heavy]), variance, options.samples)
    assert options.eps
    seen = np.empty(0)
    while not _is_certain(np.minimum(seen, 1), options.eps):
        # Every round is a pass over `b`, so few large rounds are better than many small ones.
        more = max(int(np.log(ODDS) / options.eps), 32, len(seen) // 2)
        if len(seen) + more > affordable:
            return None
        seen = np.concatenate([seen, ratios(_independent(masses, more, rng))])
    return summarise(everything, seen, False)


def _heavy_rows(masses: np.ndarray, everything: float, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that weigh as much as a sample, which are measured and not drawn, and the masses without them.

    Otherwise a few outliers would take every sample, and the error of all the rest would go unseen.
    """
    heavy = np.empty(0, np.int64)
    while len(more := np.flatnonzero(masses * (samples - len(heavy)) > everything)[: samples * 3 // 4 - len(heavy)]):
        heavy = np.concatenate([heavy, more])
        masses = masses.copy()
        masses[more] = 0
        everything = float(masses.sum())
    return heavy, masses


def _estimate_streamed(
    a: BlockedCloud, b: BlockedCloud, weights: np.ndarray | None, options: EstimateOptions, rng: np.random.Generator
) -> EstimatedSum:
    """Each sample moves to the next block with that block's share of the mass so far, so one pass is enough."""
    assert options.samples
    others = _hashed_points(b)
    everything = 0.0
    chosen = np.zeros((options.samples, a.shape[1]))
    crude = np.ones(options.samples)
    for start, points in a.blocks():
        bounds, masses = _masses(
            points, others, None if weights is None else weights[start : start + len(points)], options, rng
        )
        everything += float(masses.sum())
        moving = np.flatnonzero(rng.random(options.samples) * everything < masses.sum())
        rows = _independent(masses, len(moving), rng)
        chosen[moving], crude[moving] = points[rows], bounds[rows]
    if everything == 0:
        return EstimatedSum(0.0, 0.0, 0)
    return summarise(
        everything,
        neighbours(chosen, b, options.metric, options.threads)[0] / crude,
        False,
        options.hashing is not None,
    )


def draw(masses: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """The places at which the running total of `masses` passes each mark, given as a share of the whole."""
    running = np.cumsum(masses)
    return np.searchsorted(running, np.minimum(marks * running[-1], np.nextafter(running[-1], 0)), side="right")


def _independent(masses: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return draw(masses, rng.random(count))


def _stratified(bounds: np.ndarray, masses: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """One draw from each equal share of the mass, in order of crude distance: like bounds are alike in their error."""
    return _draw_in_order(bounds.view(np.int64), read_only(masses), rng.random(count))


@inline
def _step_of(bits: int, top: int) -> Any:
    """A rough rank of a positive float, by its leading bits: 16 steps to a doubling, down from the largest."""
    return np.uint64(min(top - (bits >> 48), STEPS - 1))


@kernel
def _draw_in_order(bits: np.ndarray, masses: np.ndarray, marks: np.ndarray) -> Any:
    """Like `draw` on rows sorted by their steps, without sorting: each step keeps its own running total.

    The marks come as places within their own shares, and are overwritten.
    """
    rows = np.empty(len(marks), np.int64)
    spare = 0
    top = 0
    running = np.zeros(STEPS)
    due = np.zeros(STEPS)
    coming = np.zeros(STEPS, np.int64)
    for row in range(len(bits)):
        top = max(top, bits[row] >> 48)
    for row in range(len(bits)):
        running[_step_of(bits[row], top)] += masses[row]
        spare = row if masses[row] > 0 else spare
    for mark in range(len(marks)):
        marks[mark] = (mark + marks[mark]) / len(marks)
        rows[mark] = spare  # For a mark that rounding lets no row pass.
    everything = 0.0
    before = 0.0
    mark = 0
    for step in range(STEPS):
        everything += running[step]
    for step in range(STEPS):
        while mark < len(marks) and marks[mark] * everything < before:
            mark += 1
        coming[step], due[step] = mark, marks[mark] * everything if mark < len(marks) else np.inf
        running[step], before = before, before + running[step]
    for row in range(len(bits)):
        own = _step_of(bits[row], top)
        running[own] += masses[row]
        while running[own] > due[own]:
            rows[coming[own]] = row
            coming[own] += 1
            due[own] = marks[coming[own]] * everything if coming[own] < len(marks) else np.inf
    return rows


def summarise(everything: float, ratios: np.ndarray, stratified: bool, bounded: bool = True) -> EstimatedSum:
    """The estimate from the total mass and the samples' ratios of true to crude distance, `bounded` by 1."""
    count = len(ratios)
    mean = float(ratios.sum()) / len(ratios)
    # With one draw a stratum, neighbouring strata stand in for repeated draws.
    scatter = float(np.square(ratios[1:] - ratios[:-1]).sum() / 2 if stratified else np.square(ratios - mean).sum())
    variance = scatter / max(count - 1, 1) / count
    # However well the samples agree, they may have missed a part of about one sample's weight.
    if bounded:
        variance += (max(mean, 1 - mean) / count) ** 2
    elif scatter <= 1e-12 * mean**2:
        variance = (max(mean, 1.0) / count) ** 2
    return EstimatedSum(everything * mean, everything**2 * variance, count)


def _is_certain(ratios: np.ndarray, eps: float) -> bool:
    """Whether the mean of values in [0, 1] is known within 1 ± eps.

    A bettor who stakes against a supposed mean cannot expect to gain if it is the true one, so by Ville's
    inequality their wealth ever reaches ODDS with a chance of at most 1 / ODDS, however often we look.
    """
    if not ratios.any():
        return False
    low, high = ratios.mean() / (1 + eps), ratios.mean() / (1 - eps)

    def is_refuted(gains: np.ndarray) -> bool:
        return bool(np.exp(np.minimum(np.log1p(STAKES * gains).sum(axis=1), 100)).mean() >= ODDS)

    return is_refuted(ratios / low - 1) and (high >= 1 or is_refuted((high - ratios) / (1 - high)))
