import json
import os
import signal

import numpy as np
import pytest
from distributed import Client, LocalCluster, Status

import cloudindex
from cloudindex.base.shapes import shapes
from cloudindex.cli.main import main
from cloudindex.cluster import tasks
from cloudindex.index import snapshot_of
from tests.reference import as_contents, assert_posed, assert_top, blobs, contents, save_all


@pytest.fixture(scope="module")
def many():
    return dict(shapes(600, 200, seed=6))


@pytest.fixture(scope="module")
def folder(many, tmp_path_factory):
    return save_all(many, tmp_path_factory.mktemp("many"))


@pytest.fixture(scope="module")
def both(client, folder, queries, tmp_path_factory):
    """One index, on the cluster and locally."""
    scratch = tmp_path_factory.mktemp("cluster")
    cloudindex.build(blobs(range(99), points=200), scratch / "warm").search(
        queries[0], exact=True
    )  # Compiles for the workers.
    cloudindex.register(queries[0], queries[1])
    spread = cloudindex.build(folder, scratch / "index", executor=client)
    spread.remove(["car/0003", "table/0060"])
    return spread, cloudindex.open(scratch / "index")


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def test_answers_equal_the_local_ones(both, queries):
    spread, local = both
    assert len(snapshot_of(local).segments) >= 4
    for options in (
        {},
        {"among": "c*", "direction": "forward"},
        {"among": ["mug/0001"]},
        {"among": []},
        {"max_distance": 0.1},
    ):
        assert spread.search_many(queries, exact=True, **options) == local.search_many(queries, exact=True, **options)
    assert spread.search(queries[0]) == local.search(queries[0], exact=True)
    assert spread.search(queries[0], 1, align="rigid") == local.search(queries[0], 1, align="rigid")
    assert cloudindex.evaluate(spread, count=12).recall >= 0.99
    pairs = local.duplicates(0.16)
    assert len(pairs) > 10 and spread.duplicates(0.16) == pairs


def test_a_task_that_runs_twice_does_no_harm(client, both, tmp_path, path, monkeypatch):
    submit = tasks.submit
    monkeypatch.setattr(tasks, "submit", lambda *arguments: submit(*arguments).result() and submit(*arguments))
    index = cloudindex.build(save_all(blobs("abc"), tmp_path / "first"), path, executor=client)
    index.add(save_all(blobs("de"), tmp_path / "second"))
    assert contents(index) == as_contents(blobs("abc") | blobs("de"))
    assert {folder.name for folder in path.glob("segment-*")} == snapshot_of(index).manifest.groups


def test_a_cluster_on_a_bucket_from_the_command_line(client, both, url, tmp_path, capsys):
    clouds = blobs("abcdef")
    data = save_all(clouds, tmp_path / "data")
    for arguments in (["build", data, url], ["search", url, data / "c.npy", "-k", 2]):
        with pytest.raises(SystemExit, match="0"):
            main([*map(str, arguments), "--json", "--scheduler", client.scheduler.address])
        printed = json.loads(capsys.readouterr().out)
    assert printed[0]["matches"][0] == {"id": "c", "distance": 0}
    assert_top(cloudindex.open(url).search(clouds["a"]), clouds, clouds["a"], 10)


def test_errors_come_back_as_they_are(client, both, tmp_path, path):
    data = save_all(blobs("ab") | {"c": np.ones((2, 2))}, tmp_path / "data")
    with pytest.raises(ValueError, match="c.npy has 2 columns"):
        cloudindex.build(data, path, executor=client, strict=True)
    with pytest.raises(ValueError, match="distributed.Client"):
        cloudindex.build(data, path, executor="tcp://127.0.0.1:1")


def test_a_killed_worker_changes_no_result(client, both, many, folder, queries, path, monkeypatch):
    kills = []

    def kill_once(done, total):
        if done and not kills:
            kills.append(kill_a_worker(client))

    assert contents(cloudindex.build(folder, path, executor=client, progress=kill_once)) == as_contents(many)
    client.wait_for_workers(2, timeout=60)
    submit, sent, undisturbed = tasks.submit, [], both[0].search_many(queries, 3)

    def kill_in_mid_search(*arguments, **keywords):
        sent.append(submit(*arguments, **keywords))
        if len(sent) == 5:
            kills.append(kill_a_worker(client))
        return sent[-1]

    monkeypatch.setattr(tasks, "submit", kill_in_mid_search)
    assert both[0].search_many(queries, 3) == undisturbed == both[1].search_many(queries, 3, exact=True)
    assert len(kills) == 2
    client.wait_for_workers(2, timeout=60)


