"""How `design` and `pareto` keep to their time limit and their budget of evaluations."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from jaxpipe.runtime import hosts
from jaxpipe.runtime.session import Session

GRACE = 1.0  # seconds past the time limit in which work may be finished

_WORK_PER_CALL = 1 << 22  # lanes times cases times links, on one device
_LEAST_COMPILING = 1.0  # seconds; a program that was cached says little of the next
_WALKS, _WALKS_AND_SEEDS = 1.5, 3.0  # times as long to compile as the float64 solve


class Budgeted(Protocol):
    session: Session

    @property
    def left(self) -> float: ...

    def can_go_on(self) -> bool: ...


def spans(search: Budgeted, steps: int, lanes: int, work: int) -> Iterator[np.ndarray]:
    """The steps in short runs, while time and budget last. A step solves `lanes` designs, and is so much `work`."""
    taken = 0
    while taken < steps and search.can_go_on():
        count = int(min(max(1, _WORK_PER_CALL // work), steps - taken, search.left / lanes - 1))
        yield np.array([taken, taken + count], np.int32)
        taken += count
        search.session.evaluations += count * lanes


def has_room(session: Session, first_compilation: float) -> tuple[bool, bool]:
    """Whether there is time to compile the discrete search, and whether for the gradient solves as well.

    If there is not, the time limit has stopped the search.
    """
    unit = max(float(hosts.from_all([first_compilation]).max()), _LEAST_COMPILING)
    if session.must_stop():
        return False, False
    if _WALKS * unit > session.remaining + GRACE:
        session.stopped = "time limit"
        return False, False
    return True, _WALKS_AND_SEEDS * unit < session.remaining
