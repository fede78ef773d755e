"""The public calls that search an index."""

import dataclasses
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL, denormalizing
from cloudindex.base.flags import option
from cloudindex.base.metric import check_positive
from cloudindex.base.options import ALIGNMENTS, check_choice, is_path
from cloudindex.base.progress import no_progress
from cloudindex.base.text import counted, html_table, printable, titled
from cloudindex.base.types import (
    Align,
    CloudLike,
    Clouds,
    Direction,
    Reduction,
    Strings,
    Up,
)
from cloudindex.cluster.runner import choose_runner
from cloudindex.collection.info import describe, point_range
from cloudindex.collection.queries import Query
from cloudindex.collection.snapshot import Snapshot
from cloudindex.contents import Contents
from cloudindex.duplicates import Duplicates, find_duplicates
from cloudindex.errors import ArgumentError, DamageError
from cloudindex.kernels.threads import thread_team
from cloudindex.matches import Matches
from cloudindex.readers.sources import named_clouds, one_cloud
from cloudindex.runners.interface import Runner
from cloudindex.search.parameters import SearchParameters
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate


class Index(Contents):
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
        max_distance: float | None = None,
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
        max_distance : float, optional
            No point counts for more than this, in the units of the distances. With `align`, the clouds may then
            overlap only in part, and every stored cloud is read.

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
        parameters = snapshot.search_parameters(locals(), self._runner.threads)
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
        max_distance: float | None = None,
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
        max_distance : float, optional
            Likewise.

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
        parameters = snapshot.search_parameters(locals(), self._runner.threads)
        clouds = named_clouds(queries, "queries", snapshot.read_options())
        named = ((f"query {name!r}", points) for name, points in clouds)
        return _search(snapshot, self._runner, named, snapshot.select(among, exclude), parameters)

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
            Best first, with `transforms` and `overlaps`. Their `distances` are costs of fit from 0 to 1.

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
        from cloudindex.search.crops.identify import identify  # Late, as is all of the search for poses.

        snapshot = self._snapshot
        _check_identifiable(snapshot)
        check_choice("align", align, ALIGNMENTS)
        parameters = snapshot.search_parameters(locals(), self._runner.threads)
        tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
        name = str(scan) if is_path(scan) else "scan"
        points = snapshot.normalize_query(one_cloud(scan, "scan", snapshot.read_options()), name)
        if not len(rows := snapshot.select(among, exclude)):
            return Matches([], np.empty(0), np.empty((0, 4, 4)), np.empty(0))
        with thread_team(parameters.threads):
            found = identify(snapshot, rows, points, name, tolerance, parameters)
        ids = [snapshot.ids[row] for row in found.rows.tolist()]
        return Matches(ids, found.distances, found.transforms, found.overlaps, "cost")

    def duplicates(
        self,
        threshold: float | None = None,
        other: "Index | Clouds | None" = None,
        *,
        align: Align | None = None,
        up: Up = "z",
        scale: bool = False,
        mirror: bool = False,
    ) -> Duplicates:
        """Find the clouds that are copies of each other, and give each pair a verdict.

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
        snapshot = self._snapshot
        second = other._snapshot if isinstance(other, Index) else other
        parameters = snapshot.search_parameters(locals(), self._runner.threads)
        return find_duplicates(snapshot, self._runner, threshold, second, parameters, no_progress)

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


def _search(
    snapshot: Snapshot,
    runner: Runner,
    clouds: Iterable[tuple[str, np.ndarray]],
    rows: np.ndarray,
    parameters: SearchParameters,
) -> list[Matches]:
    """The matches of checked clouds, each with its name for errors."""
    ways_back = []
    answers = list[Matches]()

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
        overlaps = found.overlaps
        if overlaps is None and parameters.objective.metric.is_truncated:
            overlaps = np.empty(0)
        ids = [snapshot.ids[row] for row in found.rows.tolist()]
        answers.append(
            Matches(ids, found.distances, transforms, overlaps, titled("distance", parameters.objective.metric.name))
        )
    return answers


def _reopen(path: str, state: bytes, threads: int | None) -> Index:
    """The pickled state if its segments are still there, and else the latest. Pickles name this function."""
    storage = locate(path)
    pinned = manifests.decode(zlib.decompress(state), path)
    try:
        snapshot = Snapshot(storage, dataclasses.replace(pinned, skipped=manifests.read(storage)[0].skipped))
    except DamageError:
        snapshot = Snapshot.latest(storage)
    return Index(snapshot, choose_runner(threads, None), threads)
