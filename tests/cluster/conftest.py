import uuid

import pytest
from distributed import Client, LocalCluster

from benchmarks.local_s3 import local_s3


@pytest.fixture(scope="module")
def server():
    """Also sets dummy credentials and the endpoint in the environment, which workers inherit."""
    with local_s3() as running:
        yield running


@pytest.fixture
def url(server):
    yield f"s3://{server.bucket}/{uuid.uuid4().hex}/index.zarr"
    server.meddle = None


@pytest.fixture(scope="module")
def client(server):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own
