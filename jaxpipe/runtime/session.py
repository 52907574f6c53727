"""The one driver of every search: work goes to the device in chunks of a fraction of a second.

Between chunks it reports progress, looks at the clock and at Ctrl-C, and saves checkpoints. No
search lets the size of a chunk change its result. On several hosts, all agree on each size and on
stopping.
"""

import math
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
Stop = Literal["finished", "time limit", "interrupted"]  # why a search ended

_CHUNK_SECONDS = 0.2  # what a chunk should take
_CHUNK_GROWTH = 8  # a chunk is at most this many times the one before
_SHORTEST_CHUNK_SECONDS = 1e-6  # a coarse clock may show no time at all

# The time between saves is a multiple of what a save takes, within these bounds.
_WORK_PER_SAVE = 50
_LEAST_SECONDS_BETWEEN_SAVES = 1.0
_MOST_SECONDS_BETWEEN_SAVES = 5.0

# The session's own arrays in a checkpoint. The names belong to the checkpoint format.
_EVALUATIONS_KEY = "session/evaluations"
_SECONDS_KEY = "session/seconds"


@dataclass(frozen=True)
class Progress:
    """How far a search has come."""

    fraction: float  # of the work, from 0 to 1
    evaluations: int  # designs solved so far
    best_cost: float | None  # of a feasible design; None until there is one


ProgressCallback = Callable[[Progress], None]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, or SIGTERM with a checkpoint, stopped a search. `result` is the best it had found."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


