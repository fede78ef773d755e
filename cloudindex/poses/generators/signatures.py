"""Compares a whole query's descriptors with those of the stored clouds.

Two clouds of like shape have like centres and principal axes. So the query's signature is taken in each frame
that a like cloud may have, and a stored signature is compared with them all.
"""

import numpy as np

from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, aligned, data, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.types import Floats
from cloudindex.kernels.vector import LANES, least, load, minimum, muladd, store, total
from cloudindex.poses.geometry.descriptors import BYTE, CLOUDS_A_TASK, FEATURES, INVARIANTS, turned_signatures
from cloudindex.poses.geometry.pose import as_poses
from cloudindex.poses.geometry.rotations import likely_rotations
from cloudindex.poses.problem import Problem

APART = 33.0  # Degrees between two starts of a cloud. Nearer ones end in one pose, and further ones leave gaps.
TOGETHER = 4  # Clouds whose sums are kept in registers at once.


@kernel
def _invariant_distances(
    counter: np.ndarray, invariants: np.ndarray, rows: np.ndarray, own: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for first in tasks(counter, len(rows), 4096):
        for place in range(first, min(first + 4096, len(rows))):
            difference = load(data(invariants), rows[place] * INVARIANTS) - load(data(own), 0)
            score = total(difference * difference * load(data(weights), 0))
            out[place] = score if score == score else np.inf


@inline
def _signature_distances(signatures: np.ndarray, rows: np.ndarray, first: int, table: np.ndarray, out: Floats) -> None:
    """From four rows' signatures to the query's, as (4, rotations). `table` is as `Signatures` lays it out."""
    values, norms = scratch(np.float32, 512), scratch(np.float32, 4)
    for slot in range(TOGETHER):
        source = advance(data(signatures), rows[min(first + slot, len(rows) - 1)] * FEATURES)
        norms[slot] = 0
        for at in range(0, FEATURES, LANES):
            features = load(source, at) * (1 / BYTE)
            store(values, slot * FEATURES + at, features)
            norms[slot] += total(features * features)
    for chunk in range(len(table)):
        own = advance(data(table), chunk * (FEATURES + 1) * LANES)
        a = b = c = d = load(own, FEATURES * LANES)
        for feature in range(FEATURES):
            column = load(own, feature * LANES)
            a, b = muladd(column, values[feature], a), muladd(column, values[FEATURES + feature], b)
            c, d = muladd(column, values[2 * FEATURES + feature], c), muladd(column, values[3 * FEATURES + feature], d)
        for slot, sums in enumerate((a, b, c, d)):
            store(out, (slot * len(table) + chunk) * LANES, sums + norms[slot])


@kernel
def _best_rotations(
    counter: np.ndarray,
    signatures: np.ndarray,
    rows: np.ndarray,
    table: np.ndarray,
    entries: np.ndarray,
    scores: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Each row's least distance, and the numbers of its best rotations that are not near each other.

    `entries` has the rotations' matrices as columns. Where too few are apart, the rest get the number after the last.
    """
    rotations = entries.shape[1]
    near_trace = np.float32(1 + 2 * np.cos(APART * np.pi / 180))
    distances = np.empty((TOGETHER, len(table) * LANES), np.float32)
    for start in tasks(counter, len(rows), CLOUDS_A_TASK):
        for place in range(start, min(start + CLOUDS_A_TASK, len(rows))):
            if place % TOGETHER == 0:
                _signature_distances(signatures, rows, place, table, data(distances))
            own = advance(data(distances), place % TOGETHER * distances.shape[1])
            lowest = load(own, 0)
            for at in range(LANES, rotations, LANES):
                lowest = minimum(load(own, at), lowest)
            scores[place] = least(lowest)
            for slot in range(chosen.shape[1]):
                best = rotations
                score = np.float32(np.inf)
                for number in range(rotations):
                    best = number if own[number] < score else best
                    score = min(score, own[number])
                chosen[place, slot] = best
                for number in range(rotations if best < rotations else 0):
                    trace = np.float32(0)
                    for entry in range(9):
                        trace += entries[entry, best] * entries[entry, number]
                    own[number] = np.float32(np.inf) if trace > near_trace else own[number]


class Signatures:
    """The query's signature under `count` rotations."""

    def __init__(self, problem: Problem, count: int) -> None:
        self._problem = problem
        alignment = problem.alignment
        turning = alignment.turning(stored=False)
        self._rotations = likely_rotations(problem.query.deviations[0] ** 2, turning.axes, alignment.mirror, count)
        self._entries = np.ascontiguousarray(self._rotations.reshape(-1, 9).T, np.float32)
        signatures = turned_signatures(problem.query, turning, as_poses(self._rotations.mT, np.zeros(3)))
        signatures = signatures.take(range(-(-len(signatures) // LANES) * LANES), axis=0, mode="clip")
        # With 16 rotations side by side: -2 times each feature, and then the squared length.
        terms = np.column_stack([-2 * signatures, np.square(signatures).sum(axis=1)])
        self._table = aligned((len(terms) // LANES, FEATURES + 1, LANES), np.float32)
        self._table[:] = terms.reshape(-1, LANES, FEATURES + 1).mT

    def by_invariants(self, rows: np.ndarray) -> np.ndarray:
        """Squared distances between invariants."""
        problem = self._problem
        out = np.empty(len(rows), np.float32)
        weights = np.ones(INVARIANTS, np.float32)
        weights[-1] = not problem.alignment.scale
        stored = problem.stored.invariants
        own = problem.query.invariants
        run_parallel(problem.parameters.threads, _invariant_distances, stored, rows, own, weights, out)
        return out

    def by_signature(self, rows: np.ndarray) -> np.ndarray:
        """Squared distances between signatures, each under its best rotation, and between the logarithms of sizes."""
        sizes = 0 if self._problem.alignment.scale else self.log_size_ratios(rows) ** 2
        return np.nan_to_num(self._compare(rows, 0)[0] + sizes, nan=np.inf)

    def log_size_ratios(self, rows: np.ndarray) -> np.ndarray:
        """The logarithm of the query's size over each row's."""
        return self._problem.query.invariants[0, -1].astype(np.float64) - self._problem.stored.invariants[rows, -1]

    def best_rotations(self, rows: np.ndarray, count: int) -> np.ndarray:
        """From each row's principal frame to the query's coordinates, as (rows, count, 3, 3). Missing ones are NaN."""
        rotations = np.concatenate([self._problem.query.axes[0] @ self._rotations, np.full((1, 3, 3), np.nan)])
        return rotations[self._compare(rows, count)[1]]

    def _compare(self, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        scores = np.empty(len(rows), np.float32)
        chosen = np.empty((len(rows), count), np.int64)
        stored = self._problem.stored.signatures
        threads = self._problem.parameters.threads
        run_parallel(threads, _best_rotations, stored, rows, self._table, self._entries, scores, chosen)
        return scores, chosen
