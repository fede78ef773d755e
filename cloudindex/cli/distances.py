"""The commands that need no index."""

import math
from typing import Annotated, Any

from typer import Argument, Option

import cloudindex
from cloudindex.base.flags import option
from cloudindex.base.text import printable
from cloudindex.cli import options as o
from cloudindex.cli.output import check_format, say, show, show_csv
from cloudindex.errors import OptionError

Emd = Annotated[bool, o.grouped(o.DISTANCE, "Use the earth mover's distance instead of the Chamfer distance.", "--emd")]


def _refuse(reason: str, **given: Any) -> None:
    """An error that names the first of some options that was given."""
    for name, is_given in given.items():
        if is_given:
            raise OptionError(f"{reason} Leave out {option(name)}.")


def _show_distance(as_json: bool, kind: str, data: dict[str, Any], text: str) -> None:
    """Scripts read the bare number, so what it is goes to stderr."""
    show(as_json, data, text)
    if not as_json:
        say(f"This is the {kind} distance, in the metric {data['metric']}.")


def _matrix_text(rows: list[list[float]]) -> str:
    """With all of float64's digits, since a turn may be multiplied by coordinates in the millions."""
    decimals = max(15 - math.ceil(math.log10(max(map(abs, rows[0][:3])))), 0)
    width = max(len(f"{value:.{decimals}f}") for row in rows for value in row)
    return "\n".join("  ".join(f"{value:{width}.{decimals}f}" for value in row) for row in rows)


