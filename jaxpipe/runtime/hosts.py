"""Several processes as one job. Each runs the whole search and holds all its state, but solves only
its share of the designs.

Every process must make the calls that send messages in the same order, since each waits for all.
Those are `exchange`, `from_first`, `broadcast`, `from_all`, `require_same` and `join_rows`.

Only the command line joins a job. In a process that is alone, each gives back what it was given.
"""

import hashlib
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpipe.reading.faults import InputError

T = TypeVar("T")

_PIECE_BYTES = 4_000_000  # of a broadcast


class JobLost(RuntimeError):
    """The processes of a job cannot go on together."""


@dataclass(frozen=True)
class _Job:
    """What this process knows of its job."""

    process: int  # this one's number, from 0
    exchange: Callable[[bytes], list[bytes]]
    device_counts: tuple[int, ...]  # of each process


_job: _Job | None = None


@contextmanager
def in_job(process: int, exchange: Callable[[bytes], list[bytes]], devices: int) -> Iterator[None]:
    """Run the block as one `process` of a job, to which it brings this many `devices`.

    `exchange` sends a message to all the processes, and returns the messages of all in their order.
    """
    global _job
    counts = tuple(int(message) for message in exchange(b"%d" % devices))
    _job = _Job(process=process, exchange=exchange, device_counts=counts)
    try:
        yield
        with suppress(JobLost):
            exchange(b"")  # no process leaves while another still needs its last message
    finally:
        _job = None


def is_shared() -> bool:
    """Whether this process shares its work with others, in a job."""
    return _job is not None


def is_first() -> bool:
    """Whether this is the process that reads and writes the job's files."""
    return _job is None or _job.process == 0


def device_counts() -> tuple[int, ...]:
    """How many devices each process of the job has. It is empty for a process that is alone."""
    return _job.device_counts if _job else ()


def exchange(message: bytes) -> list[bytes]:
    """Send a message to all the processes, and return the messages of all, in their order."""
    return _job.exchange(message) if _job else [message]


def from_first(message: bytes) -> bytes:
    """The message that the first process gives. For a long one, use `broadcast`."""
    return exchange(message)[0]


def broadcast(content: bytes) -> bytes:
    """The content that the first process gives, however long it is.

    It goes in pieces, since an exchange takes room for the longest message once for each process.
    """
    if _job is None:
        return content
    length = int(from_first(b"%d" % len(content)))
    starts = range(0, length, _PIECE_BYTES)
    return b"".join(from_first(content[start : start + _PIECE_BYTES]) for start in starts)


def from_all(values: Sequence[float]) -> np.ndarray:
    """The values that every process gives, as float64 of the shape (processes, values)."""
    messages = exchange(np.array(values, dtype=float).tobytes())
    return np.array([np.frombuffer(message, dtype=float) for message in messages])


def require_same(what: str, description: str) -> None:
    """Refuse to go on unless all processes give one `description`. The message calls it `what`."""
    digests = exchange(hashlib.sha256(description.encode()).digest())
    for process, digest in enumerate(digests):
        if digest != digests[0]:
            raise InputError(
                f"processes 0 and {process} differ in their {what}. Start them all in the same way."
            )


def own_rows(arrays: T) -> T:
    """This process's rows of a tree of arrays, each split equally among all the job's devices."""
    if _job is None:
        return arrays
    all_devices = sum(_job.device_counts)
    first_device = sum(_job.device_counts[: _job.process])
    end_device = first_device + _job.device_counts[_job.process]

    def own_part(array: Any) -> Any:
        rows_per_device = len(array) // all_devices
        return array[first_device * rows_per_device : end_device * rows_per_device]

    return jax.tree.map(own_part, arrays)


def join_rows(arrays: T) -> T:
    """Every process's rows of a tree of arrays, joined as NumPy arrays. It undoes `own_rows`."""
    if _job is None:
        return arrays
    leaves, structure = jax.tree.flatten(arrays)
    own = io.BytesIO()
    for leaf in leaves:
        np.save(own, np.asarray(leaf), allow_pickle=False)
    streams = [io.BytesIO(message) for message in exchange(own.getvalue())]

    joined = []
    for _ in leaves:
        parts = [np.load(stream) for stream in streams]  # each load reads a stream's next array
        joined.append(np.concatenate(parts))
    return jax.tree.unflatten(structure, joined)
