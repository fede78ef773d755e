"""Finds the files of a folder or an archive that may hold clouds, in a fixed order."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cloudindex.errors import ArgumentError
from cloudindex.readers.archives import Entry, archive_suffix, open_archive
from cloudindex.readers.base import File, Malformed
from cloudindex.readers.files import PICKLES, READERS

SIDE_NAME = re.compile(r"(readme|licen[cs]e|copying|changelog|requirements|cmakelists)([._-].*)?\.txt", re.IGNORECASE)
HIDDEN = re.compile(r"(^|/)(\.|__MACOSX(/|$))")


def split_extension(name: str) -> tuple[str, str]:
    """A name's stem, and its extension with any .gz after it."""
    stem, extension = os.path.splitext(name[:-3] if name.lower().endswith(".gz") else name)
    return stem, extension + name[len(stem + extension) :]


class FileEntry(NamedTuple):
    """A file that may hold clouds: its path under the root, and what tells whether it has changed."""

    name: str
    size: int
    changed: int
    archive: str = ""
    """The archive that holds it, if any, and its own name in there."""
    member: str = ""
    optional: bool = False
    """Whether it is of a secondary format beside other clouds, and so never stops a build."""

    @property
    def id(self) -> str:
        return split_extension(self.name)[0]

    @property
    def in_stream(self) -> bool:
        """Whether it is in a compressed tar, whose files must be fetched in order."""
        return archive_suffix(self.archive) not in ("", ".zip", ".tar")

    def id_of(self, key: str) -> str:
        """The id of one of its clouds, which has a key if the file is a stack."""
        return f"{self.id}/{key}" if key else self.id

    def fetch(self, root: Path) -> File:
        """The file, ready to be read on any thread."""
        if not self.archive:
            return File(root / self.name)
        file = Entry(root / self.archive, self.member)
        if self.in_stream:
            with suppress(Malformed, OSError):  # Its reader meets the same error, and reports it.
                file.contents()
        return file


@dataclass
class Listing:
    """What a walk found. Files are named by their path under the root."""

    root: Path
    files: list[FileEntry] = field(default_factory=list)
    archives: list[FileEntry] = field(default_factory=list)
    passed_over: dict[str, str] = field(default_factory=dict)
    """The reason for each."""
    unreadable: dict[str, str] = field(default_factory=dict)
    walked: bool = True
    """Whether the source was a folder or an archive, and not one file."""


def _reason_to_pass(name: str) -> str:
    """Why a file's name alone rules it out, or nothing."""
    extension = split_extension(name)[1].lower()
    if HIDDEN.search(name) or SIDE_NAME.fullmatch(name.rpartition("/")[2]):
        return "hidden, or a README"
    if extension in PICKLES:
        return "pickles, which are never loaded; give one to read_cloud to see how to hand them over"
    return "" if extension.removesuffix(".gz") in READERS else "not a format of clouds"


def _listed(name: str, status: os.stat_result) -> FileEntry:
    # A copy can keep the modification time, but not the inode's.
    return FileEntry(name, status.st_size, max(status.st_mtime_ns, status.st_ctime_ns))


def walk(source: str | os.PathLike[str]) -> Listing:
    """The files under a folder or in an archive, or one file by itself."""
    root = Path(os.path.abspath(os.path.expanduser(source)))
    if not os.fspath(source) or not os.path.exists(root):
        raise ArgumentError(f"{os.fspath(source)!r} does not exist. Give a folder of clouds, or a file.")
    if not root.is_dir():
        file = _listed(root.name, root.stat())
        if archive_suffix(root.name):
            return walk_archives(root.parent, [file], in_folders=False)
        return Listing(root.parent, [file], walked=False)
    listing, real_root = Listing(root), root.resolve()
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
            name, hidden, reason = prefix + entry.name, HIDDEN.match(entry.name), _reason_to_pass(entry.name)
            try:
                if not hidden and entry.is_dir():
                    real = Path(entry.path).resolve()
                    # A link into the tree, or up to above it, leads only to what the walk meets anyway.
                    loops = entry.is_symlink() and (real.is_relative_to(real_root) or real_root.is_relative_to(real))
                    if not loops and real not in seen and not (real / "zarr.json").exists():
                        seen.add(real)
                        waiting.append(f"{name}/")
                elif not reason:
                    listing.files.append(_listed(name, entry.stat()))
                elif not hidden and archive_suffix(name):
                    listing.archives.append(_listed(name, entry.stat()))
                else:
                    listing.passed_over[name] = reason
            except OSError as error:
                if not reason:
                    listing.unreadable[name] = (
                        f"{entry.path} cannot be read: {error.strerror}. Repair or remove the link."
                    )
    listing.files.sort()
    listing.archives.sort()
    return listing


def walk_archives(root: Path, archives: list[FileEntry], in_folders: bool) -> Listing:
    """The entries of some archives. With `in_folders`, each counts as unpacked into a folder of its own name."""
    listing = Listing(root)
    for archive in archives:
        try:
            entries = open_archive(root / archive.name).entries
        except (Malformed, OSError) as error:
            listing.unreadable[archive.name] = f"{root / archive.name} cannot be read: {error}"
            continue
        folder = archive.name[: -len(archive_suffix(archive.name))] + "/" if in_folders else ""
        top = folder[:-1].rpartition("/")[2] + "/"
        if all(member.startswith(top) or HIDDEN.search(member) for member in entries):  # It brings that folder itself.
            folder = folder.removesuffix(top)
        files = []
        for member, (size, _) in entries.items():
            if reason := _reason_to_pass(member):
                listing.passed_over[folder + member] = reason
            else:
                files.append(FileEntry(folder + member, size, archive.changed, archive.name, member))
        listing.files += sorted(files, key=lambda file: entries[file.member][1] if file.in_stream else file.name)
    return listing
