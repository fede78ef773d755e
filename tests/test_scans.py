"""Scans that overlap in part, and cluttered crops. Poses are judged against the truth, and distances by SciPy."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cloudindex
from cloudindex.base.shapes import KINDS, cluttered_view, depth_view, shape
from cloudindex.cli.main import main
from tests import reference
from tests.reference import SHARED, assert_pose, assert_posed, moved, moved_with_truth, needs_shared, placed

CUTOFF = 0.03


def landscape(seed, start, rng, points=6000, dimension=3):
    """A noisy piece, of length 2, of a bumpy surface or curve that a seed fixes."""
    own = np.random.default_rng(seed)
    waves, phases = own.normal(size=(12, dimension - 1)) * 4, own.uniform(0, 7, 12)
    ground = rng.uniform(0, 2, (points, dimension - 1)) + np.eye(dimension - 1)[0] * start
    return np.column_stack(
        [ground, 0.05 * np.sin(ground @ waves.T + phases).sum(axis=1) + rng.normal(0, 0.002, points)]
    )


@pytest.mark.parametrize("metric", ["l1", "l2", "sqeuclidean"])
@pytest.mark.parametrize("shared", [0.25, 0.6])
def test_two_pieces_are_joined_where_they_overlap(metric, shared):
    rng = np.random.default_rng(0)
    fixed = landscape(1, 0, rng)
    moving, truth = moved_with_truth(landscape(1, 2 - 2 * shared, rng), rng)
    cutoff = CUTOFF ** (2 if metric == "sqeuclidean" else 1)
    found = cloudindex.register(fixed, moving, metric=metric, max_distance=cutoff)
    assert_pose(found.transform, truth, moving, degrees=1.5, shift=0.03)
    there = placed(moving, found.transform)
    assert found.distance == pytest.approx(reference.chamfer(fixed, there, metric, max_distance=cutoff), rel=1e-5)
    assert found.overlap == pytest.approx(np.mean(reference.nearest(fixed, there, metric) <= cutoff), abs=1e-3)


def test_pieces_may_be_upright_mirrored_rescaled_far_off_or_flat():
    rng = np.random.default_rng(1)
    fixed, other = landscape(2, 0, rng), landscape(2, 1, rng)
    y_up = Rotation.from_euler("zx", [2, -np.pi / 2]).apply(other)
    flat = landscape(3, 0, rng, 900, 2), landscape(3, 0.7, rng, 900, 2)
    for first, second, moving, options in [
        (fixed, other, y_up, {"align": "upright", "up": ("z", "y")}),
        (fixed, other, moved(-other, rng), {"mirror": True}),
        (fixed, other, moved(40 * other, rng), {"scale": True}),
        (fixed + 5e6, other + 5e6, moved(other, rng) - 3e6, {}),
        (fixed, other[other[:, 0] < 1.6], moved(other[other[:, 0] < 1.6], rng), {"direction": "backward"}),
        (*flat, moved(flat[1], rng), {}),
    ]:
        found = cloudindex.register(first, moving, metric="l2", max_distance=CUTOFF, **options)
        assert np.linalg.norm(placed(moving, found.transform) - second, axis=1).mean() < CUTOFF, options


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("sizes", [(1, 1), (1, 200), (200, 1), (5, 40)])
def test_tiny_clouds_get_an_exact_distance(dimension, sizes):
    rng = np.random.default_rng(2)
    fixed, moving = (rng.normal(size=(size, dimension)) for size in sizes)
    found = cloudindex.register(fixed, moving, max_distance=0.01)
    assert found.distance == pytest.approx(
        reference.chamfer(fixed, placed(moving, found.transform), max_distance=0.01), rel=1e-4, abs=1e-7
    )


def test_a_search_finds_the_pieces_that_a_query_overlaps(path):
    rng = np.random.default_rng(3)
    pieces = {"left": landscape(0, -1.2, rng, 4000), "right": landscape(0, 1.1, rng, 4000)}
    stored = pieces | {str(seed): landscape(seed, 0, rng, 4000) for seed in range(1, 70)}
    stored = {name: moved(points, rng) for name, points in stored.items()}
    index, query = cloudindex.build(stored, path, metric="l2"), landscape(0, 0, rng, 4000)
    matches = index.search(query, 3, align="rigid", max_distance=0.02)
    assert_posed(matches, index, query, metric="l2", max_distance=0.02)
    assert matches.ids[:2] == ["right", "left"]
    for match in matches[:2]:
        assert np.linalg.norm(placed(stored[match.id], match.transform) - pieces[match.id], axis=1).mean() < CUTOFF


@needs_shared
def test_real_scans_that_share_a_sixth_are_not_laid_body_on_body():
    scans, rng = np.load(SHARED / "data/scans/bunny.npz"), np.random.default_rng(0)
    moving, truth = moved_with_truth(scans["top2"], rng)
    found = cloudindex.register(scans["bun045"], moving, metric="l2", max_distance=0.002)
    assert_pose(found.transform, truth, moving, degrees=3, shift=0.05)


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """An index of shapes with z up, and the dense surfaces of the first few."""
    rng = np.random.default_rng(4)
    surfaces = {kind: shape(kind, 80_000, rng) for kind in KINDS}
    models = {f"{kind}/{number}": shape(kind, 3000, rng) for kind in KINDS for number in range(8)}
    models |= {kind: surface[:3000] for kind, surface in surfaces.items()}
    return cloudindex.build(models, tmp_path_factory.mktemp("crops") / "index"), surfaces


@pytest.mark.parametrize("kind", ["chair", "sofa", "lamp", "airplane"])
@pytest.mark.parametrize("align", ["upright", "rigid"])
def test_a_crop_finds_its_model_in_place(kind, align, scene):
    (index, surfaces), rng = scene, np.random.default_rng(5)
    crop = cluttered_view(surfaces[kind][3000:], [surfaces["table"], surfaces["shelf"]], rng, pixels=70)
    turn = Rotation.from_euler("z", 2) if align == "upright" else Rotation.random(random_state=rng)
    scan = turn.apply(crop) + 1e5
    matches = index.identify(scan, 3, align=align, tolerance=0.04)
    there = placed(index[kind].astype(float), matches.transforms[0])
    assert matches.ids[0] == kind and len(set(matches.ids)) == 3
    assert reference.chamfer(there, turn.apply(surfaces[kind][3000:9000]) + 1e5, "l2", "forward") < 0.03
    assert matches[0].overlap == pytest.approx(np.mean(reference.nearest(scan, there, "l2") <= 0.04), abs=1e-3)
    assert 0 < matches.distances[0] <= matches.distances[1] <= matches.distances[2] <= 1


def test_a_clean_view_is_explained_in_full_and_choices_apply(scene):
    (index, surfaces), rng = scene, np.random.default_rng(6)
    view = depth_view(surfaces["chair"][3000:], rng, 60)
    best = index.identify(view, align="upright")[0]
    assert best.id == "chair" and best.distance < 0.1 and best.overlap > 0.6
    assert sorted(index.identify(view, 50, among="mug/*", exclude="mug/3").ids) == [
        f"mug/{n}" for n in (0, 1, 2, 4, 5, 6, 7)
    ]
    assert index.identify(view, among=[]).transforms.shape == (0, 4, 4)


def test_a_model_that_barely_wins_gets_a_warning(scene, tmp_path, caplog):
    (_, surfaces), rng = scene, np.random.default_rng(9)
    crop = cluttered_view(surfaces["chair"][6000:], [surfaces["table"]], rng, pixels=70)
    models = {"chair": surfaces["chair"][:3000], "twin": surfaces["chair"][3000:6000], "lamp": surfaces["lamp"][:3000]}
    index = cloudindex.build(models, tmp_path / "index")
    assert index.identify(crop, 1, align="upright", exclude="twin").ids == ["chair"] and "barely" not in caplog.text
    assert index.identify(crop, 1, align="upright").ids[0] != "lamp" and "barely beats the next" in caplog.text


def test_what_cannot_be_identified_says_what_to_do(scene, clouds, tmp_path):
    (index, surfaces), rng = scene, np.random.default_rng(7)
    plane = moved(rng.random((3000, 3)) * (1, 1, 0.004), rng)
    for scan in plane, plane[:3], np.zeros((100, 3)), np.outer(rng.random(500), [1, 2, 3]):
        with pytest.raises(cloudindex.CloudIndexError, match="nothing but a plane.*Crop a larger region"):
            index.identify(scan)
    with pytest.raises(ValueError, match="is normalised.*without normalize"):
        cloudindex.build(clouds, tmp_path / "unit", normalize="sphere").identify(surfaces["mug"])
    with pytest.raises(ValueError, match="works in 3 dimensions"):
        cloudindex.build({"a": plane[:, :2]}, tmp_path / "flat").identify(plane[:, :2])
    for options in {"tolerance": 0}, {"tolerance": np.nan}, {"align": None}, {"k": 0}:
        with pytest.raises(cloudindex.CloudIndexError, match=f"{next(iter(options))} is"):
            index.identify(surfaces["mug"], **options)


def test_the_commands(scene, tmp_path, capsys):
    (index, surfaces), rng = scene, np.random.default_rng(8)
    cloudindex.build({name: index[name] for name in KINDS}, tmp_path / "index")
    np.save(tmp_path / "crop.npy", cluttered_view(surfaces["chair"][3000:], [surfaces["sofa"]], rng))
    files = [str(tmp_path / name) for name in ("index", "crop.npy", "crop.png")]
    for arguments in (
        ["identify", *files[:2], "--align", "upright", "--plot", files[2]],
        ["search", *files[:2], "--max-distance", "0.05"],
    ):
        with pytest.raises(SystemExit, match="0"):
            main([*arguments, "--json"])
        best = json.loads(capsys.readouterr().out)[0]["matches"][0]
        assert best["id"] == "chair" and 0.2 < best["overlap"] < 0.9
    assert (tmp_path / "crop.png").stat().st_size > 20_000
