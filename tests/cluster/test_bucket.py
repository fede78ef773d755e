import itertools
import multiprocessing
import os
import pickle
import time

import numpy as np
import pytest
import zarr
from obstore.store import S3Store
from werkzeug.wrappers import Response

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.index import snapshot_of
from cloudindex.store import bucket, s3, transaction
from tests.reference import as_contents, assert_top, blobs, contents


def is_commit(request):
    return request.method == "PUT" and request.path.endswith("index.zarr/zarr.json")


@pytest.mark.parametrize("dimension", [3, 6])
def test_life_in_a_bucket(url, dimension, monkeypatch):
    clouds = blobs(range(12), points=50, dimension=dimension) | blobs(["large"], points=2100, dimension=dimension)
    index = cloudindex.build(clouds, url)
    with pytest.raises(CloudIndexError, match="overwrite"):
        cloudindex.build(clouds, url)
    reader, query = cloudindex.open(url), clouds["3"] + np.float32(0.01)
    index.remove("3")
    index.compact()
    index.verify()
    assert_top(reader.search(query, 3), clouds, query, 3)
    del clouds["3"]
    assert_top(pickle.loads(pickle.dumps(index)).search(query, 3, exact=True), clouds, query, 3)
    monkeypatch.setattr(transaction, "GRACE", 0)
    index.remove([])
    (segment,) = snapshot_of(index).storage.segments()
    root = zarr.open_group(
        zarr.storage.ObjectStore(S3Store.from_url(url, client_options={"allow_http": True}), read_only=True), mode="r"
    )
    assert root[f"{segment}/counts"][:].tolist() == [len(points) for points in clouds.values()]


def test_an_aligned_search_in_a_bucket(url, index, clouds, queries):
    cloudindex.build(clouds, url)
    assert cloudindex.open(url).search(queries[0], 3, align="rigid") == index.search(queries[0], 3, align="rigid")
    half, options = clouds["chair/0000"][clouds["chair/0000"][:, 0] > 0], {"align": "upright", "direction": "forward"}
    assert cloudindex.open(url).search(half + 3, 1, **options).ids == ["chair/0000"]
    assert cloudindex.open(url).identify(half + 3, 1, align="upright").ids == ["chair/0000"]
    for options in {"exact": True}, {"align": "upright", "among": "chair/*"}:
        remote, local = (own.search(half, 1, max_distance=0.05, **options) for own in (cloudindex.open(url), index))
        assert remote.ids == local.ids and remote.overlaps.tolist() == local.overlaps.tolist() == [1]


def test_only_candidates_are_read_into_a_bounded_cache(url, server, clouds, queries, monkeypatch):
    cloudindex.build(clouds | {f"far{n}": np.tile(queries[0], (6, 1)) + 9 for n in range(300)}, url)
    index, before = cloudindex.open(url), server.bytes
    assert_top(index.search(queries[0], 3), clouds, queries[0], 3)
    assert server.bytes - before < snapshot_of(index).segments[0].size / 3
    before = server.requests
    index.search(queries[0], 3)
    assert server.requests == before
    monkeypatch.setattr(bucket, "CACHE_BYTES", 20_000)
    assert_top(index.search(queries[1], 3), clouds, queries[1], 3)
    assert 0 < snapshot_of(index).storage._caches[os.getpid()].size <= 20_000


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_process_reads_and_writes_by_the_same_rules(url, server, monkeypatch):
    monkeypatch.setenv("AWS_REQUEST_PAYER", "true")
    clouds, url, payers = blobs("abc"), url.replace("index", "my%20index"), set()
    server.meddle = lambda request, answer: payers.add(request.headers.get("X-Amz-Request-Payer")) or answer()
    index, context = cloudindex.build(clouds, url), multiprocessing.get_context("fork")
    index.search(clouds["a"], 1, among="a")
    ours, theirs = context.Pipe()

    def child():
        found = [own.search(clouds["b"]) for own in (index, pickle.loads(pickle.dumps(index)))]
        index.remove("a")
        theirs.send(found)

    process = context.Process(target=child)
    process.start()
    try:
        assert ours.poll(60)
    finally:
        process.kill()
        process.join()
    found = ours.recv()
    assert found == [index.search(clouds["b"])] * 2 and found[0][0] == ("b", 0)
    assert cloudindex.open(url).ids == ["b", "c"] and payers == {"requester"}


@pytest.mark.parametrize("moment", ["upload", "commit"])
def test_of_two_racing_writers_one_fails_cleanly(url, server, moment):
    first, second = cloudindex.build(blobs("a"), url), cloudindex.open(url)

    def overtake(request, answer):
        if is_commit(request) or (moment == "upload" and request.method == "PUT" and request.path.count("/") == 5):
            server.meddle = None
            second.add(blobs("c"))
        return answer()

    server.meddle = overtake
    with pytest.raises(CloudIndexError, match="Another writer"):
        first.add(blobs("b"))
    assert cloudindex.open(url).ids == ["a", "c"]
    assert len(snapshot_of(first).storage.segments()) == 2
    first.add(blobs("b"))
    assert first.ids == ["a", "c", "b"]


def test_failed_slow_and_lost_replies_are_retried(url, server, monkeypatch):
    monkeypatch.setattr(s3, "TIMEOUT", 3)
    seen, numbers = set(), itertools.count()

    def unreliable(request, answer):
        first_try = (key := (request.method, request.full_path, request.headers.get("Range"))) not in seen
        seen.add(key)
        if first_try and is_commit(request):
            answer()
        elif not first_try:
            return answer()
        elif next(numbers) == 5:
            time.sleep(3.2)
        return Response(status=503)

    server.meddle = unreliable
    cloudindex.build(blobs("ab"), url)
    assert contents(cloudindex.open(url)) == as_contents(blobs("ab"))


@pytest.mark.parametrize(("failing", "status"), [("points", 403), ("commit", 500)])
def test_lasting_failures_commit_nothing_and_print_no_credentials(url, server, failing, status, monkeypatch):
    monkeypatch.setattr(s3, "PATIENCE", 0)
    index = cloudindex.build(blobs("a"), url)
    secrets = [os.environ[name] for name in s3.SECRETS[:2]]

    def refuse(request, answer):
        hit = is_commit(request) if failing == "commit" else request.method == "PUT" and failing in request.path
        return Response(f"<Error><Code>Refused</Code>{secrets}</Error>", status) if hit else answer()

    server.meddle = refuse
    with pytest.raises(CloudIndexError, match="request to s3://.* failed.*Refused") as caught:
        index.add(blobs("b"))
    server.meddle = None
    assert cloudindex.open(url).ids == ["a"]
    index.add(blobs("b"))
    index.verify()
    kept = str(caught.value).encode() + pickle.dumps(index) + snapshot_of(index).storage.read("zarr.json")
    assert not any(secret.encode() in kept for secret in secrets)
