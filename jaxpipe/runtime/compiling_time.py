"""What compiling has cost a command, so that it can tell its user how to do better."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Tally:
    """The wall time that compiling took, and what a search had no time to compile."""

    seconds: float = 0.0
    seconds_put_off: float = 0.0  # an estimate


_tally: ContextVar[Tally | None] = ContextVar("tally", default=None)


@contextmanager
def tallying() -> Iterator[Tally]:
    """Keep a tally of the block."""
    tally = Tally()
    token = _tally.set(tally)
    try:
        yield tally
    finally:
        _tally.reset(token)


@contextmanager
def counted() -> Iterator[None]:
    """Count the block as compiling. Another within it runs at the same time, and adds nothing."""
    tally = _tally.get() or Tally()
    before = tally.seconds
    began = time.monotonic()
    yield
    tally.seconds = before + time.monotonic() - began


def put_off(seconds: float) -> None:
    """Note that a search goes without programs that would take about so long to compile."""
    if tally := _tally.get():
        tally.seconds_put_off = seconds
