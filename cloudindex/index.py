"""The public calls on an index. docs/interface.md describes their options."""

import dataclasses
import os
import zlib
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from cloudindex import changes, querying, summary
from cloudindex.cluster import remote, tasks
from cloudindex.duplicates import Duplicates, find_duplicates
from cloudindex.errors import DamageError
from cloudindex.intake import Order
from cloudindex.matches import Matches
from cloudindex.options import METRICS, NORMALIZATIONS, choice, flag, nonnegative, strings, thread_count
from cloudindex.querying import Method, Question
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import read_options
from cloudindex.search import pipeline
from cloudindex.search.collection import Found, Request
from cloudindex.snapshot import Snapshot
from cloudindex.sources import named_clouds
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Settings
from cloudindex.terminal import Progress, counted, html_table, plain, reporter
from cloudindex.verify import verify

PathLike = str | os.PathLike[str]


class Index:
    """Clouds that can be searched. `build` and `open` make one.

    It shows the state that it opened, and moves on to the latest only through a change of its own.
    """

    def __init__(self, snapshot: Snapshot, threads: int | None, executor: Any) -> None:
        self._snapshot, self._asked_threads, self._executor = snapshot, threads, tasks.checked(executor)
        self._threads = thread_count(threads)
        self._taken: dict[str, Any] = {}  # The summary of the last build or add.

    @property
    def ids(self) -> list[str]:
        """The ids of all clouds."""
        return self._snapshot.public_ids

    @property
    def metric(self) -> str:
        """The distance between points."""
        return self._snapshot.manifest.settings.metric

    @property
    def normalize(self) -> str:
        """How clouds and queries are normalised."""
        return self._snapshot.manifest.settings.normalize

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self._snapshot.manifest.dimension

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
            raise snapshot.unknown(name)
        return snapshot.points(snapshot.row_of[name])

    def search(
        self,
        query: Any,
        k: int = 10,
        *,
        exact: bool = False,
        candidates: int | None = None,
        samples: int | None = None,
        rerank: int | None = None,
        direction: str = "both",
        reduction: str = "mean",
        among: Any = None,
        exclude: Any = None,
        seed: int = 0,
    ) -> Matches:
        """The k clouds nearest to an (n, d) array-like or a file, with exact distances.

        `exact` proves that no nearer cloud was missed. `candidates` clouds are estimated, with `samples`
        points a direction, and the best `rerank` are measured; None lets the index choose. `among` and
        `exclude` take ids or globs.
        """
        snapshot = self._snapshot
        request = querying.make_request(
            k, exact, candidates, samples, rerank, direction, reduction, seed, self._threads
        )
        question = Question(snapshot.query(query))
        (found,) = self._answer_all(snapshot, [question], snapshot.select(among, exclude), request)
        return _matches(snapshot, found)

    def search_many(
        self,
        queries: Any,
        k: int = 10,
        *,
        exact: bool = False,
        candidates: int | None = None,
        samples: int | None = None,
        rerank: int | None = None,
        direction: str = "both",
        reduction: str = "mean",
        among: Any = None,
        exclude: Any = None,
        seed: int = 0,
    ) -> list[Matches]:
        """What `search` gives for each query of a list, an (n, points, d) array, a mapping or a folder."""
        snapshot = self._snapshot
        request = querying.make_request(
            k, exact, candidates, samples, rerank, direction, reduction, seed, self._threads
        )
        clouds = named_clouds(queries, "queries", snapshot.read_options())
        questions = (Question(snapshot.fit(points, f"query {name!r}")) for name, points in clouds)
        answers = self._answer_all(snapshot, questions, snapshot.select(among, exclude), request)
        return [_matches(snapshot, found) for found in answers]

    def _answer_all(
        self,
        snapshot: Snapshot,
        questions: Iterable[Question],
        rows: np.ndarray,
        request: Request,
        method: Method = pipeline.search,
    ) -> Iterator[Found]:
        if self._executor:
            return remote.answer_all(self._executor, snapshot, questions, rows, request, method)
        return querying.answer_all(snapshot, questions, rows, request, method)

    def duplicates(self, threshold: float, other: Any = None, *, progress: Any = None) -> Duplicates:
        """Every pair of stored clouds within `threshold`, nearest first, as (id, id, distance). None is missed.

        With `other`, an Index or anything that `search_many` takes, the pairs are of a stored cloud
        and one of those: the leaks between two splits.
        """
        snapshot, method = self._snapshot, partial(pipeline.near, limit=nonnegative("threshold", threshold))
        others = other._snapshot if isinstance(other, Index) else other

        def ask(questions: Iterable[Question]) -> Iterator[Found]:
            return self._answer_all(
                snapshot, questions, snapshot.rows, Request(exact=True, threads=self._threads), method
            )

        with reporter(progress, "Comparing") as tell:
            return find_duplicates(snapshot, others, ask, tell)

    def add(
        self,
        source: Any,
        *,
        replace: bool = False,
        mesh_points: int | None = None,
        columns: Any = None,
        include: Any = None,
        exclude: Any = None,
        strict: bool = False,
        progress: Any = None,
    ) -> None:
        """Add the clouds of a source like `build`'s, in one commit. A known id is an error unless `replace`."""
        known = self._snapshot
        settings = known.manifest.settings
        options = read_options(
            settings.mesh_points if mesh_points is None else mesh_points,
            settings.columns if columns is None else columns,
            settings.seed,
        )
        options = dataclasses.replace(options, dimension=self.dimension)
        with reporter(progress, "Adding") as tell:
            order = _order(source, settings, options, include, exclude, strict, self._threads, self._executor, tell)
            self._snapshot, intake = changes.add(known, order, flag("replace", replace))
        self._taken = summary.summarise(self._snapshot, intake)

    def remove(self, ids: Any) -> None:
        """Remove one id or several, in one commit. If one is unknown, none is removed."""
        self._snapshot = changes.remove(self._snapshot, strings("ids", ids), self._threads)

    def compact(self, *, progress: Any = None) -> None:
        """Give back the space of removed clouds, and join small segments, in one commit."""
        with reporter(progress, "Compacting") as tell:
            self._snapshot = changes.compact(self._snapshot, self._threads, tell)

    def verify(self, *, progress: Any = None) -> None:
        """Check every byte of the last commit. Damage raises a CloudIndexError that names the clouds affected."""
        with reporter(progress, "Verifying") as tell:
            verify(self._snapshot.place, self._threads, tell)

    def __reduce__(self) -> tuple[Any, ...]:
        snapshot = self._snapshot
        state = manifests.encode(dataclasses.replace(snapshot.manifest, skipped={}, retired={}))
        return _reopen, (snapshot.place.name, zlib.compress(state), self._asked_threads)

    def _facts(self) -> str:
        points = summary.point_range(summary.describe(self._snapshot)["points"])
        settings = f"metric {self.metric}, normalize {self.normalize}"
        return f"{counted(len(self), 'cloud')} of {points} points in {self.dimension}-D, {settings}"

    def __repr__(self) -> str:
        return f"<Index {plain(self._snapshot.place.name)}: {self._facts()}>"

    def _repr_html_(self) -> str:
        return html_table([f"Index {self._snapshot.place.name}"], [[self._facts()]])


