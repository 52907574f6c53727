"""The worst value that each limit meets at each place in one design's run, and when."""

from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.kernels.margins import METRES_PER_RATIO
from jaxpipe.evaluation.period.record import Record, pressures_in
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.limits import LIMIT_KINDS, LimitKind


class Readings(NamedTuple):
    """What one kind of limit bounds, in a run's notable solves."""

    values: np.ndarray  # (solves, places); NaN where the limit cannot apply
    rows: np.ndarray  # (places,) of their bounds; a duplicate has those of its pipe


def readings(numbering: Numbering, record: Record, kind: LimitKind) -> Readings:
    """The places are the junctions, the tanks, or the solver's own pipes or pumps."""
    solves = record.notable
    assert solves
    network = numbering.network
    if kind.element == "pipe":
        rows = np.array([slot.link for slot in numbering.pipes], int)
        if kind.quantity == "velocity":
            return Readings(
                np.where(solves.closed & (kind.side == "min"), np.nan, solves.velocity), rows
            )
        lengths = np.array([network.pipes[row].length for row in rows])
        return Readings(1000 * solves.loss / lengths, rows)

    is_last = (solves.time == solves.time[-1])[:, None]
    if kind.element == "pump":
        rows = np.flatnonzero([pump.id in numbering.equipment_place for pump in network.pumps])
        return Readings(np.where(is_last, record.end.usage.starts, np.nan), rows)

    if kind.element == "tank":
        applies = is_last if kind.name == "refill" else solves.time[:, None] > 0
        values = np.where(applies, solves.level, np.nan)
    else:
        pressures = pressures_in(numbering, solves)
        applies = np.isfinite(pressures) & numbering.connected & record.end.checked
        values = pressures if kind.quantity == "pressure" else solves.head + numbering.datum
        values = np.where(applies, values, np.nan)
    return Readings(values, rows=np.arange(values.shape[1]))


def margins_in(numbering: Numbering, record: Record, case: LoadCase, name: str) -> np.ndarray:
    """One kind of limit's margins (solves, places) in metres; infinite where it does not apply."""
    kind = LIMIT_KINDS[name]
    values, rows = readings(numbering, record, kind)
    bounds = case.limits[name][rows]
    applies = np.isfinite(values) & np.isfinite(bounds)
    bounds = np.where(np.isfinite(bounds), bounds, 1)
    margins = values - bounds if kind.side == "min" else bounds - values
    if kind.element == "pipe":
        margins *= METRES_PER_RATIO / bounds
    return np.where(applies, margins, np.inf)


def slack_by_solve(numbering: Numbering, record: Record, case: LoadCase) -> np.ndarray:
    """The smallest margin (solves,) at any junction or pipe; infinite if none has a limit."""
    names = [name for name, kind in LIMIT_KINDS.items() if not kind.needs_time]
    margins = [margins_in(numbering, record, case, name) for name in names]
    return np.hstack(margins).min(axis=1, initial=np.inf)


def tightest_solve(numbering: Numbering, record: Record, case: LoadCase) -> int:
    """Which notable solve to show: the first to cut a demand off, or else that of the least slack.

    Without limits at junctions or pipes, it is that of the lowest pressure.
    """
    assert record.notable
    pressures = pressures_in(numbering, record.notable)
    lowest = np.where(numbering.connected & record.end.checked, pressures, np.inf).min(axis=1)
    slack = slack_by_solve(numbering, record, case)
    goes_by_pressure = np.isneginf(lowest).any() or np.isinf(slack).all()
    return int(lowest.argmin() if goes_by_pressure else slack.argmin())
