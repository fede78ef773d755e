"""The public call that scores reconstructions against their truth."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloudindex.base.cloud import SPATIAL, Mesh, check_dimension, denormalizing, normalized, transformed
from cloudindex.base.flags import option
from cloudindex.base.metric import PointMetric, point_metric
from cloudindex.base.options import (
    NORMALIZATIONS,
    check_choice,
    check_flag,
    check_nonnegative,
    check_strings,
    thread_count,
)
from cloudindex.base.progress import progress_callback
from cloudindex.base.text import counted, html_table, in_columns, text_table, titled, warn
from cloudindex.base.types import (
    Align,
    CloudLike,
    Clouds,
    ColumnsLike,
    Metric,
    Normalization,
    ProgressLike,
    Strings,
    Up,
)
from cloudindex.collection.sources import as_source
from cloudindex.distance.sampling import sampling_gap
from cloudindex.distance.scores import Side, both_sides
from cloudindex.distance.triangles import Surface
from cloudindex.errors import ArgumentError, OptionError
from cloudindex.kernels.threads import ordered_map
from cloudindex.poses.fit.triangles import settle_on
from cloudindex.readers.base import Cloud
from cloudindex.readers.door import Remarks
from cloudindex.readers.files import read_options
from cloudindex.readers.labels.sources import first_folder
from cloudindex.readers.mesh import in_space
from cloudindex.readers.partners import Partners, one_or_many
from cloudindex.readers.redrawing import independent, with_second_draw
from cloudindex.search.alignment import check_alignment, up_axes

HALVES = ("accuracy", "completeness")
DISTANCES = ("chamfer", "hausdorff", "hausdorff95", *HALVES)
SCORES = (*DISTANCES[:3], "precision", "recall", "f_score", *HALVES)
GAPS = 3  # A threshold of this many mean gaps between a mesh's samples loses a thousandth of a perfect recall.
SETTLING_POINTS = 4096
NAMED = 20  # Clouds without a partner that a warning names.


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. For several pairs, the scores are the means over them.

    Attributes
    ----------
    chamfer : float
        The mean distance from the predicted points to the truth, plus that of the other direction.
    accuracy, completeness : float
        Those two halves: from the prediction, and from the truth.
    hausdorff, hausdorff95 : float
        The largest distance in either direction, and the larger of the two directions' 95th percentiles.
    precision, recall, f_score : float or None
        With a threshold: the share of predicted points within it, that of true points, and their harmonic mean.
    transform : float64 array of shape (4, 4), or None
        For one pair with `align`, what moved the prediction onto the truth.
    pairs, by_class : dict
        For several pairs: a `Comparison` for each id, and one of the means for each first folder of the ids.
    only_predicted, only_truth : list of str
        The ids that had no partner.
    """

    chamfer: float
    hausdorff: float
    hausdorff95: float
    precision: float | None = None
    recall: float | None = None
    f_score: float | None = None
    transform: NDArray[np.float64] | None = field(default=None, compare=False)
    pairs: dict[str, "Comparison"] = field(default_factory=dict)
    by_class: dict[str, "Comparison"] = field(default_factory=dict)
    only_predicted: list[str] = field(default_factory=list)
    only_truth: list[str] = field(default_factory=list)
    _metric: str | None = field(default=None, compare=False)
    accuracy: float | None = field(default=None, compare=False)
    completeness: float | None = field(default=None, compare=False)
    _to_surface: bool = field(default=False, compare=False)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        listed = list(rows_of(self))
        header = [titled(score, self._metric if score in DISTANCES[:3] else None) for score in columns_of(self)]
        columns = []
        for score in columns_of(self):
            values = [getattr(own, score) for _, _, own in listed]
            columns.append(in_columns(values) if score in DISTANCES else [f"{value:.4f}" for value in values])
        names = [{"pair": name, "class": f"mean of {name}"}.get(kind, "mean of all") for kind, name, _ in listed]
        # The last column is not lined up, so a lone pair gets an empty one.
        last = ("id", names) if self.pairs else ("", [""])
        return [*header, last[0]], [list(row) for row in zip(*columns, last[1], strict=True)]

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def scores_of(comparison: Comparison) -> dict[str, float]:
    """The scores that it has."""
    return {name: getattr(comparison, name) for name in SCORES if getattr(comparison, name) is not None}


def columns_of(comparison: Comparison) -> list[str]:
    """The scores in its tables. Programs rely on the columns of those that are not measured to surfaces."""
    return [name for name in scores_of(comparison) if comparison._to_surface or name not in HALVES]


def rows_of(comparison: Comparison) -> Iterator[tuple[str, str, Comparison]]:
    """Each "pair" and each "class" with its name, and then "all"."""
    yield from (("pair", *item) for item in comparison.pairs.items())
    yield from (("class", *item) for item in comparison.by_class.items())
    yield "all", "", comparison


def _mean(comparisons: list[Comparison]) -> Comparison:
    means = np.mean([list(scores_of(own).values()) for own in comparisons], axis=0)
    return replace(comparisons[0], transform=None, **dict(zip(scores_of(comparisons[0]), means.tolist(), strict=True)))


