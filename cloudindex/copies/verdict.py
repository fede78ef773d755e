"""Whether two clouds that lie on each other are identical, the same, or only similar."""

from typing import NamedTuple

import numpy as np

from cloudindex.base.cloud import SPATIAL, transformed
from cloudindex.base.metric import L2
from cloudindex.base.types import Verdict
from cloudindex.copies.runs import find_runs
from cloudindex.distance.exact import nearest_in
from cloudindex.distance.sampling import sampling_gap
from cloudindex.distance.tree import build_tree
from cloudindex.kernels.memory import address
from cloudindex.kernels.threads import run_parallel
from cloudindex.kernels.vector import LANES
from cloudindex.poses.geometry.pose import as_poses, as_transforms, in_blocks

MOST_POINTS = 32_768  # Of each cloud. A larger one is judged by a sample.
MOST_VECTORS = 4096
MOST_UNEQUAL = 1.15  # A denser cloud is thinned to this many times the other, or its runs would fill the gaps.
FEWEST_POINTS = 500  # With fewer, like shapes cannot be told apart, so only clouds whose points pair up are copies.
ROUNDING = 2e-4  # Of the size, as four decimals leave.
TWIN_GAPS = 0.25  # Nor does rounding move a point by more than this share of the gap between points.
FINEST = 1e-5  # Of the size. The runs, which are counted in float32, cannot tell smaller gaps apart.
STRAY = 20.0  # Median radii, beyond which a point does not count toward the size.
UNEQUAL = 30.0  # A column that spreads this many times as far as another, as times do, hides that one's differences.
NOISE = 0.1  # Of such a hidden column's spread, by which most points may differ from their partners.
TWINS = 0.89  # The least share of each cloud's points that identical clouds have in common.
SURPRISE = 10.0  # Bits beyond the longest run that chance should give. Each more halves the copies that are missed.
# Many runs of middling length in one place are no chance either. Copies stay under 0.2.
CLUSTER, CLUSTER_POINTS, CLUSTER_SEEDS = 0.225, 48, 24
BIAS = 3.5  # Standard errors by which points may prefer their own cloud on the whole.
FACETS = 1 / 1100  # The same for each point, in the stretched runs. Dense clouds show the facets of their meshes.
PAIRED = 7.0  # If they prefer the other by this many, they were not drawn independently.
OVERHANG = 0.3  # Gaps by which a point must pass the end of the other cloud. With less, facets would.
UNPAIRING_CELL = 1.5  # Gaps. More parts more pairs, and leaves fewer points.
SETTLING = 2.0, 0.3  # Gaps within which a point pulls, at first and at last. Less at last is led astray by noise.
SETTLING_POINTS = 4096


class Judgement(NamedTuple):
    """What was found of two clouds."""

    verdict: Verdict
    points: tuple[np.ndarray, np.ndarray]
    """Those that were judged, in the second cloud's frame."""
    differences: tuple[np.ndarray, np.ndarray]
    """How far each stands apart from the other cloud. Chance stays below 1."""
    are_paired: bool = True


def _distinct_sample(points: np.ndarray, most: int) -> np.ndarray:
    """In a random order. Repeated points would be runs of their own."""
    rng = np.random.default_rng(len(points))
    points = points[rng.permutation(len(points))[: 4 * most]]
    return points[np.sort(np.unique(points @ rng.normal(size=points.shape[1]), return_index=True)[1])[:most]]


