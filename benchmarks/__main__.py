"""Each benchmark prints its tables as Markdown."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

BENCHMARKS = {
    "search": "search, exact search and the kernels, against peers",
    "poses": "aligned search, registration against Open3D, and aligned duplicates",
    "symmetric": "the poses of nearly symmetric parts, family by family",
    "halves": "halves of thin things on their models, in both directions",
    "views": "one-sided scans in any pose, against the shapes that they show",
    "overlaps": "scans that overlap in part: registration against Open3D, and search",
    "crops": "identify, on cluttered crops",
    "copies": "the verdicts of duplicates, and how its time grows",
    "recall": "the default search against a full scan, on each family of hard collections",
    "dimensions": "4 to 16 dimensions against SciPy, and 128 and 768 against a NumPy scan",
    "cold": "bytes and time of a search whose index is not in the file cache",
    "interrupt": "how soon Ctrl-C is noticed inside one large pair",
    "build": "build time, memory, size, and a new process",
    "sync": "a sync against listing its folder, and against a build",
    "scale": "search time as the collection grows tenfold, and after single adds",
    "readers": "reading files, against other libraries",
    "paper": "the paper's experiments, and retrieval in high dimensions",
    "scores": "compare against pykdtree, and retrieval against labels",
    "analysis": "generation metrics and duplicates",
    "emd": "the earth mover's distance and its generation metrics, against POT",
    "cluster": "Dask against threads, and the cost of a query on S3",
    "segments": "thousands of segments, workers with little memory, and a slow S3",
    "release": "the checkout against another install, in turns",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "name", choices=BENCHMARKS, help="\n".join(f"{name}: {text}" for name, text in BENCHMARKS.items())
    )
    parser.add_argument("collection", nargs="?", type=Path, help="a folder of clouds; generated shapes without it")
    parser.add_argument("--queries", type=Path, help="a folder of queries; without it, some clouds are held out")
    parser.add_argument("--truth", type=Path, help="true answers, as a table of query, rank, id and distance")
    parser.add_argument("--index", type=Path, help="where to keep the collection's index, to reuse it")
    parser.add_argument("--clouds", type=int, default=5000, help="how many shapes to generate")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--documents", type=Path, help="paper: a folder with collection/ and queries/ of word vectors")
    parser.add_argument("--vectors", type=Path, help="paper: an .npz with `base` and `queries`")
    parser.add_argument("--large", type=int, default=1_000_000, help="paper: the size of the set on disk")
    parser.add_argument(
        "--only",
        help="a pattern of experiments' names; for search: ours; for cluster: search; for crops: the align",
    )
    parser.add_argument("--count", type=int, help="scores: stored clouds to draw as queries; symmetric: parts a family")
    parser.add_argument("--seed", type=int, default=0, help="draws other parts, scans and poses")
    parser.add_argument(
        "--cut",
        type=float,
        help="max_distance; for copies, the threshold. For recall, in mean distances to the tenth neighbour",
    )
    parser.add_argument("--peers", action="store_true", help="symmetric: also run Open3D")
    parser.add_argument(
        "--scans", type=Path, help="real scans. views: a folder with collection/ and queries/; else an .npz"
    )
    parser.add_argument("--baseline", help="release: the Python of an environment with the other install")
    parser.add_argument("--plot", type=Path, help="search, paper: draw the curves")
    arguments = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", str(arguments.threads))
    os.environ["OMP_NUM_THREADS"] = "1"  # pykdtree runs on one thread, or else one query a thread.
    from benchmarks.common import hardware

    print(hardware())
    with tempfile.TemporaryDirectory(prefix="cloudindex-") as scratch:
        arguments.scratch = Path(scratch)
        importlib.import_module(f"benchmarks.{arguments.name}").run(arguments)


if __name__ == "__main__":
    main()
