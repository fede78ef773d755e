"""Lists the files of a source that may hold clouds, gives them ids, and finds their dimension from a sample."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from cloudindex.base.flags import option
from cloudindex.readers.base import Cloud, ReadOptions
from cloudindex.readers.files import SECONDARY
from cloudindex.readers.folders.filters import Filter
from cloudindex.readers.folders.patterns import patterns_of
from cloudindex.readers.folders.reading import clouds_of
from cloudindex.readers.folders.tally import Tally
from cloudindex.readers.folders.walk import FileEntry, Listing, split_extension, walk, walk_archives
from cloudindex.readers.formats.raw import known_width
from cloudindex.readers.formats.step.solid import STEP
from cloudindex.readers.side_data import LIST, listed_words

SAMPLED = 15
SAMPLED_A_GROUP = 3
LARGE = 1 << 22
UNREAD = 1 << 26  # Bytes from which a sample is smaller, and from which a scan is taken on trust.
SPATIAL_FORMATS = (".las", ".laz", ".e57", ".ptx", ".ply", ".pcd", ".obj", ".off", ".stl", ".glb")
UNWANTED = "left out by"
LABELLED = ".labels.ply"  # As in ScanNet.
NOTABLE_SHARE = 0.1  # The share of files of another dimension that is worth a word.


class Sample(NamedTuple):
    """What a file's first cloud is like. Without one, its dimension is 0."""

    dimension: int = 0
    rows: int = 0
    key: str = ""
    doubt: str = ""
    is_side_data: bool = False


Recall = Callable[[FileEntry], Sample | None]
"""Gives the sample of a file that need not be read for it."""


