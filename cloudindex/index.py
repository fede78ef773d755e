"""The public calls on an index."""

import dataclasses
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cloudindex.base.cloud import denormalizing
from cloudindex.base.options import (
    METRICS,
    NORMALIZATIONS,
    check_choice,
    check_flag,
    check_strings,
    is_path,
    thread_count,
)
from cloudindex.base.progress import Progress, no_progress, progress_callback
from cloudindex.base.text import counted, html_table, printable
from cloudindex.base.types import (
    Align,
    Client,
    CloudLike,
    Clouds,
    ColumnsLike,
    Direction,
    Metric,
    Normalization,
    PathLike,
    ProgressLike,
    Reduction,
    Source,
    Strings,
    Up,
)
from cloudindex.cluster.runner import DaskRunner
from cloudindex.collection.info import describe, point_range
from cloudindex.collection.queries import Query
from cloudindex.collection.selection import unknown_id
from cloudindex.collection.snapshot import Snapshot
from cloudindex.collection.verify import verify
from cloudindex.duplicates import Duplicates, find_duplicates
from cloudindex.errors import DamageError
from cloudindex.indexing import commit, summary
from cloudindex.indexing.plan import BuildOptions
from cloudindex.matches import Matches
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import read_options
from cloudindex.readers.sources import named_clouds, one_cloud
from cloudindex.runners.interface import Runner
from cloudindex.runners.threads import ThreadRunner
from cloudindex.search.parameters import SearchParameters, search_parameters
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Settings


