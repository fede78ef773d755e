"""Meshes as surfaces. The truth is known from how each was made, or comes from plain float64 NumPy."""

import json
import pickle

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cloudindex
from cloudindex.base.cloud import Mesh, transformed
from cloudindex.cli.main import main
from cloudindex.distance.triangles import Surface


def to_triangles(points, mesh):
    """By trimesh, from every point to every triangle."""
    corners = np.asarray(mesh.vertices)[mesh.faces]
    pairs = np.tile(corners, (len(points), 1, 1)), np.repeat(points, len(corners), axis=0)
    return np.linalg.norm(trimesh.triangles.closest_point(*pairs) - pairs[1], axis=1).reshape(len(points), -1).min(1)


def plate(sides=48, at=(20, 10), radius=1.5, thickness=4):
    """A square, which fits itself in eight poses but for one pin."""
    pin = trimesh.creation.cylinder(radius, 1, sections=sides).apply_translation((*at, 0.5))
    body = trimesh.creation.box((80, 80, thickness)).apply_translation((0, 0, -thickness / 2))
    return trimesh.util.concatenate([body, pin])


def turned(mesh, seed, scale=1.0):
    transform = np.eye(4)
    transform[:3] = np.column_stack([Rotation.random(random_state=seed).as_matrix() * scale, (5, 6, 7)])
    return mesh.copy().apply_transform(transform)


def write(folder, meshes):
    folder.mkdir(exist_ok=True)
    for name, mesh in meshes.items():
        mesh.export(folder / name)
    return folder


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([1, 16, 17, 300, 4200]), st.sampled_from([0.02, 1]))
def test_the_nearest_point_is_that_of_a_full_scan(seed, count, size):
    rng = np.random.default_rng(seed)
    corners = rng.normal(size=(count, 1, 3)) + size * rng.normal(size=(count, 3, 3)) * (1, 1, seed % 2)
    mesh = trimesh.Trimesh(corners.reshape(-1, 3), np.arange(3 * count).reshape(-1, 3), process=False)
    points = np.vstack([rng.normal(size=(6, 3)), corners[:1].mean(axis=1), corners[-1]])
    found = Surface(Mesh(corners.reshape(-1, 3), np.array(mesh.faces))).nearest(points)
    np.testing.assert_allclose(found.distances, to_triangles(points, mesh), atol=1e-7)
    assert to_triangles(points - found.offsets, mesh).max() < 1e-7


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    meshes = {"a.stl": plate(), "coarse.obj": plate(24), "moved.stl": plate(at=(21, 10))}
    meshes |= {"wider.stl": plate(radius=1.7), "thicker.stl": plate(thickness=4.1)}
    meshes = {name: turned(mesh, seed) for seed, (name, mesh) in enumerate(meshes.items())}
    folder = write(tmp_path_factory.mktemp("parts") / "files", meshes)
    return cloudindex.build(folder, folder.parent / "index"), meshes


def test_only_the_same_part_can_go(parts, tmp_path, caplog):
    index, meshes = parts
    found = index.duplicates(align="rigid")
    pairs = {pair[:2]: pair for pair in found}
    assert [pair[:2] for pair in found if pair.verdict != "similar"] == [("a", "coarse")]
    assert found.redundant == ["coarse"] and "points alone" not in caplog.text
    for name, deviation in ("coarse", 1.5 * (1 - np.cos(np.pi / 24))), ("moved", 1), ("wider", 0.2):
        assert pairs["a", name].deviation == pytest.approx(deviation, rel=0.1)
    copy = pairs["a", "coarse"]
    placed = transformed(meshes["a.stl"].vertices, copy.transform)
    assert to_triangles(placed, meshes["coarse.obj"]).max() == pytest.approx(copy.deviation, abs=1e-3)
    assert copy.distance == pytest.approx(cloudindex.chamfer(transformed(index["a"], copy.transform), index["coarse"]))
    again = pickle.loads(pickle.dumps(found))
    assert [pair.deviation for pair in again] == [pair.deviation for pair in found] and again.redundant == ["coarse"]
    found.report(tmp_path / "parts.html")
    page = (tmp_path / "parts.html").read_text()
    assert page.count("Where they differ most") == 3 and page.count("<img") == 11 and "Take care" not in page


def test_the_command_lists_copies_and_keeps_what_is_wanted(parts, capsys):
    def run(*flags):
        with pytest.raises(SystemExit, match="0"):
            main(["duplicates", str(parts[0].path_of("a").parents[1] / "index"), "--align", "rigid", *flags])
        return capsys.readouterr()

    printed = run("--keep", "*.OBJ")
    assert "similar" not in printed.out and printed.out.endswith("can go: a\n") and "9 similar" in printed.err
    pairs = json.loads(run("--json").out)["pairs"]
    assert len(pairs) == 10 and all(pair["deviation"] > 0.01 for pair in pairs)


@pytest.mark.parametrize("normalize, align", [("none", None), ("sphere", None), ("box", "upright")])
def test_sheets_differ_by_their_thickness_and_a_second_set_by_its_meshes(normalize, align, tmp_path):
    sheet, thicker = (trimesh.creation.box((300, 200, thickness)) for thickness in (1, 1.2))
    index = cloudindex.build(write(tmp_path / "files", {"sheet.stl": sheet}), tmp_path / "index", normalize=normalize)
    found = index.duplicates(other={"finer": sheet.subdivide(), "thicker": thicker}, align=align)
    pairs = {pair.b: pair for pair in found}
    assert pairs["finer"].deviation < 1e-3 and pairs["thicker"].verdict == "similar"
    assert 0.099 < pairs["thicker"].deviation < 0.25 and pairs["finer"].verdict == "same"


