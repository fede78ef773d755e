"""The public calls that list and change the clouds of an index."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from cloudindex.base.options import (
    check_flag,
    check_strings,
)
from cloudindex.base.progress import Progress, no_progress, progress_callback
from cloudindex.base.types import (
    ColumnsLike,
    ProgressLike,
    Source,
    Strings,
)
from cloudindex.collection.selection import unknown_id
from cloudindex.collection.snapshot import Snapshot
from cloudindex.collection.verify import verify
from cloudindex.indexing import commit, summary
from cloudindex.indexing.plan import BuildOptions
from cloudindex.readers.base import ReadOptions
from cloudindex.readers.files import read_options
from cloudindex.runners.interface import Runner
from cloudindex.store.manifest import Settings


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
            build_options = check_build_options(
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
