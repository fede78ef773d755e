"""The public calls on an index. docs/interface.md describes their options."""

import dataclasses
import os
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from cloudindex.base.options import METRICS, NORMALIZATIONS, choice, flag, strings, thread_count
from cloudindex.base.progress import Progress, reporter
from cloudindex.base.text import counted, html_table, plain
from cloudindex.cluster import tasks
from cloudindex.collection.queries import Question, make_request
from cloudindex.collection.snapshot import Snapshot
from cloudindex.collection.verify import verify
from cloudindex.duplicates import Duplicates
from cloudindex.engine import Engine
from cloudindex.errors import DamageError
from cloudindex.indexing import commit, summary
from cloudindex.indexing.plan import Order
from cloudindex.matches import Matches
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import read_options
from cloudindex.readers.sources import named_clouds
from cloudindex.search.collection import Found
from cloudindex.store import manifest as manifests
from cloudindex.store.locate import locate
from cloudindex.store.manifest import Settings

PathLike = str | os.PathLike[str]


class Index:
    """Clouds that can be searched. `build` and `open` make one.

    It shows the state that it opened, and moves on to the latest only through a change of its own.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @property
    def ids(self) -> list[str]:
        """The ids of all clouds."""
        return self._engine.snapshot.public_ids

    @property
    def skipped(self) -> dict[str, str]:
        """The cause for each file that was skipped as broken."""
        return dict(self._engine.snapshot.manifest.skipped)

    def __len__(self) -> int:
        return self._engine.snapshot.count

    def __iter__(self) -> Iterator[str]:
        return iter(self._engine.snapshot.ids)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._engine.snapshot.row_of

    def __getitem__(self, name: str) -> np.ndarray:
        """A copy of a cloud's stored points, normalised, in an order of the index's choosing."""
        snapshot = self._engine.snapshot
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
        snapshot = self._engine.snapshot
        request = make_request(k, exact, candidates, samples, rerank, direction, reduction, seed, self._engine.threads)
        question = Question(snapshot.query(query))
        (found,) = self._engine.answer_all(snapshot, [question], snapshot.select(among, exclude), request)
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
        snapshot = self._engine.snapshot
        request = make_request(k, exact, candidates, samples, rerank, direction, reduction, seed, self._engine.threads)
        clouds = named_clouds(queries, "queries", snapshot.read_options())
        questions = (Question(snapshot.fit(points, f"query {name!r}")) for name, points in clouds)
        answers = self._engine.answer_all(snapshot, questions, snapshot.select(among, exclude), request)
        return [_matches(snapshot, found) for found in answers]

    def duplicates(self, threshold: float, other: Any = None) -> Duplicates:
        """Every pair of stored clouds within `threshold`, nearest first, as (id, id, distance). None is missed.

        With `other`, an Index or anything that `search_many` takes, the pairs are of a stored cloud
        and one of those: the leaks between two splits.
        """
        return self._engine.duplicates(threshold, snapshot_of(other) if isinstance(other, Index) else other)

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
        engine, known = self._engine, self._engine.snapshot
        settings = known.manifest.settings
        options = read_options(
            settings.mesh_points if mesh_points is None else mesh_points,
            settings.columns if columns is None else columns,
            settings.seed,
        )
        options = dataclasses.replace(options, dimension=known.manifest.dimension)
        with reporter(progress, "Adding") as tell:
            order = _order(source, settings, options, include, exclude, strict, engine.threads, engine.executor, tell)
            engine.snapshot, intake = commit.add(known, order, flag("replace", replace))
        engine.taken = summary.summarise(engine.snapshot, intake)

    def remove(self, ids: Any) -> None:
        """Remove one id or several, in one commit. If one is unknown, none is removed."""
        self._engine.snapshot = commit.remove(self._engine.snapshot, strings("ids", ids), self._engine.threads)

    def compact(self) -> None:
        """Give back the space of removed clouds, and join small segments, in one commit."""
        self._engine.compact()

    def verify(self) -> None:
        """Check every byte of the last commit. Damage raises a CloudIndexError that names the clouds affected."""
        verify(self._engine.snapshot.place, self._engine.threads)

    def __reduce__(self) -> tuple[Any, ...]:
        snapshot = self._engine.snapshot
        state = manifests.encode(dataclasses.replace(snapshot.manifest, skipped={}, retired={}))
        return _reopen, (snapshot.place.name, zlib.compress(state), self._engine.asked_threads)

    def _facts(self) -> str:
        facts = summary.describe(self._engine.snapshot)
        clouds = f"{counted(facts['clouds'], 'cloud')} of {summary.point_range(facts['points'])} points"
        return f"{clouds} in {facts['dimension']}-D, metric {facts['metric']}, normalize {facts['normalize']}"

    def __repr__(self) -> str:
        return f"<Index {plain(self._engine.snapshot.place.name)}: {self._facts()}>"

    def _repr_html_(self) -> str:
        return html_table([f"Index {self._engine.snapshot.place.name}"], [[self._facts()]])


def engine_of(index: Index) -> Engine:
    """The inside of an index, for the rest of the package."""
    return index._engine


def snapshot_of(index: Index) -> Snapshot:
    """The state that an index shows."""
    return index._engine.snapshot


def _matches(snapshot: Snapshot, found: Found) -> Matches:
    return Matches([snapshot.ids[row] for row in found.rows.tolist()], found.distances)


def _reopen(path: str, state: bytes, threads: int | None) -> Index:
    """The pickled state if its segments are still there, and else the latest."""
    place = locate(path)
    pinned = manifests.decode(zlib.decompress(state), path)
    try:
        snapshot = Snapshot(place, dataclasses.replace(pinned, skipped=manifests.read(place)[0].skipped))
    except DamageError:
        snapshot = Snapshot.latest(place)
    return Index(Engine(snapshot, threads, None))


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
        snapshot, intake = commit.create(locate(path), order, flag("overwrite", overwrite))
    engine = Engine(snapshot, threads, executor)
    engine.taken = summary.summarise(snapshot, intake)
    return Index(engine)


def open(path: PathLike, *, threads: int | None = None, executor: Any = None) -> Index:
    """Open the last committed state of an index. Points are mapped, not loaded."""
    return Index(Engine(Snapshot.latest(locate(path)), threads, executor))
