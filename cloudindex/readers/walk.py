"""Finds the cloud files of a folder, in a fixed order."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cloudindex.errors import ArgumentError
from cloudindex.readers.files import READERS
from cloudindex.readers.filters import Filter

SIDE_NAME = re.compile(r"(readme|licen[cs]e|copying|changelog|requirements|cmakelists)([._-].*)?\.txt", re.IGNORECASE)


class FileEntry(NamedTuple):
    """A file that may hold clouds: its path under the root, and what tells whether it has changed."""

    name: str
    size: int
    changed: int

    @property
    def id(self) -> str:
        return self.name.rpartition(".")[0]

    def id_of(self, key: str) -> str:
        """The id of one of its clouds, which has a key if the file is a stack."""
        return f"{self.id}/{key}" if key else self.id


@dataclass
class Listing:
    """What a walk found."""

    root: Path
    files: list[FileEntry] = field(default_factory=list)
    passed_over: int = 0
    unreadable: dict[str, str] = field(default_factory=dict)
    walked: bool = True
    """Whether the source was a folder, and not one file."""


def _listed(name: str, status: os.stat_result) -> FileEntry:
    # A copy can keep the modification time, but not the inode's.
    return FileEntry(name, status.st_size, max(status.st_mtime_ns, status.st_ctime_ns))


def walk(source: str | os.PathLike[str], include: Sequence[str] = (), exclude: Sequence[str] = ()) -> Listing:
    """The files under a folder, or one file by itself."""
    root = Path(os.path.abspath(os.path.expanduser(source)))
    if not os.fspath(source) or not os.path.exists(root):
        raise ArgumentError(f"{os.fspath(source)!r} does not exist. Give a folder of clouds, or a file.")
    if not root.is_dir():
        return Listing(root.parent, [_listed(root.name, root.stat())], walked=False)
    listing = Listing(root)
    real_root = root.resolve()
    seen, waiting = set[Path](), [""]
    while waiting:
        prefix = waiting.pop()
        try:
            with os.scandir(root / prefix) as scan:
                entries = sorted(scan, key=lambda entry: entry.name, reverse=True)
        except OSError as error:
            listing.unreadable[prefix] = f"{root / prefix} cannot be listed: {error.strerror}. Check its permissions."
            continue
        for entry in entries:
            name, suffix = prefix + entry.name, os.path.splitext(entry.name)[1]
            hidden = entry.name.startswith(".") or entry.name == "__MACOSX"
            known = suffix.lower() in READERS and not SIDE_NAME.fullmatch(entry.name)
            try:
                if not hidden and entry.is_dir():
                    real = Path(entry.path).resolve()
                    # A link into the tree, or up to above it, leads only to what the walk meets anyway.
                    loops = entry.is_symlink() and (real.is_relative_to(real_root) or real_root.is_relative_to(real))
                    if not loops and real not in seen and not (real / "zarr.json").exists():
                        seen.add(real)
                        waiting.append(f"{name}/")
                elif known and not hidden:
                    listing.files.append(_listed(name, entry.stat()))
                else:
                    listing.passed_over += 1
            except OSError as error:
                if known:
                    listing.unreadable[name] = (
                        f"{entry.path} cannot be read: {error.strerror}. Repair or remove the link."
                    )
    listing.files.sort()
    if include or exclude:
        _apply_filter(listing, include, exclude)
    return listing


def _apply_filter(listing: Listing, include: Sequence[str], exclude: Sequence[str]) -> None:
    def names_of(path: str) -> tuple[str, str]:
        return path, os.path.splitext(path)[0]

    paths = [*(file.name for file in listing.files), *listing.unreadable]
    chosen = Filter(include, exclude, [name for path in paths for name in names_of(path)])
    taken = [file for file in listing.files if chosen.lets_in(*names_of(file.name))]
    listing.passed_over, listing.files = listing.passed_over + len(listing.files) - len(taken), taken
    # A folder that cannot be listed may hold what is wanted.
    listing.unreadable = {
        path: cause for path, cause in listing.unreadable.items() if chosen.lets_in(*names_of(path)) or path[-1:] in "/"
    }
    chosen.warn_of_unmatched()
