"""The arguments and options that commands share."""

from typing import Annotated, Any, Literal

from typer import Argument, Option

IndexPath = Annotated[str, Argument(metavar="INDEX", help="The index: a folder, or an s3:// URL.")]
Source = Annotated[str, Argument(metavar="SOURCE", help="A folder of clouds, an archive, or one file.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]
Threads = Annotated[int | None, Option(min=1, help="Threads to use.", show_default="all cores")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")]
Seed = Annotated[int, Option(min=0, help="Fixes all random choices.")]

Metric = Annotated[Literal["l1", "l2", "sqeuclidean"], Option(help="The distance between two points.")]
Normalize = Annotated[Literal["none", "sphere", "box"], Option(help="Centre and scale every cloud.")]
Direction = Annotated[
    Literal["both", "forward", "backward"], Option(help="forward is from the query: use it for a one-sided scan.")
]
Reduction = Annotated[Literal["mean", "sum"], Option(help="How the points' distances are combined.")]

MeshPoints = Annotated[int, Option(min=1, help="Points sampled from a mesh.")]
Columns = Annotated[
    str | None,
    Option(help="A count (3), positions (0,1,2), names (x,y,z), all or transposed. For .bin, the values a row."),
]
Include = Annotated[list[str] | None, Option(metavar="GLOB", help="Take only matching paths. May be repeated.")]
Exclude = Annotated[list[str] | None, Option(metavar="GLOB", help="Leave out matching paths. May be repeated.")]
Strict = Annotated[bool, Option("--strict", help="Stop at a broken file instead of skipping it.")]
Organised = Annotated[bool, Option("--organised", help="Read an (H, W, 3) array as one cloud, not as a stack.")]
DropZeros = Annotated[bool, Option("--drop-zeros", help="Drop points at exactly 0, 0, 0: missing returns.")]

K = Annotated[int, Option("-k", "--k", min=1, help="How many clouds to find.")]
Exact = Annotated[bool, Option("--exact", help="Prove that no nearer cloud was missed.")]
Candidates = Annotated[int | None, Option(min=1, help="Clouds to estimate.", show_default="adaptive")]
Samples = Annotated[int | None, Option(min=1, help="Samples a direction.", show_default="adaptive")]
Rerank = Annotated[int | None, Option(min=1, help="Clouds to measure exactly.", show_default="adaptive")]
Among = Annotated[list[str] | None, Option(metavar="ID", help="Only these ids or globs. May be repeated.")]
Without = Annotated[list[str] | None, Option(metavar="ID", help="Not these ids or globs. May be repeated.")]
MaxDistance = Annotated[
    float | None,
    Option(metavar="DISTANCE", help="No point counts for more than this. With --align, clouds may overlap in part."),
]
Plot = Annotated[str | None, Option(metavar="FILE", help="Draw a picture, as .png or .svg.")]

Align = Annotated[
    Literal["rigid", "upright"] | None,
    Option(help="Seek each cloud's best pose: any rotation and shift, or only turns about the up axis."),
]
Up = Annotated[
    str,
    Option(metavar="AXIS", help="x, y or z: y for ShapeNet, z for ModelNet. z,y gives the query's, then the other's."),
]
Scale = Annotated[bool, Option("--scale", help="With --align, also fit a scale.")]
Mirror = Annotated[bool, Option("--mirror", help="With --align, also allow a reflection.")]


def pose_options(align: str | None, up: str, scale: bool, mirror: bool) -> dict[str, Any]:
    """The four options as the Python calls take them."""
    return {"align": align, "up": tuple(up.split(",")) if "," in up else up, "scale": scale, "mirror": mirror}


def search_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """The search options among a command's `locals()`, as the Python calls take them."""
    from cloudindex.search.parameters import DEFAULTS

    options = {name: arguments[name] for name in (*DEFAULTS, "among", "exclude")}
    return options | pose_options(options["align"], options["up"], options["scale"], options["mirror"])
