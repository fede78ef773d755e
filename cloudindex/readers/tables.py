"""Parquet and Feather."""

from collections.abc import Iterator

import numpy as np

from cloudindex.base.cloud import MAX_POINTS
from cloudindex.base.extras import import_extra
from cloudindex.readers.base import File, FileCloud, Malformed, NotACloud, ReadOptions, check_declared_count
from cloudindex.readers.columns import by_name, named_axes


def read_table(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """The named columns of numbers. An empty cell marks a missing return."""
    arrow, purpose = import_extra("pyarrow", f"Reading {file}"), f"Reading {file}"
    try:
        with file.open() as stream:
            if file.suffix == ".parquet":
                source = import_extra("pyarrow.parquet", purpose).ParquetFile(stream)
                check_declared_count(source.metadata.num_rows, MAX_POINTS, "points")
                schema, read = source.schema_arrow, lambda names: source.read(names, use_threads=False)
            else:
                table = import_extra("pyarrow.feather", purpose).read_table(stream, use_threads=False)
                schema, read = table.schema, table.select
            names = [
                one.name for one in schema if arrow.types.is_floating(one.type) or arrow.types.is_integer(one.type)
            ]
            if not names or (options.walking and options.columns is None and not named_axes(names)):
                raise NotACloud("it has no columns of numbers named x and y")
            chosen = names if options.columns == "all" else [names[place] for place in by_name(names, options)]
            columns = read(chosen)
            points = np.column_stack([columns[name].to_numpy() for name in chosen])
    except (arrow.ArrowException, KeyError, ValueError) as error:
        raise Malformed(f"it is not a sound {file.suffix} table ({str(error)[:100]})") from None
    yield FileCloud(points)
