"""Tries many turns of each cloud against the query's `Surface`, in rounds that measure fewer poses on more points."""

from typing import NamedTuple

import numpy as np

from cloudindex.alignment.correspondences import copy_point
from cloudindex.alignment.pose import (
    POSE_SIZE,
    Pose,
    compose,
    copy_values,
    move,
    scale_of,
)
from cloudindex.alignment.selection import Selection, keep_best, least_of
from cloudindex.alignment.steps import MOST_BLOCKS, Freedom
from cloudindex.alignment.surface import Surface, look_up
from cloudindex.alignment.surface_fit import fit_to_surface
from cloudindex.distance.blocks import offset_of
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Blocks, Floats
from cloudindex.kernels.vector import LANES
from cloudindex.search.order import select
from cloudindex.search.posed.problem import Clouds
from cloudindex.search.posed.self_symmetry import (
    sample_evenly,
)

MATCHING = 0.07  # A cloud whose best pose is further than this share of the size is another shape.
UNFITTED = 0.012  # The share of the size that fitting may yet gain. More fits more clouds in vain.
MARGIN = 4.0  # The share by which a pose may trail the best on one block of points. More blocks narrow it.
SAMPLED_BLOCKS = 128  # Of a cloud's points. The smallest feature that matters holds about ten of them.
MISFIT_BLOCKS = 2  # The points that fit worst come first, since a feature is likely to be among them.
KEPT = 6  # Poses that are measured exactly at the end. More settle closer calls, and take longer.
REFINED = 2  # Poses that go on through the stages.


class Round(NamedTuple):
    """Measures the poses that are left on more points, and keeps the best."""

    blocks: int
    steps: int
    kept: int
    is_fine: bool = False


ROUNDS = (
    Round(blocks=4, steps=0, kept=900),
    Round(blocks=16, steps=0, kept=128),
    Round(blocks=16, steps=3, kept=32),
    Round(blocks=48, steps=4, kept=10, is_fine=True),
    Round(blocks=SAMPLED_BLOCKS, steps=12, kept=KEPT, is_fine=True),
)


class Sweep(NamedTuple):
    """What is tried on each cloud."""

    coarse: Surface
    fine: Surface
    turns: np.ndarray
    is_free: np.ndarray
    size: float
    same_surface: float
    is_blind: bool = False
    """Whether the turns start from any rotation about the cloud's centroid, and not from a pose that fits."""


@inline
def _keep_least(poses: np.ndarray, distances: np.ndarray, count: int, wanted: int, spare: np.ndarray) -> int:
    """Move the best of the first poses to the front, in no order. Counts them."""
    copy_values(data(distances), data(spare), count)
    limit = select(data(spare), count, min(wanted, count) - 1)
    kept = 0
    for number in range(count):
        if distances[number] <= limit and kept < wanted:
            copy_values(advance(data(poses), number * POSE_SIZE), advance(data(poses), kept * POSE_SIZE), POSE_SIZE)
            kept += 1
    return kept


@helper
def _put_misfits_first(surface: Surface, points: Blocks, pose: Floats, misfits: Floats) -> None:
    moved, slopes = scratch(np.float32, 384), scratch(np.float32, 384)
    spare = scratch(np.float32, 48)
    for first in range(0, SAMPLED_BLOCKS, MOST_BLOCKS):
        move(advance(points, first * BLOCK), MOST_BLOCKS, pose, moved)
        look_up(surface, moved, MOST_BLOCKS, advance(misfits, first * LANES), slopes)
    # The worst of each run, so that they come from all over the cloud.
    runs = MISFIT_BLOCKS * LANES
    for run in range(runs):
        worst = run
        for slot in range(run, SAMPLED_BLOCKS * LANES, runs):
            worst = slot if misfits[slot] > misfits[worst] else worst
        copy_point(points, offset_of(worst), spare, 0)
        copy_point(points, offset_of(run), points, offset_of(worst))
        copy_point(spare, 0, points, offset_of(run))


@helper
def _best_on_body(sweep: Sweep, points: Blocks, freedom: Freedom, poses: Floats, count: int, out: Pose) -> float:
    """Fit some poses, and give the best."""
    trial = scratch(np.float64, 12)
    best = np.inf
    for slot in range(count):
        copy_values(advance(poses, slot * POSE_SIZE), trial, POSE_SIZE)
        if scale_of(trial) < np.inf:
            distance = fit_to_surface(sweep.coarse, points, MOST_BLOCKS, freedom, 4, trial)
            if distance < best:
                best = distance
                copy_values(trial, out, POSE_SIZE)
    return best


@kernel
def sweep_all(
    counter: np.ndarray, sweep: Sweep, clouds: Clouds, best: np.ndarray, out: np.ndarray, is_match: np.ndarray
) -> None:
    """Try every turn on the best of each cloud's poses. Clouds of another shape are left as they are in `out`."""
    sampled = np.empty(SAMPLED_BLOCKS * (BLOCK + LANES), np.float32)
    points = data(sampled)
    poses, distinct = np.empty((len(sweep.turns), POSE_SIZE)), np.empty((ROUNDS[1].kept, POSE_SIZE))
    distances, spare = np.empty(len(poses)), np.empty(len(poses))
    base = scratch(np.float64, 12)
    for place in tasks(counter, len(best), 1):
        sample_evenly(clouds, place, SAMPLED_BLOCKS, points)
        least, greatest = clouds.scale_limits[place, 0], clouds.scale_limits[place, 1]
        freedom = Freedom(is_free=data(sweep.is_free), size=sweep.size, least_scale=least, greatest_scale=greatest)
        if sweep.is_blind:
            copy_values(data(best[place]), base, POSE_SIZE)
        elif not _best_on_body(sweep, points, freedom, data(best[place]), best.shape[1], base) < MATCHING * sweep.size:
            continue
        _put_misfits_first(sweep.coarse, points, base, advance(points, SAMPLED_BLOCKS * BLOCK))
        count = len(poses)
        for number in range(count):
            compose(advance(data(sweep.turns), number * POSE_SIZE), base, advance(data(poses), number * POSE_SIZE))
        for one in ROUNDS:
            if not one.steps and count <= one.kept // 2:
                continue
            surface = sweep.fine if one.is_fine else sweep.coarse
            for number in range(count):
                pose = advance(data(poses), number * POSE_SIZE)
                distances[number] = fit_to_surface(surface, points, one.blocks, freedom, one.steps, pose)
            nearest = distances[least_of(data(distances), count)]
            limit = sweep.same_surface + (0 if one.steps else UNFITTED * sweep.size)
            is_other_shape = one.blocks > MOST_BLOCKS and not one.is_fine and nearest > limit
            if one.steps or is_other_shape:
                most = REFINED if is_other_shape else one.kept
                selection = Selection(most=most, margin=1 + MARGIN / np.sqrt(one.blocks), part_size=np.inf)
                count = keep_best(data(poses), data(distances), count, selection, data(distinct))
                copy_values(data(distinct), data(poses), count * POSE_SIZE)
            else:
                count = _keep_least(poses, distances, count, min(one.kept, count // 3), spare)
            if is_other_shape:
                break
        else:
            is_match[place] = True
        copy_values(data(poses), data(out[place]), min(count, KEPT) * POSE_SIZE)
    keep_alive(sampled)