def _summary(pairs: dict[str, Comparison], partners: Partners) -> Comparison:
    only_predicted, only_truth = list(partners.only_predicted), list(partners.only_truth)
    hint = partners.hint and f"{partners.hint}. Leave out one kind with {option('exclude')}."
    if not pairs:
        examples = " against ".join(repr(next(iter(ids), "nothing")) for ids in (only_predicted, only_truth))
        remedy = hint or "Give each pair the same name, or put a prediction in a folder with its truth's name."
        raise ArgumentError(f"predicted and truth have no id in common: {examples}. {remedy}")
    if hint:
        warn(hint)
    for ids, source in (only_predicted, "predicted"), (only_truth, "true"):
        if ids:
            named = ", ".join(ids[:NAMED]) + ", ..." * (len(ids) > NAMED)
            warn(f"Without a partner, {counted(len(ids), f'{source} cloud')}: {named}")
    classes = defaultdict(list)
    for name, own in pairs.items():
        classes[first_folder(name)].append(own)
    by_class = {label: _mean(classes[label]) for label in sorted(filter(None, classes))}
    return replace(
        _mean(list(pairs.values())),
        pairs=pairs,
        by_class=by_class,
        only_predicted=only_predicted,
        only_truth=only_truth,
    )


def _scored(there: Side, back: Side, has_threshold: bool) -> Comparison:
    found = Comparison(there.mean + back.mean, max(there.largest, back.largest), max(there.percentile, back.percentile))
    if has_threshold:
        f_score = 2 * there.within * back.within / (there.within + back.within or 1)
        found = replace(found, precision=there.within, recall=back.within, f_score=f_score)
    return replace(found, accuracy=there.mean, completeness=back.mean)


def _normalized(how: str, points: np.ndarray, cloud: Cloud) -> tuple[np.ndarray, Mesh | None, np.ndarray]:
    """A cloud's points and any mesh, and the way back. A mesh goes by its triangles, since samples are a little off."""
    if not cloud.mesh or how == "none":
        return normalized(points, how), cloud.mesh, denormalizing(points[:, :SPATIAL], how)
    corners = cloud.mesh.vertices[cloud.mesh.triangles]
    frame = denormalizing(corners.reshape(-1, 3), how)
    if how == "sphere":
        areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
        frame[:3, 3] = np.average(corners.mean(axis=1), axis=0, weights=areas)
        frame[:3, :3] = np.eye(3) * np.linalg.norm(corners - frame[:3, 3], axis=2).max()
    return transformed(points, np.linalg.inv(frame)), cloud.mesh.moved(np.linalg.inv(frame)), frame


