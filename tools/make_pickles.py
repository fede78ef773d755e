"""Pickles an index and every kind of result with the installed release, for tests/fixtures.

The pickles of a release must never be written again.
"""

import os
import pickle
import tarfile
import tempfile
from pathlib import Path

import cloudindex

FIXTURES = Path(__file__).parents[1] / "tests/fixtures"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, tarfile.open(FIXTURES / "format-1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
        os.chdir(folder)
        index = cloudindex.open("/proc/self/cwd/l1-3d.zarr")  # A pickle holds the path, and this one moves with a test.
        chair, mug = index["chair/0000"], index["mug/0000"]
        matches, duplicates = index.search(chair, 3), index.duplicates(0, {"copy": chair})
        results = {
            "index": index,
            "matches": matches,
            "match": matches[0],
            "report": cloudindex.evaluate(index, count=5),
            "estimate": cloudindex.estimate_chamfer(chair, mug),
            "metrics": cloudindex.generation_metrics([chair, mug], [chair, mug]),
            "duplicates": duplicates,
            "pair": duplicates[0],
        }
        if hasattr(cloudindex, "register"):
            results["posed"] = index.search(chair + 1, 1, align="rigid")
            results["registration"] = cloudindex.register(chair + 1, chair)
            results["comparison"] = cloudindex.compare({"a/b": chair}, {"a/b": mug}, threshold=0.1)
        if hasattr(cloudindex, "sweep"):
            results["results"] = index.search_many({"chair": chair, "mug": mug}, 3)
            results["sweep"] = cloudindex.sweep(index, count=5, settings=[{"exact": True}])
            results["changes"] = cloudindex.Changes(["new"], [], [])
        try:
            index["absent"]
        except cloudindex.CloudIndexError as error:
            results["error"] = error
    with open(FIXTURES / f"results-{cloudindex.__version__}.pickle", "xb") as file:
        pickle.dump(results, file)


if __name__ == "__main__":
    main()
