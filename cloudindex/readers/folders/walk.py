"""Finds the files of a folder or an archive that may hold clouds, in a fixed order."""

import marshal
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from xxhash import xxh3_128_hexdigest

from cloudindex.base.text import counted, warn
from cloudindex.errors import ArgumentError
from cloudindex.readers.archives.entries import Archive, Entry, archive_suffix, is_split_part, open_archive
from cloudindex.readers.archives.unpacking import cut_short
from cloudindex.readers.archives.zips import Zip
from cloudindex.readers.base import File, Malformed, check_machine
from cloudindex.readers.files import PICKLES, READERS
from cloudindex.readers.folders.digests import time_of

HIDDEN = re.compile(r"(^|/)(\.|__MACOSX(/|$))")


def split_extension(name: str) -> tuple[str, str]:
    """A name's stem, and its extension with any .gz after it."""
    stem = (name[:-3] if name[-3:].lower() == ".gz" else name).rpartition(".")[0]
    if "/" in name[len(stem) :] or not stem.rpartition("/")[2].strip("."):  # It has no extension of its own.
        stem = name[:-3] if name[-3:].lower() == ".gz" else name
    return stem, name[len(stem) :]


class FileEntry(NamedTuple):
    """A file that may hold clouds: its path under the root, and what tells whether it has changed."""

    name: str
    size: int
    changed: int
    archive: str = ""
    """The archive that holds it, if any, and its own name in there."""
    member: str = ""
    keeps_extension: bool = False
    """Whether its id is its whole name, since another file has the shorter one."""
    optional: bool = False
    """Whether it is of a secondary format beside other clouds, and so never stops a build."""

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
            file.hold(self.size)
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
    stamp: str = ""
    """A digest of the names, sizes and times that were found on the disk."""


def _reason_to_pass(name: str) -> str:
    """Why a file's name alone rules it out, or nothing."""
    if HIDDEN.search(name):
        return "hidden"
    extension = split_extension(name)[1].lower()
    if extension in PICKLES:
        return "pickles, which are never loaded; give one to read_cloud to see how to hand them over"
    return "" if extension.removesuffix(".gz") in READERS else "not a format of clouds"


def _listed(name: str, status: os.stat_result) -> FileEntry:
    return FileEntry(name, status.st_size, time_of(status))


def walk(source: str | os.PathLike[str], unpacking: bool = True) -> Listing:
    """The files under a folder or in an archive, or one file by itself. Without `unpacking`, an archive is one file."""
    root = Path(os.path.abspath(os.path.expanduser(source)))
    if not os.fspath(source) or not os.path.exists(root):
        raise ArgumentError(f"{os.fspath(source)!r} does not exist. Give a folder of clouds, or a file.")
    listing = _walk_folder(root) if root.is_dir() else Listing(root.parent, [_listed(root.name, root.stat())])
    listing.walked = listing.root == root
    found = [file[:3] for file in listing.files + listing.archives], sorted([*listing.passed_over, *listing.unreadable])
    if unpacking and not listing.walked and (archive_suffix(root.name) or is_split_part(root.name)):
        listing = walk_archives(root.parent, listing.files, in_folders=False)
    listing.stamp = xxh3_128_hexdigest(marshal.dumps(found, 2))  # The quickest way to bytes. None is ever loaded.
    return listing


def _walk_folder(root: Path) -> Listing:
    """It works on plain strings, since a sync with nothing to do is little more than this."""
    listing = Listing(root)
    real_root = root.resolve()
    seen = set[str]()
    waiting = [("", str(real_root))]
    while waiting:
        prefix, real_folder = waiting.pop()
        try:
            with os.scandir(f"{root}/{prefix}") as scan:
                entries = {entry.name: entry for entry in scan}
        except OSError as error:
            check_machine(error, root / prefix)
            listing.unreadable[prefix] = f"{root / prefix} cannot be listed: {error.strerror}. Check its permissions."
            continue
        for leaf in [] if prefix and "zarr.json" in entries else sorted(entries, reverse=True):
            entry, name = entries[leaf], prefix + leaf
            reason = "" if leaf[0] != "." and leaf[leaf.rfind(".") :] in READERS else _reason_to_pass(leaf)
            try:
                if reason != "hidden" and entry.is_dir():
                    real = os.path.realpath(entry) if entry.is_symlink() else f"{real_folder}/{leaf}"
                    # A link into the tree, or up to above it, leads only to what the walk meets anyway.
                    loops = entry.is_symlink() and os.path.commonpath([real, real_root]) in (real, str(real_root))
                    if not loops and real not in seen:
                        seen.add(real)
                        waiting.append((f"{name}/", real))
                elif not reason:
                    listing.files.append(_listed(name, entry.stat()))
                elif reason != "hidden" and (archive_suffix(name) or is_split_part(name)):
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
        warn(
            f"{path} holds {counted(len(repeated), 'name')} more than once, such as {repeated[0]}. "
            "The last copy is taken, as when it is unpacked."
        )
