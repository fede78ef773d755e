"""Parquet and Feather."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.extras import import_extra
from cloudindex.readers.base import File, Malformed, NotACloud, ReadOptions, check_declared_count
from cloudindex.readers.column_names import named_axes
from cloudindex.readers.table import Table
from cloudindex.readers.unpacking import check_expansion

UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
VALUE_BYTES = 8


class _Source(NamedTuple):
    """An open file, none of whose values are unpacked yet."""

    schema: Any
    rows: int
    batches: Callable[[list[str]], Iterable[Any]]
    """Gives some columns, a run of rows at a time."""


def read_table(file: File, options: ReadOptions) -> Iterator[Table]:
    """The columns, of which pandas' index holds no coordinates. An empty cell marks a missing return."""
    arrow = import_extra("pyarrow", f"Reading {file}")

    @contextmanager
    def decoding() -> Iterator[None]:
        try:
            yield
        except (arrow.ArrowException, OSError, LookupError, ValueError, TypeError, AttributeError) as error:
            raise Malformed(f"it is not a sound {file.suffix} table ({str(error)[:100]})") from None

    def read(places: list[int]) -> np.ndarray:
        chosen = [names[place] for place in places]
        check_declared_count(source.rows, MAX_POINTS, "points")
        check_expansion(source.rows * len(chosen) * VALUE_BYTES, file.size())
        parts, rows = [], 0
        with decoding():
            for batch in source.batches(chosen):
                rows += batch.num_rows
                if rows > source.rows:
                    raise Malformed(f"it holds more than the {source.rows:,} rows that its header claims")
                parts.append(np.column_stack([_numbers(arrow, batch.column(name)) for name in chosen]))
        check_declared_count(source.rows, rows, "points")
        return np.concatenate(parts) if parts else np.empty((0, len(chosen)))

    with file.open() as stream:
        with decoding():
            source = _parquet(file, stream) if file.suffix == ".parquet" else _feather(file, arrow)
            names = source.schema.names
            index = _index_columns(source.schema)
            numeric = [
                place for place, one in enumerate(source.schema) if _is_number(arrow, one.type) and place not in index
            ]
        if not numeric or (options.walking and options.columns is None and not named_axes(names)):
            raise NotACloud("it has no columns of numbers named x and y")
        yield Table(len(names), read, names=names, numeric=numeric)


def _parquet(file: File, stream: IO[bytes]) -> _Source:
    source = import_extra("pyarrow.parquet", f"Reading {file}").ParquetFile(stream)

    def batches(names: list[str]) -> Iterable[Any]:
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        check_expansion(sum(one.total_uncompressed_size for one in chunks if one.path_in_schema in names), file.size())
        return source.iter_batches(columns=names, use_threads=False)

    return _Source(source.schema_arrow, source.metadata.num_rows, batches)


def _feather(file: File, arrow: Any) -> _Source:
    content = arrow.py_buffer(file.contents())
    if file.contents().startswith(b"FEA1"):  # The first version, which is never compressed.
        table = import_extra("pyarrow.feather", f"Reading {file}").read_table(arrow.BufferReader(content))
        return _Source(table.schema, table.num_rows, lambda names: table.select(names).to_batches())
    # Only a fragment of a data set tells its rows without unpacking them.
    fragment = import_extra("pyarrow.dataset", f"Reading {file}").IpcFileFormat().make_fragment(content)
    schema = fragment.physical_schema

    def batches(names: list[str]) -> Iterable[Any]:
        wanted = arrow.ipc.IpcReadOptions(included_fields=list(map(schema.names.index, names)), use_threads=False)
        reader = arrow.ipc.open_file(content, options=wanted)
        return map(reader.get_batch, range(reader.num_record_batches))

    return _Source(schema, fragment.count_rows(use_threads=False), batches)


def _index_columns(schema: Any) -> set[int]:
    """The positions of what pandas saved as its index, unless that is an axis."""
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    places = {place for place, name in enumerate(schema.names) if name in saved or UNNAMED_INDEX.fullmatch(name)}
    return places - set(named_axes(schema.names) or [])


def _is_number(arrow: Any, kind: Any) -> bool:
    kind = kind.value_type if arrow.types.is_dictionary(kind) else kind
    return bool(arrow.types.is_floating(kind) or arrow.types.is_integer(kind) or arrow.types.is_decimal(kind))


def _numbers(arrow: Any, column: Any) -> np.ndarray:
    column.validate(full=True)  # Arrow trusts the lengths in a file, and would read past a buffer that is too short.
    if arrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if arrow.types.is_decimal(column.type):
        column = column.cast(arrow.string()).cast(arrow.float64())  # A direct cast is not rounded as text is.
    return np.asarray(column.to_numpy(zero_copy_only=False))
