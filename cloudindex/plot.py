"""Pictures, drawn without a display."""

import io
import os
import warnings
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from cloudindex.base.cloud import denormalizing, transformed
from cloudindex.base.extras import import_extra
from cloudindex.base.options import check_output_path, is_path
from cloudindex.base.text import counted, printable
from cloudindex.base.types import CloudLike, Figure, PathLike, Up
from cloudindex.collection.sources import one_query
from cloudindex.errors import ArgumentError, CloudIndexError
from cloudindex.evaluation import Report, spell_settings
from cloudindex.index import Index, snapshot_of
from cloudindex.matches import Matches
from cloudindex.pairs import nearest_points
from cloudindex.search.alignment import up_axes

FORMATS = (".png", ".svg")
MOST_POINTS = 8192
MOST_MATCHES = 35
TITLE = 24  # Characters a line. More would reach into the next panel.
PART = 12  # Characters to which a long part of an id, such as a hash, is cut.
AZIMUTH, ELEVATION = np.radians(-55), np.radians(22)
# Each turns the up axis into z, and keeps the handedness.
TURNS: dict[str, Any] = {"x": [[0, 1, 0], [0, 0, 1], [1, 0, 0]], "y": [[0, 0, 1], [1, 0, 0], [0, 1, 0]], "z": np.eye(3)}
QUERY = np.array([0.2, 0.23, 0.27])
MODEL = np.array([0.95, 0.62, 0.1])
EXPLAINED = np.array([0.0, 0.33, 0.72])
UNEXPLAINED = np.array([0.66, 0.68, 0.7])


def check_target(path: Any) -> None:
    """Refuse, before the long work, a picture that cannot be written."""
    import_extra("matplotlib.figure", "A picture")
    if path is not None:
        check_output_path(path, "picture", FORMATS, "a .png or .svg file")


def _figure(**options: Any) -> Any:
    class Picture(import_extra("matplotlib.figure", "A picture").Figure):  # type: ignore[misc]
        def _repr_png_(self) -> bytes:
            """A notebook shows a figure by itself only once pyplot has been used."""
            self.savefig(content := io.BytesIO(), format="png", bbox_inches="tight")
            return content.getvalue()

    return Picture(layout="constrained", dpi=130, **options)


def _saved(figure: Any, path: Any) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            if path is not None:
                figure.savefig(os.path.expanduser(path), bbox_inches="tight")
    except OSError as error:
        raise CloudIndexError(f"{path} cannot be written: {error.strerror}. Choose another path.") from None
    return figure


def _viewpoint(query: np.ndarray, up: str) -> np.ndarray:
    """The (d, 3) matrix from a point to how far right, up and near it appears. Lengths are true."""
    dimension = query.shape[1]
    if dimension < 3:
        return np.eye(dimension, 3)
    near = np.array([np.cos(AZIMUTH) * np.cos(ELEVATION), np.sin(AZIMUTH) * np.cos(ELEVATION), np.sin(ELEVATION)])
    right = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
    if dimension == 3:
        return np.transpose(TURNS[up]) @ np.stack([right, np.cross(near, right), near], axis=1)
    centred = query - query.mean(axis=0)
    return np.linalg.eigh(centred.T @ centred)[1][:, :-4:-1]


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[np.random.default_rng(0).permutation(len(points))[:MOST_POINTS]]