@dataclass
class Survey:
    """The files to read, and what is known of them."""

    listing: Listing
    options: ReadOptions
    recall: Recall | None = None
    dimension: int = 3
    samples: dict[str, Sample] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def sample(self, file: FileEntry) -> Sample:
        """Read a file's first cloud, once."""
        if file.name not in self.samples:
            self.samples[file.name] = (self.recall and self.recall(file)) or self._read(file)
        return self.samples[file.name]

    def is_trusted(self, file: FileEntry) -> bool:
        """Whether it is a scan so large that it is taken for 3-D without a look."""
        return file.size > UNREAD and self.options.columns is None and file.name.lower().endswith(SPATIAL_FORMATS)

    def _read(self, file: FileEntry) -> Sample:
        if self.is_trusted(file):
            return Sample(3, file.size // 32)
        cloud = self.first_cloud(file, tally := Tally())
        if cloud is None:
            return Sample(is_side_data=bool(tally.side_data))
        return Sample(cloud.points.shape[1], len(cloud.points), cloud.key, tally.doubts.get(file.name, ""))

    def first_cloud(self, file: FileEntry, tally: Tally, dimension: int | None = None) -> Cloud | None:
        """A file's first usable cloud. Why there is none goes to the tally."""
        source = file.fetch(self.listing.root)
        with closing(clouds_of(file._replace(optional=True), source, self.options, tally, dimension)) as clouds:
            return next(clouds, None)

    def has_clouds(self) -> bool:
        """Whether any file that was read had one."""
        return any(sample.dimension for sample in self.samples.values())

    def pass_over(self, reasons: dict[str, str]) -> None:
        """Take some files off the list."""
        self.listing.files = [file for file in self.listing.files if file.name not in reasons]
        self.listing.passed_over |= reasons


def survey(
    source: str | os.PathLike[str],
    options: ReadOptions,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    recall: Recall | None = None,
) -> Survey:
    """List a folder, an archive or a file. A folder with no other clouds is read through its archives."""
    listing = walk(source)
    found, chosen = _survey(listing, options, include, exclude, recall)
    if listing.archives and not any(own.dimension for name, own in found.samples.items() if not _is_step(name)):
        inner = walk_archives(listing.root, listing.archives, in_folders=True)
        inner.files = listing.files + inner.files
        inner.passed_over = listing.passed_over | inner.passed_over
        inner.unreadable = listing.unreadable | inner.unreadable
        inner.stamp = listing.stamp
        found, chosen = _survey(inner, options, include, exclude, recall)
    else:
        reason = "archives beside other clouds; give one as the source to read it"
        listing.passed_over |= {archive.name: reason for archive in listing.archives}
    chosen.warn_of_unmatched(f"the paths of {os.fspath(source)}")
    return found


def _survey(
    listing: Listing, options: ReadOptions, include: Sequence[str], exclude: Sequence[str], recall: Recall | None
) -> tuple[Survey, Filter]:
    asked_for = tuple(word for glob in include for word in listed_words(glob))
    found = Survey(listing, replace(options, walking=listing.walked, asked_for=asked_for), recall)
    chosen = _apply_filter(found, include, exclude) if listing.walked else Filter((), (), None)
    if listing.walked:
        _sort_out_companions(found)
    optional = set[str]()
    for tier in range(3):
        files = [file for file in listing.files if _tier(file) == tier]
        if found.has_clouds():
            optional.update(file.name for file in files)
        else:
            _choose_dimension(found, files)
    if not found.has_clouds() and any(own.is_side_data for own in found.samples.values()):
        # With nothing else there, they must be what is meant.
        found = Survey(listing, replace(found.options, asked_for=tuple(LIST)))
        _choose_dimension(found, listing.files)
    listing.files = [file._replace(optional=True) if file.name in optional else file for file in listing.files]
    _settle_clashes(found)
    return found, chosen


def _is_step(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(STEP)


def _tier(file: FileEntry) -> int:
    """Files give way to those of a lower tier, so that a format that is added to the readers changes no id."""
    return 2 if _is_step(file.name) else int(file.name.lower().endswith(SECONDARY))


def _apply_filter(found: Survey, include: Sequence[str], exclude: Sequence[str]) -> Filter:
    listing = found.listing
    if not (include or exclude):
        return Filter((), (), None)
    names = {file.name: (file.name, file.id, file.archive or file.name) for file in listing.files}
    names |= {path: (path, split_extension(path)[0], path) for path in listing.unreadable}
    chosen = Filter(include, exclude, [name for own in names.values() for name in own])
    left = {path for path, own in names.items() if not chosen.lets_in(*own)}
    for path in listing.passed_over:  # A glob that names only these is no typing error.
        chosen.lets_in(path)
    found.pass_over(
        {
            file.name: f"{UNWANTED} {option('include')} or {option('exclude')}"
            for file in listing.files
            if file.name in left
        }
    )
    # A folder that cannot be listed may hold what is wanted.
    listing.unreadable = {
        path: cause for path, cause in listing.unreadable.items() if path not in left or path[-1:] in "/"
    }
    return chosen


def _sort_out_companions(found: Survey) -> None:
    """Raw files that cannot be read as scans and serve another purpose, and meshes that repeat another with labels."""
    names = {file.name for file in found.listing.files}
    scenes = tuple({"".join(name.rpartition("/")[:2]) for name in names if name.lower().endswith(".gltf")})
    raw = [name for name in names if name.lower().endswith(".bin") and found.options.columns is None]
    found.pass_over(
        {
            name: f"buffers of .gltf files, or labels; set {option('columns')} to read them as raw scans"
            for name in sorted(raw)
            if not known_width(found.listing.root / name) and (name.startswith(scenes) or listed_words(name))
        }
    )
    if copies := [name for name in names if name.endswith(LABELLED) and name.replace(LABELLED, ".ply") in names]:
        found.doubts.append(
            f"Took {min(copies)} and any like it, which may repeat other meshes with labels. If so, "
            f"{option('exclude')} '*{LABELLED}' leaves them out."
        )


def _spread(files: list[FileEntry], count: int) -> list[FileEntry]:
    """A few of the files, from all over the list, and small ones if there are any."""
    small = [file for file in files if file.size <= LARGE]
    files, count = (small, count) if small else (files, min(count, SAMPLED_A_GROUP))
    return files[:count] if files and files[0].in_stream else files[:: max(len(files) // count, 1)][:count]


def _choose_dimension(found: Survey, files: list[FileEntry]) -> None:
    """That of most files, so that one odd file cannot shut out the rest, unless those are tiny beside the others."""
    groups = defaultdict(list)
    patterns = patterns_of([file.name for file in files])
    for file in files:
        groups[patterns[file.name]].append(file)
    drawn = {
        pattern: _spread(own, max(SAMPLED * len(own) // len(files), SAMPLED_A_GROUP)) for pattern, own in groups.items()
    }
    wanted = {file for own in drawn.values() for file in own}
    if not [file for file in files if file in wanted and found.sample(file).dimension]:
        drawn = {"": list(islice((file for file in files if found.sample(file).dimension), 1))}
        groups[""] = files
    votes = Counter[int]()
    rows = defaultdict(list)
    undoubted = {3}
    for pattern, own in drawn.items():
        for sample in filter(lambda sample: sample.dimension, map(found.sample, own)):
            votes[sample.dimension] += 1000 * len(groups[pattern]) // len(own)
            rows[sample.dimension].append(sample.rows)
            undoubted.update([] if sample.doubt else [sample.dimension])
    if found.options.dimension or not votes:
        found.dimension = found.options.dimension or found.dimension
        return
    ranked = sorted(votes, key=lambda dimension: (votes[dimension], dimension == 3), reverse=True)
    ranked = [
        dimension for dimension in ranked if votes[dimension] >= NOTABLE_SHARE * votes.total() or dimension == ranked[0]
    ]
    ranked = [dimension for dimension in ranked if dimension in undoubted] or ranked
    largest = max(ranked, key=lambda dimension: np.median(rows[dimension]))
    tiny = max(rows[ranked[0]]) <= min(64, np.median(rows[largest]) / 8)
    found.dimension = largest if tiny else ranked[0]
    for other in ranked:
        if other != found.dimension:
            found.doubts.append(
                f"About {votes[other] / votes.total():.0%} of the files hold {other}-D points, and the "
                f"{found.dimension}-D ones were chosen. If that is wrong, use {option('include')}, "
                f"{option('exclude')} or {option('columns')}."
            )


def _settle_clashes(found: Survey) -> None:
    """A file of a secondary format keeps its extension if its ids might meet those of another."""
    files = found.listing.files
    if not any(map(_tier, files)):
        return
    holders = defaultdict[str, list[FileEntry]](list)

    def is_taken(name: str) -> bool:
        folders = [name[:at] for at, letter in enumerate(name) if letter == "/"]
        stacks = [other for folder in folders for other in holders.get(folder, []) if found.sample(other).key]
        return any(
            other.name.lower().endswith(SPATIAL_FORMATS + STEP) or found.sample(other).dimension
            for other in holders[name] + stacks
        )

    renamed = {}
    for file in sorted(files, key=_tier):
        if _tier(file) and is_taken(file.id):
            renamed[file.name] = file._replace(keeps_extension=True)
        else:
            holders[file.id].append(file)
    found.listing.files = [renamed.get(file.name, file) for file in files]
    reason = f"other files give the same ids; {option('exclude')} those to take them"
    found.pass_over(dict.fromkeys(filter(is_taken, renamed), reason))
