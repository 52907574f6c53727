"""The number of usable cores, on made-up copies of Linux's /proc and /sys."""

import os

import pytest

from jaxpipe.runtime.cores import usable_cores

ALLOWED_CORES = 8


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        pytest.param(
            "0::/job/step",
            {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"},
            3,
            id="a quota on the group above",
        ),
        pytest.param(
            "0::/not/mounted",
            {"cpu.max": "50000 100000"},
            1,
            id="half a core for a container",
        ),
        pytest.param(
            "3:cpu,cpuacct:/a",
            {"cpu,cpuacct/a/cpu.cfs_quota_us": "400", "cpu,cpuacct/a/cpu.cfs_period_us": "100"},
            4,
            id="version 1",
        ),
        pytest.param(
            "1:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            ALLOWED_CORES,
            id="version 1 with no quota",
        ),
        pytest.param(
            "0::/",
            {"cpu.max": "6400000 100000"},
            ALLOWED_CORES,
            id="a quota above the affinity",
        ),
    ],
)
def test_usable_cores_follow_affinity_and_quota(tmp_path, monkeypatch, groups, files, cores):
    def write(path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")

    affinity = set(range(ALLOWED_CORES))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: affinity, raising=False)
    write(tmp_path / "proc/self/cgroup", groups)
    for name, text in files.items():
        write(tmp_path / "sys/fs/cgroup" / name, text)
    assert usable_cores(tmp_path) == cores
