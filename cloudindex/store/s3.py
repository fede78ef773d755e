"""A process's connection to S3.

Requests go through boto3, so that endpoints, regions and credentials mean what they mean to it. It also survives a
fork. Its own retries are off: they cover neither a reply that breaks off, nor a conflict of conditional writes.
"""

import base64
import hashlib
import io
import math
import os
import random
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from cloudindex.base.extras import import_extra

Result = TypeVar("Result")

REQUESTS = 32  # At a time.
TIMEOUT = 60.0
CONNECT_TIMEOUT = 10.0
PATIENCE = 30.0  # Seconds of retries. boto3's own last up to 15, and a single wait of the other AWS clients up to 20.
FIRST_WAIT = 0.1
LONGEST_WAIT = 8.0
LEAST_ATTEMPTS = 3
SINGLE_PUT = 1 << 31  # Bytes. S3 takes 5 GB in one request.
PART = 1 << 23  # Bytes of a larger file that are sent, and sent again, together. As in boto3.
PARTS_AT_A_TIME = 10  # Each is held in memory. As in boto3.
MOST_PARTS = 10_000  # S3's limit.
PASSING = {
    "RequestTimeout",
    "IncompleteBody",
    "BadDigest",
    "ConditionalRequestConflict",
    "OperationAborted",
    "ExpiredToken",
}
SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


def reply_of(error: Exception) -> tuple[int, str]:
    """The HTTP status and S3's code for a refused request, or 0 and nothing."""
    reply = getattr(error, "response", None)
    if not isinstance(reply, dict):
        return 0, ""
    return reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0), str(reply.get("Error", {}).get("Code", ""))


def cause(error: Exception) -> str:
    """What went wrong, without the server's message, which may quote credentials."""
    status, code = reply_of(error)
    text = f"the server answered {status} {code if code.isalpha() else ''}" if status else str(error).split("\n")[0]
    for name in SECRETS:
        text = text.replace(os.environ.get(name) or "\0", "...")
    return re.sub(r"//[^/@]*@", "//", text)[:300].rstrip(":. ")


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() in ("1", "true", "yes", "y", "on", "requester")


