"""`Program`: a function that the host calls, compiled once and shared among devices and hosts."""

import os
import platform
import stat
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import is_dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxpipe.runtime import compiling_time, hosts, program_cache
from jaxpipe.runtime.devices import Devices, local_devices
from jaxpipe.runtime.sharding import jit_over, place

_Arguments = tuple[Any, ...]

_DISABLED_PASSES = (
    "cpu-parallel-task-assigner",  # threads within a tile only spoil the caches
    "triton-softmax-rewriter",  # on a GPU, its kernels fail to compile some concatenations
)

# XLA's options for every program.
_OPTIONS = {
    # AVX-512, where there is any.
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # Each host compiles alone, and must not wait for the others.
    "xla_gpu_shard_autotuning": False,
}
_FEWER_COPIES = {"xla_cpu_copy_insertion_use_region_analysis": True}
_NO_LIBRARIES = {"xla_cpu_experimental_ynn_fusion_type": ""}
# The host then need not read each loop's test. It takes CUDA 12.3. With the rewriter, XLA would
# make no such graph, and say nothing.
_ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": "FUSION,CONDITIONAL,WHILE",
    "xla_disable_hlo_passes": ",".join([*_DISABLED_PASSES, "fusion-dynamic-memcpy-rewriter"]),
}
# The code then compiles in a third of the time, and runs about five times as slowly.
UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}

_cache_folder: Path | None = None
_optimises = ContextVar("optimises", default=True)
_may_compile = ContextVar("may_compile", default=True)
_one_graph: ContextVar[bool] = ContextVar("one_graph")  # if not set, the environment decides


def keep_compiled_code(folder: Path) -> None:
    """Keep compiled programs in `folder` between runs. Only the command line asks for this.

    Cached code gets executed, so a folder that other users can write to is not used.
    """
    global _cache_folder
    with suppress(OSError):  # without a cache every run compiles, and is no less right
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        others_can_write = folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if platform.system() == "Windows" or not others_can_write:  # there the bits say nothing
            _cache_folder = folder


@contextmanager
def _setting(variable: ContextVar[bool], value: bool) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def optimising(is_wanted: bool) -> AbstractContextManager[None]:
    """Say whether the programs that are called in this block are to be optimised, as by default."""
    return _setting(_optimises, is_wanted)


def as_one_graph(is_wanted: bool = True) -> AbstractContextManager[None]:
    """Have a GPU run each program of this block as one CUDA graph, with its loops inside."""
    return _setting(_one_graph, is_wanted)


class _NotAtHand(Exception):
    """A program would have to be compiled."""


def is_at_hand(compile_programs: Callable[[], object]) -> bool:
    """Whether all that a function would compile is in memory or on the disk. None is compiled."""
    with _setting(_may_compile, False), suppress(_NotAtHand):
        compile_programs()
        return True
    return False


def _do_nothing() -> None:
    pass


class _Form(tuple[Any, ...]):
    """A tree's structure, and its arrays' shapes and types. It is hashed only once."""

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


_forms: WeakKeyDictionary[Any, _Form] = WeakKeyDictionary()


def _form_of(argument: Any) -> tuple[Any, ...]:
    """What the compiler sees of an argument. That of a model is kept, to spare a short call."""
    if isinstance(argument, np.ndarray | np.generic | jax.Array):
        return argument.shape, argument.dtype
    is_model = is_dataclass(argument)  # and so frozen, with its identity for a hash
    if is_model and (form := _forms.get(argument)):
        return form
    leaves, structure = jax.tree.flatten(argument)
    form = _Form((structure, *((leaf.shape, leaf.dtype) for leaf in leaves)))
    if is_model:
        _forms[argument] = form
    return form


class _Call(NamedTuple):
    """The arguments of one call of a `Program`, and the devices of this process that run it."""

    devices: Devices
    static: _Arguments
    traced: _Arguments  # this process's share, as its devices take it


