"""Whether two meshes are one part, judged by their triangles."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.base.metric import L2
from cloudindex.copies.facets import Facets, Spots
from cloudindex.distance.objective import Objective
from cloudindex.search.alignment import Alignment
from cloudindex.search.parameters import SearchParameters

# What two meshes of one part may differ by is a multiple of their facets' bulges, plus a share of the part's size.
# With less of either, fewer copies are found, and with more a hole of 3 mm in a plate of 100 passes for one of 3.3.
LENIENCY, NOISE = 4.0, 1.5e-3
MOST = 0.01  # Of the size. A shallow crease between large faces looks like a coarse facet, and must not hide more.
# Broad differences are held to far less, which tells sheets and walls of 1 and 1.2 mm apart. They are those between
# parallel faces, and those across a fifth of the surface. Facets are parallel by chance too, but not many of them.
PARALLEL, ROUNDING, LEAST_FACE, BROAD = np.cos(np.radians(0.25)), 3e-4, 0.002, 0.2
SHOWN = 0.3  # The share of the deviation from which a picture colours a point.
SETTLING_POINTS = 1024  # Of each kind.


class Difference(NamedTuple):
    """Between two meshes in one pose, in the second's frame."""

    transform: np.ndarray
    deviation: float
    """The largest distance from either surface to the other."""
    excess: float
    """The largest such distance, as a multiple of what facets and rounding explain there. Copies have at most 1."""
    extra: np.ndarray
    missing: np.ndarray
    """The points of the first, and of the second, whose excess is above 1."""
    spot: np.ndarray
    """Where they differ most."""


def excesses(own: Facets, spots: Spots, other: Facets, transform: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distances from some spots to another mesh, in that one's units, and their excesses of each kind."""
    scale = np.linalg.norm(transform[:3, 0])
    distances, offsets, triangles = other.surface.nearest(transformed(spots.points, transform))
    normals = other.surface.normals[triangles]
    cosines = np.einsum("pa,pa->p", own.surface.normals[spots.triangles] @ transform[:3, :3].T, normals) / scale
    heights = np.abs(np.einsum("pa,pa->p", offsets, normals)) * (np.abs(cosines) > PARALLEL)
    slack = own.slack[spots.triangles] * scale + other.slack[triangles]
    bulges = own.bulges[spots.triangles] * scale + other.bulges[triangles]
    anyhow = distances / np.minimum(NOISE * other.size + LENIENCY * slack, MOST * other.size)
    as_faces = heights / (ROUNDING * other.size + LENIENCY * bulges)
    return distances, anyhow, as_faces, distances / (ROUNDING * other.size + slack)


def _one_way(own: Facets, other: Facets, transform: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points of a mesh, in the other's frame, with their distances to that one and their excesses."""
    chords = transformed(other.chords, np.linalg.inv(transform))
    _, offsets, triangles = own.surface.nearest(chords)
    spots = Spots(*map(np.concatenate, zip(own.samples, own.spots, (chords - offsets, triangles), strict=True)))
    distances, excess, as_faces, broadly = excesses(own, spots, other, transform)
    for stricter, least_share in (as_faces, LEAST_FACE), (broadly, BROAD):
        if np.mean(stricter[: len(own.samples.points)] > 1) > least_share:
            excess = np.maximum(excess, stricter)
    return transformed(spots.points, transform), distances, excess


def difference(a: Facets, b: Facets, transform: np.ndarray) -> Difference:
    """With `a` moved by the transform."""
    own, there, own_excess = _one_way(a, b, transform)
    theirs, back, their_excess = _one_way(b, a, np.linalg.inv(transform))
    theirs = transformed(theirs, transform)
    distances = np.concatenate([there, back * np.linalg.norm(transform[:3, 0])])
    excess = np.concatenate([own_excess, their_excess])
    spot = np.vstack([own, theirs])[np.argmax(distances * (excess >= min(excess.max(), 1)))]
    extra, missing = own[own_excess > 1], theirs[their_excess > 1]
    return Difference(transform, float(distances.max()), float(excess.max()), extra, missing, spot)


def differing(a: Facets, b: Facets, found: Difference, number: int, points: np.ndarray) -> np.ndarray:
    """Whether some points of the first or the second mesh, in the second's frame, stand out from the other."""
    if not number:
        return b.surface.nearest(points).distances > SHOWN * found.deviation
    distances = a.surface.nearest(transformed(points, np.linalg.inv(found.transform))).distances
    return distances * np.linalg.norm(found.transform[:3, 0]) > SHOWN * found.deviation


def _settled(a: Facets, b: Facets, transform: np.ndarray, is_free: np.ndarray) -> Difference:
    from cloudindex.poses.fit.triangles import settle_on  # Late, as is all of the search for poses.

    points = np.vstack([own[:: len(own) // SETTLING_POINTS] for own in (a.samples.points, a.edges)])
    return difference(a, b, settle_on(b.surface, points, transform, is_free, LENIENCY * b.bulges))


def least_difference(
    a: Facets, b: Facets, transform: np.ndarray, is_free: np.ndarray, alignment: Alignment | None
) -> Difference:
    """That in the best pose that is found, starting from the transform."""
    if not is_free.any():
        return difference(a, b, transform)
    found = _settled(a, b, transform, is_free)
    if found.excess <= 1 or alignment is None:
        return found
    from cloudindex.poses.pair import best_pose  # Late, as is all of the search for poses.

    # Samples of a nearly symmetric part fit in several poses. Its edges tell them apart.
    parameters = SearchParameters(Objective(L2), k=1, alignment=alignment)
    fixed, moving = (own.edges[:, : alignment.dimension] for own in (b, a))
    starts = best_pose(fixed, moving, parameters).transforms
    assert starts is not None
    return min(
        found, _settled(a, b, starts[0], is_free), key=lambda own: (own.excess > 1, len(own.extra) + len(own.missing))
    )
