"""The public calls that list and change the clouds of an index."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.flags import option
from cloudindex.base.options import (
    check_flag,
    check_integer,
    check_strings,
    is_path,
)
from cloudindex.base.progress import Progress, no_progress, progress_callback
from cloudindex.base.types import (
    Clouds,
    ColumnsLike,
    PathLike,
    ProgressLike,
    Strings,
)
from cloudindex.collection.selection import unknown_id
from cloudindex.collection.snapshot import Snapshot
from cloudindex.collection.sources import StoredClouds, as_source
from cloudindex.collection.take import take
from cloudindex.collection.verify import verify
from cloudindex.errors import ArgumentError, OptionError
from cloudindex.indexing import commit, summary
from cloudindex.indexing.plan import BuildOptions
from cloudindex.indexing.runner import Runner
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import read_options
from cloudindex.readers.sources import with_labels
from cloudindex.store.manifest import Settings


@dataclasses.dataclass(frozen=True, repr=False)
class Changes:
    """What `Index.sync` did, or would do. It is false if that is nothing.

    Attributes
    ----------
    added, replaced, removed : list of str
        Sorted ids. A cloud counts as replaced only if its points differ.
    """

    added: list[str]
    replaced: list[str]
    removed: list[str]

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def __repr__(self) -> str:
        return ", ".join(f"{len(ids):,} {what}" for what, ids in vars(self).items())


class Contents:
    """The part of `Index` that needs no search."""

    def __init__(self, snapshot: Snapshot, runner: Runner, threads: int | None) -> None:
        # A change puts a new snapshot in the place of the old, so a call that may overlap one reads it once.
        self._snapshot = snapshot
        self._runner = runner
        self._asked_threads = threads
        self._summary: dict[str, Any] = {}

    @property
    def ids(self) -> list[str]:
        """The ids of all clouds, in a new list."""
        return list(self._snapshot.ids)

    @property
    def skipped(self) -> dict[str, str]:
        """The cause for each file that was skipped as broken."""
        return dict(self._snapshot.manifest.skipped)

    @property
    def metric(self) -> str:
        """The distance between two points, as the index was built."""
        return self._snapshot.manifest.settings.metric

    @property
    def normalize(self) -> str:
        """What is done to each cloud and query, as the index was built."""
        return self._snapshot.manifest.settings.normalize

    @property
    def dimension(self) -> int:
        """That of the points."""
        return self._snapshot.manifest.dimension

    def __len__(self) -> int:
        return self._snapshot.count

    def __iter__(self) -> Iterator[str]:
        return iter(self._snapshot.ids)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._snapshot.row_of

    def __getitem__(self, name: str) -> np.ndarray:
        """A copy of a cloud's stored points, normalised. They are in spatial order, so a slice is a corner."""
        snapshot = self._snapshot
        return snapshot.points(_row_of(snapshot, name))

    def path_of(self, id: str) -> Path | None:
        """Give the file that a cloud came from.

        Parameters
        ----------
        id : str
            A stored cloud.

        Returns
        -------
        Path or None
            The file, or the archive that holds it, which may have changed since. None if the cloud was given as an
            object, or was stored by a release before 0.4 and has not been synced.

        Raises
        ------
        CloudIndexError
            If the id is unknown (also a KeyError).

        Examples
        --------
        >>> import tempfile, numpy as np, cloudindex
        >>> np.save(f"{(folder := tempfile.mkdtemp())}/a.npy", np.eye(3))
        >>> cloudindex.build(folder, tempfile.mkdtemp()).path_of("a").name
        'a.npy'
        """
        snapshot = self._snapshot
        _row_of(snapshot, id)
        return snapshot.origins.path_of(id)

    def take(self, ids: ArrayLike, points: int | None = None, *, seed: int = 0) -> np.ndarray:
        """Give the points of several clouds as one array.

        Parameters
        ----------
        ids : array-like of str, of any shape
            Such as the `ids` of `Results`.
        points : int, optional
            How many to draw from each cloud, evenly over it and in a random order. None is drawn twice before all have
            been drawn once. Without it each cloud comes as from `index[id]`, and their counts must agree.
        seed : int
            With the id, it fixes which points are drawn.

        Returns
        -------
        array of shape (*ids.shape, points, d)
            As stored, so normalised if the index is. It is float32, unless a cloud needs float64.

        Raises
        ------
        CloudIndexError
            If an id is unknown (also a KeyError), or if an argument is wrong or the counts differ (also a ValueError).

        Examples
        --------
        >>> import tempfile, cloudindex
        >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4], [3, 5]]}, tempfile.mkdtemp())
        >>> index.take([["a", "b"], ["b", "b"]], points=8).shape
        (2, 2, 8, 2)
        """
        count = None if points is None else check_integer("points", points, most=MAX_POINTS)
        return take(self._snapshot, ids, count, check_integer("seed", seed, 0))

    def add(
        self,
        source: Clouds,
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
        source : path, iterable, mapping, array or Index
            As in `build`. Clouds without ids are numbered on from the size of the index, or from its highest number.
            Those of another index come as they are stored there, and take this one's metric and normalisation.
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
            build_options = check_build_options(
                source, settings, options, include, exclude, strict, self._runner, report_progress
            )
            self._snapshot, written = commit.add(known, build_options, check_flag("replace", replace))
        self._summary = summary.summarise(self._snapshot, written)

    def sync(
        self,
        source: PathLike | None = None,
        *,
        dry_run: bool = False,
        strict: bool = False,
        progress: ProgressLike | None = None,
    ) -> Changes:
        """Bring the index up to date with the folders, archives and files that it was read from, in one commit.

        Their clouds are then what a fresh build would give, and clouds from elsewhere stay. Only new and changed files
        are parsed. One that cannot be read keeps its clouds, gets a warning, and is tried again next time.

        Parameters
        ----------
        source : path, optional
            One source, or the place that it has moved to. By default all. An index of a release before 0.4 needs it.
        dry_run : bool
            Only say what would change.
        strict : bool
            Stop at a file that cannot be read.
        progress : bool or callable, optional
            True for a bar on stderr, or a function of (done, total).

        Returns
        -------
        Changes
            The ids that were added, replaced and removed.

        Raises
        ------
        CloudIndexError
            If a source is missing, empty or unknown (also a ValueError), or as in `build`. The index is then unchanged.

        Examples
        --------
        >>> import tempfile, numpy as np, cloudindex
        >>> np.save(f"{(folder := tempfile.mkdtemp())}/a.npy", np.eye(3))
        >>> index = cloudindex.build(folder, tempfile.mkdtemp())
        >>> np.save(f"{folder}/b.npy", -np.eye(3))
        >>> index.sync()
        1 added, 0 replaced, 0 removed
        """
        from cloudindex.indexing.sync import sync  # Late, which spares a new process a few milliseconds.

        if source is not None and (not is_path(source) or "\0" in str(source)):
            raise ArgumentError(f"source is {source!r:.80}. Give sync the path of a folder, an archive or a file.")
        known, dry_run, strict = self._snapshot, check_flag("dry_run", dry_run), check_flag("strict", strict)
        with progress_callback(progress, "Syncing") as report_progress:
            options = BuildOptions(
                source, known.manifest.settings, known.read_options(), [], [], strict, self._runner, report_progress
            )
            self._snapshot, *ids = sync(known, options, dry_run)
        return Changes(*ids)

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


def _row_of(snapshot: Snapshot, name: Any) -> int:
    if not isinstance(name, str) or name not in snapshot.row_of:
        raise unknown_id(snapshot.storage.name, name)
    return snapshot.row_of[name]


def compact_index(index: Contents, progress: Progress) -> None:
    """`Index.compact`, with progress."""
    index._snapshot = commit.compact(index._snapshot, index._runner.threads, progress)


def check_build_options(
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
    source = as_source(with_labels(source), settings.normalize)
    if isinstance(source, StoredClouds) and options.columns is not None and not options.remembered:
        raise OptionError(f"The source is an index, whose clouds come as they are. Leave out {option('columns')}.")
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
