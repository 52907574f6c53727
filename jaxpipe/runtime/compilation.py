"""Programs that the host calls: how they are compiled, and keeping them between runs."""

import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable

from jaxpipe.runtime import hosts
from jaxpipe.runtime.devices import current_device, local_devices
from jaxpipe.runtime.sharding import jit_over, place

_Tuple = tuple[Any, ...]

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # AVX-512 where there is any
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # threads within a tile only spoil the caches
    "xla_gpu_shard_autotuning": False,  # each host compiles alone, and must not wait for the others
}
_FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}
_MOST_CACHED_BYTES = 1 << 29

_cache_folder: Path | None = None


def keep_compiled_code(folder: Path) -> None:
    """Cached code gets executed, so the folder must be the user's own. Only the command line calls this."""
    global _cache_folder
    with suppress(OSError):  # without a cache every run compiles, and is no less right
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if platform.system() == "Windows" or not folder.stat().st_mode & 0o022:
            _cache_folder = folder


class Program:
    """As `jax.jit`, for a function that is never called inside another. The first `static` arguments are not traced.

    With `replicated`, the devices share the work. Each gets that many of the traced arguments whole, and an
    equal part of the leading axis of all the others, which must be a multiple of `device_count()`. The
    results are joined along their leading axis. A replicated JAX array is copied to the devices only once.
    On several hosts, every process makes the same call and gets all the results, as NumPy arrays.

    `fewer_copies` saves a Newton step from copying its state. It suits a program of one solve; a search's
    step with pumps and valves took several times as long to compile.

    JAX's own cache on disk is found by the traced program, and tracing takes most of a short command.
    This one is found by the package's source and the arguments' shapes.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int = 0,
        replicated: int | None = None,
        fewer_copies: bool = False,
    ) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._function, self._static, self._replicated = function, static, replicated
        self._options = _FEWER_COPIES if fewer_copies else {}
        self._jitted = jax.jit(function, static_argnums=range(static))
        self._compiled: dict[Any, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        devices, fixed, traced = self._arrange(arguments)
        results = self._executable(devices, fixed, traced, lambda: None)(*traced)
        return results if self._replicated is None else hosts.join_rows(results)

    def compile(self, *arguments: Any, meanwhile: Callable[[], object] = lambda: None) -> Any:
        """XLA works without Python's lock, so `meanwhile` can trace another program on another core."""
        return self._executable(*self._arrange(arguments), meanwhile)

    def _arrange(self, arguments: _Tuple) -> tuple[_Tuple, _Tuple, _Tuple]:
        """The devices, the static arguments, and the traced ones as those devices take them."""
        devices, fixed, traced = (
            local_devices(),
            arguments[: self._static],
            arguments[self._static :],
        )
        if self._replicated is None:
            return devices[:1], fixed, traced
        traced = (*traced[: self._replicated], *hosts.own_rows(traced[self._replicated :]))
        return (
            devices,
            fixed,
            traced if len(devices) == 1 else place(devices, traced, self._replicated),
        )

    def _executable(
        self, devices: _Tuple, fixed: _Tuple, traced: _Tuple, meanwhile: Callable[[], object]
    ) -> Any:
        leaves, structure = jax.tree.flatten(traced)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (fixed, structure, shapes, devices, self._replicated, *_OPTIONS.items())
        if compiled := self._compiled.get(key) or _load(self._file(key), devices):
            meanwhile()
        else:
            lowered = self._trace(devices, fixed, traced).lower()
            with ThreadPoolExecutor(1) as pool:
                compiling = pool.submit(lowered.compile, _OPTIONS | self._options)
                meanwhile()
            compiled = _store(self._file(key), compiling.result())
        self._compiled[key] = compiled
        return compiled

    def _trace(self, devices: _Tuple, fixed: _Tuple, traced: _Tuple) -> Any:
        if len(devices) == 1:
            return self._jitted.trace(*fixed, *traced)
        function = partial(self._function, *fixed)
        return jit_over(devices, function, self._replicated or 0, len(traced)).trace(*traced)

    def _file(self, key: Any) -> Path | None:
        if _cache_folder is None:
            return None
        description = re.sub(
            r" at 0x\w+", "", repr((self._name, key, current_device().device_kind, _environment()))
        )
        if "<locals>" in description or "<lambda>" in description:
            return None  # a caller's function, which its name does not identify
        return _cache_folder / f"{hashlib.sha256(description.encode()).hexdigest()}.program"


@cache
def _environment() -> tuple[Any, ...]:
    """Everything but its arguments that a compiled program depends on."""
    source = hashlib.sha256(
        b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    )
    processor = platform.node(), platform.machine()
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        processor = (next(line for line in lines if line.startswith(("flags", "Features"))), "")
    settings = sorted(
        (name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_"))
    )
    versions = jax.__version__, jaxlib.version.__version__, current_device().client.platform_version
    return source.hexdigest(), processor, settings, versions


def _load(file: Path | None, devices: _Tuple) -> Any:
    if file is None:
        return None
    with suppress(Exception):  # whatever is wrong with the file, compiling again mends it
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            file.touch()
            code, inputs, outputs = pickle.loads(content[32:])
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, devices[0].client, devices
            )
    return None


def _store(file: Path | None, compiled: Any) -> Any:
    if file is None:
        return compiled
    draft = file.with_name(f"{uuid.uuid4().hex}.program")
    with suppress(Exception):  # a full disk, or a back end that cannot save its code
        content = pickle.dumps(serialize_executable.serialize(compiled))
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(file)
        total = 0
        for old in sorted(file.parent.glob("*.program"), key=lambda path: -path.stat().st_mtime):
            if (total := total + old.stat().st_size) > _MOST_CACHED_BYTES:
                old.unlink()
    return compiled
