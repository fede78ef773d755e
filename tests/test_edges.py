"""Exact calls at their edges: copies, ties, thresholds and names that look like globs."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import cloudindex
from tests.reference import METRICS, SCIPY, blobs, save_all


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(("dtype", "dimension"), [("f4", 3), ("f8", 3), ("f4", 2), ("f8", 5)])
@pytest.mark.parametrize("how", ["none", "sphere", "box"])
def test_copies_are_at_0_by_every_route(how, dtype, dimension, metric, tmp_path):
    rng = np.random.default_rng(0)
    clouds = {f"{n:02}": (rng.normal(size=(60, dimension)) * 3 + 7).astype(dtype) for n in range(12)}
    shuffled = {name: rng.permutation(points) for name, points in clouds.items()}
    index = cloudindex.build(clouds, tmp_path / "a", normalize=how, metric=metric)
    same, raw = (cloudindex.build(shuffled, tmp_path / own, normalize=way) for own, way in [("b", how), ("c", "none")])
    for other in same, raw, shuffled, {name: points.tolist() for name, points in shuffled.items()}:
        assert index.duplicates(0, other) == [(name, name, 0) for name in clouds]
    for query in shuffled["03"], index["03"]:
        assert index.search(query, 1)[0] == index.search(query, 1, exact=True)[0] == ("03", 0)
    assert not cloudindex.pairwise(clouds, shuffled, normalize=how, metric=metric).diagonal().any()


def test_one_moved_point_is_not_a_copy(path):
    points = np.random.default_rng(0).normal(size=(5000, 3)).astype(np.float32)
    index, nudged = cloudindex.build({"a": points}, path, normalize="box"), points.copy()
    nudged[0, 0] += 1e-3
    assert index.duplicates(0, [nudged]) == []
    assert index.search(nudged).distances[0] == pytest.approx(2e-3 / np.ptp(points, axis=0).max() / 5000, rel=0.01)


def whole_distance(a, b, metric):
    """Exact for L1 and squares, and to 12 digits for L2."""
    matrix = cdist(a, b, SCIPY[metric])
    halves = [Fraction(math.fsum(matrix.min(axis=axis))) / len(cloud) for axis, cloud in [(1, a), (0, b)]]
    return round(float(sum(halves)), 12) if metric == "l2" else float(sum(halves))


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), metric=st.sampled_from(METRICS), dimension=st.sampled_from([2, 3, 5]))
def test_whole_coordinates_tie_alike_in_every_call(seed, metric, dimension, tmp_path_factory):
    rng = np.random.default_rng(seed)
    clouds = {f"{n:02}": rng.integers(0, 4, (rng.choice([6, 10]), dimension)) for n in rng.permutation(60)}
    index = cloudindex.build(clouds, tmp_path_factory.mktemp("whole") / "index", metric=metric)
    truth = {(a, b): whole_distance(clouds[a], clouds[b], metric) for a in clouds for b in clouds}
    tolerance = 1e-12 * (metric == "l2")
    np.testing.assert_allclose(
        cloudindex.pairwise(clouds, metric=metric).ravel(), list(truth.values()), rtol=0, atol=tolerance
    )
    for name in list(clouds)[:4]:
        expected = sorted(clouds, key=lambda other: (truth[name, other], other))[:10]
        assert index.search(clouds[name]).ids == index.search(clouds[name], exact=True).ids == expected
    threshold = cloudindex.chamfer(clouds[name], clouds[expected[-1]], metric=metric)
    assert threshold == pytest.approx(truth[name, expected[-1]], rel=0, abs=tolerance)
    for limit, margin in (threshold, 1e-11), (threshold - 1e-9, 0):
        found = {pair[:2] for pair in index.duplicates(limit)}
        assert found == {(a, b) for (a, b), distance in truth.items() if a < b and distance <= limit + margin}


@pytest.mark.parametrize("metric", METRICS)
def test_a_pair_is_found_at_the_distance_that_chamfer_gives(metric, clouds, path):
    names = list(clouds)[:12]
    index = cloudindex.build({name: clouds[name] for name in names}, path, metric=metric)
    for name in names[1:]:
        threshold = cloudindex.chamfer(clouds[name], clouds[names[0]], metric=metric)
        assert index.duplicates(threshold, [clouds[name]])[-1][0] == names[0]


NAMES = ["site[1]/a", "site[1]/b", "site1/a", "scan3", "what?/a", "whats/a"]


@pytest.mark.parametrize(
    ("glob", "expected"),
    [
        ("site[1]/*", NAMES[:2]),
        ("site[1]*", NAMES[:2]),
        ("site[1]/[a-z]", NAMES[:2]),
        ("site[0-9]/*", ["site1/a"]),
        ("scan[3]", ["scan3"]),
        ("what?/*", ["what?/a"]),
        ("wh?t?/*", NAMES[-2:]),
    ],
)
def test_a_name_that_is_there_wins_over_a_glob(glob, expected, tmp_path, path, caplog):
    clouds = blobs(NAMES)
    index, rest = cloudindex.build(clouds, path), set(NAMES) - set(expected)
    assert set(index.search(clouds["scan3"], among=glob).ids) == set(expected)
    assert set(index.search(clouds["scan3"], exclude=glob).ids) == rest
    for source in clouds, save_all(clouds, tmp_path / "files"):
        assert set(cloudindex.build(source, path, include=glob, overwrite=True)) == set(expected)
        assert set(cloudindex.build(source, path, exclude=glob, overwrite=True)) == rest
    assert "matches nothing" not in caplog.text


def test_a_filter_that_matches_nothing_gives_a_warning(tmp_path, path, caplog):
    clouds = blobs(NAMES)
    cloudindex.build(save_all(clouds, tmp_path / "files"), path, exclude="tset")
    index = cloudindex.build(iter(clouds.items()), path, include=["site*", "tarin"], overwrite=True)
    assert len(index.search(clouds["scan3"], exclude="vla/*")) == 3
    warned = [message.partition(",")[0] for message in caplog.messages if "matches nothing" in message]
    assert warned == ["exclude has 'tset'", "include has 'tarin'", "exclude has 'vla/*'"]


def test_the_report_says_when_nothing_was_estimated(index, queries, path):
    small = cloudindex.evaluate(cloudindex.build(blobs(range(80)), path), count=5)
    assert small.measured_share == small.candidate_recall == 1 and "by construction" in repr(small)
    assert "by construction" not in repr(cloudindex.evaluate(index, queries))
