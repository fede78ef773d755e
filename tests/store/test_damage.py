import contextlib
import json
import shutil

import numpy as np
import pytest

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.base.metric import L1
from cloudindex.collection.verify import verify
from cloudindex.distance.objective import Objective
from cloudindex.index import snapshot_of
from cloudindex.poses.comparer import PosedComparer
from cloudindex.search import nearest
from cloudindex.search.alignment import Alignment
from cloudindex.search.backend import backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.store import manifest
from cloudindex.store.folder import Folder
from tests.reference import blobs, files_of


@pytest.fixture(params=[3, 6])
def stored(request, path):
    clouds = blobs("abc", dimension=request.param) | blobs("d", points=2100, dimension=request.param)
    cloudindex.build(clouds, path)
    return {path / name: content for name, content in files_of(path).items() if not name.startswith("lock")}


def flipped(content, place, bit=0):
    return content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]


def test_open_catches_missing_and_truncated_files(stored, path):
    for file, content in stored.items():
        for harm in (lambda file, content: file.unlink(), lambda file, content: file.write_bytes(content[:-1])):
            harm(file, content)
            with pytest.raises(CloudIndexError, match="damaged|not an index"):
                cloudindex.open(path)
            file.write_bytes(content)
    assert len(cloudindex.open(path)) == 4


def test_verify_catches_any_flipped_bit(stored, path):
    rng = np.random.default_rng(0)
    for file, content in stored.items():
        for place in range(len(content)) if file.parent == path else (0, len(content) - 1, rng.integers(len(content))):
            file.write_bytes(flipped(content, place, rng.integers(8)))
            with pytest.raises(CloudIndexError):
                verify(Folder(path), 1, lambda done, total: None)
        file.write_bytes(content)
    cloudindex.open(path).verify()


def test_verify_covers_the_lock(path):
    index = cloudindex.build(blobs("a"), path)
    (path / "lock/zarr.json").write_bytes(flipped((path / "lock/zarr.json").read_bytes(), 3))
    with pytest.raises(CloudIndexError, match="lock"):
        index.verify()
    index.compact()
    index.verify()


def test_damage_is_named_and_can_be_repaired(stored, path):
    (file,) = path.glob("*/points/c.*")
    good = cloudindex.open(path)["a"]
    file.write_bytes(flipped(stored[file], 5))
    index = cloudindex.open(path)
    for call in (index.verify, lambda: index["a"], lambda: index.search(good)):
        with pytest.raises(CloudIndexError, match="'a'") as caught:
            call()
        assert "'b'" not in str(caught.value)
    index.add({"a": good}, replace=True)
    index.compact()
    index.verify()
    assert list(index.search(good, 1)) == [("a", 0)]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_garbage_gives_an_error_or_a_true_distance(stored, path):
    rng, good = np.random.default_rng(1), cloudindex.open(path)
    query = good["d"] + np.float32(0.1)
    truth = dict(good.search(query))
    del good
    for file, content in stored.items():
        for garbage in (rng.bytes(len(content)), b"\xff" * len(content), bytes(len(content))):
            file.write_bytes(garbage)
            with contextlib.suppress(CloudIndexError):
                for exact in (False, True):
                    assert dict(cloudindex.open(path).search(query, 2, exact=exact)).items() <= truth.items()
        file.write_bytes(content)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_kernels_stay_inside_garbage_arrays():
    rng, backend = np.random.default_rng(2), backend_for(3, L1, 0)
    clouds = list(blobs(range(60), points=2100).values())
    collection = MemoryCollection(backend, clouds, 1)
    for row in range(1, 60):
        for field in ("boxes", "balls", "grids", "sketches"):
            values = collection.record(row)[field].reshape(-1).view(np.float32)
            places = rng.random(len(values)) < row / 60
            values[places] = rng.choice([np.nan, np.inf, -np.inf, 1e30, -1, 0, 2.5, 1023], places.sum())
    for backward in (False, True):
        comparer = backend.comparer(
            collection, np.arange(60), clouds[0], SearchParameters(Objective(L1, backward=backward), 1, exact=True)
        )
        found = nearest.search(comparer)  # Garbage can put another cloud at 0 too, but the tie goes to the sound one.
        assert (found.rows.tolist(), found.distances.tolist()) == ([0], [0])
        assert comparer.measure(np.arange(60))[0] == 0
    posed = SearchParameters(Objective(L1), 60, alignment=Alignment(3, None, True, True))
    found = nearest.search(PosedComparer(backend, collection, np.arange(60), clouds[0], posed))
    assert (found.rows[0], found.distances[0]) == (0, 0)


@pytest.mark.parametrize("field", ["segments", "retired"])
@pytest.mark.parametrize("name", ["../victim", "/tmp", "segment-0000000000000000/../../victim"])
def test_a_manifest_cannot_point_outside(field, name, path, tmp_path):
    index = cloudindex.build(blobs("ab"), path)
    (segment,) = path.glob("segment-*")
    before, state = files_of(shutil.copytree(segment, tmp_path / "victim")), snapshot_of(index).manifest
    hostile = {"segments": [manifest.Entry(name, state.segments[0].checksum)], "retired": {name: 0}}
    (path / "zarr.json").write_bytes(manifest.encode(manifest.Manifest(**vars(state) | {field: hostile[field]})))
    assert name in json.dumps(json.loads((path / "zarr.json").read_text()))
    for call in (lambda: cloudindex.open(path), index.compact):
        with pytest.raises(CloudIndexError, match="damaged"):
            call()
    (path / "segment-1111111111111111").symlink_to(tmp_path / "victim")
    cloudindex.build(blobs("c"), path, overwrite=True)
    assert files_of(tmp_path / "victim") == before
