"""Default options on collections as people have them. A full scan, itself checked against SciPy, is the judge."""

import csv
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest

import cloudindex
from benchmarks import families
from cloudindex.base.metric import L1
from cloudindex.base.shapes import shapes
from cloudindex.distance.objective import Objective, check_objective
from cloudindex.index import snapshot_of
from cloudindex.search import nearest
from cloudindex.search.backend import backend_for
from cloudindex.search.comparer import BoundedComparer
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.screen import UNSCORED, ScreenStep
from cloudindex.search.session import Session
from cloudindex.search.spatial.layout import STRAY_SHARE
from cloudindex.search.spatial.prepare import prepare
from tests import reference
from tests.reference import METRICS, SHARED, assert_top, needs_shared, top

SIZE, QUERIES = 2400, 12


@pytest.fixture(scope="module")
def plain():
    return [points for _, points in shapes(SIZE + QUERIES, 256, seed=5)]


def recall(index, queries, k=10, direction="both", reduction="mean", **options):
    snapshot, hits = snapshot_of(index), []
    rows = snapshot.select(options.get("among"), options.get("exclude"))
    parameters = SearchParameters(check_objective(snapshot.backend.metric, direction, reduction), k)
    for query in queries:
        truth = nearest.full_scan(snapshot.backend.comparer(snapshot, rows, query, parameters))
        matches = index.search(query, k, direction=direction, reduction=reduction, **options)
        hits.append(np.mean(matches.distances <= truth.distances[-1]))
    proven = index.search(query, k, direction=direction, reduction=reduction, exact=True, candidates=k, **options)
    assert proven.ids == [snapshot.ids[row] for row in truth.rows]
    expected = reference.chamfer(query, index[proven.ids[-1]], snapshot.manifest.settings.metric, direction, reduction)
    assert proven.distances[-1] == pytest.approx(expected, rel=1e-5)
    return np.mean(hits)


def assert_recall(index, queries):
    found = np.array(list(families.recalls(index, queries)))
    assert found.mean(axis=0).min() >= 0.99 and found.min() >= 0.9, found.T


@pytest.mark.parametrize(("number", "family"), list(enumerate(families.FAMILIES)))
def test_each_family_in_each_direction(number, family, path):
    clouds, queries = families.draw(family, 1600, 192, 10, np.random.default_rng(number))
    index = families.store(clouds, path, METRICS[number % 3])
    assert_recall(index, queries)
    truth = families.full_scan(index, queries[0])
    for direction, distances in truth.items():
        expected = reference.chamfer(queries[0], clouds[distances.argmin()], METRICS[number % 3], direction)
        proven = index.search(queries[0], direction=direction, exact=True, candidates=10)
        assert proven.distances[0] == pytest.approx(expected, rel=1e-5)
        np.testing.assert_allclose(proven.distances, np.sort(distances)[:10], rtol=1e-4)


@pytest.mark.parametrize("family", ["small bumps", "lidar frames", "mixed units"])
def test_the_screen_sees_its_own_limits(family, path, monkeypatch):
    """As in a collection too large for a proof."""
    monkeypatch.setattr(BoundedComparer, "proof_cost", lambda self: np.inf)
    clouds, queries = families.draw(family, 1600, 384, 10, np.random.default_rng(0))
    assert_recall(families.store(clouds, path, "l1"), queries)


