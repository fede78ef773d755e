"""The help of the commands, written from their signatures and docstrings.

Typer's own differs from version to version, and some show a switch as `<bool>`, or usage as `{FILE...}...`.
"""

import inspect
import shutil
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, get_args, get_origin

from typer.core import TyperCommand, TyperGroup
from typer.models import ArgumentInfo

from cloudindex.cli.options import GROUPS, RUNNING
from cloudindex.errors import OptionError

WIDEST = 100
NAME_COLUMN = 26
EXAMPLES = "Examples:\n"  # In a docstring, commands follow this.

Rows = Iterable[tuple[str, str]]


def _width() -> int:
    return max(min(shutil.get_terminal_size().columns, WIDEST), 2 * NAME_COLUMN)


def _wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)


def _section(title: str, rows: Rows) -> str:
    lines = [f"{title}:"]
    for name, text in rows:
        wrapped = [" " * NAME_COLUMN + line for line in _wrapped(text, _width() - NAME_COLUMN)]
        if len(name) + 4 <= NAME_COLUMN:
            lines += [f"  {name}" + wrapped[0][len(name) + 2 :], *wrapped[1:]]
        else:
            lines += [f"  {name}", *wrapped]
    return "\n".join(lines)


def _page(usage: str, function: Callable[..., Any], sections: Iterable[str]) -> str:
    description, _, examples = inspect.cleandoc(function.__doc__ or "").partition(EXAMPLES)
    paragraphs = ["\n".join(_wrapped(own, _width())) for own in description.strip().split("\n\n")]
    shown = EXAMPLES + textwrap.indent(textwrap.dedent(examples), "  ")
    return "\n\n".join([f"Usage: {usage}", *paragraphs, shown, *sections])


def parameters_of(function: Callable[..., Any]) -> Iterator[tuple[inspect.Parameter, Any, Any]]:
    """Each parameter with its type, and with what its annotation tells Typer."""
    for parameter in inspect.signature(function).parameters.values():
        kind, info = get_args(parameter.annotation)
        yield parameter, kind, info


def _placeholder(kind: Any, info: Any) -> str:
    """What stands for an option's value."""
    for own in kind, *get_args(kind):
        if get_origin(own) is Literal:
            return "|".join(get_args(own))
    return "" if kind is bool else info.metavar or "N"


def _described(parameter: inspect.Parameter, kind: Any, info: Any) -> str:
    default = info.show_default if isinstance(info.show_default, str) else parameter.default
    return info.help if default is None or kind is bool else f"{info.help} Default: {default}."


class Command(TyperCommand):
    """A command whose help has its examples, and its options in groups."""

    def _function(self) -> Callable[..., Any]:
        assert self.callback
        return self.callback

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Refuse a second value for an option, which Typer would take in the place of the first."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for own, times in Counter(given).items():
            if times > 1 and not (own.multiple or getattr(own, "is_flag", False)):
                raise OptionError(f"{min(own.opts, key=len)} is given more than once. Keep one.")
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = []
        for parameter, kind, info in parameters_of(self._function()):
            if isinstance(info, ArgumentInfo):
                is_repeated = any(get_origin(own) is list for own in (kind, *get_args(kind)))
                name = f"{info.metavar}{'...' * is_repeated}"
                pieces.append(f"[{name}]" if parameter.default is None else name)
        return [*pieces, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        flags = {parameter.name: parameter.opts for parameter in self.params}
        groups = defaultdict(list)
        for parameter, kind, info in parameters_of(self._function()):
            if isinstance(info, ArgumentInfo):
                groups["Arguments"].append((str(info.metavar), str(info.help)))
            else:
                names = ", ".join(sorted(flags[parameter.name], key=len))
                row = f"{names} {_placeholder(kind, info)}".strip(), _described(parameter, kind, info)
                groups[info.rich_help_panel or "Options"].append(row)
        groups[RUNNING].append(("-h, --help", "Show this help."))
        sections = [_section(title, groups[title]) for title in ("Arguments", "Options", *GROUPS) if groups[title]]
        usage = " ".join([ctx.command_path, *self.collect_usage_pieces(ctx)])
        formatter.write(_page(usage, self._function(), sections))


class Commands(TyperGroup):
    """The program, whose help lists its commands in groups."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        commands: dict[str, Any] = dict(self.commands)
        for name, command in commands.items():
            groups[command.rich_help_panel].append((name, inspect.cleandoc(command.help).partition("\n")[0]))
        groups["Options"] = [("--version", "Print the version."), ("-h, --help", "Show this help, or a command's.")]
        assert self.callback
        sections = [_section(title, rows) for title, rows in groups.items()]
        formatter.write(_page(f"{ctx.command_path} COMMAND [ARGUMENTS] [OPTIONS]", self.callback, sections))
