"""`identify` on cluttered crops, moved at random.

The queries lie in their models' frames with z up, each named as its model. Or `--scans` is an .npz of real scenes, with
`scene/S`, `model/M`, and `pose/S/M/0`, the matrix that moves the model into the scene. Its models are then joined by
300 of the collection's, scaled to their sizes.
"""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

import cloudindex
from benchmarks import peers
from benchmarks.common import is_in_place, table, timed, warm
from benchmarks.poses import clouds_of
from benchmarks.views import upright
from cloudindex.base.cloud import normalized, transformed
from cloudindex.base.shapes import KINDS, cluttered_view, shape, shapes, turned

OTHERS = 300
Crops = list[tuple[str, np.ndarray, np.ndarray]]
"""A model's id, its crop, and the matrix that moves it there."""


def radius_of(points: np.ndarray) -> float:
    return float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())


def generated(arguments: Namespace, rng: np.random.Generator) -> tuple[Any, Crops]:
    models, crops = dict(shapes(arguments.clouds, 8192, seed=1)), []
    for number in range(arguments.count or 50):
        surface, *neighbours = (shape(kind, 150_000, rng) for kind in rng.choice(list(KINDS), 3))
        models[f"scanned/{number}"] = surface[:8192]
        crops.append((f"scanned/{number}", cluttered_view(surface[8192:], neighbours, rng), np.eye(4)))
    return models, crops


def real(arguments: Namespace, rng: np.random.Generator) -> tuple[Any, Crops]:
    """A crop is the scene within 1.1 radii of the placed model's centre."""
    scenes = np.load(arguments.scans)
    models, crops = {name: scenes[name] for name in scenes if name.startswith("model/")}, []
    for name in (name for name in scenes if name.startswith("pose/")):
        _, scene, model, _ = name.split("/")
        points, placed = scenes[f"scene/{scene}"], transformed(models[f"model/{model}"], scenes[name])
        is_near = np.linalg.norm(points - placed.mean(axis=0), axis=1) < 1.1 * radius_of(placed)
        crops.append((f"model/{model}", points[is_near], scenes[name]))
    radii = list(map(radius_of, models.values()))
    others = list(clouds_of(arguments.collection) if arguments.collection else shapes(OTHERS, 8192, seed=1))
    for name, points in (others[place] for place in rng.permutation(len(others))[:OTHERS]):
        models[name] = normalized(points, "sphere") * rng.choice(radii) * rng.uniform(0.9, 1.1)
    return models, crops


def trial(index: cloudindex.Index, crops: Crops, align: Any, rng: np.random.Generator) -> list[Any]:
    index.identify(crops[0][1], align=align)
    runs = []
    for name, crop, pose in crops:
        model = index[name]
        both = (upright if align == "upright" else turned)(np.vstack([transformed(model, pose), crop]), rng)
        ms, matches = timed(index.identify, both[len(model) :], align=align)
        is_placed = is_in_place(matches.transforms[0], model, both[: len(model)])
        is_first = matches.ids[0] == name
        unit = timed(peers.scipy_pair, *np.split(shape("chair", 16_384, rng), 2))[0]
        runs.append([is_first, is_first and is_placed, name in matches.ids, ms, unit])
    (*shares, mean, _), (*_, median, unit) = np.mean(runs, axis=0), np.median(runs, axis=0)
    return [align, len(index), len(crops), *shares, median, median / unit, mean / unit, np.max(runs, axis=0)[3]]


def rows(arguments: Namespace) -> Iterator[list[Any]]:
    rng = np.random.default_rng(arguments.seed)
    if arguments.queries:
        models = arguments.collection
        crops = [(name, points, np.eye(4)) for name, points in clouds_of(arguments.queries)]
        crops = [crops[place] for place in rng.permutation(len(crops))[: arguments.count]]
    else:
        models, crops = (real if arguments.scans else generated)(arguments, rng)
    index = cloudindex.build(models, arguments.scratch / "models", metric="l2", threads=arguments.threads)
    warm(index)
    yield trial(index, crops, arguments.only or ("rigid" if arguments.scans else "upright"), rng)


def run(arguments: Namespace) -> None:
    found = ["Source first", "And in place", "In the five"]
    times = ["Median ms", "In SciPy pairs", "The mean, in pairs", "Slowest ms"]
    table(["align", "Models", "Crops", *found, *times], rows(arguments))
