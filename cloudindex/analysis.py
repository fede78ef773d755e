"""Jobs over sets of clouds that need no index: distance matrices, and the metrics for generated shapes."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cloud import check_dimension, normalized
from cloudindex.base.metric import PointMetric, point_metric
from cloudindex.base.options import NORMALIZATIONS, check_choice, thread_count
from cloudindex.base.progress import progress_callback
from cloudindex.base.types import Clouds, ColumnsLike, Direction, Metric, Normalization, ProgressLike, Reduction
from cloudindex.collection.sources import as_source
from cloudindex.distance.objective import Objective, check_objective
from cloudindex.distance.occupancy import jensen_shannon
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.base import Cloud
from cloudindex.readers.files import read_options
from cloudindex.readers.redrawing import independent, with_second_draw
from cloudindex.readers.sources import keyed_clouds, no_clouds
from cloudindex.search import nearest
from cloudindex.search.backend import backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters
from cloudindex.transport.neighbours import Neighbours
from cloudindex.transport.solve import DEFAULT_EPS, check_size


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


def _load(
    sources: dict[str, Any], normalize: Any, mesh_points: Any, columns: Any, scored_by: str = ""
) -> list[list[np.ndarray]]:
    """Each source's clouds, all of one dimension. For a score, meshes that share their faces are sampled apart."""
    how = check_choice("normalize", normalize, NORMALIZATIONS)
    options = read_options(mesh_points, columns, 0)
    clouds, ends = list[Cloud](), [0]
    dimension = 0
    for argument, source in sources.items():
        for cloud in keyed_clouds(as_source(source, how if len(sources) > 1 else None), argument, options, (), ()):
            dimension = dimension or cloud.points.shape[1]
            check_dimension(cloud.points.shape, f"cloud {cloud.key!r} of {argument}", dimension, "the first cloud")
            if scored_by == "emd":
                check_size(len(cloud.points), f"cloud {cloud.key!r} of {argument}")
            clouds.append(with_second_draw(cloud, options) if scored_by else cloud._replace(mesh=None))
        if len(clouds) == ends[-1]:
            raise no_clouds(argument, "Give at least one.")
        ends.append(len(clouds))
    points = [normalized(own, how) for own in independent(clouds)]
    return [points[start:end] for start, end in itertools.pairwise(ends)]


def _warn_of_sizes(made: int, real: int) -> None:
    """The nearest of a cloud is more often from the larger set, whatever the generator."""
    chance = (made * (made - 1) + real * (real - 1)) / ((made + real) * (made + real - 1))
    if made != real:
        logging.getLogger("cloudindex").warning(
            f"The sets are of unequal size, {made:,} generated against {real:,} reference clouds, so a perfect "
            f"generator gets a 1-NNA of about {chance:.2f} by chance. MMD and coverage change with the sizes too. "
            "Give equal numbers."
        )


def pairwise(
    clouds: Clouds,
    others: Clouds | None = None,
    *,
    metric: Metric = "l1",
    direction: Direction = "both",
    reduction: Reduction = "mean",
    normalize: Normalization = "none",
    mesh_points: int = 8192,
    columns: ColumnsLike | None = None,
    threads: int | None = None,
    progress: ProgressLike | None = None,
) -> NDArray[np.float64]:
    """Compute the matrix of exact Chamfer distances. The clouds are held in memory.

    Parameters
    ----------
    clouds : path, iterable, mapping or array
        The rows. A folder, a file that holds a stack, a list or mapping of clouds, or a (clouds, n, d) array.
    others : optional
        The columns, in the same forms. By default `clouds` again.
    metric : {"l1", "l2", "sqeuclidean"}
        The distance between two points.
    direction : {"both", "forward", "backward"}
        "forward" goes from each point of a row's cloud to a column's, "backward" the other way, and "both" adds the
        two.
    reduction : {"mean", "sum"}
        How the points' distances are combined in each direction.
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

    Returns
    -------
    float64 array of shape (clouds, others)
        In the order of the input. A folder's is that of its paths.

    Raises
    ------
    CloudIndexError
        If an argument is wrong or a file cannot be read (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> cloudindex.pairwise([[[0, 0]], [[3, 4]]], metric="l2").tolist()
    [[0.0, 10.0], [10.0, 0.0]]
    """
    threads = thread_count(threads)
    objective = check_objective(point_metric(metric), direction, reduction)
    parameters = SearchParameters(objective, normalized=normalize != "none")
    sources = {"clouds": clouds} | ({} if others is None else {"others": others})
    sets = _load(sources, normalize, mesh_points, columns)
    backend = backend_for(sets[0][0].shape[1], objective.metric, 0)
    collection = MemoryCollection(backend, sets[-1], threads)
    everything = np.arange(len(sets[-1]))
    matrix = np.zeros((len(sets[0]), len(sets[-1])))
    mirrored = others is None and direction == "both"

    def fill(row: int) -> None:
        rows = everything[row + 1 :] if mirrored else everything
        comparer = backend.comparer(collection, everything, sets[0][row], parameters)
        matrix[row, rows] = comparer.correct_rounding(rows, comparer.measure(rows))

    with progress_callback(progress, "Comparing") as report_progress:
        for done, _ in enumerate(ordered_map(fill, range(len(matrix)), threads), 1):
            report_progress(done, len(matrix))
    return matrix + matrix.T if mirrored else matrix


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
    real, made = _load({"reference": reference, "generated": generated}, normalize, mesh_points, columns, distance)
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
