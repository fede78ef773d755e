"""Decides from a sample which files of a source hold its clouds, and their dimension."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from cloudindex.base.flags import option
from cloudindex.errors import MissingExtraError, ReadError
from cloudindex.readers.base import Cloud, ReadOptions
from cloudindex.readers.files import SECONDARY, SideFileError, read_file
from cloudindex.readers.folders.filters import Filter
from cloudindex.readers.folders.patterns import patterns_of
from cloudindex.readers.folders.side_files import MATRICES, MATRIX_BYTES, POINT_TABLES, TABLES, Role, role_by_name
from cloudindex.readers.folders.walk import FileEntry, Listing, split_extension, walk, walk_archives
from cloudindex.readers.formats.step.solid import STEP
from cloudindex.readers.siblings import judge_siblings
from cloudindex.readers.side_data import Candidate, Finding

SAMPLED = 15
SAMPLED_A_GROUP = 3
LARGE = 1 << 22
UNREAD = 1 << 26  # Bytes from which a sample is smaller, and from which a scan is taken on trust.
SPATIAL_FORMATS = (".las", ".laz", ".e57", ".ptx", ".ply", ".pcd", ".obj", ".off", ".stl", ".glb")
NOTABLE_SHARE = 0.1  # The share of files of another dimension that is worth a word.


class Sample(NamedTuple):
    """What a file's first cloud is like. Without one, its dimension is 0."""

    dimension: int = 0
    rows: int = 0
    key: str = ""
    notes: tuple[str, ...] = ()
    error: Exception | None = None


@dataclass
class Survey:
    """The files to read, and what is known of them."""

    listing: Listing
    options: ReadOptions
    dimension: int = 3
    samples: dict[str, Sample] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def sample(self, file: FileEntry) -> Sample:
        """Read a file's first cloud, once."""
        if file.name not in self.samples:
            self.samples[file.name] = self._read(file)
        return self.samples[file.name]

    def _read(self, file: FileEntry) -> Sample:
        if file.size > UNREAD and self.options.columns is None and file.name.lower().endswith(SPATIAL_FORMATS):
            return Sample(3, file.size // 32)
        try:
            with closing(read_file(file.fetch(self.listing.root), self.options, lambda key, error: None)) as items:
                for item in items:
                    return Sample(item.points.shape[1], len(item.points), item.key, item.notes)
        except (ReadError, MissingExtraError) as error:
            return Sample(error=error)
        return Sample()

    def first_cloud(self, file: FileEntry, options: ReadOptions) -> Cloud | None:
        """A file's first cloud, if it can be read."""
        try:
            with closing(read_file(file.fetch(self.listing.root), options)) as clouds:
                return next(clouds, None)
        except (ReadError, MissingExtraError):
            return None

    def pass_over(self, reasons: dict[str, str]) -> None:
        """Take some files off the list."""
        self.listing.files = [file for file in self.listing.files if file.name not in reasons]
        self.listing.passed_over |= reasons


def survey(
    source: str | os.PathLike[str], options: ReadOptions, include: Sequence[str] = (), exclude: Sequence[str] = ()
) -> Survey:
    """List a folder, an archive or a file. A folder with no other clouds is read through its archives."""
    listing = walk(source)
    found, chosen = _survey(listing, options, include, exclude)
    if listing.archives and not any(own.dimension for name, own in found.samples.items() if not _is_step(name)):
        inner = walk_archives(listing.root, listing.archives, in_folders=True)
        inner.files = listing.files + inner.files
        inner.passed_over = listing.passed_over | inner.passed_over
        inner.unreadable = listing.unreadable | inner.unreadable
        found, chosen = _survey(inner, options, include, exclude)
    else:
        reason = "archives beside other clouds; give one as the source to read it"
        listing.passed_over |= {archive.name: reason for archive in listing.archives}
    chosen.warn_of_unmatched(f"the paths of {os.fspath(source)}")
    return found


def _survey(
    listing: Listing, options: ReadOptions, include: Sequence[str], exclude: Sequence[str]
) -> tuple[Survey, Filter]:
    found = Survey(listing, replace(options, walking=listing.walked))
    chosen = _apply_filter(found, include, exclude) if listing.walked else Filter((), (), None)
    # 0.2.0 passed STEP files over, so they have no say in what becomes of the others.
    order = {file.name: place for place, file in enumerate(listing.files)}
    steps = [file for file in listing.files if _is_step(file.name)]
    listing.files = [file for file in listing.files if not _is_step(file.name)]
    if listing.walked:
        _pass_companions(found)
        _pass_side_data(found, include)
        _pass_siblings(found, include)
    _choose_dimension(found, [file for file in listing.files if not _is_secondary(file)])
    if any(sample.dimension for sample in found.samples.values()):
        listing.files = [file._replace(optional=True) if _is_secondary(file) else file for file in listing.files]
    else:
        _choose_dimension(found, list(filter(_is_secondary, listing.files)))
    if any(sample.dimension for sample in found.samples.values()):
        steps = [file._replace(optional=True) for file in steps]
    elif steps:
        _choose_dimension(found, steps)
    listing.files = sorted(listing.files + steps, key=lambda file: order[file.name])
    _settle_clashes(found)
    return found, chosen


def _is_step(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(STEP)


def _is_secondary(file: FileEntry) -> bool:
    return file.name.lower().endswith(SECONDARY + STEP)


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
            file.name: f"left out by {option('include')} or {option('exclude')}"
            for file in listing.files
            if file.name in left
        }
    )
    # A folder that cannot be listed may hold what is wanted.
    listing.unreadable = {
        path: cause for path, cause in listing.unreadable.items() if path not in left or path[-1:] in "/"
    }
    return chosen


