"""XLA's GPU compiler, aimed at a card that need not be there, and what its output shows.

This is part of gpu_check.py. Nothing here runs a program.
"""

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies
from kernel_count import count_kernels, kernels_per_newton_step

from jaxpipe.evaluation.prepared import preparation
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import use_devices
from jaxpipe.runtime.sharding import shardings_of

_USABLE_SHARE = 0.75  # of a card's memory, as JAX allows by default

# In a program's PTX, in its list of what the host launches, and in its compiled text.
_ATOMIC_SUM = re.compile(r"\b(?:atom|red)\.[\w.]*add[\w.]*\.f(?:16|32|64)\b")
_HOST_LOOP = re.compile(
    r"^\d+: k(?:While|Conditional)\b", re.MULTILINE
)  # in a graph, it is indented
_FLOAT_SCATTER = re.compile(r"= (f\d+\[\S*\])\S* scatter\((?!.*unique_indices=true)")


class Card(NamedTuple):
    """What the compiler needs to know of a GPU. Sizes are in bytes."""

    name: str
    capability: tuple[int, int]
    cores: int
    gigahertz: float
    threads_per_core: int
    shared_memory_per_block: int
    shared_memory_per_core: int
    level_2_cache: int
    bandwidth: int  # per second
    memory: int
    cards: int = 1

    @property
    def usable_memory(self) -> int:
        return int(_USABLE_SHARE * self.memory)

    def __str__(self) -> str:
        return self.name if self.cards == 1 else f"{self.cards} x {self.name}"


A100 = Card(
    name="A100",
    capability=(8, 0),
    cores=108,
    gigahertz=1.41,
    threads_per_core=2048,
    shared_memory_per_block=163 << 10,
    shared_memory_per_core=164 << 10,
    level_2_cache=40 << 20,
    bandwidth=2039 * 10**9,
    memory=79 << 30,
)
T4 = Card(
    name="T4",
    capability=(7, 5),
    cores=40,
    gigahertz=1.59,
    threads_per_core=1024,
    shared_memory_per_block=64 << 10,
    shared_memory_per_core=64 << 10,
    level_2_cache=4 << 20,
    bandwidth=320 * 10**9,
    memory=15 << 30,
)


@cache
def devices_of(card: Card) -> tuple[Any, ...]:
    """Devices that can be compiled for, and cannot run anything."""
    major, minor = card.capability
    limits = {
        "core_count": card.cores,
        "fpus_per_core": 64,
        "clock_rate_ghz": card.gigahertz,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": card.threads_per_core,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": card.shared_memory_per_block,
        "shared_memory_per_core": card.shared_memory_per_core,
        "l2_cache_size": card.level_2_cache,
        "memory_bandwidth": card.bandwidth,
        "device_memory_size": card.memory,
    }
    description = f"""
        platform_name: "CUDA" dnn_version_info {{major: 9}} runtime_version {{major: 12 minor: 9}}
        gpu_device_info {{
            cuda_compute_capability {{major: {major} minor: {minor}}} driver_version: "12.9.0"
            {" ".join(f"{name}: {value}" for name, value in limits.items())}
        }}"""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=description, topology=f"1x1x{card.cards}"
    )
    return tuple(topology.devices)


class Compiled(NamedTuple):
    """What the compiler made of one program."""

    name: str
    error: str = ""  # why it did not compile
    kernels: int = 0  # in all of its code, each counted once
    kernels_per_step: int = 0  # of Newton's method; 0 if it has none
    scratch: int = 0  # bytes on one card
    memory: int = 0  # with its arguments and results
    unordered_sums: int = 0  # atomic additions of floats, whose order changes from run to run
    host_loops: int = 0  # whose test the host must read back at each turn
    scatters: tuple[str, ...] = ()  # the shapes of the scatters that may hold those additions


def compile_traced(name: str, traced: Any, options: dict[str, Any]) -> Compiled:
    """Compile a function that was traced for a card's devices."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            executable = traced.lower().compile(options | {"xla_dump_to": folder})
        except jax.errors.JaxRuntimeError as error:
            return Compiled(name, error=str(error))
        assembly = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
        thunks = "".join(path.read_text() for path in Path(folder).glob("*thunk_sequence_after*"))
    text = executable.as_text()
    analysis = executable.memory_analysis()
    held = analysis.argument_size_in_bytes + analysis.output_size_in_bytes
    return Compiled(
        name=name,
        kernels=count_kernels(text, unrolled=False),
        kernels_per_step=kernels_per_newton_step(text),
        scratch=analysis.temp_size_in_bytes,
        memory=analysis.temp_size_in_bytes + held,
        unordered_sums=len(_ATOMIC_SUM.findall(assembly)),
        host_loops=len(_HOST_LOOP.findall(thunks)),
        scatters=tuple(_FLOAT_SCATTER.findall(text)),
    )


class Compiler:
    """Compiles for one kind of card. It keeps what it has `compiled`, and reports each at once."""

    def __init__(self, card: Card, report: Callable[[Compiled], None]) -> None:
        self.compiled: list[Compiled] = []
        self._card = card
        self._report = report
        self._answers: dict[Any, Any] = {}  # the shapes of each program's results

    def compile(self, name: str, function: Callable[..., Any], *arguments: Any) -> None:
        """Compile a function as a caller's own `jit` would."""
        on_card = jax.sharding.SingleDeviceSharding(devices_of(self._card)[0])
        self._add(compile_traced(name, jax.jit(function).trace(*shapes_on(on_card, arguments)), {}))

    @contextmanager
    def pretending(self) -> Iterator[None]:
        """Have methods work as on the card, with programs that are compiled and answer zeros."""

        def compile_only(program: Program, devices: Any, *call: Any) -> Any:
            static, arguments, meanwhile = call
            results = self._results_of(program, len(devices), static, arguments)
            meanwhile()
            return lambda *_: jax.tree.map(lambda one: np.zeros(one.shape, one.dtype), results)

        card = self._card
        with (
            patch.object(Program, "_executable", compile_only),
            patch.object(preparation, "default_backend", return_value="levels"),
            patch("jaxpipe.runtime.devices._memory_limit", return_value=card.usable_memory),
            use_devices(jax.devices("cpu")[: card.cards]),
        ):
            yield

    def _results_of(self, program: Program, cards: int, static: Any, arguments: Any) -> Any:
        devices = devices_of(self._card)[:cards]
        key = (program, program._key(devices, static, arguments))
        if key not in self._answers:
            traced = program._trace(devices, static, _placed(program, devices, arguments))
            self._add(compile_traced(program.name, traced, program.options))
            self._answers[key] = traced.out_info
        return self._answers[key]

    def _add(self, compiled: Compiled) -> None:
        self.compiled.append(compiled)
        self._report(compiled)


def _placed(program: Program, devices: tuple[Any, ...], arguments: tuple[Any, ...]) -> Any:
    """The shapes of a program's arguments, as they would lie on these devices."""
    if len(devices) == 1:
        return shapes_on(jax.sharding.SingleDeviceSharding(devices[0]), arguments)
    shardings = shardings_of(devices)
    whole = shapes_on(shardings.whole, arguments[: program._replicated])
    return (*whole, *shapes_on(shardings.by_rows, arguments[program._replicated :]))


def shapes_on(sharding: Any, arrays: Any) -> Any:
    """A tree of arrays as shapes that have this sharding."""
    return jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding), arrays
    )
