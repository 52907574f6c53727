"""How many cores this process may really use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# The files that hold a control group's quota of CPU time, and then the period that it is for.
_VERSION_1_FILES = ("cpu.cfs_quota_us", "cpu.cfs_period_us")
_VERSION_2_FILES = ("cpu.max",)  # both numbers on one line


def usable_cores(root: Path = Path("/")) -> int:
    """The cores that this process may run on, or fewer if a container or scheduler sets a quota.

    `root` is the folder that holds /proc and /sys.
    """
    if hasattr(os, "sched_getaffinity"):
        allowed = len(os.sched_getaffinity(0))  # 0 is this process
    else:
        allowed = os.cpu_count() or 1
    return min([allowed, *_quotas(root)])


def _quotas(root: Path) -> Iterator[int]:
    """The quotas, in cores, of this process's Linux control groups and of those above them."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        if line.count(":") < 2:
            continue
        _hierarchy, controllers, group = line.split(":", maxsplit=2)
        if not controllers:  # version 2 has one hierarchy for all its controllers
            file_names: tuple[str, ...] = _VERSION_2_FILES
        elif "cpu" in controllers.split(","):
            file_names = _VERSION_1_FILES
        else:
            continue
        own_group = PurePosixPath(group.lstrip("/"))
        for level in (own_group, *own_group.parents):
            cores = _read_quota(root / "sys/fs/cgroup" / controllers / level, file_names)
            if cores is not None:
                yield cores


def _read_quota(folder: Path, file_names: tuple[str, ...]) -> int | None:
    """One control group's quota, rounded up to whole cores, or None if it has none."""
    try:
        text = " ".join((folder / name).read_text() for name in file_names)
        quota_text, period_text = text.split()
        quota = int(quota_text)
        period = int(period_text)
    except (OSError, ValueError):  # no such file, or version 2's "max"
        return None
    return math.ceil(quota / period) if quota > 0 else None  # version 1 has -1 for no quota
