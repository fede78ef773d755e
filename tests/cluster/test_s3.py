"""S3 as it is deployed: busy, private, public, elsewhere. Every request ends at the server on loopback."""

import base64
import hashlib
import io
import itertools
import json
import os
import pickle
import random
import threading
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import boto3
import pytest
from botocore.exceptions import ClientError
from obstore.store import S3Store
from werkzeug.wrappers import Response

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.index import snapshot_of
from cloudindex.indexing import write
from cloudindex.store import s3
from cloudindex.store.locate import locate
from tests.reference import as_contents, blobs, contents


def refusal(status, code, **headers):
    return Response(f"<Error><Code>{code}</Code></Error>", status, headers)


def signatures_at(server):
    seen = []
    server.meddle = lambda request, answer: seen.append(request.headers.get("Authorization", "")) or answer()
    return seen


@pytest.fixture
def clock(monkeypatch):
    """Retries wait on this one, which takes no time."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(s3, "time", clock)
    return clock


@pytest.fixture
def profile(tmp_path, monkeypatch):
    def use(text, *, without):
        (tmp_path / "config").write_text(f"[profile own]\n{text}\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_PROFILE", "own")
        for name in without:
            monkeypatch.delenv(name)

    return use


def test_a_slow_down_of_twenty_seconds_is_waited_out_but_not_a_lasting_one(url, server, clock):
    cloudindex.build(blobs("a"), url)
    server.meddle = lambda request, answer: answer() if clock.now > 20 else refusal(503, "SlowDown")
    assert cloudindex.open(url).ids == ["a"]
    server.meddle = lambda request, answer: refusal(503, "SlowDown")
    with pytest.raises(CloudIndexError, match="503 SlowDown"):
        cloudindex.open(url)
    assert clock.now < 70


@pytest.mark.parametrize(
    ("key", "status", "code"),
    [("points/c.0.0.0", 400, "RequestTimeout"), ("index.zarr/zarr.json", 409, "ConditionalRequestConflict")],
)
def test_a_refusal_that_passes_does_not_fail_a_build(url, server, clock, key, status, code):
    numbers = itertools.count()

    def refuse(request, answer):
        if request.method == "PUT" and request.path.endswith(key) and next(numbers) < 2:
            request.get_data()
            return refusal(status, code)
        return answer()

    server.meddle = refuse
    assert contents(cloudindex.build(blobs("ab"), url)) == as_contents(blobs("ab")) and next(numbers) == 3


def test_a_reply_that_breaks_off_is_asked_for_again(url, server, clock):
    cloudindex.build(blobs("ab"), url)
    seen = set()

    def break_off(request, answer):
        reply = answer()
        if request.path not in seen:
            seen.add(request.path)
            reply.response = [reply.get_data()[:-3]]
        return reply

    server.meddle = break_off
    assert contents(cloudindex.open(url)) == as_contents(blobs("ab"))


def test_a_profile_gives_the_endpoint_and_the_keys(url, server, profile):
    text = (
        f"endpoint_url = {os.environ['AWS_ENDPOINT_URL']}\naws_access_key_id = own-key\naws_secret_access_key = dummy"
    )
    profile(text, without=["AWS_ENDPOINT_URL", *s3.SECRETS[:2]])
    seen = signatures_at(server)
    assert cloudindex.build(blobs("a"), url).ids == ["a"] and all("own-key" in signature for signature in seen)


def test_a_profile_gives_the_region_beside_keys_from_the_environment(url, server, profile):
    profile("region = eu-north-1", without=["AWS_REGION"])
    seen = signatures_at(server)
    cloudindex.build(blobs("a"), url)
    assert all("dummy-key-id" in signature and "/eu-north-1/" in signature for signature in seen)


def test_temporary_credentials_are_not_used_once_they_have_expired(url, server, profile, tmp_path):
    def issue(name, seconds):
        expiry = (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()
        keys = {"AccessKeyId": name, "SecretAccessKey": "dummy", "SessionToken": "dummy", "Expiration": expiry}
        (tmp_path / "keys.json").write_text(json.dumps({"Version": 1} | keys))

    cloudindex.build(blobs("a"), url)
    profile(f"credential_process = cat {tmp_path / 'keys.json'}", without=s3.SECRETS[:2])
    issue("old-key", 60)
    index = cloudindex.open(url)
    issue("new-key", 3600)
    seen = signatures_at(server)
    assert contents(index) == as_contents(blobs("a")) and seen and all("new-key" in signature for signature in seen)


def test_a_bucket_in_another_region(url, server):
    def redirect(request, answer):
        if "/ap-south-1/" in request.headers["Authorization"]:
            return answer()
        request.get_data()
        return refusal(301, "PermanentRedirect", **{"x-amz-bucket-region": "ap-south-1"})

    server.meddle = redirect
    cloudindex.build(blobs("ab"), url)
    assert contents(cloudindex.open(url)) == as_contents(blobs("ab"))


def test_a_public_bucket_that_forbids_listing(url, server, monkeypatch):
    clouds = blobs("abc")
    cloudindex.build(clouds, url)
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")

    def public(request, answer):
        if request.method != "GET" or "list-type" in request.args or "Authorization" in request.headers:
            return refusal(403, "AccessDenied")
        request.environ["HTTP_AUTHORIZATION"] = "AWS4-HMAC-SHA256 Credential=any/20260101/us-east-1/s3/aws4_request"
        return answer()

    server.meddle = public
    index = cloudindex.open(url)
    assert index.search(clouds["b"], 1).ids == ["b"]
    index.verify()


def store_at(url):
    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    return S3Store(bucket, prefix=prefix, client_options={"allow_http": True})


@pytest.mark.parametrize("folder", ["my%20index", "my index", "a+b=[1]~", "größe", "50%25", "9%", "run#1", "a?b=c"])
def test_a_url_names_its_keys_letter_for_letter(url, folder):
    cloudindex.build(blobs("a"), f"{url}/{folder}")
    assert b"segment-" in bytes(store_at(f"{url}/{folder}").get("zarr.json").bytes())
    assert cloudindex.open(f"{url}/{folder}").ids == ["a"]


@pytest.mark.parametrize(("given", "stored"), [("my%20index", "my index"), ("%2520%23", "%20#")])
@pytest.mark.parametrize("missing", [404, 403])
def test_an_index_at_the_decoded_url_opens_and_changes_there(url, server, caplog, given, stored, missing):
    cloudindex.build(blobs("a"), f"{url}/{stored}")

    def hide_missing_keys(request, answer):
        reply = answer()
        return refusal(403, "AccessDenied") if reply.status_code == 404 and missing == 403 else reply

    server.meddle = hide_missing_keys
    index = cloudindex.open(f"{url}/{given}")
    assert f"{url}/{stored} is used" in caplog.text
    index.add(blobs("b"))
    assert pickle.loads(pickle.dumps(index)).ids == cloudindex.open(f"{url}/{stored}").ids == ["a", "b"]
    assert locate(f"{url}/{given}", building=True).name == f"{url}/{given}"


def test_an_index_at_the_url_itself_wins(url):
    cloudindex.build(blobs("a"), f"{url}/x%41")
    cloudindex.build(blobs("b"), f"{url}/xA")
    assert cloudindex.open(f"{url}/x%41").ids == ["a"]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("s3://key:hush@clouds/a", "Credentials"),
        ("s3://key:hush/hush@clouds/a", "Credentials"),
        ("s3://clouds/a?X-Amz-Signature=hush", "Credentials"),
        ("s3://clouds#1/a", "bucket name"),
    ],
)
def test_urls_that_are_refused(server, path, message):
    with pytest.raises(CloudIndexError, match=message) as caught:
        cloudindex.open(path)
    assert "hush" not in str(caught.value)


@pytest.fixture
def large_file(tmp_path, monkeypatch):
    """It goes in three parts."""
    monkeypatch.setattr(s3, "SINGLE_PUT", 2000)
    monkeypatch.setattr(s3, "PART", 1000)
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1000)
    (tmp_path / "large").write_bytes(random.Random(0).randbytes(2500))
    return tmp_path / "large"


def test_every_upload_has_an_md5_and_no_newer_checksum(url, server, large_file):
    uploads = []

    def object_lock(request, answer):
        if request.method == "PUT":
            body = request.get_data()
            request.environ["wsgi.input"] = io.BytesIO(body)
            is_right = request.headers.get("Content-MD5") == base64.b64encode(hashlib.md5(body).digest()).decode()
            if not is_right or any("checksum" in name.lower() for name, _ in request.headers):
                return refusal(400, "InvalidRequest")
            uploads.append(request.args.get("partNumber"))
        return answer()

    server.meddle = object_lock
    assert contents(cloudindex.build(blobs("ab"), url)) == as_contents(blobs("ab"))
    s3.Connection(url).put("large", large_file)
    assert {None, "1", "2", "3"} <= set(uploads)


def test_only_the_part_that_failed_is_sent_again(url, server, clock, large_file):
    sent = []

    def refuse_once(request, answer):
        sent.append(request.args.get("partNumber") or request.method)
        if request.args.get("partNumber") == "2" and sent.count("2") == 1:
            request.get_data()
            return refusal(503, "SlowDown")
        return answer()

    server.meddle = refuse_once
    s3.Connection(url).put("large", large_file)
    assert sorted(sent) == ["1", "2", "2", "3", "POST", "POST"]
    assert bytes(store_at(url).get("large").bytes()) == large_file.read_bytes()


def test_an_upload_whose_last_reply_is_lost_succeeds(url, server, clock, large_file):
    replies = [refusal(404, "NoSuchUpload"), refusal(503, "SlowDown")]

    def lose_reply(request, answer):
        if request.method != "POST" or "uploadId" not in request.args:
            return answer()
        if len(replies) == 2:
            answer()
        return replies.pop()

    server.meddle = lose_reply
    s3.Connection(url).put("large", large_file)
    assert not replies and bytes(store_at(url).get("large").bytes()) == large_file.read_bytes()


def test_an_upload_that_fails_leaves_no_parts(url, server, large_file):
    def refuse(request, answer):
        if request.args.get("partNumber") == "2":
            request.get_data()
            return refusal(403, "AccessDenied")
        return answer()

    server.meddle = refuse
    with pytest.raises(ClientError, match="AccessDenied"):
        s3.Connection(url).put("large", large_file)
    assert not boto3.client("s3").list_multipart_uploads(Bucket=server.bucket).get("Uploads")


def test_missing_and_short_files_are_named(url):
    index = cloudindex.build(blobs("ab"), url)
    store, key = (
        S3Store.from_url(url, client_options={"allow_http": True}),
        f"{snapshot_of(index).segments[0].name}/points/c.0.0.0",
    )
    store.put(key, b"short")
    for call in index.verify, lambda: cloudindex.open(url)["b"]:
        with pytest.raises(CloudIndexError, match="damaged.*points"):
            call()
    store.delete(key)
    with pytest.raises(CloudIndexError, match="points/c.0.0.0 is missing"):
        index.verify()
    with pytest.raises(CloudIndexError, match="NoSuchBucket"):
        cloudindex.build(blobs("a"), "s3://absent/index.zarr")


def test_segments_are_opened_together(url, server, monkeypatch):
    monkeypatch.setattr(write, "SEGMENT_CLOUDS", 1)
    cloudindex.build(blobs(range(6)), url)
    meeting, before = threading.Barrier(6, timeout=20), server.requests

    def wait_for_all(request, answer):
        if "segment-" in request.path:
            meeting.wait()
        return answer()

    server.meddle = wait_for_all
    assert len(cloudindex.open(url)) == 6 and server.requests - before == 1 + 6


def test_neighbours_take_and_a_merge(url, path):
    local = cloudindex.build(blobs(range(70)), path)
    remote = cloudindex.build(local, url)
    graph = remote.neighbours(["3", "60"], 4, exact=True)
    assert graph.ids.tolist() == local.neighbours(["3", "60"], 4, exact=True).ids.tolist()
    assert (remote.take(graph.ids, 8) == local.take(graph.ids, 8)).all()
    assert contents(cloudindex.build(url, path, overwrite=True)) == contents(local)
