"""Generation metrics against pykdtree matrices, and duplicates against our own full matrix."""

from argparse import Namespace

import numpy as np
from pykdtree.kdtree import KDTree

import cloudindex
from benchmarks.common import collection, table, timed
from cloudindex.base.shapes import shapes
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.sources import named_clouds

SET, POINTS = 1000, 2048
PLANTED, JITTER, THRESHOLD = 100, 0.002, 0.04


def metrics(arguments: Namespace) -> list[object]:
    rng = np.random.default_rng(0)
    source = (
        named_clouds(arguments.queries, "queries", ReadOptions()) if arguments.queries else shapes(2 * SET, POINTS, 0)
    )
    clouds = [points[:POINTS].astype(np.float32) for _, points in source]
    clouds = [clouds[row] for row in rng.permutation(len(clouds))[: 2 * SET]]
    cloudindex.generation_metrics(clouds[:20], clouds[20:40])
    ours, found = timed(cloudindex.generation_metrics, clouds[::2], clouds[1::2], threads=arguments.threads)
    print(f"\n{found}")
    # The peer builds each tree once, computes each pair once, and scales perfectly over the cores.
    trees, sample = [KDTree(points) for points in clouds], rng.integers(len(clouds), size=(1000, 2))
    ms, _ = timed(
        lambda: [
            trees[i].query(clouds[j], sqr_dists=True)[0].mean() + trees[j].query(clouds[i], sqr_dists=True)[0].mean()
            for i, j in sample
        ]
    )
    peer = ms / len(sample) * len(clouds) * (len(clouds) - 1) / 2 / arguments.threads
    return [
        f"metrics, {len(clouds) // 2:,} against {len(clouds) // 2:,}",
        ours / 1000,
        "pykdtree matrices",
        peer / 1000,
        peer / ours,
    ]


def duplicates(arguments: Namespace) -> list[object]:
    rng = np.random.default_rng(0)
    index = cloudindex.build(collection(arguments, 1024), arguments.scratch / "index", threads=arguments.threads)
    originals = rng.choice(index.ids, PLANTED, replace=False).tolist()
    index.add(
        {
            f"planted/{name}": (index[name] + rng.normal(0, JITTER, index[name].shape)).astype(np.float32)
            for name in originals
        }
    )
    index.search(index[originals[0]], exact=True)
    ours, pairs = timed(index.duplicates, THRESHOLD)
    found = sum(pair.a == f"planted/{pair.b}" or pair.b == f"planted/{pair.a}" for pair in pairs)
    real = [pair for pair in pairs if "planted/" not in pair.a + pair.b]
    involved = len({name for pair in real for name in pair[:2]})
    print(
        f"\nWithin {THRESHOLD}: {found} of {PLANTED} planted copies, "
        f"and {len(real):,} real pairs among {involved:,} clouds,"
    )
    print(f"{sum(pair.distance == 0 for pair in real):,} of them at distance 0.")
    sample = [index[name] for name in rng.choice(index.ids, 700)]
    ms, _ = timed(cloudindex.pairwise, sample, threads=arguments.threads)
    peer = ms * len(index) * (len(index) - 1) / (len(sample) * (len(sample) - 1))
    return [f"duplicates among {len(index):,}", ours / 1000, "our full matrix", peer / 1000, peer / ours]


def run(arguments: Namespace) -> None:
    table(
        ["Job", "Ours, s", "Against (extrapolated)", "Theirs, s", "Speed against it"],
        [metrics(arguments), duplicates(arguments)],
    )