def _settled(moving: np.ndarray, fixed: np.ndarray, gap: float, is_free: np.ndarray) -> np.ndarray:
    """The moving points after some steps toward the planes of the fixed ones. Both have a size of 1."""
    from cloudindex.poses.fit.planes import Planes, fit_to_planes  # Late, as is all of the search for poses.

    padding = (0, 0), (0, SPATIAL - fixed.shape[1])
    points, normals = (
        in_blocks(np.pad(own[:SETTLING_POINTS], padding)) for own in (fixed, find_runs(fixed, fixed[:0]).normals)
    )
    cutoffs = SETTLING[0] * gap, SETTLING[1] * gap
    planes = Planes(points, normals, np.ones(len(points) * LANES, np.float32), len(points), cutoffs, 1.0, is_free)
    tree, poses = build_tree(moving.astype(np.float32)), as_poses(np.eye(3)[None], np.zeros(3))
    trees = np.array([[address(tree.blocks), address(tree.boxes)]])
    run_parallel(
        1, fit_to_planes, planes, trees, np.array([len(moving)]), poses, np.empty((1, 1, 3, LANES), np.float32)
    )
    return transformed(moving, as_transforms(poses[0], np.zeros(3), np.zeros(3)))


def _densest_cluster(points: np.ndarray, differences: np.ndarray) -> float:
    """The greatest mean difference around one of the points that stand furthest apart."""
    seeds = differences.argsort()[-CLUSTER_SEEDS:]
    seeds = seeds[differences[seeds] > CLUSTER]
    if not len(seeds) or len(points) <= CLUSTER_POINTS:
        return 0.0
    lengths = np.square(points).sum(axis=1) - 2 * points[seeds] @ points.T
    return float(differences[lengths.argpartition(CLUSTER_POINTS)[:, :CLUSTER_POINTS]].mean(axis=1).max())


class _Test(NamedTuple):
    agree: bool
    bias: float
    """Standard errors by which points prefer their own cloud on the whole."""
    differences: np.ndarray


def _overhangs(first: np.ndarray, second: np.ndarray, margin: float) -> np.ndarray:
    """For each point that lies beyond the other cloud's ends along a principal axis, how many do. That is a run too."""
    axes = np.linalg.eigh(np.atleast_2d(np.cov(second.T)))[1][:, -SPATIAL:]
    along = [np.ascontiguousarray(axes.T @ own.T) for own in (first, second)]
    halves = [np.ptp(own, axis=1, keepdims=True) / 2 for own in along]
    runs = []
    for own, half, other in zip(along, halves, halves[::-1], strict=True):
        is_beyond = np.abs(own - own.min(axis=1, keepdims=True) - half) > other + margin
        runs.append((is_beyond * is_beyond.sum(axis=1, keepdims=True)).max(axis=0))
    return np.concatenate(runs)


def _run_test(first: np.ndarray, second: np.ndarray, gap: float) -> _Test:
    """`gap` is that between the second cloud's points."""
    runs = find_runs(first, second)
    counts = np.array([len(first), len(second)])
    own_shares = np.repeat(counts / counts.sum(), counts)
    unit = -np.log2(own_shares) / (np.log2(counts.sum()) + SURPRISE)
    differences = np.maximum(runs.plain, runs.stretched) * unit
    error = np.sqrt(2 * np.sum(own_shares * (1 - own_shares)))
    plain, stretched = (np.sum((own > 0) - own_shares) / error for own in (runs.plain, runs.stretched))
    differ_overall = plain > BIAS or stretched > max(BIAS, FACETS * counts.sum())
    differ_somewhere = differences.max() > 1 or _densest_cluster(np.vstack([first, second]), differences) > CLUSTER
    if len(second) >= FEWEST_POINTS and (overhangs := _overhangs(first, second, OVERHANG * gap) * unit).max() > 1:
        return _Test(agree=False, bias=plain, differences=np.maximum(differences, overhangs))
    return _Test(agree=not (differ_overall or differ_somewhere), bias=plain, differences=differences)


def _unpaired(first: np.ndarray, second: np.ndarray, cell: float) -> tuple[np.ndarray, np.ndarray]:
    """One point of either cloud for each cell of a grid.

    Meshes from one generator list their faces alike, and so are sampled at nearly the same places. Each point then has
    a partner, which ends its run and hides how the surfaces differ.
    """
    rng = np.random.default_rng(0)
    pooled = np.vstack([first, second])
    axes = np.linalg.qr(rng.normal(size=(pooled.shape[1],) * 2))[0]  # So that no face lies along the cells' walls.
    order = rng.permutation(len(pooled))
    keys = np.floor(pooled[order] @ axes / cell) @ rng.normal(size=pooled.shape[1])
    kept = order[np.unique(keys, return_index=True)[1]]
    return pooled[kept[kept < len(first)]], pooled[kept[kept >= len(first)]]


