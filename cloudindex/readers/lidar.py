"""Lidar scans: LAS and LAZ, E57, and PTX."""

from collections.abc import Iterator

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.readers.base import (
    File,
    FileCloud,
    Malformed,
    ReadOptions,
    check_declared_count,
    check_nothing_follows,
)
from cloudindex.readers.tokens import decoded, tokenize

POINTS_A_READ = 1 << 20


def read_las(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """The points, scaled and offset, as float64. Those marked as withheld count as deleted."""
    laspy = import_extra("laspy", f"Reading {file}")
    if file.suffix == ".laz":
        import_extra("lazrs", f"Reading {file}")
    size = file.size()
    with file.open() as stream:
        header = stream.read(104)
    if not header.startswith(b"LASF"):
        raise Malformed("it is not a LAS file")
    # laspy would loop over and allocate whatever these two claim.
    check_declared_count(int.from_bytes(header[96:100], "little"), size, "bytes before the points")
    check_declared_count(int.from_bytes(header[100:104], "little"), size // 54, "records")
    try:
        with file.open() as stream, laspy.open(stream, read_evlrs=False, closefd=False) as reader:
            count, room = reader.header.point_count, size - reader.header.offset_to_point_data
            held = room * 1000 if reader.header.are_points_compressed else room // reader.header.point_format.size
            check_declared_count(count, held, "points")
            extended = reader.header.number_of_evlrs or reader.header.start_of_waveform_data_packet_record
            if held > count and not (reader.header.are_points_compressed or extended):
                with file.open() as again:
                    again.seek(size - room + count * reader.header.point_format.size)
                    check_nothing_follows(again.read(1 << 20), f"{count:,} points")
            parts, withheld = [], 0
            for part in reader.chunk_iterator(POINTS_A_READ):
                parts.append(np.stack([part.x, part.y, part.z], axis=1)[~np.asarray(part.withheld, bool)])
                withheld += len(part) - len(parts[-1])
    except (Malformed, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in lazrs is not an Exception.
        raise Malformed(f"it is not a sound LAS file ({error})") from None
    check_declared_count(count, sum(map(len, parts)) + withheld, "points")
    if withheld:
        options.notes.append("points that are marked as withheld were left out")
    yield FileCloud(np.concatenate(parts) if parts else np.empty((0, 3)))


def read_e57(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """The valid points of all scans, each in its pose."""
    pye57 = import_extra("pye57", f"Reading {file}")
    if type(file) is not File:
        raise Malformed("an E57 file is read only from the disk", "Unpack it.")
    try:
        with pye57.E57(str(file)) as scans:
            counts = [scans.get_header(number).point_count for number in range(scans.scan_count)]
            check_declared_count(sum(counts), 8 * file.size(), "points")
            parts = [
                scans.read_scan(number, ignore_missing_fields=True) for number, count in enumerate(counts) if count
            ]
            points = np.concatenate([np.column_stack([part[f"cartesian{axis}"] for axis in "XYZ"]) for part in parts])
    except (Malformed, MemoryError):
        raise
    except Exception as error:
        raise Malformed(f"it is not a sound E57 file ({str(error).strip().partition(chr(10))[0][:100]})") from None
    yield FileCloud(points)


def read_ptx(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """All scans, each moved by its matrix. A row of 0 0 0 is a missing return."""
    tokens, line, parts = tokenize(decoded(file.contents())), 0, list[np.ndarray]()
    while line < len(tokens.offsets) or not parts:
        if np.diff(tokens.starts[line : line + 11]).tolist() != [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]:
            where = tokens.line(line) if line < len(tokens.offsets) else "it"
            raise Malformed(f"{where} should begin a scan's header of ten lines")
        sides = tokens.leading(np.arange(line, line + 2), 0, 1)[:, 0]
        if not ((sides >= 0) & (sides < 2**31) & (sides == np.floor(sides))).all():
            raise Malformed(f"{tokens.line(line)} should count a scan's columns and rows")
        count, matrix = int(sides.prod()), tokens.leading(np.arange(line + 6, line + 10), 0, 4)
        check_declared_count(count, len(tokens.offsets) - line - 10, "points")
        points = tokens.leading(np.arange(line + 10, line + 10 + count), 0, 3)
        parts.append(points[points.any(axis=1)] @ matrix[:3, :3] + matrix[3, :3])
        line += 10 + count
    yield FileCloud(np.concatenate(parts))
