"""The public calls that search an index."""

import dataclasses
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

import cloudindex
from cloudindex.base.cloud import SPATIAL, denormalizing
from cloudindex.base.flags import option
from cloudindex.base.metric import check_positive
from cloudindex.base.options import ALIGNMENTS, as_list, check_choice
from cloudindex.base.progress import no_progress, progress_callback
from cloudindex.base.text import counted, html_table, printable, titled
from cloudindex.base.types import (
    Align,
    CloudLike,
    Clouds,
    Direction,
    ProgressLike,
    Reduction,
    Strings,
    StringsByQuery,
    Up,
)
from cloudindex.cluster.runner import choose_runner
from cloudindex.collection.graph import can_share, search_graph
from cloudindex.collection.info import describe, point_range
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.collection.sources import Filters, as_source, named_queries, one_query, size_of, warn_of_parts
from cloudindex.contents import Contents
from cloudindex.errors import ArgumentError, DamageError
from cloudindex.indexing.runner import Runner
from cloudindex.kernels.threads import thread_team
from cloudindex.matches import Matches, Results
from cloudindex.search.result import SearchResult
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate

WIDEST = 10_000  # Rows of results are padded to k, unless that is above both this and the size of the index.


class Index(Contents):
    """Clouds that can be searched. `build` and `open` make one.

    It shows the state that it opened, and moves on to the latest only through a change of its own.
    `len`, `in` and iteration work on the ids. `index[id]` gives a cloud's stored points in spatial order, so that
    its first rows are a corner of the shape. `take` draws points from all over it.

    Attributes
    ----------
    ids : list of str
        The ids of all clouds.
    skipped : dict
        The cause for each file that was skipped as broken.
    metric, normalize : str
        As the index was built.
    dimension : int
        That of its points.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
    >>> len(index), "a" in index, index["b"].tolist()
    (2, True, [[3.0, 4.0]])
    """

    def search(
        self,
        query: CloudLike,
        k: int | None = 10,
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
        max_distance: float | None = None,
        radius: float | None = None,
    ) -> Matches:
        """Find the k clouds nearest to a query, with their exact distances.

        Parameters
        ----------
        query : array-like of shape (n, d), or path
            A cloud or a file. It is normalised as the stored clouds were.
        k : int or None
            How many to return. Fewer come back if there are fewer. With `radius`, None means all within it.
        exact : bool
            Prove that no nearer cloud was missed. It takes up to about ten times as long.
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
        max_distance : float, optional
            No point counts for more than this, in the units of the distances. With `align`, the clouds may then
            overlap only in part, and every stored cloud is read.
        radius : float, optional
            Return only clouds within this distance. Without `align`, none of those is missed.

        Returns
        -------
        Matches
            Nearest first. Ties go to the smaller id. With `align`, it has each cloud's transform, and with
            `max_distance` its overlap.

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
        batch = _Batch(snapshot, self._runner, locals())
        warn_of_parts(snapshot, batch.parameters)
        asked = [batch.given("", *one_query(snapshot, query, "query"))]
        (answer,) = batch.search(asked, snapshot.select(among, exclude))
        return batch.matches(*answer)

    def search_many(
        self,
        queries: Clouds,
        k: int | None = 10,
        *,
        exact: bool = False,
        candidates: int | None = None,
        samples: int | None = None,
        rerank: int | None = None,
        direction: Direction = "both",
        reduction: Reduction = "mean",
        among: StringsByQuery | None = None,
        exclude: StringsByQuery | None = None,
        seed: int = 0,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
        max_distance: float | None = None,
        radius: float | None = None,
        progress: ProgressLike | None = None,
    ) -> Results:
        """Search for several queries, side by side.

        Parameters
        ----------
        queries : path, iterable, mapping, array or Index
            A folder, a file that holds a stack, a list or mapping of clouds, a (clouds, n, d) array, or an index.
        k : int or None
            How many to return for each, as in `search`.
        exact, candidates, samples, rerank, direction, reduction
            As in `search`.
        among, exclude : str, list of str, or list of lists, optional
            Ids or globs to search among, and to leave out: for all queries, or one list for each query.
        seed, align, up, scale, mirror, max_distance, radius
            As in `search`.
        progress : bool or callable, optional
            True for a bar on stderr, or a function of (done, total). `total` may be None.

        Returns
        -------
        Results
            A list of what `search` gives for each query, in order, with its ids, distances and positions as arrays.

        Raises
        ------
        CloudIndexError
            As in `search`.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> index.search_many([[[3, 3]], [[1, 0]]], k=1).ids.tolist()
        [['b'], ['a']]
        """
        snapshot = self._snapshot
        batch = _Batch(snapshot, self._runner, locals())
        source = as_source(queries, snapshot.manifest.settings.normalize)
        warn_of_parts(snapshot, batch.parameters)
        given = (batch.given(name, f"query {name!r}", points) for name, points in named_queries(snapshot, source))
        filters = Filters(snapshot, among, exclude, size_of(source))
        return batch.results(batch.search(filters.narrowed(given), filters.rows), size_of(source), progress)

    def neighbours(
        self,
        ids: Strings | None = None,
        k: int | None = 10,
        *,
        exact: bool = False,
        candidates: int | None = None,
        samples: int | None = None,
        rerank: int | None = None,
        direction: Direction = "both",
        reduction: Reduction = "mean",
        among: StringsByQuery | None = None,
        exclude: StringsByQuery | None = None,
        seed: int = 0,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
        max_distance: float | None = None,
        radius: float | None = None,
        progress: ProgressLike | None = None,
    ) -> Results:
        """Find the nearest clouds to stored ones. Each is left out of its own answer.

        Parameters
        ----------
        ids : str or iterable of str, optional
            The stored clouds that are the queries. By default all, in the order of `index.ids`.
        k, exact, candidates, samples, rerank, direction, reduction, among, exclude, seed, align, up, scale, mirror
            As in `search_many`.
        max_distance, radius, progress
            Likewise.

        Returns
        -------
        Results
            One `Matches` for each id, in order. With `align`, a transform moves its match onto `index[id]`.

        Raises
        ------
        CloudIndexError
            If an id is unknown (also a KeyError), or as in `search`.

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]], "c": [[4, 4]]}, tempfile.mkdtemp())
        >>> index.neighbours(k=1).positions.tolist()
        [[1], [2], [1]]
        """
        snapshot = self._snapshot
        batch = _Batch(snapshot, self._runner, locals())
        rows = range(snapshot.count) if ids is None else snapshot.selector.rows_of(as_list(ids), "ids")
        return batch.results(
            batch.search_stored(rows, Filters(snapshot, among, exclude, len(rows))), len(rows), progress
        )

    def identify(
        self,
        scan: CloudLike,
        k: int = 5,
        *,
        align: Align = "rigid",
        up: Up = "z",
        tolerance: float | None = None,
        among: Strings | None = None,
        exclude: Strings | None = None,
        seed: int = 0,
    ) -> Matches:
        """Find the stored models that best explain a cluttered crop of a scan, and where they lie in it.

        The crop should hold one whole object. It may also hold a floor, walls and bits of other things.

        Parameters
        ----------
        scan : array-like of shape (n, 3), or path
            The crop, in the units of the stored models.
        k : int
            How many to return.
        align : {"rigid", "upright"}
            Any rotation and shift, or a shift and a turn about the up axis, which is faster and surer.
        up : {"x", "y", "z"}, or a pair of them
            The up axis for "upright": one for both, or the scan's and the stored models'.
        tolerance : float, optional
            How far a point may lie from its surface. By default it follows from the crop's size, noise and spacing.
        among, exclude, seed
            As in `search`.

        Returns
        -------
        Matches
            Best first, with `transforms` and `overlaps`. Their `distances` are costs of fit from 0 to 1, which compare
            the models for this scan only. A warning says if the best barely beats the next.

        Raises
        ------
        CloudIndexError
            As in `search`, and if the index is normalised or not 3-D, or the crop holds nothing but a plane.

        Examples
        --------
        >>> import tempfile, numpy as np, cloudindex
        >>> ball = np.random.default_rng(0).normal(size=(4000, 3))
        >>> ball /= np.linalg.norm(ball, axis=1, keepdims=True)
        >>> index = cloudindex.build({"ball": ball, "egg": ball * (1, 1, 1.5)}, tempfile.mkdtemp())
        >>> floor = np.array([(x, y, -1) for x in np.linspace(-1.3, 1.3, 40) for y in np.linspace(-1.3, 1.3, 40)])
        >>> index.identify(np.vstack([ball[ball[:, 0] > 0], floor]) + 5).ids
        ['ball', 'egg']
        """
        from cloudindex.poses.crops.identify import identify  # Late, as is all of the search for poses.

        snapshot = self._snapshot
        _check_identifiable(snapshot)
        check_choice("align", align, ALIGNMENTS)
        parameters = snapshot.search_parameters(locals(), self._runner.threads)
        tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
        name, points = one_query(snapshot, scan, "scan")
        points = snapshot.normalize_query(points, name)
        if not len(rows := snapshot.select(among, exclude)):
            return Matches([], np.empty(0), np.empty((0, 4, 4)), np.empty(0))
        with thread_team(parameters.threads):
            found = identify(snapshot.backend, snapshot, rows, points, name, tolerance, parameters)
        ids = [snapshot.ids[row] for row in found.rows.tolist()]
        return Matches(ids, found.distances, found.transforms, found.overlaps, "cost", "", found.rows)

    def duplicates(
        self,
        threshold: float | None = None,
        other: "Index | Clouds | None" = None,
        *,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
        keep: Strings | None = None,
    ) -> "cloudindex.Duplicates":
        """Find the clouds that are copies of each other, and give each pair a verdict.

        Where both come from meshes or STEP files, those are read again, and their triangles must agree too.

        Parameters
        ----------
        threshold : float, optional
            Without it, the pairs are the copies and those that only just fail to be. With it, they are all pairs
            within this distance: the mean, with both directions added, in the index's metric. Without `align`, none of
            those is missed.
        other : Index, path, iterable, mapping or array, optional
            A second index, its path, or anything that `search_many` takes. The pairs are then of a stored cloud and one
            of those: the leaks between two splits.
        align, up, scale, mirror
            As in `search`: they find turned, mirrored and rescaled copies. Each pair's `b` plays the query.
        keep : str or iterable of str, optional
            Globs on ids or file names, most wanted first, that choose which copy stays, as in ["*.step", "*.3mf"].

        Returns
        -------
        Duplicates
            A list of (a, b, distance), nearest first. It also says which clouds can go, and writes a report.

        Raises
        ------
        CloudIndexError
            If an argument is wrong or a file cannot be read (also a ValueError).

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
        >>> copies = index.duplicates(other={"copy": [[3, 4]]})
        >>> copies[0], copies[0].verdict, copies.redundant
        (Pair(a='b', b='copy', distance=0.0), 'identical', ['b'])
        """
        from cloudindex.duplicates import find_duplicates  # Late, which spares a new process its kernels' imports.

        snapshot = self._snapshot
        second = other._snapshot if isinstance(other, Index) else other
        parameters = snapshot.search_parameters(locals(), self._runner.threads)
        return find_duplicates(snapshot, self._runner, threshold, second, keep, parameters, no_progress)

    def __reduce__(self) -> tuple[Any, ...]:
        snapshot = self._snapshot
        state = manifests.encode(dataclasses.replace(snapshot.manifest, skipped={}, retired={}, ledger=None))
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


def _check_identifiable(snapshot: Snapshot) -> None:
    name, manifest = snapshot.storage.name, snapshot.manifest
    if manifest.dimension != SPATIAL:
        raise ArgumentError(
            f"identify works in 3 dimensions, but {name} has {manifest.dimension}. Build the index from x, y and z "
            f"alone, or use search with {option('max_distance')}."
        )
    if manifest.settings.normalize != "none":
        raise ArgumentError(
            f"identify works in the scan's units, but {name} is normalised, so its models have lost their sizes. "
            f"Build an index without {option('normalize')}, from models in the units of the scan."
        )


class _Batch:
    """The searches of one public call, which hands over its `locals()`. Its queries are made as they are needed."""

    def __init__(self, snapshot: Snapshot, runner: Runner, arguments: Mapping[str, Any]) -> None:
        self._snapshot = snapshot
        self._runner = runner
        self.parameters = snapshot.search_parameters(arguments, runner.threads)
        self._title = titled("distance", self.parameters.objective.metric.name)
        self._names: list[str] = []
        self._ways_back: dict[int, np.ndarray] = {}

    def given(self, name: str, title: str, points: np.ndarray) -> Query:
        """The next query, from checked points. Errors call it by its title."""
        query = Query(self._snapshot.normalize_query(points, title))
        if self.parameters.alignment:
            self._ways_back[len(self._names)] = denormalizing(points, self._snapshot.manifest.settings.normalize)
        self._names.append(name)
        return query

    def search(self, queries: Iterable[Query], rows: np.ndarray) -> Iterator[tuple[int, SearchResult]]:
        """The number of each query, and its answer from among some rows."""
        return enumerate(self._runner.search_all(self._snapshot, queries, rows, self.parameters))

    def search_stored(self, asked: Sequence[int], filters: Filters) -> Iterator[tuple[int, SearchResult]]:
        """The same for rows of the index itself, in any order."""
        self._names = [self._snapshot.ids[row] for row in asked]
        if filters.are_shared and can_share(self._snapshot, self.parameters):
            return search_graph(self._runner.search_all, self._snapshot, asked, filters.rows, self.parameters)
        return self.search(filters.narrowed(Query(None, row) for row in asked), filters.rows)

    def matches(self, number: int, found: SearchResult) -> Matches:
        """One query's answer, as users get it."""
        metric = self.parameters.objective.metric
        transforms = None
        if self.parameters.alignment:
            way_back = self._ways_back.pop(number, np.eye(4))
            transforms = np.empty((0, 4, 4)) if found.transforms is None else way_back @ found.transforms
        overlaps = np.empty(0) if found.overlaps is None and metric.is_truncated else found.overlaps
        ids = list(map(self._snapshot.ids.__getitem__, found.rows.tolist()))
        return Matches(ids, found.distances, transforms, overlaps, self._title, self._names[number], found.rows)

    def results(self, answers: Iterable[tuple[int, SearchResult]], count: int | None, progress: Any) -> Results:
        """The same for all. `count` is their number, if that is known."""
        done: dict[int, Matches] = {}
        with progress_callback(progress, "Searching") as report_progress:
            for number, found in answers:
                done[number] = self.matches(number, found)
                report_progress(len(done), count)
        width = 0 if self.parameters.wants_all else min(self.parameters.k, max(self._snapshot.count, WIDEST))
        return Results(map(done.__getitem__, range(len(done))), width)


def _reopen(path: str, state: bytes, threads: int | None) -> Index:
    """The pickled state if its segments are still there, and else the latest. Pickles name this function."""
    storage = locate(path)
    pinned = manifests.decode(zlib.decompress(state), path)
    latest = manifests.read(storage)[0]
    try:
        snapshot = Snapshot(storage, dataclasses.replace(pinned, skipped=latest.skipped, ledger=latest.ledger))
    except DamageError:
        snapshot = Snapshot.latest(storage)
    return Index(snapshot, choose_runner(threads, None), threads)
