import json
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.index import snapshot_of
from tests import reference
from tests.reference import as_contents, assert_top, blobs, contents, files_of, save_all


def test_search_and_look_up(index, clouds, queries, tmp_path):
    matches = index.search(queries[0])
    assert_top(matches, clouds, queries[0], 10)
    assert matches.distances.dtype == np.float64
    assert [(match.id, match.distance) for match in matches] == list(zip(matches.ids, matches.distances, strict=True))
    assert (len(index), index.ids, "mug/0001" in index, "mug" in index, 3 in index) == (
        120,
        list(clouds),
        True,
        False,
        False,
    )
    assert contents(index) == as_contents(clouds)
    assert list(index.search(clouds["mug/0001"][::-1].tolist(), 1)) == [("mug/0001", 0)]
    assert len(index.search(queries[0], 10**30)) == 120
    np.save(tmp_path / "query.npy", queries[0])
    assert index.search(tmp_path / "query.npy") == matches


def test_filters_apply_before_the_cut(index, clouds, queries):
    mugs = {name: points for name, points in clouds.items() if name.startswith("mug/") and name != "mug/0002"}
    assert_top(index.search(queries[0], 5, among="mug/*", exclude=["mug/0002"]), mugs, queries[0], 5)
    assert index.search(queries[0], among={"car/0001"}).ids == ["car/0001"]
    assert len(index.search(queries[0], among=[])) == len(index.search(queries[0], exclude="*")) == 0
    with pytest.raises(KeyError, match="no cloud with the id 'mugs'"):
        index.search(queries[0], among="mugs")


def test_answers_do_not_depend_on_threads(index, queries):
    expected = [index.search(query) for query in queries]
    for threads in (1, 2, 5):
        other = cloudindex.open(snapshot_of(index).storage.name, threads=threads)
        assert other.search_many(np.stack(queries)) == [other.search(query) for query in queries] == expected
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(index.search, queries * 10)) == expected * 10


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_other_processes(index, queries, method):
    expected = [index.search(query) for query in queries]
    assert len(pickle.dumps(index)) < 1000
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.map_async(index.search, queries).get(200) == expected


@pytest.mark.parametrize("how", ["sphere", "box"])
def test_normalisation_applies_to_clouds_and_queries(how, path):
    def by_hand(points):
        if how == "sphere":
            return (points - points.mean(axis=0)) / np.linalg.norm(points - points.mean(axis=0), axis=1).max()
        return (points - (points.min(axis=0) + points.max(axis=0)) / 2) / np.ptp(points, axis=0).max()

    clouds = {name: points.astype(float) * 7 + 100 for name, points in blobs(range(20)).items()}
    cloudindex.build(clouds | {"dot": [[0.1, 0.1, 0.1]] * 3}, path, normalize=how)
    expected = {name: by_hand(points) for name, points in clouds.items()} | {"dot": np.zeros((1, 3))}
    query = np.random.default_rng(9).random((30, 3)) * 50
    assert_top(cloudindex.open(path).search(query, 21), expected, by_hand(query), 21)


def test_a_generator_may_reuse_its_buffer(path):
    def source():
        buffer = np.zeros((5, 3), np.float32)
        for number in range(100):
            buffer[:] = number
            yield str(number), buffer

    index = cloudindex.build(source(), path)
    assert [index[name][0, 0] for name in index.ids] == list(range(100))