def _pass_companions(found: Survey) -> None:
    """The buffers of glTF files, and ScanNet's meshes that repeat another with labels."""
    names = {file.name for file in found.listing.files}
    reasons = {}
    scenes = tuple({"".join(name.rpartition("/")[:2]) for name in names if name.lower().endswith(".gltf")})
    for name in names:
        if (
            name.lower().endswith(".bin")
            and found.options.columns is None
            and name.startswith(scenes)
            and "velodyne" not in name
        ):
            reasons[name] = f"buffers of .gltf files; set {option('columns')} to read them as raw scans"
        elif name.endswith(".labels.ply") and name.replace(".labels.ply", ".ply") in names:
            reasons[name] = f"labelled copies of other meshes; {option('exclude')} those to take them"
    found.pass_over(reasons)


def _spread(files: list[FileEntry], count: int) -> list[FileEntry]:
    """A few of the files, from all over the list, and small ones if there are any."""
    small = [file for file in files if file.size <= LARGE]
    files, count = (small, count) if small else (files, min(count, SAMPLED_A_GROUP))
    return files[:count] if files and files[0].in_stream else files[:: max(len(files) // count, 1)][:count]


def _pass_side_data(found: Survey, include: Sequence[str]) -> None:
    groups: dict[tuple[Role, str, bool], list[FileEntry]] = defaultdict(list)
    has_large = any(file.size >= MATRIX_BYTES for file in found.listing.files)
    for file in found.listing.files:
        named = role_by_name(file)
        if (
            named
            and (has_large or named[0] is not MATRICES)
            and not any(named[1] and named[1] in glob.lower() for glob in include)
        ):
            groups[named].append(file)
    reasons: dict[str, str] = {}
    for (role, word, of_folder), files in groups.items():
        fits = role.in_folder if of_folder and role.in_folder else role.fits
        verdicts = [_fits(found, file, fits) for file in _spread(files, 5)]
        if False not in verdicts and (True in verdicts or role.irregular):
            side = files
        else:
            side = [file for file in files if True in verdicts and _fits(found, file, fits)]
        remedy = f"{option('include')} '*{word}*' takes them" if word else "a folder of their own takes them"
        reasons |= {file.name: f"{role.name}, by their {'name and ' * bool(word)}values; {remedy}" for file in side}
    rest = [file for file in found.listing.files if file.name not in reasons]
    # With nothing else there, they must be what is meant.
    if reasons and any(not isinstance(found.sample(file).error, SideFileError) for file in rest):
        found.pass_over(reasons)
        if faces := [name for name in reasons if re.search("faces|triangles", name.rpartition("/")[2].lower())]:
            found.doubts.append(
                f"{faces[0]} and any like it hold faces, which are not applied to another file's vertices. "
                "To sample the mesh, save both arrays in one .npz file."
            )


def _fits(found: Survey, file: FileEntry, test: Callable[[np.ndarray], bool]) -> bool | None:
    """Whether all columns of a file pass a test, or None if it is no table."""
    is_raw = file.name.lower().endswith(".bin")
    cloud = found.first_cloud(file, found.options if is_raw else replace(found.options, columns="all"))
    return None if cloud is None or (is_raw and "voxels/" in file.name) else test(cloud.points)


def _pass_siblings(found: Survey, include: Sequence[str]) -> None:
    """Side data under any name, which the files of the same stem give away."""
    files = {file.name: file for file in found.listing.files}
    tables = [name for name in files if split_extension(name.lower())[1].removesuffix(".gz") in TABLES + POINT_TABLES]

    def look(name: str) -> Candidate | None:
        file = files[name]
        cloud = found.first_cloud(file, found.options) if file.size <= UNREAD else None
        if cloud is None and file.size <= UNREAD and not name.lower().endswith(".bin"):
            cloud = found.first_cloud(file, replace(found.options, columns=None))
        return cloud and Candidate("", cloud.points.shape, cloud.points)

    findings = judge_siblings({name: file.id for name, file in files.items()}, look, tables) if tables else {}
    by_word = defaultdict[tuple[str, Finding], list[str]](list)
    for name, (word, finding) in findings.items():
        if not any(word.lower() in glob.lower() for glob in include):
            by_word[word, finding].append(name)
    for (word, finding), names in by_word.items():
        subject = names[0] + f" and {len(names) - 1:,} more like it" * (len(names) > 1)
        glob = word if word in names[0].split("/")[:-1] else f"*{word}*"
        if finding.is_side:
            remedy = f"{option('include')} {glob!r} takes them"
            found.pass_over(dict.fromkeys(names, f"{finding.looks_like}, by their values; {remedy}"))
            found.doubts.append(f"Left out {subject} as {finding.looks_like}, by their values; {remedy}.")
        else:
            found.doubts.append(
                f"Took {subject}, whose values look like {finding.looks_like}. If so, "
                f"{option('exclude')} {glob!r} leaves them out."
            )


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
    for pattern, own in drawn.items():
        for sample in filter(lambda sample: sample.dimension, map(found.sample, own)):
            votes[sample.dimension] += 1000 * len(groups[pattern]) // len(own)
            rows[sample.dimension].append(sample.rows)
    if found.options.dimension or not votes:
        found.dimension = found.options.dimension or found.dimension
        return
    ranked = sorted(votes, key=lambda dimension: (votes[dimension], dimension == 3), reverse=True)
    ranked = [
        dimension for dimension in ranked if votes[dimension] >= NOTABLE_SHARE * votes.total() or dimension == ranked[0]
    ]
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
    """A file of a secondary format gives way to any other whose ids might meet its own. CAD takes a longer id."""
    files = found.listing.files
    if not any(map(_is_secondary, files)):
        return
    holders = defaultdict[str, list[FileEntry]](list)

    def is_taken(name: str) -> bool:
        folders = [name[:at] for at, letter in enumerate(name) if letter == "/"]
        stacks = [other for folder in folders for other in holders.get(folder, []) if found.sample(other).key]
        return any(
            other.name.lower().endswith(SPATIAL_FORMATS + STEP) or found.sample(other).dimension
            for other in holders[name] + stacks
        )

    reasons, renamed = {}, {}
    for file in sorted(files, key=lambda file: (_is_step(file.name), _is_secondary(file))):
        if not (_is_secondary(file) and is_taken(file.id)):
            holders[file.id].append(file)
        elif _is_step(file.name) or file.name.lower().endswith(".3mf"):
            renamed[file.name] = file._replace(keeps_extension=True)
        else:
            reasons[file.name] = f"another file gives the same id; {option('exclude')} that one to take them"
    reasons |= {
        name: f"other files give the same ids; {option('exclude')} those to take them"
        for name in renamed
        if is_taken(name)
    }
    found.listing.files = [renamed.get(file.name, file) for file in files]
    found.pass_over(reasons)
