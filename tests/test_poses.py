"""Aligned calls. SciPy judges every transform and distance."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cloudindex
from cloudindex.base.shapes import KINDS, shape, shapes
from tests import reference
from tests.reference import (
    DIRECTIONS,
    METRICS,
    assert_pose,
    assert_posed,
    blobs,
    files_of,
    moved,
    moved_with_truth,
    placed,
    unpack_format,
)

ONE_POSE = ("chair", "sofa", "mug", "airplane")  # The other kinds fit themselves under some turn.
UTM = np.array([512_345.678, 5_432_109.876, 310.0])


def size(points):
    return np.sqrt(np.var(points, axis=0).sum())


@pytest.fixture(scope="module")
def askew():
    rng = np.random.default_rng(0)
    return {name: moved(points, rng).astype(np.float32) for name, points in shapes(630, 400, seed=11)}


@pytest.fixture(scope="module", params=METRICS)
def askew_index(request, askew, tmp_path_factory):
    return cloudindex.build(askew, tmp_path_factory.mktemp("askew") / "index", metric=request.param), request.param


def test_a_noisy_copy_finds_itself_among_clouds_in_any_pose(askew_index, askew):
    (index, metric), rng = askew_index, np.random.default_rng(1)
    for name in list(askew)[::70][:4] + list(askew)[1:10]:
        noisy = askew[name] + rng.normal(0, 0.005, (400, 3))
        query, back = moved_with_truth(noisy, rng)
        matches = index.search(query, 3, align="rigid")
        assert_posed(matches, index, query, metric=metric)
        assert matches.ids[0] == name
        assert matches.distances[0] < 1.1 * reference.chamfer(noisy, askew[name], metric)
        if name.startswith(ONE_POSE):
            assert_pose(matches.transforms[0], np.linalg.inv(back), askew[name], degrees=0.5, shift=0.005)


def test_new_shapes_get_results_as_near_as_with_the_pose_known(askew, tmp_path):
    upright = cloudindex.build(shapes(630, 400, seed=11), tmp_path / "upright", metric="l2")
    index, rng = cloudindex.build(askew, tmp_path / "askew", metric="l2"), np.random.default_rng(2)
    queries = [points for _, points in shapes(18, 400, seed=12)]
    known = np.array([matches.distances for matches in upright.search_many(queries, exact=True)])
    for source, asked in (index, [moved(query, rng) for query in queries]), (upright, queries):
        found = np.array([matches.distances for matches in source.search_many(asked, align="rigid")])
        assert (found <= 1.01 * known[:, -1:]).mean(axis=1).min() >= 0.9
    assert (found <= known * (1 + 1e-6)).all()


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_no_cloud_is_further_than_as_it_lies(index, clouds, queries, direction, reduction):
    options = {"direction": direction, "reduction": reduction}
    for query in queries[0][queries[0][:, 0] > 0], clouds["mug/0001"]:
        matches = index.search(query, 30, align="rigid", **options)
        assert_posed(matches, index, query, **options)
        lying = [reference.chamfer(query, clouds[name], **options) for name in matches.ids]
        assert (matches.distances <= np.multiply(lying, 1 + 1e-6)).all()
    assert matches[0] == ("mug/0001", 0) and np.array_equal(matches[0].transform, np.eye(4))


def test_results_carry_their_transforms(index, queries):
    matches = index.search(queries[0], 4, align="rigid", among="chair/*", exclude="chair/0001")
    assert all(name.startswith("chair/") and name != "chair/0001" for name, _ in matches)
    assert matches.transforms.dtype == np.float64 and np.array_equal(matches[1:].transforms[0], matches[1].transform)
    assert pickle.loads(pickle.dumps(matches)) == matches != cloudindex.Matches(matches.ids, matches.distances)
    assert np.array_equal(pickle.loads(pickle.dumps(matches[2])).transform, matches.transforms[2])
    assert index.search(queries[0], align="rigid", among=[]).transforms.shape == (0, 4, 4)
    assert index.search(queries[0]).transforms is index.search(queries[0])[0].transform is None
    assert index.search_many(queries[:4], 3, align="rigid") == [index.search(q, 3, align="rigid") for q in queries[:4]]
    assert index.search(queries[0], align="rigid", among=matches.ids[2]) == matches[2:3]


@pytest.mark.parametrize("up", ["x", "y", "z", ("z", "y"), ("x", "z")], ids=str)
def test_upright_keeps_the_up_axis(up, clouds, path):
    own, theirs = ("xyz".index(axis) for axis in (up if len(up) == 2 else up * 2))
    index = cloudindex.build({name: np.roll(points, theirs + 1, axis=1) for name, points in clouds.items()}, path)
    query = np.roll(Rotation.from_euler("z", 2.2).apply(clouds["chair/0003"]), own + 1, axis=1) + 4
    matches = index.search(query, align="upright", up=up)
    assert_posed(matches, index, query)
    assert matches.ids[0] == "chair/0003" and matches.distances[0] < 1e-5
    np.testing.assert_allclose(matches.transforms[:, :3, theirs], np.tile(np.eye(3)[own], (10, 1)), atol=1e-12)
    assert index.search(np.roll(query, 1, axis=1), 1, align="upright", up=up).distances[0] > 0.05


@pytest.mark.parametrize("normalize", ["none", "sphere", "box"])
@pytest.mark.parametrize("dimension", [2, 3])
def test_scale_and_mirror(normalize, dimension, path):
    rng = np.random.default_rng(dimension)
    clouds = {str(n): rng.normal(size=(200, dimension)).cumsum(axis=0) * 10.0 ** rng.integers(-2, 3) for n in range(40)}
    index = cloudindex.build(clouds, path, normalize=normalize)
    query = moved(clouds["7"] * np.array([-25, 25, 25])[:dimension], rng)
    unit = {
        "none": 1,
        "sphere": np.linalg.norm(query - query.mean(axis=0), axis=1).max(),
        "box": np.ptp(query, axis=0).max(),
    }
    matches = index.search(query, 40, align="rigid", scale=True, mirror=True)
    assert_posed(matches, index, query, unit[normalize], scaled=True, mirrored=True)
    assert matches.ids[0] == "7" and matches.distances[0] * unit[normalize] < 1e-5 * size(query)
    assert all(1 / 3 <= size(placed(index[match.id], match.transform)) / size(query) <= 3 for match in matches)
    unmirrored = index.search(query, 1, align="rigid", scale=normalize != "box")
    assert_posed(unmirrored, index, query, unit[normalize], scaled=True)
    assert unmirrored.distances[0] > 100 * matches.distances[0]


def test_a_scale_stays_within_its_limits_in_one_direction(clouds):
    for direction in "forward", "backward":
        found = cloudindex.register(clouds["chair/0000"], clouds["mug/0000"] * 50, scale=True, direction=direction)
        assert 1 / 3 <= size(placed(clouds["mug/0000"] * 50, found.transform)) / size(clouds["chair/0000"]) <= 3


def surface(kind, count, rng):
    points = rng.uniform(-1, 1, (count, 3))
    if kind == "sphere":
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    if kind == "cube":
        return points / np.abs(points).max(axis=1, keepdims=True)
    if kind == "strays":
        return np.concatenate([shape("chair", count, rng), np.random.default_rng(0).normal(size=(8, 3)) * 40])
    return points * {"plate": (1, 1, 0), "line": (1, 0, 0), "point": 0}[kind]


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", ["sphere", "cube", "plate", "line", "point", "strays"])
def test_symmetric_and_degenerate_shapes(kind, metric):
    rng = np.random.default_rng(3)
    for count in 1, 2, 1500:
        first = surface(kind, count, rng)
        # A few points are no sampling of a shape, and each chair is another.
        second = first if count < 3 or kind == "strays" else surface(kind, count, rng)
        for scale in False, True:
            moving = moved(second, rng)
            found = cloudindex.register(first, moving, metric=metric, scale=scale)
            assert found.distance == pytest.approx(
                reference.chamfer(first, placed(moving, found.transform), metric), rel=1e-5, abs=1e-12
            )
            # Along a line, only the chance of the sampling tells nearby shifts apart.
            margin = 1.25 if kind == "line" else 1.03
            assert found.distance <= margin * reference.chamfer(first, second, metric) + 1e-5 * max(size(first), 1)


@pytest.mark.parametrize("missing_return", [False, True])
def test_utm_coordinates(missing_return, clouds, path):
    rng, zeros = np.random.default_rng(4), np.zeros((int(missing_return), 3))
    sites = {name: moved(points * 20.0, rng) + UTM + rng.normal(size=3) * 1e3 for name, points in clouds.items()}
    index = cloudindex.build({name: np.concatenate([points, zeros]) for name, points in sites.items()}, path)
    query = moved(clouds["chair/0004"] * 20.0, rng) + UTM
    matches = index.search(query, 3, align="rigid", direction="forward" if missing_return else "both")
    assert_posed(matches, index, query, direction="forward" if missing_return else "both")
    assert matches.ids[0] == "chair/0004" and matches.distances[0] < (0.5 if missing_return else 1e-4)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(list(KINDS)),
    metric=st.sampled_from(METRICS),
    magnitude=st.sampled_from([1e-6, 1, 1e9]),
    mirror=st.booleans(),
)
def test_register_needs_no_first_guess(seed, kind, metric, magnitude, mirror):
    rng = np.random.default_rng(seed)
    fixed, truth = (shape(kind, 1600, rng) + rng.normal(0, 0.01, (1600, 3))).reshape(2, -1, 3)
    moving = moved(truth * (-1 if mirror else 1), rng) * magnitude
    found = cloudindex.register(fixed * magnitude, moving, metric=metric, mirror=mirror)
    expected = reference.chamfer(fixed * magnitude, placed(moving, found.transform), metric)
    assert found.distance == pytest.approx(expected, rel=1e-5)
    assert found.distance <= 1.02 * reference.chamfer(fixed * magnitude, truth * magnitude, metric)


@pytest.mark.parametrize("kind", ONE_POSE)
@pytest.mark.parametrize("factor", [1, 40])
def test_register_finds_the_true_rotation_shift_and_scale(kind, factor):
    rng = np.random.default_rng(8)
    fixed, other = (shape(kind, 8000, rng) + rng.normal(0, 0.005, (8000, 3))).reshape(2, -1, 3)
    moving, truth = moved_with_truth(other, rng)
    found = cloudindex.register(fixed, moving * factor, scale=factor > 1).transform @ np.diag([factor] * 3 + [1])
    assert_pose(found, truth, moving, degrees=2, shift=0.02)
    # A thin shape is densest when it shrinks, so an airplane is nearer at 0.985 of its true scale than at that.
    assert np.linalg.det(found) == pytest.approx(1, abs=0.06 if kind == "airplane" else 0.03)


def test_flat_and_linear_clouds():
    walk = np.random.default_rng(0).normal(size=(50, 2)).cumsum(axis=0)
    shifted = cloudindex.register(walk + 9, walk, align="upright", up="y")
    np.testing.assert_allclose(shifted.transform, [[1, 0, 0, 9], [0, 1, 0, 9], [0, 0, 1, 0], [0, 0, 0, 1]], atol=1e-5)
    assert cloudindex.register(walk @ [[0, -1], [1, 0]], walk, align="upright", up=("x", "y")).distance < 1e-5
    assert cloudindex.register(-walk, walk, align="upright").distance < 1e-5
    assert cloudindex.register(3 - walk[:, :1], walk[:, :1], mirror=True).distance < 1e-5
    assert cloudindex.register(walk + 1, walk, align=None).distance == pytest.approx(reference.chamfer(walk + 1, walk))


@pytest.mark.parametrize("options", [{"align": "rigid", "mirror": True, "scale": True}, {"align": "upright"}], ids=str)
def test_a_copy_of_a_round_shape_meets_point_for_point(options, path):
    rng = np.random.default_rng(7)
    bottles = {str(number): shape("bottle", 1000, rng) for number in range(30)}
    index = cloudindex.build(bottles, path)
    copies = {name: Rotation.from_euler("z", rng.uniform(0, 7)).apply(points) + 1 for name, points in bottles.items()}
    assert sorted(pair[:2] for pair in index.duplicates(1e-4, copies, **options)) == sorted(
        zip(bottles, copies, strict=True)
    )
    assert cloudindex.register(copies["0"], bottles["0"], **options).distance < 1e-5


def test_duplicates_in_any_pose(clouds, tmp_path):
    rng, dense = np.random.default_rng(5), shape("airplane", 6000, np.random.default_rng(6))
    copies = {f"copy/{n:02}": moved(clouds["chair/0002"] * (-1) ** n * rng.uniform(0.1, 9), rng) for n in range(12)}
    stored = clouds | copies | {"dense": dense[:3000], "remeshed": moved(dense[3000:] * 7, rng)}
    index, options = cloudindex.build(stored, tmp_path / "a", normalize="sphere"), {"scale": True, "mirror": True}
    assert index.duplicates(1e-4, align="rigid", **options).groups == [["chair/0002", *copies]]
    pairs = index.duplicates(0.06, align="rigid", **options)
    assert len(pairs) == 13 * 12 // 2 + 1 and pairs[-1][:2] == ("dense", "remeshed")
    for pair in pairs[::11]:
        a, b, distance = pair
        assert distance == pytest.approx(
            reference.chamfer(index[b], placed(index[a], pair.transform)), rel=1e-5, abs=1e-6
        )
    test = {"leak": moved(clouds["sofa/0001"] * 3, rng), "new": shape("sofa", 300, rng)}
    for other in test, cloudindex.build(test, tmp_path / "b"):
        (leak,) = index.duplicates(1e-4, other, align="rigid")
        assert leak[:2] == ("sofa/0001", "leak")
        assert reference.chamfer(test["leak"], placed(index["sofa/0001"], leak.transform)) < 1e-4


def test_evaluate_judges_against_a_deeper_search(index, queries):
    report = cloudindex.evaluate(index, queries[:3], 5, align="rigid")
    assert report.recall >= 0.9 and report.reference == "deeper search" and "deeper search" in repr(report)
    assert cloudindex.evaluate(index, queries[:3], 5, align="rigid", candidates=5, among="*").recall <= report.recall
    assert cloudindex.evaluate(index, queries[:1]).reference == "exact"


@pytest.mark.parametrize("name", ["l1-3d", "l2-2d"])
def test_an_index_of_format_1_is_searched_and_not_written(name, tmp_path):
    before, index = files_of(unpack_format(tmp_path)), cloudindex.open(tmp_path / f"{name}.zarr")
    query = moved(index["large"], np.random.default_rng(0))
    matches = index.search(query, len(index), align="rigid")
    assert_posed(matches, index, query, metric=name[:2])
    assert matches.ids[0] == "large" and matches.distances[0] < 1e-5 and files_of(tmp_path) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"align": "rigid", "exact": True}, "searched for.*Leave out exact"),
        ({"align": True}, "align is True"),
        ({"align": "upright", "up": ("z", "w")}, "up is 'w'"),
        ({"align": "rigid", "scale": "no"}, "scale is 'no'"),
        ({"mirror": True}, "mirror has no effect without align"),
    ],
)
def test_bad_options(index, queries, options, message):
    with pytest.raises(ValueError, match=message):
        index.search(queries[0], **options)


def test_more_than_three_dimensions_are_refused(path):
    clouds = blobs("ab", dimension=4)
    index = cloudindex.build(clouds, path)
    for call in (lambda: index.search(clouds["a"], align="rigid"), lambda: cloudindex.register(*clouds.values())):
        with pytest.raises(ValueError, match="up to 3 dimensions, but these clouds have 4"):
            call()
