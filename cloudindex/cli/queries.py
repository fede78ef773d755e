"""The queries of a command, and how their answers are shown."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudindex
from cloudindex.base.text import printable, terminal_width, text_table
from cloudindex.cli.output import fields_of, say, show, show_csv
from cloudindex.errors import SeveralCloudsError

PathOf = Callable[[str], Path | None]


class Answer(NamedTuple):
    """A query's name, its matches, and its cloud if that is to be drawn."""

    name: str
    matches: "cloudindex.Matches"
    cloud: Any


def read_queries(index: "cloudindex.Index", paths: list[str], columns: str | None) -> Iterator[tuple[str, Any]]:
    """Every cloud of each file, folder, archive or index. They are read as the index's own were."""
    from cloudindex.collection.sources import as_source, refuse_stored_id
    from cloudindex.index import snapshot_of
    from cloudindex.readers.archives.entries import archive_suffix
    from cloudindex.readers.base import Cloud
    from cloudindex.readers.files import read_options
    from cloudindex.readers.sources import named_clouds, one_cloud

    reading = snapshot_of(index).read_options()
    if columns is not None:
        reading = read_options(reading.mesh_points, columns, reading.seed, reading.organised, reading.drop_zeros)
    for path in paths:
        refuse_stored_id(snapshot_of(index), path)
        source = as_source(path, index.normalize)
        if source is not path or os.path.isdir(os.path.expanduser(path)) or archive_suffix(path):
            clouds = named_clouds(source, path, reading)
            yield from ((os.path.join(path, name), Cloud(points)) for name, points in clouds)
            continue
        try:
            yield path, Cloud(one_cloud(path, path, reading))
        except SeveralCloudsError:
            for name, points in named_clouds(path, path, reading):
                yield os.path.join(path, name.partition("/")[2]), Cloud(points)


def _as_text(matches: "cloudindex.Matches", path_of: PathOf | None) -> str:
    header, rows = matches._table()
    if path_of and rows:
        width = max(terminal_width(printable(row[-1])) for row in (header, *rows))
        for row, path in zip((header, *rows), ["path", *map(path_of, matches.ids)], strict=True):
            row[-1] += " " * (width - terminal_width(printable(row[-1])) + 2) + str(path) if path else ""
    return text_table(header, rows) if rows else repr(matches)


def show_answers(
    answers: list[Answer], metric: str | None, as_csv: bool, as_json: bool, path_of: PathOf | None = None
) -> None:
    """Print them. Without a metric, their distances are costs of fit. With `path_of`, each match has its file."""

    def file_of(name: str) -> dict[str, Path | None]:
        return {"path": path_of(name)} if path_of else {}

    if as_csv:
        has_overlaps = any(answer.matches.overlaps is not None for answer in answers)
        rows = (
            [name, rank, match.id, match.distance, metric, *[match.overlap] * has_overlaps, *file_of(match.id).values()]
            for name, matches, _ in answers
            for rank, match in enumerate(matches, 1)
        )
        further = ["overlap"] * has_overlaps + ["path"] * bool(path_of)
        show_csv(["query", "rank", "id", "distance", "metric", *further], rows)
    elif as_json:
        named = {"metric": metric} if metric else {}
        listed = ([fields_of(match) | file_of(match.id) for match in answer.matches] for answer in answers)
        show(True, [{"query": answer.name, **named, "matches": next(listed)} for answer in answers], None)
    else:
        print("\n\n".join(f"{printable(name)}\n{_as_text(matches, path_of)}" for name, matches, _ in answers))


def check_picture(path: str | None) -> None:
    """Refuse a picture that cannot be drawn, before the work that it would show."""
    if path is not None:
        from cloudindex.plot import check_target

        check_target(path)


def draw_answers(index: "cloudindex.Index", answers: list[Answer], plot: str | None, up: Any) -> None:
    """One picture for each, if any is asked for. Several are numbered."""
    if plot is None:
        return
    for number, answer in enumerate(answers, 1):
        path = Path(plot).with_stem(f"{Path(plot).stem}-{number}") if len(answers) > 1 else Path(plot)
        cloudindex.plot_matches(index, answer.cloud, answer.matches, path, up=up)
        say(f"Wrote {printable(str(path))}.")
