"""The command that finds copies."""

from collections import Counter
from typing import Annotated

from typer import Argument, Option

import cloudindex
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import counted, printable
from cloudindex.cli import options as o
from cloudindex.cli.order import check_index_first
from cloudindex.cli.output import check_format, fields_of, opened, say, show, show_csv

WIDEST = 100  # Characters of a group's ids, beyond which each gets a line of its own.


def _listed(title: str, names: list[str]) -> str:
    line = f"{title}: {printable(', '.join(names))}"
    return line if len(line) <= WIDEST else "\n  ".join([f"{title}:", *map(printable, names)])


def _what_next(pairs: "cloudindex.Duplicates", going: int, is_aligned: bool, report: str | None) -> str:
    if not pairs:
        return "" if is_aligned else "To find copies that are turned or in other units, add --align rigid --scale."
    look = f"Open {printable(report)} to check them" if report else "To check them by eye, add --report copies.html"
    if not going:
        return f"{look}. None is a copy that can go."
    return (
        f"{counted(going, 'cloud')} of the index can go, and nothing has been deleted.\n"
        f"{look}. Then take them out with: cloudindex remove INDEX ID...\n"
        'For a script, --json lists them under "redundant".'
    )


def duplicates(
    index: o.IndexPath,
    other: Annotated[
        str | None, Argument(metavar="OTHER", help="A second folder or index, to find what leaks into it.")
    ] = None,
    threshold: Annotated[
        float | None,
        Option("--threshold", "-t", metavar="D", min=0, help="List every pair within this distance, copy or not."),
    ] = None,
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    report: Annotated[
        str | None, o.grouped(o.OUTPUT, "Write an .html file with pictures of each group.", metavar="FILE")
    ] = None,
    as_csv: o.Csv = False,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Find the copies in an index, or its leaks into another set.

    It says which pairs are identical, the same or only similar, and which clouds can go. It deletes nothing.

    Examples:
        cloudindex duplicates shapes.zarr --align rigid --scale --report copies.html
        cloudindex duplicates shapes.zarr test/ --csv
    """
    from cloudindex.copies.report import check_report_path
    from cloudindex.duplicates import find_duplicates
    from cloudindex.index import runner_of, snapshot_of

    check_format(as_csv, as_json)
    check_index_first("duplicates", index, [other], "[OTHER]")
    if report is not None:
        check_report_path(report)
    with opened(index, threads, scheduler) as source, progress_callback(True, "Comparing") as report_progress:
        snapshot = snapshot_of(source)
        parameters = snapshot.search_parameters(o.pose_options(align, up, scale, mirror), runner_of(source).threads)
        pairs = find_duplicates(snapshot, runner_of(source), threshold, other, parameters, report_progress)
    groups, redundant = pairs.groups, pairs.redundant
    if as_csv and threshold is None:
        show_csv(["a", "b", "distance", "verdict"], ([*pair, pair.verdict] for pair in pairs))
    elif as_csv:  # Programs rely on these three columns.
        show_csv(["a", "b", "distance"], pairs)
    else:
        listed = "\n".join(_listed(f"group {number}", group) for number, group in enumerate(groups, 1))
        text = "\n\n".join(filter(None, [repr(pairs), listed, _listed("can go", redundant) if redundant else ""]))
        show(
            as_json,
            {
                "pairs": list(map(fields_of, pairs)),
                "groups": groups,
                "redundant": redundant,
                "metric": source.metric,
            },
            text,
        )
    if as_csv:
        say(f"The distances are in the metric {source.metric}.")
    if report is not None:
        pairs.report(report)
    verdicts = ", ".join(f"{count:,} {verdict}" for verdict, count in Counter(pair.verdict for pair in pairs).items())
    leaks = f" They involve {counted(len({pair.b for pair in pairs}), 'cloud')} of {printable(other)}." if other else ""
    say(f"{counted(len(pairs), 'pair')} in {counted(len(groups), 'group')}{': ' * bool(pairs)}{verdicts}.{leaks}")
    if advice := _what_next(pairs, len(redundant), align is not None, report):
        say(advice)
