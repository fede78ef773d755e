import os
import pickle
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.index import snapshot_of
from cloudindex.indexing import plan, write
from cloudindex.store import folder
from tests.reference import as_contents, assert_top, blobs, contents, files_of, save_all

NAMES = st.sets(st.sampled_from("abcdefghijklmnop"), min_size=1, max_size=6).map(sorted)


class Machine(RuleBasedStateMachine):
    @initialize(dimension=st.sampled_from([2, 3, 6]))
    def build(self, dimension):
        self.folder, self.dimension = Path(tempfile.mkdtemp()), dimension
        self.model = blobs("ab", dimension=dimension)
        self.index = cloudindex.build(self.model, self.folder)

    @rule(names=NAMES, seed=st.integers(0, 5), points=st.integers(1, 40), replace=st.booleans())
    def add(self, names, seed, points, replace):
        clouds = blobs(names, seed, points, self.dimension)
        if replace or not set(names) & set(self.model):
            self.index.add(clouds, replace=replace)
            self.model |= clouds
        else:
            with pytest.raises(ValueError, match="Use replace"):
                self.index.add(clouds)

    @rule(names=NAMES, only_known=st.booleans())
    def remove(self, names, only_known):
        names = [name for name in names if name in self.model or not only_known]
        if set(names) <= set(self.model):
            self.index.remove(names)
            self.model = {name: points for name, points in self.model.items() if name not in names}
        else:
            with pytest.raises(KeyError):
                self.index.remove(names)

    @rule()
    def compact(self):
        self.index.compact()
        assert len(list(self.folder.glob("segment-*"))) == bool(self.model)

    @rule()
    def reopen(self):
        self.index = cloudindex.open(self.folder)
        self.index.verify()

    @rule(seed=st.integers(0, 9), k=st.integers(1, 5))
    def search(self, seed, k):
        query = blobs("q", seed + 10, 15, self.dimension)["q"]
        assert_top(self.index.search(query, k, exact=True), self.model, query, k)

    @invariant()
    def agrees(self):
        assert len(self.index) == len(self.model)
        assert contents(self.index) == as_contents(self.model)

    def teardown(self):
        shutil.rmtree(getattr(self, "folder", ""), ignore_errors=True)


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=15, stateful_step_count=25)


def test_small_segments_are_merged(path):
    clouds = blobs(range(80))
    index = cloudindex.build({"0": clouds["0"]}, path)
    for name in list(clouds)[1:]:
        index.add({name: clouds[name]})
    assert len(list(path.glob("segment-*"))) < 16
    assert contents(cloudindex.open(path)) == as_contents(clouds)


def test_adding_leaves_existing_files_alone(path):
    index = cloudindex.build(blobs(range(50)), path)
    before = {name: content for name, content in files_of(path).items() if name != "zarr.json"}
    index.add(blobs("x"))
    index.remove("7")
    assert before.items() <= files_of(path).items()


def test_readers_keep_their_state_and_old_writers_undo_nothing(path):
    clouds = blobs("abc")
    writer, reader, old = cloudindex.build(clouds, path), cloudindex.open(path), cloudindex.open(path)
    frozen = pickle.dumps(reader)
    writer.add(blobs("d"))
    assert pickle.loads(frozen).ids == list("abc")
    writer.remove("a")
    writer.compact()
    assert contents(reader) == as_contents(clouds)
    assert reader.search(clouds["a"], 1).ids == ["a"]
    old.add(blobs("e"))
    assert old.ids == cloudindex.open(path).ids == pickle.loads(frozen).ids == list("bcde")
    cloudindex.build(clouds, path, metric="l2", overwrite=True)
    with pytest.raises(CloudIndexError, match="other settings"):
        old.add(blobs("f"))


def test_writers_take_turns(path, monkeypatch):
    index = cloudindex.build(blobs("a"), path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: cloudindex.open(path).add(blobs(name)), "bcdefghi"))
    assert sorted(cloudindex.open(path).ids) == list("abcdefghi")
    monkeypatch.setattr(folder, "PATIENCE", 0.05)
    with folder.Folder(path).writing(), pytest.raises(CloudIndexError, match="locked by another writer"):
        index.remove("a")


def test_a_moved_read_only_index_opens(path, tmp_path):
    cloudindex.build(blobs("ab"), path)
    moved = path.rename(tmp_path / "moved")
    for file in moved.rglob("*"):
        file.chmod(0o555)
    before = files_of(moved)
    assert contents(cloudindex.open(moved)) == as_contents(blobs("ab"))
    assert files_of(moved) == before


def test_an_index_holds_no_files_open(path, monkeypatch):
    monkeypatch.setattr(write, "SEGMENT_CLOUDS", 1)
    cloudindex.build(blobs(range(10)), path)
    before, index = len(os.listdir("/dev/fd")), cloudindex.open(path)
    assert len(snapshot_of(index).segments) == 10 and len(os.listdir("/dev/fd")) <= before


def test_an_interrupted_build_carries_on(tmp_path, path, monkeypatch):
    monkeypatch.setattr(plan, "BATCH_FILES", 4)
    clouds = blobs(f"{n:02}" for n in range(20))
    source = save_all(clouds, tmp_path / "clouds")

    def interrupt(done, total):
        if done > 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cloudindex.build(source, path, progress=interrupt)
    with pytest.raises(CloudIndexError, match="finish"):
        cloudindex.open(path)
    finished = set(path.glob("segment-*"))
    clouds["05"] = clouds["05"] + np.float32(1)
    save_all({"05": clouds["05"]}, source)
    ticks = []
    index = cloudindex.build(source, path, progress=lambda done, total: ticks.append(done))
    assert contents(index) == as_contents(clouds)
    assert (len(finished), len(finished & set(path.glob("segment-*"))), ticks[0], ticks[-1]) == (3, 2, 8, 20)