def _matches(snapshot: Snapshot, found: Found) -> Matches:
    return Matches([snapshot.ids[row] for row in found.rows.tolist()], found.distances)


def _reopen(path: str, state: bytes, threads: int | None) -> Index:
    """The pickled state if its segments are still there, and else the latest."""
    place = locate(path)
    pinned = manifests.decode(zlib.decompress(state), path)
    try:
        return Index(
            Snapshot(place, dataclasses.replace(pinned, skipped=manifests.read(place)[0].skipped)), threads, None
        )
    except DamageError:
        return Index(Snapshot.latest(place), threads, None)


def _order(
    source: Any,
    settings: Settings,
    options: ReadOptions,
    include: Any,
    exclude: Any,
    strict: Any,
    threads: int,
    executor: Any,
    progress: Progress,
) -> Order:
    wanted = [] if include is None else strings("include", include)
    unwanted = [] if exclude is None else strings("exclude", exclude)
    return Order(
        source, settings, options, wanted, unwanted, flag("strict", strict), threads, tasks.checked(executor), progress
    )


def build(
    source: Any,
    path: PathLike,
    *,
    metric: str = "l1",
    normalize: str = "none",
    mesh_points: int = 8192,
    columns: Any = None,
    include: Any = None,
    exclude: Any = None,
    strict: bool = False,
    overwrite: bool = False,
    seed: int = 0,
    threads: int | None = None,
    executor: Any = None,
    progress: Any = None,
) -> Index:
    """Index a folder, a file, a mapping from id to array, or an iterable of (id, array), at `path`.

    Broken files are skipped and reported, unless `strict`. An index already there is replaced only with
    `overwrite`, and any other folder never. An interrupted build of a folder carries on when run again.
    """
    options = read_options(mesh_points, columns, seed)
    metric, normalize = choice("metric", metric, METRICS), choice("normalize", normalize, NORMALIZATIONS)
    settings = Settings(metric, normalize, options.mesh_points, options.columns, options.seed)
    with reporter(progress, "Building") as tell:
        order = _order(source, settings, options, include, exclude, strict, thread_count(threads), executor, tell)
        snapshot, intake = changes.create(locate(path), order, flag("overwrite", overwrite))
    index = Index(snapshot, threads, executor)
    index._taken = summary.summarise(snapshot, intake)
    return index


def open(path: PathLike, *, threads: int | None = None, executor: Any = None) -> Index:
    """Open the last committed state of an index. Points are mapped, not loaded."""
    return Index(Snapshot.latest(locate(path)), threads, executor)
