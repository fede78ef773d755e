"""Search against its peers, its stages, and its floor."""

import csv
from argparse import Namespace
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.common import index_and_queries, medians, one_core, recall, table, timed, warm
from cloudindex.base.metric import L1, L2, PointMetric
from cloudindex.distance.objective import Objective
from cloudindex.index import snapshot_of
from cloudindex.search import nearest
from cloudindex.search.backend import backend_for
from cloudindex.search.comparer import Comparer
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.spatial.comparer import SpatialComparer

K = 10
STAGES = {
    "__init__": "prepare the query",
    "_by_signature": "screen: signatures",
    "_by_sketch": "screen: sketches",
    "_by_table": "screen: fine tables",
    "estimate": "estimate",
    "measure": "rerank",
    "lower_bounds": "bounds from outlines",
    "measure_within": "bounds from balls and points",
}
Curve = list[tuple[float, float]]


def tenth_distances(arguments: Namespace, index: cloudindex.Index, queries: dict[str, np.ndarray]) -> list[float]:
    if not arguments.truth:
        return [matches.distances[-1] for matches in index.search_many(queries, K, exact=True)]
    with open(arguments.truth) as file:
        rows = {
            row["query"]: float(row["distance"])
            for row in csv.DictReader(file, delimiter="\t")
            if int(row["rank"]) == K
        }
    return [rows[name] + 2e-7 for name in queries]  # The table has seven decimals.


