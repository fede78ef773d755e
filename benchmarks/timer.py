"""Times one job for each line of its input, with whichever cloudindex this interpreter has. `release` runs it."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cloudindex


def main() -> None:
    folder, path, threads = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    index = cloudindex.open(path, threads=threads)
    queries, turned, upright, halves, copies = (
        list(np.load(folder / f"{name}.npz").values()) for name in ("given", "turned", "upright", "halves", "copies")
    )

    def command(number: int, **variables: str) -> list[float]:
        np.save(folder / "query.npy", queries[number])
        words = "-P", "-m", "cloudindex", "search", path, folder / "query.npy", "--json", f"--threads={threads}"
        done = subprocess.run([sys.executable, *words], check=True, capture_output=True, env=os.environ | variables)
        return [match["distance"] for match in json.loads(done.stdout)[0]["matches"]]

    def graph(number: int) -> list[np.ndarray]:
        if hasattr(index, "neighbours"):
            return index.neighbours().distances
        return [index.search(index[name], exclude=name).distances for name in index]

    # Each job gives numbers that are better the lower they are.
    jobs = {
        "search": lambda n: index.search(queries[n]).distances,
        "batch": lambda n: [matches.distances for matches in index.search_many(queries[:200])],
        "graph": graph,
        "k = 100": lambda n: index.search(queries[n], 100).distances,
        "forward": lambda n: index.search(queries[n], direction="forward").distances,
        "exact": lambda n: index.search(queries[n], exact=True).distances,
        "rigid": lambda n: index.search(turned[n], align="rigid").distances,
        "noisy copy": lambda n: index.search(copies[n], align="rigid").distances,
        "upright scan": lambda n: index.search(upright[n], align="upright", direction="forward").distances,
        "upright half": lambda n: index.search(halves[n], align="upright", direction="forward").distances,
        "chamfer": lambda n: [cloudindex.chamfer(queries[n], queries[n - 1], metric="l2")],
        "build": lambda n: [len(cloudindex.build(folder / "files", folder / "built", overwrite=True, threads=threads))],
        "open": lambda n: [len(cloudindex.open(path))],
        "new process": command,
        "first process": lambda n: command(n, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder)),
    }
    for line in sys.stdin:
        job, number = json.loads(line)
        started = time.perf_counter()
        result = jobs[job](number)
        print(json.dumps([(time.perf_counter() - started) * 1000, np.asarray(result).tolist()]), flush=True)


if __name__ == "__main__":
    main()
