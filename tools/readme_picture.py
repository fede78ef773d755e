"""Draws the README's picture, from generated shapes."""

import tempfile
from pathlib import Path

import numpy as np

import cloudindex
from cloudindex.base.shapes import shape, shapes, turned


def main() -> None:
    query = turned(shape("chair", 8192, np.random.default_rng(2)), np.random.default_rng(3))
    with tempfile.TemporaryDirectory() as folder:
        index = cloudindex.build(shapes(900, 8192, seed=0), Path(folder, "shapes.zarr"))
        matches = index.search(query, k=4, align="rigid")
        cloudindex.plot_matches(index, query, matches, Path(__file__).parents[1] / "docs/matches.png")


if __name__ == "__main__":
    main()
