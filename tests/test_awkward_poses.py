"""Clouds that are planar, gentle, symmetric or spoilt by a far row, and first guesses. The true poses are known."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

import cloudindex
from benchmarks.bodies import part
from cloudindex.base.shapes import shape
from tests import reference
from tests.reference import assert_pose, moved, moved_with_truth, placed

UTM = np.array([512_300.0, 5_402_100.0, 240.0])
ROOM = np.array([[0, 0], [8, 0], [8, 3], [5, 3], [5, 6], [0, 6]], float)


def error(found, moving, home):
    return np.linalg.norm(placed(moving, found.transform) - home, axis=1).mean()


def motion(turn, shift=(0, 0, 0), scale=1):
    transform = np.eye(4)
    transform[:3] = np.column_stack([scale * Rotation.from_rotvec(turn, degrees=True).as_matrix(), shift])
    return transform


def laser_scan(at, heading, rng):
    """Of three quarters of a turn, in the room's frame and with z = 0."""
    angles = np.linspace(-2.35, 2.35, 540) + heading
    rays, reach = np.column_stack([np.cos(angles), np.sin(angles)]), np.full(540, np.inf)
    for start, end in zip(ROOM, np.roll(ROOM, -1, axis=0), strict=True):
        along, on = np.linalg.solve(np.stack([rays, np.tile(start - end, (540, 1))], axis=2), start - at).T
        reach = np.where((along > 0) & (on >= 0) & (on <= 1), np.minimum(reach, along), reach)
    return np.pad(at + rays * (reach + rng.normal(0, 0.005, 540))[:, None], ((0, 0), (0, 1)))


@pytest.mark.parametrize("plane", ["level", "upright", "tilted"])
@pytest.mark.parametrize("seed", range(4))
def test_planar_scans_are_joined_in_any_plane(plane, seed, caplog):
    rng = np.random.default_rng(seed)
    fixed, home = (laser_scan(rng.uniform(1.5, 2.8, 2), heading, rng) for heading in (0.4, 1.4))
    moving = placed(home, motion((0, 0, rng.uniform(0, 360)), (3, -9, 0)))
    if plane == "tilted":
        tilt = motion(rng.normal(size=3) * 60)
        fixed, home, moving = placed(fixed, tilt), placed(home, tilt), moved(moving, rng)
    align = "upright" if plane == "upright" else "rigid"
    assert error(cloudindex.register(fixed, moving, align=align, metric="l2", max_distance=0.1), moving, home) < 0.05
    assert "equally" not in caplog.text


def tiles(seed, west, height=0.5):
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(size=(12, 2)) / 9, rng.uniform(0, 7, 12)
    grounds = (rng.uniform(0, 100, (10_000, 2)) + (start, 0) for start in (0, west))
    return [np.column_stack([own, height * np.sin(own @ waves.T + phases).sum(axis=1)]) for own in grounds]


@pytest.mark.parametrize("start", ["near", "upright", "anyhow", "guessed"])
@pytest.mark.parametrize(("seed", "west", "height"), [(1, 40, 0.5), (2, 60, 0.5), (3, 20, 0.3), (4, 50, 1.0)])
def test_tiles_of_gentle_ground_are_joined_where_they_coincide(start, seed, west, height, caplog):
    fixed, home = tiles(seed, west, height)
    moving = {
        "anyhow": moved(home, np.random.default_rng(seed)),
        "upright": placed(home, motion((0, 0, 130), UTM)),
    }.get(start, home + (2, -3, 1.5))
    options = {"upright": {"align": "upright"}, "guessed": {"initial": np.eye(4)}}.get(start, {})
    assert error(cloudindex.register(fixed, moving, metric="l2", max_distance=3, **options), moving, home) < 1
    assert "equally" not in caplog.text


def test_a_plane_or_a_pipe_that_fixes_no_pose_gets_a_warning(caplog):
    rng = np.random.default_rng(0)
    planes = [own + rng.normal(0, 0.05, own.shape) for own in tiles(0, 40, height=0)]
    pipes = [
        np.column_stack([30 * np.cos(y * np.pi / 50), 30 * np.sin(y * np.pi / 50), x])
        for x, y, _ in map(np.transpose, planes)
    ]
    balls = [40 * own / np.linalg.norm(own, axis=1, keepdims=True) for own in rng.normal(size=(2, 9000, 3))]
    caps = [own[own[:, axis] > 0] for axis, own in enumerate(balls)]
    for pair in planes, pipes, caps, [own + rng.normal(0, 0.5, own.shape) for own in pipes]:
        caplog.clear()
        cloudindex.register(*pair, metric="l2", max_distance=3)
        assert "several poses fit equally well" in caplog.text


