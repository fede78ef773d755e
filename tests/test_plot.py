import numpy as np
import pytest

import cloudindex
from cloudindex.plot import plot_recall
from tests.reference import blobs, chamfer, moved


def test_matches_share_one_view_and_scale(index, queries, tmp_path):
    matches = index.search(queries[0], 3)
    figure = cloudindex.plot_matches(index, queries[0], matches, tmp_path / "out.png")
    panels = figure.axes[:-1]
    assert [axes.get_title().split("\n")[0] for axes in panels] == ["query", *matches.ids]
    assert f"{matches.distances[0]:.4g}" in panels[1].get_title()
    assert len({(axes.get_xlim(), axes.get_ylim(), axes.get_aspect()) for axes in panels}) == 1
    assert (tmp_path / "out.png").read_bytes()[:4] == figure._repr_png_()[:4] == b"\x89PNG"


def test_matches_are_drawn_in_the_querys_pose(clouds, path):
    index = cloudindex.build(clouds, path, normalize="sphere")
    query = moved(clouds["chair/0001"] * 5, np.random.default_rng(0))
    panels = cloudindex.plot_matches(index, query, index.search(query, 1, align="rigid")).axes[:2]
    assert chamfer(*(axes.collections[0].get_offsets() for axes in panels)) < 1e-5


@pytest.mark.parametrize("up", "xyz")
def test_the_up_axis_points_up(up, index):
    pole = np.linspace(0, 1, 20)[:, None] * np.eye(3)["xyz".index(up)]
    seen = cloudindex.plot_matches(index, pole, index.search(pole, 1), up=up).axes[0].collections[0].get_offsets()
    assert np.ptp(seen[:, 0]) < 1e-9 < 0.9 < np.ptp(seen[:, 1])


@pytest.mark.parametrize("dimension", [1, 2, 3, 8])
def test_any_dimension_and_any_id(dimension, path, tmp_path):
    index = cloudindex.build(blobs([r"$\frac{$", "名前" * 50], points=1, dimension=dimension), path)
    query = np.zeros((1, dimension))
    cloudindex.plot_matches(index, query, index.search(query), tmp_path / "out.svg")
    assert r"$\frac{$" in (tmp_path / "out.svg").read_text()


def test_recall_is_drawn_without_the_paper(index, queries, tmp_path):
    report = cloudindex.evaluate(index, queries)
    lines = plot_recall(report, tmp_path / "recall.svg").axes[0].lines
    assert lines[0].get_ydata().tolist() == list(report.recall_at.values())
    assert len(lines) == 2
    with pytest.raises(ValueError, match=r"\.png or \.svg"):
        plot_recall(report, tmp_path / "recall.doc")


@pytest.mark.parametrize("k", [1, 4])
def test_long_ids_keep_their_class_and_what_tells_them_apart(k, path):
    hashes = [f"{number + 10:x}1f615e8b1b5ae4dbbc9440457e303e" for number in range(4)]
    names = [f"ShapeNetCore.v2/0300162{at % 2}/{own}/models/model_normalized" for at, own in enumerate(hashes)]
    index = cloudindex.build({name: [[number, 0, 0]] for number, name in enumerate(names)}, path)
    figure = cloudindex.plot_matches(index, [[0, 0, 0]], index.search([[0, 0, 0]], k))
    titles = [axes.get_title().splitlines()[0] for axes in figure.axes[1 : k + 1]]
    assert titles == [f"0300162{at % 2}/{own[:12]}…" for at, own in enumerate(hashes[:k])]
