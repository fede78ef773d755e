"""An index that follows its folder, judged by fresh builds."""

import json
import os
import pickle
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.base.shapes import shapes
from cloudindex.indexing import traces
from cloudindex.readers.folders import reading
from tests.reference import as_contents, blobs, contents, files_of, save_all, unpack_format


@pytest.fixture(autouse=True)
def no_real_syncs(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture
def data(tmp_path):
    return save_all(blobs(["a", "b", "c", "sub/d", "sub/e"]), tmp_path / "data")


@pytest.fixture
def built(data, path):
    return cloudindex.build(data, path)


@pytest.fixture
def parsed(monkeypatch):
    names, real = [], reading.read_file
    monkeypatch.setattr(reading, "read_file", lambda file, *rest: (names.append(file.path.name), real(file, *rest))[1])
    return names


def lists(changes):
    return changes.added, changes.replaced, changes.removed


def fresh(source, **options):
    with tempfile.TemporaryDirectory() as folder:
        return contents(cloudindex.build(source, folder, **options))


def pack(archive, clouds):
    with tempfile.TemporaryDirectory() as folder:
        save_all(clouds, Path(folder))
        opened = zipfile.ZipFile(archive, "w") if archive.suffix == ".zip" else tarfile.open(archive, "w:gz")  # noqa: SIM115
        with opened:
            for name in clouds:
                (opened.write if archive.suffix == ".zip" else opened.add)(f"{folder}/{name}.npy", f"{name}.npy")
    return archive


def test_only_new_and_changed_files_are_parsed(built, data, path, parsed):
    save_all(blobs(["b", "new"], 1), data)
    (data / "sub/d.npy").unlink()
    os.utime(data / "a.npy", (1, 1))
    before = files_of(path)
    assert lists(built.sync(dry_run=True)) == (["new"], ["b"], ["sub/d"]) and files_of(path) == before
    changes = built.sync()
    assert lists(changes) == (["new"], ["b"], ["sub/d"]) and str(changes) == "1 added, 1 replaced, 1 removed"
    assert set(parsed) == {"b.npy", "new.npy"}
    before = files_of(path)
    assert not built.sync() and files_of(path) == before
    assert contents(built) == contents(cloudindex.open(path)) == fresh(data)
    built.verify()


def test_a_change_that_keeps_the_size_and_the_time_is_seen(built, data):
    for time in (data / "a.npy").stat().st_mtime_ns, 2**62:
        os.utime(data / "a.npy", ns=(time, time))
        built.sync()
        save_all(blobs("a", time), data)
        os.utime(data / "a.npy", ns=(time, time))
        assert lists(built.sync()) == ([], ["a"], [])


def test_each_source_keeps_its_globs_and_options(data, path, tmp_path):
    index = cloudindex.build(data, path, exclude="sub")
    wide = save_all(blobs(["w1", "x"], dimension=5), tmp_path / "wide")
    index.add(wide, include="w*", columns=[4, 3, 2])
    index.add(blobs("m"))
    save_all(blobs(["f", "sub/g"]), data)
    save_all(blobs(["w2", "y"], dimension=5), wide)
    assert lists(index.sync(wide, dry_run=True)) == (["w2"], [], [])
    assert lists(index.sync()) == (["f", "w2"], [], [])
    expected = fresh(data, exclude="sub") | fresh(wide, include="w*", columns=[4, 3, 2]) | as_contents(blobs("m"))
    assert contents(index) == expected
    (data / "a.npy").unlink()
    assert lists(index.sync()) == ([], [], ["a"])
    assert [index.path_of(name) for name in ("b", "w2", "m")] == [data / "b.npy", wide / "w2.npy", None]


def test_a_file_may_move_between_two_sources(built, data, tmp_path):
    built.add(other := save_all(blobs("xy"), tmp_path / "other"))
    (other / "x.npy").rename(data / "x.npy")
    assert not built.sync() and built.path_of("x") == data / "x.npy"


def test_clouds_from_elsewhere_stay(built, data, caplog):
    built.add(mine := blobs("an", 5), replace=True)
    save_all(blobs("n", 6), data)
    assert not built.sync() and "Kept 2 clouds ('a', 'n') from elsewhere" in caplog.text
    with pytest.raises(CloudIndexError, match="from elsewhere"):
        built.sync(strict=True)
    (data / "a.npy").unlink()
    assert not built.sync() and as_contents(mine).items() <= contents(built).items() and not built.path_of("a")
    built.remove(["n", "b"])
    assert built.sync().added == ["b", "n"]


def test_adding_a_folder_again_leaves_one_source(built, data, caplog):
    (data / "a.npy").unlink()
    with pytest.raises(CloudIndexError, match="sync"):
        built.add(data)
    built.add(data, replace=True)
    built.add(data, include="b", replace=True)
    assert lists(built.sync()) == ([], [], ["a"]) and not caplog.text
    save_all(blobs("b", 3), data)
    assert lists(built.sync()) == ([], ["b"], []) and contents(built) == fresh(data)


@pytest.mark.parametrize(("name", "dimension"), [("stack.npy", 6), ("clouds.zip", 3), ("clouds.tar.gz", 3)])
@pytest.mark.parametrize("in_folder", [False, True])
def test_stacks_and_archives(name, in_folder, dimension, tmp_path, path):
    def write(clouds):
        np.save(file, np.stack(list(clouds.values()))) if name == "stack.npy" else pack(file, clouds)

    (file := tmp_path / "data" / name).parent.mkdir()
    source = file.parent if in_folder else file
    write(clouds := blobs("0123", dimension=dimension))
    index = cloudindex.build(source, path, columns="all")
    prefix = index.ids[0][:-1]
    write(clouds)
    assert not index.sync()
    del clouds["3"]
    write(clouds | blobs("1", 9, dimension=dimension))
    expected = [], [f"{prefix}1"], [f"{prefix}3"]
    assert lists(index.sync(dry_run=True)) == lists(index.sync()) == expected
    assert contents(index) == (kept := fresh(source, columns="all")) and index.path_of(f"{prefix}0") == file
    file.write_bytes(file.read_bytes()[:300])
    assert not index.sync() and contents(index) == kept and index.skipped


def test_a_bad_row_of_a_stack_keeps_its_cloud(tmp_path, path):
    np.save(file := tmp_path / "s.npy", stack := np.stack(list(blobs("0123").values())))
    index = cloudindex.build(file, path)
    np.save(file, [stack[0], stack[1] * np.nan, stack[2] + 1])
    assert lists(index.sync()) == ([], ["s/2"], ["s/3"]) and list(index.skipped) == ["s.npy/1"]
    np.save(file, stack)
    assert lists(index.sync()) == (["s/3"], ["s/2"], []) and not index.skipped


def test_the_buffer_of_a_gltf_file_counts(tmp_path, path):
    def export(mesh):
        for name, content in trimesh.exchange.gltf.export_gltf(mesh.scene(), merge_buffers=True).items():
            if name.endswith(".bin") or not (folder / name).exists():
                (folder / name).write_bytes(content)

    (folder := tmp_path / "data").mkdir()
    export(trimesh.creation.box())
    index = cloudindex.build(folder, path, mesh_points=50)
    assert not index.sync()
    export(trimesh.creation.box((1, 0.5, 0.25)))
    assert index.sync().replaced == ["model"] and contents(index) == fresh(folder, mesh_points=50)


def test_ids_that_depend_on_other_files_follow_them(tmp_path, path):
    (folder := tmp_path / "data").mkdir()
    np.savetxt(folder / "a.xyz.gz", blobs("a")["a"])
    index = cloudindex.build(folder, path)
    save_all(blobs("a", 1), folder)
    assert lists(index.sync()) == (["a.xyz.gz"], ["a"], []) and contents(index) == fresh(folder)
    np.savetxt(folder / "a.xyz", blobs("a")["a"])
    before = files_of(path)
    for dry_run in True, False:
        with pytest.raises(CloudIndexError, match="give the same id"):
            index.sync(dry_run=dry_run)
    assert files_of(path) == before


@pytest.mark.parametrize("left", [None, [], ["README.md"], ["README.txt"]])
def test_a_missing_or_empty_source_is_an_error(built, data, path, left):
    before = files_of(path)
    shutil.rmtree(data)
    if left is not None:
        data.mkdir()
        for name in left:
            (data / name).write_text("This disk is not mounted.\n")
    for source in None, data:
        with pytest.raises(CloudIndexError, match=f"{data}.*(does not exist|has no clouds)"):
            built.sync(source)
    assert files_of(path) == before


@pytest.mark.parametrize("content", [b"", b"\x93NUMPY", "half", "flat"])
def test_a_file_that_cannot_be_read_keeps_its_cloud(built, data, content, caplog):
    before, whole = contents(built), (data / "a.npy").read_bytes()
    if content == "flat":
        save_all(blobs("a", dimension=2), data)
    else:
        (data / "a.npy").write_bytes(whole[:200] if content == "half" else content)
    for _ in range(2):
        caplog.clear()
        assert not built.sync() and contents(built) == before and "a.npy" in caplog.text
    with pytest.raises(CloudIndexError, match="a.npy"):
        built.sync(strict=True)
    save_all(blobs("a", 1), data)
    assert built.sync().replaced == ["a"] and not built.skipped


def test_a_file_that_grows_while_it_is_read_waits(data, path, monkeypatch, caplog):
    np.savetxt(data / "t.xyz", blobs("t")["t"])
    index = cloudindex.build(data, path)
    before, real = contents(index), reading.read_file

    def growing(file, *rest):
        yield from real(file, *rest)
        with open(file.path, "a") as text:
            text.write("1 2 3\n")

    for name in "tu":
        np.savetxt(data / f"{name}.xyz", blobs("t", 1)["t"])
    with monkeypatch.context() as patch:
        patch.setattr(reading, "read_file", growing)
        assert not index.sync() and contents(index) == before and "changed while it was read" in caplog.text
    assert lists(index.sync()) == (["u"], ["t"], []) and contents(index) == fresh(data)


def test_what_is_out_of_reach_keeps_its_clouds(data, path, tmp_path, monkeypatch, caplog):
    disk = save_all(blobs("xy"), tmp_path / "disk")
    (data / "linked").symlink_to(disk)
    (data / "z.npy").symlink_to(disk / "x.npy")
    index = cloudindex.build(data, path)
    disk.rename(tmp_path / "away")
    real = os.scandir

    def refusing(folder):
        if str(folder).rstrip("/").endswith("sub"):
            raise PermissionError(13, "Permission denied")
        return real(folder)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        assert not index.sync() and "Kept 5 clouds" in caplog.text
    (tmp_path / "away").rename(disk)
    (disk / "y.npy").unlink()
    assert lists(index.sync()) == ([], [], ["linked/y"]) and not index.skipped


def test_a_loose_file_beside_archives_takes_none_of_their_clouds(tmp_path, path, caplog):
    (folder := tmp_path / "data").mkdir()
    index = cloudindex.build(pack(folder / "p.zip", blobs("ab")).parent, path)
    save_all(blobs("q"), folder)
    assert lists(index.sync()) == (["q"], [], []) and "Kept 2 clouds" in caplog.text


@pytest.mark.parametrize("how", [shutil.move, shutil.copytree])
def test_an_index_and_its_folder_find_each_other(tmp_path, how, parsed):
    cloudindex.build(save_all(blobs("abc"), tmp_path / "old/data"), tmp_path / "old/index")
    how(tmp_path / "old", new := tmp_path / "new")
    parsed.clear()
    index = cloudindex.open(new / "index")
    assert index.path_of("a") == new / "data/a.npy"
    (new / "data/b.npy").unlink()
    assert lists(index.sync()) == ([], [], ["b"]) and not parsed


def test_an_index_that_moves_alone_takes_no_stranger_for_its_folder(built, data, path, tmp_path):
    stranger = save_all(blobs("ab", 7), tmp_path / "elsewhere/data")
    index = cloudindex.open(shutil.move(path, stranger.parent))
    assert not index.sync() and index.path_of("a") == data / "a.npy"
    with pytest.raises(CloudIndexError, match="too few of the files"):
        index.sync(stranger)


def test_a_part_of_a_source_is_not_its_new_place(built, data, path, tmp_path):
    shutil.copytree(data / "sub", data / "backup")
    for part in data / "a.npy", data / "backup":
        with pytest.raises(CloudIndexError, match="is a part of"):
            built.sync(part)
    few = save_all(blobs("a"), tmp_path / "elsewhere/data")
    for place in few, few / "a.npy":
        with pytest.raises(CloudIndexError, match="too few"):
            built.sync(place)
    assert not cloudindex.open(shutil.move(path, few.parent)).sync().removed


@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_copy_in_which_every_file_has_changed(names, tmp_path):
    cloudindex.build(save_all(blobs(names), tmp_path / "old/data"), tmp_path / "old/index")
    folder = save_all(blobs(names, 1), shutil.copytree(tmp_path / "old", tmp_path / "new") / "data")
    index = cloudindex.open(tmp_path / "new/index")
    if len(names) > 1:
        with pytest.raises(CloudIndexError, match="Give sync the one"):
            index.sync()
    assert index.sync(folder if len(names) > 1 else None).replaced == list(names) and not index.sync()


def test_a_sync_notes_where_the_index_is(tmp_path):
    cloudindex.build(save_all(blobs("ab"), tmp_path / "old/data"), tmp_path / "index")
    assert not cloudindex.open(shutil.move(tmp_path / "index", tmp_path / "old")).sync()
    assert not cloudindex.open((tmp_path / "old").rename(tmp_path / "new") / "index").sync()


def test_sources_inside_a_sound_folder_may_run_empty(built, data):
    built.add(save_all(blobs(["new/x", "y"]), data), include="new")
    built.add(data / "y.npy")
    shutil.rmtree(data / "new")
    (data / "y.npy").unlink()
    assert lists(built.sync()) == ([], [], ["new/x", "y"]) and not built.sync()


def test_what_a_sync_cannot_repeat_is_not_followed(built, data, tmp_path, caplog):
    built.add({"a": data / "a.npy"}, replace=True)
    assert not built.sync() and "from elsewhere" in caplog.text
    merged = cloudindex.build(cloudindex.build(data, tmp_path / "round", normalize="sphere"), tmp_path / "merged")
    with pytest.raises(CloudIndexError, match="does not know a folder"):
        merged.sync()


def test_the_only_real_file_cannot_go(data, path):
    (data / "0.npy").symlink_to("a.npy")
    index = cloudindex.build(data, path)
    index.add(data / "sub")
    assert len(copies := index.duplicates()) >= 3 and copies.redundant == ["0"]


def test_a_new_place_can_be_named(built, data, path, tmp_path, parsed):
    built.add(other := save_all(blobs("xy"), tmp_path / "other"))
    data.rename(moved := tmp_path / "moved")
    parsed.clear()
    assert not built.sync(moved) and not parsed
    assert not built.sync(pack(tmp_path / "other.zip", blobs("xy")))
    shutil.rmtree(other)
    index = cloudindex.open(path)
    assert not index.sync() and [index.path_of(name) for name in "ax"] == [moved / "a.npy", tmp_path / "other.zip"]


def test_an_older_index_keeps_what_cannot_be_traced(tmp_path, caplog):
    index = cloudindex.open(unpack_format(tmp_path) / "l1-3d.zarr")
    same, changed, broken, *others = index.ids
    with pytest.raises(CloudIndexError, match="Give sync the folder"):
        index.sync()
    assert index.path_of(same) is None
    folder = save_all(
        {same: dict(shapes(45, 40, seed=0))[same], changed: index[changed] + 1, "new": index[same] * 2},
        tmp_path / "data",
    )
    save_all({broken: np.empty((0, 3))}, folder)
    assert lists(index.sync(folder)) == (["new"], [changed], [])
    assert f"Kept {len(others)} clouds" in caplog.text and index.path_of(same) == folder / f"{same}.npy"
    (folder / f"{same}.npy").unlink()
    save_all({broken: index[broken] + 1}, folder)
    assert lists(index.sync()) == ([], [broken], [same]) and set(others) < set(index)


def test_the_files_outlast_merges_and_later_commits(built, data, path, tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "MOST_RELEASED", 1)
    opened, pickled = cloudindex.open(path), pickle.dumps(built)
    for name, points in blobs("mnopqrstu").items():
        built.add(save_all({name: points}, tmp_path / "single") / f"{name}.npy")
    built.remove(["b", "c"])
    built.compact()
    assert opened.path_of("b") == data / "b.npy" and pickle.loads(pickled).path_of("a") == data / "a.npy"
    merged = cloudindex.build(blobs("z"), tmp_path / "merged")
    merged.add(built)
    part = cloudindex.build(built, tmp_path / "part", include="sub")
    (data / "a.npy").unlink()
    assert lists(merged.sync()) == (["b", "c"], [], ["a"]) and merged.path_of("m") == tmp_path / "single/m.npy"
    assert part.path_of("sub/d") == data / "sub/d.npy"
    with pytest.raises(CloudIndexError, match="does not know a folder"):
        part.sync()


def test_files_given_one_by_one_have_their_paths(data, path):
    index = cloudindex.build({"one": data / "a.npy", "two": str(data / "sub/d.npy"), "three": np.eye(3)}, path)
    assert list(map(index.path_of, index)) == [data / "a.npy", data / "sub/d.npy", None]
    with pytest.raises(KeyError):
        index.path_of("four")


@pytest.mark.parametrize("source", [3, ["data"], "", "a\0", "nowhere"])
def test_bad_sources(built, source):
    with pytest.raises(ValueError, match="Give sync"):
        built.sync(source)


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes().replace(b"a.", b"x."))]
)
def test_a_damaged_ledger_is_found_and_stops_no_search(built, path, damage):
    name = json.loads((path / "zarr.json").read_text())["attributes"]["ledger"]["value"]["name"]
    damage(path / name / "zarr.json")
    index = cloudindex.open(path)
    assert index.search(index["a"], 1).ids == ["a"]
    for call in index.verify, index.sync, lambda: index.path_of("a"):
        with pytest.raises(CloudIndexError, match="lists its sources"):
            call()


