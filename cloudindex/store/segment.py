"""Reads one segment, and finds its damage."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.base.cloud import Record
from cloudindex.base.flags import option
from cloudindex.errors import DamageError, StoreError
from cloudindex.store.manifest import KEY, is_count
from cloudindex.store.mapping import is_cold, release_pages, request
from cloudindex.store.storage import (
    ARRAY_NAME,
    METADATA,
    Storage,
    check_resources,
    checksum,
    how_to_restore,
    raise_unreadable,
)

Schema = dict[str, tuple[str, tuple[int, ...]]]
"""The dtype and the shape of a row, by array."""

RowCheck = Callable[["Segment", dict[str, np.ndarray]], None]
"""Raises damage unless a segment's clouds have the right numbers of rows, which are given by field."""

PIECE = 1 << 26  # Bytes checked at a time.
WORTH_A_MAP = 1 << 19  # Bytes of an array that a segment which is not mapped needs whole.
READ_TOGETHER = 64  # Clouds
FETCHED_WHOLE = 1 << 18  # Bytes of an array in a bucket. So many take a tenth of the time of one more request.


def shard_key(array: str, axes: int) -> str:
    """Where in its segment an array's bytes are."""
    return f"{array}/c{'.0' * axes}"


def encode_id(name: str) -> np.ndarray:
    """An id's rows of the `ids` array: UTF-8 and a closing zero."""
    return np.frombuffer(name.encode("utf-8", "surrogatepass") + b"\0", np.uint8)


@contextmanager
def _reading(storage: Storage) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise StoreError(
            f"Files of {storage.name} have been deleted since it was opened. Open it again, or else verify it."
        ) from None
    except OSError as error:
        raise_unreadable(error, storage.name)


