"""Lidar scans: LAS and LAZ, and raw float32 rows."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.readers.base import FileCloud, Malformed, ReadOptions, check_declared_count, contents

POINTS_A_READ = 1 << 20


def read_las(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """The points, scaled and offset, as float64."""
    laspy = import_extra("laspy", f"Reading {path}")
    if path.suffix.lower() == ".laz":
        import_extra("lazrs", f"Reading {path}")
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(104)
    if not header.startswith(b"LASF"):
        raise Malformed("it is not a LAS file")
    # laspy would loop over and allocate whatever these two claim.
    check_declared_count(int.from_bytes(header[96:100], "little"), size, "bytes before the points")
    check_declared_count(int.from_bytes(header[100:104], "little"), size // 54, "records")
    try:
        with laspy.open(path, read_evlrs=False) as reader:
            count, room = reader.header.point_count, size - reader.header.offset_to_point_data
            held = room * 1000 if reader.header.are_points_compressed else room // reader.header.point_format.size
            check_declared_count(count, held, "points")
            parts = [np.stack([part.x, part.y, part.z], axis=1) for part in reader.chunk_iterator(POINTS_A_READ)]
    except (Malformed, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in lazrs is not an Exception.
        raise Malformed(f"it is not a sound LAS file ({error})") from None
    check_declared_count(count, sum(map(len, parts)), "points")
    yield FileCloud(np.concatenate(parts) if parts else np.empty((0, 3)))


def read_bin(path: Path, options: ReadOptions) -> Iterator[FileCloud]:
    """The first three of `columns` little-endian float32 values a row."""
    width = options.columns
    if not isinstance(width, int):
        raise Malformed(
            "a .bin file does not say how many values a row has", "Set columns: 4 for KITTI, 5 for nuScenes."
        )
    content = contents(path)
    if len(content) % (4 * width):
        raise Malformed(f"its {len(content):,} bytes are not whole rows of {width} float32 values", "Check columns.")
    yield FileCloud(np.frombuffer(content, "<f4").reshape(-1, width)[:, :3])
