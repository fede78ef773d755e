import csv
import io
import json
import re
import sys

import numpy as np
import pytest

from cloudindex.cli.main import main
from tests import reference
from tests.reference import blobs, save_all

CLOUDS = blobs(["a", "b", "c", "[bold]d"])


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        return json.loads(out) if "--json" in arguments else out if code == 0 else err

    save_all(CLOUDS, tmp_path / "data")
    (tmp_path / "data/notes.md").touch()
    run.built = run("build", "data", "index")
    return run


def test_build_says_what_it_took(run, tmp_path):
    assert "4 clouds of dimension 3, 20 points a cloud" in run.built and "Passed over 1 file" in run.built
    assert "--normalize" not in run.built
    save_all({"far": CLOUDS["a"] * 1000}, tmp_path / "data")
    assert "--normalize" in run("build", "data", "index", "--overwrite")
    assert run("info", "index", "--json").items() >= {"clouds": 5, "dimension": 3, "metric": "l1"}.items()
    assert "metric          l1" in run("info", "index")


def test_search_eval_distance_and_metrics(run, tmp_path):
    ids, distances = reference.top(CLOUDS, CLOUDS["a"], 3)
    found = run("search", "index", "data/a.npy", "data/b.npy", "-k", 3, "--json", "--plot", "out.png")
    assert [match["id"] for match in found[0]["matches"]] == ids and found[1]["query"] == "data/b.npy"
    assert [match["distance"] for match in found[0]["matches"]] == pytest.approx(distances)
    assert "[bold]d" in run("search", "index", "data/a.npy", "--exact", "--exclude", "a")
    assert run("eval", "index", "data", "-k", 2, "--json", "--plot", "recall.svg")["recall"] == 1
    assert all((tmp_path / name).exists() for name in ("out-1.png", "out-2.png", "recall.svg"))
    expected = reference.chamfer(CLOUDS["a"], CLOUDS["b"], "l2")
    assert float(run("distance", "data/a.npy", "data/b.npy", "--metric", "l2")) == pytest.approx(expected)
    assert run("distance", "data/a.npy", "data/b.npy", "--samples", 5, "--json")["stderr"] > 0
    assert run("metrics", "data", "data", "--json") == {"mmd": 0, "coverage": 1, "one_nna": 0}


def test_aligned_commands(run, tmp_path):
    query = reference.moved(CLOUDS["b"] * -3, np.random.default_rng(0))
    np.save("query.npy", query)
    pose = "--align", "rigid", "--scale", "--mirror"
    best = run("search", "index", "query.npy", *pose, "--json", "--plot", "out.png")[0]["matches"][0]
    pair = run("distance", "query.npy", "data/b.npy", *pose, "--normalize", "sphere", "--json")
    (leak,) = run("duplicates", "index", "query.npy", "-t", 0.001, *pose, "--json")["pairs"]
    assert best["id"] == leak["a"] == "b"
    for found in best, pair, leak:
        np.testing.assert_allclose(reference.placed(CLOUDS["b"], np.array(found["transform"])), query, atol=1e-4)
    lines = run("distance", "query.npy", "data/b.npy", "--align", "upright", "--up", "z,y").splitlines()
    np.testing.assert_allclose(np.loadtxt(lines[1:])[:, 1], [0, 0, 1, 0], atol=1e-12)
    assert "deeper search" in run("eval", "index", "--align", "rigid")
    assert "Leave out exact" in run("search", "index", "query.npy", *pose, "--exact", code=2)


def test_changes(run, tmp_path):
    save_all(blobs("ae", 1), tmp_path / "more")
    assert "Use replace" in run("add", "index", "more", code=1)
    assert run("add", "index", "more", "--replace", "--json")["clouds"] == 2
    assert run("remove", "index", "b", "c", "--json") == {"removed": 2, "clouds": 3}
    assert run("compact", "index", "--json")["segments"] == 1
    assert "No damage" in run("verify", "index")
    next(tmp_path.glob("index/*/points/c.*")).write_bytes(b"")
    assert sorted(run("verify", "index", "--json", code=1)["affected"]) == ["[bold]d", "a", "e"]


def test_duplicates_as_csv_stay_text(run, tmp_path):
    save_all(dict.fromkeys(["=1+1", "0012", "MAR1", "x,y"], CLOUDS["a"]), tmp_path / "test")
    rows = list(csv.reader(io.StringIO(run("duplicates", "index", "test", "--threshold", 0, "--csv"))))
    assert rows == [["a", "b", "distance"], *(["a", name, "0.0"] for name in ("'0012", "'=1+1", "'MAR1", "x,y"))]
    run("add", "index", "test")
    assert run("duplicates", "index", "-t", 0, "--json")["groups"] == [["0012", "=1+1", "MAR1", "a", "x,y"]]
    assert "group 1: 0012" in run("duplicates", "index", "-t", 0)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["search", "data", "data/a.npy"], 1, "not an index"),
        (["search", "index", "absent.npy"], 1, "absent.npy cannot be read"),
        (["search", "index", "flat.npy"], 1, "flat.npy.* has 2 columns"),
        (["search", "index", "data/a.npy", "-k", 0], 2, "-k"),
        (["search", "index", "data/a.npy", "--plot", "a.doc"], 2, "png"),
        (["build", "data", "index"], 1, "overwrite"),
        (["build", "index", "other"], 1, "no clouds"),
        (["build", "data", "other", "--columns", "0,0"], 2, "columns"),
        (["build", "data", "flat.npy/other"], 1, "cannot be written"),
        (["remove", "index", "\x1b[2J"], 1, r"\\x1b"),
    ],
)
def test_errors_are_messages(run, arguments, code, message):
    np.save("flat.npy", np.ones((4, 2)))
    assert re.search(message, run(*arguments, code=code))


def test_demo(run, tmp_path, monkeypatch):
    found = run("demo", "--clouds", 90, "--json")
    assert found["matches"][0]["id"].startswith("chair/") and found["report"]["recall"] >= 0.99
    assert found["identified"][0]["id"] == "chair/scanned"
    for name in "cloudindex-demo.png", "cloudindex-demo-scan.png":
        (tmp_path / name).unlink()
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "chair/" in run("demo", "--clouds", 9)
    assert not list(tmp_path.glob("*.png"))
