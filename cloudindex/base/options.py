"""The named choices of the public calls, and the checks on plain arguments."""

import math
import numbers
import os
from pathlib import Path
from typing import Any, TypeGuard, get_args

import numpy as np

from cloudindex.base.flags import option
from cloudindex.base.system import usable_cores
from cloudindex.base.types import Align, Axis, Direction, Metric, Normalization, PathLike, Reduction
from cloudindex.errors import ArgumentError, OptionError

METRICS = get_args(Metric)
DIRECTIONS = get_args(Direction)
REDUCTIONS = get_args(Reduction)
NORMALIZATIONS = get_args(Normalization)
ALIGNMENTS = get_args(Align)
AXES = get_args(Axis)
MAX_SAMPLES = 10_000_000


def check_choice(name: str, value: Any, allowed: tuple[str, ...]) -> Any:
    """`value`, if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{option(name)} is {value!r}. Use one of {', '.join(map(repr, allowed))}.")
    return value


def check_integer(name: str, value: Any, least: int = 1, most: int = 2**63 - 1) -> int:
    """`value`, if it is an integer in range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or int(value) < least:
        raise OptionError(f"{option(name)} is {value!r}. Use a whole number of {least} or more.")
    if int(value) > most:
        raise OptionError(f"{option(name)} is {value!r}, above the limit. Use at most {most:,}.")
    return int(value)


def check_nonnegative(name: str, value: Any) -> float:
    """`value`, if it is a finite number of 0 or more."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise OptionError(f"{option(name)} is {value!r}. Use a finite number of 0 or more.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """`value`, if it is a truth value. The word "no" must not pass for yes."""
    if not isinstance(value, int | np.bool_):
        raise OptionError(f"{option(name)} is {value!r}. Use True or False.")
    return bool(value)


def as_list(value: Any) -> list[Any]:
    """One value, or any number of them, as a list."""
    try:
        return [value] if isinstance(value, str | bytes) else list(value)
    except TypeError:
        return [value]


def check_strings(name: str, value: Any) -> list[str]:
    """One string, or any number of them, as a list."""
    values = as_list(value)
    for item in values:
        if not isinstance(item, str):
            raise OptionError(f"{option(name)} holds {item!r}, which is not text. Give a string or a list of strings.")
    return [str(item) for item in values]


def is_path(value: Any) -> TypeGuard[PathLike]:
    """Whether an argument names a file or folder."""
    return isinstance(value, str | os.PathLike)


def thread_count(threads: Any) -> int:
    """The threads asked for, or else all the cores that this process may use."""
    if threads is not None:
        return check_integer("threads", threads, most=4096)
    return usable_cores()


def check_output_path(path: Any, content: str, suffixes: tuple[str, ...], wanted: str) -> Path:
    """Where a picture or a report goes, if it has one of the suffixes and its folder exists."""
    if not is_path(path) or Path(path).suffix.lower() not in suffixes:
        raise OptionError(f"The {content}'s path is {os.fspath(path) if is_path(path) else path!r}. Give {wanted}.")
    target = Path(os.path.expanduser(path))
    if not target.parent.is_dir():
        raise ArgumentError(f"{path} cannot be written: its folder does not exist. Create it, or choose another.")
    return target
