"""Generated everyday shapes, for the demo, the tests and the benchmarks. z is up."""

from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np

from cloudindex.base.cloud import normalized

Draw = Callable[[float, float], float]
"""A uniform number between two."""
Part = np.ndarray
"""Triangles, as (n, 3 corners, 3)."""

_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
_SIDES = np.array([(0, 1, 3, 2), (4, 5, 7, 6), (0, 1, 5, 4), (2, 3, 7, 6), (0, 2, 6, 4), (1, 3, 7, 5)])
_CUBE = _CORNERS[np.concatenate([_SIDES[:, [0, 1, 2]], _SIDES[:, [0, 2, 3]]])]
_ANGLES = np.linspace(0, 2 * np.pi, 17)
_RING = np.stack([np.cos(_ANGLES), np.sin(_ANGLES), np.zeros(17)], axis=1)
_SIGNS = list(product((-1, 1), repeat=2))


def _box(size: Any, centre: Any) -> Part:
    return _CUBE * size + centre


def _lathe(profile: Any, centre: Any = (0, 0, 0), axes: Any = (0, 1, 2)) -> Part:
    """The surface that a line of (radius, height) sweeps around z, with the axes then reordered."""
    profile = np.asarray(profile, float)
    rings = profile[:, :1, None] * _RING + profile[:, 1:, None] * (0, 0, 1)
    a, b, c, d = rings[:-1, :-1], rings[:-1, 1:], rings[1:, 1:], rings[1:, :-1]
    return np.stack([a, b, c, a, c, d], axis=2).reshape(-1, 3, 3)[:, :, axes] + centre


def _legs(width: float, depth: float, height: float, thickness: float) -> list[Part]:
    size = thickness, thickness, height
    return [_box(size, (x * (width - thickness) / 2, y * (depth - thickness) / 2, height / 2)) for x, y in _SIGNS]


def _chair(u: Draw) -> list[Part]:
    width, depth, seat, back = u(0.4, 0.6), u(0.4, 0.55), u(0.35, 0.55), u(0.35, 0.7)
    rest = _box((width, 0.03, back), (0, depth / 2, back / 2))
    rest[:, :, 1] += u(0, 0.25) * rest[:, :, 2]
    parts = [
        _box((width, depth, u(0.03, 0.08)), (0, 0, seat)),
        rest + (0, 0, seat),
        *_legs(width, depth, seat, u(0.04, 0.07)),
    ]
    arms = [_box((0.05, depth, 0.04), (side * width / 2, 0, seat + 0.2)) for side in (-1, 1)]
    return parts + arms * (u(0, 1) < 0.4)


def _table(u: Draw) -> list[Part]:
    width, depth, height = u(0.8, 2), u(0.6, 1), u(0.4, 0.9)
    if u(0, 1) < 0.3:
        return [_lathe([(u(0.2, 0.35), 0), (0.05, 0.06), (0.05, height), (depth * 0.7, height), (0, height + 0.03)])]
    return [_box((width, depth, u(0.03, 0.1)), (0, 0, height)), *_legs(width * u(0.8, 1), depth, height, u(0.06, 0.12))]


def _sofa(u: Draw) -> list[Part]:
    width, depth, seat, back, arm = u(1.2, 2.4), u(0.7, 1), u(0.3, 0.5), u(0.7, 1.1), u(0.5, 0.7)
    arms = [_box((0.2, depth, arm), (side * width / 2, 0, arm / 2)) for side in (-1, 1)]
    return [_box((width, depth, seat), (0, 0, seat / 2)), _box((width, 0.2, back), (0, depth / 2, back / 2)), *arms]


def _shelf(u: Draw) -> list[Part]:
    width, depth, height = u(0.6, 1.6), u(0.25, 0.45), u(1, 2)
    boards = [_box((width, depth, 0.02), (0, 0, level)) for level in np.linspace(0, height, int(u(3, 7)))]
    return boards + [_box((0.02, depth, height), (side * width / 2, 0, height / 2)) for side in (-1, 1)]


def _lamp(u: Draw) -> list[Part]:
    height, shade = u(0.6, 1.5), u(0.2, 0.4)
    stand = _lathe([(u(0.12, 0.25), 0), (0.025, 0.05), (0.025, height)])
    return [stand, _lathe([(shade, height - u(0.2, 0.4)), (shade * u(0.3, 0.9), height)])]


def _bottle(u: Draw) -> list[Part]:
    radius, body, neck = u(0.15, 0.3), u(0.4, 0.8), u(0.04, 0.09)
    shoulder = body + u(0.08, 0.3)
    return [
        _lathe([(0, 0), (radius * u(0.7, 1), 0), (radius, body), (neck, shoulder), (neck, shoulder + u(0.08, 0.3))])
    ]


def _mug(u: Draw) -> list[Part]:
    radius, height = u(0.3, 0.5), u(0.6, 1.1)
    loop = [(0.25 * height + 0.05 * np.cos(angle), 0.05 * np.sin(angle)) for angle in _ANGLES[::4]]
    handle = _lathe(loop, (radius, 0, height / 2), (0, 2, 1))
    return [
        _lathe([(0, 0), (radius * u(0.7, 1), 0), (radius, height)]),
        handle[handle[:, :, 0].mean(axis=1) > radius - 0.05],
    ]