@pytest.mark.parametrize("spoilt", ["fixed", "moving", "both"])
@pytest.mark.parametrize("cutoff", [0.05, 0.5])
def test_a_far_row_counts_for_no_more_than_the_cutoff(spoilt, cutoff):
    rng = np.random.default_rng(1)
    fixed, home = np.split(rng.permutation(shape("chair", 6000, rng)), 2)
    moving = moved(home, rng) + UTM
    pair = [
        np.vstack([own, np.zeros((int(spoilt in (name, "both")), 3))])
        for name, own in (("fixed", fixed + UTM), ("moving", moving))
    ]
    found = cloudindex.register(*pair, metric="l2", max_distance=cutoff)
    assert error(found, moving, home + UTM) < 0.02
    expected = reference.chamfer(pair[0], placed(pair[1], found.transform), "l2", max_distance=cutoff)
    assert found.distance == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("body", ["box", "cylinder"])
@pytest.mark.parametrize(
    "options", [{}, {"align": "upright"}, {"scale": True, "mirror": True}, {"max_distance": 0.03}], ids=str
)
def test_of_equal_poses_the_least_motion_is_taken(body, options):
    mesh = trimesh.creation.box((1, 0.2, 0.05)) if body == "box" else trimesh.creation.cylinder(0.2, 1, sections=200)
    for seed, degrees in enumerate([3, 3, 12, 25]):
        fixed, home = (trimesh.sample.sample_surface(mesh, 3000, seed=seed + side)[0] for side in (0, 100))
        found = cloudindex.register(fixed, placed(home, motion((0, 0, degrees), (0.01, 0.3, 0))), **options)
        assert np.linalg.det(found.transform) > 0
        assert np.degrees(Rotation.from_matrix(found.transform[:3, :3]).magnitude()) < degrees + 10


@pytest.mark.parametrize("spoilt", ["one stray", "many strays", "sparse"])
@pytest.mark.parametrize("metric", ["l1", "sqeuclidean"])
def test_strays_and_few_points_do_not_make_a_flipped_pose_seem_as_good(spoilt, metric):
    rng, (fixed, home) = np.random.default_rng(6), tiles(5, 0)
    strays = {"one stray": rng.normal(size=(1, 3)) * 500, "many strays": rng.uniform(-50, 150, (100, 3))}
    fixed, home = fixed[:3000], home[: 300 if spoilt == "sparse" else 3000]
    way = motion((0, 0, 180), (100, 100, 0))
    moving = placed(np.vstack([home, strays.get(spoilt, home[:0])]), way)
    found, guided = (
        cloudindex.register(fixed, moving, metric=metric, initial=own) for own in (None, np.linalg.inv(way))
    )
    assert found.distance < 1.01 * guided.distance


def test_a_small_feature_outweighs_the_least_motion():
    rng, draw = np.random.default_rng(2), part("cylinder", "handle", 3)
    home = draw(4000, rng)
    moving = placed(home, motion((0, 0, 120)))
    assert_pose(
        cloudindex.register(draw(4000, rng), moving).transform, motion((0, 0, -120)), moving, degrees=5, shift=0.02
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"align": "upright"}, {"scale": True}, {"mirror": True}, {"direction": "forward"}, {"direction": "backward"}]
    + [{"max_distance": 0.04}, {"metric": "sqeuclidean", "reduction": "sum"}],
    ids=str,
)
def test_a_first_guess_is_refined(options):
    rng = np.random.default_rng(3)
    fixed, home = np.split(rng.permutation(shape("airplane", 8000, rng)), 2)
    fixed = fixed[fixed[:, 0] > -0.2] if options.get("direction") == "forward" else fixed
    home = home[home[:, 0] > -0.2] if options.get("direction") == "backward" else home
    way = motion((0, 0, 140) if "align" in options else (70, 80, 90), UTM, 1000 if "scale" in options else 1)
    way[:3, 0] *= -1 if "mirror" in options else 1
    moving, truth = placed(home, way), np.linalg.inv(way)
    nudge = motion(
        (0, 0, 12) if "align" in options else (7, -7, 7), (0.05, -0.05, 0.03), 1.1 if "scale" in options else 1
    )
    found = cloudindex.register(fixed, moving, initial=nudge @ truth, **options)
    assert error(found, moving, home) < 0.02
    measures = {name: value for name, value in options.items() if name not in ("align", "scale", "mirror")}
    assert found.distance == pytest.approx(
        reference.chamfer(fixed, placed(moving, found.transform), **measures), rel=1e-5
    )


