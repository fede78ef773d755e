"""Jobs over sets of clouds that need no index: distance matrices, and the metrics for generated shapes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cloud import check_dimension, normalized
from cloudindex.base.metric import point_metric
from cloudindex.base.options import NORMALIZATIONS, check_choice, thread_count
from cloudindex.base.progress import progress_callback
from cloudindex.base.types import Clouds, ColumnsLike, Direction, Metric, Normalization, ProgressLike, Reduction
from cloudindex.distance.objective import Objective, check_objective
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.files import read_options
from cloudindex.readers.sources import named_clouds, no_clouds
from cloudindex.search import pipeline
from cloudindex.search.backend import Backend, backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters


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
    """

    mmd: float
    coverage: float
    one_nna: float


def _load(
    sources: dict[str, Any], metric: Any, normalize: Any, mesh_points: Any, columns: Any
) -> tuple[Backend, list[list[np.ndarray]]]:
    """Each source's clouds, all of one dimension, and the backend for them."""
    how = check_choice("normalize", normalize, NORMALIZATIONS)
    options = read_options(mesh_points, columns, 0)
    sets = []
    dimension = 0
    for argument, source in sources.items():
        clouds = []
        for name, points in named_clouds(source, argument, options):
            dimension = dimension or points.shape[1]
            check_dimension(points.shape, f"cloud {name!r} of {argument}", dimension, "the first cloud")
            clouds.append(normalized(points, how))
        if not clouds:
            raise no_clouds(argument, "Give at least one.")
        sets.append(clouds)
    return backend_for(dimension, point_metric(metric), 0), sets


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
    backend, sets = _load(sources, metric, normalize, mesh_points, columns)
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


def generation_metrics(
    generated: Clouds,
    reference: Clouds,
    *,
    metric: Metric = "sqeuclidean",
    normalize: Normalization = "none",
    mesh_points: int = 8192,
    columns: ColumnsLike | None = None,
    threads: int | None = None,
    progress: ProgressLike | None = None,
) -> GenerationMetrics:
    """Score generated shapes by MMD, coverage and 1-NNA, with exact search.

    Parameters
    ----------
    generated, reference : path, iterable, mapping or array
        A folder, a file that holds a stack, a list or mapping of clouds, or a (clouds, n, d) array.
    metric : {"l1", "l2", "sqeuclidean"}
        The distance between two points.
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
    GenerationMetrics(mmd=2.0, coverage=1.0, one_nna=0.0)
    """
    threads = thread_count(threads)
    objective = Objective(point_metric(metric))
    parameters = SearchParameters(objective, k=1, exact=True, candidates=8, normalized=normalize != "none")
    backend, (real, made) = _load(
        {"reference": reference, "generated": generated}, metric, normalize, mesh_points, columns
    )
    clouds = real + made
    collection = MemoryCollection(backend, clouds, threads)
    is_real = np.arange(len(clouds)) < len(real)
    collection.learn()

    def nearest_of(row: int) -> tuple[int, float, bool]:
        """The nearest cloud of the other set, its distance, and whether one of its own set comes before it."""
        comparer = backend.comparer(collection, np.flatnonzero(is_real != is_real[row]), clouds[row], parameters)
        across = pipeline.search(comparer)
        own = np.flatnonzero(is_real == is_real[row])
        comparer.rows = own[own != row]
        nearest = float(across.distances[0])
        own_nearest = np.inf
        if len(comparer.rows):
            # Any nearer cloud of its own set settles the matter. Only that there is none needs proof.
            comparer.parameters = replace(parameters, exact=False)
            own_nearest = pipeline.search(comparer).distances[0]
            if own_nearest >= nearest:
                own_nearest = pipeline.range_search(comparer, nearest).distances.min(initial=np.inf)
        return int(across.rows[0]), nearest, bool(own_nearest <= nearest if is_real[row] else own_nearest < nearest)

    found = []
    with progress_callback(progress, "Searching") as report_progress:
        for result in ordered_map(nearest_of, range(len(clouds)), threads):
            found.append(result)
            report_progress(len(found), len(clouds))
    neighbours, distances, recognised = map(np.array, zip(*found, strict=True))
    return GenerationMetrics(
        float(distances[is_real].mean()), len(set(neighbours[~is_real])) / len(real), float(recognised.mean())
    )
