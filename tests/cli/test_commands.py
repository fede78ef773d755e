import csv
import io
import json
import re
import sys

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import cloudindex
from cloudindex.cli.main import COMMANDS, main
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
    assert run("metrics", "data", "data", "--json") == {"mmd": 0, "coverage": 1, "one_nna": 0, "jsd": 0}


def test_a_folder_of_queries_and_stored_ones(run):
    header, *rows = csv.reader(io.StringIO(run("search", "index", "data", "--id", "b", "-k", 2, "--csv")))
    assert header == ["query", "rank", "id", "distance", "metric"] and len(rows) == 10
    found = {query: [row[2].lstrip("'") for row in rows if row[0] == query] for query in ("data/a", "b")}
    assert found == {
        "data/a": reference.top(CLOUDS, CLOUDS["a"], 2)[0],
        "b": reference.top(CLOUDS, CLOUDS["b"], 3)[0][1:],
    }
    assert rows[-1][4] == "l1"
    assert float(rows[-1][3]) == pytest.approx(reference.top(CLOUDS, CLOUDS["b"], 3)[1][2])


def test_a_stack_of_queries(run):
    np.save("stack.npy", np.stack([CLOUDS["b"], CLOUDS["c"]]))
    found = run("search", "index", "stack.npy", "--json")
    assert [(own["query"], own["matches"][0]["id"]) for own in found] == [("stack.npy/0", "b"), ("stack.npy/1", "c")]


def test_a_remedy_names_a_flag_only_where_there_is_one(run, caplog):
    np.save("padded.npy", np.vstack([CLOUDS["a"], np.zeros((99, 3))]))
    for arguments, remedy in [
        (["compare", "padded.npy", "data/a.npy"], "set --drop-zeros"),
        (["search", "index", "padded.npy"], "set build's --drop-zeros"),
        (["distance", "padded.npy", "data/a.npy"], "set drop_zeros in Python's read_cloud"),
    ]:
        caplog.clear()
        run(*arguments)
        assert remedy in caplog.text


def test_printed_distances_name_their_metric_and_line_up(run, capsys):
    header, *rows = run("search", "index", "data/a.npy").splitlines()[1:]
    assert "distance (l1)" in header and len({row.index(".") for row in rows}) == 1
    assert "chamfer (l2)" in run("compare", "data/a.npy", "data/b.npy")
    assert "distance (l1)" in run("duplicates", "index", "-t", 99)
    for flags, said in ([], "Chamfer distance, in the metric l1"), (["--emd"], "mover's distance, in the metric l2"):
        with pytest.raises(SystemExit):
            main(["distance", "data/a.npy", "data/b.npy", *flags])
        out, err = capsys.readouterr()
        assert float(out) > 0 and said in err


def test_the_earth_movers_distance(run):
    costs = cdist(CLOUDS["a"], CLOUDS["b"])
    found = run("distance", "data/a.npy", "data/b.npy", "--emd", "--eps", 1e-6, "--json")
    assert found == {"distance": pytest.approx(costs[linear_sum_assignment(costs)].mean()), "metric": "l2"}
    assert run("metrics", "data/a.npy", "data/b.npy", "--emd", "--json")["mmd"] == pytest.approx(
        found["distance"], 0.01
    )


def test_both_spellings_of_organised(run):
    np.save("image.npy", np.random.default_rng(0).random((6, 8, 3)))
    for flag in "--organised", "--organized":
        assert run("build", "image.npy", "other", "--overwrite", flag, "--json")["clouds"] == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_help_is_clean(run, command):
    shown = run(command, "--help")
    assert re.match(rf"Usage: cloudindex {command}( \[?[A-Z]+(\.\.\.)?\]?)+\n", shown)
    assert f"Examples:\n  cloudindex {command}" in shown and not re.search(r"[<>{}]|None", shown)


def test_python_keeps_its_own_names_after_a_command(run):
    run("build", "data", "index", code=1)
    with pytest.raises(cloudindex.CloudIndexError, match="Use overwrite"):
        cloudindex.build("data", "index")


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
    assert "Leave out --exact" in run("search", "index", "query.npy", *pose, "--exact", code=2)


