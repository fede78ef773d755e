"""Verdicts, what can go, and the report. The truth is known from how each cloud was made."""

import base64
import io
import json
import os
import pickle
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import cloudindex
from benchmarks.bodies import part
from benchmarks.copies import dented
from cloudindex.base.shapes import shape
from cloudindex.cli.main import main
from cloudindex.copies.harmonics import summarise_points
from cloudindex.copies.keeping import keepers
from cloudindex.copies.runs import find_runs
from cloudindex.copies.sides import Sides
from tests.reference import moved, save_all

POINTS = 4000
MARKUP = "<img src=x onerror=alert(1)>&"


def verdicts(pairs):
    return {pair[:2]: pair.verdict for pair in pairs}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    rng = np.random.default_rng(0)
    hand = np.vstack([shape("airplane", 4 * POINTS, rng), shape("mug", POINTS, rng) * 0.3 + (0.4, 0.3, 0.2)])
    a, b, c, d, e = np.split(rng.permutation(hand), 5)
    clouds = {"a": a, "a, fewer": moved(a[40:], rng), MARKUP: moved(b, rng), "inches": moved(c / 25.4, rng)}
    clouds |= {"mirrored": moved(-d, rng), "notched": e[np.linalg.norm(e - e[0], axis=1) > 0.12]}
    clouds |= {kind: shape(kind, POINTS, rng) for kind in ("chair", "car", "lamp")}
    return cloudindex.build(clouds, tmp_path_factory.mktemp("library") / "index"), clouds


def test_only_what_was_asked_for_is_a_copy(library):
    index, _ = library
    assert index.duplicates().redundant == [] and verdicts(index.duplicates()) == {("a", "notched"): "similar"}
    rigid = index.duplicates(align="rigid")
    assert verdicts(rigid).items() >= {("a", "a, fewer"): "identical", (MARKUP, "a"): "same"}.items()
    assert rigid.redundant == ["a", "a, fewer"] and "notched" in rigid.groups[0]
    assert index.duplicates(align="rigid", scale=True).redundant == ["a", "a, fewer", "inches"]
    assert index.duplicates(align="rigid", mirror=True).redundant == ["a", "a, fewer", "mirrored"]


def test_a_threshold_lists_other_shapes_as_similar(library):
    index, _ = library
    pairs = index.duplicates(10)
    assert len(pairs) > 20 and set(verdicts(pairs).values()) == {"similar"} and pairs.redundant == []
    assert verdicts(index.duplicates(0.001, align="rigid")) == {("a", "a, fewer"): "identical"}
    with pytest.raises(cloudindex.CloudIndexError, match="give a second set as other="):
        index.duplicates("test/")


def test_leaks_go_from_the_index_and_never_from_the_second_set(library, tmp_path):
    index, clouds = library
    test = {"chair": clouds["chair"][::-1], "again": clouds["chair"], "new": clouds["car"] * 1.1}
    cloudindex.build(test, tmp_path / "test")
    for other in test, iter(test.items()), tmp_path / "test":
        leaks = index.duplicates(other=other)
        assert verdicts(leaks) == {("chair", "again"): "identical", ("chair", "chair"): "identical"}
        assert leaks.redundant == ["chair"]
        leaks.report(tmp_path / "leaks.html")
        assert (tmp_path / "leaks.html").read_text().count("<img") == 3
    assert index.duplicates(other=index).redundant == []


@pytest.mark.parametrize("metric", ["l1", "l2", "sqeuclidean"])
@pytest.mark.parametrize("body", ["cube", "tube", "polygon"])
def test_unequal_samplings_are_the_same_and_a_dent_is_not(metric, body, path):
    rng, draw = np.random.default_rng(1), part(body, "boss", 3)
    clouds = {
        "dense": draw(8000, rng),
        "sparse": moved(draw(1000, rng), rng),
        "dented": moved(dented(draw(8000, rng), rng), rng),
    }
    copies = cloudindex.build(clouds, path, metric=metric).duplicates(align="rigid")
    assert verdicts(copies)["dense", "sparse"] == "same" and copies.redundant == ["sparse"]


def test_meshes_of_one_generator_differ_by_a_thickness_or_a_length(path):
    import trimesh

    sizes = {"a": (100, 60, 0.5), "again": (100, 60, 0.5), "thicker": (100, 60, 0.8), "longer": (102, 60, 0.5)}
    index = cloudindex.build({name: trimesh.creation.box(own) for name, own in sizes.items()}, path)
    assert index.duplicates().redundant == index.duplicates(align="rigid").redundant == ["again"]


