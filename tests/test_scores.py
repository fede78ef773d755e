"""`compare` and the scores against labels, judged by SciPy and plain NumPy."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.cli.main import main
from tests import reference
from tests.reference import METRICS, blobs, moved, placed, save_all

SCORES = "chamfer", "hausdorff", "hausdorff95", "precision", "recall", "f_score"


def scores(found):
    return [getattr(found, name) for name in SCORES]


def expected_scores(a, b, threshold, metric="l2"):
    table = cdist(a, b, {"l1": "cityblock", "l2": "euclidean"}.get(metric, metric))
    d, e = table.min(axis=1), table.min(axis=0)
    precision, recall = np.mean(d <= threshold), np.mean(e <= threshold)
    f_score = 2 / (1 / precision + 1 / recall) if precision and recall else 0
    return [
        d.mean() + e.mean(),
        max(*d, *e),
        max(np.percentile(d, 95), np.percentile(e, 95)),
        precision,
        recall,
        f_score,
    ]


def run(capsys, *arguments):
    with pytest.raises(SystemExit, match="0"):
        main(list(map(str, arguments)))
    return capsys.readouterr().out


@given(
    seed=st.integers(0, 999),
    sizes=st.tuples(*[st.sampled_from([1, 2, 21, 400])] * 2),
    dimension=st.sampled_from([1, 2, 3, 3, 7]),
    metric=st.sampled_from(METRICS),
    step=st.sampled_from([None, 1, 0.1]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_one_pair_also_with_ties_at_the_threshold(seed, sizes, dimension, metric, step, dtype):
    rng = np.random.default_rng(seed)
    a, b = (rng.normal(0, 3, (size, dimension)) for size in sizes)
    a, b = ((np.round(points) * step if step else points).astype(dtype) for points in (a, b))
    threshold = (step or 1) * rng.integers(0, 3)
    found = cloudindex.compare(a, b, threshold=threshold, metric=metric)
    assert scores(found) == pytest.approx(expected_scores(a, b, threshold, metric), rel=1e-6)


def test_without_a_threshold_there_are_no_shares():
    found = cloudindex.compare([[0, 0], [3, 4]], [[0, 0]])
    assert scores(found) == [2.5, 5, 4.75, None, None, None] and repr(found).split()[:7:2] == [*SCORES[:3], "2.50000"]


def test_the_prediction_moves_into_the_truths_units(clouds):
    truth, rng = clouds["chair/0000"], np.random.default_rng(0)
    predicted = moved(truth[:250] + rng.normal(0, 0.002, (250, 3)), rng) * 40
    found = cloudindex.compare(predicted, truth, threshold=0.01, align="rigid", scale=True)
    assert scores(found) == pytest.approx(expected_scores(placed(predicted, found.transform), truth, 0.01), rel=1e-6)
    assert found.precision > 0.95
    y_up = truth @ np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
    assert cloudindex.compare(y_up, truth, align="upright", up=("y", "z")).hausdorff < 1e-4


def test_folders_are_paired_by_id(tmp_path, capsys, caplog):
    predicted, truth = blobs(["a/1", "a/2", "=b/1", "c", "extra"]), blobs(["0", "c", "=b/1", "a/2", "a/1"], seed=1)
    folders = save_all(predicted, tmp_path / "predicted"), save_all(truth, tmp_path / "truth")
    expected = {name: expected_scores(predicted[name], truth[name], 0.5) for name in predicted.keys() & truth.keys()}
    found = cloudindex.compare(*folders, threshold=0.5)
    assert {name: scores(own) for name, own in found.pairs.items()} == {
        k: pytest.approx(v) for k, v in expected.items()
    }
    assert (found.only_predicted, found.only_truth, list(found.by_class)) == (["extra"], ["0"], ["=b", "a"])
    assert scores(found) == pytest.approx(np.mean(list(expected.values()), axis=0)) and "cloud: extra" in caplog.text
    assert scores(found.by_class["a"]) == pytest.approx(np.mean([expected["a/1"], expected["a/2"]], axis=0))
    assert cloudindex.compare(predicted, truth, threshold=0.5).pairs == found.pairs
    printed = json.loads(run(capsys, "compare", *folders, "-t", 0.5, "--json"))
    assert printed["by_class"]["a"]["f_score"] == found.by_class["a"].f_score and printed["only_truth"] == ["0"]
    rows = list(csv.reader(io.StringIO(run(capsys, "compare", *folders, "-t", 0.5, "--csv"))))
    assert rows[0] == ["row", "id", *SCORES] and ["class", "'=b"] in [row[:2] for row in rows]
    assert list(map(float, rows[-1][2:])) == scores(found) and "mean of a\n" in run(capsys, "compare", *folders)


def test_stacks_and_lists_are_paired_by_position(tmp_path):
    a, b = np.random.default_rng(0).random((2, 2, 30, 3))
    save_all({"ours": a, "theirs": b, "one": a[0], "other": b[0]}, tmp_path)
    expected = cloudindex.compare(a, b)
    assert list(expected.pairs) == ["0", "1"]
    assert cloudindex.compare(tmp_path / "ours.npy", tmp_path / "theirs.npy") == expected
    assert cloudindex.compare(a.tolist(), [tmp_path / "other.npy", b[1]]) == expected
    assert cloudindex.compare(tmp_path / "one.npy", b[0].tolist()) == expected.pairs["0"]


@pytest.mark.parametrize(
    ("predicted", "truth", "options", "message"),
    [
        ([[0, 0]], [[[0, 0]]], {}, "predicted is one cloud"),
        ({"a": [[0]]}, {"b": [[0]]}, {}, "no id in common: 'a' against 'b'"),
        ({"a": [[0]]}, {"a": [[0, 1]]}, {}, r"predicted\['a'\] has 1"),
        ([("a", [[0]]), ("a", [[1]])], {"a": [[0]]}, {}, "two clouds with the id 'a'"),
        ([[0]], [[0]], {"threshold": -1}, "threshold"),
        ([[0]], [[0]], {"scale": True}, "without align"),
        ([[np.nan]], [[0]], {}, "predicted"),
        (None, [[0]], {}, "predicted is a NoneType"),
    ],
)
def test_what_cannot_be_compared(predicted, truth, options, message):
    with pytest.raises(CloudIndexError, match=message):
        cloudindex.compare(predicted, truth, **options)


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """Whole coordinates, so that many distances tie. One class has a single cloud, and two clouds have none."""
    rng = np.random.default_rng(0)
    names = [f"{'abc'[n % 3 * (n > 9)]}/{n}" for n in range(120)] + ["größe/0", "loose", "stray"]
    clouds = {name: rng.integers(0, 4, (4, 2)) + (name[0] == "a") for name in names}
    return clouds, cloudindex.build(clouds, tmp_path_factory.mktemp("labels") / "index")


def expected_by_label(clouds, queries, k, stored):
    found = {}
    for name, query in queries.items():
        others = [other for other in clouds if other != name or not stored]
        ranked = sorted(others, key=lambda other: (reference.chamfer(query, clouds[other]), other))
        right = ["/" in name and other.split("/")[0] == name.split("/")[0] for other in ranked]
        if size := sum(right):
            average = sum(np.mean(right[: rank + 1]) for rank in range(k) if right[rank]) / min(k, size)
            found.setdefault(name.split("/")[0], []).append(
                [right[0], np.mean(right[:size]), np.mean(right[:k]), average]
            )
    return found


@pytest.mark.parametrize(("stored", "k"), [(True, 5), (False, 60)])
def test_scores_against_labels(labelled, stored, k):
    clouds, index = labelled
    queries = clouds if stored else {name: clouds[name][:2] for name in list(clouds)[-9:]} | {"new/0": [[1, 1]]}
    report = cloudindex.evaluate(index, None if stored else queries, k, labels="folder", exact=True)
    expected = expected_by_label(clouds, queries, k, stored)
    overall = [report.nearest_neighbour, report.first_tier, report.precision_at[k], report.mean_ap]
    assert overall == pytest.approx(np.mean(sum(expected.values(), []), axis=0))
    assert "Left out: 1 query whose label" in repr(report)
    assert report.unlabelled == (2 if stored else 4) and set(report.by_class) == set(expected)
    for label, own in report.by_class.items():
        figures = [own[name] for name in ("nearest_neighbour", "first_tier", "precision", "mean_ap")]
        assert figures == pytest.approx(np.mean(expected[label], axis=0)) and own["queries"] == len(expected[label])
    assert "Without a label" in repr(report) and json.loads(json.dumps(report.to_dict()))["mean_ap"] == report.mean_ap


@pytest.mark.parametrize(("encoding", "warned"), [("utf-8", False), ("cp1252", True)])
def test_a_guess_at_the_labels_code_page_is_told(labelled, tmp_path, caplog, encoding, warned):
    clouds, index = labelled
    (tmp_path / "labels.csv").write_text("".join(f"{name},café {name[0]}\n" for name in clouds), encoding)
    assert "café a" in cloudindex.evaluate(index, count=9, labels=tmp_path / "labels.csv").by_class
    assert ("Windows-1252" in caplog.text) == warned


@pytest.mark.parametrize(
    ("head", "row", "encoding"),
    [
        ("", "{},{}\n", "utf-8"),
        ("id;label\r\n", "{};{};\r\n", "cp1252"),
        ("sep=,\r\n", '"{}.npy", "{}"\r\n', "utf-8-sig"),
        ("Datei\tKlasse\r\n", "{}\t{} \r\n\t\r\n", "utf-16"),
    ],
)
def test_labels_as_a_spreadsheet_saves_them(labelled, tmp_path, head, row, encoding):
    clouds, index = labelled
    labels = {name: name.split("/")[0] for name in clouds if "/" in name}
    (tmp_path / "labels.csv").write_bytes(
        (head + "".join(row.format(*item) for item in labels.items())).encode(encoding)
    )
    sources = "folder", tmp_path / "labels.csv", labels | {"loose": float("nan"), "stray": None}
    reports = [cloudindex.evaluate(index, count=9, labels=source) for source in sources]
    assert all((own.by_class, own.unlabelled) == (reports[0].by_class, 2) for own in reports)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a/0,x\na/0,y", "line 2, gives 'a/0' a second"),
        ("a/0,x,y", "line 1, has more"),
        ("x,y", "name no cloud"),
        ("a/0,x", "No query shares"),
    ],
)
def test_labels_that_cannot_be_used(labelled, tmp_path, text, message):
    (tmp_path / "labels.csv").write_text(text)
    with pytest.raises(CloudIndexError, match=message):
        cloudindex.evaluate(labelled[1], labels=tmp_path / "labels.csv")


def test_a_single_class_gets_a_warning_instead_of_perfect_scores(labelled, caplog):
    clouds, index = labelled
    for options in {"labels": dict.fromkeys(clouds, "a")}, {"labels": "folder", "among": "a/*"}:
        caplog.clear()
        steps = []
        report = cloudindex.evaluate(index, count=9, progress=lambda *step, to=steps: to.append(step), **options)
        assert (report.nearest_neighbour, report.mean_ap, report.by_class) == (None, None, None)
        assert "single class, 'a'" in caplog.text and "first tier" not in repr(report)
        assert steps[-1] == (18, 18)


def test_a_single_class_is_scored_against_clouds_without_a_label(labelled, caplog):
    clouds, index = labelled
    report = cloudindex.evaluate(index, count=20, labels={name: "a" for name in clouds if name[0] == "a"})
    assert "single class, 'a'" in caplog.text
    caplog.clear()
    assert report.by_class["a"] == cloudindex.evaluate(index, count=20, labels="folder").by_class["a"]
    assert not caplog.text


def test_align_finds_the_classes_of_turned_shapes(clouds, tmp_path, capsys):
    rng = np.random.default_rng(0)
    cloudindex.build({name: moved(points, rng) for name, points in list(clouds.items())[:36]}, tmp_path / "index")
    command = "eval", tmp_path / "index", "--labels", "folder", "--count", 6, "-k", 2, "--json"
    plain, aligned = (
        json.loads(run(capsys, *command, *more)) for more in ([], ["--align", "rigid", "--plot", tmp_path / "a.svg"])
    )
    assert aligned["first_tier"] > plain["first_tier"] + 0.3 and "precision" in (tmp_path / "a.svg").read_text()


def test_compare_reads_as_build_does(tmp_path):
    rng = np.random.default_rng(0)
    truth = {name: rng.normal(size=(50, 3)) + 1 for name in ("chair/a", "chair/b", "partial/a", "mug/a")}
    padded = {name: np.vstack([points * 3 + 7, np.zeros((9, 3))]) for name, points in truth.items()}
    folders = reference.save_all(padded, tmp_path / "predicted"), reference.save_all(truth, tmp_path / "truth")
    for sources in (padded, truth), folders:
        found = cloudindex.compare(*sources, drop_zeros=True, normalize="sphere", include="*/a", exclude="partial")
        assert sorted(found.pairs) == ["chair/a", "mug/a"] and found.hausdorff < 1e-12
    assert cloudindex.compare(padded, truth, normalize="sphere").hausdorff > 0.1
    stacks = [tmp_path / f"{side}.npy" for side in "ab"]
    for stack in stacks:
        np.save(stack, np.stack(list(truth.values())))
    assert list(cloudindex.compare(*stacks, exclude="[0-2]").pairs) == ["3"]


def test_a_normalised_comparison_gives_the_transform_between_the_given_clouds(clouds):
    truth = clouds["chair/0000"] * 5 + 2
    predicted = reference.moved(truth * 100, np.random.default_rng(0))
    found = cloudindex.compare(predicted, truth, align="rigid", normalize="box")
    np.testing.assert_allclose(reference.placed(predicted, found.transform), truth, atol=1e-3)
    assert found.chamfer < 1e-4
