"""Draws the manual's pictures of matches, from the tutorial's shapes."""

import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np

import cloudindex
from cloudindex.base.shapes import depth_view, shape, shapes
from cloudindex.cli.main import main as run

DOCS = Path(__file__).parents[1] / "docs"
TUTORIAL = [
    ("demo --save . --clouds 900", None),
    ("build shapes shapes.zarr --metric l2", None),
    ("search shapes.zarr chair.npy -k 3", "nearest.png"),
    ("search shapes.zarr turned.npy -k 3 --align rigid", "turned.png"),
    ("identify shapes.zarr scan.npy -k 3 --align upright", "identified.png"),
]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for command, picture in TUTORIAL:
            with suppress(SystemExit):
                run([*command.split(), *(["--plot", str(DOCS / picture)] if picture else [])])
        rng = np.random.default_rng(1)
        surface = rng.permutation(shape("chair", 200_000, rng))
        turn = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])
        scan = depth_view(surface[8192:], rng) @ turn * 450 + (900, 200, 0)
        models = [*shapes(900, 8192, seed=0), ("chair/scanned", surface[:8192])]
        index = cloudindex.build(models, "models.zarr", normalize="sphere")
        matches = index.search(scan, k=3, direction="forward", align="upright", scale=True)
        cloudindex.plot_matches(index, scan, matches, DOCS / "scan.png")


if __name__ == "__main__":
    main()
