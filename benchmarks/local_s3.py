"""A moto S3 server on loopback, for tests and benchmarks. It counts requests, and can make them fail."""

import logging
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from typing import Any
from unittest import mock

from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response


class Server:
    """`meddle(request, answer)` may stand in for the real reply, which `answer()` makes."""

    bucket = "clouds"

    def __init__(self) -> None:
        self._moto, self._lock = DomainDispatcherApplication(create_backend_app), threading.Lock()
        self.meddle: Callable[[Request, Callable[[], Response]], Response] | None = None
        self.requests = self.bytes = 0

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Any:
        def answer() -> Response:
            with self._lock:  # S3's conditional writes are atomic, and moto's are not.
                reply = Response.from_app(self._moto, environ, buffered=True)
                self.requests += 1
                self.bytes += len(reply.get_data())
            return reply

        return (self.meddle(Request(environ), answer) if self.meddle else answer())(environ, start_response)


@contextmanager
def local_s3() -> Iterator[Server]:
    """Run a server with one bucket, and point the environment at it, so that nothing looks for real credentials."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    http = make_server("127.0.0.1", 0, server, threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    variables = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{http.port}",
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": "dummy-secret",
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        # A request that is meant for any other host ends here too.
        **dict.fromkeys(("HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"), f"http://127.0.0.1:{http.port}"),
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    try:
        with mock.patch.dict(os.environ, variables, clear=True):
            connection = HTTPConnection("127.0.0.1", http.port)
            connection.request("PUT", f"/{server.bucket}")
            connection.getresponse().read()
            connection.close()
            yield server
    finally:
        http.shutdown()
