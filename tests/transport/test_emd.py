"""POT's exact solver judges every distance."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import cloudindex
from cloudindex.base.metric import point_metric
from cloudindex.base.shapes import shape, shapes
from cloudindex.transport import solve
from tests.reference import METRICS

RNG = np.random.default_rng(0)
A, B = (shape("chair", 600, RNG).astype(np.float64) for _ in "AB")
CASES = {
    "two chairs": (A, B),
    "unequal counts": (A[:523], B),
    "one point": (A, B[:1]),
    "all but one point": (A[:200], A[1:200]),
    "a shift": (A, A + 0.05),
    "rounding": (A * 1.1, (A * 1.1).astype(np.float32)),
    "repeated points": (A[RNG.integers(5, size=600)], B[RNG.integers(7, size=550)]),
    "a lattice": (RNG.integers(1, 5, (600, 3)), RNG.integers(1, 5, (597, 3))),
    "far off": (A + 1e9, B + 1e9),
    "far apart": (A, B + 1e7),
    "tiny": (A * 1e-30, B * 1e-30),
    "an outlier": (A, np.vstack([B[1:], [[1e6, 0, 0]]])),
    "uneven clusters": (np.vstack([A[:590], A[590:] + 1e3]), np.vstack([B[:591], B[591:] + 1e3])),
    "one dimension": (A[:, :1], B[:401, :1]),
    "many dimensions": (RNG.random((600, 70)), RNG.random((520, 70))),
}


def exact(a, b, metric="l2"):
    costs = cdist(a, b, {"l1": "cityblock", "l2": "euclidean"}.get(metric, metric))
    unit = costs.max() or 1  # POT's tolerances are absolute.
    return ot.emd2([], [], costs / unit, numItermax=10**8) * unit


def assert_within(found, truth, eps=0.01):
    assert truth * (1 - 1e-12) <= found <= truth * (1 + eps + 1e-12)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("case", CASES)
def test_every_bound_encloses_the_true_distance(case, metric):
    a, b = (np.asarray(own, np.float64) for own in CASES[case])
    truth = exact(a, b, metric)
    for found in solve.bounds(solve.Masses(a), solve.Masses(b), point_metric(metric), 0.01):
        assert found.lower <= truth * (1 + 1e-12) and found.upper >= truth * (1 - 1e-12)
    assert found.upper <= 1.01 * found.lower
    assert_within(cloudindex.emd(*CASES[case], metric=metric), truth)


@pytest.mark.parametrize("eps", [1e-6, 1e-3, 5])
def test_eps_is_kept(eps):
    assert_within(cloudindex.emd(A, B, eps=eps), exact(A, B), eps)


@pytest.mark.parametrize("metric", METRICS)
def test_the_same_masses_are_at_0(metric):
    for other in A[::-1], np.vstack([A, A]):
        assert cloudindex.emd(A, other, metric=metric) == 0
    assert cloudindex.emd([[1, 2]] * 3, [[1, 2]], metric=metric) == 0


@pytest.mark.parametrize("metric", METRICS)
def test_two_sites_are_solved_to_their_own_scale(metric):
    """POT itself loses these costs beside those between the sites."""
    a, b = (np.vstack([own[:300], own[300:] + 1e9]) for own in (A, B))
    truth = (exact(a[:300], b[:300], metric) + exact(a[300:], b[300:], metric)) / 2
    assert_within(cloudindex.emd(a, b, metric=metric), truth)


def test_a_price_war_is_ended_by_a_larger_increment(monkeypatch):
    monkeypatch.setattr(solve, "PATIENCE", 1)
    assert_within(cloudindex.emd(A, B), exact(A, B))


small_clouds = st.lists(st.tuples(st.integers(1, 6), st.integers(-4, 4)), min_size=1, max_size=25)


@given(small_clouds, small_clouds, st.sampled_from(METRICS))
def test_any_small_clouds(a, b, metric):
    assert cloudindex.emd(a, b, metric=metric, eps=1e-6) == pytest.approx(exact(a, b, metric), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cloudindex.emd(A, B, eps=0), "eps is 0"),
        (lambda: cloudindex.emd(A, B, eps=np.nan), "eps is nan"),
        (lambda: cloudindex.emd(A, B[:, :2]), "b has 2 columns"),
        (lambda: cloudindex.emd(A, np.ones((17_001, 3))), "b has 17,001 points, above the limit of 17,000"),
        (lambda: cloudindex.generation_metrics([np.ones((17_001, 3))], [A], distance="emd"), "'0' of generated has"),
        (lambda: cloudindex.generation_metrics([A], [B], distance="EMD"), "distance is 'EMD'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(cloudindex.CloudIndexError, match=message):
        call()


@pytest.mark.parametrize(
    ("metric", "dimension", "points"), [(None, 3, 520), ("l1", 2, 60), ("sqeuclidean", 3, 60), ("l2", 5, 60)]
)
def test_the_scores_are_those_of_the_full_matrix(metric, dimension, points):
    count = 8 if points > 500 else 20
    drawn = [np.tile(own, 2)[row % 7 :, :dimension] + 40 for row, (_, own) in enumerate(shapes(2 * count, points, 1))]
    real, made = drawn[:count], [*drawn[count:], drawn[-1], drawn[0]]
    clouds, is_real = real + made, np.arange(2 * count + 2) < count
    ours = np.full((len(clouds), len(clouds)), np.inf)
    for row, column in zip(*np.triu_indices(len(clouds), 1), strict=True):
        # A copy stands where its original does, since the order of a pair changes its plan.
        pair = sorted([clouds[row], clouds[column]], key=lambda own: [own is other for other in clouds].index(True))
        ours[row, column] = ours[column, row] = cloudindex.emd(*pair, metric=metric or "l2")
        assert_within(ours[row, column], exact(*pair, metric or "l2"))
    found = cloudindex.generation_metrics(made, real, distance="emd", metric=metric)
    assert found.mmd == ours[:count, count:].min(axis=1).mean()
    assert found.coverage == len(set(ours[count:, :count].argmin(axis=1))) / count
    assert found.one_nna == np.mean(is_real[ours.argmin(axis=1)] == is_real)
    assert found == cloudindex.generation_metrics(made, real, distance="emd", metric=metric, threads=1)
