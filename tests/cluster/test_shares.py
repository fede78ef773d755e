"""Searching in shares, with more workers than a test could start. Their tasks run in this process."""

from collections import Counter
from unittest.mock import Mock

import numpy as np
import pytest

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.base.metric import L1
from cloudindex.base.shapes import shapes
from cloudindex.cluster import search, tasks, worker
from cloudindex.distance.objective import Objective
from cloudindex.index import snapshot_of
from cloudindex.indexing import write
from cloudindex.search.comparer import Comparer
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.spatial.comparer import SpatialComparer
from tests.reference import assert_posed, assert_top, blobs, moved

WORKERS = {f"worker {number}": 1 + number % 2 for number in range(7)}


@pytest.fixture(autouse=True)
def inline_workers(monkeypatch):
    monkeypatch.setattr(tasks, "checked", lambda executor: executor)
    monkeypatch.setattr(tasks, "workers", lambda search: WORKERS)
    monkeypatch.setattr(tasks, "check_versions", lambda search, addresses: None)
    monkeypatch.setattr(tasks, "submit", lambda search, function, *arguments, worker: function(*arguments))
    monkeypatch.setattr(tasks, "result_on", lambda search, result, worker: result)
    monkeypatch.setattr(tasks, "cancel", lambda result: None)


def open_both(clouds, path, segment_clouds):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(write, "SEGMENT_CLOUDS", segment_clouds)
        local = cloudindex.build(clouds, path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tasks, "checked", lambda executor: executor)
        return cloudindex.open(path, executor="inline"), local


@pytest.fixture(scope="module")
def both(tmp_path_factory):
    """Stored by kind, so that a query's neighbours all lie in one or two shares."""
    return open_both(dict(sorted(shapes(2400, 256, seed=8))), tmp_path_factory.mktemp("shares") / "index", 170)


@pytest.fixture(scope="module")
def asked():
    return [points for _, points in shapes(18, 256, seed=9)]


@pytest.mark.parametrize(
    "options", [{}, {"k": 1}, {"k": 60}, {"direction": "forward", "reduction": "sum"}, {"among": ["mug/*", "*/000?"]}]
)
def test_recall_and_exact_answers(both, asked, options):
    spread, local = both
    truth = local.search_many(asked, exact=True, **options)
    assert spread.search_many(asked, exact=True, **options) == truth
    answers = zip(spread.search_many(asked, **options), truth, strict=True)
    assert np.mean([found.distances <= true.distances[-1] for found, true in answers]) >= 0.99


def test_aligned_answers_in_shares(both, asked, path):
    rng, (spread, local) = np.random.default_rng(0), both
    queries = [moved(points, rng) for points in asked[:4]]
    answers = zip(queries, *(index.search_many(queries, align="rigid", exclude="mug/*") for index in both), strict=True)
    for query, found, expected in answers:
        assert_posed(found, local, query)
        assert np.mean(found.distances <= 1.01 * expected.distances[-1]) >= 0.9
    overlapping = spread.search(queries[0], 3, align="rigid", max_distance=0.1, among="chair/000*")
    assert_posed(overlapping, local, queries[0], max_distance=0.1)
    assert overlapping.overlaps.shape == (3,)
    spread, local = open_both(blobs("abcd") | {"copy": moved(blobs("ab")["b"], rng)}, path, 2)
    (pair,), (expected,) = (index.duplicates(0.001, align="rigid") for index in (spread, local))
    assert pair == expected and pair[:2] == ("b", "copy") and np.array_equal(pair.transform, expected.transform)