def test_changes(run, tmp_path):
    save_all(blobs("ae", 1), tmp_path / "more")
    assert "Use --replace" in run("add", "index", "more", code=1)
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
        (["build", "data", "index"], 1, "Use --overwrite"),
        (["search", "index"], 2, "There is no query"),
        (["search", "index", "--id", "z"], 1, "no cloud with the id 'z'"),
        (["search", "index", "data", "--scale"], 2, "Error: --scale has no effect without --align"),
        (["search", "index", "data", "--max-distance", 0], 2, "--max-distance is 0"),
        (["search", "data/a.npy", "index"], 2, "swapped: index is an index.* search INDEX QUERY"),
        (["identify", "data/a.npy", "index"], 2, "swapped"),
        (["add", "data", "index"], 2, "swapped.* add INDEX SOURCE"),
        (["eval", "data", "index"], 2, "swapped"),
        (["remove", "a", "index"], 2, "swapped"),
        (["duplicates", "data", "index"], 2, "swapped"),
        (["build", "new.zarr", "data"], 2, "swapped.* build SOURCE INDEX"),
        (["build", "index", "data", "--overwrite"], 2, "swapped"),
        (["distance", "data/a.npy", "data/b.npy", "--emd", "--align", "rigid"], 2, "Leave out --align"),
        (["distance", "data/a.npy", "data/b.npy", "--emd", "--eps", 0], 2, "--eps is 0"),
        (["distance", "data/a.npy", "data/b.npy", "--align", "rigid", "--eps", 0.1], 2, "Leave out --eps"),
        (["search", "index", "a"], 1, "'a' is the id of a stored cloud.* Write --id 'a'"),
        (["search", "index", "data", "--all"], 2, "--all takes every"),
        (["search", "index", "data", "--radius", -1], 2, "--radius is -1"),
        (["eval", "index", "-k", 1, "--k", 2], 2, "-k is given more than once"),
        (["eval", "index", "--rerank=5", "--rerank", 9], 2, "--rerank is given more than once"),
        (["eval", "index", "--sweep", "--exact"], 2, "Leave out --exact"),
        (["eval", "index", "--answers", "none.csv"], 1, "answers none.csv cannot be read"),
        (["compare", "data/a.npy", "data/b.npy", "--exclude", "*"], 2, "only one pair"),
        (["demo", "--save", "data"], 1, "left alone"),
        (["build", "index", "other", "--dry-run"], 2, "is an index.*info"),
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


def test_all_stored_clouds_as_queries(run):
    for answer in run("search", "index", "--all", "-k", 2, "--json"):
        others = {name: points for name, points in CLOUDS.items() if name != answer["query"]}
        assert [match["id"] for match in answer["matches"]] == reference.top(others, CLOUDS[answer["query"]], 2)[0]


def test_a_radius_without_k_gives_all(run, tmp_path):
    run("add", "index", save_all(blobs(range(20)), tmp_path / "more"))
    counts = [
        len(run("search", "index", "--id", "a", "--radius", 99, *k, "--json")[0]["matches"]) for k in ([], ["-k", 3])
    ]
    assert counts == [23, 3]


@pytest.mark.parametrize("queries", [[], ["test"], ["stack.npy"], ["test/1.npy"]])
def test_what_search_writes_can_be_judged(run, queries, tmp_path):
    save_all(blobs(["1", "x/1", "=y"], 5), tmp_path / "test")
    np.save("stack.npy", list(blobs("ab", 6).values()))
    run("add", "index", save_all(blobs(["007", "-x"], 7), tmp_path / "more"))
    table = run("search", "index", *(queries or ["--all"]), "-k", 4, "--csv").splitlines()
    (tmp_path / "answers.csv").write_text("\n".join(line for line in table if '",4,"' not in line))
    assert run("eval", "index", *queries, "-k", 4, "--answers", "answers.csv").startswith("recall@4 0.7500 over")


def test_a_sweep_prints_a_row_for_each_setting(run, tmp_path):
    lines = run("eval", "index", "-k", 2, "--sweep", "--plot", "sweep.png").splitlines()
    assert len(lines) == 6 and re.match(r"1.0000 .* --exact$", lines[-1]) and (tmp_path / "sweep.png").exists()


def test_an_index_is_a_source(run, tmp_path):
    run("build", save_all(blobs("xy", 1), tmp_path / "more"), "second")
    assert len(run("search", "index", "second", "--json")) == 2
    assert run("compare", "index", "data", "--json")["chamfer"] == 0
    assert run("add", "index", "second", "--json")["clouds"] == 2 and len(cloudindex.open("index")) == 6


def test_sync_says_what_changed_and_results_have_their_files(run, tmp_path):
    data = save_all(blobs(["b", "new"], 1), tmp_path / "data")
    (data / "[bold]d.npy").unlink()
    assert "sync" in run("build", "data", "index", code=1) and "sync" in run("add", "index", "data", code=1)
    assert run("sync", "index", "--dry-run", "--json") == {"added": ["new"], "replaced": ["b"], "removed": ["[bold]d"]}
    lines = ["added     new", "replaced  b", "removed   [bold]d", "1 added, 1 replaced, 1 removed."]
    assert run("sync", "index", "data").splitlines() == lines
    assert "swapped" in run("sync", "data", "index", code=2)
    assert f"{data} (4 clouds)" in run("info", "index") and run("info", "index", "--json")["sources"][0]["clouds"] == 4
    cloudindex.open("index").add({"mine": CLOUDS["a"] + 1e-3})
    search, paths = ("search", "index", "data/a.npy", "-k", 2, "--paths"), [str(data / "a.npy"), None]
    assert [match["path"] for match in run(*search, "--json")[0]["matches"]] == paths
    assert [row["path"] or None for row in csv.DictReader(io.StringIO(run(*search, "--csv")))] == paths
    assert re.search(rf"id    path\n.* a     {re.escape(paths[0])}\n.* mine\n", run(*search))
