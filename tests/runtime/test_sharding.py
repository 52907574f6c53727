"""A `Program` on several devices."""

import gc

import jax
import jax.numpy as jnp
import numpy as np

import jaxpipe
from jaxpipe.runtime import compilation, sharding
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import device_count


def scale(power, factor, rows):
    """A function to share out, which also tells how many rows its device was given."""
    return factor * rows**power, jnp.full(1, len(rows))


def test_each_device_gets_its_own_rows_and_a_replicated_array_is_copied_once(on_devices):
    program = Program(scale, static=1, replicated=1)
    factor = jnp.arange(2)
    rows = np.arange(12, dtype=np.int32).reshape(6, 2)
    earlier_keys = set(sharding._copies)

    _, lengths = program(2, factor, rows)
    assert lengths.tolist() == [6]

    with on_devices(3):
        assert device_count() == 3
        scaled, lengths = program(2, factor, rows)
        assert lengths.tolist() == [2, 2, 2]
        (key,) = sharding._copies.keys() - earlier_keys
        copy = sharding._copies[key]

        scaled_twice, _ = program(2, factor, scaled)
        np.testing.assert_array_equal(scaled_twice, [0, 1] * rows**4)
        assert sharding._copies[key] is copy

    del factor
    gc.collect()
    assert key not in sharding._copies


def test_sharded_code_is_kept_on_disk_for_its_number_of_devices(on_devices, tmp_path, monkeypatch):
    def run_new_programs():
        for count in (2, 3):
            program = Program(scale, static=1, replicated=1)
            with on_devices(count):
                _, lengths = program(2, jnp.ones(1), np.ones(6, np.float32))
            assert lengths.tolist() == [6 // count] * count

    monkeypatch.setattr(compilation, "_cache_folder", tmp_path)
    run_new_programs()
    monkeypatch.setattr(Program, "_trace", None)  # so the code can come only from the disk
    run_new_programs()


def test_evaluate_gives_the_same_on_several_devices(gessler, on_devices):
    designs = np.random.default_rng(0).integers(0, 8, size=(60_001, 8))
    for count in (0, 1, 700, len(designs)):
        alone = jaxpipe.evaluate(gessler, designs[:count])
        with on_devices(3):
            shared = jaxpipe.evaluate(gessler, designs[:count])
        jax.tree.map(np.testing.assert_array_equal, shared, alone)
