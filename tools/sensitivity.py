"""Halves and doubles each tuned number of the pose search: `python -m tools.sensitivity WHOLE VIEWS`.

Both folders hold `collection` and `queries`. The queries of VIEWS are scans in their shapes' frames, with z up, and
named as their shapes. For each job it prints the change of the mean distance found, the number of queries that end
over 2% further and nearer, and the ratio of the times.
"""

import argparse
import gc
import importlib
import pkgutil
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core.base import BaseContext

import cloudindex
from benchmarks.poses import clouds_of, noisy
from benchmarks.views import upright, with_floor, with_strays
from cloudindex.alignment import rotations
from cloudindex.base.shapes import turned
from cloudindex.collection.snapshot import Snapshot
from cloudindex.kernels.cache import KernelCache

Job = Callable[[], list[float]]
PACKAGES = ("cloudindex.alignment", "cloudindex.search.posed", "cloudindex.copies")
TUNED_COUNTS = r"ROTATIONS|.*_TURNS|.*STARTS|STEPS_A_SEARCH|EXTRAPOLATIONS|.*(SIGN|VIEW|START|SAMPL|PLAC|LIST)ED|DEPTH"
PART_ONLY = r"(part|placing|table_fit|planes)\.|PLAC|WITH_SCALE|SAME_SHIFT"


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
        for name in re.findall(r"(?m)^([A-Z_]+) = ", Path(str(module.__file__)).read_text()):
            value = getattr(module, name)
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
                if type(getattr(value, field)) is int:
                    yield f"{label}.{field}", getattr(value, field), partial(_set_field, module, name, field)


def _set_number(modules: list[ModuleType], name: str, cell: np.ndarray, value: float) -> None:
    cell[0] = value
    for module in modules:
        setattr(module, name, value)


def _set_field(module: ModuleType, name: str, field: str, value: float) -> None:
    setattr(module, name, getattr(module, name)._replace(**{field: value}))


def whole_jobs(folder: Path, scratch: Path) -> dict[str, Job]:
    rng = np.random.default_rng(0)
    stored = ((name, turned(points, rng)) for name, points in clouds_of(folder / "collection"))
    index = cloudindex.build(stored, scratch / "whole", metric="l2", threads=1)
    shapes = [points for _, points in islice(clouds_of(folder / "queries"), 0, None, 25)]
    queries = [turned(points, rng) for points in shapes[::3]]
    pairs = [(points[::2], turned(noisy(points[1::2], 0.01, rng), rng)) for points in shapes]
    copies = [turned(noisy(index[name], 0.002, rng), rng) for name in rng.choice(index.ids, 100)]

    def duplicates() -> list[float]:
        found = {pair.b: pair.distance for pair in index.duplicates(0.02, copies, align="rigid")[::-1]}
        return [found.get(str(number), 0.04) for number in range(len(copies))]

    return {
        "search": lambda: [index.search(query, align="rigid").distances.mean() for query in queries],
        "register": lambda: [cloudindex.register(*pair).distance for pair in pairs],
        "duplicates": duplicates,
    }


def part_jobs(folder: Path, scratch: Path) -> dict[str, Job]:
    rng = np.random.default_rng(0)
    index = cloudindex.build(folder / "collection", scratch / "parts", metric="l2", threads=1)
    views = list(clouds_of(folder / "queries"))
    standing = [upright(spoil(points, rng), rng) for spoil in (with_floor, with_strays) for _, points in views[::25]]
    lying = [turned(points, rng) for _, points in views[1::17]]
    pairs = [(turned(points, rng), index[name]) for name, points in views[2::5]]

    def search(scans: list[np.ndarray], **options: Any) -> list[float]:
        return [index.search(scan, 3, direction="forward", **options).distances.mean() for scan in scans]

    return {
        "upright": lambda: search(standing, align="upright"),
        "rigid": lambda: search(lying[::2], align="rigid") + search(lying[1::2], align="rigid", scale=True),
        "register": lambda: [cloudindex.register(*pair, direction="forward", scale=True).distance for pair in pairs],
    }


def timed(job: Job) -> tuple[np.ndarray, float]:
    started = time.process_time()
    return np.array(job()), time.process_time() - started


def compared(jobs: dict[str, Job], usual: dict[str, tuple[np.ndarray, float]]) -> str:
    cells = []
    for name, job in jobs.items():
        distances, seconds = timed(job)
        changes = np.log(distances / usual[name][0])
        counts = f"{np.sum(changes > 0.02)}/{np.sum(changes < -0.02)}"
        cells.append(f"{name} {changes.mean():+.2%} {counts} x{seconds / usual[name][1]:.2f}")
    return " | ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("whole", type=Path)
    parser.add_argument("views", type=Path)
    parser.add_argument("--only", default="", help="a pattern of the numbers' names")
    parser.add_argument("--factors", type=float, nargs="+", default=[0.5, 2])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        KernelCache.load_overload = KernelCache.save_overload = lambda *_: None  # Kernels will hold addresses.
        BaseContext.get_constant_generic = _lower_constant
        numbers = [number for number in tuned_numbers() if re.search(arguments.only, number[0])]
        for make, folder in (whole_jobs, arguments.whole), (part_jobs, arguments.views):
            if own := [number for number in numbers if bool(re.search(PART_ONLY, number[0])) == (make is part_jobs)]:
                _sweep(make(folder, Path(scratch)), own, arguments.factors)


def _forget_descriptors(label: str) -> None:
    """Indexes keep what they derived under a number's last value."""
    if label.startswith(("frame.", "descriptors.", "planes.")):
        for snapshot in (own for own in gc.get_objects() if isinstance(own, Snapshot)):
            snapshot._tables.clear()


def _sweep(
    jobs: dict[str, Job], numbers: list[tuple[str, float, Callable[[float], None]]], factors: list[float]
) -> None:
    for _ in range(2):  # The first run compiles.
        usual = {name: timed(job) for name, job in jobs.items()}
    print({name: f"{seconds:.2f} s" for name, (_, seconds) in usual.items()}, flush=True)
    for label, value, set_to in numbers:
        for tried in (type(value)(value * factor) for factor in factors):
            if tried or 0 in factors:
                set_to(tried)
                rotations._all_rotations.cache_clear()
                _forget_descriptors(label)
                print(f"{label} = {tried:g}: {compared(jobs, usual)}", flush=True)
        set_to(value)
        _forget_descriptors(label)


if __name__ == "__main__":
    main()