class Segment:
    """A finished segment. Opening checks every size and offset, but not the bulk of the bytes.

    In a bucket, where each request counts, opening reads only the metadata, and the offsets are checked on first use.

    A field is an array whose rows belong to clouds: `offsets` says which, and `checksums` guards them.
    A `mapped` segment has all its arrays at hand. Any other reads each cloud when it is needed, since a process has
    only so many maps, Dask counts their pages as memory, and a bucket has none.
    """

    def __init__(
        self, storage: Storage, name: str, expected: int | None, schema: Schema, check_rows: RowCheck, mapping: bool
    ) -> None:
        self.storage = storage
        self.name = name
        self._check_rows = check_rows
        self._loaded: dict[str, np.ndarray] = {}
        self._views: dict[str, np.ndarray] = {}
        self._checked: set[str] = set()
        try:
            content = storage.read(f"{name}/{METADATA}")
            self.checksum = checksum(content)
            if expected not in (None, self.checksum):
                raise self.damage(f"{METADATA} was altered")
            self._describe(json.loads(content)["attributes"][KEY], schema)
            self.mapped = mapping and storage.can_map(len(self._arrays), self.size)
            if storage.is_local:
                self._check_sizes()
                # Now, so that no later commit can take the files away.
                for array in self._arrays if self.mapped else ("offsets", "counts"):
                    self._loaded[array] = self._load(array)
        except (FileNotFoundError, NotADirectoryError):
            raise self.damage("a file is missing") from None
        except OSError as error:
            check_resources(error, storage.name)
            raise self.damage(f"it cannot be read ({error.strerror or error})") from None
        except (ValueError, TypeError, KeyError, AttributeError, IndexError):
            raise self.damage(f"{METADATA} does not describe a segment") from None
        if storage.is_local:
            _ = self.offsets

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each cloud's rows of each field start, and the last ones end. No kernel gets a cloud before this."""
        offsets = self.checked("offsets")
        ends = [self._arrays[field]["shape"][0] if field in self._arrays else 0 for field in self.fields]
        if offsets[0].any() or (offsets[1:] < offsets[:-1]).any() or offsets[-1].tolist() != ends:
            raise self.damage("its offsets do not fit its arrays")
        self._check_rows(self, dict(zip(self.fields, np.diff(offsets, axis=0).T, strict=True)))
        return offsets

    def damage(self, cause: str) -> DamageError:
        """The error for damage in this segment."""
        cause = f"in {self.name}, {cause}"
        return DamageError(f"{self.storage.name} is damaged: {cause}. {how_to_restore()}", cause)

    def _describe(self, body: dict[str, Any], schema: Schema) -> None:
        self.count: int = body["clouds"]
        self.fields: list[str] = body["fields"]
        self._arrays: dict[str, Any] = body["arrays"]
        width = (len(self.fields),)
        bookkeeping = {
            "offsets": ("<i8", width),
            "checksums": ("<u4", width),
            "ids": ("|u1", ()),
            "receipt": ("|u1", ()),
        }
        self._schema: Schema = schema | bookkeeping
        for name, array in self._arrays.items():
            rows, *row_shape = array["shape"]
            if not (
                ARRAY_NAME.fullmatch(name)
                and self._schema[name] == (array["dtype"], tuple(row_shape))
                and is_count(rows, 1)
                and rows * self._row_bytes(name) <= array["shard"][0]
            ):
                raise ValueError(name)
        tables = self._arrays["offsets"]["shape"][0] - 1, self._arrays["checksums"]["shape"][0]
        if tables != (self.count, self.count) or "ids" not in self.fields or not set(self.fields) <= set(self._schema):
            raise ValueError(tables)

    def _row_bytes(self, name: str) -> int:
        dtype, row_shape = self._schema[name]
        return np.dtype(dtype).itemsize * math.prod(row_shape)

    def _key(self, name: str) -> str:
        return shard_key(name, len(self._schema[name][1]) + 1)

    def _files(self) -> dict[str, list[int]]:
        """The size and checksum of every file but the segment's own metadata."""
        shards = {self._key(name): array["shard"] for name, array in self._arrays.items()}
        return shards | {f"{name}/{METADATA}": array["metadata"] for name, array in self._arrays.items()}

    def _check_sizes(self) -> None:
        files = self._files()
        sizes = self.storage.sizes(self.name, list(files))
        if sizes is None:
            return
        for key, (size, _) in files.items():
            if key not in sizes:
                raise self.damage(f"{key} is missing")
            if sizes[key] != size:
                raise self.damage(f"{key} has {sizes[key]:,} bytes instead of {size:,}")

    def _typed(self, name: str, content: np.ndarray) -> np.ndarray:
        dtype, row_shape = self._schema[name]
        return content.view(dtype).reshape(-1, *row_shape)

    def _load(self, name: str) -> np.ndarray:
        span = f"{self.name}/{self._key(name)}", 0, self._arrays[name]["shard"][0]
        if self.mapped or not self.storage.is_local or (span[2] > WORTH_A_MAP and self.storage.can_map(1, 0)):
            return self.storage.load(*span)
        return self.storage.load_ranges([span])[0]

    def _shard(self, name: str) -> np.ndarray:
        if name not in self._loaded:
            with _reading(self.storage):
                # Of two threads' copies the first must stay: kernels may hold its address.
                self._loaded.setdefault(name, self._load(name))
        return self._loaded[name]

    def array(self, name: str) -> np.ndarray:
        """A whole array, which stays in memory from now on. One that was left out has no rows."""
        if name not in self._arrays:
            return self._typed(name, np.empty(0, np.uint8))
        if name not in self._views:
            size = self._arrays[name]["shape"][0] * self._row_bytes(name)
            self._views[name] = self._typed(name, self._shard(name)[:size])
        return self._views[name]

    def checked(self, name: str) -> np.ndarray:
        """Like `array`, and true to its checksum."""
        if name in self._arrays and name not in self._checked:
            if self.mapped:
                request(np.array([self._shard(name).ctypes.data]), np.array([self._shard(name).size]))
            if checksum(self._shard(name)) != self._arrays[name]["shard"][1]:
                raise self.damage(f"{self._key(name)} does not match its checksum")
            self._checked.add(name)
        return self.array(name)

    def release_pages(self) -> None:
        """Let go of the mapped pages that have been read. They come back when they are next needed."""
        for content in list(self._loaded.values()):
            release_pages(content)

    @property
    def size(self) -> int:
        """Bytes in the store."""
        return sum(array["shard"][0] for array in self._arrays.values())

    @cached_property
    def ids(self) -> list[str]:
        """One id a row, those of removed rows included."""
        try:
            ids = self.checked("ids").tobytes().decode("utf-8", "surrogatepass").split("\0")[:-1]
        except UnicodeDecodeError:
            ids = []
        if len(ids) != self.count:
            raise self.damage("its ids do not fit its clouds")
        return ids

    @cached_property
    def rows(self) -> dict[str, int]:
        """The row of each id."""
        return dict(zip(self.ids, range(self.count), strict=True))

    def addresses(self, field: str) -> np.ndarray:
        """Where in memory each cloud's rows of a field start."""
        return self.array(field).ctypes.data + self.offsets[:-1, self.fields.index(field)] * self._row_bytes(field)

    def sizes(self, field: str) -> np.ndarray:
        """How many bytes of a field each cloud has."""
        return np.diff(self.offsets[:, self.fields.index(field)]) * self._row_bytes(field)

    def _byte_ranges(self, row: int, fields: Sequence[str]) -> Iterator[tuple[str, int, int]]:
        """Those of a cloud's fields that are not empty, each with its start and end in the array's bytes."""
        starts, ends = self.offsets[row : row + 2].tolist()
        for field in fields:
            column = self.fields.index(field)
            size = self._row_bytes(field)
            if ends[column] > starts[column]:
                yield field, starts[column] * size, ends[column] * size

    def _spans(self, row: int, fields: Sequence[str]) -> list[tuple[int, int]]:
        """The address and the size of a cloud's mapped fields."""
        return [
            (self._shard(field).ctypes.data + start, end - start)
            for field, start, end in self._byte_ranges(row, fields)
        ]

    def _ranges(self, row: int, fields: Sequence[str]) -> dict[str, tuple[tuple[str, int, int], slice]]:
        """For each of a cloud's fields that is not in memory, what must be read, and which part of that it is."""
        ranges = {}
        for field, start, end in self._byte_ranges(row, [field for field in fields if field not in self._loaded]):
            size = self._arrays[field]["shard"][0]
            first, last = (0, size) if not self.storage.is_local and size <= FETCHED_WHOLE else (start, end)
            ranges[field] = (f"{self.name}/{self._key(field)}", first, last), slice(start - first, end - first)
        return ranges

    def records(self, rows: Sequence[int], fields: Sequence[str]) -> Iterator[Record]:
        """Some clouds' fields, true to their checksums."""
        for start in range(0, len(rows), READ_TOGETHER):
            yield from read_records([(self, row) for row in rows[start : start + READ_TOGETHER]], fields)

    def _check(self, row: int, column: int, rows: np.ndarray) -> None:
        if checksum(rows) != self.checked("checksums").item(row, column):
            raise DamageError(
                f"{self.storage.name} is damaged: the {self.fields[column]} of cloud {self.ids[row]!r} fail their "
                f"checksum. Run verify to find all such clouds, and add them again with {option('replace')}."
            )

    def _record(self, row: int, fields: Sequence[str], fetched: dict[str, np.ndarray]) -> Record:
        record = {}
        starts, ends = self.offsets[row : row + 2].tolist()
        for field in fields:
            column = self.fields.index(field)
            if starts[column] == ends[column]:
                rows = self._typed(field, np.empty(0, np.uint8))
            else:
                rows = (
                    self._typed(field, fetched[field])
                    if field in fetched
                    else self.array(field)[starts[column] : ends[column]]
                )
            self._check(row, column, rows)
            record[field] = rows
        return record

    def check_fields(self, row: int, fields: Sequence[str]) -> None:
        """Check some mapped fields of a cloud."""
        for field in fields:
            column = self.fields.index(field)
            self._check(
                row, column, self.array(field)[self.offsets.item(row, column) : self.offsets.item(row + 1, column)]
            )

    def audit(self, removed: Sequence[int]) -> tuple[list[str], list[str]]:
        """Read every byte: the files that differ from what was written, and the live ids that this affects."""
        if not self.storage.is_local:  # A folder's were checked on opening.
            self._check_sizes()
        broken = []
        for key, (size, expected) in self._files().items():
            found = 0
            for start in range(0, size, PIECE):
                found = checksum(self.storage.load(f"{self.name}/{key}", start, min(start + PIECE, size)), found)
            if found != expected:
                broken.append(key)
        if not broken:
            _ = self.offsets
        return [f"{self.name}/{key}" for key in broken], self._affected(broken, set(removed)) if broken else []

    def _affected(self, broken: list[str], removed: set[int]) -> list[str]:
        names = [name for name in self._arrays if self._key(name) in broken and name != "receipt"]
        live = [row for row in range(self.count) if row not in removed]
        if not set(names) <= set(self.fields):  # All clouds depend on the shared arrays.
            return [self.ids[row] for row in live]
        affected = []
        for row in live:
            try:
                read_records([(self, row)], names)
            except DamageError:
                affected.append(self.ids[row])
        return affected


def read_records(clouds: Sequence[tuple[Segment, int]], fields: Sequence[str]) -> list[Record]:
    """Fields of clouds of one index, true to their checksums. What is not in memory is requested all at once."""
    last, row = clouds[-1]
    if last.mapped and is_cold([start + size - 1 for start, size in last._spans(row, fields)]):
        request(*np.array([span for own, row in clouds if own.mapped for span in own._spans(row, fields)]).T)
    wanted = [segment._ranges(row, fields) for segment, row in clouds]
    with _reading(last.storage):
        contents = iter(last.storage.load_ranges([span for ranges in wanted for span, _ in ranges.values()]))
    return [
        segment._record(row, fields, {field: next(contents)[part] for field, (_, part) in ranges.items()})
        for (segment, row), ranges in zip(clouds, wanted, strict=True)
    ]
