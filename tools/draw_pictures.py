"""Draws the pictures of the README and the recipes, from generated shapes."""

import tempfile
from pathlib import Path

import numpy as np

import cloudindex
from cloudindex.base.shapes import cluttered_view, depth_view, shape, shapes, turned

DOCS = Path(__file__).parents[1] / "docs"


def main() -> None:
    query = turned(shape("chair", 8192, np.random.default_rng(2)), np.random.default_rng(3))
    rng = np.random.default_rng(1)
    surface = rng.permutation(shape("chair", 200_000, rng))
    scan = depth_view(surface[8192:], rng) @ np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]]) * 450 + (900, 200, 0)
    with tempfile.TemporaryDirectory() as folder:
        index = cloudindex.build(shapes(900, 8192, seed=0), Path(folder, "shapes.zarr"), normalize="sphere")
        cloudindex.plot_matches(index, query, index.search(query, k=4, align="rigid"), DOCS / "matches.png")
        index.add({"chair/scanned": surface[:8192]})
        matches = index.search(scan, k=3, direction="forward", align="upright", scale=True)
        cloudindex.plot_matches(index, scan, matches, DOCS / "scan.png")
        models = cloudindex.build(
            [*shapes(900, 8192, seed=0), ("chair/scanned", surface[:8192])], Path(folder, "models")
        )
        crop = cluttered_view(surface[8192:], [shape(kind, 200_000, rng) for kind in ("sofa", "shelf")], rng, 130)
        cloudindex.plot_matches(models, crop, models.identify(crop, k=3, align="upright"), DOCS / "crop.png")


if __name__ == "__main__":
    main()
