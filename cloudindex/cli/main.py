"""The entry point: its commands, and errors as messages."""

import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer
from typer.models import OptionInfo

import cloudindex
from cloudindex.base.flags import spelled
from cloudindex.base.system import check_system
from cloudindex.base.text import printable
from cloudindex.cli import demo, distances, duplicates, manage, search
from cloudindex.cli.help import Command, Commands, parameters_of
from cloudindex.cli.output import say
from cloudindex.errors import CloudIndexError, OptionError

GROUPS: dict[str, dict[str, Callable[..., None]]] = {
    "Start here": {"demo": demo.demo, "build": manage.build},
    "Search an index": {
        "search": search.search,
        "identify": search.identify,
        "duplicates": duplicates.duplicates,
        "eval": search.evaluate,
    },
    "Look after an index": {
        "info": manage.info,
        "sync": manage.sync,
        "add": manage.add,
        "remove": manage.remove,
        "compact": manage.compact,
        "verify": manage.verify,
    },
    "Without an index": {"distance": distances.distance, "compare": distances.compare, "metrics": distances.metrics},
}
COMMANDS = {name: command for group in GROUPS.values() for name, command in group.items()}


def _version(asked: bool) -> None:
    if asked:
        print(f"cloudindex {cloudindex.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the point clouds nearest to a query under the Chamfer distance.

    Examples:
        cloudindex build shapes/ shapes.zarr
        cloudindex search shapes.zarr query.ply
    """
    check_system()


def application(arguments: list[str]) -> typer.Typer:
    """The command that is asked for, or else all. Typer takes a few milliseconds to set up each."""
    app = typer.Typer(
        cls=Commands,
        rich_markup_mode=None,  # Typer's own errors then look like ours.
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    wanted = COMMANDS.keys() & arguments[:1] or COMMANDS
    for title, group in GROUPS.items():
        for name, command in group.items():
            if name in wanted:
                app.command(name, cls=Command, rich_help_panel=title)(command)
    return app


def _flags(command: Callable[..., None]) -> dict[str, str]:
    names = (parameter.name for parameter, _, info in parameters_of(command) if isinstance(info, OptionInfo))
    return {name: "-k" if name == "k" else "--" + name.replace("_", "-") for name in names}


def _spellings(arguments: list[str]) -> dict[str, str]:
    """How messages name the arguments of Python calls. A command may lack the flag that a remedy needs."""
    if not COMMANDS.keys() & arguments[:1]:
        return {}
    command = COMMANDS[arguments[0]]
    elsewhere = _flags(search.search) | _flags(manage.add)
    if command in GROUPS["Without an index"].values():
        elsewhere |= {name: f"{name} in Python's read_cloud" for name in ("organised", "drop_zeros")}
    else:
        elsewhere |= {name: f"build's {flag}" for name, flag in _flags(manage.build).items()}
    return elsewhere | _flags(command) | {"path": "INDEX", "executor": "--scheduler", "ids": "--id"}


def run() -> None:
    """`main` as a process of its own. Collecting garbage among Numba's imports, and at exit, would add a fifth."""
    gc.set_threshold(200_000)
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run a command. The exit code is 1 for a failure, 2 for wrong usage, and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with spelled(_spellings(arguments)):
            application(arguments)(arguments, prog_name="cloudindex")
    except (CloudIndexError, OSError) as error:
        say(f"Error: {printable(str(error))}")
        sys.exit(2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        say("Error: out of memory. Lower --threads, or use smaller clouds.")
        sys.exit(1)
