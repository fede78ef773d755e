"""The screen's first look: where a cloud is, how large, and how its points spread within that frame.

The frame is the mean and 1.9 standard deviations along each axis. The signature is the square root
of an 8 x 8 x 8 histogram over the frame, cut to its lowest cosine frequencies. Unlike principal
components these need no training, and a frame of its own keeps any cloud in focus.
"""

from typing import Any

import numpy as np

from cloudindex.distance.blocks import offset_of
from cloudindex.kernels.jit import as_int, entry_kernel, helper, inline
from cloudindex.kernels.memory import advance, data, prefetch, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.vector import LANES, load4, muladd, total
from cloudindex.kernels.words import squared_bytes
from cloudindex.search.spatial.layout import FEATURES, FRAME
from cloudindex.search.spatial.query import query_at
from cloudindex.search.state import request_at

SIDE = 8
DEVIATIONS = 1.9
MOST_POINTS = 2048
SCALE = 256  # Steps of a stored byte for each unit of a coefficient.
FRAME_WEIGHT = 0.6  # Of a change of frame by the cloud's own size, against a unit of the coefficients.
STRIDE = 1024
LEADING = 32  # Features that are compared first. They rule out most clouds at a quarter of the memory traffic.

_LAST_TWO = np.array([0, 0, 1, 1], np.float32)
_COSINES = np.cos(np.pi * np.arange(SIDE)[:, None] * (np.arange(SIDE) + 0.5) / SIDE) / 2
_COSINES[0] /= np.sqrt(2)
_LOWEST = np.argsort((np.indices((SIDE,) * 3) ** 2).sum(axis=0).ravel(), kind="stable")[:FEATURES].copy()


def sizes_of(frames: np.ndarray) -> np.ndarray:
    """Root-mean-square radii without strays, or 0 for a single point."""
    sizes = np.linalg.norm(frames[:, 3:].astype(np.float64), axis=1) / DEVIATIONS
    return np.where(sizes > 1e-29, sizes, 0)


