"""Small shaded pictures of clouds and meshes. Matplotlib is optional, and takes a tenth of a second for each."""

import struct
import zlib
from collections.abc import Callable
from itertools import product

import numpy as np

from cloudindex.kernels.jit import kernel

SIDE = 220  # Pixels.
SHADES = 12
BODY, EXTRA, MISSING = (176, 186, 198), (226, 51, 38), (20, 105, 224)
_TURN, _TILT = np.radians(28), np.radians(32)
_OBLIQUE = np.array([[1, 0, 0], [0, np.cos(_TILT), np.sin(_TILT)], [0, -np.sin(_TILT), np.cos(_TILT)]]) @ np.array(
    [[np.cos(_TURN), -np.sin(_TURN), 0], [np.sin(_TURN), np.cos(_TURN), 0], [0, 0, 1]]
)
_LIGHT = np.array([-0.4, 0.5, 0.77])
TRIAL_SIDE = 40  # Pixels of the close views that are tried.
UNCUT, CUT_OPEN = 1.5, 0.03  # How far before its spot a close view begins, in widths.
# What a differing pixel is worth. A view from elsewhere than the whole, or one that is cut open, is harder to read.
FROM_ELSEWHERE, IN_A_CUT = 0.25, 0.02


def camera_for(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (d, 3) and the shift that take a cloud to pixels and depth, with its broad side toward the viewer."""
    centred = points[:: len(points) // 4096 + 1] - points.mean(axis=0, dtype=np.float64)
    axes = np.pad(np.linalg.eigh(centred.T @ centred)[1][:, :-4:-1], ((0, 0), (0, max(3 - points.shape[1], 0))))
    if points.shape[1] == 3:  # A mirror image would mislead.
        axes[:, 2] *= np.linalg.det(axes)
    matrix = axes @ _OBLIQUE.T if points.shape[1] >= 3 else axes
    low, high = np.quantile(points @ matrix, [0.001, 0.999], axis=0)
    scale = 0.88 * SIDE / ((high - low)[:2].max() or 1)
    return matrix * scale, SIDE / 2 - (low + high) / 2 * scale


def _depths(seen: np.ndarray, radius: int) -> np.ndarray:
    """An image of how near the nearest point is, with each point as a disc. Elsewhere it is minus infinity."""
    margin = radius + 1
    image = np.full((SIDE + 2 * margin,) * 2, -np.inf)
    columns, rows = (seen[:, :2] * (1, -1) + (margin, SIDE + margin)).clip(0, len(image) - 1).astype(np.int64).T
    np.maximum.at(image, (rows, columns), seen[:, 2])
    offsets = [(i, j) for i in range(-radius, radius + 1) for j in range(-radius, radius + 1)]
    shifted = [
        image[margin + i : margin + i + SIDE, margin + j : margin + j + SIDE]
        for i, j in offsets
        if i * i + j * j <= radius * radius + 1
    ]
    return np.max(shifted, axis=0)


def _png(pixels: np.ndarray, palette: np.ndarray) -> bytes:
    def chunk(kind: bytes, content: bytes) -> bytes:
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", SIDE, SIDE, 8, 3, 0, 0, 0))
    rows = chunk(b"IDAT", zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"PLTE", palette.tobytes()) + rows + chunk(b"IEND", b"")


@kernel
def _fill_triangles(corners: np.ndarray, front: float, depths: np.ndarray, shown: np.ndarray) -> None:
    """Give each pixel the depth and the number of the nearest triangle that is behind the `front`."""
    side = len(depths)
    for number in range(len(corners)):
        ax, ay, az = corners[number, 0, 0], corners[number, 0, 1], corners[number, 0, 2]
        ux, uy, uz = corners[number, 1, 0] - ax, corners[number, 1, 1] - ay, corners[number, 1, 2] - az
        vx, vy, vz = corners[number, 2, 0] - ax, corners[number, 2, 1] - ay, corners[number, 2, 2] - az
        area = ux * vy - uy * vx
        for y in range(int(max(ay + min(0, uy, vy), 0)), int(min(ay + max(0, uy, vy) + 1, side))):
            for x in range(int(max(ax + min(0, ux, vx), 0)), int(min(ax + max(0, ux, vx) + 1, side))):
                s = ((x + 0.5 - ax) * vy - (y + 0.5 - ay) * vx) / area
                t = ((y + 0.5 - ay) * ux - (x + 0.5 - ax) * uy) / area
                depth = az + s * uz + t * vz
                if s >= 0 and t >= 0 and s + t <= 1 and depths[side - 1 - y, x] < depth <= front:
                    depths[side - 1 - y, x], shown[side - 1 - y, x] = depth, number


def _render(corners: np.ndarray, front: float = np.inf, side: int = SIDE) -> tuple[np.ndarray, np.ndarray]:
    """The depths of placed triangles, and how much light each pixel gets."""
    depths, shown = np.full((side, side), -np.inf), np.zeros((side, side), np.int64)
    _fill_triangles(np.ascontiguousarray(corners, np.float64), front, depths, shown)
    normals = np.cross(*(corners[shown, 1:] - corners[shown, :1]).transpose(2, 0, 1, 3))
    normals *= np.sign(normals[..., 2:]) / (np.linalg.norm(normals, axis=2, keepdims=True) + 1e-300)
    return depths, 0.6 + 0.4 * normals @ _LIGHT


def _shaded(depths: np.ndarray, light: np.ndarray | None = None) -> np.ndarray:
    """Each pixel's shade, or -1 for the background."""
    is_shown = depths > -np.inf
    depths = np.where(is_shown, depths, depths[is_shown].min(initial=SIDE) - 10)
    # What lies behind its neighbours is darker, which draws the edges.
    if light is None:
        behind = sum((np.roll(depths, step, axis) - depths).clip(0, 12) for step in (-2, 2) for axis in (0, 1))
        light = 0.72 + 0.28 * (depths - depths.min()) / (np.ptp(depths) or 1)
    else:
        padded = np.pad(depths, 1, "reflect", reflect_type="odd")
        bends = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2] - 4 * depths
        behind = 10 * np.abs(bends).clip(0, 3)
    return np.where(is_shown, (light * np.exp(-behind / 45) * SHADES).clip(0, SHADES - 1), -1).astype(np.int64)


