"""What is kept of one design's run over time: its notable solves, and a row for each report time.

A solve is notable if some junction, link or tank has its lowest or its highest value in it. So
their number is bounded by the size of the network, however long the run.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.kernels.scoring import Margins
from jaxpipe.evaluation.period.exact import RunEnd, Solves, run_exactly
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.status import SHUT
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.instant import Instant
from jaxpipe.problem.problem import Problem

_MOST_UNSIFTED = 512  # solves that wait before the notable ones are picked out
_RECORDS_REMEMBERED = 32


class Reported(NamedTuple):
    """A row for each report time."""

    time: np.ndarray  # (times,) s
    level: np.ndarray  # (times, tanks) m
    # The lowest at any junction with a demand, from this time until the next. It is -inf if one is
    # cut off, and inf if none has a demand.
    lowest_pressure: np.ndarray  # (times,) m
    lowest_at: np.ndarray  # (times,) that junction's number


class Switching(NamedTuple):
    """A row for time 0, and for each solve at which a pump has started or stopped."""

    time: np.ndarray  # (rows,) s
    is_running: np.ndarray  # (rows, the solver's pumps)


@dataclass(frozen=True, eq=False)
class Record:
    """One design in one load case. The solves are None if not even the first converged."""

    end: RunEnd  # without the axis of designs
    notable: Solves | None  # in the order of time, with the first and the last
    reported: Reported
    switching: Switching
    solves: int
    seconds: float  # that it took to run


class _Key(NamedTuple):
    design: tuple[int, ...]
    case: int
    is_estimate: bool


def record_of(
    problem: Problem, design: Sequence[int], case: int, *, may_hurry: bool = False
) -> Record:
    """Run one design, given as option numbers. The last few records of runs are remembered.

    With `may_hurry`, a run of very many steps gives only an estimate, as in the fast model.
    """
    design = tuple(map(int, design))
    remembered = _remembered(problem)
    record = remembered.get(_Key(design, case, is_estimate=False))
    if may_hurry:
        record = record or remembered.get(_Key(design, case, is_estimate=True))
    if record:
        return record
    designs = np.array([design], int).reshape(1, -1)
    return _run_and_record(problem, designs, case, may_hurry=may_hurry)[0]


def margins_of_runs(problem: Problem, designs: np.ndarray, case: int) -> Margins:
    """The margins (1, n) of a tile of designs (n, variables) in one load case.

    A run may take many thousands of solves. So one that has been recorded is not taken again, and
    the first of the others is recorded, since its history is often wanted next.
    """
    remembered = _remembered(problem)
    keys = [_Key(tuple(design), case, is_estimate=False) for design in designs.tolist()]
    margins = {key: remembered[key].end.margins for key in keys if key in remembered}
    if new := [row for row, key in enumerate(keys) if key not in margins]:
        _, end = _run_and_record(problem, designs[new], case, may_hurry=False)
        for place, row in enumerate(new):
            margins[keys[row]] = jax.tree.map(itemgetter(place), end.margins)
    return jax.tree.map(lambda *values: np.array([values]), *(margins[key] for key in keys))


def _remembered(problem: Problem) -> dict[_Key, Record]:
    preparation = prepare(problem)
    return preparation.cached(("records", id(preparation.model(exact=True))), dict)


def _run_and_record(
    problem: Problem, designs: np.ndarray, case: int, *, may_hurry: bool
) -> tuple[Record, RunEnd]:
    """As `record_in` the problem's own model. The record is remembered."""
    preparation = prepare(problem)
    model = preparation.model(exact=True)
    record, end = record_in(
        problem, preparation.hurried(model) if may_hurry else model, designs, case
    )

    if problem.load_cases[case].period:  # an instant is quicker to solve again
        remembered = _remembered(problem)
        is_estimate = may_hurry and int(record.end.margins.status) != Status.CONVERGED
        remembered[_Key(tuple(designs[0].tolist()), case, is_estimate)] = record
        if len(remembered) > _RECORDS_REMEMBERED:
            del remembered[next(iter(remembered))]
    return record, end


def record_in(
    problem: Problem, model: Model, designs: np.ndarray, case: int
) -> tuple[Record, RunEnd]:
    """The record of the first of a tile of designs, and how the runs of all ended."""
    preparation = prepare(problem)
    recorder = _Recorder(preparation.numbering, keeps_slowest="min_velocity" in preparation.limits)
    end = run_exactly(model, designs, case, recorder.add)
    return recorder.finish(jax.tree.map(lambda array: array[..., 0], end)), end


