"""The pose of one cloud on another: the best of all, the one near a first guess, and the choice between equals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.distance.exact import nearest_in
from cloudindex.distance.objective import Objective
from cloudindex.kernels.vector import LANES
from cloudindex.poses.comparer import PosedComparer
from cloudindex.poses.fit.steps import SCALE
from cloudindex.poses.geometry.patches import thin
from cloudindex.poses.hypotheses import Plan
from cloudindex.poses.plans import for_search, from_guess
from cloudindex.poses.problem import PLANAR, Problem
from cloudindex.search.backend import backend_for
from cloudindex.search.comparer import TOLERANCE
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.nearest import full_scan
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult

SMALL_TURN = np.radians(5)  # Poses that differ by less are one.
NEAR_TURN = np.radians(45)  # A pose within this of how a cloud lies wins over one that is better only by chance.
CHANCE, MOST_EXCESS = 3.5, 0.04  # Within which two poses fit alike: standard errors, and a share of the distance.
STRAY = 6.0  # Median gaps. No gap counts for more in that test, so that a stray costs the same in both poses.
COMPARED = 16_384  # Points of each cloud.
CELL = 0.15  # Of the size of a shared surface. Smaller patches take noise for relief.
HOLDING = 0.35  # A motion is held if the two clouds agree on this share of the slopes against it. The rest is noise.


def best_pose(
    fixed: np.ndarray, moving: np.ndarray, parameters: SearchParameters, planner: Callable[[Problem], Plan] = for_search
) -> SearchResult:
    """The deep search for the pose of one checked cloud on another."""
    backend = backend_for(fixed.shape[1], parameters.objective.metric, parameters.seed)
    collection = MemoryCollection(backend, [moving], 1)
    return full_scan(PosedComparer(backend, collection, np.arange(1), fixed, replace(parameters, deep=True), planner))


def refined_pose(
    fixed: np.ndarray, moving: np.ndarray, parameters: SearchParameters, guess: np.ndarray
) -> SearchResult:
    """The pose near a guess. The options say how it may change, so any up axis is the fixed cloud's."""
    assert parameters.alignment
    up = parameters.alignment.up
    alignment = replace(parameters.alignment, up=up and (up[0], up[0]), mirror=False)
    found = best_pose(fixed, transformed(moving, guess), replace(parameters, alignment=alignment), from_guess)
    assert found.transforms is not None
    return found._replace(transforms=found.transforms @ guess)


def with_least_motion(
    fixed: np.ndarray, moving: np.ndarray, parameters: SearchParameters, best: SearchResult
) -> SearchResult:
    """The best pose, unless one that turns the cloud less fits as well, as on a symmetric part."""
    assert parameters.alignment and best.transforms is not None
    transform, dimension = best.transforms[0], fixed.shape[1]
    is_partial = best.overlaps is not None and best.overlaps[0] < 0.9
    if is_partial or not parameters.alignment.allows_identity or _turn_of(transform) < SMALL_TURN:
        return best
    unturned, centre = np.diag([np.linalg.norm(transform[:3, 0])] * 3 + [1]), moving.mean(axis=0, dtype=np.float64)
    unturned[:dimension, 3] = transformed(centre, transform) - unturned[0, 0] * centre
    unscaled = replace(parameters, alignment=replace(parameters.alignment, scale=False))
    near = refined_pose(fixed, moving, unscaled, unturned)
    assert near.transforms is not None
    turn = _turn_of(near.transforms[0])
    if not turn < _turn_of(transform) - SMALL_TURN:
        return best
    if near.distances[0] <= best.distances[0] * (1 + TOLERANCE):
        return near
    if turn > NEAR_TURN or near.distances[0] > best.distances[0] * (1 + MOST_EXCESS):
        return best
    return near if _fit_alike(fixed, moving, parameters.objective, transform, near.transforms[0]) else best


def _turn_of(transform: np.ndarray) -> float:
    """Its angle. A reflection counts as more than any."""
    matrix = transform[:3, :3] / np.linalg.norm(transform[:3, 0])
    return float(np.arccos(np.clip((matrix.trace() - 1) / 2, -1, 1))) if np.linalg.det(matrix) > 0 else 4.0


def _fit_alike(fixed: np.ndarray, moving: np.ndarray, objective: Objective, *transforms: np.ndarray) -> bool:
    """Whether chance explains the second's excess in each direction, also in fourth powers, which show a feature."""
    pairs = [(fixed, transformed(moving, transform)) for transform in transforms]
    for side in np.flatnonzero([objective.forward, objective.backward]):
        gaps = np.array(
            [nearest_in(pair[side][:: len(pair[side]) // COMPARED + 1], pair[1 - side])[0] for pair in pairs], float
        )
        best, other = np.minimum(gaps / (min(STRAY * np.median(gaps, axis=1).max(), objective.metric.reach) or 1), 1)
        for excess in other - best, other**4 - best**4:
            if excess.mean() > CHANCE * excess.std() / np.sqrt(len(excess)):
                return False
    return True


def can_slide(fixed: np.ndarray, placed: np.ndarray, parameters: SearchParameters) -> bool:
    """Whether the surface that two clouds share is a plane, a cylinder or the like, which leaves their pose open.

    Noise tilts normals too, but not alike in both clouds.
    """
    assert parameters.alignment
    pair = [np.pad(own[:: len(own) // COMPARED + 1], ((0, 0), (0, 3 - own.shape[1]))) for own in (fixed, placed)]
    pair = [
        own[nearest_in(own[:, : other.shape[1]], other)[0] <= parameters.objective.metric.reach]
        for own, other in zip(pair, (placed, fixed), strict=True)
    ]
    if min(map(len, pair)) < 10 * LANES or fixed.shape[1] < 2:
        return False
    centre = pair[0].mean(axis=0, dtype=np.float64)
    variances, axes = np.linalg.eigh(np.cov((pair[0] - centre).T))
    x, y, z = plane = (axes[:, 0] * (variances[0] < PLANAR**2 * variances.sum())).tolist()
    size = np.sqrt(variances.sum()) or 1
    # On one grid, the two would share the errors of its cells.
    (points, normals, flatness), (others, their_normals, _) = (
        thin(((own - centre) / size + offset).astype(np.float32), CELL, (x, y, z))
        for own, offset in zip(pair, (0, CELL / 2), strict=True)
    )
    if np.median(flatness) < 0.5:  # It is no surface, or else it fills the plane in which it lies.
        return any(plane)
    met = nearest_in(points, others - np.float32(CELL / 2))[1]
    signs = np.sign(np.einsum("pa,pa->p", normals, their_normals[met]))[:, None]
    is_free = parameters.alignment.free_parameters(stored=False)[:SCALE] > 0
    own, theirs, level = (
        np.hstack([np.cross(at, facing), facing])[:, is_free]
        for at, facing in [
            (points, normals),
            (others[met] - CELL / 2, their_normals[met] * signs),
            (points, np.tile(plane, (len(points), 1))),
        ]
    )
    held = level.T @ level  # The plane of a curve holds it too.
    whole = (own.T @ own + theirs.T @ theirs) / 2 + held + 1e-7 * len(points) * np.eye(len(held))
    return bool(
        np.linalg.eigvals(np.linalg.solve(whole, (own.T @ theirs + theirs.T @ own) / 2 + held)).real.min() < HOLDING
    )