class Index:
    """Clouds that can be searched. `build` and `open` make one.

    It shows the state that it opened, and moves on to the latest only through a change of its own.
    `len`, `in` and iteration work on the ids, and `index[id]` gives a cloud's stored points.

    Attributes
    ----------
    ids : list of str
        The ids of all clouds.
    skipped : dict
        The cause for each file that was skipped as broken.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
    >>> len(index), "a" in index, index["b"].tolist()
    (2, True, [[3.0, 4.0]])
    """

    def __init__(self, snapshot: Snapshot, runner: Runner, threads: int | None) -> None:
        # A change puts a new snapshot in the place of the old, so a call that may overlap one reads it once.
        self._snapshot, self._runner, self._asked_threads = snapshot, runner, threads
        self._summary: dict[str, Any] = {}

    @property
    def ids(self) -> list[str]:
        """The ids of all clouds, in a new list."""
        return list(self._snapshot.ids)

    @property
    def skipped(self) -> dict[str, str]:
        """The cause for each file that was skipped as broken."""
        return dict(self._snapshot.manifest.skipped)

    def __len__(self) -> int:
        return self._snapshot.count

    def __iter__(self) -> Iterator[str]:
        return iter(self._snapshot.ids)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._snapshot.row_of

    def __getitem__(self, name: str) -> np.ndarray:
        """A copy of a cloud's stored points, normalised, in an order of the index's choosing."""
        snapshot = self._snapshot
        if not isinstance(name, str) or name not in snapshot.row_of:
            raise unknown_id(snapshot.storage.name, name)
        return snapshot.points(snapshot.row_of[name])

    def search(
        self,
        query: CloudLike,
        k: int = 10,
        *,
        exact: bool = False,
        candidates: int | None = None,
        samples: int | None = None,
        rerank: int | None = None,
        direction: Direction = "both",
        reduction: Reduction = "mean",
        among: Strings | None = None,
        exclude: Strings | None = None,
        seed: int = 0,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
    ) -> Matches:
        """Find the k clouds nearest to a query, with their exact distances.

        Parameters
        ----------
        query : array-like of shape (n, d), or path
            A cloud or a file. It is normalised as the stored clouds were.
        k : int
            How many to return. Fewer come back if there are fewer.
        exact : bool
            Prove that no nearer cloud was missed. It takes about ten times as long.
        candidates : int, optional
            Clouds that pass the screen and are estimated. By default the search chooses, as for the next two.
        samples : int, optional
            Points sampled in each direction for an estimate.
        rerank : int, optional
            Clouds measured exactly.
        direction : {"both", "forward", "backward"}
            "forward" goes from each point of the query to a stored cloud, "backward" the other way, and "both" adds the
            two.
        reduction : {"mean", "sum"}
            How the points' distances are combined in each direction.
        among, exclude : str or iterable of str, optional
            Ids or globs to search among, and to leave out. They apply before the top k is cut.
        seed : int
            Fixes all random choices.
        align : {"rigid", "upright"}, optional
            Move each stored cloud onto the query first: by any rotation and shift, or by a shift and a turn about the
            up axis. The best pose is searched for, not proven, so `exact` is refused. Up to three dimensions.
        up : {"x", "y", "z"}, or a pair of them
            The up axis for "upright": one for both, or the query's and the stored clouds'.
        scale : bool
            Also fit one scale, which keeps the moved cloud's size within a factor of 3 of the query's.
        mirror : bool
            Also allow a reflection.

        Returns
        -------
        Matches
            Nearest first. Ties go to the smaller id. With `align`, it has each cloud's transform.

        Raises
        ------
        CloudIndexError
            If an argument is wrong or a file cannot be read (also a ValueError), if `among` or `exclude` names an
            unknown id (also a KeyError), or if a match is damaged.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.search([[3, 3]], k=1)[0]
        Match(id='b', distance=2.0)
        >>> t = index.search([[3, 3]], among="b", align="rigid").transforms[0]
        >>> (index["b"] @ t[:2, :2].T + t[:2, 3]).round(6).tolist()
        [[3.0, 3.0]]
        """
        snapshot = self._snapshot
        alignment = snapshot.alignment(align, up, scale, mirror)
        parameters = search_parameters(
            k, exact, candidates, samples, rerank, direction, reduction, seed, self._runner.threads, alignment
        )
        snapshot.warn_of_lost_size(parameters)
        named = str(query) if is_path(query) else "query", one_cloud(query, "query", snapshot.read_options())
        return _search(snapshot, self._runner, [named], snapshot.select(among, exclude), parameters)[0]

    def search_many(
        self,
        queries: Clouds,
        k: int = 10,
        *,
        exact: bool = False,
        candidates: int | None = None,
        samples: int | None = None,
        rerank: int | None = None,
        direction: Direction = "both",
        reduction: Reduction = "mean",
        among: Strings | None = None,
        exclude: Strings | None = None,
        seed: int = 0,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
    ) -> list[Matches]:
        """Search for several queries, side by side.

        Parameters
        ----------
        queries : path, iterable, mapping or array
            A folder, a file that holds a stack, a list or mapping of clouds, or a (clouds, n, d) array.
        k : int
            How many to return for each.
        exact, candidates, samples, rerank, direction, reduction, among, exclude, seed, align, up, scale, mirror
            As in `Index.search`.

        Returns
        -------
        list of Matches
            What `search` gives for each query, in order.

        Raises
        ------
        CloudIndexError
            As in `search`.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> [matches.ids for matches in index.search_many([[[3, 3]], [[1, 0]]], k=1)]
        [['b'], ['a']]
        """
        snapshot = self._snapshot
        alignment = snapshot.alignment(align, up, scale, mirror)
        parameters = search_parameters(
            k, exact, candidates, samples, rerank, direction, reduction, seed, self._runner.threads, alignment
        )
        snapshot.warn_of_lost_size(parameters)
        clouds = named_clouds(queries, "queries", snapshot.read_options())
        named = ((f"query {name!r}", points) for name, points in clouds)
        return _search(snapshot, self._runner, named, snapshot.select(among, exclude), parameters)

    def duplicates(
        self,
        threshold: float,
        other: "Index | Clouds | None" = None,
        *,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
    ) -> Duplicates:
        """Find every pair of clouds within a distance. Without `align`, none is missed.

        Parameters
        ----------
        threshold : float
            The largest distance of a pair: the mean, with both directions added, in the index's metric.
        other : Index, path, iterable, mapping or array, optional
            A second index, its path, or anything that `search_many` takes. The pairs are then of a stored cloud and one
            of those: the leaks between two splits.
        align, up, scale, mirror
            As in `search`: they find turned, mirrored and rescaled copies. Each pair's `b` plays the query.

        Returns
        -------
        Duplicates
            A list of (a, b, distance), nearest first.

        Raises
        ------
        CloudIndexError
            If an argument is wrong or a file cannot be read (also a ValueError).

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.duplicates(1, {"copy": [[3, 4]]})[0]
        Pair(a='b', b='copy', distance=0.0)
        """
        snapshot, second = self._snapshot, other._snapshot if isinstance(other, Index) else other
        alignment = snapshot.alignment(align, up, scale, mirror)
        return find_duplicates(snapshot, self._runner, threshold, second, alignment, no_progress)

    def add(
        self,
        source: Source,
        *,
        replace: bool = False,
        mesh_points: int | None = None,
        columns: ColumnsLike | None = None,
        include: Strings | None = None,
        exclude: Strings | None = None,
        strict: bool = False,
        progress: ProgressLike | None = None,
        organised: bool | None = None,
        drop_zeros: bool | None = None,
    ) -> None:
        """Add clouds, in one commit.

        Parameters
        ----------
        source : path, mapping or iterable
            A folder, an archive, a file, a mapping from id to cloud, or an iterable of (id, cloud). A cloud is an (n,
            d) array-like or a file. A file's id is its path under the folder, without the extension.
        replace : bool
            Let a new cloud take the place of one with the same id.
        mesh_points, columns : optional
            As in `build`. By default files are read as they were there.
        include, exclude : str or iterable of str, optional
            Globs for the paths or ids to take, and to leave out.
        strict : bool
            Stop at a broken file, instead of skipping and reporting it.
        progress : bool or callable, optional
            True for a bar on stderr, or a function of (done, total). `total` may be None.
        organised, drop_zeros : bool, optional
            As in `build`, and by default as they were there.

        Raises
        ------
        CloudIndexError
            If an id is known and `replace` is false, or as in `build`. The index is then unchanged.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.add({"c": [[1, 1]]})
        >>> index.ids
        ['a', 'b', 'c']
        """
        known = self._snapshot
        settings = known.manifest.settings
        options = read_options(
            settings.mesh_points if mesh_points is None else mesh_points,
            settings.columns if columns is None else columns,
            settings.seed,
            settings.organised if organised is None else organised,
            settings.drop_zeros if drop_zeros is None else drop_zeros,
        )
        options = dataclasses.replace(options, dimension=known.manifest.dimension, remembered=columns is None)
        with progress_callback(progress, "Adding") as report_progress:
            build_options = _build_options(
                source, settings, options, include, exclude, strict, self._runner, report_progress
            )
            self._snapshot, written = commit.add(known, build_options, check_flag("replace", replace))
        self._summary = summary.summarise(self._snapshot, written)

    def remove(self, ids: Strings) -> None:
        """Remove clouds, in one commit.

        Parameters
        ----------
        ids : str or iterable of str
            One id or several.

        Raises
        ------
        CloudIndexError
            If an id is unknown (also a KeyError), or the index cannot be written. None is then removed.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.remove("a")
        >>> index.ids
        ['b']
        """
        self._snapshot = commit.remove(self._snapshot, check_strings("ids", ids), self._runner.threads)

    def compact(self) -> None:
        """Give back the space of removed clouds, and join small segments, in one commit.

        Raises
        ------
        CloudIndexError
            If the index cannot be written, or is damaged. It is then unchanged.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.remove("a")
        >>> index.compact()
        """
        compact_index(self, no_progress)

    def verify(self) -> None:
        """Check every byte of the last commit.

        Raises
        ------
        CloudIndexError
            If anything is damaged. Its message and its `ids` name the clouds affected.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.verify()
        """
        verify(self._snapshot.storage, self._runner.threads)

    def __reduce__(self) -> tuple[Any, ...]:
        snapshot = self._snapshot
        state = manifests.encode(dataclasses.replace(snapshot.manifest, skipped={}, retired={}))
        return _reopen, (snapshot.storage.name, zlib.compress(state), self._asked_threads)

    def _facts(self) -> str:
        facts = describe(self._snapshot)
        clouds = f"{counted(facts['clouds'], 'cloud')} of {point_range(facts['points'])} points"
        return f"{clouds} in {facts['dimension']}-D, metric {facts['metric']}, normalize {facts['normalize']}"

    def __repr__(self) -> str:
        return f"<Index {printable(self._snapshot.storage.name)}: {self._facts()}>"

    def _repr_html_(self) -> str:
        return html_table([f"Index {self._snapshot.storage.name}"], [[self._facts()]])


