"""What the package needs of the operating system."""

import math
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from cloudindex.errors import CloudIndexError


def check_system() -> None:
    """Refuse a system without POSIX locks and maps, before an import fails for want of them, or without Numba."""
    if re.fullmatch(r"\s*[-+]?0*[1-9]\d*\s*", os.environ.get("NUMBA_DISABLE_JIT", "")):
        raise CloudIndexError("cloudindex cannot run with NUMBA_DISABLE_JIT: its kernels must be compiled. Unset it.")
    try:
        import fcntl  # noqa: F401
    except ImportError:
        pass
    else:
        if sys.platform != "win32":
            return
    raise CloudIndexError("cloudindex does not run on Windows itself: install and run it inside WSL (wsl --install).")


def _own_quota(group: Path) -> float:
    """The cores' worth of time that one control group allows, in either version of their files."""
    for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
        with suppress(OSError, ValueError):  # No limit is "max" or -1.
            quota, period = (int(word) for name in names for word in (group / name).read_text().split())
            if quota > 0 and period > 0:
                return quota / period
    return math.inf


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []


def _mount_points(root: Path, controllers: str) -> set[Path]:
    """The usual and the listed places of a hierarchy of control groups. That of version 2 names no controllers."""
    usual = root / "sys/fs/cgroup"
    places = {usual / controllers, usual / "cpu"} if controllers else {usual}
    kind = r"cgroup \S+ (\S+,)?cpu(,\S+)?" if controllers else r"cgroup2 .*"
    for line in _lines(root / "proc/self/mountinfo"):
        if mount := re.fullmatch(rf"(?:\S+ ){{4}}/(\S*) .* - {kind}", line):
            places.add(root / mount[1])
    return places


def _visible_groups(mount_point: Path, path: str) -> list[Path]:
    """A control group's folder and its parents'.

    In a container the path is often the host's, while only the container's own group is mounted. The group then lies
    at some tail of its path, or at the top.
    """
    names = Path(path.lstrip("/")).parts
    tails = (Path(*names[start:]) for start in range(len(names)))
    group = next((tail for tail in tails if os.path.isdir(mount_point / tail)), Path())
    return [mount_point / own for own in (group, *group.parents)]


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The least quota of this process's control groups and their parents, in cores."""
    quotas = [math.inf]
    for line in _lines(root / "proc/self/cgroup"):
        with suppress(ValueError):
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                for mount_point in _mount_points(root, controllers):
                    quotas += map(_own_quota, _visible_groups(mount_point, path))
    return min(quotas)


def usable_cores() -> int:
    """The cores that this process may run on, as far as its CPU quota can keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))
