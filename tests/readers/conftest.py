import pytest

from cloudindex import read_cloud


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content)
        return read_cloud(tmp_path / name, **options)

    return read