def leading_features(signatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features that vary most among some clouds, and each cloud's values of them."""
    variances = signatures[:: len(signatures) // 1000 + 1].var(axis=0, dtype=np.float32)
    features = np.argsort(-variances)[:LEADING]
    return features, signatures.take(features, axis=1)


@inline
def _coordinate(blocks: Any, row: int, axis: int) -> float:
    return np.float64(blocks[offset_of(row) + axis * LANES])


@inline
def _frame(blocks: Any, rows: Any, count: int, stride: int, frame: Any) -> None:
    taken = (count + stride - 1) // stride
    for axis in range(3):
        first = _coordinate(blocks, rows[0], axis)
        sums = 0.0
        squares = 0.0
        for place in range(0, count, stride):
            offset = _coordinate(blocks, rows[place], axis) - first
            sums = sums + offset
            squares = squares + offset * offset
        frame[axis], frame[3 + axis] = (
            first + sums / taken,
            DEVIATIONS * np.sqrt(max(squares / taken - (sums / taken) ** 2, 0)),
        )
    # The thickness of a nearly flat cloud is noise, which must not be magnified.
    least = max(0.15 * max(frame[3], frame[4], frame[5]), 1e-30)
    for axis in range(3):
        frame[3 + axis] = max(frame[3 + axis], least)


@inline
def _cell(blocks: Any, row: int, frame: Any, axis: int) -> tuple[int, float]:
    place = (_coordinate(blocks, row, axis) - frame[axis]) * ((SIDE - 1) / 2 / frame[3 + axis]) + (SIDE - 1) / 2
    place = min(max(place, 0), SIDE - 1.0001)
    return as_int(place), place - as_int(place)


@helper
def fill_signature(blocks: Any, rows: Any, count: int, frame: Any, signature: Any) -> None:
    """The frame and the signature of some rows of a cloud."""
    stride = count // MOST_POINTS | 1
    _frame(blocks, rows, count, stride, frame)
    cells, other = scratch(np.float64, 512), scratch(np.float64, 512)
    for cell in range(SIDE**3):
        cells[cell] = 0
    for place in range(0, count, stride):
        i, u = _cell(blocks, rows[place], frame, 0)
        j, v = _cell(blocks, rows[place], frame, 1)
        k, w = _cell(blocks, rows[place], frame, 2)
        for corner in range(4):
            share = (u if corner >> 1 else 1 - u) * (v if corner & 1 else 1 - v)
            at = ((i + (corner >> 1)) * SIDE + j + (corner & 1)) * SIDE + k
            cells[at] += share * (1 - w)
            cells[at + 1] += share * w
    for cell in range(SIDE**3):
        cells[cell] = np.sqrt(cells[cell] / ((count + stride - 1) // stride))
    for _ in range(3):  # Transform the last axis, and make it the first.
        for cell in range(SIDE**3):
            other[cell] = 0
            for along in range(SIDE):
                other[cell] += _COSINES[cell >> 6, along] * cells[(cell & 63) * SIDE + along]
        cells, other = other, cells
    cells[0] -= 0.5  # The constant term runs from 0 to 1.
    for feature in range(FEATURES):
        signature[feature] = as_int(min(max(cells[_LOWEST[feature]] * SCALE + 128.5, 0), 255))


@entry_kernel
def signature_distances(counter: int, arguments: int) -> int:
    """Squared distances to the query's frame and signature. Past the limit, a part may stand for the whole."""
    request = request_at(arguments)
    if not request.count:
        return 1
    query = query_at(request.query)
    rows, out, limit, is_unrounded = request.rows, request.values, request.limit, query.is_unrounded
    origins, frames, signatures = query.stored.origins, query.stored.frames, query.stored.signatures
    frame, own, leading = query.frame, query.signature, query.stored.leading
    weight = FRAME_WEIGHT / ((np.float64(frame[3]) + frame[4] + frame[5]) / 3) ** 2
    own_start, own_end = load4(frame, 0), load4(frame, 2)
    remaining, by_frame, own_leading = scratch(np.int64, 1032), scratch(np.float64, 1032), scratch(np.uint8, 32)
    for feature in range(LEADING):
        own_leading[feature] = own[query.stored.features[feature]]
    for first in tasks(counter, request.count, STRIDE):
        count = 0
        for place in range(first, min(first + STRIDE, request.count)):
            row = rows[place]
            prefetch(leading, (row + 32) * LEADING)  # Rows mostly come in order.
            apart = 0.0
            if is_unrounded:  # Then all origins are 0, and no cloud is too small to square in float32.
                start = load4(frames, FRAME * row) - own_start
                end = (load4(frames, FRAME * row + 2) - own_end) * load4(data(_LAST_TWO), 0)
                apart = total(muladd(start, start, end * end))
            else:
                for axis in range(3):
                    moved = origins[3 * row + axis] + frames[FRAME * row + axis] - (query.origin[axis] + frame[axis])
                    grown = np.float64(frames[FRAME * row + 3 + axis] - frame[3 + axis])
                    apart += moved * moved + grown * grown
            apart = min(apart * weight, 1e38)
            out[place] = least = apart + squared_bytes(advance(leading, row * LEADING), own_leading) * (1 / SCALE**2)
            remaining[count] = place
            by_frame[count] = apart
            count += least <= limit
        for slot in range(count):
            coming = rows[remaining[min(slot + 12, count - 1)]] * FEATURES
            for line in range(0, FEATURES + 1, 64):
                prefetch(signatures, coming + line)
            theirs = advance(signatures, rows[remaining[slot]] * FEATURES)
            squares = 0
            for at in range(0, FEATURES, LEADING):
                squares += squared_bytes(advance(theirs, at), advance(own, at))
            out[remaining[slot]] = by_frame[slot] + squares / SCALE**2
    return 1
