"""Data sets in the layouts in which they are published."""

import re

import numpy as np
import pytest
import trimesh

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.readers.labels.sources import labels_of
from tests.readers.samples import lay_out, npy, npz, rows
from tests.reference import chamfer, in_order, save_all

RNG = np.random.default_rng(0)
A, B, C, D = RNG.normal(size=(4, 40, 3))


@pytest.mark.parametrize(
    ("predicted", "truth"),
    [("c/{}/00", "c/{}"), ("{}/fine", "{}"), ("{}.xyz", "{}"), ("{}", "{}.ply"), ("{}", "{}/models/model")],
)
def test_an_id_pairs_with_itself_and_a_tail(predicted, truth, caplog):
    ours, true = {predicted.format(1): A, predicted.format(12): B}, {truth.format(12): D, truth.format(1): C}
    found = cloudindex.compare(ours, true, metric="l1")
    expected = {predicted.format(1): chamfer(A, C), predicted.format(12): chamfer(B, D)}
    assert {name: own.chamfer for name, own in found.pairs.items()} == pytest.approx(expected)
    assert not found.only_predicted and not found.only_truth and "partner" not in caplog.text


def test_numbered_views_share_their_truth(tmp_path):
    folders = save_all({"c/a/00": A, "c/a/01": B}, tmp_path / "ours"), save_all({"c/a": C, "c/b": D}, tmp_path / "true")
    found = cloudindex.compare(*folders, metric="l1")
    assert found.by_class["c"].chamfer == pytest.approx((chamfer(A, C) + chamfer(B, C)) / 2)
    assert found.only_truth == ["c/b"]


def test_an_equal_id_takes_the_truth_for_itself():
    found = cloudindex.compare({"a/extra": B, "a": A}, {"a": C})
    assert (list(found.pairs), found.only_predicted) == (["a"], ["a/extra"])


@pytest.mark.parametrize(
    ("predicted", "truth", "message"),
    [
        ({"a/fine": A, "a/input": B}, {"a": C}, "are not clouds of one kind.*exclude"),
        ({"a": A}, {"a/gt": C, "a/partial": D}, "may belong to"),
        ({"a.1": A, "a1": B}, {"a": C}, "no id in common"),
        (np.stack([A] * 6), np.stack([C, D]), r"np.repeat\(truth, 3, axis=0\)"),
        ([A, B], [C, D, A], "2 clouds and truth has 3"),
    ],
)
def test_what_may_not_belong_together_is_not_paired(predicted, truth, message):
    with pytest.raises(CloudIndexError, match=message):
        cloudindex.compare(predicted, truth)


def test_stacks_in_folders_need_equal_lengths_too(tmp_path):
    ours, true = (save_all({"c": np.stack([A] * count)}, tmp_path / str(count)) for count in (4, 2))
    with pytest.raises(CloudIndexError, match="4 clouds in 'c'"):
        cloudindex.compare(ours, true)


@pytest.mark.parametrize(("name", "filler"), [("lengths", 0), ("data_num", None), ("sizes", 0), ("n", -1)])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_padded_stack_is_cut_to_its_lengths(name, filler, transposed, tmp_path, path):
    stack, lengths = np.stack([A, B, C]), np.array([40, 39, 20])
    for cloud, length in zip(stack, lengths, strict=True):
        cloud[length:] = cloud[: 40 - length] if filler is None else filler
    arrays = {"data": stack.mT if transposed else stack, name: lengths, "label": np.array([3, 15, 30])}
    source = lay_out(tmp_path, {"a.npz": npz(**arrays)}) / "a.npz"
    index = cloudindex.build(source, path, columns="transposed" if transposed else None)
    for row, length in enumerate(lengths):
        np.testing.assert_allclose(in_order(index[f"a/{row}"]), in_order(stack[row, :length]), atol=1e-6)


def test_a_little_padding_without_lengths_gets_a_warning(tmp_path, path, caplog):
    cloudindex.build(save_all({"a": np.pad(np.stack([A, B]), ((0, 0), (0, 1), (0, 0)))}, tmp_path / "data"), path)
    assert "drop_zeros" in caplog.text


