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
    keep: Annotated[
        list[str] | None,
        Option(
            metavar="GLOB", help="Prefer to keep the copies whose ids or files fit this. Repeat it, most wanted first."
        ),
    ] = None,
    report: Annotated[
        str | None, o.grouped(o.OUTPUT, "Write an .html file with pictures of each group.", metavar="FILE")
    ] = None,
    as_csv: o.Csv = False,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Find the copies in an index, or its leaks into another set.

    It lists the copies and the clouds that can go, and deletes nothing. Pairs that are only similar are counted.
    --threshold, --csv, --json and --report show those too.

    Examples:
        cloudindex duplicates shapes.zarr --align rigid --scale --report copies.html
        cloudindex duplicates shapes.zarr --keep "*.step" --keep "chair/*"
        cloudindex duplicates shapes.zarr test/ --csv
    """
    from cloudindex.copies.report import check_report_path
    from cloudindex.duplicates import find_duplicates, judged_pairs
    from cloudindex.index import runner_of, snapshot_of

    check_format(as_csv, as_json)
    check_index_first("duplicates", index, [other], "[OTHER]")
    if report is not None:
        check_report_path(report)
    with opened(index, threads, scheduler) as source, progress_callback(True, "Comparing") as report_progress:
        snapshot = snapshot_of(source)
        parameters = snapshot.search_parameters(o.passed_on(source.duplicates, locals()), runner_of(source).threads)
        pairs = find_duplicates(snapshot, runner_of(source), threshold, other, keep, parameters, report_progress)
    groups, redundant = pairs.groups, pairs.redundant
    if as_csv and threshold is None:
        show_csv(["a", "b", "distance", "verdict"], ([*pair, pair.verdict] for pair in pairs))
    elif as_csv:  # Programs rely on these three columns.
        show_csv(["a", "b", "distance"], pairs)
    elif as_json:
        data = [fields_of(pair, "verdict", "deviation") for pair in pairs]
        show(True, {"pairs": data, "groups": groups, "redundant": redundant, "metric": source.metric}, "")
    else:
        shown = pairs if threshold is not None else judged_pairs(pairs)
        if threshold is None:
            shown[:] = [pair for pair in shown if pair.verdict != "similar"]
        listed = "\n".join(_listed(f"group {number}", group) for number, group in enumerate(shown.groups, 1))
        going = _listed("can go", redundant) if redundant else ""
        print("\n\n".join(filter(None, [repr(shown) if shown or not pairs else "No copies.", listed, going])))
    if as_csv:
        say(f"The distances are in the metric {source.metric}.")
    if report is not None:
        pairs.report(report)
    counts = Counter[str](pair.verdict for pair in judged_pairs(pairs))
    counts["among many copies, which need no verdict"] = len(pairs) - counts.total()
    verdicts = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.items() if count)
    leaks = f" They involve {counted(len({pair.b for pair in pairs}), 'cloud')} of {printable(other)}." if other else ""
    say(f"{counted(len(pairs), 'pair')} in {counted(len(groups), 'group')}{': ' * bool(pairs)}{verdicts}.{leaks}")
    if advice := _what_next(pairs, len(redundant), align is not None, report):
        say(advice)