def test_batches_keep_their_order_and_are_dropped_at_ctrl_c(both, asked, monkeypatch):
    expected = both[0].search_many(asked)
    monkeypatch.setattr(search, "BATCH", 2)
    assert both[0].search_many(asked) == expected
    cancelled = []
    monkeypatch.setattr(tasks, "cancel", cancelled.append)
    monkeypatch.setattr(tasks, "result_on", Mock(side_effect=KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        both[0].search_many(asked)
    assert len(cancelled) == search.BATCHES_AT_ONCE * len(WORKERS)


def test_the_work_is_not_repeated_for_each_share(both, asked, monkeypatch):
    measured, measure = Counter(), SpatialComparer.measure

    def counting(self, rows):
        measured["local" if self.parameters.fraction == 1 else "spread"] += len(rows)
        return measure(self, rows)

    monkeypatch.setattr(SpatialComparer, "measure", counting)
    monkeypatch.setattr(SpatialComparer, "kernels", Comparer.kernels)  # So that every stage passes through Python.
    for index in both:
        index.search_many(asked)
    assert 0 < measured["spread"] <= 1.3 * measured["local"]
    measured.clear()
    papers = [cloudindex.evaluate(index, asked[:3], candidates=2400, samples=50, rerank=30) for index in both]
    assert papers[0].candidate_recall_at == papers[1].candidate_recall_at
    measured.clear()
    assert len(both[0].search(asked[0], candidates=40, rerank=30)) == 10 and measured == {"spread": 30}


def test_a_worker_that_forgets_or_repeats_a_task_changes_nothing(both, asked, monkeypatch):
    undisturbed, submit = both[0].search_many(asked[:4]), tasks.submit
    monkeypatch.setattr(tasks, "submit", lambda *call, worker: [submit(*call, worker=worker) for _ in "12"][1])
    assert both[0].search_many(asked[:4]) == undisturbed
    monkeypatch.setattr(worker, "_batches", worker._Cache(0))
    assert both[0].search_many(asked[:4]) == undisturbed
    monkeypatch.setattr(tasks, "result_on", lambda *arguments: None)
    with pytest.raises(CloudIndexError, match="workers keep dying"):
        both[0].search(asked[0])


@pytest.mark.parametrize("dimension", [3, 6])
def test_ties_across_shares_go_to_the_smaller_id(dimension, path):
    clouds = blobs(range(90), dimension=dimension)
    query = clouds["0"].astype(np.float64) + 0.001
    clouds = {name: clouds["0"] if int(name) % 3 == 0 else points for name, points in reversed(clouds.items())}
    spread, _ = open_both(clouds, path, 30)
    assert spread.search(query, 5).ids == ["0", "12", "15", "18", "21"]
    assert_top(spread.search(query, 40, exact=True), clouds, query, 40)


def test_segments_that_went_before_a_worker_opened_them_are_not_called_damage(path):
    spread, local = open_both(blobs("abcd"), path, 2)
    local.compact()
    with pytest.raises(CloudIndexError, match="changed before.*Open it again"):
        spread.search(local["a"])


def test_a_second_index_is_read_by_the_workers(tmp_path, monkeypatch):
    clouds = blobs("abcd")
    local = cloudindex.build(clouds, tmp_path / "first", normalize="sphere")
    other = cloudindex.build({"gone": clouds["a"], "leak": clouds["c"] * 4} | {"d": -clouds["d"]}, tmp_path / "second")
    other.remove("gone")
    expected = local.duplicates(0.001, other)
    read, points = set(), snapshot_of(other).points
    monkeypatch.setattr(snapshot_of(other), "points", lambda row: read.add(other.ids[row]) or points(row))
    assert cloudindex.open(tmp_path / "first", executor="inline").duplicates(0.001, other) == expected
    assert [pair[:2] for pair in expected] == [("c", "leak")] and read == {"leak"}  # For its verdict.


def test_shares_together_screen_as_deeply_as_the_whole(both, asked):
    snapshot = snapshot_of(both[1])
    whole, quarter = (
        snapshot.backend.comparer(
            snapshot, snapshot.rows[::step], asked[0], SearchParameters(Objective(L1), fraction=1 / step)
        ).screen_steps()
        for step in (1, 4)
    )
    assert [step.base for step in quarter] == [step.base for step in whole] == [0, 1024]
