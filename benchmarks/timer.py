"""Times one job for each line of its input, with whichever cloudindex this interpreter has. `release` runs it."""

import json
import sys
import time
from pathlib import Path

import numpy as np

import cloudindex


def main() -> None:
    folder, path, threads = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    index, queries = cloudindex.open(path, threads=threads), list(np.load(folder / "queries.npz").values())
    named = {str(number): query for number, query in enumerate(queries)}

    stored = [{name: index[name] for name in index.ids[first :: len(index) // 50 or 1][:50]} for first in range(7)]

    # Each job gives numbers that are better the lower they are.
    jobs = {
        "search": lambda n: index.search(queries[n]).distances,
        "search, k = 100": lambda n: index.search(queries[n], 100).distances,
        "search, forward": lambda n: index.search(queries[n], direction="forward").distances,
        "search, exact": lambda n: index.search(queries[n], exact=True).distances,
        "duplicates, 50 clouds": lambda n: [-len(index.duplicates(0.04, other=stored[n % len(stored)]))],
        "chamfer": lambda n: [cloudindex.chamfer(queries[n], queries[n - 1], metric="l2")],
        "build": lambda n: [len(cloudindex.build(named, folder / "built", overwrite=True, threads=threads))],
    }
    for line in sys.stdin:
        job, number = json.loads(line)
        started = time.perf_counter()
        result = jobs[job](number)
        print(json.dumps([(time.perf_counter() - started) * 1000, list(result)]), flush=True)


if __name__ == "__main__":
    main()
