"""Sweeps, and the judging of other methods' answers."""

import json

import numpy as np
import pandas
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.search import nearest
from tests.reference import blobs, top

# On a line, so that the nearest are plain to see. From b, a and c tie.
LINE = {"x/a": [[0]], "x/b": [[1]], "x/c": [[2]], "y/d": [[10]], "y/e": [[12]]}


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    return cloudindex.build(LINE, tmp_path_factory.mktemp("line") / "index")


@pytest.fixture(scope="module")
def judged(tmp_path_factory):
    clouds, queries = blobs(range(30)), blobs("abc", 1)
    truths = [top(clouds, query, 5)[0] for query in queries.values()]
    return cloudindex.build(clouds, tmp_path_factory.mktemp("judged") / "index"), queries, truths


@given(st.lists(st.lists(st.integers(0, 29).map(str) | st.just(""), max_size=7), min_size=3, max_size=3))
def test_recall_of_answers_is_their_overlap_with_a_scan(judged, answers):
    index, queries, truths = judged
    report = cloudindex.evaluate(index, queries, 5, answers=answers)
    for k in range(1, 6):
        pairs = [(set(own[:k]), truth[:k]) for own, truth in zip(answers, truths, strict=True)]
        assert report.recall_at[k] == pytest.approx(np.mean([len(own & set(truth)) / k for own, truth in pairs]))
        assert report.candidate_recall_at[k] == pytest.approx(np.mean([truth[0] in own for own, truth in pairs]))


def test_answers_in_every_form(judged):
    index, queries, _ = judged
    found = index.search_many(queries, 4)
    frame = pandas.DataFrame(found.columns())
    forms = (
        found,
        found.ids,
        found.columns(),
        dict(zip("cba", found[::-1], strict=True)),
        polars.DataFrame(found.columns()),
    )
    for answers in *forms, frame[::-1].astype({"id": int}), frame[["query", "id"]]:
        report = cloudindex.evaluate(index, queries, 5, answers=answers)
        assert list(report.recall_at.values()) == pytest.approx([1, 1, 1, 1, 0.8]) and report.p50_ms is None
    json.dumps(report.to_dict(), allow_nan=False)


def test_stored_queries_are_left_out_of_their_answers_and_ties_count(line, caplog):
    report = cloudindex.evaluate(line, k=1, answers={"x/b": ["x/b", "x/c"], "y/d": ["x/c"]})
    assert (report.queries, report.recall) == (2, 0.5) and not caplog.text
    assert cloudindex.evaluate(line, k=2, answers=line.search_many(line, 2).ids).recall == 0.5
    assert "No query has more than 1 answers" in caplog.text


def test_answers_are_scored_against_labels(line):
    answers = [["x/b"], ["y/d"], ["x/a"], ["y/e"], [""]]
    report = cloudindex.evaluate(line, k=1, answers=answers, labels="folder")
    assert report.nearest_neighbour == 0.6 and report.first_tier is None and report.by_class["y"]["first_tier"] == 0.5
    assert repr(report).startswith("recall@1 0.4000 over 5 queries\n") and "Candidate recall is" in repr(report)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"answers": {"x/a": ["z"]}}, "no cloud with the id 'z'"),
        ({"answers": {"z": ["x/a"]}}, "'z', which is no stored cloud"),
        ({"answers": [["x/a"]]}, "1 row, and the queries number 5"),
        ({"answers": list(LINE)}, "a list of ids for each query"),
        ({"answers": np.zeros((5, 2), int)}, "For positions"),
        ({"answers": {"0": ["x/a"]}, "queries": [[[0]], [[1]]]}, "nothing for the query '1'"),
        ({"answers": {"query": ["x/a"] * 2, "rank": [1, 1], "id": ["x/b", "x/c"]}}, "the rank 1"),
        ({"answers": {"x/a": []}, "rerank": 3}, "rerank has no effect"),
        ({"settings": {"exact": True}}, "list of dicts"),
        ({"settings": [{}, {"among": "x/*"}]}, "can set only these"),
        ({"settings": [{}, {"rerank": 0}]}, "rerank is 0"),
    ],
)
def test_a_mistake_is_refused(line, options, message):
    with pytest.raises(CloudIndexError, match=message):
        (cloudindex.sweep if "settings" in options else cloudindex.evaluate)(line, **options)


def test_a_sweep_is_a_loop_of_evaluations_that_proves_once(index, queries, monkeypatch):
    settings = [{"candidates": 5, "samples": 1, "rerank": 5}, {"seed": 1}, {"candidates": 9}]
    loop = [cloudindex.evaluate(index, queries, 5, **own).recall_at for own in settings]
    proofs, steps = [], []
    finish = nearest.finish
    monkeypatch.setattr(nearest, "finish", lambda own: proofs.append(own.comparer.parameters.exact) or finish(own))
    reports = cloudindex.sweep(index, queries, 5, settings=settings, progress=lambda *step: steps.append(step))
    assert [own.recall_at for own in reports] == loop and loop[0][5] < 1
    assert [own.settings for own in reports] == settings and sum(proofs) == 6 and steps[-1] == (24, 24)


def test_a_sweep_ends_with_the_exact_search_and_may_change_the_distance(index, queries):
    last = cloudindex.sweep(index, count=5)[-1]
    assert (last.settings, last.recall, last.queries) == ({"exact": True}, 1, 5)
    settings = [{"exact": True, "k": 3, "direction": own} for own in ("forward", "backward")]
    assert [(own.k, own.recall) for own in cloudindex.sweep(index, queries, settings=settings)] == [(3, 1), (3, 1)]


def test_an_id_may_start_with_an_apostrophe(path):
    index = cloudindex.build({"7": [[0]], "'7": [[1]], "8": [[5]]}, path)
    assert cloudindex.evaluate(index, k=1, answers=pandas.DataFrame(index.neighbours(k=1).columns())).recall == 1


def test_labels_take_no_search_of_their_own_where_k_covers_a_class(index):
    steps = []
    report = cloudindex.evaluate(index, k=20, count=30, labels="folder", progress=lambda *step: steps.append(step))
    assert steps[-1] == (60, 60) and 0.5 < report.first_tier <= 1