def test_ids_are_plain_text(path):
    names = ["../../etc", "a[1]*", "名前", "$x$", "<b>", "line\nbreak\x1b[31m", "\udcff", " "]
    index = cloudindex.build(blobs(names), path)
    assert cloudindex.open(path).ids == names
    assert index.search(index["$x$"], among="a[1]*").ids == ["a[1]*"]
    matches = index.search(index["$x$"])
    assert "\x1b" not in repr(matches) and repr(matches).count("\n") == len(names)
    assert "<b>" not in matches._repr_html_() and "8 clouds" in repr(index) and "8 clouds" in index._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"query": np.zeros((4, 2))}, "query has 2 columns, but .*shapes.zarr holds 3-dimensional points"),
        ({"query": np.zeros((3, 9))}, "Transpose it"),
        ({"query": [[np.nan, 0, 0]]}, "NaN"),
        ({"query": []}, "empty"),
        ({"query": "absent.npy"}, "absent.npy cannot be read"),
        ({"k": 0}, "k is 0"),
        ({"k": 2.5}, "k is 2.5"),
        ({"samples": -1}, "samples"),
        ({"exact": "no"}, "exact"),
        ({"direction": "up"}, "direction"),
        ({"among": [3]}, "among"),
    ],
)
def test_bad_searches(index, options, message):
    with pytest.raises(CloudIndexError, match=message) as caught:
        index.search(**{"query": [[0, 0, 0]]} | options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "no clouds"),
        (5, "source is a int"),
        (np.zeros((4, 3)), "single cloud"),
        ({1: [[0]]}, "id 1"),
        ([("a", [[0]]), ("a", [[1]])], "twice"),
        (blobs(range(99)) | {"b": [[0, 0]]}, "cloud 'b' has 2 columns"),
        (blobs(range(99)) | {"b": [[0, 0, np.inf]]}, "cloud 'b' has NaN or infinity"),
        ("no/such/folder", "does not exist"),
    ],
)
def test_a_bad_build_leaves_nothing(source, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        cloudindex.build(source, tmp_path / "new" / "index.zarr", threads=1)
    assert not list(tmp_path.iterdir())


def test_nothing_is_replaced_unasked(tmp_path, path):
    cloudindex.build(blobs("ab"), path)
    folder = save_all(blobs("cd"), tmp_path / "clouds")
    (tmp_path / "other.zarr").mkdir()
    (tmp_path / "other.zarr/zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    before = files_of(tmp_path)
    with pytest.raises(CloudIndexError, match="Use overwrite"):
        cloudindex.build(folder, path)
    for target in (folder, folder / "c.npy", tmp_path / "other.zarr"):
        with pytest.raises(CloudIndexError, match="left alone"):
            cloudindex.build(folder, target, overwrite=True)
        with pytest.raises(CloudIndexError, match="not an? (cloudindex )?index"):
            cloudindex.open(target)
    with pytest.raises(ValueError, match="NaN"):
        cloudindex.build(blobs(range(99)) | {"z": [[np.nan] * 3]}, path, overwrite=True)
    assert files_of(tmp_path) == before
    assert cloudindex.build(folder, path, overwrite=True).ids == ["c", "d"]


def test_a_newer_format_is_refused(path):
    cloudindex.build(blobs("ab"), path)
    metadata = json.loads((path / "zarr.json").read_text())
    metadata["attributes"]["cloudindex"]["format_version"] = 3
    (path / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(CloudIndexError, match="format version 3.*Upgrade"):
        cloudindex.open(path)


def test_evaluate_reports_real_misses(index, clouds, queries):
    options = {"candidates": 40, "samples": 1, "rerank": 5}
    report = cloudindex.evaluate(index, queries, 5, **options)
    pairs = [(index.search(query, 5, **options).ids, reference.top(clouds, query, 5)[0]) for query in queries]
    assert report.recall == pytest.approx(np.mean([len(set(found) & set(true)) / 5 for found, true in pairs]))
    assert report.candidate_recall == pytest.approx(np.mean([true[0] in found for found, true in pairs]))
    assert report.recall < 1 and report.candidate_recall_at[1] < report.candidate_recall_at[5]
    assert 0 < report.p50_ms <= report.p99_ms
    assert json.loads(json.dumps(report.to_dict()))["queries"] == 6
    assert "candidate recall" in repr(report) and "<table" in report._repr_html_()


def test_evaluate_leaves_stored_queries_out(index, path):
    # Were a cloud its own neighbour, one sample would always rank it first.
    assert cloudindex.evaluate(index, k=1, candidates=120, samples=1).candidate_recall < 0.9
    assert cloudindex.evaluate(index, count=20).recall >= 0.99
    with pytest.raises(ValueError, match="nothing to evaluate"):
        cloudindex.evaluate(cloudindex.build(blobs("a"), path))


def test_a_tilde_is_the_home_folder_or_else_part_of_a_name(index, queries, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    save_all({"~draft": queries[0], "asked/one": queries[0]}, tmp_path)
    (tmp_path / "asked/names.txt").write_text("chair\ntable\n")
    expected = index.search(queries[0], 1)
    assert [index.search("~draft.npy", 1), *index.search_many("~/asked", 1)] == [expected] * 2
    cloudindex.plot_matches(index, queries[0], expected, "~draft.svg")
    assert (tmp_path / "~draft.svg").exists()
