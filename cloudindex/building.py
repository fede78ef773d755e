"""The public calls that make and open an index."""

from cloudindex.base.options import METRICS, NORMALIZATIONS, check_choice, check_flag
from cloudindex.base.progress import progress_callback
from cloudindex.base.types import (
    Client,
    Clouds,
    ColumnsLike,
    Metric,
    Normalization,
    PathLike,
    ProgressLike,
    Strings,
)
from cloudindex.cluster.runner import choose_runner
from cloudindex.collection.snapshot import Snapshot
from cloudindex.contents import check_build_options
from cloudindex.index import Index
from cloudindex.indexing import commit, summary
from cloudindex.readers.files import read_options
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Settings


def build(
    source: Clouds,
    path: PathLike,
    *,
    metric: Metric = "l1",
    normalize: Normalization = "none",
    mesh_points: int = 8192,
    columns: ColumnsLike | None = None,
    include: Strings | None = None,
    exclude: Strings | None = None,
    strict: bool = False,
    overwrite: bool = False,
    seed: int = 0,
    threads: int | None = None,
    executor: Client | None = None,
    progress: ProgressLike | None = None,
    organised: bool = False,
    drop_zeros: bool = False,
) -> Index:
    """Build an index. An interrupted build of a folder carries on when run again.

    Parameters
    ----------
    source : path, iterable, mapping, array or Index
        A folder, an archive, a file, a mapping from id to cloud, an iterable of clouds or of (id, cloud), a (clouds, n,
        d) array, or another index. A cloud is an (n, d) array-like or a file. A file's id is its path under the folder,
        without the extension. Clouds without ids are numbered from "0".
    path : path
        A new or empty folder, or an s3:// URL.
    metric : {"l1", "l2", "sqeuclidean"}
        The distance between two points. It is stored, and holds for every query.
    normalize : {"none", "sphere", "box"}
        "sphere" puts each centroid at the origin and the farthest point at 1. "box" centres each bounding box, and
        makes its longest side 1. It also holds for every query.
    mesh_points : int
        Points sampled from a mesh, evenly by area.
    columns : int, str or sequence, optional
        The coordinates among each cloud's columns: a count, positions, names, "all" or "transposed".
    include, exclude : str or iterable of str, optional
        Globs for the paths or ids to take, and to leave out.
    strict : bool
        Stop at a broken file, instead of skipping and reporting it.
    overwrite : bool
        Replace an index at `path`. Any other folder is never touched.
    seed : int
        Fixes all random choices.
    threads : int, optional
        Threads to use. All available cores by default.
    executor : distributed.Client, optional
        A Dask cluster to build and search on. Its workers must see the same paths.
    progress : bool or callable, optional
        True for a bar on stderr, or a function of (done, total). `total` may be None.
    organised : bool
        Read an array of (H, W, d) as one cloud, and not as a stack.
    drop_zeros : bool
        Drop the points at exactly the origin, which many sensors write for a missing return.

    Returns
    -------
    Index
        The new index, open.

    Raises
    ------
    CloudIndexError
        If an argument is wrong or the source has no clouds (also a ValueError), or if `path` is taken or cannot be
        written. No earlier index is lost.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
    >>> index.ids
    ['a', 'b']
    """
    options = read_options(mesh_points, columns, seed, organised, drop_zeros)
    metric, normalize = check_choice("metric", metric, METRICS), check_choice("normalize", normalize, NORMALIZATIONS)
    settings = Settings(
        metric, normalize, options.mesh_points, options.columns, options.seed, options.organised, options.drop_zeros
    )
    runner = choose_runner(threads, executor)
    with progress_callback(progress, "Building") as report_progress:
        build_options = check_build_options(
            source, settings, options, include, exclude, strict, runner, report_progress
        )
        snapshot, written = commit.create(
            locate(path, building=True), build_options, check_flag("overwrite", overwrite)
        )
    index = Index(snapshot, runner, threads)
    index._summary = summary.summarise(snapshot, written)
    return index


def open(path: PathLike, *, threads: int | None = None, executor: Client | None = None) -> Index:
    """Open the last committed state of an index. Points are mapped, not loaded.

    Parameters
    ----------
    path : path
        The index's folder, or an s3:// URL.
    threads : int, optional
        Threads to use. All available cores by default.
    executor : distributed.Client, optional
        A Dask cluster to build and search on. Its workers must see the same paths.

    Returns
    -------
    Index
        It keeps showing this state while others change the index.

    Raises
    ------
    CloudIndexError
        If there is no index at `path`, or it is damaged or of a newer format.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> _ = cloudindex.build({"a": [[0, 0]]}, path := tempfile.mkdtemp())
    >>> cloudindex.open(path).ids
    ['a']
    """
    return Index(Snapshot.latest(locate(path)), choose_runner(threads, executor), threads)
