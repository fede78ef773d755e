"""Finds the files of a folder or an archive that may hold clouds, in a fixed order."""

import logging
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cloudindex.base.text import counted, printable
from cloudindex.errors import ArgumentError
from cloudindex.readers.archives.entries import Archive, Entry, archive_suffix, is_split_part, open_archive
from cloudindex.readers.archives.unpacking import cut_short
from cloudindex.readers.archives.zips import Zip
from cloudindex.readers.base import File, Malformed, check_machine
from cloudindex.readers.files import PICKLES, READERS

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
    keeps_extension: bool = False
    """Whether its id is its whole name, since another file has the shorter one."""

    @property
    def id(self) -> str:
        return self.name if self.keeps_extension else split_extension(self.name)[0]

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
    if HIDDEN.search(name):
        return "hidden"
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
        if archive_suffix(root.name) or is_split_part(root.name):
            return walk_archives(root.parent, [file], in_folders=False)
        return Listing(root.parent, [file], walked=False)
    listing = Listing(root)
    real_root = root.resolve()
    seen = set[Path]()
    waiting = [""]
    while waiting:
        prefix = waiting.pop()
        try:
            with os.scandir(root / prefix) as scan:
                entries = sorted(scan, key=lambda entry: entry.name, reverse=True)
        except OSError as error:
            check_machine(error, root / prefix)
            listing.unreadable[prefix] = f"{root / prefix} cannot be listed: {error.strerror}. Check its permissions."
            continue
        for entry in entries:
            name = prefix + entry.name
            hidden = HIDDEN.match(entry.name)
            reason = _reason_to_pass(entry.name)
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
                elif not hidden and (archive_suffix(name) or is_split_part(name)):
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
    for file in archives:
        try:
            archive = open_archive(root / file.name)
            _list_archive(listing, file, archive, _folder_of(file, archive) if in_folders else "")
        except (Malformed, OSError) as error:
            check_machine(error, root / file.name)
            listing.unreadable[file.name] = f"{root / file.name} cannot be read: {error}"
    return listing


def _folder_of(file: FileEntry, archive: Archive) -> str:
    """The folder of an archive's own name, or the one above if the archive brings that folder itself."""
    folder = file.name[: -len(archive_suffix(file.name))] + "/"
    top = folder[:-1].rpartition("/")[2] + "/"
    if all(name.startswith(top) or HIDDEN.search(name) for name in archive.members):
        return folder.removesuffix(top)
    return folder


def _list_archive(listing: Listing, file: FileEntry, archive: Archive, folder: str) -> None:
    path = listing.root / file.name
    broken = {name: error for name, error in archive.broken.items() if not _reason_to_pass(name)}
    files = []
    for name, member in archive.members.items():
        if reason := _reason_to_pass(name):
            try:
                if isinstance(archive.packed, Zip):  # Damage may have changed the name. A tar's have checksums.
                    archive.packed.stored(member)
                listing.passed_over[folder + name] = reason
            except Malformed as error:
                broken[name] = error
        else:
            files.append(FileEntry(folder + name, member.size, file.changed, file.name, name))
    listing.files += sorted(files, key=lambda one: archive.members[one.member].offset if one.in_stream else one.name)
    for name in sorted(archive.links):
        listing.passed_over[folder + name] = "symbolic links in an archive; unpack it to follow them"
    for name, fault in broken.items():
        listing.unreadable[folder + name] = f"{path / name} cannot be read: {fault}"
    if not (isinstance(archive.packed, Zip) or archive.packed.has_end_marker):
        fault = cut_short("it has no end marker, so files after its last one may be missing")
        listing.unreadable[file.name] = f"{path} cannot be read in full: {fault}"
    if repeated := sorted({name for name in archive.replaced if not _reason_to_pass(name)}):
        logging.getLogger("cloudindex").warning(
            "%s holds %s more than once, such as %s. The last copy is taken, as when it is unpacked.",
            printable(str(path)),
            counted(len(repeated), "name"),
            printable(repeated[0]),
        )