def test_what_can_go_follows_the_files(tmp_path, path, caplog):
    points = blobs("a")["a"]
    index = cloudindex.build(folder := save_all({"a": points, "z": points + 5}, tmp_path / "data"), path)
    (folder / "a.npy").rename(folder / "b.npy")
    index.add(folder, replace=True)
    copies = index.duplicates()
    assert copies.redundant == pickle.loads(pickle.dumps(copies)).redundant == ["a"] and "out of date" in caplog.text
    assert not index.duplicates(other=cloudindex.build(index, tmp_path / "other", include="a")).redundant
    save_all({"a": points * 2}, folder)
    assert copies.redundant == []
    save_all({"a": points}, folder)
    caplog.clear()
    assert copies.redundant == ["b"] and not caplog.text


NAMES = st.sampled_from(["a", "b", "c", "x/a", "x/b", "x/y/c", "é ü"])


class EditedFolder(RuleBasedStateMachine):
    """A broken file keeps what it had at the last sync. All else is as in a fresh build."""

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.folder = save_all(blobs(["anchor", "a", "x/b"]), self.root / "0/data")
        self.index = cloudindex.build(self.folder, self.root / "0/index", exclude="*.xyz")
        self.index.add(blobs(["mine"]))
        self.broken, self.moves = set(), 0

    def file(self, name):
        (file := self.folder / f"{name}.npy").parent.mkdir(parents=True, exist_ok=True)
        return file

    @rule(name=NAMES, seed=st.integers(0, 2), rows=st.integers(0, 3))
    def write(self, name, seed, rows):
        clouds = list(blobs("012", seed).values())
        np.save(self.file(name), clouds[:rows] if rows else clouds[0])
        np.savetxt(self.file(name).with_suffix(".xyz"), clouds[0])
        self.broken.discard(name)

    @rule(name=NAMES)
    def delete(self, name):
        self.file(name).unlink(missing_ok=True)
        self.broken.discard(name)

    @rule(name=NAMES)
    def truncate(self, name):
        self.file(name).write_bytes(b"\x93NUMPY\x01")
        self.broken.add(name)

    @rule(name=NAMES, other=NAMES, how=st.sampled_from([os.rename, shutil.copy2]))
    def rename_or_copy(self, name, other, how):
        if self.file(name).exists() and name != other and name not in self.broken:
            how(self.file(name), self.file(other))
            self.broken.discard(other)

    @precondition(lambda self: self.moves < 2)
    @rule(how=st.sampled_from([shutil.move, shutil.copytree]))
    def move_both(self, how):
        self.moves += 1
        how(self.folder.parent, self.root / str(self.moves))
        self.folder = self.root / str(self.moves) / "data"
        self.index = cloudindex.open(self.folder.parent / "index")

    @rule(name=NAMES)
    def remove_and_compact(self, name):
        self.index.remove([name] * (name in self.index))
        self.index.compact()

    @rule()
    def sync(self):
        old = contents(self.index)
        kept = {key: old[key] for key in old if key == "mine" or key.rstrip("012").rstrip("/") in self.broken}
        new = fresh(self.folder, exclude="*.xyz") | kept
        replaced = sorted(key for key in old.keys() & new if old[key] != new[key])
        expected = sorted(new.keys() - old), replaced, sorted(old.keys() - new)
        assert lists(self.index.sync(dry_run=True)) == lists(self.index.sync()) == expected
        assert contents(self.index) == new and len(self.index) == len(new)
        assert set(self.index.skipped) == {f"{name}.npy" for name in self.broken}
        assert all(self.index.path_of(key).is_relative_to(self.folder) for key in new.keys() - {"mine"})

    def teardown(self):
        self.sync()
        shutil.rmtree(self.root)


TestEditedFolder = EditedFolder.TestCase
TestEditedFolder.settings = settings(max_examples=25, stateful_step_count=20)