def test_vectors_and_tiny_clouds(tmp_path):
    rng = np.random.default_rng(2)
    first, second, third = rng.normal(size=(3, 600, 8))
    third[:60] += 6
    index = cloudindex.build(
        {"a": first, "b": second, "c": third, "d": first[::-1]}, tmp_path / "vectors", columns="all"
    )
    assert index.duplicates().redundant == ["b", "d"]
    index.duplicates(99).report(tmp_path / "vectors.html")
    tiny = rng.random((2, 30, 3))
    index = cloudindex.build(
        {"a": tiny[0], "b": tiny[1], "c": tiny[0], "p": [[0, 0, 9]], "q": [[0, 0, 9]]}, tmp_path / "tiny"
    )
    for align in None, "rigid":
        assert index.duplicates(align=align).redundant == ["c", "q"]
        index.duplicates(align=align).report(tmp_path / "tiny.html")


def test_a_normalised_index_says_that_it_has_no_sizes(clouds, path, caplog):
    index = cloudindex.build({"a": clouds["mug/0001"], "b": clouds["mug/0001"] * 2}, path, normalize="sphere")
    assert index.duplicates(align="rigid", scale=True).redundant == ["b"] and "normalised" not in caplog.text
    assert (
        index.duplicates().redundant == ["b"]
        and "cannot tell a copy from the same shape in another size" in caplog.text
    )


@given(st.lists(st.tuples(*[st.sampled_from("abcdefg")] * 2).filter(lambda pair: pair[0] < pair[1])))
def test_what_goes_has_a_direct_copy_that_stays(pairs):
    copies = [((False, a), (False, b)) for a, b in pairs]
    replaced = keepers(copies, {"d": 5}, {})
    assert all(keeper not in replaced and tuple(sorted([gone, keeper])) in copies for gone, keeper in replaced.items())
    assert all(a in replaced or b in replaced for a, b in copies) and (False, "d") not in replaced


@settings(max_examples=20)
@given(st.integers(0, 99), st.sampled_from([1, 2, 3, 5]), st.sampled_from([3, 50, 150]))
def test_runs_are_those_of_a_full_matrix(seed, dimension, count):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(size=(count, dimension)), rng.normal(size=(100, dimension))
    expected = [
        (cdist(a, a) < cdist(a, b).min(axis=1, keepdims=True)).sum(axis=1) - 1
        for a, b in ((first, second), (second, first))
    ]
    assert np.mean(find_runs(first, second).plain == np.concatenate(expected)) > 0.99


@settings(max_examples=20)
@given(st.integers(0, 99), st.sampled_from([2, 3]))
def test_harmonics_are_the_same_in_any_pose(seed, dimension):
    rng = np.random.default_rng(seed)
    points = shape("lamp", 333, rng)[:, 3 - dimension :].astype(np.float64)
    own, other = summarise_points(points), summarise_points(moved(points[::-1, ::-1], rng) * 70 + 1e6)
    np.testing.assert_allclose(other.features, own.features, atol=1e-3)
    np.testing.assert_allclose(other.sizes, 70 * own.sizes, rtol=1e-5)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.words = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.words += data


def test_the_report_holds_ids_as_text_and_colours_what_differs(library, tmp_path):
    from matplotlib.image import imread

    copies = library[0].duplicates(align="rigid", scale=True)
    copies.report(tmp_path / "copies.html")
    page = Page((tmp_path / "copies.html").read_text())
    sources = [own["src"] for _, own in page.tags if "src" in own]
    assert len(sources) == len(copies.groups[0]) and all(own.startswith("data:image/png") for own in sources)
    assert f"Keep {MARKUP}" in page.words and page.words.count("Can go") == 3 and "It is 0.039" in page.words
    pictures = [imread(io.BytesIO(base64.b64decode(own.partition(",")[2]))) for own in sources]
    coloured = [np.count_nonzero(np.ptp(own[..., :3], axis=2) > 0.5) for own in pictures]
    assert coloured[:4] == [0] * 4 and min(coloured[4:]) > 20
    if browser := shutil.which("chromium"):
        quiet = "--disable-gpu --no-first-run --disable-background-networking --disable-component-update --disable-sync"
        command = [browser, "--headless", *quiet.split(), f"--user-data-dir={tmp_path / 'browser'}", "--dump-dom"]
        command += ["--no-sandbox"] * (os.geteuid() == 0)
        shown = subprocess.run(
            [*command, (tmp_path / "copies.html").as_uri()], capture_output=True, text=True, timeout=60
        )
        assert [tag for tag, _ in Page(shown.stdout).tags].count("img") == len(sources)
    for path, message in (
        (tmp_path / "copies.txt", "Give an .html file"),
        (tmp_path / "no/copies.html", "does not exist"),
    ):
        with pytest.raises(cloudindex.CloudIndexError, match=message):
            copies.report(path)
    again = pickle.loads(pickle.dumps(copies))
    assert verdicts(again) == verdicts(copies) and again.redundant == copies.redundant
    with pytest.raises(cloudindex.CloudIndexError, match="Call duplicates again"):
        again.report(tmp_path / "copies.html")


