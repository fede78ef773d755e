"""The screen's first steps for a whole query, and the poses to start each cloud from.

Two clouds of like shape have like centres and principal axes. So the query's signature is taken in each frame
that a like cloud may have, and a stored signature is compared with them all.
"""

from typing import Any

import numpy as np

from cloudindex.alignment.frame import AXES, DEVIATIONS
from cloudindex.alignment.options import Alignment
from cloudindex.alignment.pose import POSE_SIZE, SHIFT
from cloudindex.alignment.rotations import likely_rotations
from cloudindex.kernels.jit import inline, kernel
from cloudindex.kernels.memory import advance, aligned, data, next_task, scratch
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES, least, load, minimum, muladd, store, total
from cloudindex.search.posed.descriptors import BYTE, FEATURES, INVARIANTS, Descriptors, turned_signatures

ROTATIONS = 128
SIZE_WEIGHT = 1.0  # Of the squared logarithm of two sizes' ratio, against the squared distance of signatures.
APART = 1 + 2 * np.cos(np.radians(33))  # Two starts differ by at least this angle, as the trace of a rotation.
STRIDE = 64
ROWS = 4


@kernel
def _invariant_distances(counter: Any, invariants: Any, rows: Any, own: Any, weights: Any, out: Any) -> None:
    while True:
        first = next_task(counter) * 4096
        if first >= len(rows):
            return
        for place in range(first, min(first + 4096, len(rows))):
            difference = load(data(invariants), rows[place] * INVARIANTS) - load(data(own), 0)
            score = total(difference * difference * load(data(weights), 0))
            out[place] = score if score == score else np.inf


@inline
def _signature_distances(signatures: Any, rows: Any, first: int, table: Any, out: Any) -> None:
    """From four rows' signatures to the query's, as (4, rotations). `table` is as `FrameStarts` lays it out."""
    values, rotations, norms = scratch(np.float32, 512), len(table) * LANES, scratch(np.float32, 4)
    for slot in range(ROWS):
        source, norms[slot] = advance(data(signatures), rows[min(first + slot, len(rows) - 1)] * FEATURES), 0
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
            store(out, slot * rotations + chunk * LANES, sums + norms[slot])


@kernel
def _best_rotations(counter: Any, signatures: Any, rows: Any, table: Any, near: Any, scores: Any, chosen: Any) -> None:
    """Each row's least distance, and its best rotations that are not `near` each other, or -1."""
    rotations = len(table) * LANES
    room = np.empty(ROWS * rotations, np.float32)
    while True:
        start = next_task(counter) * STRIDE
        if start >= len(rows):
            return
        for first in range(start, min(start + STRIDE, len(rows)), ROWS):
            _signature_distances(signatures, rows, first, table, data(room))
            for place in range(first, min(first + ROWS, len(rows))):
                own = advance(data(room), (place - first) * rotations)
                lowest = load(own, 0)
                for at in range(LANES, rotations, LANES):
                    lowest = minimum(load(own, at), lowest)
                scores[place] = least(lowest)
                for slot in range(chosen.shape[1]):
                    best, score = -1, np.float32(np.inf)
                    for number in range(len(near)):
                        best, score = number if own[number] < score else best, min(score, own[number])
                    chosen[place, slot] = best
                    for number in range(len(near) if best >= 0 else 0):
                        own[number] = np.inf if near[best, number] else own[number]


class FrameStarts:
    """A query's descriptors, against those of the stored clouds."""

    def __init__(self, query: Descriptors, stored: Descriptors, alignment: Alignment, count: int, threads: int) -> None:
        self._query, self._stored, self._threads = query, stored, threads
        self._size_weight = 0.0 if alignment.scale else SIZE_WEIGHT
        self._scale = alignment.scale
        variances = query.frames[0, DEVIATIONS:] ** 2
        self._rotations = likely_rotations(variances, alignment.turning_axes, alignment.mirror, count)
        flat = self._rotations.reshape(-1, 9)
        self._near = np.einsum("ik,jk->ij", flat, flat) > APART
        signatures = np.empty((-(-len(flat) // LANES) * LANES, FEATURES), np.float32)
        options = alignment.basis(False), alignment.turning_axes, alignment.dimension < 3
        turned_signatures(query.sketches[0, 0], *options, self._rotations, signatures)
        signatures[len(flat) :] = signatures[0]
        # With 16 rotations side by side: -2 times each feature, and then the squared length.
        terms = np.column_stack([-2 * signatures, np.square(signatures).sum(axis=1)])
        self._table = aligned((len(terms) // LANES, FEATURES + 1, LANES), np.float32)
        self._table[:] = terms.reshape(-1, LANES, FEATURES + 1).transpose(0, 2, 1)

    def by_invariants(self, rows: np.ndarray) -> np.ndarray:
        """Squared distances between invariants."""
        out, weights = np.empty(len(rows), np.float32), np.ones(INVARIANTS, np.float32)
        weights[-1] = self._size_weight
        run_parallel(
            self._threads, _invariant_distances, self._stored.invariants, rows, self._query.invariants, weights, out
        )
        return out

    def by_signature(self, rows: np.ndarray) -> np.ndarray:
        """Squared distances between signatures, each under its best rotation."""
        sizes = self._stored.invariants[rows, -1] - self._query.invariants[0, -1]
        return np.nan_to_num(self._compare(rows, 0)[0] + self._size_weight * sizes**2, nan=np.inf)

    def _compare(self, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        scores, chosen = np.empty(len(rows), np.float32), np.empty((len(rows), count), np.int64)
        run_parallel(
            self._threads, _best_rotations, self._stored.signatures, rows, self._table, self._near, scores, chosen
        )
        return scores, chosen

    def poses(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` poses for each row, from its centre to the query's frame. Missing ones are NaN."""
        chosen, query = self._compare(rows, min(count, len(self._rotations)))[1], self._query.frames[0]
        own, theirs = query[AXES:DEVIATIONS].reshape(3, 3), self._stored.frames[rows, AXES:DEVIATIONS].reshape(-1, 3, 3)
        turns = (own @ self._rotations)[chosen].reshape(len(rows), -1, 3) @ theirs.transpose(0, 2, 1)
        poses = np.empty((*chosen.shape, POSE_SIZE))
        poses[:, :, :SHIFT], poses[:, :, SHIFT:] = turns.reshape(*chosen.shape, 9), query[:AXES]
        if self._scale:
            ratios = self._query.invariants[0, -1].astype(np.float64) - self._stored.invariants[rows, -1]
            poses[:, :, :SHIFT] *= np.exp(ratios)[:, None, None]
        poses[chosen < 0] = np.nan
        return poses