def test_a_first_guess_is_not_replaced():
    assert cloudindex.register([[0, 0, 0]], [[0.1, 0, 0]], initial=np.eye(4)).distance < 1e-6
    rng = np.random.default_rng(4)
    fixed, home = np.split(rng.permutation(shape("chair", 4000, rng)), 2)
    backwards = motion((0, 0, 180))
    found = cloudindex.register(fixed, home, initial=backwards.round(2).tolist(), align="upright")
    assert_pose(found.transform, backwards, home, degrees=30, shift=1)
    unmoved = cloudindex.register(fixed, home, initial=backwards, align=None)
    assert unmoved.distance == pytest.approx(reference.chamfer(fixed, placed(home, backwards)), rel=1e-5)
    flat, truth = moved_with_truth(walk := rng.normal(size=(300, 2)).cumsum(axis=0), rng)
    assert cloudindex.register(walk, flat, initial=motion((0, 0, 4)) @ truth).distance < 1e-4


@pytest.mark.parametrize(
    "initial", ["eye", np.eye(3), np.eye(4) * np.nan, np.ones((4, 4)), np.diag([1, 2, 1, 1]), np.diag([0, 0, 0, 1])]
)
def test_a_guess_must_be_a_transform(initial):
    with pytest.raises(cloudindex.CloudIndexError, match="initial .*Give a 4 x 4 matrix"):
        cloudindex.register(np.eye(3), np.eye(3), initial=initial)


def test_turned_copies_of_like_balls_are_found_though_points_repeat(path):
    rng = np.random.default_rng(5)
    balls = {str(seed): part("sphere", "bumps", seed)(3000, rng) for seed in range(20)}
    copies = {name: moved(np.vstack([points, points[:60]]), rng) for name, points in balls.items()}
    found = cloudindex.build(balls, path).duplicates(1e-4, copies, align="rigid")
    assert sorted(pair[:2] for pair in found) == sorted(zip(balls, balls, strict=True))


def hills(rng):
    centres, heights, widths = rng.uniform(-2, 2, (90, 2)), rng.uniform(-0.15, 0.15, 90), rng.uniform(0.1, 0.35, 90)
    return lambda at: np.column_stack(
        [at, np.exp(-np.square(at[:, None] - centres).sum(axis=2) / widths**2 / 2) @ heights]
    )


@pytest.mark.parametrize("kind", ["strays", "scan lines"])
def test_ground_is_joined_in_spite_of(kind):
    right = 0
    for rng in map(np.random.default_rng, range(8)):
        ground = hills(rng)
        lines = np.dstack(np.meshgrid(np.linspace(-1, 1, 330), np.linspace(-1, 1, 24))).reshape(-1, 2)
        places = rng.uniform(-1, 1, (2, 4500, 2)) if kind == "strays" else (lines, lines[:, ::-1])
        pair = [ground(own + (east, 0)) for own, east in zip(places, (-0.5, 0.5), strict=True)]
        strays = rng.uniform((-2, -2, -1.2), (2, 2, 1.2), (2, 900 * (kind == "strays"), 3))
        fixed, home = (
            np.vstack([own + rng.normal(0, 0.002, own.shape), far]) for own, far in zip(pair, strays, strict=True)
        )
        moving = moved(home, rng)
        right += error(cloudindex.register(fixed, moving, metric="l2", max_distance=0.09), moving, home) < 0.05
    assert right >= 6


def test_a_roundish_shape_is_placed_though_its_density_has_turned_its_axes():
    right = 0
    for rng in map(np.random.default_rng, range(100)):
        rays = Rotation.random(15_040, rng).apply([1, 0, 0])
        bumps = np.exp(25 * (rays[40:] @ rays[:40].T - 1)) @ rng.uniform(-0.15, 0.25, 40)
        home, dense = np.split(rays[40:] * (1 + bumps[:, None]) * (0.85, 0.95, 1.05), [3000])
        chances = np.exp(dense @ rays[0])
        fixed, moving = rng.choice(dense, 3000, replace=False, p=chances / chances.sum()), moved(home, rng)
        right += error(cloudindex.register(fixed, moving), moving, home) < 0.05
    assert right >= 87  # Principal axes alone place about 83.


def test_a_noisy_copy_of_a_sphere_meets_its_own_points():
    """Every turn fits the surface, and noise spoils the closest pairs. Only the moments of all points tell the pose."""
    rng = np.random.default_rng(0)
    for _ in range(4):
        sphere = rng.normal(size=(4000, 3))
        sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
        noisy = sphere + rng.normal(0, 0.003, sphere.shape)
        found = cloudindex.register(sphere, moved(noisy, rng), metric="l2")
        assert found.distance < 1.02 * reference.chamfer(sphere, noisy, "l2")
