"""Draws the README's picture, from generated shapes."""

import tempfile
from pathlib import Path

import numpy as np

import cloudindex
from cloudindex.base.shapes import shape, shapes


def main() -> None:
    query = shape("chair", 8192, np.random.default_rng(2))
    with tempfile.TemporaryDirectory() as folder:
        index = cloudindex.build(shapes(900, 8192, seed=0), Path(folder, "shapes.zarr"))
        cloudindex.plot_matches(index, query, index.search(query, k=4), Path(__file__).parents[1] / "docs/matches.png")


if __name__ == "__main__":
    main()
