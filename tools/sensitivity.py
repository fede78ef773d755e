"""What each part of the search for poses earns: `python -m tools.sensitivity WHOLE VIEWS CROPS --scans FILE`.

It switches off each generator and descriptor, halves and doubles each tuned number, and runs the jobs of `pose_jobs`.
For each it prints the change of the right results and of the mean distance, and the ratio of the times. The folders
hold `collection` and `queries`, as `benchmarks poses`, `views` and `crops` take them. All of it takes many hours.
"""

import argparse
import gc
import importlib
import pkgutil
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext

from cloudindex.collection.snapshot import Snapshot
from cloudindex.kernels.cache import KernelCache
from cloudindex.poses.generators import no_poses
from tools.pose_jobs import JOBS

PACKAGES = ("cloudindex.poses", "cloudindex.copies")
TUNED_COUNTS = r"ROTATIONS|.*STARTS|STEPS\w*|.*(SIGN|VIEW|START|PLAC|PAIR)ED|DEPTH|PATCHES|FIRST_BLOCKS|POLISHED"
STAND_INS: dict[str, Callable[..., np.ndarray]] = {
    "poses": lambda self, rows, best: no_poses(rows, 1),
    "settled|chosen": lambda self, rows, best: best,
    "by_invariants|by_signature|glances": lambda self, rows: np.random.default_rng(0).random(len(rows)),
}
"""For the methods of these names, what does nothing in their place."""


class Dial:
    """A number that kernels read from memory, so that trying another value needs no compile."""

    cell: np.ndarray


class FloatDial(float, Dial):
    pass


class IntegerDial(int, Dial):
    pass


def _lower_constant(
    context: Any, builder: Any, kind: Any, value: Any, usual: Any = BaseContext.get_constant_generic
) -> Any:
    if not isinstance(value, Dial):
        return usual(context, builder, kind, value)
    address = ir.IntType(64)(value.cell.ctypes.data)
    return builder.load(builder.inttoptr(address, context.get_value_type(kind).as_pointer()))


def _modules() -> list[ModuleType]:
    found = (pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}.") for name in PACKAGES)
    return [importlib.import_module(module.name) for modules in found for module in modules]


def tuned_numbers() -> Iterator[tuple[str, float, Callable[[float], None]]]:
    """Each one's name, its value, and a function that sets it."""
    modules = _modules()
    for module in modules:
        for name in ", ".join(re.findall(r"(?m)^([A-Z_, ]+) = ", Path(str(module.__file__)).read_text())).split(", "):
            value = getattr(module, name, None)
            label = f"{module.__name__.rpartition('.')[2]}.{name}"
            if isinstance(value, float) or re.fullmatch(TUNED_COUNTS, name):
                dial = FloatDial(value) if isinstance(value, float) else IntegerDial(value)
                dial.cell = np.array([value])
                users = [other for other in modules if getattr(other, name, None) is value]
                users = users if isinstance(value, float) else [module]
                for user in users:
                    setattr(user, name, dial)
                yield label, value, partial(_set_number, users, name, dial.cell)
            for field in getattr(value, "_fields", ()):
                if type(getattr(value, field)) in (int, float):
                    yield f"{label}.{field}", getattr(value, field), partial(_set_field, module, name, field)


def _set_number(modules: list[ModuleType], name: str, cell: np.ndarray, value: float) -> None:
    cell[0] = value
    for module in modules:
        setattr(module, name, value)


def _set_field(module: ModuleType, name: str, field: str, value: float) -> None:
    setattr(module, name, getattr(module, name)._replace(**{field: value}))


def switches() -> Iterator[tuple[str, Any]]:
    """Each method that can be switched off, with a context in which it is."""
    for module in _modules():
        for kind in (own for own in vars(module).values() if getattr(own, "__module__", "") == module.__name__):
            for names, stand_in in STAND_INS.items():
                for name in set(names.split("|")) & set(vars(kind) if isinstance(kind, type) else ()):
                    yield f"{kind.__name__}.{name}", mock.patch.object(kind, name, stand_in)


@contextmanager
def _set_to(setter: Callable[[float], None], value: float, usual: float) -> Iterator[None]:
    setter(value)
    yield
    setter(usual)


def use_dials() -> None:
    """Call it before any kernel of poses is compiled. They will hold addresses, and so are not cached."""
    load, save = KernelCache.load_overload, KernelCache.save_overload

    def unless_tuned(method: Callable[..., Any]) -> Callable[..., Any]:
        return lambda self, *rest: None if self._py_func.__module__.startswith(PACKAGES) else method(self, *rest)

    KernelCache.load_overload, KernelCache.save_overload = unless_tuned(load), unless_tuned(save)
    BaseContext.get_constant_generic = _lower_constant


def outcome(calls: list[Callable[[], tuple[float, bool]]], label: str = "") -> tuple[np.ndarray, int, float]:
    """The distances, the right results, and the seconds."""
    if label.startswith(("frame.", "descriptors.", "normals.")):  # Indexes keep what they derived under the last value.
        for snapshot in (own for own in gc.get_objects() if isinstance(own, Snapshot)):
            snapshot._tables.clear()
    started = time.process_time()
    distances, are_right = np.array([call() for call in calls]).T
    return distances, int(are_right.sum()), time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "whole", "views", "crops":
        parser.add_argument(name, type=Path)
    parser.add_argument("--scans", type=Path, help="an .npz of scans of one object, as for `benchmarks overlaps`")
    parser.add_argument("--cut", type=float, default=0.002, help="their max_distance")
    parser.add_argument("--scenes", type=Path, nargs="*", default=[], help="real scenes, as for `benchmarks crops`")
    parser.add_argument("--only", default="", help="a pattern of the names of the numbers and methods")
    parser.add_argument("--jobs", default="", help=f"a pattern of: {', '.join(JOBS)}")
    parser.add_argument("--factors", type=float, nargs="+", default=[0.5, 2], help="0 for a stage's steps turns it off")
    arguments = parser.parse_args()
    use_dials()
    changes = list(switches())
    for label, value, setter in tuned_numbers():
        tried = (type(value)(value * factor) for factor in arguments.factors)
        changes += [(f"{label} = {own:g}", _set_to(setter, own, value)) for own in tried if own != value]
    with tempfile.TemporaryDirectory() as scratch:
        arguments.scratch, arguments.threads = Path(scratch), 1
        chosen = {name: job for name, job in JOBS.items() if re.search(arguments.jobs, name)}
        jobs = {
            name: calls for name, job in chosen.items() if (calls := list(job(arguments, np.random.default_rng(0))))
        }
        for _ in range(2):  # The first run compiles.
            usual = {name: outcome(calls) for name, calls in jobs.items()}
        print({name: f"{right} of {len(own)} in {seconds:.1f} s" for name, (own, right, seconds) in usual.items()})
        for label, change in changes:
            if re.search(arguments.only, label):
                with change:
                    cells = [_compared(name, outcome(calls, label), usual[name]) for name, calls in jobs.items()]
                print(f"{label}: {' | '.join(cells)}", flush=True)


def _compared(name: str, found: tuple[np.ndarray, int, float], usual: tuple[np.ndarray, int, float]) -> str:
    return f"{name} {found[1] - usual[1]:+d} {np.log(found[0] / usual[0]).mean():+.2%} x{found[2] / usual[2]:.2f}"


if __name__ == "__main__":
    main()
