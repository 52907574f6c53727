"""The one driver of every search: work goes to the device in chunks of a fraction of a second.

Between chunks it reports progress and looks at the clock and at Ctrl-C. No search lets the size of
a chunk change its result.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from jaxpipe.reading.faults import InputError

T = TypeVar("T")
Stop = Literal["finished", "time limit", "interrupted"]

_CHUNK_SECONDS = 0.2
_CHUNK_GROWTH = 8


@dataclass(frozen=True)
class Progress:
    fraction: float  # of the work, from 0 to 1
    evaluations: int
    best_cost: float | None  # of a feasible design


ProgressCallback = Callable[[Progress], None]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a search. `result` holds the best that it had found."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class Session:
    """Use as a context manager. The first Ctrl-C then asks the search to stop, and the second stops it."""

    def __init__(self, time_limit: float | None, progress: ProgressCallback | None) -> None:
        if time_limit is not None and not time_limit >= 0:
            raise InputError(f"the time limit must be zero or more seconds, not {time_limit}.")
        self.started = time.monotonic()
        self.time_limit = time_limit
        self.evaluations = 0
        self.stopped: Stop = "finished"
        self._progress = progress
        self._compiling = 0.0
        self._handles_signal = False

    def __enter__(self) -> "Session":
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._handles_signal = in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._handles_signal:
            signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handles_signal:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _interrupt(self, *_: object) -> None:
        self.stopped = "interrupted"
        signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def seconds(self) -> float:
        """Without preparation and compilation."""
        return self.elapsed - self._compiling

    @property
    def remaining(self) -> float:
        return float("inf") if self.time_limit is None else max(self.time_limit - self.elapsed, 0.0)

    def must_stop(self) -> bool:
        """Ask only while there is work left: a true answer is recorded as the reason for stopping."""
        if self.stopped == "finished" and not self.remaining:
            self.stopped = "time limit"
        return self.stopped != "finished"

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Leave the block's time out of `seconds`."""
        start = time.monotonic()
        yield
        self._compiling += time.monotonic() - start

    def chunks(self, has_work: Callable[[], bool], largest: int) -> Iterator[int]:
        """How many steps to take next, until the work or the time runs out. The first chunk always runs."""
        size = 1
        while True:
            start = time.monotonic()
            yield size
            if not has_work() or self.must_stop():
                return
            ideal = size * min(_CHUNK_SECONDS, self.remaining) / max(time.monotonic() - start, 1e-6)
            size = int(max(1, min(ideal, size * _CHUNK_GROWTH, largest)))

    def turns(self, steps: Iterable[T]) -> Iterator[T]:
        """For work that comes in short steps of its own: each in turn, while time lasts. The first always runs."""
        for step in steps:
            yield step
            if self.must_stop():
                return

    def report(self, fraction: float, best_cost: float) -> None:
        if self._progress:
            by_clock = self.elapsed / self.time_limit if self.time_limit else 0.0
            best = float(best_cost) if best_cost < float("inf") else None
            self._progress(Progress(min(max(fraction, by_clock), 1.0), self.evaluations, best))
