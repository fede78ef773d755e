"""The public call that gives the distances between all clouds of two sets."""

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.metric import point_metric
from cloudindex.base.options import thread_count
from cloudindex.base.progress import progress_callback
from cloudindex.base.types import Clouds, ColumnsLike, Direction, Metric, Normalization, ProgressLike, Reduction
from cloudindex.collection.sets import load_sets
from cloudindex.distance.objective import check_objective
from cloudindex.kernels.threads import ordered_map
from cloudindex.search.backend import backend_for
from cloudindex.search.memory import MemoryCollection
from cloudindex.search.parameters import SearchParameters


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
    sets = load_sets(sources, normalize, mesh_points, columns)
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
