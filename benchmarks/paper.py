"""The experiments of Bakshi et al. (2023) on our data, and retrieval in high dimensions."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.build import peak_memory
from benchmarks.common import collection, medians, one_core, table, timed
from cloudindex.base.metric import L1
from cloudindex.distance.crude import Hashing, crude_distances
from cloudindex.hashing.families import FAMILIES
from cloudindex.readers.folders.walk import walk

Pairs = list[tuple[np.ndarray, np.ndarray]]
Row = list[Any]
SAMPLES = (10, 20, 50, 100, 200)


def random_pairs(folder: Path, count: int) -> Pairs:
    files, rng = walk(folder).files, np.random.default_rng(0)
    chosen = (rng.choice(len(files), 2, replace=False) for _ in range(count))
    return [
        (cloudindex.read_cloud(folder / files[i].name), cloudindex.read_cloud(folder / files[j].name))
        for i, j in chosen
    ]


def documents(arguments: Namespace, part: str) -> list[np.ndarray]:
    """Word vectors of real texts, or of generated ones whose words follow Zipf's law."""
    if arguments.documents:
        return [cloudindex.read_cloud(path) for path in sorted((arguments.documents / part).rglob("*.npy"))]
    words, rng = np.random.default_rng(0).normal(size=(8000, 50)).astype(np.float32), np.random.default_rng(len(part))
    return [words[rng.zipf(1.2, 2000) % len(words)] for _ in range(70 if part == "collection" else 12)]


def errors(pairs: Pairs, seeds: int, **options: Any) -> np.ndarray:
    shared = {name: options[name] for name in ("metric", "direction") if name in options}
    truths = [cloudindex.chamfer(*pair, **shared) for pair in pairs]
    values = [
        [cloudindex.estimate_chamfer(*pair, seed=seed, **options).value for pair in pairs] for seed in range(seeds)
    ]
    return np.abs(np.array(values) / truths - 1)


def saving(name: str, pairs: Pairs, curves: dict[str, Any]) -> float:
    """Error falls as the root of the samples, so the squared ratio of errors is the ratio of samples."""
    curves[name] = {
        how: [errors(pairs, 10, samples=count, sampling=how).mean() for count in SAMPLES]
        for how in ("importance", "uniform")
    }
    return (curves[name]["uniform"][2] / curves[name]["importance"][2]) ** 2


