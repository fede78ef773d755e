"""Nearly symmetric parts: a symmetric body with one small feature. A seed fixes the part, and not its sampling."""

from collections.abc import Callable

import numpy as np

Surface = Callable[[int, np.random.Generator], np.ndarray]
"""Draws so many points, evenly by area."""


def _extruded(outline: np.ndarray, half_height: float, capped: bool = True) -> Surface:
    """The prism over a closed outline, every point of which the origin can see."""
    following = np.roll(outline, -1, axis=0)
    walls = np.linalg.norm(following - outline, axis=1) * 2 * half_height
    caps = np.abs(outline[:, 0] * following[:, 1] - outline[:, 1] * following[:, 0]) * capped
    areas = np.concatenate([walls, caps])

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        is_cap, edge = np.divmod(rng.choice(len(areas), count, p=areas / areas.sum()), len(outline))
        along, across = rng.random((2, count))
        flat = outline[edge] + along[:, None] * (following - outline)[edge]
        flat *= np.where(is_cap, np.sqrt(across), 1)[:, None]
        heights = np.where(is_cap, rng.choice([-1, 1], count), 2 * across - 1)
        return np.column_stack([flat, heights * half_height])

    return draw


def _polygon(corners: int, teeth: int = 0, depth: float = 0) -> np.ndarray:
    angles = np.arange(corners) * (2 * np.pi / corners)
    radii = 1 + depth * np.tanh(3 * np.sin(teeth * angles))
    return np.column_stack([np.cos(angles), np.sin(angles)]) * radii[:, None]


def _sphere(count: int, rng: np.random.Generator) -> np.ndarray:
    points = rng.normal(size=(count, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _outline(corners: np.ndarray) -> Surface:
    return lambda count, rng: _extruded(corners, 1, capped=False)(count, rng)[:, :2]


BODIES: dict[str, Callable[[np.random.Generator], Surface]] = {
    "sphere": lambda rng: _sphere,
    "cylinder": lambda rng: _extruded(_polygon(256), rng.uniform(0.4, 1.6)),
    "cube": lambda rng: _extruded(_polygon(4), 0.5**0.5),
    "prism": lambda rng: _extruded(_polygon(rng.choice([3, 5, 6, 7, 8])), rng.uniform(0.4, 1.4)),
    "plate": lambda rng: _extruded(_polygon(4), rng.uniform(0.01, 0.06)),
    "tube": lambda rng: _extruded(_polygon(256), rng.uniform(0.6, 2.5), capped=False),
    "wheel": lambda rng: _extruded(
        _polygon(1024, rng.integers(5, 32), rng.uniform(0.05, 0.12)), rng.uniform(0.08, 0.4)
    ),
    "circle": lambda rng: _outline(_polygon(512)),
    "polygon": lambda rng: _outline(_polygon(rng.integers(3, 10))),
    "gear": lambda rng: _outline(_polygon(2048, rng.integers(7, 40), rng.uniform(0.03, 0.1))),
}
"""The last three are outlines in two dimensions."""
FEATURES = ("hole", "boss", "notch", "handle", "bumps")


def part(body: str, feature: str, seed: int) -> Surface:
    """A body with a feature at a random place."""
    rng = np.random.default_rng([seed, list(BODIES).index(body), FEATURES.index(feature)])
    surface = BODIES[body](rng)
    (spot,) = surface(1, rng)
    dimension = len(spot)
    outwards = spot / np.linalg.norm(spot)
    if body == "plate":
        outwards = np.array([0, 0, np.sign(spot[2])])
    sideways = np.linalg.svd(outwards[None])[2][1]
    radius = rng.uniform(0.2, 0.35)
    height = rng.uniform(0.1, 0.25)
    waves = rng.normal(size=(8, dimension)) * 2.5
    phases = rng.uniform(0, 7, 8)

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        points = surface(2 * count, rng)
        apart = np.linalg.norm(points - spot, axis=1, keepdims=True) / radius
        if feature == "hole":
            points = points[apart[:, 0] > 1]
        elif feature in ("boss", "notch"):
            points += outwards * np.clip(3 * (1 - apart), 0, 1) * (height if feature == "boss" else -height)
        elif feature == "handle":
            angles = rng.uniform(0, np.pi, (count // 12, 1))
            arc = spot + radius * (np.cos(angles) * sideways + np.sin(angles) * outwards)
            points = np.vstack([points, arc + 0.03 * _sphere(len(arc), rng)[:, :dimension]])
        else:
            swell = 0.012 * np.sin(points @ waves.T + phases).sum(axis=1, keepdims=True)
            points += swell * (outwards if body == "plate" else points)
        return rng.permutation(points)[:count]

    return draw


def thin_thing(kind: str, seed: int) -> Surface:
    """A sheet-metal "bracket" or "channel", a "frame" of rods, or a bent "wire"."""
    rng = np.random.default_rng(seed)
    sides = np.diag(rng.uniform(0.5, 1.5, 3))
    none = np.zeros(3)
    if kind == "frame":
        corners = np.array(list(np.ndindex(2, 2, 2))) @ sides
        edges = [(corner, side, none) for side in sides for corner in corners if not corner @ side]
        pieces = [edges[number] for number in rng.permutation(12)[:9]]
    elif kind == "wire":
        steps = rng.normal(size=(5, 3)) / 2
        pieces = [(start, step, none) for start, step in zip(np.cumsum(steps, axis=0) - steps, steps, strict=True)]
    else:
        pieces = [(none, sides[0], sides[1]), (none, sides[2], sides[1]), (sides[0], sides[2] / 2, sides[1])]
        pieces = pieces[: 2 + (kind == "channel")]
    starts, along, across = np.array(pieces).transpose(1, 0, 2)
    sizes = np.linalg.norm(along, axis=1)

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(sizes), count, p=sizes / sizes.sum())
        s, t = rng.random((2, count, 1))
        points = starts[chosen] + s * along[chosen] + t * across[chosen]
        return points + (0.01 * _sphere(count, rng) if kind == "frame" else 0)

    return draw
