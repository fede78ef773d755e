"""Only a listed name with values that fit it leaves something out. Every other guess only warns."""

import io
import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.cli.main import main
from cloudindex.readers.side_data import LIST
from tests.readers.samples import lay_out, npy, npz, rows
from tests.reference import ROOT

RNG = np.random.default_rng(0)
POINTS, OTHER = RNG.normal(size=(2, 60, 3)) * 3
NORMALS = OTHER / np.linalg.norm(OTHER, axis=1, keepdims=True)
COLOURS = RNG.integers(0, 256, (60, 3))
BALL = trimesh.creation.icosphere(1)
SIDES = {
    "normals": ("normals", NORMALS),
    "rgb": ("colours", COLOURS),
    "color": ("colours", (COLOURS / 255).astype("f4")),
    "faces": ("faces", np.asarray(BALL.faces)),
    "pose": ("poses", trimesh.transformations.euler_matrix(1, 2, 3)),
    "bbox": ("boxes", RNG.random((9, 7))),
}


def shapes_in(source, path, **options):
    index = cloudindex.build(source, path, **options)
    return {name: index[name].shape for name in index}


def text(points):
    np.savetxt(buffer := io.BytesIO(), points)
    return buffer.getvalue()


NAMES = st.lists(
    st.sampled_from([*LIST, *["f", "n", "flow", "boxes", "masks", "points", "scan", "gt", "features", "1f2e", "0"]]),
    min_size=1,
    max_size=2,
).map("_".join)
KINDS = st.tuples(
    st.sampled_from([2, 3, 4, 8, 9, 60, 300]),
    st.sampled_from([1e-4, 0.1, 1, 1e3]),
    st.sampled_from([0, 0.5, 3**-0.5, 100, -1e4]),
    st.sampled_from([(".npy", npy), (".txt", text), (".xyz", text), (".npz", None)]),
    st.sampled_from([1, 2, 31]),
)


@settings(max_examples=80)
@given(kinds=st.dictionaries(st.tuples(NAMES, NAMES), KINDS, min_size=1, max_size=3), seed=st.integers(0, 99))
def test_every_file_of_ordinary_points_is_indexed(kinds, seed, tmp_path):
    rng = np.random.default_rng(seed)
    files, expected = {"plain.npy": npy(POINTS)}, {"plain": 60}
    for (folder, name), (count, unit, offset, (extension, write), copies) in kinds.items():
        for copy in range(copies):
            points = rng.normal(size=(count, 3)) * unit + offset
            stem = f"{folder}/{name}" + f"-{copy}" * (copies > 1)
            files[stem + extension] = write(points) if write else npz(**{name: points})
            expected[stem] = count
    root = Path(tempfile.mkdtemp(dir=tmp_path))
    found = shapes_in(lay_out(root / "data", files), root / "index", strict=True, threads=1)
    assert sorted(shape[0] for shape in found.values()) == sorted(expected.values())
    assert all(name in found or any(own.startswith(f"{name}/") for own in found) for name in expected)


@pytest.mark.parametrize("word", SIDES)
@pytest.mark.parametrize("layout", ["s{n}_{word}", "{word}/{n}", "{n}/{word}"])
def test_a_listed_name_with_fitting_values_is_left_out_and_listed(word, layout, tmp_path, path, caplog, capsys):
    kind, values = SIDES[word]
    sides = [layout.format(n=n, word=word) + ".npy" for n in range(3)]
    files = {f"s{n}.npy": npy(POINTS + n) for n in range(3)} | dict.fromkeys(sides, npy(values))
    assert set(shapes_in(lay_out(tmp_path / "data", files), path, strict=True)) == {"s0", "s1", "s2"}
    assert caplog.text.count(f"{kind}, by their name and values") == 1
    cloudindex.open(path).remove("s0")
    with pytest.raises(SystemExit, match="0"):
        main(["info", str(path)])
    assert re.search(f"left out +3 files: {kind}.*{', '.join(sides)}", capsys.readouterr().out)


def test_each_file_is_judged_by_itself(tmp_path, path):
    files = {f"normals/{n:02}.npy": npy(POINTS if n == 17 else NORMALS) for n in range(40)}
    files |= {"normals/stack.npy": npy(np.stack([NORMALS, POINTS])), "normals/ball.npz": npz(points=NORMALS)}
    expected = {"normals/17", "normals/stack/0", "normals/stack/1", "normals/ball"}
    assert set(shapes_in(lay_out(tmp_path / "data", files), path)) == expected


@pytest.mark.parametrize("word", ["normals", "rgb", "color", "faces"])
@pytest.mark.parametrize("side", ["s{}_qq", "right/{}", "{}/n"])
def test_values_alone_only_warn_with_a_glob_that_works(word, side, tmp_path, caplog):
    files = {f"s{n}.npy": npy(POINTS + n) for n in range(3)}
    data = lay_out(tmp_path / "data", files | {f"{side.format(n)}.npy": npy(SIDES[word][1]) for n in range(3)})
    assert len(shapes_in(data, tmp_path / "all")) == 6
    (glob,) = re.findall("exclude '(.*)' leaves them out", caplog.text)
    assert set(shapes_in(data, tmp_path / "some", exclude=glob)) == {"s0", "s1", "s2"}


@pytest.mark.parametrize("folder", ["boxes", "masks", "faces", "camera", "labels"])
@pytest.mark.parametrize("width", [3, 6])
def test_classes_with_such_names_are_kept_without_a_word(folder, width, tmp_path, path, caplog):
    grids = RNG.integers(0, 64, (2, 4, 200, width))
    files = {f"{name}/{n}.npy": npy(grids[side, n]) for side, name in enumerate([folder, "cars"]) for n in range(4)}
    assert len(shapes_in(lay_out(tmp_path / "data", files), path, columns=3)) == 8
    assert "Took" not in caplog.text and "Left out" not in caplog.text


