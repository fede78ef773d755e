"""Finds the models that a crop may show, each with a few poses.

Two searches complete each other. Placing the crop's box in each model's suits furniture, whose flat faces give point
pairs little to go by. Point pairs suit a rounded object of which little is seen.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cloudindex.search.collection import Collection
from cloudindex.search.crops.crop import Crop, largest_piece
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.posed import plan
from cloudindex.search.posed.generators.frames import AsStored, PrincipalFrames
from cloudindex.search.posed.generators.pairs import Overlaps, PairSettings, PointPairs
from cloudindex.search.posed.generators.part import prepare_part
from cloudindex.search.posed.generators.parts import Perturbations, QueryInClouds
from cloudindex.search.posed.generators.placing import PlacingSettings
from cloudindex.search.posed.problem import Problem
from cloudindex.search.posed.refine import refine
from cloudindex.search.posed.signatures import Signatures

QUICK_PLACING = PlacingSettings(rotations=16, shifts=3, scales=1, fitted=4, steps=3, kept=1)
THOROUGH_PLACING = PlacingSettings(rotations=40, shifts=5, scales=1, fitted=12, steps=8, kept=3)
QUICK_PAIRS = PairSettings(references=0.04, winners=1, fitted=2, kept=1)
THOROUGH_PAIRS = PairSettings(references=0.3, winners=1, fitted=12, kept=3)
PATCHES = 400
PAIR_WIDTH = 0.7  # Of the tolerance: the least distance across the crop's surface that earns a pose credit.
UNSEEN = 0.2  # What a model's unseen surface costs, against the crop's unexplained one. More favours flat models.
FEWEST_OFF_PLANES = 40  # With fewer points off the planes, those are the object.

# The models that each step passes on, beyond k. More lose fewer, and take longer.
PLACED = (600, 300, 100, 35)
PAIRED = (150, 45)
LISTED_SHARE = 0.03  # Of the collection, on top of the first of those.


class Candidates(NamedTuple):
    """Rows, which may repeat, and for each a 4 x 4 transform onto the crop's points."""

    rows: np.ndarray
    transforms: np.ndarray


def _candidates(problem: Problem, rows: np.ndarray, poses: np.ndarray) -> Candidates:
    places, ranks = np.nonzero(np.isfinite(poses[:, :, 0]))
    return Candidates(rows[places], problem.transforms(rows[places], poses[places, ranks]))


def _object_points(crop: Crop) -> np.ndarray:
    return crop.off_planes if len(crop.off_planes) >= FEWEST_OFF_PLANES else crop.points


def _outlines(crop: Crop) -> list[np.ndarray]:
    """Ever smaller guesses at the object's points. An object on a floor reaches it, though its legs may be unseen."""
    outlines = [crop.points, _object_points(crop), largest_piece(_object_points(crop), crop.cell)]
    if crop.floor is None:
        return outlines
    normal, offset = crop.floor[:3], crop.floor[3]
    return [np.vstack([own, own[0] - (own[0] @ normal - offset) * normal]) for own in outlines]


def by_placing(
    collection: Collection, rows: np.ndarray, crop: Crop, parameters: SearchParameters
) -> tuple[Candidates, np.ndarray]:
    """The candidates, and the longer list of rows that they were chosen from."""
    draws = np.random.default_rng(parameters.seed).random(len(crop.points))
    problem = Problem(collection, crop.points[draws < crop.worths / crop.worths.max()], parameters)
    outlines = [own - problem.origin for own in _outlines(crop)]
    part = prepare_part(problem.points, problem.alignment, crop.tolerance, parameters.seed, outlines)
    frames = (PrincipalFrames(problem, Signatures(problem, plan.ROTATIONS // 2), range(1)),)
    quick, thorough = (QueryInClouds(problem, own, frames, part) for own in (QUICK_PLACING, THOROUGH_PLACING))
    placed, fitted, refined, kept = (count + parameters.k for count in PLACED)
    rows = plan.least_rows(rows, quick.distances, placed + int(LISTED_SHARE * len(rows)))
    listed = plan.least_rows(rows, thorough.remembered_distances, fitted)
    rough = refine(problem, plan.ROUGH, listed, thorough.poses(listed, np.empty(0)))
    best = rough.distances.argsort(kind="stable")[:refined]
    rows, poses = listed[best], rough.poses[best]
    poses = refine(
        problem, plan.ROUGH, rows, np.hstack([poses, Perturbations(problem, part.axes).poses(rows, poses)])
    ).poses
    close = refine(problem, plan.CLOSE, rows, poses)
    best = close.distances.argsort(kind="stable")[:kept]
    return _candidates(problem, rows[best], close.poses[best]), listed


def by_point_pairs(collection: Collection, rows: np.ndarray, crop: Crop, parameters: SearchParameters) -> Candidates:
    """The candidates that share most surface with the crop."""
    problem = Problem(collection, _object_points(crop), parameters)
    overlaps = Overlaps(problem, PATCHES, crop_width=PAIR_WIDTH * crop.tolerance)
    pairs = partial(PointPairs, problem, others=(AsStored(problem),), overlaps=overlaps, backward=UNSEEN)
    quick, thorough = pairs(QUICK_PAIRS), pairs(THOROUGH_PAIRS)
    voted, kept = (count + parameters.k for count in PAIRED)
    rows = plan.least_rows(rows, quick.distances, voted + int(LISTED_SHARE * len(rows)))
    rows = plan.least_rows(rows, thorough.remembered_distances, kept)
    return _candidates(problem, rows, thorough.poses(rows, np.empty(0)))
