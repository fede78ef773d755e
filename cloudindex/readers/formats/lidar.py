"""Lidar scans: LAS and LAZ, E57, and PTX."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from cloudindex.base.extras import import_extra
from cloudindex.readers.base import (
    File,
    Malformed,
    ReadOptions,
    by_library,
    check_declared_count,
    check_nothing_follows,
    machine_fault,
)
from cloudindex.readers.formats.quaternions import rotation_matrix
from cloudindex.readers.formats.tokens import decoded, tokenize
from cloudindex.readers.table import Table, coordinates

POINTS_A_READ = 1 << 20
CARTESIAN = ["cartesianX", "cartesianY", "cartesianZ"]
SPHERICAL = ["sphericalRange", "sphericalAzimuth", "sphericalElevation"]


def read_las(file: File, options: ReadOptions) -> Iterator[Table]:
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
    with (
        by_library("a sound LAS file"),
        file.open() as stream,
        laspy.open(stream, read_evlrs=False, closefd=False) as reader,
    ):
        count = reader.header.point_count
        body_size = size - reader.header.offset_to_point_data
        held = body_size * 1000 if reader.header.are_points_compressed else body_size // reader.header.point_format.size
        check_declared_count(count, held, "points")
        extended = reader.header.number_of_evlrs or reader.header.start_of_waveform_data_packet_record
        if held > count and not (reader.header.are_points_compressed or extended):
            with file.open() as again:
                again.seek(size - body_size + count * reader.header.point_format.size)
                check_nothing_follows(again.read(1 << 20), f"{count:,} points")
        parts = []
        withheld = 0
        for part in reader.chunk_iterator(POINTS_A_READ):
            parts.append(np.stack([part.x, part.y, part.z], axis=1)[~np.asarray(part.withheld, bool)])
            withheld += len(part) - len(parts[-1])
    check_declared_count(count, sum(map(len, parts)) + withheld, "points")
    if withheld:
        options.notes.append("points that are marked as withheld were left out")
    yield coordinates(np.concatenate(parts) if parts else np.empty((0, 3)))


def read_e57(file: File, options: ReadOptions) -> Iterator[Table]:
    """The valid points of all scans, each in its pose."""
    pye57 = import_extra("pye57", f"Reading {file}")
    parts = [np.empty((0, 3))]
    with _path_on_disk(file) as path, by_library("a sound E57 file"), pye57.E57(path) as scans:
        headers = [scans.get_header(number) for number in range(scans.scan_count)]
        check_declared_count(sum(header.point_count for header in headers), 8 * file.size(), "points")
        for header in headers:
            if header.point_count:
                rotation, translation = _e57_pose(header.node, options.notes)
                parts.append(_e57_points(scans, header) @ rotation.T + translation)
    yield coordinates(np.concatenate(parts))


@contextmanager
def _path_on_disk(file: File) -> Iterator[str]:
    """The file's path, or that of a temporary copy if it is packed. libE57 reads nothing else."""
    if type(file) is File:
        yield str(file)
        return
    content = file.contents()
    with ExitStack() as stack:
        try:
            copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="cloudindex-", suffix=".e57"))
            copy.write(content)
            copy.flush()
        except OSError as error:
            raise machine_fault(file, f"a temporary copy cannot be written ({error})", "Set TMPDIR.") from None
        yield copy.name


def _e57_points(scans: Any, header: Any) -> np.ndarray:
    """A scan's valid points in its own frame, as Cartesian coordinates."""
    is_cartesian = set(CARTESIAN) <= set(header.point_fields)
    axes = CARTESIAN if is_cartesian else SPHERICAL
    state = "cartesianInvalidState" if is_cartesian else "sphericalInvalidState"
    if not set(axes) <= set(header.point_fields):
        raise Malformed("a scan has neither Cartesian nor spherical coordinates")
    fields = [*axes, state] if state in header.point_fields else axes
    columns, buffers = scans.make_buffers(fields, header.point_count)
    reader = header.points.reader(buffers)
    try:
        check_declared_count(header.point_count, reader.read(), "points")
    finally:
        reader.close()
    points = np.column_stack([columns[axis] for axis in axes])
    if state in columns:
        points = points[columns[state] == 0]
    if is_cartesian:
        return points
    distance, azimuth, elevation = points.T
    level = distance * np.cos(elevation)
    return np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)])


def _e57_pose(scan: Any, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """A scan's rotation matrix and translation. Either may be missing, and their numbers come in any order."""
    rotation = np.eye(3)
    translation = np.zeros(3)
    if scan.isDefined("pose/rotation"):
        quaternion = _e57_numbers(scan, "rotation", "wxyz")
        if any(quaternion.values()):
            rotation = rotation_matrix(**quaternion)
        else:
            notes.append("a scan's rotation is all zeros, and was taken as no rotation")
    if scan.isDefined("pose/translation"):
        translation = np.array(list(_e57_numbers(scan, "translation", "xyz").values()))
    return rotation, translation


def _e57_numbers(scan: Any, part: str, names: str) -> dict[str, float]:
    """The numbers of one part of a pose, by name."""
    structure = scan["pose"][part]
    numbers = {}
    for name in names:
        if not structure.isDefined(name):
            raise Malformed(f"a scan's {part} has no {name}")
        node = structure[name]
        numbers[name] = float(node.scaledValue() if hasattr(node, "scaledValue") else node.value())
        if not np.isfinite(numbers[name]):
            raise Malformed(f"a scan's {part} has {numbers[name]} for {name}")
    return numbers


def read_ptx(file: File, options: ReadOptions) -> Iterator[Table]:
    """All scans, each moved by its matrix. A row of 0 0 0 is a missing return."""
    tokens = tokenize(decoded(file.contents()))
    line = 0
    parts = list[np.ndarray]()
    while line < len(tokens.offsets) or not parts:
        if np.diff(tokens.starts[line : line + 11]).tolist() != [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]:
            where = tokens.line(line) if line < len(tokens.offsets) else "it"
            raise Malformed(f"{where} should begin a scan's header of ten lines")
        sides = tokens.leading(np.arange(line, line + 2), 0, 1)[:, 0]
        if not ((sides >= 0) & (sides < 2**31) & (sides == np.floor(sides))).all():
            raise Malformed(f"{tokens.line(line)} should count a scan's columns and rows")
        count = int(sides.prod())
        matrix = tokens.leading(np.arange(line + 6, line + 10), 0, 4)
        check_declared_count(count, len(tokens.offsets) - line - 10, "points")
        points = tokens.leading(np.arange(line + 10, line + 10 + count), 0, 3)
        parts.append(points[points.any(axis=1)] @ matrix[:3, :3] + matrix[3, :3])
        line += 10 + count
    yield coordinates(np.concatenate(parts))