def judge(a: np.ndarray, b: np.ndarray, is_free: np.ndarray | None) -> Judgement:
    """`a` has been moved onto `b`. `is_free` says how it may still move, as in `steps`, if at all."""
    found = _judge(a, b, is_free)
    if found.verdict == "similar":
        return found
    first, second = found.points
    spreads = np.diff(np.quantile(second, [0.02, 0.98], axis=0), axis=0)[0]
    is_hidden = UNEQUAL * spreads < spreads.max()
    if is_hidden.sum() < min(2, len(spreads) - 1) or not is_hidden.any():
        return found  # One narrow column of three is the thickness of a sheet.
    units = np.where(spreads > (0 if is_free is None else FINEST * spreads.max()), spreads, spreads.max())
    if found.are_paired:
        partners = second[nearest_in(first, second)[1]]
        agree = np.quantile(np.abs(first - partners) / units, 0.75, axis=0).max() <= NOISE
    else:  # A fitted pose is too rough for this.
        agree = is_free is not None or _judge(a / units, b / units, None).verdict != "similar"
    return found if agree else found._replace(verdict="similar")


def _judge(a: np.ndarray, b: np.ndarray, is_free: np.ndarray | None) -> Judgement:
    centre = np.median(b[:: len(b) // 1024 + 1], axis=0).astype(np.float64)
    radii = np.linalg.norm(b - centre, axis=1)
    size = float(np.sqrt(np.square(radii[radii <= STRAY * np.median(radii)]).mean()) or radii.max()) or 1.0
    precision = 2.0**-22 if b.dtype == np.float32 else 2.0**-50
    a, b = (a - centre) / size, (b - centre) / size
    most = MOST_POINTS if b.shape[1] <= SPATIAL else MOST_VECTORS
    first, second = _distinct_sample(a, most), _distinct_sample(b, most)
    gap = sampling_gap(second, L2) or 1.0
    twins = [np.zeros(len(first), bool), np.zeros(len(second), bool)]
    for side, (own, other) in enumerate(((first, b), (second, a))):
        # What the type itself rounds away grows with a point's distance from the origin.
        rounding = min(ROUNDING, TWIN_GAPS * gap) + precision * np.abs(own + centre / size).max(axis=1)
        twins[side] = nearest_in(own, other)[0] <= rounding
        if twins[side].mean() < TWINS and gap >= FINEST:
            break
    have_twins = min(map(np.mean, twins)) >= TWINS
    if all(map(np.all, twins)) or gap < FINEST:
        points = first * size + centre, second * size + centre
        return Judgement(
            "identical" if all(map(np.all, twins)) else "similar", points, (1.0 - twins[0], 1.0 - twins[1])
        )
    if is_free is not None and not have_twins and min(len(first), len(second)) >= FEWEST_POINTS:
        first = _settled(first, second, gap, is_free)
    most = int(MOST_UNEQUAL * min(len(first), len(second)))
    if len(second) > most:
        gap = sampling_gap(second[:most], L2)
    first, second = first[:most], second[:most]
    test = _run_test(first, second, gap)
    are_paired = test.bias < -PAIRED
    if test.agree and are_paired and not have_twins and b.shape[1] <= SPATIAL:
        unpaired = _unpaired(first, second, UNPAIRING_CELL * gap)
        if min(map(len, unpaired)) > 1 and not (again := _run_test(*unpaired, sampling_gap(unpaired[1], L2))).agree:
            test = again
            first, second = unpaired
    agree = test.agree and (are_paired or min(len(first), len(second)) >= FEWEST_POINTS)
    verdict: Verdict = "similar" if not agree else "identical" if have_twins else "same"
    points = first * size + centre, second * size + centre
    return Judgement(verdict, points, (test.differences[: len(first)], test.differences[len(first) :]), are_paired)