def test_a_paused_worker_counts_as_gone(client, both, queries, monkeypatch):
    (spread, local), submit, everyone = both, tasks.submit, sorted(client.nthreads())

    def set_status(name, dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False  # Or else Dask would set it back.
        dask_worker.status = Status[name]

    def pause_in_mid_search(*arguments, **keywords):
        client.run(set_status, "paused", workers=everyone[:1])
        return submit(*arguments, **keywords)

    monkeypatch.setattr(tasks, "submit", pause_in_mid_search)
    try:
        for _ in range(2):
            assert spread.search(queries[0], exact=True) == local.search(queries[0], exact=True)
        client.run(set_status, "paused")
        monkeypatch.setattr(tasks, "PATIENCE", 0.5)
        with pytest.raises(cloudindex.CloudIndexError, match="paused all its workers"):
            spread.search(queries[0])
    finally:
        client.run(set_status, "running")


def test_workers_with_another_version_are_refused(client, both, folder, queries, path):
    def set_version(version):
        import cloudindex

        cloudindex.__version__ = version

    client.run(set_version, "0.0.1", workers=sorted(client.nthreads())[:1])
    try:
        for call in lambda: both[0].search(queries[0]), lambda: cloudindex.build(folder, path, executor=client):
            with pytest.raises(
                cloudindex.CloudIndexError, match=f"0.0.1, but the client has cloudindex {cloudindex.__version__}"
            ):
                call()
    finally:
        client.run(set_version, cloudindex.__version__)


def test_an_adaptive_cluster_starts_a_worker_that_maps_no_more_than_fits(both, path):
    def mapped_bytes():
        from cloudindex.store.mapping import _sizes

        return sum(_sizes.values())

    clouds = blobs(range(500), points=8000)
    local, query = cloudindex.build(clouds, path), clouds["7"][:2000]
    expected = [local.search(query, 3, exact=exact) for exact in (False, True)]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, memory_limit="900MB", **options) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=600)
        with Client(cluster, set_as_default=False) as client:
            spread = cloudindex.open(path, executor=client)
            assert [spread.search(query, 3, exact=exact) for exact in (False, True)] == expected
            (size,) = client.run(mapped_bytes).values()
    assert size < snapshot_of(local).segments[0].size / 10


def test_neighbours_radii_and_lists_for_each_query(both, queries):
    spread, local = both
    ids = local.ids[::50]
    among = [local.ids[start::7] for start in range(len(ids))]
    for options in {"among": among, "exact": True}, {"radius": 0.25, "k": None}, {"radius": 0.25, "k": 3}:
        ours, theirs = spread.neighbours(ids, **options), local.neighbours(ids, **options)
        assert ours.positions.tolist() == theirs.positions.tolist() and (theirs.positions >= 0).sum() > len(ids)
    options = {"exclude": [["c*"], None], "exact": True}
    assert (spread.search_many(queries[:2], **options).ids == local.search_many(queries[:2], **options).ids).all()
    (matches,) = spread.neighbours(ids[0], 2, align="rigid", among=ids)
    assert ids[0] not in matches.ids
    assert_posed(matches, local, local[ids[0]])


def test_a_sync_on_the_cluster_into_a_bucket(client, url, tmp_path):
    index = cloudindex.build(folder := save_all(blobs("abcdef"), tmp_path), url, executor=client)
    before = cloudindex.open(url)
    (save_all(blobs("bg", 1), folder) / "a.npy").unlink()
    assert vars(index.sync()) == {"added": ["g"], "replaced": ["b"], "removed": ["a"]}
    index.compact()
    index = cloudindex.open(url)
    index.verify()
    assert not index.sync() and contents(index) == contents(cloudindex.build(folder, tmp_path / "fresh"))
    assert (before.path_of("a"), index.path_of("g")) == (folder / "a.npy", folder / "g.npy")
