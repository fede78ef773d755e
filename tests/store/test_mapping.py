import gc
import mmap
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import cloudindex
from cloudindex.base.shapes import shapes
from cloudindex.collection import snapshot
from cloudindex.search.comparer import Comparer
from cloudindex.search.spatial.comparer import SpatialComparer
from cloudindex.store import mapping

PAGE = mmap.PAGESIZE


def test_requests_are_sorted_joined_by_page_and_cut_to_size(monkeypatch):
    calls = []
    monkeypatch.setattr(mapping, "_libc", SimpleNamespace(madvise=lambda start, size, _: calls.append((start, size))))
    mapping.request(np.array([9 * PAGE, PAGE + 50, 5 * PAGE, PAGE + 5]), np.array([mapping.REQUEST + 7, 10, 0, 10]))
    assert calls == [(PAGE, 60), (9 * PAGE, mapping.REQUEST), (9 * PAGE + mapping.REQUEST, 7)]


def test_a_cold_search_asks_for_its_winners_pages_and_finds_the_same(tmp_path, monkeypatch):
    (_, query), *clouds = shapes(80, 300, seed=0)
    expected = cloudindex.build(clouds, tmp_path / "index").search(query, 3)
    asked = set()
    monkeypatch.setattr(SpatialComparer, "kernels", Comparer.kernels)  # As when the pipeline meets a page fault.
    monkeypatch.setattr(snapshot, "is_cold", lambda addresses: True)
    monkeypatch.setattr(snapshot, "request", lambda starts, sizes: asked.update(zip(starts, sizes, strict=True)))
    index = cloudindex.open(tmp_path / "index")
    assert list(index.search(query, 3).ids) == list(expected.ids)
    for name in expected.ids:
        points = index._snapshot.record(index._snapshot.row_of[name])["points"]
        assert (points.ctypes.data, points.nbytes) in asked


def test_the_pipeline_notices_clouds_on_the_disk(tmp_path, monkeypatch):
    (_, query), *clouds = shapes(400, 2500, seed=0)
    expected = cloudindex.build(clouds, tmp_path / "index").search(query)
    gc.collect()  # Mapped pages cannot be dropped.
    index = cloudindex.open(tmp_path / "index")
    index.search(clouds[0][1], 1, among=index.ids[:3])
    for file in filter(Path.is_file, (tmp_path / "index").rglob("*") if hasattr(os, "posix_fadvise") else ()):
        with file.open("rb") as stream:
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    if not mapping.is_cold(index._snapshot.addresses("points")[-1:].tolist()):
        pytest.skip("this file system keeps its files in memory")
    asked = []
    monkeypatch.setattr(snapshot, "request", lambda starts, sizes: asked.extend(starts))
    assert index.search(query) == expected and len(asked) > 10
