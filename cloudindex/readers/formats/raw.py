"""Raw rows of float32, as in KITTI. Nothing in the file says how wide they are, so the values are checked."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from cloudindex.base.flags import option
from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.table import Table, coordinates

WIDTHS = range(3, 17)
SAMPLED = 3360  # Values


def known_width(path: Path) -> int | None:
    """The values in a row, if the path is that of a well-known data set."""
    if path.name.lower().endswith(".pcd.bin"):
        return 5
    return 4 if any(part.startswith("velodyne") for part in path.parts[-3:-1]) else None


def _is_plausible(values: np.ndarray) -> bool:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return bool(np.count_nonzero((sizes > 1e10) | (sizes < 1e-20)) <= 0.02 * len(values))


def _roughness(values: np.ndarray, width: int) -> float:
    """How much the columns change from row to row. At a wrong width they mix, and change more."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    changes = np.ones(len(rows) - 1) @ np.abs(np.diff(rows, axis=0)) / (len(rows) - 1)
    return float(np.log(changes + 1e-3 * np.median(changes) + 1e-30).mean())


def _likely_width(values: np.ndarray, width: int) -> int:
    """`width`, unless another fits the values clearly better, or a divisor as well."""
    sample = np.nan_to_num(values[:SAMPLED].astype(np.float64), posinf=0, neginf=0)
    if len(sample) < 8 * max(width, WIDTHS[-1]):
        return width
    scores = {other: _roughness(sample, other) for other in (1, *WIDTHS) if len(values) % other == 0}
    scores[width] = _roughness(sample, width)
    margin = 0.12 + 2.5 / len(sample) ** 0.5
    best = min(other for other, score in scores.items() if score < min(scores.values()) + margin)
    divides = width % best == 0 and scores[1] > scores[best] + 2 * margin
    return best if best > 1 and (scores[width] > scores[best] + margin or divides) else width


def read_bin(file: File, options: ReadOptions) -> Iterator[Table]:
    """The first three of `columns` little-endian float32 values a row. The rows' count may come first."""
    content = file.contents()
    if re.match(rb"CCB\d", content):
        raise Malformed("it is in CloudCompare's own format", "Open it in CloudCompare, and export it as PLY.")
    width = options.columns
    if width is None and (width := known_width(file.path)):
        options.notes.append(
            f"rows of {width} values were assumed from the file's path; {option('columns')} gives another width"
        )
    if not isinstance(width, int):
        raise Malformed(
            "a .bin file does not say how many values a row has",
            f"Set {option('columns')}: 4 for KITTI, 5 for nuScenes.",
        )
    values = np.frombuffer(content, "<f4", len(content) // 4)
    count = (len(values) - 1) / width
    if len(values) > 1 and count == int(count) and count in (values[0], values[:1].view("<i4")[0]):
        values = values[1:]
    doubles = np.frombuffer(content, "<f8", min(len(content) // 8, SAMPLED))
    # A double that was once a float has few bits in its lower half, which as a float is then 0, 2 or absurd.
    if len(content) % 8 == 0 and not _is_plausible(values[:SAMPLED]) and _is_plausible(doubles):
        raise Malformed("its values look like float64, not float32", "Load it with np.fromfile, and save it as .npy.")
    likely = _likely_width(values, width)
    if len(content) % 4 or len(values) % width:
        remedy = f"It looks like rows of {likely}." if likely != width else "Check columns."
        raise Malformed(f"its {len(content):,} bytes are not whole rows of {width} float32 values", remedy)
    if likely != width:
        options.notes.append(
            f"its values look like rows of {likely}, not of {width}; if so, set {option('columns')} to {likely}"
        )
    elif not _is_plausible(values[: SAMPLED // width * width].reshape(-1, width)[:, :3].ravel()):
        options.notes.append("its values do not look like float32 coordinates; they may be integers or big-endian")
    yield coordinates(values.reshape(-1, width)[:, :3])
