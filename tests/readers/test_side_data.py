"""Side data is left out or reported under any name, and real clouds are kept."""

import numpy as np
import pytest

import cloudindex
from tests.readers.samples import lay_out, npy, npz

RNG = np.random.default_rng(0)
POINTS, OTHER = RNG.normal(size=(2, 60, 3)) * 3
PLAIN_SIDES = {
    "normals": OTHER / np.linalg.norm(OTHER, axis=1, keepdims=True),
    "colours": RNG.integers(0, 256, (60, 3)),
    "labels": RNG.integers(0, 4, (60, 2)),
    "descriptors": RNG.random((60, 33)),
    "indices": np.argsort(RNG.random((60, 60)))[:, :8],
}
DOUBTFUL_SIDES = {"colours": RNG.random((60, 3)), "flow": OTHER / 100}


def shapes_in(source, path, **options):
    index = cloudindex.build(source, path, **options)
    return {name: index[name].shape for name in index}


@pytest.mark.parametrize("kind", PLAIN_SIDES)
def test_arrays_are_judged_by_their_values(kind, tmp_path, path, caplog):
    lay_out(tmp_path, {"a.npz": npz(aardvark=PLAIN_SIDES[kind], zebra=POINTS)})
    assert shapes_in(tmp_path / "a.npz", path) == {"a/zebra": (60, 3)}
    assert "'aardvark' (like" in caplog.text and kind in caplog.text


@pytest.mark.parametrize("kind", PLAIN_SIDES)
@pytest.mark.parametrize(("cloud", "side"), [("s{}", "s{}_qq"), ("left/{}", "right/{}"), ("{}.one", "{}.two")])
def test_files_are_judged_by_their_siblings(kind, cloud, side, tmp_path, path, caplog):
    files = {f"{cloud.format(n)}.npy": npy(POINTS + n) for n in range(3)}
    files |= {f"{side.format(n)}.npy": npy(PLAIN_SIDES[kind]) for n in range(3)}
    assert shapes_in(lay_out(tmp_path / "data", files), path) == {cloud.format(n): (60, 3) for n in range(3)}
    assert "Left out" in caplog.text and kind in caplog.text


@pytest.mark.parametrize("kind", DOUBTFUL_SIDES)
def test_a_doubt_is_kept_and_said_and_columns_settles_it(kind, tmp_path, caplog):
    lay_out(tmp_path, {"a.npz": npz(aardvark=DOUBTFUL_SIDES[kind], zebra=POINTS)})
    assert set(shapes_in(tmp_path / "a.npz", tmp_path / "both")) == {"a/aardvark", "a/zebra"}
    assert kind in caplog.text and "columns" in caplog.text
    assert set(shapes_in(tmp_path / "a.npz", tmp_path / "one", columns="zebra")) == {"a/zebra"}


def test_values_for_each_point_of_a_stack_never_set_the_dimension(tmp_path, path):
    stack = np.stack([POINTS, OTHER])
    lay_out(tmp_path, {"a.npz": npz(a=stack[:, :, 0], b=stack[:, :, 1], c=stack)})
    assert shapes_in(tmp_path / "a.npz", path) == {"a/c/0": (60, 3), "a/c/1": (60, 3)}


def test_clouds_that_only_share_a_folder_are_all_kept(tmp_path, path):
    clouds = {"chair": POINTS, "castle": PLAIN_SIDES["colours"], "orange": PLAIN_SIDES["normals"]}
    folder = lay_out(tmp_path / "data", {f"{name}.npy": npy(points) for name, points in clouds.items()})
    assert set(shapes_in(folder, path)) == set(clouds)


def test_a_mapping_keeps_its_ids_and_warns(path, caplog):
    assert len(shapes_in({"p": POINTS, "q": PLAIN_SIDES["normals"]}, path)) == 2
    assert "source['q'] was taken as a cloud, but looks like normals" in caplog.text


def test_a_cloud_with_a_digit_in_its_name_has_siblings_too(tmp_path, path):
    arrays = {"pc1": POINTS, "pc2": OTHER, "flow": DOUBTFUL_SIDES["flow"], "n": PLAIN_SIDES["normals"]}
    files = {f"{sample}/{name}.npy": npy(array) for sample in ("s0", "s1") for name, array in arrays.items()}
    assert set(shapes_in(lay_out(tmp_path / "data", files), path)) == {"s0/pc1", "s0/pc2", "s1/pc1", "s1/pc2"}


@pytest.mark.parametrize(
    "clouds",
    [
        {"chair": POINTS, "chair_norm": DOUBTFUL_SIDES["colours"]},
        {"a/vertices": POINTS, "b/vertices": PLAIN_SIDES["colours"]},
    ],
)
def test_clouds_that_only_resemble_side_data_are_kept(clouds, tmp_path, path):
    files = {f"{name}.npy": npy(points) for name, points in clouds.items()}
    assert set(shapes_in(lay_out(tmp_path / "data", files), path)) == set(clouds)


def test_a_table_of_other_things_is_not_indexed_in_silence(tmp_path, path, caplog):
    files = {"a.npy": npy(POINTS), "things.csv": b"id,volume,area,mass\n" + b"p,1.5,2.5,3.5\n" * 9}
    shapes_in(lay_out(tmp_path / "data", files), path)
    assert "volume, area, mass were taken as coordinates" in caplog.text
