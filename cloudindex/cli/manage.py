"""The commands that make, change and describe an index."""

from typing import Annotated

from typer import Argument, Option

import cloudindex
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import counted, printable
from cloudindex.cli import options as o
from cloudindex.cli.order import check_index_first, check_source_first
from cloudindex.cli.output import cluster, opened, show
from cloudindex.errors import OptionError

SHOWN = 20  # Ids of each kind of change.


def _show_taken(index: "cloudindex.Index", as_json: bool) -> None:
    from cloudindex.index import summary_of
    from cloudindex.indexing.summary import summary_text

    taken = summary_of(index)
    show(as_json, taken, summary_text(taken))


def build(
    source: o.Source,
    index: o.IndexPath,
    metric: o.Metric = "l1",
    normalize: o.Normalize = "none",
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    include: o.Include = None,
    exclude: o.Exclude = None,
    organised: o.Organised = False,
    drop_zeros: o.DropZeros = False,
    strict: o.Strict = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an index that is there.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Show what would be taken, and write nothing.")] = False,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Make an index from a folder of clouds or meshes.

    A cloud's id is its path under the folder, without the extension. The index keeps --metric and --normalize, and
    applies them to every query. If a build is interrupted, run it again to carry on.

    Examples:
        cloudindex build shapes/ shapes.zarr
        cloudindex build shapes/ shapes.zarr --metric l2 --normalize sphere --overwrite
    """
    check_source_first(source, index)
    if dry_run:
        from cloudindex.indexing.groups import forecast, forecast_text
        from cloudindex.indexing.plan import refuse_id_clashes
        from cloudindex.readers.files import read_options
        from cloudindex.readers.folders.survey import survey
        from cloudindex.store.locate import holds_index

        if holds_index(source):
            raise OptionError(f"{source} is an index, so --dry-run has no files to list. `info` describes its clouds.")
        reading = read_options(mesh_points, columns, seed, organised, drop_zeros)
        refuse_id_clashes(found := survey(source, reading, include or (), exclude or ()))
        show(as_json, facts := forecast(found), forecast_text(facts))
        return
    with cluster(scheduler) as executor:
        built = cloudindex.build(source, index, progress=True, **o.passed_on(cloudindex.build, locals()))
    _show_taken(built, as_json)


def add(
    index: o.IndexPath,
    source: o.Source,
    replace: Annotated[bool, Option("--replace", help="Replace clouds with the same ids.")] = False,
    mesh_points: Annotated[
        int | None, o.grouped(o.READING, "Points to sample from a mesh.", min=1, show_default="as built")
    ] = None,
    columns: o.Columns = None,
    include: o.Include = None,
    exclude: o.Exclude = None,
    organised: o.Organised = False,
    drop_zeros: o.DropZeros = False,
    strict: o.Strict = False,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Add clouds to an index.

    Either all of them are added, or none is.

    Examples:
        cloudindex add shapes.zarr test/
    """
    check_index_first("add", index, [source], "SOURCE")
    with opened(index, threads, scheduler) as target:
        as_built = {"organised": organised or None, "drop_zeros": drop_zeros or None}
        target.add(source, progress=True, **o.passed_on(target.add, locals() | as_built))
    _show_taken(target, as_json)


def sync(
    index: o.IndexPath,
    source: Annotated[
        str | None, Argument(metavar="SOURCE", help="One of its sources, or the place that it has moved to.")
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show what would change, and write nothing.")] = False,
    strict: o.Strict = False,
    threads: o.Threads = None,
    scheduler: o.Scheduler = None,
    as_json: o.Json = False,
) -> None:
    """Bring an index up to date with its folders.

    It reads new and changed files, and removes the clouds of deleted ones. A file that cannot be read keeps its clouds.

    Examples:
        cloudindex sync shapes.zarr --dry-run
        cloudindex sync shapes.zarr
    """
    check_index_first("sync", index, [source], "[SOURCE]")
    with opened(index, threads, scheduler) as target:
        changes = target.sync(source, dry_run=dry_run, strict=strict, progress=True)
    lines = list[str]()
    for what, ids in vars(changes).items():
        lines += (f"{what:<10}{printable(name)}" for name in ids[:SHOWN])
        lines += [f"{what:<10}{len(ids) - SHOWN:,} more, which --json lists"] * (len(ids) > SHOWN)
    ending = f"{changes}. This was a dry run, and nothing was written." if dry_run else f"{changes}."
    show(as_json, vars(changes), "\n".join([*lines, ending]))


def remove(
    index: o.IndexPath,
    ids: Annotated[list[str], Argument(metavar="ID", help="A stored cloud.")],
    as_json: o.Json = False,
) -> None:
    """Take clouds out of an index.

    Your files stay. If one id is unknown, no cloud is removed.

    Examples:
        cloudindex remove shapes.zarr mug/0002 mug/0003
    """
    check_index_first("remove", index, ids, "ID...")
    target = cloudindex.open(index)
    removed = len(set(ids))
    target.remove(ids)
    show(
        as_json,
        {"removed": removed, "clouds": len(target)},
        f"Removed {counted(removed, 'cloud')}, leaving {len(target):,}.",
    )


def compact(index: o.IndexPath, threads: o.Threads = None, as_json: o.Json = False) -> None:
    """Give back the space of removed clouds, and join small segments.

    Examples:
        cloudindex compact shapes.zarr
    """
    from cloudindex.collection.info import describe
    from cloudindex.contents import compact_index
    from cloudindex.index import snapshot_of

    target = cloudindex.open(index, threads=threads)
    with progress_callback(True, "Compacting") as report_progress:
        compact_index(target, report_progress)
    facts = describe(snapshot_of(target))
    held = f"{counted(facts['clouds'], 'cloud')} in {counted(facts['segments'], 'segment')}"
    show(as_json, facts, f"{held}, {facts['bytes'] / 1e6:,.1f} MB.")


def verify(index: o.IndexPath, threads: o.Threads = None, as_json: o.Json = False) -> None:
    """Check every stored byte, and name the clouds that any damage affects.

    Examples:
        cloudindex verify shapes.zarr
    """
    from cloudindex.base.options import thread_count
    from cloudindex.collection import verify as checking
    from cloudindex.errors import DamageError
    from cloudindex.store.locate import locate

    try:  # Without opening, which stops at the first damage.
        with progress_callback(True, "Verifying") as report_progress:
            checking.verify(locate(index), thread_count(threads), report_progress)
    except DamageError as error:
        if as_json:
            show(True, {"ok": False, "affected": error.ids}, None)
        raise
    show(as_json, {"ok": True, "affected": []}, "No damage found.")


def info(index: o.IndexPath, as_json: o.Json = False) -> None:
    """Describe an index, and list its sources and the files that it skipped or left out.

    Examples:
        cloudindex info shapes.zarr
    """
    from cloudindex.collection.info import describe, point_range
    from cloudindex.index import snapshot_of
    from cloudindex.indexing.groups import left_out_text

    facts = describe(snapshot := snapshot_of(cloudindex.open(index)))
    shown = facts | {"points": f"{point_range(facts['points'])} a cloud", "skipped": len(facts["skipped"])}
    lines = [
        f"{name:<16}{value:,}" if type(value) is int else f"{name:<16}{value}"
        for name, value in shown.items()
        if value is not None and name != "left_out"
    ]
    lines += (f"  {cause}" for cause in facts["skipped"].values())
    lines += (f"{'left out':<16}{left_out_text(row)}" for row in facts["left_out"])
    facts["sources"] = snapshot.origins.describe()
    for source in facts["sources"]:
        globs = [f"--{name} {glob!r}" for name in ("include", "exclude") for glob in source[name]]
        notes = [counted(source["clouds"], "cloud"), *globs, *["not followed by sync"] * (not source["followed"])]
        lines.append(f"{'source':<16}{source['path']} ({', '.join(notes)})")
    show(as_json, facts, "\n".join(map(printable, lines)))
