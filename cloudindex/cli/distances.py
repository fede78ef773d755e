"""The commands that need no index."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

import cloudindex
from cloudindex.base.text import printable
from cloudindex.cli import options as o
from cloudindex.cli.output import check_format, say, show, show_csv
from cloudindex.errors import OptionError


def distance(
    a: Annotated[str, Argument(metavar="A", help="A file.")],
    b: Annotated[str, Argument(metavar="B", help="Another. With --align it is moved onto A.")],
    metric: o.Metric = "l1",
    direction: o.Direction = "both",
    reduction: o.Reduction = "mean",
    normalize: o.Normalize = "none",
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    max_distance: o.MaxDistance = None,
    samples: Annotated[int | None, Option(min=1, help="Estimate, from this many samples a direction.")] = None,
    eps: Annotated[float | None, Option(help="Estimate, within 1 ± eps with 99% probability.")] = None,
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """The Chamfer distance between two files: exact, unless an estimate is asked for.

    With --align, the 4 x 4 transform that moves B onto A follows it.
    """
    import numpy as np

    from cloudindex.alignment.options import check_alignment
    from cloudindex.base.cloud import check_dimension, denormalizing, normalized
    from cloudindex.readers.base import Cloud

    given = [cloudindex.read_cloud(file, mesh_points=mesh_points, columns=columns, seed=seed) for file in (a, b)]
    check_dimension(given[1].shape, b, given[0].shape[1], a)
    clouds: list[Any] = [Cloud(normalized(points, normalize)) for points in given]
    pose = o.pose_options(align, up, scale, mirror)
    how: dict[str, Any] = {"metric": metric, "direction": direction, "reduction": reduction}
    if max_distance is not None and (samples is not None or eps is not None):
        raise OptionError("--max-distance gives an exact distance. Leave out --samples and --eps.")
    if alignment := check_alignment(**pose, dimension=given[0].shape[1], normalize=normalize):
        if samples is not None or eps is not None:
            raise OptionError("--align gives an exact distance for its pose. Leave out --samples and --eps.")
        pose["scale"] = alignment.scale
        best = cloudindex.register(clouds[0], clouds[1], **pose, **how, seed=seed, max_distance=max_distance)
        fixed, moving = (denormalizing(points, normalize) for points in given)
        transform = (fixed @ best.transform @ np.linalg.inv(moving) + 0.0).tolist()
        rows = "".join("\n" + " ".join(f"{value:23.16g}" for value in row) for row in transform)
        data = {"distance": best.distance, "transform": transform}
        show(as_json, data if best.overlap is None else data | {"overlap": best.overlap}, f"{best.distance:.7g}{rows}")
        if best.overlap is not None and not as_json:
            say(f"{best.overlap:.1%} of the points of {printable(a)} are within {max_distance:g} of the other cloud.")
        return
    if samples is None and eps is None:
        value = cloudindex.chamfer(*clouds, **how, max_distance=max_distance)
        show(as_json, {"distance": value}, f"{value:.7g}")
        return
    found = cloudindex.estimate_chamfer(*clouds, samples=samples, eps=eps, seed=seed, **how)
    facts = asdict(found)
    show(as_json, {"distance": facts.pop("value")} | facts, f"{found.value:.7g} ± {found.stderr:.2g}")


def compare(
    predicted: Annotated[
        str, Argument(metavar="PREDICTED", help="A file, a folder, or a file with a stack of clouds.")
    ],
    truth: Annotated[str, Argument(metavar="TRUTH", help="Likewise. Several clouds are paired by id.")],
    threshold: Annotated[
        float | None,
        Option("--threshold", "-t", min=0, help="The distance within which a point counts for the F-score."),
    ] = None,
    metric: o.Metric = "l2",
    align: o.Align = None,
    up: o.Up = "z",
    scale: o.Scale = False,
    mirror: o.Mirror = False,
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    seed: o.Seed = 0,
    threads: o.Threads = None,
    as_csv: o.Csv = False,
    as_json: o.Json = False,
) -> None:
    """Score reconstructions: Chamfer, Hausdorff and F-score. With --align, each is first moved onto its truth."""
    from cloudindex.comparison import rows_of, scores_of

    def plain(own: cloudindex.Comparison) -> dict[str, Any]:
        return scores_of(own) | ({} if own.transform is None else {"transform": own.transform.tolist()})

    check_format(as_csv, as_json)
    found = cloudindex.compare(
        predicted,
        truth,
        threshold=threshold,
        metric=metric,
        **o.pose_options(align, up, scale, mirror),
        mesh_points=mesh_points,
        columns=columns,
        seed=seed,
        threads=threads,
        progress=True,
    )
    if as_csv:
        show_csv(
            ["row", "id", *scores_of(found)],
            ([kind, name, *scores_of(own).values()] for kind, name, own in rows_of(found)),
        )
        return
    data = plain(found)
    if found.pairs:
        data |= {key: {name: plain(own) for name, own in getattr(found, key).items()} for key in ("pairs", "by_class")}
        data |= {"only_predicted": found.only_predicted, "only_truth": found.only_truth}
    show(as_json, data, found)


def metrics(
    generated: Annotated[str, Argument(metavar="GENERATED", help="A folder, or a file with a stack of clouds.")],
    reference: Annotated[str, Argument(metavar="REFERENCE", help="Likewise.")],
    metric: o.Metric = "sqeuclidean",
    normalize: o.Normalize = "none",
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    threads: o.Threads = None,
    as_json: o.Json = False,
) -> None:
    """Score generated shapes: MMD, coverage and 1-NNA."""
    found = cloudindex.generation_metrics(
        generated,
        reference,
        metric=metric,
        normalize=normalize,
        mesh_points=mesh_points,
        columns=columns,
        threads=threads,
        progress=True,
    )
    show(
        as_json,
        asdict(found),
        f"MMD       {found.mmd:.6g}\ncoverage  {found.coverage:.4f}\n1-NNA     {found.one_nna:.4f}",
    )