def snapshot_of(index: Index) -> Snapshot:
    """The state that an index shows, for the rest of the package."""
    return index._snapshot


def runner_of(index: Index) -> Runner:
    """Where an index's work runs."""
    return index._runner


def summary_of(index: Index) -> dict[str, Any]:
    """What the index's last build or add took."""
    return index._summary


def compact_index(index: Index, progress: Progress) -> None:
    """`Index.compact`, with progress."""
    index._snapshot = commit.compact(index._snapshot, index._runner.threads, progress)


def _choose_runner(threads: int | None, executor: Any) -> Runner:
    count = thread_count(threads)
    return ThreadRunner(count) if executor is None else DaskRunner(executor, count)


def _search(
    snapshot: Snapshot,
    runner: Runner,
    clouds: Iterable[tuple[str, np.ndarray]],
    rows: np.ndarray,
    parameters: SearchParameters,
) -> list[Matches]:
    """The matches of checked clouds, each with its name for errors."""
    ways_back, answers = [], list[Matches]()

    def queries() -> Iterator[Query]:
        for name, points in clouds:
            query = Query(snapshot.normalize_query(points, name))
            if parameters.alignment:
                ways_back.append(denormalizing(points, snapshot.manifest.settings.normalize))
            yield query

    for found in runner.search_all(snapshot, queries(), rows, parameters):
        transforms = None
        if parameters.alignment:
            transforms = np.empty((0, 4, 4)) if found.transforms is None else ways_back[len(answers)] @ found.transforms
        answers.append(Matches([snapshot.ids[row] for row in found.rows.tolist()], found.distances, transforms))
    return answers


