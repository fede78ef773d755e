"""Nearly symmetric parts, halves of thin things, and copies that lack some points. SciPy gives the true distances."""

import numpy as np
import pytest

import cloudindex
from benchmarks.bodies import FEATURES, part, thin_thing
from tests import reference
from tests.reference import assert_pose, assert_posed, moved, moved_with_truth


@pytest.mark.parametrize("body", ["sphere", "cylinder", "cube", "prism", "plate", "tube", "wheel", "polygon", "gear"])
@pytest.mark.parametrize("is_freer", [False, True])
def test_a_small_feature_decides_the_pose_and_the_first_result(body, is_freer, path):
    rng = np.random.default_rng(0)
    points = 8192 if body == "wheel" else 4000  # Fewer barely show its teeth.
    pairs = {feature: [part(body, feature, 7)(points, rng) for _ in "12"] for feature in FEATURES}
    index = cloudindex.build({name: moved(second, rng) for name, (_, second) in pairs.items()}, path, metric="l2")
    options = {"align": "rigid", "scale": is_freer, "mirror": is_freer}
    factor = np.array([-3, 3, 3] if is_freer else [1, 1, 1])
    for name, (first, second) in pairs.items():
        query = moved(first * factor[: first.shape[1]], rng)
        truth = reference.chamfer(first, second, "l2") * factor[1]
        matches = index.search(query, 1, **options)
        assert_posed(matches, index, query, scaled=is_freer, mirrored=is_freer, metric="l2")
        assert matches.distances[0] < 1.02 * truth, name
        assert cloudindex.register(query, index[name], metric="l2", **options).distance < 1.02 * truth, name


@pytest.mark.parametrize("body", ["sphere", "cube", "tube", "circle"])
def test_gentle_bumps_give_the_true_rotation(body):
    rng = np.random.default_rng(1)
    draw = part(body, "bumps", 2)
    (moving, truth), fixed = moved_with_truth(draw(6000, rng), rng), draw(6000, rng)
    found = cloudindex.register(fixed, moving)
    # A ball's least distance lies up to 2.6 degrees from its true pose, by the chance of its samples.
    assert_pose(found.transform, truth, moving, degrees=3 if body == "sphere" else 2, shift=0.01)
    assert body != "sphere" or found.distance < reference.chamfer(fixed, reference.placed(moving, truth))


@pytest.mark.parametrize("kind", ["bracket", "channel", "frame", "wire"])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_half_of_a_thin_thing_is_placed_from_either_side(kind, direction, tmp_path):
    rng = np.random.default_rng(2)
    for seed in range(4):
        other, whole = np.split(thin_thing(kind, seed)(7000, rng), [3000])
        along = other @ rng.normal(size=3)
        half = other[along > np.median(along)]
        query, stored = (half, whole) if direction == "forward" else (whole, half)
        index = cloudindex.build({"it": moved(stored, rng)}, tmp_path / str(seed), metric="l2")
        matches = index.search(query, direction=direction, align="rigid")
        assert_posed(matches, index, query, metric="l2", direction=direction)
        assert matches.distances[0] < 1.1 * reference.chamfer(half, whole, "l2", "forward")


def test_half_of_a_line_in_one_dimension(path):
    rng = np.random.default_rng(3)
    whole, other = (own[np.abs(own - 0.3) > 0.05][:, None] for own in rng.random((2, 2000)))
    half = other[other[:, 0] < 0.5]
    found = cloudindex.build({"it": whole}, path).search(half + 20, direction="forward", align="rigid")
    assert found.distances[0] < 1.2 * reference.chamfer(half, whole, direction="forward")


CHANGES = {
    "one dropped": lambda points: points[1:],
    "a tenth dropped": lambda points: points[len(points) // 10 :],
    "some repeated": lambda points: np.vstack([points, points[: len(points) // 4]]),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("options", [{}, {"scale": True, "mirror": True}], ids=str)
def test_a_changed_copy_of_a_round_shape_meets_point_for_point(change, options, path):
    rng = np.random.default_rng(4)
    bodies = {f"{n}": part(["sphere", "tube"][n % 2], "hole", n)(1500, rng) * (1 + n / 10) for n in range(8)}
    copies = {name: CHANGES[change](points) for name, points in bodies.items()}
    limit = 1.5 * max(reference.chamfer(bodies[name], copies[name]) for name in bodies) + 1e-4
    turned = {name: moved(points * (-1 if options else 1), rng) for name, points in copies.items()}
    pairs = cloudindex.build(bodies, path).duplicates(limit, turned, align="rigid", **options)
    assert sorted(pair[:2] for pair in pairs) == [(name, name) for name in bodies]


def test_samples_decide_the_estimates_of_an_aligned_search(path):
    rng = np.random.default_rng(5)
    index = cloudindex.build({f"{n}": rng.normal(size=(500, 3)) * rng.uniform(0.8, 1.2, 3) for n in range(30)}, path)
    query = rng.normal(size=(500, 3))
    few, many = (index.search(query, 3, align="rigid", samples=count, rerank=3) for count in (1, 500))
    assert many.distances.sum() < few.distances.sum()
