"""Jobs over sets of clouds that need no index: distance matrices, and the metrics for generated shapes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cloudindex.base.cloud import check_dimension, normalized
from cloudindex.base.options import NORMALIZATIONS, REDUCTIONS, choice, metric_code, sides, thread_count
from cloudindex.base.progress import reporter
from cloudindex.kernels.threads import ordered_map
from cloudindex.readers.files import read_options
from cloudindex.readers.sources import named_clouds, no_clouds
from cloudindex.search import pipeline
from cloudindex.search.backend import Scheme, scheme_for
from cloudindex.search.collection import Request
from cloudindex.search.memory import Shelf


@dataclass(frozen=True)
class GenerationMetrics:
    """Minimum matching distance, coverage, and 1-nearest-neighbour accuracy (ideally 0.5)."""

    mmd: float
    coverage: float
    one_nna: float


def _load(
    sources: dict[str, Any], metric: Any, normalize: Any, mesh_points: Any, columns: Any
) -> tuple[Scheme, list[list[np.ndarray]]]:
    """Each source's clouds, all of one dimension, and the scheme for them."""
    code, how, options = (
        metric_code(metric),
        choice("normalize", normalize, NORMALIZATIONS),
        read_options(mesh_points, columns, 0),
    )
    sets, dimension = [], 0
    for argument, source in sources.items():
        clouds = []
        for name, points in named_clouds(source, argument, options):
            dimension = dimension or points.shape[1]
            check_dimension(points.shape, f"cloud {name!r} of {argument}", dimension, "the first cloud")
            clouds.append(normalized(points, how))
        if not clouds:
            raise no_clouds(argument, "Give at least one.")
        sets.append(clouds)
    return scheme_for(dimension, code, 0), sets


def pairwise(
    clouds: Any,
    others: Any = None,
    *,
    metric: str = "l1",
    direction: str = "both",
    reduction: str = "mean",
    normalize: str = "none",
    mesh_points: int = 8192,
    columns: Any = None,
    threads: int | None = None,
    progress: Any = None,
) -> np.ndarray:
    """The exact distances from each of `clouds` (rows) to each of `others`, or of `clouds` again (columns).

    Both are folders, lists of clouds, or (n, points, d) arrays.
    """
    (forward, backward), threads = sides(direction), thread_count(threads)
    request = Request(forward=forward, backward=backward, summed=choice("reduction", reduction, REDUCTIONS) == "sum")
    sources = {"clouds": clouds} | ({} if others is None else {"others": others})
    scheme, sets = _load(sources, metric, normalize, mesh_points, columns)
    shelf, everything = Shelf(scheme, sets[-1], threads), np.arange(len(sets[-1]))
    matrix, mirrored = np.zeros((len(sets[0]), len(sets[-1]))), others is None and direction == "both"

    def fill(row: int) -> None:
        rows = everything[row + 1 :] if mirrored else everything
        comparer = scheme.comparer(shelf, everything, sets[0][row], request)
        matrix[row, rows] = comparer.unblur(rows, comparer.measure(rows))

    with reporter(progress, "Comparing") as tell:
        for done, _ in enumerate(ordered_map(fill, range(len(matrix)), threads), 1):
            tell(done, len(matrix))
    return matrix + matrix.T if mirrored else matrix


def generation_metrics(
    generated: Any,
    reference: Any,
    *,
    metric: str = "sqeuclidean",
    normalize: str = "none",
    mesh_points: int = 8192,
    columns: Any = None,
    threads: int | None = None,
    progress: Any = None,
) -> GenerationMetrics:
    """MMD, coverage and 1-NNA, by exact search. Both sets are folders, lists of clouds, or (n, points, d) arrays.

    A tie goes to the earlier cloud, with the reference set first.
    """
    threads, request = thread_count(threads), Request(k=1, exact=True, candidates=8)
    scheme, (real, made) = _load(
        {"reference": reference, "generated": generated}, metric, normalize, mesh_points, columns
    )
    clouds = real + made
    shelf, is_real = Shelf(scheme, clouds, threads), np.arange(len(clouds)) < len(real)
    shelf.learn()

    def look_around(row: int) -> tuple[int, float, bool]:
        """The nearest cloud of the other set, its distance, and whether one of its own set comes before it."""
        comparer = scheme.comparer(shelf, np.flatnonzero(is_real != is_real[row]), clouds[row], request)
        across = pipeline.search(comparer)
        own = np.flatnonzero(is_real == is_real[row])
        comparer.rows = own[own != row]
        nearest, kin = float(across.distances[0]), np.inf
        if len(comparer.rows):
            # Any nearer cloud of its own set settles the matter. Only that there is none needs proof.
            comparer.request = Request(k=1, candidates=8)
            kin = pipeline.search(comparer).distances[0]
            kin = kin if kin < nearest else pipeline.near(comparer, nearest).distances.min(initial=np.inf)
        return int(across.rows[0]), nearest, bool(kin <= nearest if is_real[row] else kin < nearest)

    found = []
    with reporter(progress, "Searching") as tell:
        for result in ordered_map(look_around, range(len(clouds)), threads):
            found.append(result)
            tell(len(found), len(clouds))
    neighbours, distances, recognised = map(np.array, zip(*found, strict=True))
    return GenerationMetrics(
        float(distances[is_real].mean()), len(set(neighbours[~is_real])) / len(real), float(recognised.mean())
    )
