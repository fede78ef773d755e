"""The public call that scores generated shapes against a reference set."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from cloudindex.base.metric import PointMetric, point_metric
from cloudindex.base.options import check_choice, thread_count
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import warn
from cloudindex.base.types import Clouds, ColumnsLike, Metric, Normalization, ProgressLike
from cloudindex.collection.sets import load_sets
from cloudindex.distance.objective import Objective
from cloudindex.distance.occupancy import jensen_shannon
from cloudindex.kernels.threads import ordered_map
from cloudindex.matrix import pairwise  # noqa: F401 (A pickled call of it may name this module.)
from cloudindex.search import nearest
from cloudindex.search.backend import backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.transport.neighbours import Neighbours
from cloudindex.transport.solve import DEFAULT_EPS


@dataclass(frozen=True)
class GenerationMetrics:
    """The scores of generated shapes against a reference set.

    Attributes
    ----------
    mmd : float
        Over reference clouds, the mean distance to the nearest generated one.
    coverage : float
        The share of reference clouds that are the nearest of some generated one.
    one_nna : float
        The leave-one-out accuracy of the nearest-neighbour classifier on both sets. The ideal is 0.5.
    jsd : float or None
        The Jensen-Shannon divergence, in bits, between where the two sets have their points. As in PointFlow, those are
        counted on a grid in the ball of radius 0.5 about the origin. It is None unless the clouds are 3-D.
    """

    mmd: float
    coverage: float
    one_nna: float
    jsd: float | None = field(default=None, compare=False)


def _warn_of_sizes(made: int, real: int) -> None:
    """The nearest of a cloud is more often from the larger set, whatever the generator."""
    chance = (made * (made - 1) + real * (real - 1)) / ((made + real) * (made + real - 1))
    if made != real:
        warn(
            f"The sets are of unequal size, {made:,} generated against {real:,} reference clouds, so a perfect "
            f"generator gets a 1-NNA of about {chance:.2f} by chance. MMD and coverage change with the sizes too. "
            "Give equal numbers."
        )


class _Nearest(NamedTuple):
    """A cloud's nearest in the other set, its distance, and that of one of its own set if any is as near."""

    across: int
    distance: float
    own_distance: float


_Search = Callable[[int, np.ndarray, np.ndarray], _Nearest]
"""Takes a cloud's row, the rows of the other set, and the other rows of its own."""


def _by_chamfer(clouds: list[np.ndarray], metric: PointMetric, normalize: str, threads: int) -> _Search:
    parameters = SearchParameters(Objective(metric), k=1, exact=True, candidates=8, normalized=normalize != "none")
    backend = backend_for(clouds[0].shape[1], metric, 0)
    collection = MemoryCollection(backend, clouds, threads)
    collection.learn()

    def search(row: int, others: np.ndarray, own: np.ndarray) -> _Nearest:
        comparer = backend.comparer(collection, others, clouds[row], parameters)
        across = nearest.search(comparer)
        comparer.rows = own
        distance = float(across.distances[0])
        own_nearest = np.inf
        if len(own):
            # Any nearer cloud of its own set settles the matter. Only that there is none needs proof.
            comparer.parameters = replace(parameters, exact=False)
            own_nearest = nearest.search(comparer).distances[0]
            if own_nearest >= distance:
                own_nearest = nearest.range_search(comparer, distance).distances.min(initial=np.inf)
        return _Nearest(int(across.rows[0]), distance, own_nearest)

    return search


def _by_emd(neighbours: Neighbours) -> _Search:
    def search(row: int, others: np.ndarray, own: np.ndarray) -> _Nearest:
        across, distance = neighbours.nearest(row, others)
        return _Nearest(across, distance, neighbours.nearest(row, own, distance)[1])

    return search


def generation_metrics(
    generated: Clouds,
    reference: Clouds,
    *,
    metric: Metric | None = None,
    normalize: Normalization = "none",
    mesh_points: int = 8192,
    columns: ColumnsLike | None = None,
    threads: int | None = None,
    progress: ProgressLike | None = None,
    distance: Literal["chamfer", "emd"] = "chamfer",
) -> GenerationMetrics:
    """Score generated shapes by MMD, coverage, 1-NNA and JSD. The scores are those of the full distance matrices.

    Parameters
    ----------
    generated, reference : path, iterable, mapping or array
        A folder, a file that holds a stack, a list or mapping of clouds, or a (clouds, n, d) array.
    metric : {"l1", "l2", "sqeuclidean"}, optional
        The distance between two points. As in the papers, it is "sqeuclidean" for Chamfer and "l2" for "emd".
    normalize : {"none", "sphere", "box"}
        "sphere" puts each centroid at the origin and the farthest point at 1. "box" centres each bounding box, and
        makes its longest side 1.
    mesh_points : int
        Points sampled from a mesh, evenly by area.
    columns : int, str or sequence, optional
        The coordinates among each cloud's columns: a count, positions, names, "all" or "transposed".
    threads : int, optional
        Threads to use. All available cores by default.
    progress : bool or callable, optional
        True for a bar on stderr, or a function of (done, total). `total` may be None.
    distance : {"chamfer", "emd"}
        The distance between two clouds. "emd" is that of `emd`, so neighbours within 1% of each other may swap.

    Returns
    -------
    GenerationMetrics
        A tie goes to the earlier cloud, with the reference set first.

    Raises
    ------
    CloudIndexError
        If an argument is wrong or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> cloudindex.generation_metrics([[[0, 1]], [[9, 1]]], [[[0, 0]], [[9, 0]]])
    GenerationMetrics(mmd=2.0, coverage=1.0, one_nna=0.0, jsd=None)
    """
    threads = thread_count(threads)
    is_emd = check_choice("distance", distance, ("chamfer", "emd")) == "emd"
    pointwise = point_metric(metric if metric is not None else "l2" if is_emd else "sqeuclidean")
    real, made = load_sets({"reference": reference, "generated": generated}, normalize, mesh_points, columns, distance)
    _warn_of_sizes(len(made), len(real))
    clouds = real + made
    jsd = jensen_shannon(made, real, threads) if clouds[0].shape[1] == 3 else None
    if is_emd:
        neighbours = Neighbours(clouds, pointwise, DEFAULT_EPS)
        threads = min(threads, neighbours.most_threads())
        search = _by_emd(neighbours)
    else:
        search = _by_chamfer(clouds, pointwise, normalize, threads)
    rows = np.arange(len(clouds))
    is_real = rows < len(real)

    def nearest_of(row: int) -> _Nearest:
        is_own = is_real == is_real[row]
        return search(row, rows[~is_own], rows[is_own & (rows != row)])

    found = []
    with progress_callback(progress, "Searching") as report_progress:
        for result in ordered_map(nearest_of, range(len(clouds)), threads):
            found.append(result)
            report_progress(len(found), len(clouds))
    across, distances, own_distances = map(np.array, zip(*found, strict=True))
    is_recognised = np.where(is_real, own_distances <= distances, own_distances < distances)
    return GenerationMetrics(
        mmd=float(distances[is_real].mean()),
        coverage=len(set(across[~is_real])) / len(real),
        one_nna=float(is_recognised.mean()),
        jsd=jsd,
    )
