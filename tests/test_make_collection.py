import csv

import numpy as np
import pytest
import trimesh

from tests import reference
from tools import make_collection


def test_the_truth_is_scipys_and_no_query_shares_a_mesh(tmp_path, capsys):
    (tmp_path / "meshes/box").mkdir(parents=True)
    for number, sides in enumerate(np.random.default_rng(0).uniform(1, 4, (10, 3))):
        trimesh.creation.box(sides).export(tmp_path / f"meshes/box/{number}.{('stl', 'off', 'obj')[number % 3]}")
    (tmp_path / "meshes/broken.ply").write_text("ply")
    out = tmp_path / "out"
    make_collection.main([str(tmp_path / "meshes"), str(out), "--clouds", "30", "--queries", "3", "--points", "200"])
    clouds, queries = (
        {f"box/{file.stem}": np.load(file) for file in (out / part).rglob("*.npy")}
        for part in ("collection", "queries")
    )
    assert (len(clouds), len(queries)) == (30, 3) and "broken.ply" in capsys.readouterr().err
    assert not {name.partition("-")[0] for name in clouds} & {name.partition("-")[0] for name in queries}
    rows = list(csv.DictReader((out / "truth.tsv").read_text().splitlines(), delimiter="\t"))
    for name, query in queries.items():
        ids, distances = reference.top(clouds, query, 10)
        assert [row["id"] for row in rows if row["query"] == name] == ids
        assert [float(row["distance"]) for row in rows if row["query"] == name] == pytest.approx(distances, abs=1e-7)
