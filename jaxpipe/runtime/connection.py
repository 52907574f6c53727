"""Messages between the processes of a job, over JAX's CPU collectives."""

import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.hosts import JobLost

SECONDS_TO_JOIN = 300  # for all the processes to start and meet
SECONDS_OF_SILENCE = 600  # after which a process counts as lost

_AXIS = "processes"
_LENGTH_BYTES = 8  # in front of each message
_FIRST_GATHER_BYTES = 16 * 1024  # most messages fit, and need no second gather
_STANDARD_OUTPUT = 1  # its file descriptor


class Connection:
    """This process's link with the others of its job. Make it before JAX starts.

    The processes meet at `host` and `port`, where process 0 listens. If the others are absent or
    silent, another thread calls `give_up` with a message, and that must end the process.
    """

    def __init__(
        self, host: str, port: int, processes: int, process: int, give_up: Callable[[str], object]
    ) -> None:
        _check_address(host, port, listens=process == 0)
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._give_up = give_up

        complaint = f"not all {processes} processes reached {address} within {SECONDS_TO_JOIN} s."
        with self._deadline(SECONDS_TO_JOIN, complaint):
            _meet(address, processes, process)

            # Each process takes part with its first CPU device, whatever it solves on.
            devices = [jax.local_devices(each, backend="cpu")[0] for each in range(processes)]
            mesh = Mesh(np.array(devices), (_AXIS,))
            self._processes = processes
            self._device = devices[process]
            self._one_row_each = NamedSharding(mesh, PartitionSpec(_AXIS))
            all_rows_everywhere = NamedSharding(mesh, PartitionSpec())
            self._copy_to_all = jax.jit(lambda rows: rows, out_shardings=all_rows_everywhere)

            with _without_standard_output():  # the collectives announce themselves there
                self.exchange(b"")
            # From here on the processes talk directly. The coordinator is stopped, since its loss
            # would abort all the others for as long as it runs.
            jax.distributed.shutdown()

    def exchange(self, message: bytes) -> list[bytes]:
        """Send a message to all the processes, and return the messages of all, in their order.

        A gather takes the same number of bytes from each. So a first, small one tells everyone the
        lengths, and a second follows only if some message did not fit.
        """
        framed = len(message).to_bytes(_LENGTH_BYTES, "little") + message
        rows = self._gather(framed[:_FIRST_GATHER_BYTES], size=_FIRST_GATHER_BYTES)
        ends = [_framed_length(row) for row in rows]
        if max(ends) > _FIRST_GATHER_BYTES:
            next_power_of_two = 1 << (max(ends) - 1).bit_length()  # few sizes, as each is compiled
            rows = self._gather(framed, size=next_power_of_two)
        return [row[_LENGTH_BYTES:end].tobytes() for row, end in zip(rows, ends, strict=True)]

    def _gather(self, content: bytes, size: int) -> np.ndarray:
        """Every process's content, padded with zeros, as bytes of the shape (processes, size)."""
        padded = np.frombuffer(content.ljust(size, b"\0"), dtype=np.uint8)
        own_row = jax.device_put(padded[None], self._device)
        shape = (self._processes, size)
        rows = jax.make_array_from_single_device_arrays(shape, self._one_row_each, [own_row])
        complaint = f"another process has been silent for {SECONDS_OF_SILENCE} s."
        try:
            with self._deadline(SECONDS_OF_SILENCE, complaint):
                return np.asarray(jax.block_until_ready(self._copy_to_all(rows)))
        except (ValueError, RuntimeError) as error:
            raise JobLost("another process of the job has ended, or cannot be reached.") from error

    @contextmanager
    def _deadline(self, seconds: int, complaint: str) -> Iterator[None]:
        """Give up with the `complaint` if the block takes longer than `seconds`."""
        done = threading.Event()

        def watch() -> None:
            # A second at a time, so that a job which was suspended does not count as late.
            for _ in range(seconds):
                if done.wait(timeout=1):
                    return
            self._give_up(complaint)

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()


def _framed_length(row: np.ndarray) -> int:
    """How many bytes a message takes with its length in front, from the first of those bytes."""
    return _LENGTH_BYTES + int.from_bytes(row[:_LENGTH_BYTES].tobytes(), "little")


def _meet(address: str, processes: int, process: int) -> None:
    """Wait until all the processes have reached JAX's coordinator, which process 0 starts."""
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    jax.distributed.initialize(
        coordinator_address=address,
        num_processes=processes,
        process_id=process,
        cluster_detection_method="deactivate",
        # JAX's own time-out aborts the process with a stack trace, so ours must come first.
        initialization_timeout=2 * SECONDS_TO_JOIN,
        coordinator_bind_address=address,
    )


def _check_address(host: str, port: int, listens: bool) -> None:
    """Refuse a host that does not exist, or an address where this process `listens` and cannot.

    JAX would wait in vain for the first, and crash on the second.
    """
    try:
        candidates = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, _type, _protocol, _name, address = candidates[0]
        if listens:
            with socket.socket(family) as trial:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                trial.bind(address)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "not a host name")
        raise InputError(
            f"the coordinator cannot be at {host}, port {port} ({cause}). "
            "Name the host of process 0 and a free port."
        ) from None


@contextmanager
def _without_standard_output() -> Iterator[None]:
    """Discard all that the block writes to standard output, even from compiled libraries."""
    sys.stdout.flush()
    original = os.dup(_STANDARD_OUTPUT)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
        yield
    finally:
        os.dup2(original, _STANDARD_OUTPUT)
        os.close(original)