def run(arguments: Namespace) -> None:
    index, named = index_and_queries(arguments)
    warm(index)
    queries, limits, rng = list(named.values()), tenth_distances(arguments, index, named), np.random.default_rng(0)
    # Peers get their clouds in no particular order, as files have them.
    near = [(query, rng.permutation(index[index.search(query).ids[4]]).astype(query.dtype)) for query in queries]
    print(f"\n{index}, {len(queries)} queries, {arguments.threads} threads")
    kernels(index, near[:: max(len(near) // 40, 1)], arguments.threads)
    index = cloudindex.open(snapshot_of(index).storage.name, threads=arguments.threads)
    alone = cloudindex.open(snapshot_of(index).storage.name, threads=1)
    for own in index, alone:
        own.search(queries[0], exact=True)
    pair_times, runs = [], defaultdict(list)
    with ThreadPoolExecutor(1) as pool:
        for number, query in enumerate(queries):
            if number % 5 == 0:
                on_two = timed(peers.scipy_pair_on_two, pool, *near[number])[0]
                pair_times.append([timed(peers.scipy_pair, *near[number])[0], on_two])
            runs["default"].append(timed(index.search, query, K))
    unit, on_two = np.median(pair_times, axis=0).tolist()
    runs["default, on one thread"] = [timed(alone.search, query, K) for query in queries]
    runs["exact=True"] = [timed(index.search, query, K, exact=True) for query in queries[:200]]
    rows, curves = [], {}
    for name, results in runs.items():
        (p50, p99), found = np.percentile([ms for ms, _ in results], [50, 99]), recall([m for _, m in results], limits)
        worst = min(recall([matches], [limit]) for (_, matches), limit in zip(results, limits, strict=False))
        rows.append([name, p50, p99, p50 / unit, f"{found:.4f}", worst])
        curves[name] = [(p50, found)]
    del curves["default, on one thread"]
    print(f"\nOne SciPy pair: {unit:.1f} ms on one thread, and {on_two:.1f} ms on two")
    table(["Search", "p50 ms", "p99 ms", "p50 in SciPy pairs", "Recall@10", "The worst query's"], rows)
    stages(index, queries)
    throughput(index, queries, arguments.threads)
    if arguments.only == "ours":
        return
    curves |= against_peers(index, queries, curves["default"][0], arguments)
    if arguments.plot:
        depths = [
            [timed(index.search, query, K, candidates=depth) for query in queries]
            for depth in (10, 14, 20, 30, 60, 120)
        ]
        curves["candidates=10 to 120"] = [
            (np.median([ms for ms, _ in run]), recall([m for _, m in run], limits)) for run in depths
        ]
        draw(curves, on_two, arguments)


def stages(index: cloudindex.Index, queries: list[np.ndarray]) -> None:
    def watched(name: str, real: Any) -> Any:
        def call(self: Any, *arguments: Any) -> Any:
            ms, result = timed(real, self, *arguments)
            spent[name, exact] += ms / len(some)
            clouds[name, exact] += len(arguments[0]) / len(some) if name != "__init__" else 0
            return result

        return call

    spent, clouds = Counter[Any](), Counter[Any]()
    with ExitStack() as patches:
        # The stages are timed from Python, which a search otherwise does without.
        patches.enter_context(mock.patch.object(SpatialComparer, "kernels", Comparer.kernels))
        for name in STAGES:
            patches.enter_context(
                mock.patch.object(SpatialComparer, name, watched(name, getattr(SpatialComparer, name)))
            )
        for exact, some in (False, queries), (True, queries[::5]):
            whole = np.mean([timed(index.search, query, K, exact=exact)[0] for query in some])
            spent["", exact] = whole - sum(spent[name, exact] for name in STAGES)
    names = STAGES | {"": "the rest, with this timing"}
    rows = [
        [text, *(part[name, exact] for exact in (False, True) for part in (spent, clouds))]
        for name, text in names.items()
    ]
    table(["Stage", "Mean ms", "Clouds", "Mean ms, exact=True", "Clouds, exact=True"], rows)


def kernels(index: cloudindex.Index, near: list[tuple[np.ndarray, np.ndarray]], threads: int) -> None:
    def stored(metric: PointMetric) -> Any:
        backend, rows = backend_for(near[0][0].shape[1], metric, 0), np.array([0])
        comparers = [
            backend.comparer(MemoryCollection(backend, [b], 1), rows, a, SearchParameters(Objective(metric)))
            for a, b in near
        ]
        ready = {id(a): own for (a, _), own in zip(near, comparers, strict=True)}
        return lambda a, b: ready[id(a)].measure(rows)

    with one_core():
        contenders = {
            "SciPy cKDTree, L1": peers.scipy_pair,
            "point-cloud-utils, L2": peers.pcu_pair,
            "pykdtree, L2": peers.pykdtree_pair,
            "chamfer, L2, from raw arrays": lambda a, b: cloudindex.chamfer(a, b, metric="l2"),
            "stored clouds, L2": stored(L2),
            "stored clouds, L1": stored(L1),
        }
        times = medians(contenders, near * 3)
    table(
        ["One pair, one thread", "ms", "Speed against pykdtree"],
        [[name, ms, times["pykdtree, L2"] / ms] for name, ms in times.items()],
    )
    print(f"\nThe floor, {K} exact comparisons on {threads} threads: {K * times['stored clouds, L1'] / threads:.2f} ms")


def throughput(index: cloudindex.Index, queries: list[np.ndarray], threads: int) -> None:
    handles = {count: cloudindex.open(snapshot_of(index).storage.name, threads=count) for count in (1, threads)}
    times = medians({str(count): handle.search_many for count, handle in handles.items()}, [(queries[:200],)] * 5)
    rows = [[count, len(queries[:200]) / ms * 1000, times["1"] / ms] for count, ms in times.items()]
    table(["search_many: threads", "Queries a second", "Against one thread"], rows)


def against_peers(
    index: cloudindex.Index, queries: list[np.ndarray], ours: tuple[float, float], arguments: Namespace
) -> dict[str, Curve]:
    snapshot, threads, some = snapshot_of(index), arguments.threads, queries[:: max(len(queries) // 50, 1)][:50]
    rng = np.random.default_rng(1)
    sample = [
        (queries[n % len(queries)], rng.permutation(index[name]).astype(queries[0].dtype))
        for n, name in enumerate(rng.choice(index.ids, 60))
    ]
    scans = {"SciPy": peers.scipy_pair, "point-cloud-utils": peers.pcu_pair, "pykdtree": peers.pykdtree_pair}
    rows = [
        [f"scan with {name} (extrapolated)", ms * len(index) / threads, "1"]
        for name, ms in medians(scans, sample).items()
    ]
    full = [
        timed(
            nearest.full_scan,
            snapshot.backend.comparer(snapshot, snapshot.rows, query, snapshot.search_parameters({}, threads)),
        )
        for query in some[:2]
    ]
    agree = all(
        found.distances.tolist() == index.search(query, exact=True).distances.tolist()
        for query, (_, found) in zip(some, full, strict=False)
    )
    rows.append(["our full scan", np.mean([ms for ms, _ in full]), "1" if agree else "differs from exact=True"])
    paper = cloudindex.evaluate(index, some, 30, candidates=len(index), samples=50, rerank=30)
    rows.append(
        [
            f"the paper's pipeline (candidate recall at 30: {paper.candidate_recall:.3f})",
            paper.p50_ms,
            f"{paper.recall_at[K]:.4f}",
        ]
    )
    curve, own = voxel_peer(index, some, arguments)
    matched = next((point for point in curve if point[1] >= min(own[1], 0.99)), curve[-1])
    rows.append(
        [f"voxels and pykdtree, L2 (ours in L2: {own[0]:.1f} ms at {own[1]:.4f})", matched[0], f"{matched[1]:.4f}"]
    )
    table(["Peer", "ms a query", "Recall@10", "Times our default search"], [[*row, row[1] / ours[0]] for row in rows])
    return {"voxels and pykdtree (L2)": curve, "the paper's pipeline": [(paper.p50_ms, paper.recall_at[K])]}


def voxel_peer(
    index: cloudindex.Index, queries: list[np.ndarray], arguments: Namespace
) -> tuple[Curve, tuple[float, float]]:
    """The peer's time and recall by the length of its shortlist, and ours, both in L2."""
    twin = cloudindex.build(
        ((name, index[name]) for name in index), arguments.scratch / "l2.zarr", metric="l2", threads=arguments.threads
    )
    warm(twin)
    truth = twin.search_many(queries, K, exact=True)
    ours = [timed(twin.search, query, K) for query in queries]
    ids, rng = twin.ids, np.random.default_rng(2)
    peer = peers.VoxelSearch(
        (twin[name] for name in ids), [twin[name] for name in rng.choice(ids, 1500)], arguments.threads
    )
    curve = []
    for depth in (10, 30, 100, 200, 300, 500, 1000):
        hits = [
            len({ids[row] for row in peer.shortlist(query, depth)} & set(true.ids)) / K
            for query, true in zip(queries, truth, strict=True)
        ]
        times = []
        for query in queries[::10]:
            ms, rows = timed(peer.shortlist, query, depth)
            clouds = [twin[ids[row]].astype(query.dtype) for row in rows]  # Loading is free for the peer.
            times.append(ms + timed(peer.rerank, query, clouds)[0])
        curve.append((float(np.median(times)), float(np.mean(hits))))
    return curve, (
        float(np.median([ms for ms, _ in ours])),
        recall([m for _, m in ours], [true.distances[-1] for true in truth]),
    )


def draw(curves: dict[str, Curve], unit: float, arguments: Namespace) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained", dpi=110)
    axes = figure.add_subplot(xscale="log", xlabel="median milliseconds a query", ylabel="recall@10", ylim=(0.7, 1.01))
    for name, curve in curves.items():
        alone = len(curve) == 1
        axes.plot(*zip(*curve, strict=True), "D" if alone else "o-", markersize=8 if alone else 4, label=name)
    axes.axvline(unit, color="grey", linestyle=":", label="SciPy on one pair, two threads")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right", fontsize=9)
    figure.savefig(arguments.plot)
