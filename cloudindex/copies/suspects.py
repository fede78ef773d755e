"""Prepares a search for one cloud's copies: how far they may be, and which rows are worth a search for poses."""

import math
from dataclasses import replace

import numpy as np

from cloudindex.distance.sampling import sampling_gap
from cloudindex.search.backend import Backend
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import Comparer
from cloudindex.search.parameters import SearchParameters

NEAR_MISS = 1.12  # Times the distance between two samplings. More lists more pairs that are only similar.
GAP_NOISE = 3.0  # How far that distance varies, times the root of the points.
SPARSEST = 16  # A copy with this many times fewer points is still found.
SHARED_NOISE = 0.35  # The share of the noise that is left where all points have twins, since some may be repeated.
FEW_CLOUDS, MANY_CLOUDS = 1000, 8000  # With few, twice the noise is allowed for, since it costs little.


def widest_miss(count: int) -> float:
    """Times the distance between two samplings of so many points, beyond which no copy lies."""
    return NEAR_MISS + GAP_NOISE / math.sqrt(count)


def resampling_radius(collection: Collection, gap: float, count: int, parameters: SearchParameters) -> float:
    """The distance within which a cloud's other samplings lie, and the clouds that only just fail to be one."""
    power = 2 if parameters.objective.metric.is_squared else 1
    fewest = collection.derived("fewest points", lambda: int(collection.column("counts").min()))
    thinning = float(np.clip(count / fewest, 1, SPARSEST))
    return gap * (1 + thinning ** (power / 2)) * widest_miss(count) ** power


def copy_comparer(
    backend: Backend, collection: Collection, rows: np.ndarray, points: np.ndarray, parameters: SearchParameters
) -> Comparer | None:
    """For `SearchParameters.comparer`. Without a radius, each query takes in the other samplings of its surface."""
    radius, metric, alignment = parameters.radius, parameters.objective.metric, parameters.alignment
    if radius is not None and not alignment:
        return backend.comparer(collection, rows, points, parameters)
    gap = sampling_gap(points, metric)
    if radius is None:
        parameters = replace(parameters, radius=resampling_radius(collection, gap, len(points), parameters))
    if not alignment:
        return backend.comparer(collection, rows, points, parameters)
    from cloudindex.copies.comparer import CopyComparer, Suspects  # Late, as is all of the search for poses.
    from cloudindex.copies.harmonics import like_rows

    if radius is not None and radius >= 2 * gap:  # That takes in other shapes, whose harmonics differ.
        return CopyComparer(backend, collection, rows, points, parameters, Suspects(2 * gap))
    clouds = len(collection.column("counts")) / parameters.fraction
    noise = float(np.interp(np.log(clouds), np.log([FEW_CLOUDS, MANY_CLOUDS]), [2, 1]))
    near, shift = rows[:0], 0.0
    if radius is not None:
        # The further within the gaps, the more points must have twins, which takes their noise out of the harmonics.
        noise *= max(radius / (2 * gap), SHARED_NOISE)
        shift = np.sqrt(radius / 2) if metric.is_squared else radius / (3 if metric.is_l1 else 2)
        if alignment.allows_identity:
            plain = backend.comparer(collection, rows, points, replace(parameters, alignment=None, exact=True))
            near = plain.within(max(radius, plain.copy_distance()), near)[0]
    alike = like_rows(collection, rows, points, alignment.scale, noise, shift, parameters.threads)
    suspects = Suspects(2 * gap, alike, any_near_as_stored=bool(len(near)), has_slack=radius is None)
    rows = np.union1d(alike, near)
    return CopyComparer(backend, collection, rows, points, parameters, suspects) if len(rows) else None
