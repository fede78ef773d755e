import numpy as np
import pytest

from cloudindex.base.metric import L2
from cloudindex.distance.brute_force import brute_force_neighbours
from cloudindex.hashing.families import FAMILIES, collision_chance, stable_hash
from cloudindex.hashing.quantizer import groups, quantize


def collisions(draw, pair, trials=1500):
    rng = np.random.default_rng(0)
    return np.mean([len(set(draw(rng)(pair).tolist())) == 1 for _ in range(trials)])


def test_grid_collisions_worked_by_hand():
    pair = np.array([[0.0, 0.0, 0.0], [0.5, -0.2, 0.0]])
    assert collisions(lambda rng: FAMILIES["grid"](3, 1.0, rng), pair) == pytest.approx(0.5 * 0.8, abs=0.04)


@pytest.mark.parametrize(("l1", "distance"), [(True, 7), (False, 5)])
def test_stable_collisions_follow_their_formula(l1, distance):
    pair = np.array([[0.0, 0.0], [3.0, 4.0]])
    assert collisions(lambda rng: stable_hash(2, 2 * distance, 1, l1, rng), pair) == pytest.approx(
        collision_chance(2, l1), abs=0.04
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_near_points_collide_and_far_ones_do_not(name):
    def chance(angle):
        pair = np.array([[1, 0, 0, 0], [np.cos(angle), np.sin(angle), 0, 0]])
        return collisions(lambda rng: FAMILIES[name](4, 0.1, rng), pair, 200)

    assert chance(0.005) > 0.85
    assert chance(1.0) < 0.05


def test_codes_describe_their_points():
    points = np.random.default_rng(0).normal(size=(3000, 10)).astype(np.float32)
    codebook, codes = quantize(
        points, lambda own, centres: brute_force_neighbours(own, centres, L2)[1], np.random.default_rng(0)
    )
    decoded = np.hstack([codebook[codes[:, byte], group] for byte, group in enumerate(groups(10))])
    assert np.square(decoded - points).mean() < 0.1
