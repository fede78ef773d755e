"""CPU quotas of control groups that lie below the top of what is mounted."""

import math

import pytest

from cloudindex.base.system import cpu_quota

USUAL = "sys/fs/cgroup/cpu,cpuacct"


@pytest.mark.parametrize(
    ("own", "quotas", "cores"),
    [
        ("/docker/1f/job", {"": -1, "job": 2}, 2),
        ("/docker/1f/job/step", {"": 8, "job": 3, "job/step": -1, "other": 1}, 3),
        ("/docker/1f/docker/2e", {"": 4, "docker/2e": 1.5}, 1.5),
        ("/docker/1f", {"": -1, "docker": 1}, math.inf),
        ("/slurm/job", {"": -1, "slurm": 6, "slurm/job": -1, "job": 1}, 6),
    ],
)
@pytest.mark.parametrize("mount_point", [USUAL, "cgroup/cpu"])
def test_nested_groups_of_version_1(tmp_path, mount_point, own, quotas, cores):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:cpuset:/\n4:cpu,cpuacct:{own}\n")
    if mount_point != USUAL:
        mount = f"35 30 0:31 /docker/1f /{mount_point} ro,nosuid master:12 - cgroup cgroup rw,cpu,cpuacct\n"
        (tmp_path / "proc/self/mountinfo").write_text(mount)
    for group, quota in quotas.items():
        folder = tmp_path / mount_point / group
        folder.mkdir(parents=True)
        (folder / "cpu.cfs_quota_us").write_text(f"{int(quota * 100_000) if quota > 0 else -1}\n")
        (folder / "cpu.cfs_period_us").write_text("100000\n")
    assert cpu_quota(tmp_path) == cores
