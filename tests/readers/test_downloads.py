"""Trees with side data, archives, and the summary of what became of each file."""

import contextlib
import gzip
import io
import json
import sys
import tarfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.cli.main import main
from cloudindex.readers.archives import entries as archives
from tests.readers.samples import CLOUDS, MESHES, lay_out, npy, npz, rows, zipped
from tests.reference import contents, files_of

RNG = np.random.default_rng(0)
XYZ, RGB = RNG.normal(size=(80, 3)).astype("<f4"), RNG.integers(256, size=(80, 3), dtype="u1")
NORMALS, POSE = XYZ / np.linalg.norm(XYZ, axis=1, keepdims=True), np.eye(4) + np.eye(4, k=3)
SCAN = np.column_stack([XYZ, XYZ[:, 0]]).tobytes()
# For each of two scenes: its files, and its clouds.
TREES = {
    "Pointcept": ({"@/coord.npy": npy(XYZ), "@/color.npy": npy(RGB), "@/normal.npy": npy(NORMALS)}, ["@/coord"]),
    "ScanNet": (
        {
            "@/@_vh_clean.ply": CLOUDS["big.ply"],
            "@/@_vh_clean.labels.ply": CLOUDS["big.ply"],
            "@/@.txt": b"colorHeight = 968\n",
        }
        | {f"@/{name}.txt": rows(POSE).encode() for name in ("pose/0", "pose/1", "intrinsic/extrinsic_depth")},
        ["@/@_vh_clean", "@/@_vh_clean.labels"],
    ),
    "VoteNet": (
        {"@_vert.npy": npy(XYZ), "@_bbox.npy": npy(RNG.random((9, 7))), "@_aligned_bbox.npy": npy(RNG.random((9, 7)))},
        ["@_vert"],
    ),
    "KITTI": (
        {
            "@/velodyne/0.bin": SCAN,
            "@/voxels/0.bin": bytes(160),
            "@/poses.txt": rows(np.tile(POSE[:3].ravel(), (30, 1))).encode(),
        }
        | {
            "@/calib/0.txt": b"P0: 1 0 0 0 0 1 0 0 0 0 1 0\nR0: 1 0 0 0 1 0 0 0 1\n",
            "@/label_2/0.txt": b"Car" + b" 0.5" * 14,
        }
        | {"@/times.txt": b"0.1\n0.2\n"},
        ["@/velodyne/0"],
    ),
    "MVP": (
        {"@.npz": npz(complete_pcds=np.stack([XYZ] * 2), pose_src=np.stack([POSE] * 2), labels=np.arange(2))},
        ["@/0", "@/1"],
    ),
    "Occupancy Networks": (
        {"@/pointcloud.npz": npz(points=XYZ, normals=NORMALS), "@/points.npz": npz(points=XYZ, occupancies=RGB[:10, 0])}
        | {"@/img/cameras.npz": npz(world_mat_0=POSE[:3], camera_mat_0=POSE[:3, :3])},
        ["@/pointcloud"],
    ),
    "unnamed matrices": ({"@.npy": npy(XYZ), "@_1.npy": npy(np.eye(3)), "@_2.npy": npy(POSE)}, ["@", "@_1"]),
    "classes with such names": (
        {f"{name}/{name}_@.npy": npy(XYZ) for name in ("camera", "color", "faces", "normal", "pose")},
        [f"{name}/{name}_@" for name in ("camera", "color", "faces", "normal", "pose")],
    ),
    "new formats": (
        {
            "@.obj": MESHES["ell.obj"],
            "@.3mf": MESHES["ell.3mf"],
            "@/more.ptx": CLOUDS["scan.ptx"],
            "@.gltf": b"{}",
            "@.zip": b"",
        },
        ["@", "@.3mf", "@/more"],
    ),
}


def tree(name):
    files, ids = TREES[name]
    return {key.replace("@", scene): content for scene in "12" for key, content in files.items()}, sorted(
        one.replace("@", scene) for scene in "12" for one in ids
    )


def tarred(files, mode):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in reversed(files.items()):
            (member := tarfile.TarInfo(f"./{name}")).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.fixture
def build(tmp_path, capsys):
    def build(files, *options):
        with pytest.raises(SystemExit, match="0"):
            main(["build", str(lay_out(tmp_path / "data", files)), str(tmp_path / "index"), "--json", *options])
        return json.loads(capsys.readouterr().out)

    return build


@pytest.mark.parametrize("name", TREES)
def test_a_tree_gives_just_its_clouds_as_the_dry_run_said(name, build, tmp_path):
    files, ids = tree(name)
    foreseen = build(files, "--dry-run")
    assert not (tmp_path / "index").exists()
    summary = build(files, "--strict", "--mesh-points", "64")
    assert sorted(cloudindex.open(tmp_path / "index")) == ids
    assert (summary["groups"], summary["dimension"]) == (foreseen["groups"], 3)
    assert sum(group["files"] for group in summary["groups"]) == len(files)
    assert len(cloudindex.pairwise(tmp_path / "data", mesh_points=64)) == len(ids)