def test_the_command_ends_with_what_to_do(clouds, tmp_path, capsys):
    long = "a folder with a long name/" * 3
    folder = save_all({long + name: clouds["mug/0001"] for name in "ab"}, tmp_path / "clouds")
    cloudindex.build(folder, tmp_path / "index")

    def run(*flags):
        with pytest.raises(SystemExit, match="0"):
            main(["duplicates", str(tmp_path / "index"), *flags])
        return capsys.readouterr()

    printed = run("--report", str(tmp_path / "copies.html"))
    assert max(map(len, printed.out.splitlines())) <= 110 and printed.out.endswith(f"can go: {long}b\n")
    assert "cloudindex remove" in printed.err and (tmp_path / "copies.html").exists()
    found = json.loads(run("--json").out)
    assert found["redundant"] == [f"{long}b"] and found["pairs"][0]["verdict"] == "identical"
    assert run("--csv").out.splitlines()[1].endswith(',0.0,"identical"')
    assert len(list(folder.rglob("*.npy"))) == 2


@pytest.mark.parametrize("spoil", ["stray", "origin", "times", "shuffled times", "two sites"])
def test_nothing_large_hides_the_shapes(spoil, path):
    rng = np.random.default_rng(0)
    clouds = {kind: shape(kind, 900, rng).astype(np.float64) for kind in ("chair", "car", "lamp")}
    times = rng.random(900) * 1e4 if spoil == "shuffled times" else 1.7e9 + 1000.0 * np.arange(900)
    spoilt = {
        "stray": lambda points: np.vstack([points, [[99999] * 3]]),
        "origin": lambda points: np.vstack([points + (-8.24e6, 4.97e6, 10), [[0] * 3]]),
        "two sites": lambda points: points + 1e7 * (np.arange(900) % 2)[:, None],
    }.get(spoil, lambda points: np.column_stack([points, times]))
    clouds = {name: spoilt(points) for name, points in clouds.items()}
    clouds["copy"] = clouds["car"][::-1] + 1e-6
    index = cloudindex.build(clouds, path, columns="all")
    assert index.duplicates().redundant == index.duplicates(1e9).redundant == ["copy"]


def test_an_index_is_itself_through_a_link(clouds, path):
    index = cloudindex.build({"a": clouds["mug/0001"]}, path)
    (link := path.with_name("latest")).symlink_to(path)
    assert len(found := index.duplicates(other=link)) == 1 and found.redundant == []


@pytest.mark.parametrize("way", ["folder", "files", "index", "links"])
def test_no_file_of_the_second_set_can_go(way, clouds, tmp_path, caplog):
    folder = save_all({"a": clouds["mug/0001"], "b": clouds["mug/0001"], "c": clouds["sofa/0001"]}, tmp_path / "own")
    index = cloudindex.build(folder, tmp_path / "index")
    (links := tmp_path / "links").mkdir()
    for name in "a.npy", "c.npy":
        (links / name).symlink_to(folder / name)
    seconds = {"folder": folder, "files": sorted(folder.iterdir()), "links": links}
    found = index.duplicates(other=seconds.get(way) or cloudindex.build(folder, tmp_path / "again"))
    assert found.redundant == ["b"] * (way == "links") and "has the very files of" in caplog.text


def test_a_report_that_fails_leaves_the_earlier_one(library, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    (tmp_path / "copies.html").write_text("earlier")
    monkeypatch.setattr("cloudindex.copies.report.picture", full)
    with pytest.raises(cloudindex.CloudIndexError, match="No space left"):
        library[0].duplicates().report(tmp_path / "copies.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_many_copies_need_few_verdicts(path, tmp_path, monkeypatch, caplog):
    rng = np.random.default_rng(0)
    points, judged = shape("chair", 600, rng), []
    clouds = {f"{n:02}": points + (n % 20) * 1e-7 for n in range(40)} | {"other": shape("car", 600, rng)}
    rule = Sides.rule
    monkeypatch.setattr(Sides, "rule", lambda *arguments: judged.append(1) or rule(*arguments))
    found = cloudindex.build(clouds, path).duplicates(keep=["nothing*", "3[5-9]", "0*"])
    assert found.redundant == sorted(clouds.keys() - {"35", "other"}) and "matches nothing" in caplog.text
    found.report(tmp_path / "copies.html")
    assert len({pair[:2] for pair in found}) == len(found) == 40 * 39 // 2 and len(judged) < 3 * 40
    assert all(pair.a < pair.b and pair.verdict == "identical" for pair in found) and len(judged) == len(found)
