"""Batches, stored clouds as queries, radii, `take`, and indexes and lists as sources."""

import pickle

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

import cloudindex
from cloudindex import CloudIndexError
from tests.reference import (
    as_contents,
    assert_posed,
    assert_top,
    blobs,
    chamfer,
    contents,
    in_order,
    moved,
    save_all,
    top,
)


def without(clouds, *names):
    return {name: points for name, points in clouds.items() if name not in names}


def test_results_are_the_loop_as_a_list_and_as_arrays(index, queries):
    seen = []
    results = index.search_many(np.stack(queries), 3, progress=lambda *step: seen.append(step))
    loop = [index.search(query, 3) for query in queries]
    assert results == loop and results.queries == list("012345") and seen == [(done, 6) for done in range(1, 7)]
    assert results.ids.tolist() == [own.ids for own in loop] == np.array(index.ids)[results.positions].tolist()
    assert results.distances.tolist() == [own.distances.tolist() for own in loop]
    rows = [[str(query), rank, *match] for query, own in enumerate(loop) for rank, match in enumerate(own, 1)]
    assert pandas.DataFrame(results.columns()).to_numpy().tolist() == rows
    assert pickle.loads(pickle.dumps(results)).positions.tolist() == results.positions.tolist()


def test_each_query_may_have_its_own_lists(index, clouds, queries):
    among = [["mug/0001", "mug/0002"], "chair/*", [], None]
    exclude = [["mug/0002"], ["chair/0000", ""], [], ["c*"]]
    results = index.search_many(queries[:4], 2, among=among, exclude=exclude, exact=True)
    allowed = [["mug/0001"], [own for own in clouds if own.startswith("chair/") and own != "chair/0000"], []]
    for matches, query, names in zip(results, queries, [*allowed, [n for n in clouds if n[0] != "c"]], strict=False):
        assert_top(matches, {name: clouds[name] for name in names}, query, 2)
    assert results.ids[0, 1] == "" and results.positions[2].tolist() == [-1, -1] and results.distances[0, 1] == np.inf
    assert index.search_many(queries[:4], 2, among=results.ids) == results


@pytest.mark.parametrize("wrap", [list, iter])
@pytest.mark.parametrize("lists", [2, 4])
def test_the_lists_must_be_as_many_as_the_queries(index, queries, wrap, lists):
    with pytest.raises(CloudIndexError, match=f"exclude has {lists} lists for 3 queries"):
        index.search_many(wrap(queries[:3]), exclude=[["mug/0001"]] * lists)


def test_an_empty_batch_gives_an_empty_result(index):
    for results in index.search_many([], 4), index.search_many(np.empty((0, 9, 3)), 4), index.neighbours([], 4):
        assert results == [] and results.ids.shape == results.distances.shape == results.positions.shape == (0, 4)
        assert pandas.DataFrame(results.columns()).shape == (0, 4) and index.take(results.ids, 5).shape == (0, 4, 5, 3)


@pytest.mark.parametrize("dimension", [2, 3, 8])
@pytest.mark.parametrize("options", [{}, {"direction": "forward"}, {"reduction": "sum", "max_distance": 0.2}])
def test_neighbours_are_those_of_a_scan(dimension, options, path):
    clouds = blobs(range(60), dimension=dimension)
    index = cloudindex.build(clouds | {"twin": clouds["7"]}, path)
    index.remove("3")
    clouds = without(clouds, "3") | {"twin": clouds["7"]}
    graph = index.neighbours(k=4, exact=True, **options)
    assert graph.queries == index.ids and graph.ids[-1, 0] == "7"
    for name, matches in zip(graph.queries, graph, strict=True):
        assert_top(matches, without(clouds, name), clouds[name], 4, **options)
    assert index.neighbours(["9", "2", "9"], 4, exact=True, **options) == [graph[8], graph[2], graph[8]]


def test_neighbours_in_any_pose(clouds, path):
    some = dict(list(clouds.items())[:12])
    index = cloudindex.build(some | {"turned": moved(clouds["mug/0000"], np.random.default_rng(0))}, path)
    (matches,) = index.neighbours("turned", 2, align="rigid")
    assert matches.ids[0] == "mug/0000" and matches.distances[0] < 1e-4
    assert_posed(matches[1:], index, index["turned"])
    for k in None, 5:
        assert index.neighbours("turned", k, align="rigid", radius=0.01)[0].ids == ["mug/0000"]


