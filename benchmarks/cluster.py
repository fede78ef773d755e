"""One-thread Dask workers against as many local threads, and what a query costs on S3."""

from argparse import Namespace

import numpy as np
from distributed import Client, LocalCluster

import cloudindex
from benchmarks.common import collection, index_and_queries, medians, table, timed, warm
from cloudindex.index import snapshot_of
from cloudindex.store.locate import locate
from tools.local_s3 import local_s3

ON_S3 = 5000


def on_dask(arguments: Namespace, index: cloudindex.Index, queries: list[np.ndarray]) -> None:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with (
        LocalCluster(n_workers=arguments.threads, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        spread = cloudindex.open(snapshot_of(index).place.name, executor=client)
        warm(index)
        searches = medians({"local": index.search_many, "dask": spread.search_many}, [(queries * 3,)] * 3)
        truth = index.search_many(queries, exact=True)
        recall = np.mean(
            [
                found.distances <= true.distances[-1]
                for found, true in zip(spread.search_many(queries), truth, strict=True)
            ]
        )
        same, single = (
            spread.search_many(queries, exact=True) == truth,
            np.median([timed(spread.search, query)[0] for query in queries[:30]]),
        )

        def builder(**how: object) -> object:
            return lambda: cloudindex.build(collection(arguments), arguments.scratch / "built", overwrite=True, **how)

        jobs = {f"search_many, {3 * len(queries)} queries": searches}
        if arguments.only != "search":
            jobs["build"] = medians(
                {"local": builder(threads=arguments.threads), "dask": builder(executor=client)}, [()]
            )
    rows = [
        [name, times["local"] / 1000, times["dask"] / 1000, times["local"] / times["dask"]]
        for name, times in jobs.items()
    ]
    table(["Job", "Local threads, s", "Dask workers, s", "Share of the local throughput"], rows)
    print(
        f"\nOn Dask: recall@10 {recall:.4f}, exact answers equal to the local ones: {same}, "
        f"a single search {single:.0f} ms."
    )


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
            snapshot_of(remote).place._caches.clear()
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
