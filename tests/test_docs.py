"""Runs the examples in the README and the docs."""

import doctest
import os
import re
import shlex
import sys
from types import ModuleType

import numpy as np
import pytest

import cloudindex
from cloudindex.cli.main import COMMANDS, main
from tests.readers.samples import ply
from tests.reference import ROOT, blobs, chamfer, in_order, moved, save_all


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def workplace(clouds, queries, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("shapes", "train"):
        save_all(clouds, tmp_path / folder)
    save_all({"leak": clouds["mug/0001"], "new": queries[0]}, tmp_path / "test")
    save_all({"query": queries[0], "generated": np.stack(queries)}, tmp_path)
    for name in ("scan.ply", "query.ply"):
        (tmp_path / name).write_bytes(ply("<", clouds["chair/0002"][clouds["chair/0002"][:, 0] > 0]))
    floor = np.random.default_rng(0).uniform(-1, 1, (150, 3)) * (1, 1, 0) + (0, 0, clouds["chair/0002"][:, 2].min())
    (tmp_path / "crop.ply").write_bytes(ply("<", np.vstack([clouds["chair/0002"], floor])))
    return tmp_path


def run(line):
    with pytest.raises(SystemExit, match="0"):
        main(shlex.split(line.partition(">")[0])[1:])


def assert_printed(shown, printed):
    """`...` stands for any text. A number may be off by a little, since another CPU may settle a pose differently."""
    pieces = re.split(r"(\.\.\.|\d+\.\d+)", shown.strip())
    pattern = "".join(
        re.escape(piece) if place % 2 == 0 else ".*?" if piece == "..." else r"(\d+\.\d+)"
        for place, piece in enumerate(pieces)
    )
    found = re.fullmatch(pattern, printed.strip(), re.DOTALL)
    assert found, printed
    numbers = [float(piece) for piece in pieces[1::2] if piece != "..."]
    assert list(map(float, found.groups())) == pytest.approx(numbers, rel=0.02)


def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sessions = "".join(examples("docs/tutorial.md", "console") + examples("README.md", "console"))
    for step in sessions.split("$ ")[1:]:
        line, _, shown = step.partition("\n")
        if line.startswith("cd "):
            os.chdir(line[3:])
        else:
            run(line)
            assert_printed(shown, "".join(capsys.readouterr()))
    assert all(os.path.exists(name) for name in ("nearest.png", "turned.png", "identified.png", "copies.html"))
    (session,) = examples("docs/tutorial.md", "pycon")
    assert doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(session, {}, "tutorial", None, 0)) == (0, 6)


@pytest.mark.parametrize("command", sorted(COMMANDS.keys() - {"demo"}))
def test_the_examples_in_the_help_run(command, workplace, clouds):
    if command != "build":
        cloudindex.build("shapes" if command == "sync" else clouds, "shapes.zarr")
    lines = re.findall(rf"cloudindex {command} .*", COMMANDS[command].__doc__)
    assert lines
    for line in lines:
        run(line)


def test_the_readme(workplace, capsys):
    (example,) = examples("README.md", "python")
    exec(example, {})
    assert "chair/" in capsys.readouterr().out


def test_poses(workplace, clouds, capsys):
    rng = np.random.default_rng(0)
    save_all(
        {name: moved(points, rng) for name, points in clouds.items() if name != "chair/0000"}, workplace / "shapes"
    )
    save_all({"chair/copy": moved(clouds["chair/0001"] * -2, rng)}, workplace / "shapes")
    for example in examples("docs/poses.md", "python"):
        exec(example, {})
    assert "chair/" in capsys.readouterr().out
    cleaned = {f"chair/{file.stem}": np.load(file) for file in workplace.glob("clean/chair/*")}
    assert len(cleaned) == 14 and np.median([chamfer(points, clouds[name]) for name, points in cleaned.items()]) < 0.15


def test_scans(workplace, capsys):
    for example in examples("docs/scans.md", "python"):
        exec(example, {})
    assert capsys.readouterr().out.count("chair/0002") == 2 and (workplace / "identified.png").exists()


def test_duplicates(workplace, clouds, capsys):
    save_all({"chair/copy": moved(clouds["chair/0001"] * 2, np.random.default_rng(0))}, workplace / "shapes")
    exec(examples("docs/duplicates.md", "python")[0], names := {})
    assert "identical chair/0001 chair/copy" in capsys.readouterr().out and "chair/copy" not in names["index"]


def test_recipes(workplace, capsys, monkeypatch):
    for example in examples("docs/recipes.md", "python"):
        monkeypatch.setitem(sys.modules, "recipe", module := ModuleType("recipe"))  # Workers find functions by name.
        exec(example, vars(module))
    for line in "".join(examples("docs/recipes.md", "sh")).splitlines():
        run(line)
    printed = capsys.readouterr().out
    assert "chair/0002 adds" in printed and '"mug/0001","leak",0.0' in printed and printed.count("1-NNA") == 2
    assert printed.count("(15, 256, 3) (15, 5, 256, 3) (15, 5)") == 8 and re.search(
        r"leak +1 +mug/0001 +0\.0+ +\d+", printed
    )
    assert (workplace / "matches.png").exists()


@pytest.mark.parametrize("dimension", [2, 3, 6])
def test_reading_with_plain_zarr(dimension, path):
    clouds = blobs("abc", dimension=dimension) | {"far": np.random.default_rng(0).random((40, dimension)) + 5e6}
    index = cloudindex.build(clouds, path)
    index.add(blobs("a", 1, dimension=dimension), replace=True)
    clouds |= blobs("a", 1, dimension=dimension)
    exec(examples("docs/store.md", "python")[0], names := {})
    found = dict(names["clouds_in"](path))
    assert found.keys() == clouds.keys()
    for name, points in clouds.items():
        np.testing.assert_allclose(in_order(found[name]), in_order(points), rtol=1e-14)


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}, page


def test_following_a_folder(workplace, capsys):
    (example,) = examples("docs/sync.md", "python")
    exec(example, {})
    assert capsys.readouterr().out == f"0 added, 0 replaced, 0 removed\n[] {workplace}/shapes/chair/0012.npy\n"
