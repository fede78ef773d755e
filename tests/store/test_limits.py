"""Indexes that are too large to map, and processes that run out of things."""

import errno
import os
import subprocess
import sys

import google_crc32c
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.base import system
from cloudindex.base.options import thread_count
from cloudindex.base.system import cpu_quota
from cloudindex.index import snapshot_of
from cloudindex.indexing import write
from cloudindex.kernels.crc import crc32c
from cloudindex.store import folder, mapping
from tests.reference import as_contents, assert_top, blobs, contents, environment


@pytest.mark.parametrize("dimension", [3, 6])
def test_more_segments_than_there_are_maps_for(path, monkeypatch, dimension):
    monkeypatch.setattr(write, "SEGMENT_CLOUDS", 2)
    limit = len(mapping._sizes) + 40
    monkeypatch.setattr(mapping, "_most_maps", lambda: limit)
    clouds = blobs(range(23), dimension=dimension) | blobs(["large"], points=2100, dimension=dimension)
    cloudindex.build(clouds, path)
    index, query = cloudindex.open(path), clouds["3"] + np.float32(0.01)
    assert len(snapshot_of(index).segments) == 12 and len(mapping._sizes) <= limit
    assert not any(segment.mapped for segment in snapshot_of(index).segments)
    for exact in False, True:
        assert_top(index.search(query, 3, exact=exact), clouds, query, 3)
    index.verify()
    stale = cloudindex.open(path)
    monkeypatch.setattr(write, "SEGMENT_CLOUDS", 100)
    index.compact()
    assert contents(index) == as_contents(clouds) and snapshot_of(index).segments[0].mapped
    with pytest.raises(CloudIndexError, match="deleted since it was opened"):
        stale.search(query)


@pytest.mark.parametrize(("number", "remedy"), [(errno.ENOMEM, "max_map_count"), (errno.EMFILE, "ulimit -n")])
def test_running_out_is_not_damage(path, monkeypatch, number, remedy):
    index = cloudindex.build(blobs("ab"), path)

    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(folder, "map_file", refuse)
    for call in lambda: cloudindex.open(path), index.verify, lambda: index.add(blobs("c")):
        with pytest.raises(CloudIndexError, match=remedy) as caught:
            call()
        assert "damaged" not in str(caught.value) and "overwrite" not in str(caught.value)
    monkeypatch.undo()
    assert contents(cloudindex.open(path)) == as_contents(blobs("ab"))


@given(st.binary(max_size=70), st.integers(0, 2**32 - 1))
def test_our_checksum_is_the_librarys(content, start):
    assert crc32c(content, start) == google_crc32c.extend(start, content)
    assert crc32c(b"123456789", 0) == 0xE3069283


def test_google_crc32c_without_its_compiled_part(path, tmp_path):
    cloudindex.build(blobs("ab"), path)
    code = "import sys; sys.modules['google_crc32c._crc32c'] = None; import cloudindex, google_crc32c; "
    code += "assert google_crc32c.implementation == 'python'; index = cloudindex.open(sys.argv[1]); index.verify(); "
    code += "index.add({'c': index['a']})"
    subprocess.run([sys.executable, "-c", code, path], env=environment(), check=True)
    cloudindex.open(path).verify()
    assert cloudindex.open(path).ids == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("0::/pod/own", {"pod/cpu.max": "150000 100000", "pod/own/cpu.max": "400000 100000"}, 1.5),
        (
            "4:cpu,cpuacct:/docker/1f",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("4:cpuacct,cpu:/", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
        ("nonsense", {}, np.inf),
    ],
)
def test_cpu_quotas(tmp_path, groups, files, cores, monkeypatch):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == cores
    monkeypatch.setattr(system, "cpu_quota", lambda: cores)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    assert thread_count(None) == np.ceil(min(cores, 96)) and thread_count(7) == 7


def test_releasing_pages_loses_nothing(path):
    index = cloudindex.build(blobs("ab", points=3000), path)
    before, own = contents(index), np.ones(1 << 20, np.uint8)
    snapshot_of(index).segments[0].release_pages()
    mapping.release_pages(own)
    assert contents(index) == before and own.all()
