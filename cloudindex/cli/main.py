"""The entry point: its commands, and errors as messages."""

import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import cloudindex
from cloudindex.base.system import check_system
from cloudindex.base.text import printable
from cloudindex.cli import demo, distances, duplicates, manage, search
from cloudindex.cli.output import say
from cloudindex.errors import CloudIndexError, OptionError

COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo.demo,
    "build": manage.build,
    "search": search.search,
    "identify": search.identify,
    "eval": search.evaluate,
    "info": manage.info,
    "add": manage.add,
    "remove": manage.remove,
    "compact": manage.compact,
    "verify": manage.verify,
    "duplicates": duplicates.duplicates,
    "distance": distances.distance,
    "compare": distances.compare,
    "metrics": distances.metrics,
}


def _version(asked: bool) -> None:
    if asked:
        print(f"cloudindex {cloudindex.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the point clouds nearest to a query under the Chamfer distance."""
    check_system()


def application(arguments: list[str]) -> typer.Typer:
    """The command that is asked for, or else all. Typer takes a few milliseconds to set up each."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in COMMANDS.keys() & arguments[:1] or COMMANDS:
        app.command(name)(COMMANDS[name])
    return app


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
        application(arguments)(arguments, prog_name="cloudindex")
    except (CloudIndexError, OSError) as error:
        say(f"Error: {printable(str(error))}")
        sys.exit(2 if isinstance(error, OptionError) else 1)
    except MemoryError:
        say("Error: out of memory. Use fewer threads or smaller clouds.")
        sys.exit(1)