def _client() -> Any:
    """boto3's settings, and those variables of other S3 clients that it does not read itself."""
    session = import_extra("boto3", "An s3:// index").Session(region_name=os.environ.get("AWS_REGION") or None)
    botocore = import_extra("botocore", "An s3:// index")
    config = botocore.config.Config(
        read_timeout=TIMEOUT,
        connect_timeout=CONNECT_TIMEOUT,
        retries={"mode": "standard", "total_max_attempts": 1},
        max_pool_connections=2 * REQUESTS,
        parameter_validation=False,
        # Many servers that are not AWS's refuse boto3's checksums. Uploads carry Content-MD5 instead.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        signature_version=botocore.UNSIGNED if _is_set("AWS_SKIP_SIGNATURE") else None,
        s3={"addressing_style": "virtual"} if _is_set("AWS_VIRTUAL_HOSTED_STYLE_REQUEST") else None,
    )
    named = any(map(os.environ.get, ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")))
    return session.client("s3", endpoint_url=None if named else os.environ.get("AWS_ENDPOINT") or None, config=config)


class Connection:
    """The keys under a URL. A missing key raises FileNotFoundError, and other failures boto3's own errors."""

    def __init__(self, url: str) -> None:
        self.pool = ThreadPoolExecutor(REQUESTS, thread_name_prefix="cloudindex")
        self._client = _client()
        self._bucket, _, self._prefix = f"{url}/".removeprefix("s3://").partition("/")
        self._payer = {"RequestPayer": "requester"} if _is_set("AWS_REQUEST_PAYER") else {}
        encryption = {"ServerSideEncryption": "AWS_SERVER_SIDE_ENCRYPTION", "SSEKMSKeyId": "AWS_SSE_KMS_KEY_ID"}
        self._encryption = {option: os.environ[name] for option, name in encryption.items() if os.environ.get(name)}
        self._errors = import_extra("botocore.exceptions", "An s3:// index")
        self._has_answered = False

    def _may_pass(self, error: Exception) -> bool:
        status, code = reply_of(error)
        errors = self._errors
        broken = errors.HTTPClientError, errors.ConnectionError, errors.IncompleteReadError
        return isinstance(error, broken) or status in (408, 409, 429, 500, 502, 503, 504) or code in PASSING

    def _retried(self, request: Callable[[], Result]) -> Result:
        started = time.monotonic()
        attempt = 0
        while True:
            attempt += 1
            try:
                result = request()
                self._has_answered = True
                return result
            except Exception as error:
                status, code = reply_of(error)
                self._has_answered |= status > 0
                if code == "NoSuchKey" or (status == 404 and code != "NoSuchBucket"):
                    raise FileNotFoundError from None
                # A server that has never answered is more likely a wrong address than a busy one.
                is_patient = self._has_answered and code != "ExpiredToken" and time.monotonic() - started < PATIENCE
                if not self._may_pass(error) or (attempt >= LEAST_ATTEMPTS and not is_patient):
                    raise
            time.sleep(min(FIRST_WAIT * 2 ** (attempt - 1), LONGEST_WAIT) * random.SystemRandom().uniform(0.5, 1))

    def _call(self, operation: str, **options: Any) -> Any:
        return getattr(self._client, operation)(Bucket=self._bucket, **self._payer, **options)

    def get(self, key: str, span: tuple[int, int] | None = None) -> tuple[bytes, str]:
        """An object or those of its bytes that lie within a span, and its ETag."""

        def request() -> tuple[bytes, str]:
            options = {"Range": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
            try:
                reply = self._call("get_object", Key=self._prefix + key, **options)
            except self._errors.ClientError as error:
                if reply_of(error)[0] == 416:
                    return b"", ""
                raise
            with closing(reply["Body"]):
                return reply["Body"].read(), reply.get("ETag", "")

        return self._retried(request)

    def _checksum(self, body: io.BytesIO | io.BufferedReader) -> dict[str, str]:
        """Content-MD5, which Object Lock demands. Only AWS's directory buckets do not take it."""
        if self._bucket.endswith("--x-s3"):
            return {}
        digest = hashlib.file_digest(body, lambda: hashlib.md5(usedforsecurity=False)).digest()
        return {"ContentMD5": base64.b64encode(digest).decode()}

    def _send(self, operation: str, content: bytes | Path, **options: Any) -> Any:
        """Upload an object or a part of one."""

        def request() -> Any:
            with io.BytesIO(content) if isinstance(content, bytes) else content.open("rb") as body:
                checksum = self._checksum(body)
                body.seek(0)
                return self._call(operation, Body=body, **checksum, **options)

        return self._retried(request)

    def put(self, key: str, content: bytes | Path, **conditions: str) -> None:
        """Write an object from bytes or a file."""
        if isinstance(content, Path) and content.stat().st_size > SINGLE_PUT:
            self._put_in_parts(self._prefix + key, content)
        else:
            self._send("put_object", content, Key=self._prefix + key, **self._encryption, **conditions)

    def _put_in_parts(self, full_key: str, path: Path) -> None:
        """A multipart upload, in which each part is retried by itself."""
        size = path.stat().st_size
        part_size = max(PART, math.ceil(size / MOST_PARTS))
        started = self._retried(lambda: self._call("create_multipart_upload", Key=full_key, **self._encryption))
        upload = {"Key": full_key, "UploadId": started["UploadId"]}

        def send_part(number: int) -> dict[str, Any]:
            with path.open("rb") as file:
                file.seek((number - 1) * part_size)
                reply = self._send("upload_part", file.read(part_size), PartNumber=number, **upload)
            return {"PartNumber": number, "ETag": reply["ETag"]}

        try:
            # Not the connection's pool, whose threads may all be waiting here.
            with ThreadPoolExecutor(PARTS_AT_A_TIME, thread_name_prefix="cloudindex") as pool:
                parts = list(pool.map(send_part, range(1, math.ceil(size / part_size) + 1)))
            self._complete(upload, parts)
        except BaseException:
            with suppress(Exception):  # S3 keeps and bills the parts of an upload that is left open.
                self._call("abort_multipart_upload", **upload)
            raise

    def _complete(self, upload: dict[str, str], parts: list[dict[str, Any]]) -> None:
        try:
            self._retried(lambda: self._call("complete_multipart_upload", MultipartUpload={"Parts": parts}, **upload))
        except FileNotFoundError:
            # A retry finds no upload if the first attempt arrived and its reply did not. The object is there then.
            self._retried(lambda: self._call("head_object", Key=upload["Key"]))

    def delete(self, key: str) -> None:
        """Delete an object."""
        self._retried(lambda: self._call("delete_object", Key=self._prefix + key))

    def sizes(self, folder: str, deep: bool) -> dict[str, int]:
        """The size of each object, by its key within a folder that ends in `/`. Unless `deep`, subfolders have 0."""
        prefix = self._prefix + folder
        found = dict[str, int]()
        options = {"Prefix": prefix} | ({} if deep else {"Delimiter": "/"})
        while True:
            page = self._retried(lambda: self._call("list_objects_v2", **options))
            found |= {entry["Key"].removeprefix(prefix): entry["Size"] for entry in page.get("Contents", [])}
            found |= {entry["Prefix"].removeprefix(prefix): 0 for entry in page.get("CommonPrefixes", [])}
            if not page.get("IsTruncated"):
                return found
            options["ContinuationToken"] = page["NextContinuationToken"]
