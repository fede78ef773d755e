"""The pipeline as one kernel: its calls to stages and to Python, its sort, and the work that searches share."""

from ctypes import addressof
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba.core.caching import NullCache

import cloudindex
from cloudindex.base.shapes import shapes
from cloudindex.kernels import compiler
from cloudindex.kernels.jit import helper, kernel
from cloudindex.kernels.memory import data
from cloudindex.kernels.structs import allocate
from cloudindex.search.comparer import Comparer
from cloudindex.search.order import in_order
from cloudindex.search.spatial.comparer import SpatialComparer
from cloudindex.search.state import Search, search_at
from tests.reference import assert_top, blobs


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    clouds = {name: points.astype(float) * 1.1 + 7 for name, points in shapes(700, 200, seed=8)}
    path = tmp_path_factory.mktemp("many") / "index"
    cloudindex.build(clouds, path)
    return clouds, path


@kernel
def sort(search, scores, count, limit):
    return in_order(search_at(search), data(scores), count, limit)


sort._cache = NullCache()  # The cache follows only the package's own imports, so it would outlive a change of `Search`.


@given(st.lists(st.floats(width=32) | st.sampled_from([0, 1, 2]), max_size=300), st.floats(width=32, allow_nan=False))
def test_the_sort_is_stable_and_keeps_to_its_limit(values, limit):
    search, scores = Search(), np.array([*values, *[0] * 16], float) + 0.0
    arrays = allocate(search, "order keys", len(scores))
    keys = np.where(np.isnan(values), np.inf, values)
    expected = [place for place in keys.argsort(kind="stable") if keys[place] <= limit]
    assert arrays["order"][: sort(addressof(search), scores, len(values), limit)].tolist() == expected


@pytest.mark.parametrize("options", [{}, {"direction": "backward", "reduction": "sum"}, {"max_distance": 0.1}])
def test_the_answer_is_the_same_through_python_and_on_any_threads(many, queries, options, monkeypatch):
    asked = [query * 1.1 + 7 for query in queries] * 12
    answers = [cloudindex.open(many[1], threads=threads).search_many(asked, **options) for threads in (1, 2, 50)]
    assert_top(answers[0][0], many[0], asked[0], 10, **options)
    monkeypatch.setattr(SpatialComparer, "kernels", Comparer.kernels)
    assert answers[0] == answers[1] == answers[2] == cloudindex.open(many[1]).search_many(asked, **options)


def test_a_search_in_memory_needs_no_stage_from_python(many, queries, monkeypatch):
    index = cloudindex.open(many[1])
    expected = index.search(queries[0])
    monkeypatch.delattr(SpatialComparer, "_run")
    assert index.search(queries[0]) == expected


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_an_error_in_a_stage_comes_out_of_the_kernel(many, queries, error, monkeypatch):
    def fail(*arguments):
        raise error("from a stage")

    index = cloudindex.open(many[1])
    expected = index.search(queries[0])
    with monkeypatch.context() as patch, pytest.raises(error, match="from a stage"):
        patch.setattr(SpatialComparer, "kernels", Comparer.kernels)
        patch.setattr(SpatialComparer, "measure", fail)
        index.search(queries[0])
    assert index.search(queries[0]) == expected


def test_the_graph_shares_work_and_stays_true(many, monkeypatch):
    clouds, path = many
    index = cloudindex.open(path, threads=1)
    measured, measure = [], SpatialComparer.measure
    with monkeypatch.context() as patch:
        patch.setattr(SpatialComparer, "kernels", Comparer.kernels)
        patch.setattr(SpatialComparer, "measure", lambda *own: measured.append(len(own[1])) or measure(*own))
        graph = index.neighbours(k=5)
        shared = sum(measured)
        loop = index.search_many(index, 5, exclude=[[name] for name in index])
    assert shared < 0.85 * (sum(measured) - shared) and np.mean(graph.ids == loop.ids) > 0.995
    assert graph == cloudindex.open(path, threads=3).neighbours(k=5) and graph.queries == index.ids
    for name in index.ids[::100]:
        others = {other: points for other, points in clouds.items() if other != name}
        assert_top(graph[index.ids.index(name)], others, clouds[name], 5)


@pytest.mark.parametrize("dimension", [2, 7])
def test_shared_findings_respect_among_and_repeated_ids(dimension, path):
    index = cloudindex.build(blobs(range(300), dimension=dimension), path)
    ids, among = index.ids + index.ids[::3], index.ids[::2]
    graph = index.neighbours(ids, 3, among=among, exact=True)
    loop = index.search_many(index.take(ids), 3, among=among, exclude=[[name] for name in ids], exact=True)
    assert graph.ids.tolist() == loop.ids.tolist()
    np.testing.assert_allclose(graph.distances, loop.distances, rtol=1e-6)


def test_a_name_that_the_compiler_misses_only_costs_time(monkeypatch):
    monkeypatch.setattr(compiler, "binding", SimpleNamespace())
    monkeypatch.setattr(compiler, "NEEDLESS_PASSES", None)
    scope = {"__name__": __name__}
    exec(compile("def twice(x): return 2 * x\ndef outer(x): return twice(x) + 1", "<none>", "exec"), scope)
    scope["twice"] = helper(scope["twice"])
    assert kernel(scope["outer"])(3) == 7
