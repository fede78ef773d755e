"""What earlier releases pickled still loads. tools/make_pickles.py wrote the fixtures."""

import os
import pickle

import numpy as np
import pytest

import cloudindex
from tests import reference
from tests.reference import FIXTURES, assert_top, unpack_format


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="the pickled index lies under /proc/self/cwd")
@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0"])
def test_the_pickles_of_each_release(release, tmp_path, monkeypatch):
    monkeypatch.chdir(unpack_format(tmp_path))
    old = pickle.loads((FIXTURES / f"results-{release}.pickle").read_bytes())
    index, matches = old["index"], old["matches"]
    chair = index["chair/0000"]
    assert_top(matches, {name: index[name] for name in index}, chair, 3)
    assert (
        index.search(chair, 3).ids == matches.ids
        and matches[:] == matches
        and matches[1:].ids == matches.ids[1:]
        and "chair/0000" in repr(matches)
    )
    assert old["match"] == matches[0] == ("chair/0000", 0) and old["match"].id == "chair/0000"
    assert old["duplicates"] == [old["pair"]] == [("chair/0000", "copy", 0)] and old["pair"].b == "copy"
    assert old["duplicates"].groups == [["chair/0000", "copy"]]
    assert old["report"].to_dict().items() >= {"queries": 5, "recall": 1}.items() and "p50" in repr(old["report"])
    assert float(old["estimate"]) == pytest.approx(reference.chamfer(chair, index["mug/0000"]), rel=1e-5)
    assert old["metrics"] == cloudindex.GenerationMetrics(0, 1, 0)
    assert isinstance(old["error"], KeyError) and "'absent'" in str(old["error"])
    if release != "0.1.0":
        for transform in old["posed"][0].transform, old["registration"].transform:
            assert transform[:3, 3] == pytest.approx([1, 1, 1], abs=1e-4)
        scores = old["comparison"]
        assert scores.chamfer == pytest.approx(reference.chamfer(chair, index["mug/0000"], "l2"), rel=1e-5)
        assert scores.pairs["a/b"].f_score == scores.f_score and "mean of a" in repr(scores)
    if release not in ("0.1.0", "0.2.0", "0.3.0"):
        results, (report,) = old["results"], old["sweep"]
        assert results.queries == ["chair", "mug"] and results[0] == matches and results.ids[1, 0] == "mug/0000"
        assert np.array_equal(np.array(index.ids)[results.positions], results.ids)
        assert report.settings == {"exact": True} and "exact=True" in repr(old["sweep"])
        assert str(old["changes"]) == "1 added, 0 replaced, 0 removed"


def test_a_pickled_call_of_pairwise():
    assert pickle.loads(b"ccloudindex.analysis\npairwise\n.") is cloudindex.pairwise