def distance(
    a: Annotated[str, Argument(metavar="A", help="A file.")],
    b: Annotated[str, Argument(metavar="B", help="Another. With --align it is moved onto A.")],
    emd: Emd = False,
    metric: Annotated[
        o.Metrics | None, o.grouped(o.DISTANCE, o.METRIC_HELP, show_default="l1, or l2 with --emd")
    ] = None,
    direction: o.Direction = "both",
    reduction: o.Reduction = "mean",
    normalize: o.Normalize = "none",
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    max_distance: o.MaxDistance = None,
    samples: Annotated[
        int | None, o.grouped(o.EFFORT, "Only estimate, from so many points a direction.", min=1)
    ] = None,
    eps: Annotated[
        float | None,
        o.grouped(
            o.EFFORT,
            "Only estimate, to within this share with 99% probability. "
            "With --emd, the most by which the result may exceed the true one, which is otherwise 0.01.",
            metavar="SHARE",
        ),
    ] = None,
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Measure the distance between two clouds.

    It is the exact Chamfer distance, unless an option asks for another. With --align, the 4 x 4 transform that moves
    B onto A follows it.

    Examples:
        cloudindex distance query.ply scan.ply --metric l2
        cloudindex distance query.ply scan.ply --align rigid
        cloudindex distance query.ply scan.ply --emd
    """
    from cloudindex.base.cloud import as_given, check_dimension, normalized
    from cloudindex.readers.base import Cloud
    from cloudindex.search.alignment import check_alignment

    is_cut = max_distance is not None
    estimating = {"samples": samples is not None, "eps": eps is not None}
    if emd:
        other_ways = {"direction": direction != "both", "reduction": reduction != "mean", "max_distance": is_cut}
        _refuse("--emd moves all points as they lie.", **other_ways, align=align, samples=samples)
    elif is_cut or align:
        _refuse(f"{option('max_distance' if is_cut else 'align')} gives an exact distance.", **estimating)
    given = [cloudindex.read_cloud(file, mesh_points=mesh_points, columns=columns, seed=seed) for file in (a, b)]
    check_dimension(given[1].shape, b, given[0].shape[1], a)
    clouds: list[Any] = [Cloud(normalized(points, normalize)) for points in given]
    pose: dict[str, Any] = {"align": align, "up": o.up_of(up), "scale": scale, "mirror": mirror}
    alignment = check_alignment(**pose, dimension=given[0].shape[1], normalize=normalize)
    named: dict[str, Any] = {"metric": metric or ("l2" if emd else "l1")}
    how: dict[str, Any] = named | {"direction": direction, "reduction": reduction}
    if emd:
        from cloudindex.transport.solve import DEFAULT_EPS, check_size

        for points, file in zip(given, (a, b), strict=True):
            check_size(len(points), file)
        value = cloudindex.emd(*clouds, **named, eps=DEFAULT_EPS if eps is None else eps)
        _show_distance(as_json, "earth mover's", {"distance": value} | named, f"{value:.7g}")
    elif alignment:
        pose["scale"] = alignment.scale
        best = cloudindex.register(clouds[0], clouds[1], **pose, **how, seed=seed, max_distance=max_distance)
        transform = (as_given(best.transform, given[0], given[1], normalize) + 0.0).tolist()
        data = {"distance": best.distance, "transform": transform} | named
        data |= {} if best.overlap is None else {"overlap": best.overlap}
        _show_distance(as_json, "Chamfer", data, f"{best.distance:.7g}\n{_matrix_text(transform)}")
        if best.overlap is not None and not as_json:
            say(f"{best.overlap:.1%} of the points of {printable(a)} are within {max_distance:g} of the other cloud.")
    elif any(estimating.values()):
        found = cloudindex.estimate_chamfer(*clouds, samples=samples, eps=eps, seed=seed, **how)
        data = {"distance": found.value, "stderr": found.stderr, "samples": found.samples} | named
        _show_distance(as_json, "estimated Chamfer", data, f"{found.value:.7g} ± {found.stderr:.2g}")
    else:
        value = cloudindex.chamfer(*clouds, **how, max_distance=max_distance)
        _show_distance(as_json, "Chamfer", {"distance": value} | named, f"{value:.7g}")


def compare(
    predicted: Annotated[
        str, Argument(metavar="PREDICTED", help="A file, a folder, or a file with a stack of clouds.")
    ],
    truth: Annotated[str, Argument(metavar="TRUTH", help="Likewise. Several clouds are paired by id.")],
    threshold: Annotated[
        float | None,
        Option(
            "--threshold", "-t", metavar="D", min=0, help="The distance within which a point counts for the F-score."
        ),
    ] = None,
    metric: o.Metric = "l2",
    to_surface: Annotated[
        bool, o.grouped(o.DISTANCE, "Measure to a mesh's triangles, and not to its samples.", "--to-surface")
    ] = False,
    normalize: o.Normalize = "none",
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    include: o.Include = None,
    exclude: o.Exclude = None,
    drop_zeros: o.DropZeros = False,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    as_csv: o.Csv = False,
    as_json: o.Json = False,
) -> None:
    """Score reconstructions: Chamfer, Hausdorff and F-score.

    With --align, each prediction is first moved onto its truth.

    Examples:
        cloudindex compare scan.ply query.ply --threshold 0.01
        cloudindex compare shapes/ train/ --include chair --csv
    """
    from cloudindex.comparison import columns_of, rows_of, scores_of

    def plain(own: cloudindex.Comparison) -> dict[str, Any]:
        return scores_of(own) | ({} if own.transform is None else {"transform": own.transform.tolist()})

    check_format(as_csv, as_json)
    found = cloudindex.compare(predicted, truth, progress=True, **o.passed_on(cloudindex.compare, locals()))
    if as_csv:
        scores = columns_of(found)
        rows = ([kind, name, *(getattr(own, score) for score in scores)] for kind, name, own in rows_of(found))
        show_csv(["row", "id", *scores], rows)
        say(f"The distances are in the metric {metric}.")
        return
    data = plain(found) | {"metric": metric}
    if found.pairs:
        data |= {key: {name: plain(own) for name, own in getattr(found, key).items()} for key in ("pairs", "by_class")}
        data |= {"only_predicted": found.only_predicted, "only_truth": found.only_truth}
    show(as_json, data, found)


def metrics(
    generated: Annotated[str, Argument(metavar="GENERATED", help="A folder, or a file with a stack of clouds.")],
    reference: Annotated[str, Argument(metavar="REFERENCE", help="Likewise.")],
    emd: Emd = False,
    metric: Annotated[
        o.Metrics | None, o.grouped(o.DISTANCE, o.METRIC_HELP, show_default="sqeuclidean, or l2 with --emd")
    ] = None,
    normalize: o.Normalize = "none",
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Score generated shapes: MMD, coverage, 1-NNA and JSD.

    Examples:
        cloudindex metrics generated.npy test/
        cloudindex metrics generated.npy test/ --emd
    """
    metric = metric or ("l2" if emd else "sqeuclidean")
    options = o.passed_on(cloudindex.generation_metrics, locals() | {"distance": "emd" if emd else "chamfer"})
    found = cloudindex.generation_metrics(generated, reference, progress=True, **options)
    lines = [f"MMD       {found.mmd:.6g}", f"coverage  {found.coverage:.4f}", f"1-NNA     {found.one_nna:.4f}"]
    lines += [] if found.jsd is None else [f"JSD       {found.jsd:.6g}"]
    show(as_json, {name: value for name, value in vars(found).items() if value is not None}, "\n".join(lines))
    kind = "earth mover's" if emd else "Chamfer"
    say(f"MMD, coverage and 1-NNA are under the {kind} distance, in the metric {metric}.")
