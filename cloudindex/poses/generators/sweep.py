"""Tries many turns of each cloud against the query's `Surface`, in rounds that measure fewer poses on more points."""

from typing import Any, NamedTuple

import numpy as np

from cloudindex.distance.blocks import offset_of
from cloudindex.distance.tree import BLOCK
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import advance, data, keep_alive, scratch
from cloudindex.kernels.tasks import tasks
from cloudindex.kernels.types import Blocks, Floats
from cloudindex.kernels.vector import LANES
from cloudindex.poses.fit.optimiser import PAIR_FLOATS, Pairs, first_blocks, pairs_in
from cloudindex.poses.fit.selection import Selection, are_alike, keep_best, least_of
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.fit.surface import fit_to_surface
from cloudindex.poses.generators.self_symmetry import sample_evenly
from cloudindex.poses.geometry.pose import POSE_SIZE, Pose, compose, copy_point, copy_values
from cloudindex.poses.geometry.surface import Surface
from cloudindex.poses.problem import Clouds, freedom_of
from cloudindex.search.order import select

MATCHING = 0.07  # A cloud whose best pose is further than this share of the size is another shape.
NEAR = 0.025  # One that is further than this cannot have its surface, and so gets only a quick look.
SAMPLED_BLOCKS = 128  # Of a cloud's points. The smallest feature that matters holds about ten of them.
MISFIT_BLOCKS = 2  # The points that fit worst come first, since a feature is likely to be among them.
KEPT = 6  # Poses that are measured exactly at the end. More settle closer calls, and take longer.
REFINED = 2  # Poses that go on through the stages.


class Round(NamedTuple):
    """Measures the poses that are left on more points, and keeps the best."""

    blocks: int
    steps: int
    kept: int
    margin: float = np.inf
    """How many times the best one's distance a pose may have."""
    is_fine: bool = False


ROUNDS = (
    Round(blocks=4, steps=0, kept=900),
    Round(blocks=16, steps=0, kept=128),
    Round(blocks=16, steps=3, kept=48, margin=2.0),
    Round(blocks=48, steps=4, kept=14, margin=1.6, is_fine=True),
    Round(blocks=SAMPLED_BLOCKS, steps=12, kept=KEPT, margin=1.35, is_fine=True),
)
QUICK_ROUNDS = Round(blocks=2, steps=0, kept=16), Round(blocks=8, steps=2, kept=3, margin=1.2)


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
def _keep_least(poses: Floats, distances: Floats, count: int, wanted: int, spare: Floats) -> int:
    """Move the best of the first poses to the front, in no order. Counts them."""
    copy_values(distances, spare, count)
    limit = select(spare, count, min(wanted, count) - 1)
    kept = 0
    for number in range(count):
        if distances[number] <= limit and kept < wanted:
            copy_values(advance(poses, number * POSE_SIZE), advance(poses, kept * POSE_SIZE), POSE_SIZE)
            kept += 1
    return kept


@helper
def _put_misfits_first(points: Blocks, misfits: Floats) -> None:
    spare = scratch(np.float32, 48)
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
def _take_rounds(
    sweep: Sweep, rounds: Any, points: Blocks, room: Pairs, freedom: Freedom, base: Pose, work: Floats
) -> tuple[int, bool]:
    """Put the best turns of a pose at the start of `work`. Counts them, and says whether the surfaces are the same."""
    count = len(sweep.turns)
    poses, distinct = work, advance(work, count * (POSE_SIZE + 2))
    distances, spare = advance(work, count * POSE_SIZE), advance(work, count * (POSE_SIZE + 1))
    for number in range(count):
        compose(advance(data(sweep.turns), number * POSE_SIZE), base, advance(poses, number * POSE_SIZE))
    for one in rounds:
        if not one.steps and count <= one.kept // 2:
            continue
        surface, pairs = sweep.fine if one.is_fine else sweep.coarse, first_blocks(room, one.blocks)
        for number in range(count):
            distances[number] = fit_to_surface(
                surface, points, pairs, freedom, one.steps, advance(poses, number * POSE_SIZE)
            )
        if not one.steps:
            count = _keep_least(poses, distances, count, min(one.kept, count // 2), spare)
            continue
        is_other_shape = not one.is_fine and distances[least_of(distances, count)] > sweep.same_surface
        selection = Selection(most=REFINED if is_other_shape else one.kept, margin=one.margin, part_size=np.inf)
        count = keep_best(poses, distances, count, selection, distinct)
        copy_values(distinct, poses, count * POSE_SIZE)
        if is_other_shape:
            return count, False
    return count, True


@kernel
def sweep_all(
    counter: np.ndarray, sweep: Sweep, clouds: Clouds, best: np.ndarray, out: np.ndarray, is_match: np.ndarray
) -> None:
    """Try every turn on each cloud's best pose. Of a cloud that is no match, `out` gets only poses that it lacked."""
    sampled = np.empty(SAMPLED_BLOCKS * (BLOCK + PAIR_FLOATS), np.float32)
    points, room = data(sampled), pairs_in(advance(data(sampled), SAMPLED_BLOCKS * BLOCK), SAMPLED_BLOCKS)
    work, base = np.empty((len(sweep.turns) + ROUNDS[1].kept) * (POSE_SIZE + 2)), scratch(np.float64, 12)
    for place in tasks(counter, len(best), 1):
        freedom = freedom_of(clouds, place, sweep.is_free, sweep.size, 1.0)
        copy_values(data(best[place]), base, POSE_SIZE)
        sample_evenly(clouds, place, 8, points)
        distance = (
            0.0 if sweep.is_blind else fit_to_surface(sweep.coarse, points, first_blocks(room, 8), freedom, 4, base)
        )
        if distance < NEAR * sweep.size:
            sample_evenly(clouds, place, SAMPLED_BLOCKS, points)
            fit_to_surface(sweep.coarse, points, room, freedom, 0, base)
            _put_misfits_first(points, room.distances)
            count, is_match[place] = _take_rounds(sweep, ROUNDS, points, room, freedom, base, data(work))
        elif distance < MATCHING * sweep.size:
            count, _ = _take_rounds(sweep, QUICK_ROUNDS, points, room, freedom, base, data(work))
        else:
            continue
        for rank in range(min(count, KEPT)):
            pose, is_known = advance(data(work), rank * POSE_SIZE), False
            for slot in range(best.shape[1]):
                is_known |= are_alike(pose, data(best[place, slot]), np.inf)
            if is_match[place] or not is_known:
                copy_values(pose, data(out[place, rank]), POSE_SIZE)
    keep_alive((sampled, work))
