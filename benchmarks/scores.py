"""`compare` against the same scores from pykdtree, and retrieval against the collection's folders."""

import re
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import point_cloud_utils
from pykdtree.kdtree import KDTree

import cloudindex
from benchmarks.common import collection, table, timed
from benchmarks.poses import noisy, turned_index
from cloudindex.base.shapes import shapes
from cloudindex.collection.label_scores import score_labels
from cloudindex.collection.queries import Query
from cloudindex.comparison import scores_of
from cloudindex.index import snapshot_of
from cloudindex.readers.labels.sources import labels_of

PAIRS, POINTS, THRESHOLD = 1000, 16_384, 0.01
Rows = Iterator[list[Any]]


def by_pykdtree(a: np.ndarray, b: np.ndarray) -> list[float]:
    d, e = KDTree(b).query(a)[0], KDTree(a).query(b)[0]
    precision, recall = np.mean(d <= THRESHOLD), np.mean(e <= THRESHOLD)
    distances = d.mean() + e.mean(), max(d.max(), e.max()), max(np.percentile(d, 95), np.percentile(e, 95))
    return [*distances, precision, recall, 2 * precision * recall / (precision + recall)]


def reconstructions(arguments: Namespace) -> Rows:
    """Another sampling of each surface, with noise. The peer takes a pair on each thread."""
    rng = np.random.default_rng(0)
    both = np.stack([rng.permutation(points) for _, points in shapes(PAIRS, 2 * POINTS, seed=0)]).astype(np.float32)
    predicted, truth = noisy(both[:, :POINTS], 0.005, rng), both[:, POINTS:].copy()
    first = cloudindex.compare(predicted[0], truth[0], threshold=THRESHOLD)
    theirs = point_cloud_utils.chamfer_distance, point_cloud_utils.hausdorff_distance
    np.testing.assert_allclose(
        [first.chamfer, first.hausdorff], [call(predicted[0], truth[0]) for call in theirs], 1e-5
    )
    cloudindex.compare(predicted[:200], truth[:200], threshold=THRESHOLD)  # Rare ties have a kernel of their own.
    ours, found = timed(cloudindex.compare, predicted, truth, threshold=THRESHOLD, threads=arguments.threads)
    with ThreadPoolExecutor(arguments.threads) as pool:
        peer, expected = timed(lambda: list(pool.map(by_pykdtree, predicted, truth)))
    np.testing.assert_allclose(list(scores_of(found).values()), np.mean(expected, axis=0), rtol=1e-5)
    yield [f"{PAIRS:,} pairs of {POINTS:,} points", ours / 1000, peer / 1000, peer / ours]


def labels(arguments: Namespace) -> Rows:
    """In L2 and normalised, as `evaluate` scores them but without its measure of recall."""
    rng, options = np.random.default_rng(0), {"metric": "l2", "normalize": "sphere"}
    lying = cloudindex.build(collection(arguments), arguments.scratch / "lying", **options)
    turned, drawn = turned_index(arguments, rng, **options), rng.permutation(lying.ids)[: arguments.count].tolist()
    for name, index, align in (
        ("As they lie", lying, None),
        ("Turned", turned, None),
        ("Turned, with align", turned, "rigid"),
    ):
        snapshot = snapshot_of(index)

        def search(places: list[int], k: int, index: Any = index, align: Any = align) -> Any:
            return index.neighbours([drawn[place] for place in places], k, align=align).positions

        queries = [(own, Query(None, snapshot.row_of[own])) for own in drawn]
        found = score_labels(snapshot, queries, snapshot.rows, labels_of("folder", index.ids), 10, search)
        scores = found["nearest_neighbour"], found["first_tier"], found["precision_at"][10], found["mean_ap"]
        yield [name, len(queries), *(f"{score:.3f}" for score in scores)]


def run(arguments: Namespace) -> None:
    for header, rows in [
        (["compare", "Ours, s", "pykdtree, s", "Speed against it"], reconstructions),
        (["Clouds", "Queries", "Nearest neighbour", "First tier", "Precision@10", "mAP@10"], labels),
    ]:
        if re.search(arguments.only or "", rows.__name__):
            table(header, rows(arguments))
