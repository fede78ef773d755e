"""Aligned search, registration and duplicates, with every query turned and shifted at random."""

import csv
import re
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.common import collection, index_and_queries, is_in_place, one_core, table, timed, warm
from cloudindex.base.cloud import transformed
from cloudindex.base.shapes import turned
from cloudindex.index import snapshot_of
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

NOISE, SAMPLED = 0.01, 2048
PLANTED, JITTER, THRESHOLD = 100, 0.002, 0.04
Rows = Iterator[list[Any]]


def clouds_of(folder: Any) -> Iterator[tuple[str, np.ndarray]]:
    return named_clouds(folder, "the folder", ReadOptions())


def noisy(points: np.ndarray, deviation: float, rng: np.random.Generator) -> np.ndarray:
    return (points + rng.normal(0, deviation, points.shape)).astype(np.float32)


def reached(fixed: np.ndarray, moving: np.ndarray, transform: np.ndarray) -> float:
    return cloudindex.chamfer(fixed, transformed(moving, transform), metric="l2")


def turned_index(arguments: Namespace, rng: np.random.Generator, **options: Any) -> cloudindex.Index:
    clouds = ((name, turned(points, rng)) for name, points in clouds_of(collection(arguments)))
    return cloudindex.build(clouds, arguments.scratch / "turned", overwrite=True, threads=arguments.threads, **options)


def speed(arguments: Namespace, rng: np.random.Generator) -> Rows:
    """Queries that are not in the index are timed. A stored cloud with noise, which should come first, is easier."""
    index, named = index_and_queries(arguments)
    warm(index)
    queries = [turned(points, rng) for points in named.values()]
    index.search_many(queries[:: len(queries) // 20 + 1], align="rigid")
    index = cloudindex.open(snapshot_of(index).storage.name, threads=arguments.threads)
    first, _ = timed(index.search, queries[0], align="rigid")
    times, units = [], []
    for number, (query, as_given) in enumerate(zip(queries, named.values(), strict=True)):
        times.append(timed(index.search, query, align="rigid")[0])
        if number % 5 == 0:
            units.append(timed(peers.scipy_pair, as_given, rng.permutation(index[index.search(as_given).ids[4]]))[0])
    (p50, p99), unit = np.percentile(times, [50, 99]), np.median(units)
    yield ["New shapes, median", f"{p50:.0f} ms = {p50 / unit:.2f} SciPy pairs of {unit:.1f} ms; p99 {p99:.0f} ms"]
    yield ["The first aligned search of an opened index", f"{first:.0f} ms"]
    report = cloudindex.evaluate(index, queries, count=40, align="rigid")
    yield ["Their recall@10 against the deeper search", f"{report.recall:.4f}"]
    names = rng.choice(index.ids, 200).tolist()
    answers = index.search_many([turned(noisy(index[name], NOISE, rng), rng) for name in names], 1, align="rigid")
    hits = sum(found.ids == [name] for found, name in zip(answers, names, strict=True))
    yield ["A stored cloud with noise finds itself first", f"{hits} of {len(names)}"]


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
    from benchmarks.open3d_peer import timed_registration

    runs = []
    with one_core():
        for _, points in list(clouds_of(arguments.queries or collection(arguments)))[: arguments.count or 200]:
            fixed, placed = noisy(rng.permutation(points)[: 2 * SAMPLED], NOISE, rng).reshape(2, -1, 3)
            moving, truth = turned(placed, rng), cloudindex.chamfer(fixed, placed, metric="l2")
            ours, found = timed(cloudindex.register, fixed, moving, metric="l2")
            runs.append(
                [
                    [ms, is_in_place(own, moving, placed), reached(fixed, moving, own) <= 1.02 * truth]
                    for ms, own in [(ours, found.transform), timed_registration(fixed, moving)]
                ]
            )
    for name, own in zip(("register", "Open3D"), np.transpose(runs, (1, 2, 0)), strict=True):
        shares = f"{own[1].mean():.1%} in place, {own[2].mean():.1%} within 2% of the true pose's distance"
        yield [name, f"{shares}, in {np.median(own[0]):.1f} ms"]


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
    chosen = [job for job in (speed, neighbours, register, duplicates) if re.search(arguments.only or "", job.__name__)]
    table(["What", "Result"], (row for job in chosen for row in job(arguments, np.random.default_rng(0))))
