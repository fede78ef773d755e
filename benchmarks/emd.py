"""The earth mover's distance against POT's exact solver: one pair, and the scores of a generator."""

from argparse import Namespace
from itertools import islice

import numpy as np
import ot

import cloudindex
from benchmarks.common import one_core, table, timed
from benchmarks.poses import clouds_of
from cloudindex.base.shapes import shape

POINTS, PAIRS, USUAL_TABLE = 2048, 30, 662


def load(arguments: Namespace, count: int) -> list[np.ndarray]:
    """Clouds drawn at random from the folder, or generated chairs. They are scaled to fit JSD's grid."""
    rng = np.random.default_rng(arguments.seed)
    if arguments.collection is None:
        clouds = [shape("chair", POINTS, rng) for _ in range(count)]
    else:
        clouds = [rng.permutation(points)[:POINTS] for _, points in clouds_of(arguments.collection)]
    radius = max(np.linalg.norm(points, axis=1).max() for points in clouds)
    return [clouds[row].astype(np.float64) / (2 * radius) for row in islice(rng.permutation(len(clouds)), count)]


def run(arguments: Namespace) -> None:
    sizes = [arguments.count] if arguments.count else [200, USUAL_TABLE]
    clouds = load(arguments, 2 * max(*sizes, PAIRS))
    cloudindex.generation_metrics(clouds[:2], clouds[2:4], distance="emd")
    runs = []
    with one_core():
        for a, b in zip(clouds[:PAIRS], clouds[PAIRS:], strict=False):
            costs = ot.dist(a, b, "euclidean")  # POT gets its matrix of costs for free.
            (theirs, truth), (ours, found) = timed(ot.emd2, [], [], costs, 10**8), timed(cloudindex.emd, a, b)
            runs.append([ours, theirs, found / truth - 1])
    times, errors = np.array(runs)[:, :2], np.array(runs)[:, 2]
    ours, theirs = np.median(times, axis=0)
    table(
        ["One pair, one thread", "emd, ms", "POT, ms", "Speed against it", "Least error", "Greatest"],
        [[f"{POINTS:,} points", ours, theirs, theirs / ours, f"{errors.min():.2%}", f"{errors.max():.2%}"]],
    )
    rows = []
    for size in sizes:
        sets = clouds[:size], clouds[size : 2 * size]
        ms, scores = timed(cloudindex.generation_metrics, *sets, distance="emd", threads=arguments.threads)
        # The peer solves each pair once, and scales perfectly over the cores.
        matrix = times[:, 1].mean() * size * (2 * size - 1) / arguments.threads
        rows.append([f"{size} against {size}", ms / 1000, matrix / 1000, matrix / ms, str(scores)])
    table(["Clouds", "Ours, s", "POT's matrix (extrapolated), s", "Speed against it", "Scores"], rows)
