"""The arrays of clouds in more than three dimensions. docs/store.md is the specification.

Each segment learns its own cells and codes from its own points, and again whenever it is merged.
So nothing that was learned ever describes data that it has not seen.
"""

import numpy as np

from cloudindex.base.cloud import Record
from cloudindex.base.metric import L1, L2, PointMetric
from cloudindex.distance.brute_force import brute_force_neighbours
from cloudindex.hashing.quantizer import code_length, learn_centres, quantize
from cloudindex.search.spatial.prepare import longest_residual

MOST_CELLS = 2048
ASSIGNED_BYTES = 1 << 25


def arrays(dimension: int) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The dtype and the shape of a row, for each array."""
    return dict.fromkeys(("points", "residuals", "centres", "codebook"), ("<f4", (dimension,))) | {
        "counts": ("<i8", ()),
        "rounding": ("<f4", (2,)),
        "cells": ("<u2", ()),
        "radii": ("<f4", ()),
        "codes": ("|u1", (code_length(dimension),)),
    }


def prepare(points: np.ndarray, metric: PointMetric) -> Record:
    """The record of a checked cloud."""
    rounded = points.astype(np.float32, copy=False)
    exact = rounded is points or np.array_equal(rounded, points)
    residuals = rounded[:0] if exact else (points - rounded).astype(np.float32)
    rounding = np.array(
        [[max(rounded.max(), -rounded.min()), 0 if exact else longest_residual(residuals, metric)]], np.float32
    )
    return {
        "counts": np.array([len(points)], np.int64),
        "rounding": rounding,
        "points": rounded,
        "residuals": residuals,
    }


def restore(record: Record) -> np.ndarray:
    """A copy of a record's points."""
    points = record["points"]
    residuals = record["residuals"]
    return points.astype(np.float64) + residuals if len(residuals) else points.copy()


def learn(points: np.ndarray, metric: PointMetric, seed: int, threads: int) -> tuple[Record, Record]:
    """The centres and the codebook of a segment's points, and each point's cell, distance to its centre, and code."""
    rng = np.random.default_rng(seed)
    unsquared = L1 if metric.is_l1 else L2

    def assign(own: np.ndarray, centres: np.ndarray, how: PointMetric) -> tuple[np.ndarray, np.ndarray]:
        step = ASSIGNED_BYTES // own[0].nbytes
        parts = [
            brute_force_neighbours(own[start : start + step], centres, how, threads)
            for start in range(0, len(own), step)
        ]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def nearest(own: np.ndarray, centres: np.ndarray) -> np.ndarray:
        return assign(own, centres, L2)[1]

    centres = learn_centres(points, min(int(4 * len(points) ** 0.5), len(points), MOST_CELLS), nearest, rng)
    radii, cells = assign(points, centres, unsquared)
    codebook, codes = quantize(points, nearest, rng)
    fields: Record = {"cells": cells.astype(np.uint16), "radii": radii.astype(np.float32), "codes": codes}
    return {"centres": centres, "codebook": codebook}, fields