def _short_ids(shown: list[str], stored: list[str]) -> list[str]:
    """Long ids lose the parts that all of the index's have, and as much of each long part as leaves them different."""
    if max(map(len, shown), default=0) <= TITLE:
        return shown
    paths = [name.split("/") for name in [*shown, *stored[:: len(stored) // 1000 + 1]]]
    common = set(paths[0]).intersection(*paths)
    paths = [[part for part in path if part not in common] or path[-1:] for path in paths[: len(shown)]]
    for cut in lambda part: part[:PART] + "…", lambda part: "…" + part[-PART:], str:
        names = ["/".join(cut(part) if len(part) > TITLE else part for part in path) for path in paths]
        if len(set(names)) == len(names):
            return names
    return shown


def _title(text: str) -> str:
    """At most two lines, broken after a slash if there is one."""
    text = printable(text)
    text = text if len(text) <= 2 * TITLE else f"{text[: TITLE - 1]}…{text[-TITLE:]}"
    end = text.rfind("/", max(len(text) - TITLE - 1, 0), TITLE) + 1 or TITLE
    return text if len(text) <= TITLE else f"{text[:end]}\n{text[end:]}"


def _draw(axes: Any, seen: np.ndarray, colours: np.ndarray) -> None:
    """Far points go first and fade, which shows depth without bending proportions."""
    order = np.argsort(seen[:, 2])
    depth = seen[:, 2] - seen[:, 2].min()
    fade = 0.3 * (1 - depth / depth.max())[:, None] if depth.max() else 0
    colours = colours[..., :3] * (1 - fade) + fade + np.zeros((len(seen), 3))
    size = np.clip(9000 / len(seen), 1.5, 16)
    axes.scatter(*seen[order, :2].T, c=colours[order].clip(0, 1), s=size, linewidths=0, rasterized=True)


def _overlaid(query: np.ndarray, cloud: np.ndarray, overlap: float) -> tuple[np.ndarray, np.ndarray]:
    """The points of both, and colours that show which share of the query the cloud explains."""
    is_explained = nearest_points(query, cloud, metric="l2")[0].argsort().argsort() < overlap * len(query)
    cloud = cloud[: max(len(query), MOST_POINTS // 4)]
    colours = np.where(is_explained[:, None], EXPLAINED, UNEXPLAINED), np.tile(MODEL, (len(cloud), 1))
    return np.vstack([query, cloud]), np.vstack(colours)


def _panels(panels: list[tuple[np.ndarray, np.ndarray]], titles: list[str]) -> Any:
    """A figure of some clouds as they are seen, with their colours, all to one scale."""
    low, high = np.quantile(np.concatenate([points[:, :2] for points, _ in panels]), [0.0002, 0.9998], axis=0)
    middle = (low + high) / 2
    reach = (high - low).max() * 0.54 or 1.0
    rows = -(-len(panels) // 6)
    columns = -(-len(panels) // rows)
    figure = _figure(figsize=(2.2 * columns + 0.9, 2.8 * rows + 0.1))
    for place, (panel, title) in enumerate(zip(panels, titles, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place, aspect="equal")
        _draw(axes, *panel)
        axes.set(xlim=(middle[0] - reach, middle[0] + reach), ylim=(middle[1] - reach, middle[1] + reach))
        axes.set_title(title, fontsize=9, parse_math=False, usetex=False)
        axes.set_axis_off()
    return figure


def plot_matches(
    index: Index, query: CloudLike, matches: Matches, path: PathLike | None = None, *, up: Up = "z"
) -> Figure:
    """Draw a query beside its first 35 matches, coloured by each point's distance to the query.

    Matches with overlaps, as from `identify`, are drawn within the query, whose colours show the points they explain.

    Parameters
    ----------
    index : Index
        The index that was searched.
    query : array-like of shape (n, d), or path
        The query, as it was given to the search.
    matches : Matches
        What the search returned. If it has transforms, each match is drawn in the query's pose.
    path : path, optional
        A .png or .svg file to write.
    up : {"x", "y", "z"}, or a pair whose first counts
        The query's axis that points up: "y" for ShapeNet, "z" for ModelNet.

    Returns
    -------
    matplotlib.figure.Figure
        All panels have one viewpoint and one scale.

    Raises
    ------
    CloudIndexError
        If Matplotlib is missing (also an ImportError), an argument is wrong, or the file cannot be written.

    Examples
    --------
    >>> import tempfile, cloudindex
    >>> index = cloudindex.build({"a": [[0, 0]], "b": [[3, 4]]}, tempfile.mkdtemp())
    >>> figure = cloudindex.plot_matches(index, [[3, 3]], index.search([[3, 3]]))
    >>> figure.axes[1].get_title().split()
    ['b', '2']
    """
    check_target(path)
    if not (isinstance(index, Index) and isinstance(matches, Matches)):
        raise ArgumentError("plot_matches takes an Index, a query, and the Matches that search gave for it.")
    snapshot = snapshot_of(index)
    shown = matches[:MOST_MATCHES]
    title, given = one_query(snapshot, query, "query")
    settings = snapshot.manifest.settings
    own = snapshot.normalize_query(given, title)
    metric = settings.metric
    view = _viewpoint(own.astype(np.float64), up_axes(up)[0])
    clouds = [_thinned(index[name]) for name in shown.ids]
    if shown.transforms is not None:
        transforms = np.linalg.inv(denormalizing(given, settings.normalize)) @ shown.transforms
        clouds = list(map(transformed, clouds, transforms))
    centre = own.mean(axis=0, dtype=np.float64)
    titles = [f"query\n{_title(Path(query).name) if is_path(query) else ''}"]
    names = _short_ids(shown.ids, snapshot.ids)
    titles += [f"{_title(name)}\n{distance:.4g}" for name, distance in zip(names, shown.distances, strict=True)]
    panels = [(_thinned(own), QUERY)]
    if shown.overlaps is None:
        distances = [nearest_points(cloud, own, metric=metric)[0] for cloud in clouds]
        scale = import_extra("matplotlib.cm", "A picture").ScalarMappable(cmap="plasma")
        scale.set_clim(0, float(np.quantile(np.concatenate([[0.0], *distances]), 0.99)) or 1.0)
        panels += zip(clouds, map(scale.to_rgba, distances), strict=True)
    else:
        panels += [_overlaid(_thinned(own), *pair) for pair in zip(clouds, shown.overlaps, strict=True)]
        titles[1:] = [f"{title}, explains {share:.0%}" for title, share in zip(titles[1:], shown.overlaps, strict=True)]
    figure = _panels([((points - centre) @ view, colours) for points, colours in panels], titles)
    if shown.overlaps is None:
        label = f"{metric} distance to the query"
        figure.colorbar(scale, ax=figure.axes, extend="max", shrink=0.8, pad=0.01, label=label)
    else:
        patch = import_extra("matplotlib.patches", "A picture").Patch
        keys = {"the stored cloud": MODEL, "the query, explained": EXPLAINED, "the query, not explained": UNEXPLAINED}
        handles = [patch(color=colour, label=label) for label, colour in keys.items()]
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return _saved(figure, path)


def plot_recall(report: Report, path: Any) -> Any:
    """Draw both recalls against k, and with labels precision against recall."""
    check_target(path)
    figure = _figure(figsize=(11.5 if report.by_class else 6.4, 4))
    axes = figure.add_subplot(1, 2 if report.by_class else 1, 1)
    curves = {
        "recall": (report.recall_at, "o-"),
        "candidate recall": (report.candidate_recall_at, "s--"),
    }
    for label, (curve, style) in curves.items():
        axes.plot(list(curve), list(curve.values()), style, markersize=4 if len(curve) <= 50 else 0, label=label)
    lowest = min(0.9, *report.recall_at.values(), *report.candidate_recall_at.values())
    axes.set(xlabel="k", ylabel="recall at k", xlim=(0, None), ylim=(lowest - 0.05, 1.01))
    time = "" if report.p50_ms is None else f", median {report.p50_ms:.1f} ms"
    axes.set_title(counted(report.queries, "query", "queries") + time)
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    if report._curve:
        axes = figure.add_subplot(1, 2, 2)
        axes.plot(*report._curve, "o-", markersize=4, clip_on=False)
        axes.set(
            xlabel="recall: the share of the query's class that is found", ylabel="precision", xlim=(0, 1), ylim=(0, 1)
        )
        tier = "" if report.first_tier is None else f", first tier {report.first_tier:.3f}"
        axes.set_title(f"Against labels: nearest neighbour {report.nearest_neighbour:.3f}{tier}")
        axes.grid(alpha=0.3)
    return _saved(figure, path)


def plot_sweep(reports: list[Report], path: Any) -> Any:
    """Draw recall against the median time, with a mark for each of the settings."""
    check_target(path)
    figure = _figure(figsize=(6.4, 4))
    axes = figure.add_subplot(xscale="log")
    axes.plot(*zip(*sorted((own.p50_ms, own.recall) for own in reports), strict=True), color="0.75")
    for own, marker in zip(reports, cycle("osD^v")):
        axes.plot(own.p50_ms, own.recall, marker, markersize=7, label=spell_settings(own.settings or {}))
    axes.xaxis.set_major_locator(import_extra("matplotlib.ticker", "A picture").LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.set(xlabel="median time of a query, ms", ylabel=f"recall at {reports[0].k}")
    axes.set(ylim=(min(0.99, *(own.recall for own in reports)) - 0.02, 1.01))
    axes.set_title(counted(reports[0].queries, "query", "queries"))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    return _saved(figure, path)
