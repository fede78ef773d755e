"""The arguments and options that commands share, and the groups in which the help shows them."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

from typer import Argument, Option

DISTANCE = "The distance"
POSE = "Any pose"
CHOICE = "Which clouds"
READING = "Reading files"
EFFORT = "How hard to search"
OUTPUT = "Output"
RUNNING = "Running"
GROUPS = DISTANCE, POSE, CHOICE, READING, EFFORT, OUTPUT, RUNNING


def grouped(group: str, text: str, *flags: str, **settings: Any) -> Any:
    """An option that the help shows in a group."""
    return Option(*flags, help=text, rich_help_panel=group, **settings)


IndexPath = Annotated[str, Argument(metavar="INDEX", help="The index: a folder, or an s3:// URL.")]
Source = Annotated[str, Argument(metavar="SOURCE", help="A folder of clouds, an archive, one file, or another index.")]
K = Annotated[int, Option("-k", "--k", min=1, help="How many clouds to find.")]

Metrics = Literal["l1", "l2", "sqeuclidean"]
METRIC_HELP = "The distance between two points."
Metric = Annotated[Metrics, grouped(DISTANCE, METRIC_HELP)]
Normalize = Annotated[
    Literal["none", "sphere", "box"],
    grouped(DISTANCE, "Centre each cloud, and scale it to a radius of 1, or to a box whose longest side is 1."),
]
Direction = Annotated[
    Literal["both", "forward", "backward"],
    grouped(DISTANCE, "forward counts only the query's points, which suits a one-sided scan."),
]
Reduction = Annotated[Literal["mean", "sum"], grouped(DISTANCE, "How the points' distances are combined.")]
MaxDistance = Annotated[
    float | None,
    grouped(DISTANCE, "No point counts for more than this. With --align, clouds may overlap in part.", metavar="D"),
]

Align = Annotated[
    Literal["rigid", "upright"] | None,
    grouped(POSE, "Seek each cloud's best pose: any rotation and shift, or only turns about the up axis."),
]
Up = Annotated[
    str,
    grouped(
        POSE,
        "x, y or z: y for ShapeNet, z for ModelNet. A pair such as z,y gives the query's, and then the others'.",
        metavar="AXIS",
    ),
]
Scale = Annotated[bool, grouped(POSE, "With --align, also fit a scale.", "--scale")]
Mirror = Annotated[bool, grouped(POSE, "With --align, also allow a reflection.", "--mirror")]

Among = Annotated[list[str] | None, grouped(CHOICE, "Only these ids or globs. May be repeated.", metavar="ID")]
Without = Annotated[list[str] | None, grouped(CHOICE, "Not these ids or globs. May be repeated.", metavar="ID")]
Include = Annotated[list[str] | None, grouped(CHOICE, "Take only matching paths. May be repeated.", metavar="GLOB")]
Exclude = Annotated[list[str] | None, grouped(CHOICE, "Leave out matching paths. May be repeated.", metavar="GLOB")]

MeshPoints = Annotated[int, grouped(READING, "Points to sample from a mesh.", min=1)]
Columns = Annotated[
    str | None,
    grouped(
        READING,
        "The coordinates: a count (3), positions (0,1,2), names (x,y,z), all or transposed. "
        "For .bin files, the number of values in a row.",
        metavar="WHICH",
    ),
]
Strict = Annotated[bool, grouped(READING, "Stop at a broken file instead of skipping it.", "--strict")]
Organised = Annotated[
    bool, grouped(READING, "Read an (H, W, 3) array as one cloud, not as a stack.", "--organised", "--organized")
]
DropZeros = Annotated[
    bool, grouped(READING, "Drop points at exactly 0, 0, 0: padding, or missing returns.", "--drop-zeros")
]

Exact = Annotated[bool, grouped(EFFORT, "Prove that no nearer cloud was missed.", "--exact")]
Candidates = Annotated[int | None, grouped(EFFORT, "Clouds to estimate.", min=1, show_default="as needed")]
Samples = Annotated[int | None, grouped(EFFORT, "Points to sample for an estimate.", min=1, show_default="as needed")]
Rerank = Annotated[int | None, grouped(EFFORT, "Clouds to measure exactly.", min=1, show_default="as needed")]

Json = Annotated[bool, grouped(OUTPUT, "Print JSON.", "--json")]
Csv = Annotated[bool, grouped(OUTPUT, "Print CSV.", "--csv")]
Plot = Annotated[str | None, grouped(OUTPUT, "Draw a picture, as .png or .svg.", metavar="FILE")]

Threads = Annotated[int | None, grouped(RUNNING, "Threads to use.", min=1, show_default="all cores")]
Scheduler = Annotated[str | None, grouped(RUNNING, "Run on the Dask cluster with this scheduler.", metavar="ADDRESS")]
Seed = Annotated[int, grouped(RUNNING, "Fixes all random choices.", min=0)]


def up_of(up: str) -> Any:
    """One axis, or a pair."""
    return tuple(up.split(",")) if "," in up else up


def passed_on(call: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of a command's `locals()` that are options of a Python call, as it takes them."""
    named = inspect.signature(call).parameters.values()
    names = [own.name for own in named if own.kind is own.KEYWORD_ONLY and own.name in arguments]
    return {name: up_of(arguments[name]) if name == "up" else arguments[name] for name in names}
