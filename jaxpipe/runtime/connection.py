"""Messages between the processes of a job, over JAX's CPU collectives."""

import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.hosts import JobLost

SECONDS_TO_JOIN, SECONDS_OF_SILENCE = 300, 600

_LENGTH_BYTES = 8
_FIRST_ROUND_BYTES = 1 << 14  # most messages fit, and need no second round


class Connection:
    """Make it before JAX starts. `give_up` ends the process with a message, if the others are absent or silent."""

    def __init__(
        self, host: str, port: int, processes: int, process: int, give_up: Callable[[str], object]
    ) -> None:
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        _check_address(host, port, listens=process == 0)
        self._give_up = give_up
        # JAX's own time-out aborts the process with a stack trace, so this one comes first.
        missing = f"not all {processes} processes reached {address} within {SECONDS_TO_JOIN} s."
        with self._within(SECONDS_TO_JOIN, missing):
            jax.config.update(
                "jax_enable_preemption_service", False
            )  # it would take SIGTERM for itself
            jax.distributed.initialize(
                address,
                processes,
                process,
                cluster_detection_method="deactivate",
                initialization_timeout=2 * SECONDS_TO_JOIN,
                coordinator_bind_address=address,
            )
            devices = [jax.local_devices(other, "cpu")[0] for other in range(processes)]
            self._device, self._mesh = devices[process], Mesh(np.array(devices), ("processes",))
            self._gather = jax.jit(
                lambda rows: rows, out_shardings=NamedSharding(self._mesh, PartitionSpec())
            )
            with _without_standard_output():  # the collectives announce themselves there
                self.exchange(b"")
            # The processes now talk directly. While the coordinator runs, its loss aborts all the others.
            jax.distributed.shutdown()

    @contextmanager
    def _within(self, seconds: int, complaint: str) -> Iterator[None]:
        done = threading.Event()

        def watch() -> None:
            if not any(
                done.wait(1) for _ in range(seconds)
            ):  # in ticks, so that a suspended job is not late
                self._give_up(complaint)

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def exchange(self, message: bytes) -> list[bytes]:
        """Every process's message."""
        content = len(message).to_bytes(_LENGTH_BYTES, "little") + message
        rows = self._round(content[:_FIRST_ROUND_BYTES], _FIRST_ROUND_BYTES)
        ends = [
            _LENGTH_BYTES + int.from_bytes(row[:_LENGTH_BYTES].tobytes(), "little") for row in rows
        ]
        if max(ends) > _FIRST_ROUND_BYTES:
            rows = self._round(
                content, 1 << (max(ends) - 1).bit_length()
            )  # few sizes, since each is compiled
        return [row[_LENGTH_BYTES:end].tobytes() for row, end in zip(rows, ends, strict=True)]

    def _round(self, content: bytes, size: int) -> np.ndarray:
        own = jax.device_put(
            np.frombuffer(content.ljust(size, b"\0"), np.uint8)[None], self._device
        )
        sharding = NamedSharding(self._mesh, PartitionSpec("processes"))
        rows = jax.make_array_from_single_device_arrays((self._mesh.size, size), sharding, [own])
        try:
            with self._within(
                SECONDS_OF_SILENCE, f"another process has been silent for {SECONDS_OF_SILENCE} s."
            ):
                return np.asarray(jax.block_until_ready(self._gather(rows)))
        except (ValueError, RuntimeError) as error:
            raise JobLost("another process of the job has ended, or cannot be reached.") from error


def _check_address(host: str, port: int, listens: bool) -> None:
    """JAX crashes on an address that it cannot listen on, and waits in vain for one that does not exist."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if listens:
            with socket.socket(family) as trial:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                trial.bind(address)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "not a host name")
        raise InputError(
            f"the coordinator cannot be at {host}, port {port} ({cause}). Name the host of process 0 and a free port."
        ) from None


@contextmanager
def _without_standard_output() -> Iterator[None]:
    sys.stdout.flush()
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)
