"""The default search's recall@10 on each family of hard collections, and on halves of a real one's queries."""

import re
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from benchmarks.common import index_and_queries, table
from benchmarks.families import DIRECTIONS, FAMILIES, draw, recalls, store

CLOUDS, POINTS, QUERIES = 2400, 256, 102
METRICS = ("l1", "l2", "sqeuclidean")


def cells(found: np.ndarray) -> list[str]:
    return [f"{own.mean():.4f}, {own.min():.1f}" for own in found.T]


def families(arguments: Namespace) -> Iterator[list[str]]:
    """A third of the queries go to each metric."""
    for name, parts in [*((name, 1) for name in FAMILIES), ("16-D classes", 6)]:
        if re.search(arguments.only or "", name):
            clouds, queries = draw(name, CLOUDS, POINTS, QUERIES, np.random.default_rng(1))
            indexes = (
                store(clouds, arguments.scratch / "family", metric, parts, arguments.threads) for metric in METRICS
            )
            found = [
                shares
                for number, index in enumerate(indexes)
                for shares in recalls(index, queries[number::3], cut=arguments.cut)
            ]
            yield [name + ", grown by add" * (parts > 1), *cells(np.array(found))]


def graphs(arguments: Namespace) -> Iterator[list[str]]:
    """`neighbours` of all clouds. `exact=True` judges a sample of them."""
    for name in filter(re.compile(arguments.only or "").search, FAMILIES):
        clouds, _ = draw(name, CLOUDS, POINTS, QUERIES, np.random.default_rng(1))
        index = store(clouds, arguments.scratch / "family", METRICS[0], 1, arguments.threads)
        some = slice(None, None, CLOUDS // QUERIES)
        true = index.neighbours(index.ids[some], exact=True).distances[:, -1:]
        yield [name, *cells(np.mean(index.neighbours().distances[some] <= true * (1 + 1e-6), axis=1)[:, None])]


def halves(arguments: Namespace) -> list[str]:
    """Judged by `exact=True`, since a full scan of a large collection takes minutes."""
    index, named = index_and_queries(arguments)
    queries, found = [points[points[:, 0] > 0] for points in named.values()][:: max(len(named) // 100, 1)], []
    for direction in DIRECTIONS:
        default, exact = (index.search_many(queries, direction=direction, exact=exact) for exact in (False, True))
        found.append([np.mean(own.distances <= true.distances[-1]) for own, true in zip(default, exact, strict=True)])
    return ["the given collection, halves of its queries", *cells(np.transpose(found))]


def run(arguments: Namespace) -> None:
    header = ["Family", *(f"{direction}: mean, worst" for direction in DIRECTIONS)]
    table(header, families(arguments))
    table(["Family", "The graph: mean, worst"], graphs(arguments))
    if arguments.collection:
        table(header, [halves(arguments)])