def _reopen(path: str, state: bytes, threads: int | None) -> Index:
    """The pickled state if its segments are still there, and else the latest. Pickles name this function."""
    storage = locate(path)
    pinned = manifests.decode(zlib.decompress(state), path)
    try:
        snapshot = Snapshot(storage, dataclasses.replace(pinned, skipped=manifests.read(storage)[0].skipped))
    except DamageError:
        snapshot = Snapshot.latest(storage)
    return Index(snapshot, _choose_runner(threads, None), threads)


def _build_options(
    source: Any,
    settings: Settings,
    options: ReadOptions,
    include: Any,
    exclude: Any,
    strict: Any,
    runner: Runner,
    progress: Progress,
) -> BuildOptions:
    wanted = [] if include is None else check_strings("include", include)
    unwanted = [] if exclude is None else check_strings("exclude", exclude)
    return BuildOptions(
        source,
        settings,
        options,
        wanted,
        unwanted,
        check_flag("strict", strict),
        runner,
        progress,
    )


def build(
    source: Source,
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
    source : path, mapping or iterable
        A folder, an archive, a file, a mapping from id to cloud, or an iterable of (id, cloud). A cloud is an (n, d)
        array-like or a file. A file's id is its path under the folder, without the extension.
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
    runner = _choose_runner(threads, executor)
    with progress_callback(progress, "Building") as report_progress:
        build_options = _build_options(source, settings, options, include, exclude, strict, runner, report_progress)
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
    return Index(Snapshot.latest(locate(path)), _choose_runner(threads, executor), threads)
