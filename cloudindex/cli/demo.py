"""The demo: the whole product on generated shapes."""

import tempfile
import time
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import cloudindex
from cloudindex.base.text import printable
from cloudindex.cli import options as o
from cloudindex.cli.output import fields_of, say, show
from cloudindex.errors import CloudIndexError

POINTS = 4096
QUERIES = 45
TURN = 3  # The seed of a pose in which a chair is easy to make out.
SCENE = 4  # The seed of a scan in which it is, too.
SURFACE_POINTS = 150_000
PICTURE = "cloudindex-demo.png"


def _chair_and_scan() -> tuple[Any, Any]:
    """A model, and a view of it that also shows a floor and other furniture."""
    import numpy as np

    from cloudindex.base.shapes import cluttered_view, shape

    rng = np.random.default_rng(SCENE)
    chair, *neighbours = (shape(kind, SURFACE_POINTS, rng) for kind in ("chair", "sofa", "table"))
    return chair[:POINTS], cluttered_view(chair[POINTS:], neighbours, rng)


def _save(folder: Path, clouds: int, as_json: bool) -> None:
    """Write the shapes, with a scanned chair and a pair of copies among them, and three queries."""
    import numpy as np

    from cloudindex.base.shapes import shape, shapes, turned

    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise CloudIndexError(f"{folder} already exists, so it is left alone. Give --save a new or empty folder.")
    chair, scan = _chair_and_scan()
    ((_, query),) = shapes(1, POINTS, seed=1)
    lamp = shape("lamp", 2 * POINTS, np.random.default_rng(SCENE))
    turn = np.random.default_rng(TURN)
    turned_query, turned_lamp = (own - own.mean(axis=0) for own in (turned(query, turn), turned(lamp[POINTS:], turn)))
    queries = {"chair": query, "turned": turned_query, "scan": scan}
    planted = {"chair/scanned": chair, "lamp/one": lamp[:POINTS], "lamp/two": turned_lamp}
    stored = chain(shapes(clouds, POINTS, seed=0), planted.items())
    for name, points in chain(queries.items(), ((f"shapes/{name}", points) for name, points in stored)):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{name}.npy", points)
    written = f"Wrote {clouds + len(planted):,} shapes to {folder / 'shapes'}, and three queries beside them."
    show(as_json, {"clouds": clouds + len(planted), "path": str(folder)}, printable(written))


def demo(
    clouds: Annotated[int, Option(min=1, help="Shapes to generate.")] = 3000,
    save: Annotated[
        str | None, Option(metavar="FOLDER", help="Only write the shapes and some queries, to try the commands on.")
    ] = None,
    plot: Annotated[
        str, o.grouped(o.OUTPUT, "The first of two pictures, if Matplotlib is installed.", metavar="FILE")
    ] = PICTURE,
    as_json: o.Json = False,
) -> None:
    """See it work on generated shapes.

    It indexes them, searches, checks the answers, and identifies a scan. It downloads nothing.

    Examples:
        cloudindex demo
        cloudindex demo --save tutorial --clouds 900
    """
    if save is not None:
        _save(Path(save).expanduser(), clouds, as_json)
        return
    import numpy as np

    from cloudindex.base.shapes import shapes, turned
    from cloudindex.index import summary_of
    from cloudindex.indexing.summary import summary_text

    queries = [points for _, points in shapes(QUERIES, POINTS, seed=1)]
    with tempfile.TemporaryDirectory(prefix="cloudindex-") as folder:
        say(f"Generating and indexing {clouds:,} chairs, tables, lamps, airplanes and more.")
        index = cloudindex.build(shapes(clouds, POINTS, seed=0), Path(folder, "demo.zarr"), progress=True)
        say(summary_text(summary_of(index)))
        query = turned(queries[0], np.random.default_rng(TURN))
        index.search(query, align="rigid")  # The first search also loads the kernels.
        started = time.perf_counter()
        matches = index.search(query, k=5, align="rigid")
        took = (time.perf_counter() - started) * 1000
        say(f"Searching for {QUERIES} new shapes as they lie, and checking the answers against an exact search.")
        report = cloudindex.evaluate(index, queries, progress=True)
        say("Adding a chair, and identifying a scan of it that also shows a floor and other furniture.")
        chair, scan = _chair_and_scan()
        index.add({"chair/scanned": chair})
        models = index.identify(scan, k=3, align="upright")
        data = {
            "clouds": clouds,
            "matches": list(map(fields_of, matches)),
            "report": report.to_dict(),
            "identified": list(map(fields_of, models)),
        }
        nearest = f"Nearest to a new chair, turned at random, in {took:.1f} ms:\n{matches}"
        show(as_json, data, f"\n{nearest}\n\n{report}\n\nThe models that explain the scan best:\n{models}")
        try:
            cloudindex.plot_matches(index, query, matches, plot)
            second = Path(plot).with_stem(f"{Path(plot).stem}-scan")
            cloudindex.plot_matches(index, scan, models, second)
            say(f"Wrote {printable(plot)} and {printable(str(second))}.")
        except CloudIndexError as error:
            if plot != PICTURE:
                raise
            say(printable(str(error)))