@given(
    st.integers(0, 5), st.integers(0, 119), st.sampled_from([None, 1, 7, 500]), st.sampled_from(["both", "backward"])
)
def test_a_radius_misses_none(index, clouds, queries, scans, number, count, k, direction):
    ids, distances = scans(number, direction)
    radius = np.mean([0, *distances][count : count + 2])
    found = index.search(queries[number], k, radius=radius, direction=direction)
    assert found.ids == ids[:count][:k] and found.distances == pytest.approx(distances[:count][:k], rel=1e-5)


@pytest.fixture(scope="module")
def scans(clouds, queries):
    known = {}

    def scan(number, direction):
        if (number, direction) not in known:
            known[number, direction] = top(clouds, queries[number], 120, direction=direction)
        return known[number, direction]

    return scan


@pytest.mark.parametrize("dimension", [3, 8])
@pytest.mark.parametrize("metric", ["l1", "l2", "sqeuclidean"])
def test_a_distance_that_was_returned_is_within_itself(metric, dimension, path):
    index = cloudindex.build(blobs(range(80), points=700, dimension=dimension), path, metric=metric)
    for query in blobs("abc", 1, 600, dimension).values():
        nearest = index.search(query, 10, exact=True)
        for count, k in zip(range(1, 11), [None, 20] * 5, strict=True):
            assert index.search(query, k, radius=nearest.distances[count - 1]).ids == nearest.ids[:count]


@given(st.integers(1, 700), st.integers(0, 3))
def test_take_draws_each_point_equally_often(index, clouds, count, seed):
    taken = index.take([["mug/0001", "car/0002"], ["car/0002", "car/0002"]], count, seed=seed)
    assert taken.shape == (2, 2, count, 3) and taken.dtype == np.float32
    assert (taken[1] == index.take("car/0002", count, seed=seed)).all()
    gaps, rows = cKDTree(cloud := clouds["mug/0001"]).query(taken[0, 0])
    assert not gaps.any() and np.ptp(np.bincount(rows, minlength=len(cloud))) <= 1


def test_unequal_clouds_need_a_count(path):
    with pytest.raises(CloudIndexError, match="from 5 to 20 points.*points=5"):
        cloudindex.build(blobs("a") | blobs("b", points=5), path).take(["a", "b"])


def test_take_covers_a_shape_better_than_chance_and_so_does_a_slice_of_it(path):
    cloud = np.random.default_rng(0).random((8000, 3)) * (1, 1, 0) + 1e6
    index = cloudindex.build({"a": cloud}, path)
    taken = index.take("a", 500)
    assert chamfer(cloud, taken, direction="forward") < chamfer(cloud, cloud[:500], direction="forward")
    assert (
        chamfer(cloud, taken[:100]) < 1.2 * chamfer(cloud, cloud[:100])
        and chamfer(taken, cloud, "l1", "forward") < 1e-9
    )
    assert (taken != index.take("a", 500, seed=1)).any() and (index.take(["a"])[0] == index["a"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda index: index.take([3]), r"np.array\(index.ids\)\[positions\]"),
        (lambda index: index.take(["mug/0001", ""]), "pads a short row"),
        (lambda index: index.take([["mug/0001"], []]), "differ in length"),
        (lambda index: index.take("mug/0001", 0), "points is 0"),
        (lambda index: index.neighbours("mug/*"), "takes no globs"),
        (lambda index: index.neighbours(k=None), "k is None"),
        (lambda index: index.neighbours(radius=float("nan")), "radius is nan"),
        (lambda index: index.neighbours(among="chair"), r"write 'chair/\*'"),
        (lambda index: index.search("mug/0001"), r"index.neighbours\(\['mug/0001'\]\)"),
        (lambda index: index.search_many(index.ids), "is the id of a stored cloud"),
        (lambda index: cloudindex.evaluate(index, np.array(index.ids)), "is the id of a stored cloud"),
        (lambda index: index.add(index, columns=2), "Leave out columns"),
        (lambda index: index.add(np.ones((9, 3))), "single cloud"),
    ],
)
def test_a_mistake_is_told_what_to_write(index, call, message):
    with pytest.raises(CloudIndexError, match=message):
        call(index)


@pytest.mark.parametrize("normalize", ["sphere", "box"])
@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_a_part_in_a_normalised_index_gets_a_warning(normalize, direction, path, caplog):
    index = cloudindex.build(blobs("abc"), path, normalize=normalize)
    index.search(index["a"])
    index.neighbours(direction=direction)
    assert not caplog.text
    index.search(index["a"][:9], direction=direction)
    assert "Set align and scale, or build without normalize" in caplog.text


