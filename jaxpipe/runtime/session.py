"""The one driver of every search: work goes to the device in chunks of a fraction of a second.

Between chunks it reports progress, looks at the clock and at Ctrl-C, and saves checkpoints. No search
lets the size of a chunk change its result. On several hosts, all agree on each size and on stopping.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from jaxpipe.reading.faults import InputError
from jaxpipe.runtime import hosts
from jaxpipe.runtime.checkpoint import Checkpoint

T = TypeVar("T")
Stop = Literal["finished", "time limit", "interrupted"]

_CHUNK_SECONDS = 0.2
_CHUNK_GROWTH = 8
_SECONDS_BETWEEN_SAVES = 1.0, 5.0  # the least and the most
_WORK_PER_SAVE = 50  # times as long as a save takes


@dataclass(frozen=True)
class Progress:
    fraction: float  # of the work, from 0 to 1
    evaluations: int
    best_cost: float | None  # of a feasible design


ProgressCallback = Callable[[Progress], None]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, or SIGTERM with a checkpoint, stopped a search. `result` holds the best that it had found."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class Session:
    """Use as a context manager. The first Ctrl-C then asks the search to stop, and the second stops it.

    `state` is empty at first, or holds what the checkpoint held. The search keeps in it all that it needs
    to go on. It is saved, with `evaluations`, within `must_stop` (so after each chunk or turn) and at the end.
    """

    def __init__(
        self,
        time_limit: float | None,
        progress: ProgressCallback | None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        if time_limit is not None and not time_limit >= 0:
            raise InputError(f"the time limit must be zero or more seconds, not {time_limit}.")
        self.started = time.monotonic()
        self.time_limit = time_limit
        self.state: dict[str, np.ndarray] = checkpoint.load() if checkpoint else {}
        self.resumed = bool(self.state)
        self.evaluations = int(self.state.pop("session/evaluations", 0))
        self.stopped: Stop = "finished"
        self._earlier_seconds = float(self.state.pop("session/seconds", 0))
        self._progress, self._checkpoint = progress, checkpoint
        self._compiling = self._next_save = 0.0
        self._handlers: dict[signal.Signals, Any] = {}
        self._signalled = False
        self._agreed: float | None = None  # the elapsed time, on several hosts
        if hosts.device_counts():
            shortest = float(hosts.from_all([self.remaining]).min())
            self.time_limit, self._agreed = shortest if shortest < float("inf") else None, 0.0

    def __enter__(self) -> "Session":
        usual: dict[signal.Signals, Any] = {signal.SIGINT: signal.default_int_handler}
        usual |= {signal.SIGTERM: signal.SIG_DFL} if self._checkpoint else {}
        if threading.current_thread() is threading.main_thread():
            self._handlers = {
                number: usual[number]
                for number in usual
                if signal.getsignal(number) is usual[number]
            }
        for number in self._handlers:
            signal.signal(number, self._interrupt)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        try:
            if error is None:  # an error may have left the state half updated
                self._save()
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, handler)

    def _interrupt(self, number: int, _: object) -> None:
        self._signalled = True
        if self._agreed is None:
            self.stopped = "interrupted"
        if number == signal.SIGINT:  # a scheduler may send its SIGTERM more than once
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @property
    def elapsed(self) -> float:
        """On several hosts this, `remaining` and `stopped` change only in `must_stop`, and are the same for all."""
        return time.monotonic() - self.started if self._agreed is None else self._agreed

    @property
    def seconds(self) -> float:
        """Without preparation and compilation, and with the runs that this one resumes."""
        return time.monotonic() - self.started - self._compiling + self._earlier_seconds

    @property
    def remaining(self) -> float:
        return float("inf") if self.time_limit is None else max(self.time_limit - self.elapsed, 0.0)

    def must_stop(self) -> bool:
        """Ask only while there is work left: a true answer is recorded as the reason for stopping."""
        if self._agreed is not None:
            self._agree()
        if self.stopped == "finished" and not self.remaining:
            self.stopped = "time limit"
        if self.stopped != "finished" or time.monotonic() >= self._next_save:
            self._save()
        return self.stopped != "finished"

    def _agree(self) -> None:
        own = self._signalled, time.monotonic() - self.started, self.evaluations
        signalled, elapsed, evaluations = hosts.from_all(own).T
        if np.ptp(evaluations):
            raise hosts.JobLost(
                "the processes no longer agree on the work done. Are the hosts of one kind?"
            )
        self._agreed = float(elapsed.max())
        self.stopped = "interrupted" if signalled.any() else self.stopped

    def _save(self) -> None:
        if self._checkpoint and self.state:
            start = time.monotonic()
            counters = {
                "evaluations": np.array(self.evaluations, np.int64),
                "seconds": np.array(self.seconds),
            }
            self._checkpoint.save(
                self.state | {f"session/{name}": value for name, value in counters.items()}
            )
            now = time.monotonic()
            self._next_save = now + float(
                np.clip(_WORK_PER_SAVE * (now - start), *_SECONDS_BETWEEN_SAVES)
            )

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Leave the block's time out of `seconds`."""
        start = time.monotonic()
        yield
        hosts.exchange(b"")  # waiting for the slowest host is preparation too
        self._compiling += time.monotonic() - start

    def count_as_work(self, seconds: float) -> None:
        """Of the time spent in `preparing`."""
        self._compiling -= seconds

    def chunks(self, has_work: Callable[[], bool], largest: int) -> Iterator[int]:
        """How many steps to take next, until the work or the time runs out. A new search's first chunk always runs."""
        if self.resumed and not has_work():
            return
        size = 1
        while True:
            start = time.monotonic()
            yield size
            if not has_work() or self.must_stop():
                return
            ideal = size * min(_CHUNK_SECONDS, self.remaining) / max(time.monotonic() - start, 1e-6)
            size = int(max(1, min(hosts.from_all([ideal]).min(), size * _CHUNK_GROWTH, largest)))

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