def _coloured(shades: np.ndarray, colours: np.ndarray) -> bytes:
    """A PNG. A pixel's colour is 0 for the body, 1 for what is extra, and 2 for what is missing."""
    palette = [np.outer(np.linspace(0.25, 1.25, SHADES), BODY)]
    palette += [np.outer(np.linspace(0.45, 1.1, SHADES), own) for own in (EXTRA, MISSING)]
    pixels = np.where(shades < 0, 0, 1 + colours * SHADES + shades).astype(np.uint8)
    return _png(pixels, np.vstack([(255, 255, 255), *palette]).astype(np.uint8))


def picture(body: np.ndarray, extra: np.ndarray, missing: np.ndarray) -> bytes:
    """A PNG of points, or of triangles, that a camera has placed. The `extra` and `missing` points show through."""
    radius = int(np.clip(round(250 / np.sqrt(len(body))), 1, 3))
    shades = _shaded(_depths(body, radius)) if body.ndim == 2 else _shaded(*_render(body))
    colours = np.zeros_like(shades)
    for colour, points in (2, missing), (1, extra):
        if len(points):
            is_marked = _depths(points, 2 if len(points) < 400 else 1) > -np.inf
            colours[is_marked], shades[is_marked] = colour, SHADES - 2
    return _coloured(shades, colours)


def _directions(axes: np.ndarray) -> list[np.ndarray]:
    """The axes of a view, as the columns right, up and toward the viewer, and then those of 17 others."""
    turns = []
    for about_y, about_x in product(np.radians([0, 60, 120, 180, 240, 300]), np.radians([0, 55, -55])):
        toward = np.array([np.sin(about_y) * np.cos(about_x), np.sin(about_x), np.cos(about_y) * np.cos(about_x)])
        right = np.array([np.cos(about_y), 0, -np.sin(about_y)])
        turns.append(axes @ np.column_stack([right, np.cross(toward, right), toward]))
    return turns


def close_views(
    meshes: list[np.ndarray],
    usual: np.ndarray,
    spot: np.ndarray,
    width: float,
    differs: Callable[[int, np.ndarray], np.ndarray],
) -> list[bytes]:
    """PNGs of two meshes' triangles around a spot, from the side that shows their difference best.

    `usual` has the axes of the picture of the whole. `differs` takes the number of a mesh and some of its points, and
    tells those that are to be coloured.
    """
    near = [own - spot for own in meshes]
    near = [own[np.maximum(own.min(axis=1), -own.max(axis=1)).max(axis=1) < UNCUT * width] for own in near]
    near = [own if len(own) else np.zeros((1, 3, 3)) for own in near]

    def view(axes: np.ndarray, front: float, side: int) -> list[tuple[np.ndarray, np.ndarray]]:
        placed = (own @ axes * (side / width) + (side / 2, side / 2, 0) for own in near)
        return [_render(own, front * side, side) for own in placed]

    def marks(axes: np.ndarray, views: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
        found = []
        for number, (depths, _) in enumerate(views):
            side, (rows, columns) = len(depths), np.nonzero(depths > -np.inf)
            placed = np.column_stack([columns + 0.5 - side / 2, side / 2 - 0.5 - rows, depths[rows, columns]])
            found.append(np.zeros(depths.shape, bool))
            found[-1][rows, columns] = differs(number, spot + placed @ axes.T * (width / side))
        return found

    def merit(choice: tuple[np.ndarray, float]) -> float:
        pixels = sum(map(np.count_nonzero, marks(choice[0], view(*choice, TRIAL_SIDE))))
        return pixels * (1 if choice[0] is directions[0] else FROM_ELSEWHERE) * (1 if choice[1] == UNCUT else IN_A_CUT)

    directions = _directions(usual)
    axes, front = max(((axes, front) for front in (UNCUT, CUT_OPEN) for axes in directions), key=merit)
    views = view(axes, front, SIDE)
    return [
        _coloured(_shaded(*own), is_marked * colour)
        for own, is_marked, colour in zip(views, marks(axes, views), (1, 2), strict=True)
    ]