def test_with_nothing_else_there_side_data_is_what_is_meant(tmp_path, path):
    assert set(shapes_in(lay_out(tmp_path / "data", {"normals/a.npy": npy(NORMALS)}), path)) == {"normals/a"}


def test_a_readme_is_text_and_a_licence_plate_is_a_cloud(tmp_path, path):
    files = {"README.txt": b"Counts\nchair 889 100 7\nbed 515 100 9\n", "license_plate.txt": rows(POINTS).encode()}
    assert set(shapes_in(lay_out(tmp_path / "data", files), path, strict=True)) == {"license_plate"}


def test_a_broken_file_with_a_listed_name_is_still_broken(tmp_path, path):
    files = {"a.npy": npy(POINTS), "camera/b.txt": rows(POINTS).encode() + b"1 2\n"}
    with pytest.raises(CloudIndexError, match="b.txt cannot be read"):
        cloudindex.build(lay_out(tmp_path / "data", files), path, strict=True)


def test_the_named_array_is_the_cloud_and_the_others_are_listed(tmp_path, path, capsys):
    lay_out(tmp_path, {"a.npz": npz(points=POINTS, normals=NORMALS, zebra=OTHER)})
    for command in ["build", str(tmp_path / "a.npz"), str(path)], ["info", str(path)]:
        with pytest.raises(SystemExit, match="0"):
            main([*command, "--json"])
        (row,) = json.loads(capsys.readouterr().out)["left_out"]
        assert row["names"] == ["a.npz"] and "'normals'" in row["reason"] and "'zebra'" in row["reason"]
    assert cloudindex.open(path).ids == ["a"]


def test_an_add_keeps_what_was_left_out_until_it_is_taken(tmp_path, path):
    data = lay_out(tmp_path / "data", {"a.npy": npy(POINTS), "a_normal.npy": npy(NORMALS)})
    index = cloudindex.build(data, path)
    index.add({"b": OTHER})
    assert "a_normal.npy" in (path / "zarr.json").read_text()
    index.add(data, include="*normal*")
    assert "a_normal" in index and "a_normal.npy" not in (path / "zarr.json").read_text()


@pytest.mark.parametrize(
    ("arrays", "ids", "said"),
    [
        ({"pts": POINTS, "normals": NORMALS}, ["a"], ""),
        ({"pts": POINTS, "colors": RNG.random((60, 3))}, ["a", "a/colors"], "'colors' was taken"),
        ({"aardvark": NORMALS, "zebra": POINTS}, ["a/aardvark", "a/zebra"], "'aardvark' was taken, but may hold norm"),
        (
            {"aardvark": RNG.random((60, 33)), "zebra": POINTS},
            ["a/zebra"],
            "left out 'aardvark', since it has another dimension",
        ),
        ({"flow": OTHER / 100, "pc1": POINTS}, ["a/flow", "a/pc1"], "'flow' was taken"),
    ],
)
def test_arrays_of_one_file(arrays, ids, said, tmp_path, path, caplog):
    source = lay_out(tmp_path, {"a.npz": npz(**arrays)}) / "a.npz"
    assert sorted(shapes_in(source, path, strict=True)) == ids
    assert re.search(said, caplog.text) if said else "a.npz" not in caplog.text
    assert cloudindex.read_cloud(source).tolist() == POINTS.tolist()
    assert cloudindex.chamfer(arrays, POINTS) == 0


@pytest.mark.parametrize("pair", [(POINTS, OTHER / 100), (COLOURS, COLOURS[::-1]), (POINTS, RNG.random((60, 3)))])
def test_two_clouds_in_one_file_are_two(pair, tmp_path, path):
    source = lay_out(tmp_path, {"a.npz": npz(source=pair[0], template=pair[1])}) / "a.npz"
    assert set(shapes_in(source, path)) == {"a/source", "a/template"}
    with pytest.raises(CloudIndexError, match="several clouds"):
        cloudindex.read_cloud(source)


def test_values_for_each_point_of_a_stack_never_set_the_dimension(tmp_path, path):
    stack = np.stack([POINTS, OTHER])
    lay_out(tmp_path, {"a.npz": npz(a=stack[:, :, 0], b=stack[:, :, 1], c=stack)})
    assert shapes_in(tmp_path / "a.npz", path) == {"a/c/0": (60, 3), "a/c/1": (60, 3)}


def test_a_mapping_keeps_its_ids_and_warns(path, caplog):
    assert len(shapes_in({"p": POINTS, "q": NORMALS}, path)) == 2
    assert "source['q'] was taken as a cloud, but looks like normals" in caplog.text


def test_a_table_of_other_things_is_not_indexed_in_silence(tmp_path, path, caplog):
    files = {"a.npy": npy(POINTS), "things.csv": b"id,volume,area,mass\n" + b"p,1.5,2.5,3.5\n" * 9}
    shapes_in(lay_out(tmp_path / "data", files), path)
    assert "volume, area, mass were taken as coordinates" in caplog.text


def test_scores_say_what_they_left_out(tmp_path, caplog):
    data = lay_out(tmp_path, {"a.npy": npy(POINTS), "a_normals.npy": npy(NORMALS), "b.npy": npy(NORMALS)})
    assert len(cloudindex.pairwise(data)) == 2
    assert "Left out a_normals.npy" in caplog.text and "Took b.npy, which may hold normals" in caplog.text


def test_the_manual_has_the_list():
    manual = (ROOT / "docs/files.md").read_text()
    assert [word for word in LIST if f"`{word}`" not in manual] == []