@pytest.mark.parametrize("parts", [1, 6])
def test_the_order_of_storing_decides_nothing(parts, path):
    clouds, queries = families.draw("16-D classes", 2000 * (1 + parts // 3), 256, 20, np.random.default_rng(0))
    assert_recall(families.store(clouds, path, "l1", parts), queries)


@pytest.mark.parametrize("rows", [300, 9000])
def test_tied_and_unscored_rows_are_never_cut(rows):
    scores = np.random.default_rng(0).permutation(np.repeat([UNSCORED, 1, 2, 3, 9], [40, 5, 70, 1, rows - 116]))
    step = ScreenStep(lambda own, limit: scores[own])
    backend, point = backend_for(3, L1, 0), np.zeros((1, 3))
    collection = MemoryCollection(backend, [point] * rows, 1)
    comparer = backend.comparer(collection, np.arange(rows), point, SearchParameters(Objective(L1)))
    assert set(Session(comparer, [step]).screened(10)) == set(np.flatnonzero(scores <= 2))


@pytest.mark.parametrize("every", [1, 2, 10])
def test_a_step_passes_on_enough_rows_beside_those_that_it_cannot_judge(every):
    rows = np.arange(300)
    exempt = (rows % every == 0) & (rows < 200)
    scores = rows * 1.0, np.where(exempt, UNSCORED, rows), rows * 1.0
    steps = [ScreenStep(lambda own, limit, s=s: s[own], 0, 1, in_units=False, late=1, audited=0) for s in scores]
    backend, point = backend_for(3, L1, 0), np.zeros((1, 3))
    collection = MemoryCollection(backend, [point] * len(rows), 1)
    comparer = backend.comparer(collection, rows, point, SearchParameters(Objective(L1)))
    assert Session(comparer, steps).screened(8).tolist() == list(range(8))
    assert np.count_nonzero(~exempt[Session(comparer, steps[:2]).screened(8)]) == 8


def test_k_filters_copies_and_partial_scans(plain, path):
    rng = np.random.default_rng(1)
    copies = {f"copy/{n}": plain[SIZE] + rng.normal(size=(256, 3)).astype(np.float32) * 0.01 for n in range(400)}
    index = cloudindex.build({f"{n % 7}/{n}": points for n, points in enumerate(plain[:SIZE])} | copies, path)
    queries = plain[SIZE:]
    for options in ({"k": 1}, {"k": 100}, {"reduction": "sum"}, {"among": "3/*"}, {"exclude": ["copy/*", "[0-2]/*"]}):
        assert recall(index, queries, **options) >= 0.99
    assert recall(index, [points[points[:, 0] > 0] for points in queries], direction="forward") >= 0.99


@pytest.mark.parametrize("dimension", [3, 16])
def test_growing_into_other_data(dimension, plain, path):
    rng = np.random.default_rng(2)
    topics = rng.normal(size=(300, dimension))

    def later():
        return topics[rng.integers(280) + rng.integers(20, size=24)] * 50 + rng.normal(size=(24, dimension)) * 5 + 400

    index = cloudindex.build({"first": np.resize(plain[0], (256, dimension))}, path)
    for start, end in [(1, 10), (10, 100), (100, 2000), (2000, 10_000)]:
        index.add((str(n), later()) for n in range(start, end))
    assert recall(index, [later() for _ in range(30)]) >= 0.99


def test_one_far_stray_is_set_apart_in_a_small_cloud():
    for _, points in shapes(20, 192, 0):
        record = prepare(np.vstack([points, [[-16, 18, 58]]]), L1, 0)
        assert record["sketches"][0].view(np.float32)[STRAY_SHARE] == pytest.approx(1 / 193)


@needs_shared
def test_modelnet40_against_its_published_answers(path):
    packed = np.load(SHARED / "data/modelnet40_clouds.npz")
    sets = {"train": {}, "test": {}}
    for name, points in zip(packed["names"], packed["points"], strict=True):
        label, split, stem = name.split("/")
        sets[split][f"{label}/{stem}"] = (points.T / 2047).astype(np.float32)
    truth = defaultdict(list)
    with open(SHARED / "data/modelnet40_top10.tsv") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            truth[row["query"]].append(float(row["distance"]))
    names = list(truth)[::5]
    answers = cloudindex.build(sets["train"], path).search_many([sets["test"][name] for name in names])
    assert (
        np.mean([matches.distances <= truth[name][-1] + 2e-7 for name, matches in zip(names, answers, strict=True)])
        >= 0.99
    )


@pytest.mark.parametrize("options", [{}, {"reduction": "sum"}, {"max_distance": 2.0}])
def test_a_column_far_from_the_origin_hides_no_neighbour(options, path):
    """Float32 rounds these times to 128 s, and the tracks last about ten."""
    rng = np.random.default_rng(0)
    tracks = (rng.normal(size=(604, 60, 4)).cumsum(axis=1) * 0.05 + rng.random((604, 1, 4))) * [1, 1, 1, 10]
    tracks[..., 3] += 1.7e9
    clouds = {str(number): points for number, points in enumerate(tracks[4:])}
    index = cloudindex.build(clouds, path, columns="all")
    for query in tracks[:4]:
        assert_top(index.search(query, **options), clouds, query, 10, **options)


def test_nor_do_two_sites_far_apart(path):
    rng = np.random.default_rng(0)
    sites = rng.normal(size=(404, 2, 40, 3)) * 0.1 + rng.random((404, 2, 1, 3)) + np.array([0, 1e9])[:, None, None]
    clouds = {str(number): points.reshape(-1, 3) for number, points in enumerate(sites[4:])}
    index = cloudindex.build(clouds, path)
    for query in sites[:4].reshape(4, -1, 3):
        found = index.search(query)
        assert found.ids == top(clouds, query, 10)[0]


def test_one_far_point_calls_for_no_proof(path):
    rng = np.random.default_rng(0)
    clouds = {name: points * 1.1 for name, points in shapes(600, 200, seed=0)}
    query = np.vstack([clouds["chair/0000"] + rng.normal(0, 0.01, (200, 3)), [1e9, 0, 0]]).astype(float)
    with mock.patch.object(BoundedComparer, "within") as proof:
        found = cloudindex.build(clouds, path).search(query, max_distance=0.5)
    assert_top(found, clouds, query, 10, max_distance=0.5)
    proof.assert_not_called()
