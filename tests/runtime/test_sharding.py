import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpipe
from jaxpipe.runtime import compilation, sharding
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.cores import usable_cores
from jaxpipe.runtime.devices import device_count


def scale(power, factor, rows):
    return factor * rows**power, jnp.full(1, len(rows))


def test_each_device_gets_its_own_rows_and_a_replicated_array_is_copied_once(on_devices):
    program, factor, rows = (
        Program(scale, static=1, replicated=1),
        jnp.arange(2),
        np.arange(12, dtype=np.int32),
    )
    rows, before = rows.reshape(6, 2), set(sharding._copies)
    assert program(2, factor, rows)[1].tolist() == [6]
    with on_devices(3):
        assert device_count() == 3
        scaled, lengths = program(2, factor, rows)
        copies = {key: id(copy) for key, copy in sharding._copies.items() if key not in before}
        np.testing.assert_array_equal(program(2, factor, scaled)[0], [0, 1] * rows**4)
    assert lengths.tolist() == [2, 2, 2]
    assert [id(sharding._copies[key]) for key in copies] == list(copies.values()) and len(
        copies
    ) == 1
    del factor
    gc.collect()
    assert not copies.keys() & sharding._copies.keys()


def test_sharded_code_is_kept_on_disk_for_its_number_of_devices(on_devices, tmp_path, monkeypatch):
    monkeypatch.setattr(compilation, "_cache_folder", tmp_path)
    for _ in range(2):
        for count in (2, 3):
            with on_devices(count):
                _, lengths = Program(scale, static=1, replicated=1)(
                    2, jnp.ones(1), np.ones(6, np.float32)
                )
            assert lengths.tolist() == [6 // count] * count
        monkeypatch.setattr(Program, "_trace", None)


def test_evaluate_gives_the_same_on_several_devices(gessler, on_devices):
    designs = np.random.default_rng(0).integers(0, 8, (60_001, 8))
    for count in (0, 1, 700, len(designs)):
        alone = jaxpipe.evaluate(gessler, designs[:count])
        with on_devices(3):
            jax.tree.map(
                np.testing.assert_array_equal, jaxpipe.evaluate(gessler, designs[:count]), alone
            )


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/not/mounted", {"cpu.max": "50000 100000"}, 1),
        (
            "3:cpu,cpuacct:/a",
            {"cpu,cpuacct/a/cpu.cfs_quota_us": "400", "cpu,cpuacct/a/cpu.cfs_period_us": "100"},
            4,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
    ],
)
def test_usable_cores_follow_affinity_and_quota(tmp_path, monkeypatch, groups, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    for name, text in (
        {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        | {"proc/self/cgroup": groups}
    ).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert usable_cores(tmp_path) == cores