class Session:
    """One run of a search: its clock, its count of evaluations, its saved state and why it stopped.

    A search opens it with `with`, compiles under `preparing`, and then loops over `chunks` or
    `turns`, or asks `must_stop` itself. Within the `with`, the first Ctrl-C asks the search to
    stop, and the second stops it at once. `time_limit` is in seconds.

    The search keeps two attributes up to date, which are saved within `must_stop` (so after a chunk
    or a turn) and at the end:
    - `state`, the arrays that it needs to go on. At first it is empty, unless `resumed`.
    - `evaluations`, how many designs it has solved.

    On several hosts, `elapsed`, `remaining` and `stopped` are the same in every process, and
    change only within `must_stop`.
    """

    def __init__(
        self,
        time_limit: float | None,
        progress: ProgressCallback | None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        if time_limit is not None and not time_limit >= 0:  # written so as to refuse NaN too
            raise InputError(f"the time limit must be zero or more seconds, not {time_limit}.")
        self.started = time.monotonic()
        self.time_limit = time_limit
        self.stopped: Stop = "finished"  # until something stops the search early
        self._progress = progress
        self._preparing_seconds = 0.0

        self.state: dict[str, np.ndarray] = checkpoint.load() if checkpoint else {}
        self.resumed = bool(self.state)
        self.evaluations = int(self.state.pop(_EVALUATIONS_KEY, 0))
        self._earlier_seconds = float(self.state.pop(_SECONDS_KEY, 0))
        self._checkpoint = checkpoint
        self._next_save_time = 0.0  # so the first chance is taken

        self._replaced_handlers: dict[signal.Signals, Any] = {}
        self._was_signalled = False

        self._on_several_hosts = hosts.is_shared()
        self._agreed_elapsed = 0.0
        if self._on_several_hosts:
            self._agree_on_time_limit()

    # Ctrl-C and SIGTERM

    def __enter__(self) -> "Session":
        if threading.current_thread() is not threading.main_thread():
            return self  # no other thread may handle signals
        default_handlers: dict[signal.Signals, Any] = {signal.SIGINT: signal.default_int_handler}
        if self._checkpoint:
            default_handlers[signal.SIGTERM] = signal.SIG_DFL
        for number, default in default_handlers.items():
            if signal.getsignal(number) is default:  # a caller's own handler stays
                self._replaced_handlers[number] = default
                signal.signal(number, self._on_signal)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        try:
            if error is None:  # an error may have left the state half updated
                self._save()
        finally:
            for number, handler in self._replaced_handlers.items():
                signal.signal(number, handler)

    @contextmanager
    def handing_over_signals(self) -> Iterator[None]:
        """Leave Ctrl-C and SIGTERM to a session that is opened within the block."""
        for number, handler in self._replaced_handlers.items():
            signal.signal(number, handler)
        try:
            yield
        finally:
            for number in self._replaced_handlers:
                signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, _frame: object) -> None:
        """Ask the search to stop when it next looks."""
        self._was_signalled = True
        if not self._on_several_hosts:  # those stop together, in `_agree_on_stopping`
            self.stopped = "interrupted"
        # A second Ctrl-C stops at once. A second SIGTERM must not: a scheduler may send several.
        if number == signal.SIGINT:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    # The clock

    @property
    def elapsed(self) -> float:
        """The seconds since this session began, all of which count towards its time limit."""
        if self._on_several_hosts:
            return self._agreed_elapsed
        return time.monotonic() - self.started

    @property
    def remaining(self) -> float:
        """The seconds until the time limit: never negative, and infinite if there is no limit."""
        if self.time_limit is None:
            return math.inf
        return max(self.time_limit - self.elapsed, 0.0)

    @property
    def seconds(self) -> float:
        """The time that a result reports: without preparation, and with the runs resumed from."""
        return time.monotonic() - self.started - self._preparing_seconds + self._earlier_seconds

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """Leave the block's time out of `seconds`. It is for building tables and for compiling."""
        start = time.monotonic()
        yield
        hosts.exchange(b"")  # waiting for the slowest host is preparation too
        self._preparing_seconds += time.monotonic() - start

    def count_as_work(self, seconds: float) -> None:
        """Count this much of the time spent in `preparing` towards `seconds` after all."""
        self._preparing_seconds -= seconds

    # The search's loop

    def chunks(self, has_work: Callable[[], bool], largest: int) -> Iterator[int]:
        """Yield how many steps to take next, up to `largest`, until the work or the time runs out.

        A new search's first chunk always runs, so that it has a result.
        """
        if self.resumed and not has_work():
            return
        size = 1
        while True:
            start = time.monotonic()
            yield size
            if not has_work() or self.must_stop():
                return
            seconds_wanted = min(_CHUNK_SECONDS, self.remaining)
            seconds_taken = max(time.monotonic() - start, _SHORTEST_CHUNK_SECONDS)
            own_ideal = size * seconds_wanted / seconds_taken
            ideal = hosts.from_all([own_ideal]).min()  # that of the slowest host
            size = max(1, int(min(ideal, size * _CHUNK_GROWTH, largest)))

    def turns(self, steps: Iterable[T]) -> Iterator[T]:
        """Yield the steps of work that comes in short steps of its own, for as long as time lasts.

        The first always runs, so that the search has a result.
        """
        for step in steps:
            yield step
            if self.must_stop():
                return

    def must_stop(self) -> bool:
        """Whether the time is up or the search was interrupted. It also saves, when that is due.

        Ask only while there is work left: a true answer is recorded in `stopped` as the reason.
        """
        if self._on_several_hosts:
            self._agree_on_stopping()
        if self.stopped == "finished" and self.remaining == 0:
            self.stopped = "time limit"
        if self.stopped != "finished" or time.monotonic() >= self._next_save_time:
            self._save()
        return self.stopped != "finished"

    def report(self, fraction: float, best_cost: float) -> None:
        """Tell the caller how much of the work is done, or of the time if that is more.

        `best_cost` is that of the best feasible design, and infinite while there is none.
        """
        if not self._progress:
            return
        fraction_of_time = self.elapsed / self.time_limit if self.time_limit else 0.0
        now = Progress(
            fraction=min(max(fraction, fraction_of_time), 1.0),
            evaluations=self.evaluations,
            best_cost=float(best_cost) if best_cost < math.inf else None,
        )
        self._progress(now)

    def _save(self) -> None:
        """Write the checkpoint, if there is one and any state, and set the time of the next."""
        if not self._checkpoint or not self.state:
            return
        start = time.monotonic()
        counters = {
            _EVALUATIONS_KEY: np.array(self.evaluations, dtype=np.int64),
            _SECONDS_KEY: np.array(self.seconds),
        }
        self._checkpoint.save(self.state | counters)
        end = time.monotonic()
        pause = max(_WORK_PER_SAVE * (end - start), _LEAST_SECONDS_BETWEEN_SAVES)
        self._next_save_time = end + min(pause, _MOST_SECONDS_BETWEEN_SAVES)

    # Several hosts

    def _agree_on_time_limit(self) -> None:
        """Take the least time that any process has left as the limit of all."""
        own_limit = math.inf if self.time_limit is None else self.time_limit
        own_remaining = max(own_limit - (time.monotonic() - self.started), 0.0)
        shortest = float(hosts.from_all([own_remaining]).min())
        self.time_limit = shortest if shortest < math.inf else None

    def _agree_on_stopping(self) -> None:
        """Take the latest clock of any process, and a signal to any process, as those of all."""
        own_elapsed = time.monotonic() - self.started
        by_process = hosts.from_all([self._was_signalled, own_elapsed, self.evaluations])
        signalled, elapsed, evaluations = by_process.T
        if evaluations.min() != evaluations.max():
            raise hosts.JobLost(
                "the processes no longer agree on the work done. Are the hosts of one kind?"
            )
        self._agreed_elapsed = float(elapsed.max())
        if signalled.any():
            self.stopped = "interrupted"
