"""Hunts for collections on which the default search loses neighbours: `python -m tools.hunt --minutes 10`.

Each trial draws a family, an order of storing, sizes, a metric, a reduction and k from its own seed, and compares
every direction with a full scan. `--seed N --trials 1` repeats one.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.families import DIRECTIONS, FAMILIES, draw, recalls, store

QUERIES = 20
MOST_POINTS = 4_000_000


def trial(seed: int, path: Path) -> tuple[str, np.ndarray]:
    """What was drawn, and the recalls as (queries, directions)."""
    rng = np.random.default_rng(seed)
    family, metric = rng.choice(list(FAMILIES)), str(rng.choice(["l1", "l2", "sqeuclidean"]))
    points, k = int(rng.choice([24, 100, 400, 2500])), int(rng.choice([1, 10, 10, 40]))
    count = min(int(rng.choice([300, 2000, 8000, 25_000])), MOST_POINTS // points // (8 if "-D" in family else 1))
    order, parts = rng.choice(["natural", "shuffled", "reversed"]), int(rng.choice([1, 1, 3, 12]))
    reduction = str(rng.choice(["mean", "mean", "sum"]))
    clouds, queries = draw(family, count, points, QUERIES, rng)
    rows = {"natural": range(count), "shuffled": rng.permutation(count), "reversed": range(count)[::-1]}[order]
    index = store([clouds[row] for row in rows], path, metric, parts)
    drawn = f"{family}, {count:,} x {points:,}, {order} in {parts}, {metric}, {reduction}, k = {k}"
    return drawn, np.array(list(recalls(index, queries, k, reduction)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first trial")
    parser.add_argument("--trials", type=int, default=1_000_000)
    parser.add_argument("--minutes", type=float, default=10)
    arguments = parser.parse_args()
    deadline, everything = time.monotonic() + 60 * arguments.minutes, []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(arguments.seed, arguments.seed + arguments.trials):
            drawn, found = trial(seed, Path(folder, "index"))
            everything.append(found)
            for direction, own in zip(DIRECTIONS, found.T, strict=True):
                if own.mean() < 0.99 or own.min() < 0.7:
                    print(
                        f"seed {seed}: {drawn}, {direction}: recall {own.mean():.3f}, worst {own.min():.2f}", flush=True
                    )
            if time.monotonic() > deadline:
                break
    print(f"{len(everything)} trials, mean recall {np.mean(everything):.4f}")


if __name__ == "__main__":
    main()