def test_an_array_of_four_axes_is_read_when_it_is_named(tmp_path, path):
    frames = RNG.normal(size=(2, 3, 40, 3))
    lay_out(tmp_path, {name + ".npz": npz(**{name: frames, "centre": frames.mean(2)}) for name in ("seq", "points")})
    with pytest.raises(CloudIndexError, match="'seq' has four axes"):
        cloudindex.build(tmp_path / "seq.npz", path)
    for name, columns in ("seq", "seq"), ("points", None):
        index = cloudindex.build(tmp_path / f"{name}.npz", path, columns=columns, overwrite=True)
        assert len(index) == 6 and chamfer(index[index.ids[4]], frames[1, 1]) < 1e-5


@pytest.mark.parametrize("extension", ["obj", "ply", "off"])
def test_loose_points_beside_a_marker_are_the_cloud(extension, read, caplog):
    def content(mesh, loose):
        vertices = rows(np.concatenate([mesh.vertices, loose]))
        if extension == "obj":
            return re.sub(r"(?m)^(?=.)", "v ", vertices) + "".join(f"f {a} {b} {c}\n" for a, b, c in mesh.faces + 1)
        counts = len(mesh.vertices) + len(loose), len(mesh.faces)
        header = "OFF\n{} {} 0\n"
        if extension == "ply":
            header = "ply\nformat ascii 1.0\nelement vertex {}\n" + "".join(f"property float {a}\n" for a in "xyz")
            header += "element face {}\nproperty list uchar int vertex_indices\nend_header\n"
        return header.format(*counts) + vertices + "".join(f"3 {a} {b} {c}\n" for a, b, c in mesh.faces)

    assert len(read(f"a.{extension}", content(trimesh.creation.icosphere(2), A / 2).encode())) == 8192
    assert f"a.{extension}" not in caplog.text
    np.testing.assert_allclose(read(f"a.{extension}", content(trimesh.creation.box([0.1] * 3), A).encode()), A, 1e-5)
    assert "left out as markers" in caplog.text


def test_faces_with_a_missing_vertex_are_dropped_and_counted(read, caplog):
    points = read("a.off", b"OFF\n5 3 0\n0 0 0\n1 0 0\n0 1 0\nnan 0 0\n9 9 9\n3 0 1 2\n3 0 3 4\n4 1 2 3 4\n")
    assert points.min() >= 0 and points.sum(axis=1).max() <= 1 + 1e-6 and "dropped 2 faces" in caplog.text


@pytest.mark.parametrize("columns", [None, 3, 4])
def test_cloudcompares_own_format_is_named(columns, read):
    with pytest.raises(CloudIndexError, match="CloudCompare.*PLY"):
        read("a.bin", b"CCB2" + bytes(92), columns=columns)


def test_a_clash_of_ids_names_an_option_that_works(tmp_path, path):
    names = "pts.pts", "pts.txt", "all.txt", "all.xyz", "objs/1.xyz"
    data = lay_out(tmp_path / "data", {f"{shape}/{name}": rows(A).encode() for shape in "ab" for name in names})
    with pytest.raises(CloudIndexError, match="same id") as refusal:
        cloudindex.build(data, path)
    assert len(cloudindex.build(data, path, include=re.search("include '(.*)'", str(refusal.value))[1])) == 2


def test_one_hot_columns_are_not_normals(read):
    classes = np.eye(3)[np.repeat([2, 0], [70, 10])]
    assert read("a.npy", npy(np.column_stack([np.vstack([A, B]), classes]))).shape == (80, 6)
    assert read("a.npy", npy(np.column_stack([np.vstack([A, B]), classes * [-1, 1, 1]]))).shape == (80, 3)


@pytest.mark.parametrize("shift", [0, 5])
def test_a_scene_gives_what_its_glb_gives(shift, read):
    scene = trimesh.Scene()
    move = trimesh.transformations.translation_matrix([shift, 0, 1])
    scene.add_geometry(trimesh.load_path([[0, 0, 0], [1, 1, 1]]))
    scene.add_geometry(trimesh.PointCloud(A), node_name="scan", transform=move)
    scene.add_geometry(trimesh.creation.box([0.1 + shift] * 3), parent_node_name="scan", transform=move)
    scene.add_geometry(trimesh.PointCloud(B))
    scene.add_geometry(trimesh.creation.box([0.1] * 3))
    expected = read("a.glb", scene.export(file_type="glb"))
    assert len(expected) == (8192 if shift else 80)
    assert cloudindex.chamfer(scene, expected) < 1e-5


