"""Several processes as one job. Each runs the whole search and holds all its state, and solves only its share.

Only the command line joins a job. In a process that is alone, everything here gives back what it was given.
"""

import hashlib
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from jaxpipe.reading.faults import InputError

T = TypeVar("T")

_PIECE_BYTES = 4_000_000


class JobLost(RuntimeError):
    """The processes of a job cannot go on together."""


@dataclass(frozen=True)
class _Job:
    process: int
    exchange: Callable[[bytes], list[bytes]]
    device_counts: tuple[int, ...]


_job: _Job | None = None


@contextmanager
def in_job(process: int, exchange: Callable[[bytes], list[bytes]], devices: int) -> Iterator[None]:
    global _job
    _job = _Job(process, exchange, tuple(map(int, exchange(b"%d" % devices))))
    try:
        yield
        with suppress(JobLost):  # no process leaves while another still needs its last message
            exchange(b"")
    finally:
        _job = None


def is_first() -> bool:
    """Whether this is the process that reads and writes the job's files."""
    return _job is None or _job.process == 0


def device_counts() -> tuple[int, ...]:
    """Of each process; empty when alone."""
    return _job.device_counts if _job else ()


def exchange(message: bytes) -> list[bytes]:
    """Every process's message. All must call this, or anything below, at the same point of their work."""
    return _job.exchange(message) if _job else [message]


def broadcast(content: bytes) -> bytes:
    """The first process's content. It goes in pieces, since an exchange takes room for every process."""
    if _job is None:
        return content
    starts = range(0, int(from_all([len(content)])[0, 0]), _PIECE_BYTES)
    return b"".join(exchange(content[start : start + _PIECE_BYTES])[0] for start in starts)


def from_all(values: Sequence[float]) -> np.ndarray:
    """Every process's values, (processes, values)."""
    return np.array(
        [np.frombuffer(message) for message in exchange(np.array(values, float).tobytes())]
    )


def require_same(what: str, description: str) -> None:
    first, *others = exchange(hashlib.sha256(description.encode()).digest())
    if strays := [process for process, other in enumerate(others, 1) if other != first]:
        raise InputError(
            f"processes 0 and {strays[0]} differ in their {what}. Start them all in the same way."
        )


def own_rows(arrays: T) -> T:
    """This process's part of arrays that are split among all the job's devices."""
    if _job is None:
        return arrays
    ends, process = np.cumsum([0, *_job.device_counts]), _job.process
    return jax.tree.map(
        lambda rows: rows[slice(*len(rows) // ends[-1] * ends[process : process + 2])], arrays
    )


def join_rows(arrays: T) -> T:
    """The reverse of `own_rows`."""
    if _job is None:
        return arrays
    leaves, structure = jax.tree.flatten(arrays)
    own = io.BytesIO()
    for leaf in leaves:
        np.save(own, np.asarray(leaf), allow_pickle=False)
    parts = [io.BytesIO(message) for message in exchange(own.getvalue())]
    return jax.tree.unflatten(
        structure, [np.concatenate([np.load(part) for part in parts]) for _ in leaves]
    )
