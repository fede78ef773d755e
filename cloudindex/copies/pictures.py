"""Small shaded pictures of clouds. Matplotlib is optional, and would take a tenth of a second for each of thousands."""

import struct
import zlib

import numpy as np

SIDE = 220  # Pixels.
SHADES = 12
BODY, EXTRA, MISSING = (176, 186, 198), (226, 51, 38), (20, 105, 224)
_TURN, _TILT = np.radians(28), np.radians(32)
_OBLIQUE = np.array([[1, 0, 0], [0, np.cos(_TILT), np.sin(_TILT)], [0, -np.sin(_TILT), np.cos(_TILT)]]) @ np.array(
    [[np.cos(_TURN), -np.sin(_TURN), 0], [np.sin(_TURN), np.cos(_TURN), 0], [0, 0, 1]]
)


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


def picture(body: np.ndarray, extra: np.ndarray, missing: np.ndarray) -> bytes:
    """A PNG of points that a camera has placed. The `extra` and `missing` ones show through the body."""
    radius = int(np.clip(round(250 / np.sqrt(len(body))), 1, 3))
    depths = _depths(body, radius)
    is_shown = depths > -np.inf
    depths[~is_shown] = depths[is_shown].min(initial=SIDE) - 10
    # What lies behind its neighbours is darker, which draws the edges.
    behind = sum((np.roll(depths, step, axis) - depths).clip(0, 12) for step in (-2, 2) for axis in (0, 1))
    light = (0.72 + 0.28 * (depths - depths.min()) / (np.ptp(depths) or 1)) * np.exp(-behind / 45)
    pixels = np.where(is_shown, 3 + (light * SHADES).clip(0, SHADES - 1), 0).astype(np.uint8)
    for number, points in (2, missing), (1, extra):
        if len(points):
            pixels[_depths(points, 2 if len(points) < 400 else 1) > -np.inf] = number
    shades = np.outer(np.linspace(0.25, 1.25, SHADES), BODY)
    return _png(pixels, np.vstack([(255, 255, 255), EXTRA, MISSING, shades]).astype(np.uint8))
