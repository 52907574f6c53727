"""Starts JAX on the devices that a command's flags ask for."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxpipe.cli.messages import say
from jaxpipe.reading.faults import InputError

_GPU_REMEDY = (
    'For an NVIDIA GPU, install its support with: pip install "jax[cuda12]" (the extra "cuda").'
)


@contextmanager
def on_device(
    wanted: str, required: bool, cache: bool = True, cpu_devices: int | None = None
) -> Iterator[None]:
    """Start JAX, and run the block on the devices `wanted`: "cpu", "gpu", or "auto" for the best.

    If "gpu" finds none, that is an error when `required`, and otherwise a warning. `cache` keeps
    compiled code between runs. `cpu_devices` is how many CPU devices share the work.
    """
    from platformdirs import user_cache_path

    from jaxpipe.runtime.compilation import keep_compiled_code
    from jaxpipe.runtime.devices import find_device, use_devices

    configure_devices(cpu_devices)
    if cache:
        keep_compiled_code(Path(os.environ.get("JAXPIPE_CACHE_DIR") or user_cache_path("jaxpipe")))

    use_gpu = wanted != "cpu" and find_device("gpu") is not None
    if wanted == "gpu" and not use_gpu:
        if required:
            raise InputError(f"no GPU was found, and --require-device is set. {_GPU_REMEDY}")
        say("warning", f"no GPU was found, so this runs on the CPU. {_GPU_REMEDY}")
    with use_devices(_choose_devices("gpu" if use_gpu else "cpu", cpu_devices)):
        yield


def _choose_devices(platform: str, cpu_devices: int | None) -> list[Any]:
    """The devices of "cpu" or "gpu" that are to share the work."""
    import jax

    from jaxpipe.runtime.devices import current_device, local_devices

    if cpu_devices is None and current_device().platform == platform:
        return list(local_devices())  # fewer than all, if JAX has been given a default device
    devices = jax.local_devices(backend=platform)
    if platform == "gpu" or cpu_devices is None:
        return devices
    if len(devices) < cpu_devices:
        raise InputError(
            f"JAX has already started with {len(devices)} CPU devices. Ask for no more than that."
        )
    return devices[:cpu_devices]


def configure_devices(count: int | None) -> None:
    """Tell JAX, before it starts, to spare a GPU's memory, and how many CPU devices to make.

    That is `count`, or else what JAX's own setting says, or else one for each usable core.
    """
    import jax

    from jaxpipe.runtime.cores import usable_cores

    # JAX would take three quarters of a card at once, and others may be using it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    is_set_already = jax.config.values["jax_num_cpu_devices"] >= 0
    if count or not is_set_already:
        with suppress(RuntimeError):  # JAX has started, in a program that calls the command line
            jax.config.update("jax_num_cpu_devices", count or usable_cores())
