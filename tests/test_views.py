"""One-sided scans in any pose. SciPy judges every transform and distance."""

from unittest import mock

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cloudindex
from benchmarks.bodies import thin_thing
from cloudindex.base.shapes import KINDS, depth_view, shape
from cloudindex.poses import plans
from cloudindex.poses.comparer import PosedComparer
from cloudindex.poses.generators.parts import QueryInClouds
from tests import reference
from tests.reference import assert_pose, assert_posed, moved, moved_with_truth, placed

Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
DISTINCT = ("chair", "sofa", "mug", "airplane")
FORWARD = {"metric": "l2", "direction": "forward"}


@pytest.fixture(scope="module")
def scene():
    """Shapes with z up, and views of the first few."""
    rng, models, views = np.random.default_rng(0), {}, {}
    for number in range(360):
        kind = list(KINDS)[number % len(KINDS)]
        surface = rng.permutation(shape(kind, 60_000 if number < len(KINDS) else 2500, rng)).astype(np.float32)
        models[f"{kind}/{number}"] = surface[:2500]
        if number < len(KINDS):
            view = depth_view(surface[2500:], rng, pixels=50)
            views[f"{kind}/{number}"] = view + rng.normal(0, 0.004, view.shape)
    return models, views


@pytest.fixture(scope="module")
def standing(scene, tmp_path_factory):
    return cloudindex.build(scene[0], tmp_path_factory.mktemp("views") / "index", metric="l2")


def about_z(points, rng):
    return Rotation.from_euler("z", rng.uniform(0, 7)).apply(points) + rng.normal(size=3)


def test_a_scan_in_its_own_units_finds_its_model_in_a_normalised_index(scene, tmp_path):
    (models, views), rng = scene, np.random.default_rng(1)
    lying = {name: points @ Y_UP * rng.uniform(1, 9) for name, points in models.items()}
    index = cloudindex.build(lying, tmp_path / "index", normalize="sphere")
    for name, view in views.items():
        scan = about_z(view, rng) * 1000
        matches = index.search(scan, 3, direction="forward", align="upright", up=("z", "y"), scale=True)
        radius = np.linalg.norm(scan - scan.mean(axis=0), axis=1).max()
        assert_posed(matches, index, scan, unit=radius, scaled=True, direction="forward")
        np.testing.assert_allclose(matches.transforms[:, :2, 1], 0, atol=1e-6)
        assert (matches.transforms[:, 2, 1] > 0).all()
        assert matches.distances[0] * radius < 1.05 * 1000 * reference.chamfer(view, models[name], direction="forward")
        # With a free scale, a plain shape's scan fits others of its kind as well as its own.
        assert matches.ids[0].startswith(name if name.startswith(DISTINCT) else name.partition("/")[0]), name


@pytest.mark.parametrize("seed", [1, 28, 35])
def test_a_scan_ends_on_the_faces_of_the_boards_that_it_shows(seed, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "PLACED", 40)  # So that these few are placed as quickly as those of a large index.
    rng = np.random.default_rng(seed)
    surface = rng.permutation(shape("chair", 200_000, rng))
    view, models = depth_view(surface[8192:], rng), {**dict(list(scene[0].items())[:40]), "own": surface[:8192]}
    index = cloudindex.build(models, tmp_path / "index", normalize="sphere")
    move = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]) * 450
    scan = view @ move
    (match,) = index.search(scan, 1, direction="forward", align="upright", scale=True)
    radius = np.linalg.norm(scan - scan.mean(axis=0), axis=1).max()
    assert match.id == "own"
    assert match.distance * radius < 1.03 * reference.chamfer(scan, models["own"] @ move, direction="forward")


def test_a_glance_at_a_large_collection_keeps_the_source(scene, standing, monkeypatch):
    monkeypatch.setattr(plans, "QUICKLY_PLACED", 60)
    monkeypatch.setattr(plans, "PLACED", 10)
    (models, views), rng = scene, np.random.default_rng(5)
    with mock.patch.object(QueryInClouds, "glances", autospec=True, side_effect=QueryInClouds.glances) as glances:
        for name, view in views.items():
            matches = standing.search(about_z(view, rng), 1, direction="forward", align="upright")
            assert matches.distances[0] < 1.05 * reference.chamfer(view, models[name], **FORWARD), name
    assert glances.called


def test_a_glance_is_not_trusted_where_boxes_say_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "QUICKLY_PLACED", 20)
    rng = np.random.default_rng(0)
    wires = [thin_thing("wire", seed) for seed in range(200)]
    index = cloudindex.build({str(n): wire(300, rng) for n, wire in enumerate(wires)}, tmp_path, metric="l2")
    scans = [
        about_z(points[points[:, 0] > np.quantile(points[:, 0], 0.4)], rng)
        for points in (wire(900, rng) for wire in wires[:6])
    ]
    found = index.search_many(scans, 1, direction="forward", align="upright")
    monkeypatch.setattr(QueryInClouds, "glances", lambda self, rows: -rows.astype(float))  # The sources come last.
    misled = index.search_many(scans, 1, direction="forward", align="upright")
    assert [own.ids for own in misled] == [own.ids for own in found] == [[str(n)] for n in range(6)]


