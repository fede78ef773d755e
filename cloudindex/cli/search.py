"""The commands that search an index."""

import os
from itertools import repeat
from typing import Annotated, Any, Literal

from typer import Argument, Option

import cloudindex
from cloudindex.base.text import printable
from cloudindex.cli import options as o
from cloudindex.cli.order import check_index_first
from cloudindex.cli.output import check_format, opened, say, show
from cloudindex.cli.queries import Answer, check_picture, draw_answers, read_queries, show_answers
from cloudindex.errors import OptionError


def _search_files(
    index: "cloudindex.Index", paths: list[str], columns: str | None, is_drawn: bool, options: dict[str, Any]
) -> list[Answer]:
    """The clouds pass through one by one, so a folder may be larger than memory."""
    queries: Any = read_queries(index, paths, columns)
    queries = list(queries) if is_drawn else queries
    found = index.search_many(queries, progress=len(paths) > 1 or os.path.isdir(paths[0]), **options)
    clouds = (cloud for _, cloud in queries) if is_drawn else repeat(None)
    return list(map(Answer, found.queries, found, clouds))


def _search_stored(
    index: "cloudindex.Index", ids: list[str] | None, is_drawn: bool, options: dict[str, Any]
) -> list[Answer]:
    from cloudindex.readers.base import Cloud

    found = index.neighbours(ids, progress=ids is None, **options)
    clouds = (Cloud(index[name]) if is_drawn else None for name in found.queries)
    return list(map(Answer, found.queries, found, clouds))


def search(
    index: o.IndexPath,
    files: Annotated[
        list[str] | None, Argument(metavar="QUERY", help="A file, or a folder or archive of queries.")
    ] = None,
    ids: Annotated[
        list[str] | None,
        Option("--id", metavar="ID", help="Take a stored cloud as the query, and find others. May be repeated."),
    ] = None,
    every: Annotated[bool, Option("--all", help="Take every stored cloud as a query.")] = False,
    k: Annotated[
        int | None,
        Option("-k", "--k", min=1, help="How many clouds to find.", show_default="10, or all within --radius"),
    ] = None,
    radius: Annotated[
        float | None, Option(metavar="D", help="Only clouds within this distance. Without --align, none is missed.")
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
    columns: o.Columns = None,
    paths: Annotated[bool, o.grouped(o.OUTPUT, "Also give the file that each result came from.", "--paths")] = False,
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
        cloudindex search shapes.zarr --all --radius 0.05 --csv
    """
    options = o.passed_on(cloudindex.Index.search, locals()) | {"k": 10 if k is None and radius is None else k}
    check_format(as_csv, as_json)
    check_index_first("search", index, files or (), "QUERY...")
    if not (files or ids or every):
        raise OptionError("There is no query. Give a file or a folder after the index, --id ID, or --all.")
    if every and (files or ids or plot):
        raise OptionError("--all takes every stored cloud as a query. Leave it out, or else QUERY, --id and --plot.")
    check_picture(plot)
    with opened(index, threads, scheduler) as source:
        stored = _search_stored(source, ids or None, plot is not None, options) if ids or every else []
        answers = (_search_files(source, files, columns, plot is not None, options) if files else []) + stored
    show_answers(answers, source.metric, as_csv, as_json, source.path_of if paths else None)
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
    options = o.passed_on(cloudindex.Index.identify, locals())
    check_picture(plot)
    source = cloudindex.open(index, threads=threads)
    answers = [
        Answer(name, source.identify(scan, k, **options), scan if plot else None)
        for name, scan in read_queries(source, files, columns)
    ]
    show_answers(answers, None, False, as_json)
    draw_answers(source, answers, plot, options["up"])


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
    answers: Annotated[
        str | None, Option(metavar="FILE", help="Judge another method's answers, in a table as search --csv writes it.")
    ] = None,
    sweep: Annotated[
        bool, Option("--sweep", help="Give recall and time from the quickest search to the exact one.")
    ] = False,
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
        cloudindex eval shapes.zarr test/ --sweep --plot sweep.png
    """
    options = o.passed_on(cloudindex.evaluate, locals() | {"progress": True})
    check_index_first("eval", index, [queries], "[QUERIES]")
    check_picture(plot)
    if sweep and (
        given := [name for name in ("exact", "candidates", "samples", "rerank", "answers") if options.pop(name)]
    ):
        raise OptionError(f"--sweep chooses its own searches. Leave out --{given[0]}.")
    with opened(index, threads, scheduler) as source:
        found: Any = (cloudindex.sweep if sweep else cloudindex.evaluate)(source, queries, k, **options)
    show(as_json, [report.to_dict() for report in found] if sweep else found.to_dict(), found)
    if plot is not None:
        from cloudindex.plot import plot_recall, plot_sweep

        (plot_sweep if sweep else plot_recall)(found, plot)
        say(f"Wrote {printable(plot)}.")
