"""The steps from a crop to its models."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.base.metric import L2
from cloudindex.base.text import warn
from cloudindex.distance.exact import share_within
from cloudindex.distance.objective import Objective
from cloudindex.poses.comparer import PosedComparer
from cloudindex.poses.crops.cost import Judged, costs_of, judge
from cloudindex.poses.crops.crop import prepare_crop
from cloudindex.poses.hypotheses import Plan
from cloudindex.poses.plans import for_crop, for_hidden_crop
from cloudindex.poses.problem import Problem
from cloudindex.search.backend import Backend
from cloudindex.search.collection import Collection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult, nearest_first
from cloudindex.search.spatial.prepare import restore

WELL_PLACED = 0.8  # A higher cost is that of a small object amid shelves or walls, which placing misses.
PLACED, PAIRED = 35, 45  # The models that each plan passes on, beyond k. More lose fewer, and take longer.
BARELY = 0.15  # Of the way to a cost of 0 or 1. A best model that leads by less is more often wrong than right.


def identify(
    backend: Backend,
    collection: Collection,
    rows: np.ndarray,
    scan: np.ndarray,
    name: str,
    tolerance: float | None,
    parameters: SearchParameters,
) -> SearchResult:
    """The k of some rows that explain a scan best, with their costs as distances."""
    alignment = parameters.alignment
    assert alignment
    up = None if alignment.up is None else np.eye(3)[alignment.up[0]]
    crop = prepare_crop(scan, name, up, tolerance, parameters.seed)
    within_tolerance = L2._replace(cutoff=tolerance or crop.tolerance)
    parameters = replace(parameters, objective=Objective(within_tolerance, backward=False))

    def judged_by(
        plan: Callable[[Problem], Plan], among: np.ndarray, points: np.ndarray, count: int
    ) -> tuple[Judged, np.ndarray]:
        comparer = PosedComparer(backend, collection, among, points, parameters, plan)
        leaders, transforms, listed = comparer.leaders(count + parameters.k)
        return judge(collection, crop, leaders, transforms, parameters), listed

    is_drawn = np.random.default_rng(parameters.seed).random(len(crop.points)) < crop.worths / crop.worths.max()
    judged, listed = judged_by(partial(for_crop, outlines=crop.outlines()), rows, crop.points[is_drawn], PLACED)
    # Point pairs take three times as long as placing, which is enough for an upright, boxy crop that it explains well.
    is_placed = up is not None and crop.is_boxy(up) and costs_of(judged, crop).min() < WELL_PLACED
    if not (judged.is_clean or is_placed):
        plan = partial(for_hidden_crop, tolerance=crop.tolerance)
        more, _ = judged_by(plan, rows if up is None else listed, crop.off_planes, PAIRED)
        judged = Judged(*map(np.concatenate, zip(judged, more, strict=True)))

    costs = costs_of(judged, crop)
    order = costs.argsort(kind="stable")
    best_poses = order[np.unique(judged.rows[order], return_index=True)[1]]
    _warn_if_close(np.sort(costs[best_poses]), name)
    places, costs = nearest_first(
        judged.rows[best_poses].tolist(), costs[best_poses].tolist(), collection.ids, parameters.k
    )
    rows, transforms = judged.rows[best_poses[places]], judged.transforms[best_poses[places]]
    own = scan - crop.origin
    models = (
        transformed(restore(collection.record(row), 3), moved)
        for row, moved in zip(rows.tolist(), transforms, strict=True)
    )
    overlaps = [share_within(own, model, within_tolerance, parameters.threads) for model in models]
    transforms[:, :3, 3] += crop.origin
    return SearchResult(rows, costs, rows, costs, transforms, np.array(overlaps))


def _warn_if_close(costs: np.ndarray, name: str) -> None:
    if len(costs) > 1 and costs[1] - costs[0] <= BARELY * min(costs[1], 1 - costs[0]):
        warn(
            f"The best model for {name} barely beats the next, at a cost of {costs[0]:.3f} against "
            f"{costs[1]:.3f}, so it may well be the wrong one. Look at the first few, or crop more closely."
        )
