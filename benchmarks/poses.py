"""Aligned search, registration and duplicates, with every query turned and shifted at random."""

import csv
import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.common import collection, index_and_queries, one_core, table, timed, warm
from cloudindex.base.cloud import transformed
from cloudindex.base.shapes import turned
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

NOISE, SAMPLED = 0.01, 2048
PLANTED, JITTER, THRESHOLD = 100, 0.002, 0.04
Rows = Iterator[list[Any]]


def clouds_of(folder: Any) -> Iterator[tuple[str, np.ndarray]]:
    return named_clouds(folder, "the folder", ReadOptions())


def noisy(points: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    return (points + rng.normal(0, deviation, points.shape)).astype(np.float32)


def turned_index(arguments: Namespace, rng: np.random.Generator, **options: Any) -> cloudindex.Index:
    clouds = ((name, turned(points, rng)) for name, points in clouds_of(collection(arguments)))
    return cloudindex.build(clouds, arguments.scratch / "turned", overwrite=True, threads=arguments.threads, **options)


def itself(arguments: Namespace, rng: np.random.Generator) -> Rows:
    """A stored cloud with noise should find itself first."""
    index, _ = index_and_queries(arguments)
    warm(index)
    names, runs, units = rng.choice(index.ids, 300).tolist(), [], []
    first, _ = timed(index.search, index[names[0]], align="rigid")
    for number, name in enumerate(names):
        runs.append(timed(index.search, turned(noisy(index[name], NOISE, rng), rng), align="rigid"))
        if number % 5 == 0:
            near = index[index.search(index[name]).ids[4]]
            units.append(timed(peers.scipy_pair, rng.permutation(index[name]), rng.permutation(near))[0])
    (p50, p99), unit = np.percentile([ms for ms, _ in runs], [50, 99]), np.median(units)
    yield [
        "Finds itself first",
        f"{np.mean([found.ids[0] == name for (_, found), name in zip(runs, names, strict=True)]):.4f}",
    ]
    yield ["Median", f"{p50:.0f} ms = {p50 / unit:.2f} SciPy pairs of {unit:.1f} ms; p99 {p99:.0f} ms"]
    yield ["The first aligned search of a process", f"{first:.0f} ms"]


def neighbours(arguments: Namespace, rng: np.random.Generator) -> Rows:
    """In L2, against a table of tenth distances that were reached with the pose known, and against the deep search."""
    index = turned_index(arguments, rng, metric="l2")
    queries = dict(clouds_of(arguments.queries)) if arguments.queries else None
    if queries and arguments.truth:
        with open(arguments.truth) as file:
            tenths = {row["query"]: float(row["tenth"]) for row in csv.DictReader(file, delimiter="\t")}
        answers = index.search_many([turned(queries[name], rng) for name in tenths], align="rigid")
        ratios = np.array([found.distances / tenth for found, tenth in zip(answers, tenths.values(), strict=True)])
        shares = (ratios <= 1.01).mean(axis=1)
        yield ["Within 1% of the table's tenth distance", f"{shares.mean():.4f}; worst query {shares.min():.1f}"]
        yield ["Our tenth distance over the table's", f"{ratios[:, -1].mean():.3f}"]
    moved = queries and [turned(points, rng) for points in queries.values()]
    report = cloudindex.evaluate(index, moved, count=60, align="rigid")
    yield ["Recall@10 against the deeper search", f"{report.recall:.4f}, in {report.p50_ms:.0f} ms"]


def register(arguments: Namespace, rng: np.random.Generator) -> Rows:
    """Two noisy samplings of one cloud, in L2 and on one thread."""
    from benchmarks.open3d_peer import open3d_register

    times, ratios = [], []
    with one_core():
        for _, points in list(clouds_of(arguments.queries or collection(arguments)))[:200]:
            fixed, placed = noisy(rng.permutation(points)[: 2 * SAMPLED], NOISE, rng).reshape(2, -1, 3)
            moving, truth = turned(placed, rng), cloudindex.chamfer(fixed, placed, metric="l2")
            ours, found = timed(cloudindex.register, fixed, moving, metric="l2")
            theirs, transform = timed(open3d_register, fixed, moving)
            times.append([ours, theirs])
            ratios.append(
                [
                    cloudindex.chamfer(fixed, transformed(moving, t), metric="l2") / truth
                    for t in (found.transform, transform)
                ]
            )
    shares, (ours, theirs) = (np.array(ratios) <= 1.02).mean(axis=0), np.median(times, axis=0)
    yield ["register: within 2% of the true pose's distance", f"{shares[0]:.1%}; Open3D {shares[1]:.1%}"]
    yield ["Its speed against Open3D", f"{theirs / ours:.1f} times ({ours:.1f} against {theirs:.0f} ms)"]


def duplicates(arguments: Namespace, rng: np.random.Generator) -> Rows:
    """Copies that are jittered, turned, mirrored and rescaled, in a normalised index."""
    index = cloudindex.build(
        collection(arguments), arguments.scratch / "copies", normalize="sphere", threads=arguments.threads
    )
    originals = rng.choice(index.ids, PLANTED, replace=False).tolist()
    index.add(
        (
            f"planted/{name}",
            turned(noisy(index[name], JITTER, rng) * (-1, 1, 1) * rng.uniform(0.2, 5), rng).astype(np.float32),
        )
        for name in originals
    )
    options: dict[str, Any] = {"align": "rigid", "scale": True, "mirror": True}
    for warming in ({}, options):
        index.duplicates(THRESHOLD, [index[originals[0]]], **warming)
    (plain, unaligned), (ours, pairs) = (
        timed(index.duplicates, THRESHOLD),
        timed(index.duplicates, THRESHOLD, **options),
    )
    ids = {frozenset(pair[:2]) for pair in pairs}
    yield [
        "Planted copies found",
        f"{sum(frozenset([name, f'planted/{name}']) in ids for name in originals)} of {PLANTED}",
    ]
    yield [
        "The plain call's pairs found",
        f"{sum(frozenset(pair[:2]) in ids for pair in unaligned)} of {len(unaligned)}; {len(pairs)} pairs in all",
    ]
    yield ["Time against the plain call", f"{ours / plain:.2f} times ({ours / 1000:.0f} against {plain / 1000:.0f} s)"]


def run(arguments: Namespace) -> None:
    chosen = [
        job for job in (itself, neighbours, register, duplicates) if re.search(arguments.only or "", job.__name__)
    ]
    table(["What", "Result"], (row for job in chosen for row in job(arguments, np.random.default_rng(0))))
