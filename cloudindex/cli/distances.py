"""The commands that need no index."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

import cloudindex
from cloudindex.cli import options as o
from cloudindex.cli.output import show


def distance(
    a: Annotated[str, Argument(metavar="A", help="A file.")],
    b: Annotated[str, Argument(metavar="B", help="Another.")],
    metric: o.Metric = "l1",
    direction: o.Direction = "both",
    reduction: o.Reduction = "mean",
    normalize: o.Normalize = "none",
    samples: Annotated[int | None, Option(min=1, help="Estimate, from this many samples a direction.")] = None,
    eps: Annotated[float | None, Option(help="Estimate, within 1 ± eps with 99% probability.")] = None,
    mesh_points: o.MeshPoints = 8192,
    columns: o.Columns = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """The Chamfer distance between two files: exact, unless an estimate is asked for."""
    from cloudindex.base.cloud import check_dimension, normalized

    clouds = [
        normalized(cloudindex.read_cloud(file, mesh_points=mesh_points, columns=columns, seed=seed), normalize)
        for file in (a, b)
    ]
    check_dimension(clouds[1].shape, b, clouds[0].shape[1], a)
    if samples is None and eps is None:
        value = cloudindex.chamfer(*clouds, metric=metric, direction=direction, reduction=reduction)
        show(as_json, {"distance": value}, f"{value:.7g}")
        return
    found = cloudindex.estimate_chamfer(
        *clouds, samples=samples, eps=eps, seed=seed, metric=metric, direction=direction, reduction=reduction
    )
    facts = asdict(found)
    show(as_json, {"distance": facts.pop("value")} | facts, f"{found.value:.7g} ± {found.stderr:.2g}")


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
