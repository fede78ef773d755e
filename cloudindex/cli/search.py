"""The commands that search an index."""

import os
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from typer import Argument, Option

import cloudindex
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import printable
from cloudindex.cli import options as o
from cloudindex.cli.order import check_index_first
from cloudindex.cli.output import check_format, opened, say, show
from cloudindex.cli.queries import Answer, check_picture, draw_answers, metric_of, read_queries, show_answers
from cloudindex.errors import OptionError


def _search_files(
    index: "cloudindex.Index", paths: list[str], columns: str | None, is_drawn: bool, options: dict[str, Any]
) -> list[Answer]:
    """The clouds pass through one by one, so a folder may be larger than memory."""
    asked: list[tuple[str, Any]] = []
    with progress_callback(len(paths) > 1 or os.path.isdir(paths[0]), "Searching") as report_progress:

        def noted() -> Iterator[tuple[str, Any]]:
            for name, cloud in read_queries(index, paths, columns):
                report_progress(len(asked), None)
                asked.append((name, cloud if is_drawn else None))
                yield name, cloud

        found = index.search_many(noted(), **options)
    return [Answer(name, matches, cloud) for (name, cloud), matches in zip(asked, found, strict=True)]


def _search_stored(index: "cloudindex.Index", name: str, options: dict[str, Any]) -> Answer:
    """The cloud is left out of its own answer."""
    from cloudindex.readers.base import Cloud

    cloud: Any = Cloud(index[name])
    options = options | {"exclude": [*(options["exclude"] or ()), name]}
    return Answer(name, index.search(cloud, **options), cloud)


def search(
    index: o.IndexPath,
    files: Annotated[
        list[str] | None, Argument(metavar="QUERY", help="A file, or a folder or archive of queries.")
    ] = None,
    ids: Annotated[
        list[str] | None,
        Option("--id", metavar="ID", help="Take a stored cloud as the query, and find others. May be repeated."),
    ] = None,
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
    as_csv: o.Csv = False,
    as_json: o.Json = False,
) -> None:
    """Find the stored clouds that are nearest to each query.

    The distances are exact Chamfer distances, in the index's metric. With --align, --json also gives the 4 x 4
    transform that moves each stored cloud onto the query.

    Examples:
        cloudindex search shapes.zarr query.ply -k 5
        cloudindex search shapes.zarr query.ply --align rigid --plot matches.png
        cloudindex search shapes.zarr --id chair/0001
        cloudindex search shapes.zarr test/ --csv
    """
    options = o.search_options(locals())
    check_format(as_csv, as_json)
    check_index_first("search", index, files or (), "QUERY...")
    if not (files or ids):
        raise OptionError("There is no query. Give a file or a folder after the index, or a stored cloud as --id ID.")
    check_picture(plot)
    with opened(index, threads, scheduler) as source:
        stored = [_search_stored(source, name, options) for name in ids or ()]
        answers = (_search_files(source, files, columns, plot is not None, options) if files else []) + stored
    show_answers(answers, metric_of(source), as_csv, as_json)
    draw_answers(source, answers, plot, options["up"])


def identify(
    index: o.IndexPath,
    files: Annotated[
        list[str], Argument(metavar="CROP", help="A crop of a scan, around one object. Or a folder of crops.")
    ],
    k: o.K = 5,
    align: Annotated[
        Literal["rigid", "upright"], o.grouped(o.POSE, "Any rotation and shift, or only turns about the up axis.")
    ] = "rigid",
    up: o.Up = "z",
    tolerance: Annotated[
        float | None,
        Option(metavar="D", help="How far a point may lie from its surface.", show_default="taken from the scan"),
    ] = None,
    among: o.Among = None,
    exclude: o.Without = None,
    columns: o.Columns = None,
    plot: o.Plot = None,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Find which stored model a cluttered scan shows.

    The results are ranked by a cost of fit from 0 to 1, which is not a Chamfer distance. The models must be in the
    scan's units. --json also gives the transform that puts each model in the scan.

    Examples:
        cloudindex identify shapes.zarr crop.ply --align upright --plot identified.png
    """
    check_index_first("identify", index, files, "CROP...")
    options: dict[str, Any] = {"tolerance": tolerance, "among": among, "exclude": exclude, "seed": seed}
    axes = o.pose_options(align, up, False, False)["up"]
    check_picture(plot)
    source = cloudindex.open(index, threads=threads)
    answers = [
        Answer(name, source.identify(scan, k, align=align, up=axes, **options), scan if plot else None)
        for name, scan in read_queries(source, files, columns)
    ]
    show_answers(answers, None, False, as_json)
    draw_answers(source, answers, plot, axes)


def evaluate(
    index: o.IndexPath,
    queries: Annotated[
        str | None, Argument(metavar="QUERIES", help="A folder or file. Without it, stored clouds are drawn.")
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
    """Measure how often the search finds the true nearest clouds, and how fast.

    The answers are judged against an exact search, or with --align against a far deeper one.

    Examples:
        cloudindex eval shapes.zarr
        cloudindex eval shapes.zarr --labels folder --plot recall.png
    """
    options = o.search_options(locals())
    check_index_first("eval", index, [queries], "[QUERIES]")
    check_picture(plot)
    with opened(index, threads, scheduler) as source:
        report = cloudindex.evaluate(source, queries, count=count, progress=True, labels=labels, **options)
    show(as_json, report.to_dict(), report)
    if plot is not None:
        from cloudindex.plot import plot_recall

        plot_recall(report, plot)
        say(f"Wrote {printable(plot)}.")
