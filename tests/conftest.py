import pytest
from hypothesis import HealthCheck, settings

import cloudindex
from cloudindex.base.shapes import shapes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def clouds():
    return dict(shapes(120, 300, seed=3))


@pytest.fixture(scope="session")
def queries():
    return [points for _, points in shapes(6, 280, seed=4)]


@pytest.fixture(scope="session")
def index(clouds, tmp_path_factory):
    """Shared, so never changed."""
    return cloudindex.build(clouds, tmp_path_factory.mktemp("index") / "shapes.zarr")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "index.zarr"
