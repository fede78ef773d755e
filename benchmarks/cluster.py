"""One-thread Dask workers against as many local threads, and what a query costs on S3."""

import time
import tracemalloc
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from distributed import Client, LocalCluster

import cloudindex
from benchmarks.common import collection, index_and_queries, medians, recall, table, timed, warm
from benchmarks.local_s3 import local_s3
from cloudindex.index import snapshot_of
from cloudindex.store.locate import locate

ON_S3 = 5000


def core_ms(client: Client, search_many: Callable[..., object], queries: list[np.ndarray]) -> np.ndarray:
    """What a query costs this process, which is also the scheduler, and all workers together."""

    def clocks() -> np.ndarray:
        return np.array([time.process_time(), sum(client.run(time.process_time).values())])

    before = clocks()
    search_many(queries)
    return (clocks() - before) * 1000 / len(queries)


def held_bytes(path: str, client: Client | None, query: np.ndarray) -> float:
    """What an index that has been searched keeps in this process for each cloud, beside mapped files."""
    tracemalloc.start()
    index = cloudindex.open(path, executor=client)
    index.search(query)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return held / len(index)


def searching(client: Client, index: cloudindex.Index, queries: list[np.ndarray]) -> dict[str, float]:
    spread = cloudindex.open(snapshot_of(index).storage.name, executor=client)
    warm(index)
    times = medians({"local": index.search_many, "dask": spread.search_many}, [(queries,)] * 7)
    truth = index.search_many(queries, exact=True)
    found = recall(spread.search_many(queries), [true.distances[-1] for true in truth])
    same = spread.search_many(queries, exact=True) == truth
    single = np.median([timed(spread.search, query)[0] for query in queries[:30]])
    print(f"\nOn Dask: recall@10 {found:.4f}; exact answers equal the local ones: {same}; one search {single:.0f} ms.")
    costs = [[name, *core_ms(client, own.search_many, queries)] for name, own in [("local", index), ("Dask", spread)]]
    table(["Core ms a query", "Client and scheduler", "Workers"], costs)
    local, remote = (held_bytes(snapshot_of(index).storage.name, own, queries[0]) for own in (None, client))
    print(f"\nBytes held for a cloud, beside mapped files: {local:.0f} where it is searched, {remote:.0f} on a client.")
    return times


def on_dask(arguments: Namespace, index: cloudindex.Index, queries: list[np.ndarray]) -> None:
    def builder(**how: object) -> Callable[[], object]:
        return lambda: cloudindex.build(collection(arguments), arguments.scratch / "built", overwrite=True, **how)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=arguments.threads, threads_per_worker=1, memory_limit=0, **options)
    with cluster, Client(cluster) as client:
        jobs = {f"search_many, {len(queries)} queries": searching(client, index, queries)}
        if arguments.only != "search":
            builders = {"local": builder(threads=arguments.threads), "dask": builder(executor=client)}
            jobs["build"] = medians(builders, [()])
    rows = [[name, ms["local"] / 1000, ms["dask"] / 1000, ms["local"] / ms["dask"]] for name, ms in jobs.items()]
    table(["Job", "Local threads, s", "Dask workers, s", "Share of the local throughput"], rows)


def on_s3(index: cloudindex.Index, queries: list[np.ndarray]) -> None:
    with local_s3() as server:
        url = f"s3://{server.bucket}/index.zarr"
        cloudindex.build(((name, index[name]) for name in index.ids[:: max(len(index) // ON_S3, 1)]), url)
        costs = []

        def count(action: object) -> object:
            before = np.array([server.requests, server.bytes / 1e6])
            result = action()
            costs.append([server.requests, server.bytes / 1e6] - before)
            return result

        remote = count(lambda: cloudindex.open(url))
        count(lambda: remote.search(queries[0]))
        for query in queries[1 :: len(queries) // 10 + 1]:
            snapshot_of(remote).storage._caches.clear()
            count(lambda query=query: remote.search(query))
        rows = [
            ["open", *costs[0]],
            ["the first query", *costs[1]],
            ["a later query, nothing cached (median)", *np.median(costs[2:], axis=0)],
        ]
        table([f"On S3: {len(remote):,} clouds, {len(locate(url).segments())} segments", "Requests", "MB"], rows)


def run(arguments: Namespace) -> None:
    index, queries = index_and_queries(arguments)
    on_dask(arguments, index, list(queries.values()))
    if arguments.only != "search":
        on_s3(index, list(queries.values()))
