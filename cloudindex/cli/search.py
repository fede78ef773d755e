"""The commands that search an index."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import cloudindex
from cloudindex.base.text import printable
from cloudindex.cli import options as o
from cloudindex.cli.output import fields_of, opened, say, show


def _check_picture(path: str | None) -> None:
    if path is not None:
        from cloudindex.plot import check_target

        check_target(path)


def _queries(source: "cloudindex.Index", files: list[str], columns: str | None) -> list[Any]:
    """The files as the Python calls take them."""
    from cloudindex.index import snapshot_of
    from cloudindex.readers.base import Cloud

    if columns is None:
        return list(files)
    stored = vars(snapshot_of(source).manifest.settings)
    reading = {name: stored[name] for name in ("mesh_points", "seed", "organised", "drop_zeros")}
    return [Cloud(cloudindex.read_cloud(file, columns=columns, **reading)) for file in files]


def _show_answers(files: list[str], answers: list["cloudindex.Matches"], as_json: bool) -> None:
    pairs = list(zip(files, answers, strict=True))
    data = [{"query": file, "matches": list(map(fields_of, matches))} for file, matches in pairs]
    show(as_json, data, "\n\n".join(f"{printable(file)}\n{matches}" for file, matches in pairs))


def _draw_answers(
    source: "cloudindex.Index", queries: list[Any], answers: list["cloudindex.Matches"], plot: str | None, up: Any
) -> None:
    for number, (query, matches) in enumerate(zip(queries, answers, strict=True), 1):
        if plot is not None:
            path = Path(plot).with_stem(f"{Path(plot).stem}-{number}") if len(queries) > 1 else Path(plot)
            cloudindex.plot_matches(source, query, matches, path, up=up)
            say(f"Wrote {printable(str(path))}.")


def search(
    index: o.IndexPath,
    files: Annotated[list[str], Argument(metavar="FILE...", help="The queries.")],
    k: o.K = 10,
    exact: o.Exact = False,
    candidates: o.Candidates = None,
    samples: o.Samples = None,
    rerank: o.Rerank = None,
    direction: o.Direction = "both",
    reduction: o.Reduction = "mean",
    among: o.Among = None,
    exclude: o.Without = None,
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    max_distance: o.MaxDistance = None,
    columns: o.Columns = None,
    plot: o.Plot = None,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Find the clouds nearest to each file. With --align, --json also gives their transforms."""
    options = o.search_options(locals())
    _check_picture(plot)
    with opened(index, threads, scheduler) as source:
        queries = _queries(source, files, columns)
        answers = source.search_many(list(zip(files, queries, strict=True)), **options)
    _show_answers(files, answers, as_json)
    _draw_answers(source, queries, answers, plot, options["up"])


def identify(
    index: o.IndexPath,
    files: Annotated[list[str], Argument(metavar="FILE...", help="Crops of scans, each around one object.")],
    k: o.K = 5,
    align: Annotated[
        Literal["rigid", "upright"], Option(help="Any rotation and shift, or only turns about the up axis.")
    ] = "rigid",
    up: o.Up = "z",
    tolerance: Annotated[
        float | None, Option(help="How far a point may lie from its surface.", show_default="from the scan")
    ] = None,
    among: o.Among = None,
    exclude: o.Without = None,
    columns: o.Columns = None,
    plot: o.Plot = None,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find which stored model each cluttered crop shows. --json also gives where it lies."""
    options: dict[str, Any] = {"tolerance": tolerance, "among": among, "exclude": exclude, "seed": seed}
    axes = o.pose_options(align, up, False, False)["up"]
    _check_picture(plot)
    source = cloudindex.open(index, threads=threads)
    scans = _queries(source, files, columns)
    answers = [source.identify(scan, k, align=align, up=axes, **options) for scan in scans]
    _show_answers(files, answers, as_json)
    _draw_answers(source, scans, answers, plot, axes)


def evaluate(
    index: o.IndexPath,
    queries: Annotated[
        str | None, Argument(metavar="[QUERIES]", help="A folder or file. Without it, stored clouds are drawn.")
    ] = None,
    k: o.K = 10,
    count: Annotated[
        int | None, Option(min=1, help="Queries to use.", show_default="all given, or 100 stored; all with --labels")
    ] = None,
    labels: Annotated[
        str | None,
        Option(
            metavar="folder|FILE", help="Also score against labels: each id's first folder, or a CSV of id and label."
        ),
    ] = None,
    exact: o.Exact = False,
    candidates: o.Candidates = None,
    samples: o.Samples = None,
    rerank: o.Rerank = None,
    direction: o.Direction = "both",
    reduction: o.Reduction = "mean",
    among: o.Among = None,
    exclude: o.Without = None,
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    max_distance: o.MaxDistance = None,
    plot: o.Plot = None,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Measure recall and latency against the exact answers (with --align, a deeper search), and any labels."""
    options = o.search_options(locals())
    _check_picture(plot)
    with opened(index, threads, scheduler) as source:
        report = cloudindex.evaluate(source, queries, count=count, progress=True, labels=labels, **options)
    show(as_json, report.to_dict(), report)
    if plot is not None:
        from cloudindex.plot import plot_recall

        plot_recall(report, plot)
        say(f"Wrote {printable(plot)}.")
