"""A failure at every write, sync and rename of every change."""

import errno
import itertools
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.index import snapshot_of
from tests.reference import ROOT, as_contents, blobs, contents, environment, save_all

OLD, MORE = blobs("abc") | blobs("d", 1), blobs("ae", 2)
FILES = Path(tempfile.gettempdir(), f"cloudindex-crashes-{os.getpid()}")
CHANGES = {
    "build": (lambda path: cloudindex.build(MORE, path), None, MORE),
    "overwrite": (lambda path: cloudindex.build(MORE, path, overwrite=True), OLD, MORE),
    "add": (lambda path: cloudindex.open(path).add(MORE, replace=True), OLD, OLD | MORE),
    "remove": (lambda path: cloudindex.open(path).remove(["a", "b"]), OLD, {name: OLD[name] for name in "cd"}),
    "sync": (lambda path: cloudindex.open(path).sync(FILES), OLD, OLD | MORE),
    "compact": (lambda path: cloudindex.open(path).compact(), OLD, OLD),
}
CALLS = ("write", "fsync", "replace", "mkdir")


@pytest.fixture(autouse=True, scope="module")
def files():
    yield save_all(MORE, FILES)
    shutil.rmtree(FILES)


@pytest.fixture(autouse=True)
def no_real_syncs(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def start(disk, old):
    disk.mkdir()
    if old:
        cloudindex.build(blobs("abc"), disk / "index").add(blobs("d", 1))
    return disk


def assert_whole(path, *states):
    """The index is in one of the states, where None is no index, and takes the next write."""
    if None in states and not (path / "zarr.json").exists():
        assert cloudindex.build(blobs("z"), path).ids == ["z"]
        return
    index = cloudindex.open(path)
    index.verify()
    assert contents(index) in [as_contents(state) for state in states if state]
    assert not snapshot_of(index).manifest.ledger or index.path_of("e") == FILES / "e.npy"
    index.remove(index.ids[-1])
    assert cloudindex.open(path).ids == index.ids
    assert {folder.name for folder in path.glob("segment-*")} == snapshot_of(index).manifest.groups


class Faults:
    """Fails the n-th call. A full disk takes half of that write, and fails every later one too."""

    def __init__(self, patch, code, nth):
        self.code, self.left = code, nth
        for name in CALLS if code == errno.EIO else ("write", "mkdir"):
            patch.setattr(os, name, self.failing(name, getattr(os, name)))

    def failing(self, name, real):
        def call(*arguments, **keywords):
            self.left -= 1
            if self.left == -1 or (self.left < 0 and self.code == errno.ENOSPC):
                if name == "write" and self.left == -1:
                    real(arguments[0], arguments[1][: len(arguments[1]) // 2])
                raise OSError(self.code, os.strerror(self.code))
            return real(*arguments, **keywords)

        return call


@pytest.mark.parametrize("code", [errno.EIO, errno.ENOSPC])
@pytest.mark.parametrize("name", CHANGES)
def test_errors(name, code, tmp_path):
    change, old, new = CHANGES[name]
    template = start(tmp_path / "template", old)
    for nth in itertools.count():
        path = shutil.copytree(template, tmp_path / "disk") / "index"
        with pytest.MonkeyPatch.context() as patch:
            faults, states = Faults(patch, code, nth), [new]
            try:
                change(path)
            except CloudIndexError as error:
                assert os.strerror(code) in str(error)
                states.append(old)
        assert_whole(path, *states)
        shutil.rmtree(path.parent)
        if faults.left >= 0:
            break
    assert nth > 25


class Platter:
    """What would survive a power cut: each file and folder as it was when last synced, by inode."""

    def __init__(self, root):
        self.root, self.durable, self.held = root, {}, []
        for path in (root, *root.rglob("*")):
            self.held.append(os.open(path, os.O_RDONLY))  # Open files keep their inode numbers from reuse.
            self.sync(self.held[-1])

    def sync(self, descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode):
            self.durable[status.st_ino] = self.listing(descriptor)
        else:
            self.durable[status.st_ino] = os.pread(descriptor, status.st_size, 0)

    @staticmethod
    def listing(folder):
        return {entry.name: (entry.inode(), entry.is_dir()) for entry in os.scandir(folder)}

    def after_power_cut(self, early):
        """The surviving files. If `early`, the disk has written all folders ahead of their syncs."""
        files, waiting = {}, [("", self.root.stat().st_ino)]
        while waiting:
            prefix, inode = waiting.pop()
            ahead = early and (self.root / prefix).is_dir()
            entries = self.listing(self.root / prefix) if ahead else self.durable.get(inode, {})
            for name, (child, is_folder) in entries.items():
                files[prefix + name] = None if is_folder else self.durable.get(child, b"")
                waiting += [(f"{prefix}{name}/", child)] * is_folder
        return tuple(sorted(files.items()))


@pytest.mark.parametrize("name", CHANGES)
def test_power_cuts(name, tmp_path):
    change, old, new = CHANGES[name]
    disk = start(tmp_path / "disk", old)
    platter, images = Platter(disk), set()

    def watched(real):
        def call(*arguments, **keywords):
            result = real(*arguments, **keywords)
            images.update(platter.after_power_cut(early) for early in (False, True))
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", platter.sync)
        for call in CALLS:
            patch.setattr(os, call, watched(getattr(os, call)))
        change(disk / "index")
    finished = platter.after_power_cut(False)
    for image in images | {finished}:
        (root := tmp_path / "survivor").mkdir()
        for file, content in image:
            (root / file).mkdir() if content is None else (root / file).write_bytes(content)
        assert_whole(root / "index", *([new] if image == finished else [old, new]))
        shutil.rmtree(root)
    for descriptor in platter.held:
        os.close(descriptor)
    assert len(images) > 25


def test_real_kills():
    command = [sys.executable, ROOT / "tools/stress.py", "--kills", "10"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    assert "10 kills" in done.stdout
