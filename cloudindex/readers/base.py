"""What every reader takes and gives."""

import errno
import io
import os
import stat
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS, Mesh
from cloudindex.errors import CloudIndexError, MachineError

MAX_FILE = 16 << 30  # Of a file that is read whole. Stacks in .npy and HDF5 are read cloud by cloud.
SHORTAGES = errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOSPC, errno.EDQUOT
Columns = int | str | list[int] | list[str] | None


class Malformed(Exception):
    """Why a file cannot be read. The caller adds the file's name."""

    def __init__(self, cause: str, remedy: str = "Download or export it again.") -> None:
        super().__init__(f"{cause}. {remedy}")
        self.cause = cause


class NotACloud(Malformed):
    """A sound file of another kind, such as labels or a list of names."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause, "Give a file of coordinates.")


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices, and what is known of the index that a file is for."""

    mesh_points: int = 8192
    columns: Columns = None
    seed: int = 0
    dimension: int | None = None
    walking: bool = False
    """Whether the file was found in a folder, where side files are to be expected."""
    organised: bool = False
    drop_zeros: bool = False
    remembered: bool = False
    """Whether `columns` is the index's, and so was chosen for other files."""
    query: bool = False
    """Whether the cloud is to be searched for in an index."""
    in_memory: bool = False
    """Whether the source is a program's own object, and not a file."""
    asked_for: tuple[str, ...] = ()
    """The names of side data that `include` has, which are therefore taken."""
    one_wanted: bool = False
    """Whether the source is to give a single cloud."""
    left_out: dict[str, str] = field(default_factory=dict, compare=False, repr=False)
    """Where the reader of one file puts the key of each array that it did not take, with the reason."""
    notes: list[str] = field(default_factory=list, compare=False, repr=False)
    """Where the reader of one file says what it had to choose or leave out."""


class SecondDraw(NamedTuple):
    """Digests of a mesh's faces and of its vertices, and samples whose seed follows from those."""

    faces: int
    shape: int
    points: np.ndarray


class Cloud(NamedTuple):
    """A checked cloud. The public calls take one as it is."""

    points: np.ndarray
    key: str = ""
    """Its row or key, in a stack."""
    notes: tuple[str, ...] = ()
    """What the reader had to choose or leave out."""
    dropped: int = 0
    """Rows that marked a missing return."""
    dropped_faces: int = 0
    """Faces that had such a vertex."""
    is_row: bool = False
    """Whether only its place in a stack or a list names it."""
    mesh: Mesh | None = None
    """What its points were drawn from."""
    second_draw: SecondDraw | None = None
    path: Path | None = None
    """The file on the disk that holds it, if it is one of several clouds."""


class File:
    """A file on disk. Readers take this, and not a path, so that they read an archive's entries too."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.suffix = path.suffix.lower()
        self.referred: list[str] = []
        """The other files that its reader has asked for."""
        self._content: bytes | None = None

    def __str__(self) -> str:
        return str(self.path)

    def size(self) -> int:
        """Its bytes."""
        if self._content is not None:
            return len(self._content)
        status = self.path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise Malformed("it is not a regular file", "Give a file that holds a cloud.")
        return status.st_size

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """A stream of its bytes."""
        return self.path.open("rb") if self._content is None else io.BytesIO(self._content)

    def contents(self) -> bytes:
        """The whole file, if it is within the limit."""
        if (size := self.size()) > MAX_FILE:
            raise Malformed(f"it has {size:,} bytes, above the limit of {MAX_FILE >> 30} GiB", "Split or thin it.")
        with self.open() as stream:
            return stream.read()

    def hold(self, size: int) -> None:
        """Read it once for all later uses, if it has this size. Any fault is left for its reader to report.

        `open` would make three times as many system calls, and threads wait for the GIL after each.
        """
        with suppress(OSError):
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                content = os.read(descriptor, size + 1)
            finally:
                os.close(descriptor)
            self._content = content if len(content) == size else None

    def beneath(self, name: str) -> "File":
        """Another file, named in this one's folder or below it. It may be a link, as in a download cache."""
        self.referred.append(name)
        relative = Path(os.path.normpath(name))
        if relative.is_absolute() or ".." in relative.parts:
            raise outside(name)
        return File(self.path.parent / relative)


def machine_fault(file: object, cause: str, remedy: str = "Mend that, and try again.") -> MachineError:
    """The error for a file that may well be sound."""
    return MachineError(f"{file} was not read, because of this machine: {cause}. {remedy}")


def check_machine(error: BaseException | None, file: object) -> None:
    """Raise a shortage of the machine's own as such, also where a reader has taken it for a fault of the file."""
    while error:
        if isinstance(error, OSError) and error.errno in SHORTAGES:
            raise machine_fault(file, str(error.strerror)) from None
        error = error.__context__


@contextmanager
def by_library(kind: str) -> Iterator[None]:
    """Take whatever a library raises while it decodes a file for a fault of the file."""
    try:
        yield
    except (Malformed, MemoryError, CloudIndexError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in a library in Rust is not an Exception.
        cause = str(error).strip().partition("\n")[0][:100]
        raise Malformed(f"it is not {kind} ({cause})") from None


def outside(name: str) -> Malformed:
    """The error for a reference that leads out of a file's own folder."""
    return Malformed(f"it refers to {name[:80]!r}, which is not beneath its own folder", "Export it as one file.")


def check_nothing_follows(rest: bytes | memoryview, things: str) -> None:
    """Refuse data after all that a header declares. Zeros and line breaks are padding."""
    if bytes(rest).strip(b"\0\r\n \t\x1a"):
        raise Malformed(
            f"{len(rest):,} bytes follow the {things} that its header declares, so the count, the types or the "
            "fields there are wrong",
            "Correct the header, or export it again.",
        )


def check_declared_count(claimed: int, held: int, things: str) -> None:
    """Refuse a header's count before any memory is set aside for it."""
    if not 0 <= claimed <= held:
        raise Malformed(f"its header claims {claimed:,} {things}, but the file holds at most {max(held, 0):,}")
    if claimed > MAX_POINTS and things == "points":
        raise Malformed(f"it has {claimed:,} points, above the limit of {MAX_POINTS:,}", "Split or thin it.")


def header_count(word: str | bytes) -> int:
    """A count in a header."""
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise Malformed(f"its header has {word[:40]!r} where a count belongs")
    return int(word)


def load_it_yourself(pattern: str, loading: str) -> str:
    """The remedy for pickles, whose loading runs their code."""
    return (
        "If you trust such files, load them yourself and hand the arrays over: "
        f'cloudindex.build(((p.stem, {loading}) for p in pathlib.Path("folder").rglob("{pattern}")), "index.zarr"). '
        "Where a file holds a dict, add the key of its points."
    )