def test_clouds_without_ids_are_numbered(path, tmp_path):
    clouds = list(blobs("abcde").values())
    index = cloudindex.build(np.stack(clouds[:3]), path)
    index.remove("0")
    index.add([clouds[3], ("named", clouds[0]), save_all({"file": clouds[4]}, tmp_path) / "file.npy"])
    index.add(iter([[[0, 0, 0], [1, 1, 1]]]))
    expected = {"1": clouds[1], "2": clouds[2], "3": clouds[3], "named": clouds[0], f"{tmp_path}/file": clouds[4]}
    assert contents(index) == as_contents(expected | {"5": np.float32([[0, 0, 0], [1, 1, 1]])})


@pytest.mark.parametrize("dimension", [3, 6])
@pytest.mark.parametrize("normalize", ["none", "sphere"])
def test_a_merge_keeps_every_point(dimension, normalize, path, tmp_path, caplog):
    first, second = blobs("ab", dimension=dimension), blobs("cde", 1, dimension=dimension)
    second["far"] = np.random.default_rng(0).random((30, dimension)) + 1e6
    index = cloudindex.build(first, path, normalize=normalize)
    other = cloudindex.build(second, tmp_path / "other", normalize=normalize, metric="l2")
    other.remove("d")
    caplog.clear()
    index.add(other, exclude="e")
    assert (index.ids, index.metric, index.normalize, index.dimension) == (
        ["a", "b", "c", "far"],
        "l1",
        normalize,
        dimension,
    )
    assert contents(index)["c"] == contents(other)["c"] and not caplog.text
    np.testing.assert_allclose(in_order(index["far"]), in_order(other["far"]), rtol=1e-13)
    assert index.search(first["a"], among="c").distances == pytest.approx([chamfer(index["a"], index["c"])])


def test_an_index_takes_the_normalisation_of_the_one_that_it_joins(path, tmp_path, caplog):
    clouds = blobs("abc")
    spheres, boxes = (cloudindex.build(clouds, tmp_path / how, normalize=how) for how in ("sphere", "box"))
    rebuilt = cloudindex.build(spheres, tmp_path / "sphere", normalize="box", overwrite=True)
    assert chamfer(rebuilt["b"], boxes["b"]) < 1e-6 and not caplog.text
    cloudindex.build(blobs("x"), path).add(boxes)
    assert "have lost their sizes" in caplog.text


def test_an_index_is_several_clouds(path):
    index = cloudindex.build(clouds := blobs("abcd"), path)
    others = blobs("abcd", 1)
    expected = [[chamfer(own, other) for other in others.values()] for own in clouds.values()]
    np.testing.assert_allclose(cloudindex.pairwise(index, others), expected, rtol=1e-5)
    assert cloudindex.compare(others, index, metric="l1").chamfer == pytest.approx(np.trace(expected) / 4)
    assert cloudindex.generation_metrics(others, index, metric="l1").mmd == pytest.approx(np.min(expected, 1).mean())
    results = index.search_many(index, 1)
    assert results.queries == list("abcd") == results.ids[:, 0].tolist()


def test_the_arrays_follow_the_list(index, queries):
    whole, joined = index.search_many(queries, 2), index.search_many(queries[:2], 2)
    assert joined.ids.shape == (2, 2)
    joined += whole[2:4] + whole[4:]
    assert (joined.ids == whole.ids).all() and joined.queries == whole.queries
    joined.reverse()
    assert (joined.positions == whole.positions[::-1]).all() and (whole[1:].distances == whole.distances[1:]).all()


def test_labels_are_never_taken_for_positions(path):
    series = pandas.Series(list(blobs("abc").values()), index=[5, 2, 10])
    index = cloudindex.build(series, path)
    assert index.search_many(series, 1).queries == index.ids == ["5", "2", "10"]
    grouped = pandas.DataFrame(index.neighbours(k=1).columns()).groupby("query").id.apply(list)
    assert cloudindex.evaluate(index, k=1, answers=grouped).recall == 1
    with pytest.raises(CloudIndexError, match="among is a mapping"):
        index.neighbours(among={"5": ["2"]})
    with pytest.raises(CloudIndexError, match="and 2 more of these ids. To keep both"):
        index.add(index)
