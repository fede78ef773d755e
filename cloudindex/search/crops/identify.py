"""The steps from a crop to its models."""

from dataclasses import replace

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.base.metric import L2
from cloudindex.distance.exact import BlockedCloud, share_within
from cloudindex.distance.objective import Objective
from cloudindex.search.collection import Collection
from cloudindex.search.crops.candidates import by_placing, by_point_pairs
from cloudindex.search.crops.cost import Judged, costs_of, judge
from cloudindex.search.crops.crop import prepare_crop
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.result import SearchResult, nearest_first
from cloudindex.search.spatial.prepare import restore

WELL_PLACED = 0.8  # A higher cost is that of a small object amid shelves or walls, which placing misses.


def identify(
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

    placed, listed = by_placing(collection, rows, crop, parameters)
    judged = judge(collection, crop, placed, alignment, parameters.threads)
    # Point pairs take three times as long as placing, which is enough for an upright, boxy crop that it explains well.
    is_placed = up is not None and crop.is_boxy(up) and costs_of(judged, crop).min() < WELL_PLACED
    if not (judged.is_clean or is_placed):
        paired = by_point_pairs(collection, rows if up is None else listed, crop, parameters)
        more = judge(collection, crop, paired, alignment, parameters.threads)
        judged = Judged(*map(np.concatenate, zip(judged, more, strict=True)))

    costs = costs_of(judged, crop)
    order = costs.argsort(kind="stable")
    best_poses = order[np.unique(judged.rows[order], return_index=True)[1]]
    places, costs = nearest_first(
        judged.rows[best_poses].tolist(), costs[best_poses].tolist(), collection.ids, parameters.k
    )
    rows, transforms = judged.rows[best_poses[places]], judged.transforms[best_poses[places]]
    own = BlockedCloud(scan - crop.origin, name)
    models = (
        transformed(restore(collection.record(row), 3), moved)
        for row, moved in zip(rows.tolist(), transforms, strict=True)
    )
    overlaps = [
        share_within(own, BlockedCloud(model, "a model"), within_tolerance, parameters.threads) for model in models
    ]
    transforms[:, :3, 3] += crop.origin
    return SearchResult(rows, costs, rows, costs, transforms, np.array(overlaps))