def _settled(pose: np.ndarray, clouds: list[np.ndarray], meshes: list[Mesh | None], is_free: np.ndarray) -> np.ndarray:
    """The pose of a prediction, freed from the gaps between a mesh's samples."""
    own, true = (in_space(points[:: len(points) // SETTLING_POINTS + 1]) for points in clouds)
    if meshes[1]:
        return settle_on(Surface(meshes[1]), own, pose, is_free, 0.0)
    assert meshes[0]
    return np.linalg.inv(settle_on(Surface(meshes[0].moved(pose)), true, np.eye(4), is_free, 0.0)) @ pose


def _notes(
    pair: tuple[Cloud, Cloud], clouds: list[np.ndarray], threshold: float | None, metric: PointMetric, to_surface: bool
) -> tuple[str, ...]:
    """What may mislead in the scores of a pair."""
    sampled = [points for points, own in zip(clouds, pair, strict=True) if own.second_draw]
    if to_surface and not sampled:
        return (f"neither side is a mesh, so {option('to_surface')} had no effect",)
    if to_surface or threshold is None:
        return ()
    if not any(threshold < GAPS ** (1 + metric.is_squared) * sampling_gap(points, metric) for points in sampled):
        return ()
    return (
        "the threshold is near the spacing of a mesh's samples, so even a perfect shape gets a low F-score; "
        f"set {option('to_surface')} to measure to its triangles, or raise {option('mesh_points')}",
    )


def compare(
    predicted: CloudLike | Clouds,
    truth: CloudLike | Clouds,
    *,
    threshold: float | None = None,
    metric: Metric = "l2",
    align: Align | None = None,
    up: Up = "z",
    scale: bool = False,
    mirror: bool = False,
    mesh_points: int = 8192,
    columns: ColumnsLike | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: ProgressLike | None = None,
    drop_zeros: bool = False,
    include: Strings | None = None,
    exclude: Strings | None = None,
    normalize: Normalization = "none",
    to_surface: bool = False,
) -> Comparison:
    """Score reconstructions: Chamfer, Hausdorff and F-score, from one exact pass.

    Parameters
    ----------
    predicted, truth : array-like of shape (n, d), path, iterable, mapping or array
        One cloud each, or several: folders, archives, stacks, mappings or lists. Equal ids are paired, and then
        those of which one is the other with a tail, as "a/00" and "a". Stacks and lists of one length pair by position.
    threshold : float, optional
        The largest distance at which a point counts for precision and recall, in the metric's own units.
    metric : {"l1", "l2", "sqeuclidean"}
        The distance between two points.
    align, up, scale, mirror
        First move each prediction onto its truth, as `register` does. A pair of axes is the prediction's, then the
        truth's.
    mesh_points, columns, seed
        As in `read_cloud`.
    threads : int, optional
        By default all cores.
    progress : bool or callable, optional
        True for a bar on stderr, or a function of (done, total). `total` may be None.
    drop_zeros : bool
        Drop the points at exactly 0, 0, 0, with which some models pad their output.
    include, exclude : str or iterable of str, optional
        As in `build`: globs of the paths or ids to take, and to leave out, on both sides.
    normalize : {"none", "sphere", "box"}
        As in `build`. Each cloud is centred and scaled by itself, and the distances and the threshold are in the
        units that result. A transform still leads from the prediction as it was given to the truth as it was given.
    to_surface : bool
        Measure to the triangles of a mesh, and not to its samples, whose gaps hide small errors. It needs a Euclidean
        metric.

    Returns
    -------
    Comparison
        The scores. For several pairs also each one's, the means by class, and the ids without a partner.

    Raises
    ------
    CloudIndexError
        If an argument is wrong, a file cannot be read, or no ids match (also a ValueError).

    Examples
    --------
    >>> import cloudindex
    >>> found = cloudindex.compare([[0, 0], [3, 4]], [[0, 0]], threshold=1)
    >>> found.chamfer, found.hausdorff, found.precision, found.recall
    (2.5, 5.0, 0.5, 1.0)
    """
    pointwise = point_metric(metric)
    cores = thread_count(threads)
    reading = read_options(mesh_points, columns, seed, drop_zeros=drop_zeros)
    how = check_choice("normalize", normalize, NORMALIZATIONS)
    globs = [
        check_strings(name, () if given is None else given)
        for name, given in (("include", include), ("exclude", exclude))
    ]
    limit = None if threshold is None else check_nonnegative("threshold", threshold)
    alignment = check_alignment(align, up, scale, mirror, SPATIAL, how)  # Before any file is read.
    if check_flag("to_surface", to_surface) and pointwise.is_l1:
        raise OptionError(f"{option('to_surface')} measures Euclidean distances. Set {option('metric')} to 'l2'.")
    remarks = Remarks()

    def score(name: str, pair: tuple[Cloud, Cloud], threads: int) -> Comparison:
        given = independent(pair)
        check_dimension(given[0].shape, f"predicted{name}", given[1].shape[1], f"truth{name}")
        clouds, meshes, frames = map(list, zip(*map(partial(_normalized, how), given, pair), strict=True))
        transform = None
        if align and alignment:
            from cloudindex.registration import register

            checked: Any = Cloud(clouds[1]), Cloud(clouds[0])
            axes: Any = up_axes(up)[::-1]
            pose = register(
                *checked, align=align, up=axes, scale=alignment.scale, mirror=mirror, metric=metric, seed=seed
            ).transform
            if any(meshes):
                allowed = check_alignment(align, axes, scale, mirror, given[0].shape[1], how)
                pose = _settled(pose, clouds, meshes, (allowed or alignment).free_parameters(stored=False))
            clouds[0], meshes[0] = transformed(clouds[0], pose), meshes[0] and meshes[0].moved(pose)
            transform = frames[1] @ pose @ np.linalg.inv(frames[0])
        notes = _notes(pair, clouds, limit, pointwise, to_surface)
        remarks.log(f"The pair {name}".strip(), Cloud(clouds[0], notes=notes))
        sides = both_sides(clouds, [own and Surface(own) for own in meshes], limit, pointwise, threads)
        return replace(
            _scored(sides[0], sides[1], limit is not None), transform=transform, _metric=metric, _to_surface=to_surface
        )

    def read(source: Any, name: str) -> Any:
        found = one_or_many(as_source(source, how), name, reading, *globs)
        prepare = partial(with_second_draw, options=reading, keeps_mesh=to_surface)
        return prepare(found) if isinstance(found, Cloud) else map(prepare, found)

    first, second = read(predicted, "predicted"), read(truth, "truth")
    if isinstance(first, Cloud) and isinstance(second, Cloud):
        if any(globs):
            flags = f"{option('include')} and {option('exclude')}"
            raise OptionError(f"{flags} choose among several clouds, but there is only one pair. Leave them out.")
        return score("", (first, second), cores)
    if isinstance(first, Cloud) or isinstance(second, Cloud):
        one, many = ("predicted", "truth") if isinstance(first, Cloud) else ("truth", "predicted")
        raise ArgumentError(f"{one} is one cloud, but {many} has several. Give one of each, or several of each.")
    pairs = dict[str, Comparison]()
    paired = Partners(first, second)
    with progress_callback(progress, "Comparing") as report_progress:
        for name, found in ordered_map(lambda pair: (pair[0].key, score(f"[{pair[0].key!r}]", pair, 1)), paired, cores):
            pairs[name] = found
            report_progress(len(pairs), None)
    return _summary(pairs, paired)