def test_neither_scans_nor_models_need_stand_upright(scene, tmp_path):
    (models, views), rng = scene, np.random.default_rng(2)
    index = cloudindex.build({name: moved(points, rng) for name, points in models.items()}, tmp_path / "i", metric="l2")
    for name, view in views.items():
        scan = moved(view, rng)
        matches = index.search(scan, 2, direction="forward", align="rigid")
        assert_posed(matches, index, scan, **FORWARD)
        assert matches.distances[0] < 1.05 * reference.chamfer(view, models[name], **FORWARD), name


def strays(view, rng):
    return rng.uniform(-1.3, 1.3, (len(view) // 19, 3))


def floor(view, rng):
    return rng.uniform(-1, 1, (len(view) // 8, 3)) * (1, 1, 0.005) + (0, 0, view[:, 2].min())


def clutter(view, rng):
    return rng.normal(size=(len(view) // 15, 3)) * 0.05 + (1.4, 0, 0)


@pytest.mark.parametrize("surroundings", [strays, floor, clutter])
def test_surroundings_do_not_lead_the_pose_astray(scene, standing, surroundings):
    (models, views), rng = scene, np.random.default_rng(3)
    for name, view in views.items():
        whole = np.vstack([view, surroundings(view, rng)])
        match = standing.search(about_z(whole, rng), among=[name], direction="forward", align="upright")[0]
        assert match.distance < 1.05 * reference.chamfer(whole, models[name], **FORWARD), name


def test_a_bare_plane_refines_only_a_bounded_list(standing):
    plane = np.random.default_rng(4).uniform(-0.2, 0.2, (500, 3)) * (1, 1, 0)
    with mock.patch.object(PosedComparer, "measure", autospec=True, side_effect=PosedComparer.measure) as measure:
        matches = standing.search(plane, direction="forward", align="rigid", scale=True)
    assert_posed(matches, standing, plane, scaled=True, **FORWARD)
    assert 10 <= sum(len(call.args[1]) for call in measure.call_args_list) < len(standing) / 4


@pytest.mark.parametrize(("factor", "mirror"), [(1, False), (7, False), (1, True)])
def test_register_places_a_model_on_its_scan(scene, factor, mirror):
    (models, views), rng = scene, np.random.default_rng(5)
    for name, view in views.items():
        scan = moved(view * (-1 if mirror else 1, 1, 1), rng) * factor
        found = cloudindex.register(scan, models[name], scale=factor > 1, mirror=mirror, **FORWARD)
        assert found.distance == pytest.approx(
            reference.chamfer(scan, placed(models[name], found.transform), **FORWARD), rel=1e-5
        )
        assert found.distance < 1.05 * factor * reference.chamfer(view, models[name], **FORWARD), name


def test_a_scan_gives_the_true_pose_of_its_model(scene, standing):
    rng = np.random.default_rng(8)
    for name, view in scene[1].items():
        if name.startswith(("chair", "airplane")):  # Whose views show all that tells their sides apart.
            scan, back = moved_with_truth(view, rng)
            (match,) = standing.search(scan, among=name, direction="forward", align="rigid")
            assert_pose(match.transform, np.linalg.inv(back), view, degrees=3, shift=0.03)


def test_part_of_an_outline_in_two_dimensions():
    angles, rng = np.linspace(0, 2 * np.pi, 900), np.random.default_rng(6)
    outline = (
        np.column_stack([np.cos(angles), np.sin(angles)])
        * (2 + np.sin(3 * angles) / 2 + np.cos(2 * angles) / 3)[:, None]
    )
    assert cloudindex.register(moved(outline[100:480], rng), outline, **FORWARD).distance < 0.006


def test_a_normalised_index_warns_of_a_forward_search_without_scale(scene, tmp_path, caplog):
    models, views = scene
    index, scan = (
        cloudindex.build(dict(list(models.items())[:3]), tmp_path / "i", normalize="sphere"),
        next(iter(views.values())),
    )
    index.search(scan, direction="forward", align="upright", scale=True)
    index.search(scan, align="upright")
    assert "normalised" not in caplog.text
    index.search(scan, direction="forward", align="upright")
    index.search_many([scan, scan], direction="forward", align="rigid")
    assert caplog.text.count("Set scale") == 2


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_clouds_without_a_size_are_placed_too(dimension, tmp_path):
    rng = np.random.default_rng(7)
    clouds = {f"{n}": rng.normal(size=(1 + n % 3 * 40, dimension)) * (n % 2) + n for n in range(60)}
    index = cloudindex.build(clouds, tmp_path / "index", metric="l2")
    for scan in clouds["1"][:20], clouds["0"], clouds["2"]:
        for scale in False, True:
            matches = index.search(scan, 3, direction="forward", align="rigid", scale=scale)
            assert len(matches) == 3 and np.isfinite(matches.transforms).all() and matches.distances[0] < 0.05