def test_the_summary_names_the_option_that_changes_it(build):
    files, _ = tree("Pointcept")
    groups = {group["pattern"]: group for group in build(files, "--dry-run")["groups"]}
    assert groups["coord.npy"]["outcome"] == "taken" and "include '*color*'" in groups["color.npy"]["reason"]
    assert build(files, "--include", "*color*", "--include", "coord.npy")["clouds"] == 4


def test_many_tiny_tables_do_not_set_the_dimension(build):
    files = {f"{n}_{end}.npy": npy(RNG.random((5, 7))) for n in range(3) for end in ("meta", "stats")}
    summary = build(files | {f"{n}_scan.npy": npy(XYZ) for n in range(3)})
    assert summary["clouds"] == 3 and "7-D points, and the 3-D ones were chosen" in summary["doubts"][0]


def test_a_new_format_never_stops_an_old_build(tmp_path, path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    files = {"a.npy": npy(XYZ[:, :2]), "b.ptx": CLOUDS["scan.ptx"], "c.ptx": CLOUDS["scan.ptx"], "d.parquet": b""}
    index = cloudindex.build(lay_out(tmp_path / "data", files), path, strict=True)
    assert index.ids == ["a"] and sorted(index.skipped) == ["b.ptx", "c.ptx", "d.parquet"]


PACKERS = {".zip": zipped, ".tar": lambda files: tarred(files, "w"), ".tgz": lambda files: tarred(files, "w:gz")}


@pytest.mark.parametrize("suffix", PACKERS)
def test_an_archive_gives_what_its_folder_gives(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "ALWAYS_ALLOWED", 100)  # So that stacks are streamed.
    files = {f"set/{number}{name}": content for number, (name, content) in enumerate((CLOUDS | MESHES).items())}
    files |= tree("Pointcept")[0] | {"stack.npy": npy(np.stack([XYZ] * 3)), "__MACOSX/._a.npy": b""}
    packed = lay_out(tmp_path / "packed", {f"all{suffix}": PACKERS[suffix](files), "list.txt": b"a\nb\n"})
    sources, before = [lay_out(tmp_path / "loose", files), packed / f"all{suffix}", packed], files_of(packed)
    loose, direct, through = (
        contents(cloudindex.build(one, tmp_path / str(n), strict=True)) for n, one in enumerate(sources)
    )
    assert len(loose) == len(CLOUDS | MESHES) + 5 and files_of(packed) == before
    assert loose == direct == {name.removeprefix("all/"): points for name, points in through.items()}


def test_archives_with_their_own_folder_odd_names_or_damage(tmp_path, path):
    files = {
        "0269.zip": zipped({"0269/a.npy": npy(XYZ)}),
        "up.zip": zipped({"../../b.npy": npy(XYZ)}),
        "cut.zip": b"PK",
    }
    index = cloudindex.build(lay_out(tmp_path / "data", files), path)
    assert (index.ids, list(index.skipped)) == (["0269/a", "up/b"], ["cut.zip"])


def test_expansion_has_a_limit(tmp_path, path):
    zeros = npy(np.zeros((6_000_000, 3), "f4"))
    files = {
        "a.zip": zipped({"a.npy": zeros}),
        "a.tgz": tarred({"a.npy": zeros}, "w:gz"),
        "a.npy.gz": gzip.compress(zeros),
    }
    for name in files:
        with pytest.raises(CloudIndexError, match="more than 200 times"):
            cloudindex.build(lay_out(tmp_path, files) / name, path)


def test_a_folder_of_pickles_shows_how_to_hand_them_over(tmp_path, path):
    with pytest.raises(CloudIndexError, match=r"no clouds.*torch.load\(p\).*\*\.pth"):
        cloudindex.build(lay_out(tmp_path / "data", {"a.pth": b"PK"}), path)


@pytest.mark.parametrize("suffix", PACKERS)
@given(place=st.integers(0, 3000), splice=st.binary(min_size=1, max_size=4), cut=st.booleans())
def test_altered_archives_give_clouds_or_errors(suffix, place, splice, cut, tmp_path):
    content = PACKERS[suffix]({"a.npy": npy(XYZ[:9]), "b/c.xyz": rows(XYZ[:9]).encode()})
    place %= len(content)
    (tmp_path / f"a{suffix}").write_bytes(content[:place] + (b"" if cut else splice + content[place + len(splice) :]))
    with contextlib.suppress(CloudIndexError):
        assert np.isfinite(cloudindex.pairwise(tmp_path / f"a{suffix}")).all()