def _airplane(u: Draw) -> list[Part]:
    radius, sweep = u(0.06, 0.13), u(0, 0.7)
    parts = [_lathe([(0, -1), (radius, -0.75), (radius, 0.5), (radius / 3, 1)], axes=(0, 2, 1))]
    for span, chord, place in (u(0.7, 1.2), u(0.2, 0.4), u(-0.3, 0)), (u(0.25, 0.4), 0.15, 0.8):
        for start, end in pairwise((-span, 0, span)):
            wing = _box((end - start, chord, 0.02), ((start + end) / 2, 0, 0))
            wing[:, :, 1] += place + np.abs(wing[:, :, 0]) * (sweep - 0.6 * wing[:, :, 1] / span)
            parts.append(wing)
    return [*parts, _box((0.02, 0.2, 0.3), (0, 0.85, 0.15))]


def _car(u: Draw) -> list[Part]:
    length, width, body, cabin, wheel = u(3.5, 5), u(1.5, 1.9), u(0.5, 0.9), u(0.4, 0.8), u(0.3, 0.45)
    tyre = [(0, -0.12), (wheel, -0.12), (wheel, 0.12), (0, 0.12)]
    wheels = [_lathe(tyre, (x * length / 3, y * width / 2, 0), (0, 2, 1)) for x, y in _SIGNS]
    top = _box((length * u(0.35, 0.65), width * 0.9, cabin), (u(0, 0.6), 0, body + cabin / 2))
    return [_box((length, width, body), (0, 0, body / 2)), top, *wheels]


KINDS = {make.__name__[1:]: make for make in (_chair, _table, _sofa, _shelf, _lamp, _bottle, _mug, _airplane, _car)}


def shape(kind: str, points: int, rng: np.random.Generator) -> np.ndarray:
    """A random shape of a kind, sampled by area, in the unit sphere."""
    triangles = np.concatenate(KINDS[kind](rng.uniform))
    origin = triangles[:, 0]
    u = triangles[:, 1] - triangles[:, 0]
    v = triangles[:, 2] - triangles[:, 0]
    areas = np.linalg.norm(np.cross(u, v), axis=1)
    counts = rng.multinomial(points, areas / areas.sum())
    s, t = rng.random((2, points, 1))
    origin, u, v = (np.repeat(part, counts, axis=0) for part in (origin, u, v))
    surface = origin + np.sqrt(s) * (u + t * (v - u))
    return normalized(surface, "sphere").astype(np.float32).take(rng.permutation(points), axis=0)


def turned(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A 3-D cloud under a random rotation and shift."""
    axes, triangle = np.linalg.qr(rng.normal(size=(3, 3)))
    axes *= np.sign(np.diag(triangle))
    return (points @ (axes * np.linalg.det(axes)) + rng.normal(size=3)).astype(points.dtype)


def shapes(count: int, points: int, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """Shapes of every kind in turn, with ids such as chair/0042."""
    rng = np.random.default_rng(seed)
    kinds = list(KINDS)
    for number in range(count):
        kind = kinds[number % len(kinds)]
        yield f"{kind}/{number // len(kinds):04}", shape(kind, points, rng)


def depth_view(surface: np.ndarray, rng: np.random.Generator, pixels: int = 80) -> np.ndarray:
    """The points of a dense cloud that a far camera sees, from a random side and somewhat above."""
    around, above = rng.uniform(0, 2 * np.pi), rng.uniform(0.15, 0.8)
    towards = np.array([np.cos(around) * np.cos(above), np.sin(around) * np.cos(above), np.sin(above)])
    image = surface @ np.linalg.svd(towards[None])[2][1:].T
    cells = ((image - image.min(axis=0)) * (pixels / np.ptp(image, axis=0).max())).astype(np.int64)
    numbers = cells[:, 0] * (pixels + 1) + cells[:, 1]
    order = np.lexsort((-(surface @ towards), numbers))
    return surface[order[np.diff(numbers[order], prepend=-1) > 0]]


def cluttered_view(
    surface: np.ndarray, neighbours: list[np.ndarray], rng: np.random.Generator, pixels: int = 90, noise: float = 0.004
) -> np.ndarray:
    """A noisy depth view of a dense cloud in the unit sphere, on a floor among others, cut out by a larger sphere."""
    low, high = surface.min(axis=0), surface.max(axis=0)
    scene = [surface, np.column_stack([rng.uniform(-1.3, 1.3, (30 * pixels**2, 2)), np.full(30 * pixels**2, low[2])])]
    for neighbour in neighbours:
        axis, side = rng.integers(2), rng.choice([-1, 1])
        placed = neighbour * rng.uniform(0.5, 0.9)
        placed[:, 2] += low[2] - placed[:, 2].min()
        gap = rng.uniform(0, 0.2)
        placed[:, axis] += side * (max(side * low[axis], side * high[axis]) + gap - (side * placed[:, axis]).min())
        placed[:, 1 - axis] += rng.uniform(-0.7, 0.7)
        scene.append(placed)
    points = np.concatenate(scene)
    view = depth_view(points[np.linalg.norm(points, axis=1) < 1.2], rng, pixels)
    return view + rng.normal(0, noise, view.shape)