@pytest.mark.parametrize("align", [None, "rigid"])
def test_slender_parts_and_thin_walls_differ_by_their_sections(align, tmp_path):
    meshes = {f"rod{radius}.stl": trimesh.creation.cylinder(radius, 2000, sections=48) for radius in (4, 4.5)}
    meshes["hexagon.stl"] = trimesh.creation.cylinder(4.3, 2000, sections=6)
    meshes |= {f"can{inner}.stl": trimesh.creation.annulus(inner, 50, 150, sections=64) for inner in (49.8, 49.6)}
    meshes["rod4_copy.stl"] = meshes["rod4.stl"].subdivide()
    found = cloudindex.build(write(tmp_path / "files", meshes), tmp_path / "index").duplicates(align=align)
    assert found.redundant == ["rod4_copy"]
    assert {pair[:2]: pair for pair in found}["rod4", "rod4.5"].deviation == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("normalize", ["sphere", "box"])
def test_two_meshes_of_one_surface_are_normalised_alike(normalize):
    assert cloudindex.compare(plate(), plate().subdivide(), to_surface=True, normalize=normalize).hausdorff < 1e-6


def test_without_triangles_the_points_decide_and_say_so(tmp_path, caplog):
    meshes = {"a.stl": plate(), "b.stl": plate(at=(20.2, 10))}
    index = cloudindex.build(write(tmp_path / "files", meshes), tmp_path / "index")
    assert index.duplicates().redundant == []
    (tmp_path / "files/b.stl").unlink()
    for own in index, cloudindex.build({"a": meshes["a.stl"], "b": meshes["b.stl"]}, tmp_path / "memory"):
        caplog.clear()
        found = own.duplicates()
        assert found[0].deviation is None and found.redundant == ["b"]
        assert "1 pair of copies had to be judged by points alone" in caplog.text
        found.report(tmp_path / "copies.html")
        assert "judged by points alone" in (tmp_path / "copies.html").read_text()
    caplog.clear()
    clouds = {f"{name}.ply": trimesh.PointCloud(index["a"]) for name in "ab"}
    assert cloudindex.build(write(tmp_path / "clouds", clouds), tmp_path / "points").duplicates().redundant == ["b"]
    assert "points alone" not in caplog.text


@pytest.mark.parametrize("metric, power", [("l2", 1), ("sqeuclidean", 2)])
def test_scores_to_the_surface(metric, power, caplog):
    mesh = trimesh.creation.torus(0.4, 0.15, major_sections=12, minor_sections=6)
    scan = trimesh.sample.sample_surface(mesh, 300, seed=1)[0] + np.random.default_rng(0).normal(size=(300, 3)) * 0.01
    true = to_triangles(scan, mesh) ** power
    options = {"metric": metric, "threshold": 0.005**power}
    found = cloudindex.compare(scan, mesh, to_surface=True, **options)
    assert found.accuracy == pytest.approx(true.mean()) and found.precision == np.mean(true <= 0.005**power)
    assert found.chamfer == found.accuracy + found.completeness and "accuracy" in repr(found) and not caplog.text
    plain = cloudindex.compare(mesh, scan, **options)
    assert plain.completeness > found.accuracy and plain.accuracy == pytest.approx(found.completeness)
    assert "near the spacing of a mesh's samples" in caplog.text


def test_a_perfect_mesh_scores_perfectly_in_any_pose(caplog):
    truth = plate(radius=12)
    for options, mesh in ({}, truth.subdivide()), ({"align": "rigid", "scale": True}, turned(truth.subdivide(), 1, 2)):
        found = cloudindex.compare({"x": mesh}, {"x": truth}, threshold=0.01, to_surface=True, **options)
        assert found.f_score == 1 and found.hausdorff < 0.01 and found.accuracy < 1e-3
    with pytest.raises(cloudindex.CloudIndexError, match="Euclidean"):
        cloudindex.compare(truth, truth, metric="l1", to_surface=True)
    cloudindex.compare([[0, 0]], [[1, 1]], to_surface=True)
    assert "neither side is a mesh" in caplog.text


def test_meshes_that_share_their_faces_are_sampled_apart(tmp_path, caplog):
    truth = trimesh.creation.torus(0.4, 0.15)
    displaced = truth.copy().apply_translation([0.004, 0, 0.005])
    write(tmp_path, {"truth.obj": truth, "displaced.stl": displaced, "finer.obj": truth.subdivide()})
    paths = [tmp_path / name for name in ("truth.obj", "finer.obj", "displaced.stl")]
    itself, perfect, wrong = (cloudindex.compare(path, paths[0]).chamfer for path in paths)
    assert itself == 0 and perfect < wrong
    assert perfect == pytest.approx(cloudindex.chamfer(paths[1], paths[0], metric="l2"))
    boxes = [trimesh.creation.box(sides) for sides in np.random.default_rng(3).uniform(0.34, 0.44, (50, 3))]
    generated = [box.subdivide() for box in boxes[:25]]
    assert abs(cloudindex.generation_metrics(generated, boxes[25:], mesh_points=512).one_nna - 0.5) < 0.2
    assert "unequal" not in caplog.text
    cloudindex.generation_metrics(generated[:6], boxes[:2], mesh_points=32)
    assert "about 0.57 by chance" in caplog.text  # (6 * 5 + 2 * 1) / (8 * 7)
