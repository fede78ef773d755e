"""Parquet and Feather."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import MAX_DIMENSION, MAX_POINTS
from cloudindex.base.extras import import_extra
from cloudindex.readers.archives.unpacking import check_expansion
from cloudindex.readers.base import File, Malformed, NotACloud, ReadOptions, by_library, check_declared_count
from cloudindex.readers.column_names import named_axes
from cloudindex.readers.table import Table

UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
VALUE_BYTES = 8


class _Source(NamedTuple):
    """An open file, none of whose values are unpacked yet."""

    schema: Any
    rows: int
    batches: Callable[[list[str]], Iterable[Any]]
    """Gives some columns, a run of rows at a time."""


class _Column(NamedTuple):
    name: str
    field: str
    is_numeric: bool
    part: str | int | None = None
    """Its name in a field of records, or its place in a field of vectors."""
    length: int = 0


def read_table(file: File, options: ReadOptions) -> Iterator[Table]:
    """The columns, of which pandas' index holds no coordinates. An empty cell marks a missing return."""
    arrow = import_extra("pyarrow", f"Reading {file}")
    kind = f"a sound {file.suffix} table"

    def read(places: list[int]) -> np.ndarray:
        chosen = [columns[place] for place in places]
        check_declared_count(source.rows, MAX_POINTS, "points")
        check_expansion(source.rows * len(chosen) * VALUE_BYTES, file.size())
        parts = []
        rows = 0
        with by_library(kind):
            for batch in source.batches(list(dict.fromkeys(column.field for column in chosen))):
                rows += batch.num_rows
                if rows > source.rows:
                    raise Malformed(f"it holds more than the {source.rows:,} rows that its header claims")
                parts.append(np.column_stack([_numbers(arrow, batch, column) for column in chosen]))
        check_declared_count(source.rows, rows, "points")
        return np.concatenate(parts) if parts else np.empty((0, len(chosen)))

    with file.open() as stream:
        with by_library(kind):
            source = _parquet(file, stream) if file.suffix == ".parquet" else _feather(file, arrow)
            columns = list(_columns(arrow, source))
        names = [column.name for column in columns]
        numeric = [place for place, column in enumerate(columns) if column.is_numeric]
        if not numeric or (options.walking and options.columns is None and not named_axes(names)):
            raise NotACloud("it has no columns of numbers named x and y")
        yield Table(len(names), read, names=names, numeric=numeric)


def _columns(arrow: Any, source: _Source) -> Iterator[_Column]:
    """Records and vectors give a column for each of their parts."""
    index = _index_columns(source.schema)
    has_axes = named_axes(source.schema.names) is not None
    for place, field in enumerate(source.schema):
        if arrow.types.is_struct(field.type) and not has_axes:
            for part in field.type:
                yield _Column(f"{field.name}.{part.name}", field.name, _is_number(arrow, part.type), part.name)
        elif not has_axes and 1 < (length := _vector_length(arrow, source, field)) <= MAX_DIMENSION:
            yield from (_Column(f"{field.name}[{part}]", field.name, True, part, length) for part in range(length))
        else:
            yield _Column(field.name, field.name, _is_number(arrow, field.type) and place not in index)


def _vector_length(arrow: Any, source: _Source, field: Any) -> int:
    """That of the first list, in a column of lists of numbers."""
    if not (hasattr(field.type, "value_field") and _is_number(arrow, field.type.value_type)):
        return 0
    for batch in source.batches([field.name]):
        batch.validate(full=True)
        if len(lists := batch.column(0).drop_null()):
            return len(lists[0])
    return 0


def _parquet(file: File, stream: IO[bytes]) -> _Source:
    source = import_extra("pyarrow.parquet", f"Reading {file}").ParquetFile(stream)

    def batches(names: list[str]) -> Iterable[Any]:
        groups = map(source.metadata.row_group, range(source.metadata.num_row_groups))
        chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
        chunks = [one for one in chunks if any(f"{one.path_in_schema}.".startswith(f"{name}.") for name in names)]
        sizes = (max(one.total_uncompressed_size, one.num_values * VALUE_BYTES) for one in chunks)
        check_expansion(sum(sizes), file.size())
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


def _numbers(arrow: Any, batch: Any, wanted: _Column) -> np.ndarray:
    column = batch.column(wanted.field)
    column.validate(full=True)  # Arrow trusts the lengths in a file, and would read past a buffer that is too short.
    if wanted.part is not None:
        compute = import_extra("pyarrow.compute", "Reading a column of vectors")
        if isinstance(wanted.part, str):
            column = compute.struct_field(column, [wanted.part])
        elif set(compute.list_value_length(column).unique().to_pylist()) <= {wanted.length, None}:
            column = compute.list_element(column, wanted.part)
        else:
            raise Malformed(f"the lists in its column {wanted.field!r} differ in length", "Give one point a row.")
    if arrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if arrow.types.is_decimal(column.type):
        column = column.cast(arrow.string()).cast(arrow.float64())  # A direct cast is not rounded as text is.
    return np.asarray(column.to_numpy(zero_copy_only=False))