MODELS = [("02691156", "a1"), ("02691156", "b2"), ("03001627", "c3"), ("03001627", "a1")]
ALL_CSV = "id,synsetId,subSynsetId,modelId,split\n" + "".join(
    f"00000{row},{synset},0{row},{model},train\n" for row, (synset, model) in enumerate(MODELS)
)


@pytest.mark.parametrize("layout", ["{}/train/{}", "{}/{}/models/model_normalized", "shapenet_pc/{}-{}", "{}/{}/00"])
@pytest.mark.parametrize("table", [ALL_CSV, "".join(f"{synset} {model}\n" for synset, model in MODELS)])
def test_shapenets_own_tables(layout, table, tmp_path):
    (tmp_path / "all.csv").write_text(table)
    expected = {layout.format(synset, model): synset for synset, model in MODELS}
    assert labels_of(tmp_path / "all.csv", expected) == expected


def test_a_part_of_two_ids_is_not_guessed():
    with pytest.raises(CloudIndexError, match="may mean 'train/1' or 'test/1'"):
        labels_of({"1": "cup"}, ["train/1", "test/1"])


@pytest.mark.parametrize("text", ["a 0\nb  0 \nc 1\nd NA\n", "id,label\na,0\nb,0\nc,1\nd,#N/A\n"])
def test_spaces_separate_and_na_is_no_label(text, tmp_path):
    (tmp_path / "labels.txt").write_text(text)
    assert labels_of(tmp_path / "labels.txt", "abcd") == {"a": "0", "b": "0", "c": "1"}


@pytest.mark.parametrize("ahead", [0, 25])
def test_lengths_never_cut_real_points(ahead, tmp_path, path, caplog):
    whole = np.stack([A, B])
    whole[:, :ahead] = 0
    arrays = {"gt": whole, "partial": np.pad(whole[:, 25:], ((0, 0), (0, 25), (0, 0))), "lengths": np.array([15, 15])}
    index = cloudindex.build(lay_out(tmp_path, {"a.npz": npz(**arrays)}) / "a.npz", path)
    assert [len(index[f"a/{name}/1"]) for name in ("gt", "partial")] == [40, 15] and "not padding" in caplog.text


def test_a_path_under_another_folder_names_no_part_of_an_id(tmp_path):
    (tmp_path / "labels.csv").write_text("id,label\ntrain/1.ply,cup\ntrain/2.ply,mug\n")
    with pytest.raises(CloudIndexError, match="name no cloud"):
        labels_of(tmp_path / "labels.csv", ["test/1", "test/2"])


def test_tails_of_two_kinds_are_not_paired():
    with pytest.raises(CloudIndexError, match="not clouds of one kind"):
        cloudindex.compare({"7/input": A, "8/fine": B}, {"7": C, "8": D})
    assert len(cloudindex.compare({"cup/cup_out": A, "mug/mug_out": B}, {"cup": C, "mug": D}).pairs) == 2


def test_views_pair_with_all_rows_of_their_truth_or_none(tmp_path):
    views = np.stack([A, B, C, D]).reshape(2, 2, 40, 3)
    ours = lay_out(tmp_path, {"a.npz": npz(points=views)}) / "a.npz"
    assert cloudindex.compare(ours, views[:, 0]).pairs["1/0"].chamfer == 0
    with pytest.raises(CloudIndexError, match="cannot be paired by position"):
        cloudindex.compare(ours, views.reshape(4, 40, 3))


def test_one_stack_on_each_side_is_paired_whatever_their_names(tmp_path):
    true = npz(complete_pcds=np.stack([A, B]), incomplete_pcds=np.stack([C, D]))
    lay_out(tmp_path, {"ours.npz": npz(results=np.stack([A, C])), "true.npz": true})
    files = tmp_path / "ours.npz", tmp_path / "true.npz"
    with pytest.raises(CloudIndexError, match="several stacks.*exclude"):
        cloudindex.compare(*files)
    found = cloudindex.compare(*files, exclude="incomplete_pcds", metric="l1")
    assert found.chamfer == pytest.approx(chamfer(B, C) / 2)


def test_vertices_that_are_left_over_do_not_replace_a_mesh(read):
    mesh = trimesh.creation.icosphere(1)
    for more in np.zeros((4000, 3)), trimesh.creation.icosphere(4).vertices + 3:
        padded = trimesh.Trimesh(np.vstack([mesh.vertices, more]), mesh.faces, process=False)
        assert np.linalg.norm(read("a.ply", padded.export(file_type="ply")), axis=1) == pytest.approx(0.95, abs=0.051)