def on_shapes(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    pairs = random_pairs(collection(arguments), 100)
    yield [
        "Samples saved against uniform sampling, shape pairs",
        "5 times",
        f"{saving('shapes', pairs, curves):.1f} times",
    ]
    for label, options in [("L1", {}), ("L2, like the peer", {"metric": "l2"})]:
        samples = next(
            count
            for count in (16, 24, 32, 40, 48, 64, 128, 256)
            if errors(pairs, 5, samples=count, **options).mean() <= 0.02
        )
        with one_core():
            times = medians(
                {"ours": partial(cloudindex.estimate_chamfer, samples=samples, **options), "peer": peers.pykdtree_pair},
                pairs * 3,
            )
        result = f"{times['peer'] / times['ours']:.1f} times faster than pykdtree"
        result += f" ({samples} samples, {times['ours']:.2f} ms)"
        yield [f"Time to 2% mean error, hashing included, {label}", "5 times faster than a KD-tree", result]
    rng, ratios = np.random.default_rng(0), []
    for levels in (0, 1, 2, 3, 7):
        crude = [
            crude_distances(a, b, None, L1, Hashing(FAMILIES["grid"], levels, 1, 1), rng, 1).mean() for a, b in pairs
        ]
        ratios.append(
            f"{np.mean(crude / np.array([cloudindex.chamfer(*pair, direction='forward') for pair in pairs])):.2f}"
        )
    yield ["Crude over true distance at 0, 1, 2, 3, 7 levels", "within 2 at 3 levels", ", ".join(ratios)]


def on_texts(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    texts = documents(arguments, "collection")
    pairs = list(zip(texts[::2], texts[1::2], strict=False))
    yield [
        "Samples saved against uniform sampling, word vectors",
        "over 10 times",
        f"{saving('word vectors', pairs, curves):.0f} times",
    ]
    sets = {
        "word vectors": pairs[:12],
        "shapes": random_pairs(collection(arguments), 12),
        "unit vectors": [clustered_pair(seed) for seed in range(4)],
    }
    for (name, some), metric in ((item, metric) for item in sets.items() for metric in ("l1", "l2")):
        options = {family: {"hashing": family, "metric": metric, "samples": 50} for family in FAMILIES}
        times = medians(
            {family: partial(cloudindex.estimate_chamfer, **own) for family, own in options.items()}, some * 2
        )
        found = [
            f"{family} {errors(some, 240 // len(some), **own).mean():.2%} in {times[family]:.1f} ms"
            for family, own in options.items()
        ]
        yield [f"Families at 50 samples: {name}, {metric}", "", ", ".join(found)]


def with_outlier(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    a, b = np.random.default_rng(0).normal(size=(2, 50_000, 100)).astype(np.float32)
    a[0] = len(a) / 2
    truth = cloudindex.chamfer(a, b, direction="forward")
    found = {
        how: np.mean(
            [
                abs(cloudindex.estimate_chamfer(a, b, direction="forward", sampling=how, seed=seed).value / truth - 1)
                for seed in range(20)
            ]
        )
        for how in ("importance", "uniform")
    }
    yield [
        "Gaussian clouds with one far outlier, 100 samples",
        "uniform sampling fails",
        f"{found['importance']:.2%} error; uniform {found['uniform']:.0%}",
    ]


def unit_vectors(count: int, rng: np.random.Generator) -> np.ndarray:
    """Around 1,000 centres, whose clusters differ in size and in spread."""
    fixed = np.random.default_rng(0)
    centres, spreads = (
        fixed.standard_normal((1000, 96), np.float32),
        fixed.uniform(0.1, 0.8, (1000, 1)).astype(np.float32),
    )
    cluster = (rng.random(count) ** 2 * 1000).astype(int)
    points = centres[cluster] + spreads[cluster] * rng.standard_normal((count, 96), np.float32)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def clustered_pair(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return unit_vectors(4000, rng), unit_vectors(4000, rng)


def blas_scan(a: np.ndarray, b: np.ndarray) -> float:
    """The peer. For unit vectors the nearest has the greatest product, so it needs no norms."""
    best, products = np.full(len(a), -np.inf, np.float32), np.empty((1000, 4000), np.float32)
    for start in range(0, len(b), 4000):
        for first in range(0, len(a), 1000):
            np.matmul(a[first : first + 1000], b[start : start + 4000].T, out=products)
            np.maximum(best[first : first + 1000], products.max(axis=1), out=best[first : first + 1000])
    return float(np.sqrt(2 - 2 * best.astype(float)).mean())


def from_disk(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    rng, path, size = np.random.default_rng(1), arguments.scratch / "large.npy", arguments.large // 100_000 * 100_000
    a, stored = unit_vectors(10_000, rng), np.lib.format.open_memmap(path, "w+", np.float32, (size, 96))
    for start in range(0, size, 100_000):
        stored[start : start + 100_000] = unit_vectors(100_000, rng)
    stored.flush()
    b = np.load(path, mmap_mode="r")
    peer, truth = timed(blas_scan, a, b)
    estimate = partial(cloudindex.estimate_chamfer, a, b, metric="l2", direction="forward")
    with peak_memory() as peak:
        for samples in (128, 256, 512):
            runs = [timed(estimate, samples=samples, seed=seed) for seed in range(10)]
            ours, error = (
                np.median([ms for ms, _ in runs]),
                np.mean([abs(found.value / truth - 1) for _, found in runs]),
            )
            if error <= 0.02:
                break
    result = f"{peer / ours:.0f} times blocked BLAS at {error:.1%} error"
    result += f" ({samples} samples, {ours / 1000:.1f} s, {peak[0]:.0f} MB)"
    yield [f"10,000 against {size:,} unit vectors on disk, d = 96", "2 to 50 times brute force, at 1e9", result]


def guarantee(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 5000, 16))
    spread = b * 10 ** rng.uniform(-9, 9, (5000, 1))
    inputs = {
        "easy": (a, b),
        "copies and outliers": (np.concatenate([b[:4000], a[:990], a[-10:] * 50]), b),
        "gaps from 1e-9 to 1e9": (spread + a * 1e-9, spread),
    }
    for name, pair in inputs.items():
        truth = cloudindex.chamfer(*pair, direction="forward")
        found = [cloudindex.estimate_chamfer(*pair, eps=0.05, direction="forward", seed=seed) for seed in range(1000)]
        inside, samples = (
            np.mean([abs(one.value / truth - 1) <= 0.05 for one in found]),
            np.median([one.samples for one in found]),
        )
        yield [
            f"eps=0.05 over 1,000 seeds: {name}",
            "99% inside",
            f"{inside:.1%} inside, {samples:.0f} samples of 5,000",
        ]


def retrieval(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    passages = np.stack(
        [
            text[start : start + 64]
            for text in documents(arguments, "collection")
            for start in range(0, len(text) - 63, 6)
        ]
    )
    queries = [
        text[start : start + 64] for text in documents(arguments, "queries") for start in range(0, len(text) - 63, 200)
    ]
    # The peer's best case: norms folded into the product, blocks that stay in the cache, minima over whole rows.
    norms = np.square(passages).sum(axis=2, keepdims=True)
    extended = np.concatenate([passages, norms, np.ones_like(norms)], axis=2)
    blocks = [
        block.transpose(1, 0, 2).reshape(64 * len(block), -1)
        for block in np.array_split(extended, len(passages) // 192)
    ]

    def scan(query: np.ndarray) -> np.ndarray:
        own, distances = np.column_stack([-2 * query, np.ones(64, query.dtype), np.square(query).sum(axis=1)]), []
        for block in blocks:
            squares = (own @ block.T).reshape(64, 64, -1)
            distances.append(sum(np.sqrt(squares.min(axis=axis).clip(0)).mean(axis=0) for axis in (0, 1)))
        return np.argpartition(np.concatenate(distances), 10)[:10]

    for metric in ("l2", "l1"):
        index = cloudindex.build(
            zip(map(str, range(len(passages))), passages, strict=True),
            arguments.scratch / metric,
            metric=metric,
            threads=arguments.threads,
        )
        report = cloudindex.evaluate(index, queries)
        peer = medians({"scan": scan}, [(query,) for query in queries[::5]])["scan"]
        result = f"recall@10 {report.recall:.3f}, {peer / report.p50_ms:.1f} times a BLAS scan in L2"
        result += f" ({report.p50_ms:.1f} ms)"
        yield [f"Retrieval among {len(passages):,} passages of 64 tokens, {metric}", "", result]


def near_neighbours(arguments: Namespace, curves: dict[str, Any]) -> Iterator[Row]:
    packed = (
        np.load(arguments.vectors)
        if arguments.vectors
        else dict(zip(("queries", "base"), clustered_pair(0), strict=True))
    )
    rng = np.random.default_rng(0)
    large = unit_vectors(50_000, rng)
    cases = [("queries", packed["queries"][:100], packed["base"], metric) for metric in ("l2", "l1")]
    cases.append(("jittered unit vectors", large + rng.normal(0, 0.002, large.shape).astype(np.float32), large, "l2"))
    for name, a, b, metric in cases:
        calls = {str(eps): partial(cloudindex.nearest_points, metric=metric, eps=eps) for eps in (0, 0.5)}
        times, inside = medians(calls, [(a, b)] * 3), np.mean(calls["0.5"](a, b)[0] <= 1.5 * calls["0"](a, b)[0])
        result = f"{inside:.1%} within the factor, in {times['0.5']:,.0f} ms; exact takes {times['0']:,.1f} ms"
        yield [f"nearest_points(eps=0.5), {len(a):,} {name} against {len(b):,}, {metric}", "", result]


EXPERIMENTS: list[Callable[..., Iterator[Row]]] = [
    on_shapes,
    on_texts,
    with_outlier,
    from_disk,
    guarantee,
    retrieval,
    near_neighbours,
]


def run(arguments: Namespace) -> None:
    curves: dict[str, Any] = {}
    chosen = [experiment for experiment in EXPERIMENTS if re.search(arguments.only or "", experiment.__name__)]
    table(["Experiment", "The paper", "Ours"], (row for experiment in chosen for row in experiment(arguments, curves)))
    if arguments.plot and curves:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(8, 3.2), layout="constrained", dpi=110)
        for place, (name, both) in enumerate(curves.items(), 1):
            axes = figure.add_subplot(1, len(curves), place, title=name, xlabel="samples", ylabel="mean relative error")
            for how, found in both.items():
                axes.loglog(SAMPLES, found, "o-", label=how)
            axes.set_xticks(SAMPLES, map(str, SAMPLES))
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3, which="both")
            axes.legend()
        figure.savefig(arguments.plot)