class Program:
    """Like `jax.jit`, for a function that the host calls and that is never traced inside another.

    `static` is how many of the first arguments are not traced. Each new value compiles again.

    Without `replicated`, one device runs it. With it, all the devices share the work:
    - Each gets the first `replicated` traced arguments whole. A JAX array is copied only once.
    - Each gets an equal part of the leading axis of the others, whose length must therefore be a
      multiple of `device_count()`.
    - The results are joined along their leading axis.
    - On several hosts, every process makes the same call and gets all the results, as NumPy arrays.

    `fewer_copies` saves a Newton step from copying its state. It suits a program of one solve: a
    search's step with pumps and valves takes several times as long to compile with it.

    `no_libraries` keeps XLA from giving large sums to a CPU library, which no kernel can call, and
    which is slower for a descent.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int = 0,
        replicated: int | None = None,
        fewer_copies: bool = False,
        no_libraries: bool = False,
    ) -> None:
        self._function = function
        self.name = f"{function.__module__}.{function.__qualname__}"
        self._static_count = static
        self._replicated = replicated
        self._own_options: dict[str, Any] = {
            **(_FEWER_COPIES if fewer_copies else {}),
            **(_NO_LIBRARIES if no_libraries else {}),
        }
        self._jitted = jax.jit(function, static_argnums=range(static))
        self._compiled: dict[Any, Any] = {}  # the executables, by `_key`

    @property
    def options(self) -> dict[str, Any]:
        """XLA's options for compiling it now."""
        options = _OPTIONS | self._own_options
        if not _optimises.get():
            options |= UNOPTIMISED
        is_asked_for = os.environ.get("JAXPIPE_ONE_GRAPH", "0") not in ("", "0")
        return options | _ONE_GRAPH if _one_graph.get(is_asked_for) else options

    def __call__(self, *arguments: Any) -> Any:
        call = self._arrange(arguments)
        executable = self._executable(call.devices, call.static, call.traced, _do_nothing)
        results = executable(*call.traced)
        return results if self._replicated is None else hosts.join_rows(results)

    def compile(self, *arguments: Any, meanwhile: Callable[[], object] = _do_nothing) -> Any:
        """Compile for arguments like these, without running, and return the executable.

        XLA works without Python's lock, so `meanwhile` can trace another program on another core.
        It is called once, even if there is nothing to compile.
        """
        call = self._arrange(arguments)
        return self._executable(call.devices, call.static, call.traced, meanwhile)

    def _arrange(self, arguments: _Arguments) -> _Call:
        """Part the static arguments from the traced, and give each device its share of those."""
        devices = local_devices()
        static = arguments[: self._static_count]
        traced = arguments[self._static_count :]
        if self._replicated is None:
            return _Call(devices=devices[:1], static=static, traced=traced)

        whole = traced[: self._replicated]
        own_rows = hosts.own_rows(traced[self._replicated :])
        traced = (*whole, *own_rows)
        if len(devices) > 1:
            traced = place(devices, traced, self._replicated)
        return _Call(devices=devices, static=static, traced=traced)

    def _executable(
        self,
        devices: Devices,
        static: _Arguments,
        traced: _Arguments,
        meanwhile: Callable[[], object],
    ) -> Any:
        """The code for these arguments: from memory, or else from the disk, or else compiled."""
        key = self._key(devices, static, traced)
        executable = self._compiled.get(key)
        if executable is not None:
            meanwhile()
            return executable

        file = program_cache.file_for(_cache_folder, self.name, key) if _cache_folder else None
        executable = program_cache.load(file, devices) if file else None
        if executable is not None:
            meanwhile()
        elif not _may_compile.get():
            raise _NotAtHand
        else:
            with compiling_time.counted(), ThreadPoolExecutor(max_workers=1) as pool:
                lowered = self._trace(devices, static, traced).lower()
                compiling = pool.submit(lowered.compile, self.options)
                meanwhile()
            executable = compiling.result()
            if file:
                program_cache.store(file, executable)
        self._compiled[key] = executable
        return executable

    def _key(self, devices: Devices, static: _Arguments, traced: _Arguments) -> tuple[Any, ...]:
        """All that tells one executable of this function from another."""
        forms = tuple(map(_form_of, traced))
        return (static, forms, devices, self._replicated, *self.options.items())

    def _trace(self, devices: Devices, static: _Arguments, traced: _Arguments) -> Any:
        """Trace the function: as a plain `jit` for one device, and sharded for several."""
        if len(devices) == 1:
            return self._jitted.trace(*static, *traced)
        sharded = jit_over(
            devices,
            partial(self._function, *static),
            replicated=self._replicated or 0,
            argument_count=len(traced),
        )
        return sharded.trace(*traced)
