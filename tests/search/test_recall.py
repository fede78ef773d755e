"""Default options on collections as people have them. A full scan, itself checked against SciPy, is the judge."""

import csv
from collections import defaultdict

import numpy as np
import pytest

import cloudindex
from cloudindex.base.shapes import KINDS, shape, shapes
from cloudindex.index import snapshot_of
from cloudindex.search import pipeline
from cloudindex.search.parameters import SearchParameters
from tests import reference
from tests.reference import DIRECTIONS, METRICS, SHARED, needs_shared

SIZE, QUERIES = 2400, 12


@pytest.fixture(scope="module")
def plain():
    return [points for _, points in shapes(SIZE + QUERIES, 256, seed=5)]


def with_strays(points, rng):
    return np.concatenate([points, rng.normal(size=(rng.integers(0, 4), 3)) * rng.choice([3, 30])])


def resized(points, rng):
    return shape(rng.choice(list(KINDS)), int(10 ** rng.uniform(1, 5 if rng.random() < 0.01 else 3)), rng)


MESSES = {
    "tidy": lambda points, rng: points,
    "not normalised": lambda points, rng: points * rng.uniform(0.5, 3) + rng.normal(size=3),
    "mixed units": lambda points, rng: points * rng.choice([1, 39.37, 1000]),
    "several sites": lambda points, rng: points * 20.0 + np.array([5e5, 4e6, 0]) + rng.integers(4) * 1e5,
    "flat": lambda points, rng: points * np.float32([1, 0, 1]),
    "one giant": lambda points, rng: points * (1e6 if rng.random() < 0.001 else 1),
    "stray points": with_strays,
    "sizes": resized,
}


def recall(index, queries, k=10, direction="both", reduction="mean", **options):
    snapshot, hits = snapshot_of(index), []
    rows = snapshot.select(options.get("among"), options.get("exclude"))
    parameters = SearchParameters(
        k, forward=direction != "backward", backward=direction != "forward", summed=reduction == "sum"
    )
    for query in queries:
        truth = pipeline.full_scan(snapshot.backend.comparer(snapshot, rows, query, parameters))
        matches = index.search(query, k, direction=direction, reduction=reduction, **options)
        hits.append(np.mean(matches.distances <= truth.distances[-1]))
    proven = index.search(query, k, direction=direction, reduction=reduction, exact=True, candidates=k, **options)
    assert proven.ids == [snapshot.ids[row] for row in truth.rows]
    expected = reference.chamfer(query, index[proven.ids[-1]], snapshot.manifest.settings.metric, direction, reduction)
    assert proven.distances[-1] == pytest.approx(expected, rel=1e-5)
    return np.mean(hits)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("mess", MESSES)
def test_untidy_collections(mess, metric, plain, path):
    rng = np.random.default_rng(0)
    clouds = [MESSES[mess](points, rng) for points in plain]
    index = cloudindex.build(((str(n), points) for n, points in enumerate(clouds[:SIZE])), path, metric=metric)
    queries = clouds[SIZE:]
    found = [recall(index, queries[n::3], direction=direction) for n, direction in enumerate(DIRECTIONS)]
    assert np.mean([*found, recall(index, queries[1:5], reduction="sum")]) >= 0.99


def test_k_filters_copies_and_partial_scans(plain, path):
    rng = np.random.default_rng(1)
    copies = {f"copy/{n}": plain[SIZE] + rng.normal(size=(256, 3)).astype(np.float32) * 0.01 for n in range(400)}
    index = cloudindex.build({f"{n % 7}/{n}": points for n, points in enumerate(plain[:SIZE])} | copies, path)
    queries = plain[SIZE:]
    for options in ({"k": 1}, {"k": 100}, {"among": "3/*"}, {"exclude": ["copy/*", "[0-2]/*"]}):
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
