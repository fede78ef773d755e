"""Runs the examples in the README and the docs."""

import re
import shlex

import numpy as np
import pytest

import cloudindex
from cloudindex.cli.main import main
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


def test_recipes(workplace, capsys):
    for example in examples("docs/recipes.md", "python"):
        exec(example, {})
    for line in "".join(examples("docs/recipes.md", "sh")).splitlines():
        with pytest.raises(SystemExit, match="0"):
            main(shlex.split(line.partition(">")[0])[1:])
    printed = capsys.readouterr().out
    assert "chair/0002 adds" in printed and '"mug/0001","leak",0.0' in printed and printed.count("1-NNA") == 2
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
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
