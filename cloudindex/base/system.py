"""What the package needs of the operating system."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from cloudindex.errors import CloudIndexError


def check_system() -> None:
    """Refuse a system without POSIX locks and maps, before an import fails for want of them."""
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


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The least quota of this process's control groups and their parents, in cores."""
    quotas, mounts = [math.inf], root / "sys/fs/cgroup"
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text(errors="surrogateescape").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                # In a container the path is often the host's, and the group itself is mounted at the top.
                group, tops = Path(path.lstrip("/")), [mounts / controllers, *[mounts / "cpu"] * bool(controllers)]
                quotas += (_own_quota(top / own) for top in tops for own in (group, *group.parents))
    return min(quotas)


def usable_cores() -> int:
    """The cores that this process may run on, as far as its CPU quota can keep them busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_quota()))