def pressures_in(numbering: Numbering, solves: Solves) -> np.ndarray:
    """The junctions' pressures (solves, junctions) in m; -inf where a demand is cut off."""
    elevation = np.array([junction.elevation for junction in numbering.network.junctions])
    is_cut_off = ~solves.supplied & (solves.demands != 0)
    return np.where(is_cut_off, -np.inf, solves.head + numbering.datum - elevation)


def state_in(problem: Problem, first: Instant, solve: Solves) -> Instant:
    """The network's state in one solve of a run that began in the state `first`."""
    preparation = prepare(problem)
    numbering = preparation.numbering
    assert preparation.modes
    links = list(first.links)
    for name, place in numbering.equipment_place.items():
        links[numbering.network.link_index[name]] = preparation.modes.links[solve.mode[place]]
    return replace(
        first,
        demands=solve.demands,
        source_heads=solve.source_head + numbering.datum,
        levels=solve.level,
        links=tuple(links),
        needing_supply=(),  # they may be shut off for a while
    )


class _Recorder:
    """Takes a run's solves, a few at a time."""

    def __init__(self, numbering: Numbering, *, keeps_slowest: bool) -> None:
        self._keeps_slowest = keeps_slowest
        self._began = time.monotonic()
        self._numbering = numbering
        self._pumps = [numbering.equipment_place[pump.id] for pump in numbering.pumps]
        self._solves: list[Solves] = []
        self._unsifted = 0
        self._count = 0
        self._report_times: list[int] = []
        self._levels: list[np.ndarray] = []
        self._lowest: list[tuple[float, int]] = []
        self._switch_times: list[int] = []
        self._running: list[list[bool]] = []

    def add(self, solves: Solves) -> None:
        self._count += len(solves.time)
        self._add_to_report(solves)
        is_running = (solves.status[:, self._pumps] > SHUT).tolist()
        for when, running in zip(solves.time.tolist(), is_running, strict=True):
            if [running] != self._running[-1:]:
                self._switch_times.append(when)
                self._running.append(running)

        self._solves.append(solves)
        self._unsifted += len(solves.time)
        if self._unsifted > _MOST_UNSIFTED:
            self._sift()

    def _add_to_report(self, solves: Solves) -> None:
        pressures = np.where(solves.demands > 0, pressures_in(self._numbering, solves), np.inf)
        lowest = zip(pressures.min(axis=1).tolist(), pressures.argmin(axis=1).tolist(), strict=True)
        for when, level, own in zip(solves.time.tolist(), solves.level, lowest, strict=True):
            if when % self._numbering.network.report_step == 0:
                self._report_times.append(when)
                self._levels.append(level.copy())
                self._lowest.append(own)
            self._lowest[-1] = min(self._lowest[-1], own)

    def _sift(self) -> None:
        solves = Solves.joined(self._solves)
        later_levels = solves.level[min(1, len(solves.time) - 1) :]
        first_later = len(solves.time) - len(later_levels)
        notable = [
            [0, len(solves.time) - 1, solves.demands.sum(axis=1).argmax()],
            pressures_in(self._numbering, solves).argmin(axis=0),
            solves.head.argmax(axis=0),
            solves.velocity.argmax(axis=0),
            solves.equipment_flow[:, self._pumps].argmax(axis=0),
            (solves.status == SHUT).argmax(axis=0),
            solves.status.argmax(axis=0),
            first_later + later_levels.argmin(axis=0),
            first_later + later_levels.argmax(axis=0),
            solves.inflow.argmin(axis=0),
            solves.inflow.argmax(axis=0),
        ]
        if self._keeps_slowest:
            notable.append(np.where(solves.closed, np.inf, solves.velocity).argmin(axis=0))
        self._solves = [solves.pick(np.unique(np.concatenate(notable)))]
        self._unsifted = 0

    def finish(self, end: RunEnd) -> Record:
        if self._solves:
            self._sift()
        times = len(self._report_times)
        reported = Reported(
            time=np.array(self._report_times, int),
            level=np.reshape(self._levels, (times, len(self._numbering.network.tanks))),
            lowest_pressure=np.array([pressure for pressure, _ in self._lowest], float),
            lowest_at=np.array([junction for _, junction in self._lowest], int),
        )
        switching = Switching(
            time=np.array(self._switch_times, int),
            is_running=np.array(self._running, bool).reshape(len(self._running), len(self._pumps)),
        )
        return Record(
            end=end,
            notable=self._solves[0] if self._solves else None,
            reported=reported,
            switching=switching,
            solves=self._count,
            seconds=time.monotonic() - self._began,
        )
