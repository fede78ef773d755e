"""A random half of a shape, turned, is placed on its model: from either side, and by `search` and by `register`."""

import re
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import cloudindex
from benchmarks.bodies import thin_thing
from benchmarks.common import table
from cloudindex.base.shapes import shape, turned

KINDS = ("chair", "bracket", "channel", "frame", "wire")
WITHIN = 1.1
UPRIGHT: dict[str, Any] = {"align": "upright", "direction": "forward"}


def half_of(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    along = points @ rng.normal(size=3)
    return points[along > np.median(along)]


def pair(kind: str, seed: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A half, and another sampling of the whole."""
    draw: Any = partial(shape, kind) if kind == "chair" else thin_thing(kind, seed)
    other, whole = np.split(draw(12_000, rng), [4000])
    return half_of(other, rng), whole


def rows(arguments: Namespace) -> Iterator[list[Any]]:
    for kind in filter(partial(re.search, arguments.only or ""), KINDS):
        rng = np.random.default_rng(arguments.seed)
        pairs = [pair(kind, 1000 * arguments.seed + number, rng) for number in range(arguments.count or 40)]
        stored = {f"{number}/{side}": turned(own[side], rng) for number, own in enumerate(pairs) for side in (0, 1)}
        index = cloudindex.build(stored, arguments.scratch / kind, metric="l2", threads=arguments.threads)
        ratios = []
        for number, (half, whole) in enumerate(pairs):
            found = [
                index.search(half, among=f"{number}/1", direction="forward", align="rigid").distances[0],
                index.search(whole, among=f"{number}/0", direction="backward", align="rigid").distances[0],
                cloudindex.register(half, stored[f"{number}/1"], direction="forward", metric="l2").distance,
                cloudindex.register(whole, stored[f"{number}/0"], direction="backward", metric="l2").distance,
            ]
            ratios.append(np.divide(found, cloudindex.chamfer(half, whole, metric="l2", direction="forward")))
        yield [kind, *(f"{np.mean(own <= WITHIN):.2f}, {own.max():.2f}" for own in np.transpose(ratios))]


def run(arguments: Namespace) -> None:
    print("\nEach cell has the share within 10% of the true pose's distance, and the worst ratio.")
    table(["Shape", "search, forward", "search, backward", "register, forward", "register, backward"], rows(arguments))
