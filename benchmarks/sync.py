"""A sync against listing its folder, and against a build."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

import cloudindex
from benchmarks.common import collection, medians, table, timed

CHANGED = 100  # Files.


def list_folder(folder: str | Path) -> None:
    with os.scandir(folder) as entries:
        for entry in entries:
            list_folder(entry.path) if entry.is_dir() else entry.stat()


def run(arguments: Namespace) -> None:
    """It works on a folder of hard links, so the collection must be on the scratch folder's file system."""
    given, folder, path = collection(arguments), arguments.scratch / "files", arguments.scratch / "index.zarr"
    files = [folder / file.relative_to(given) for file in sorted(given.rglob("*.npy"))]
    for file in files:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.hardlink_to(given / file.relative_to(folder))
        file.read_bytes()
    cloudindex.build(files[0], path)
    build, _ = timed(cloudindex.build, folder, path, overwrite=True, threads=arguments.threads)
    opened = iter([cloudindex.open(path, threads=arguments.threads) for _ in range(12)])
    idle = medians({"sync": lambda: next(opened).sync(), "listing": lambda: list_folder(folder)}, [()] * 9)
    for file in files[:: len(files) // CHANGED][:CHANGED]:
        points = np.load(file)
        file.unlink()
        np.save(file, points * 2)
    changed, changes = timed(next(opened).sync)
    for file in files:
        os.chmod(file, file.stat().st_mode)  # This gives it a new time, as a copy would.
    touched, none = timed(next(opened).sync)
    rows = [
        ["Nothing to do", idle["sync"], "os.scandir and stat", idle["listing"]],
        [str(changes), changed, "A build", build],
        [f"Every file touched: {none}", touched, "A build", build],
    ]
    table(["Sync", "ms", "Against", "ms", "Ratio"], [[*row, row[1] / row[3]] for row in rows])
