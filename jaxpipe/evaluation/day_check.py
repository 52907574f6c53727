"""How a design that was judged only at instants fares over a day of a network that changes."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.period.exact import only_a_few_runs
from jaxpipe.evaluation.period.record import Record, pressures_in, record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.model import Network
from jaxpipe.network.over_time import changes_with_time
from jaxpipe.problem.limits import DRY_DEPTH, Limits
from jaxpipe.problem.parts import Case
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import DAY, hours_and_minutes
from jaxpipe.reading.faults import Faults, InputError, InputWarning, listed


class PressureAt(NamedTuple):
    """A junction's pressure at one time of the day."""

    junction: str
    time: int  # s since the start
    pressure: float  # m; -inf if its demand is cut off
    required: float  # m; -inf if it has no minimum


@dataclass(frozen=True)
class DayCheck:
    """What 24 hours of the network's own demands do to a design, and that in words."""

    words: str
    holds: bool  # every minimum pressure and head is met, and no tank runs dry
    lowest: PressureAt | None = None  # at a junction with a demand
    tightest: PressureAt | None = None  # the farthest below its minimum, or the least above
    dry_tanks: tuple[str, ...] = ()


_LEAST_TIME_TO_SPARE = 45  # s; under a shorter limit, the check comes after it

_OPENING = "only instants were checked, but the network changes with time."
_REMEDY = 'To design for the day, add a [[cases]] table with duration = "24:00".'


def needs_day_check(problem: Problem) -> bool:
    """Whether a problem checks only instants of a network that changes with time."""
    return not problem.runs_over_time and changes_with_time(problem.network)


def check_day(problem: Problem, design: Sequence[int]) -> DayCheck | None:
    """Run a design over a day, and warn of what it meets, if the problem needs that."""
    if not needs_day_check(problem):
        return None
    try:
        check = _run_day(_day_of(problem), design)
    except InputError as error:
        check = DayCheck(f"{_OPENING} It cannot be run for a day: {error.faults[0]}", holds=False)
    Faults().warn(check.words)
    return check


def warm_up_day_check(problem: Problem, seconds_left: float) -> None:
    """Compile `check_day` ahead, if a search that uses all its time can spare some for that."""
    if needs_day_check(problem) and _LEAST_TIME_TO_SPARE <= seconds_left < math.inf:
        with suppress(InputError):  # `check_day` will tell of it
            day = _day_of(problem)
            with only_a_few_runs(day):
                warm_up(day)


def _day_of(problem: Problem) -> Problem:
    return prepare(problem).cached("day", lambda: _make_day(problem))


def _make_day(problem: Problem) -> Problem:
    """The problem for a day, under the minima of its first case that has no fire or burst."""
    plain = [case for case in problem.cases if not (case.fire_flow or case.each_closed)]
    limits = problem.limits | plain[0].limits if plain else problem.limits
    minima = Limits(
        min_pressure=limits.min_pressure,
        min_pressure_at=limits.min_pressure_at,
        min_head=limits.min_head,
        min_head_at=limits.min_head_at,
        min_delivery=limits.min_delivery,
        min_delivery_at=limits.min_delivery_at,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the user's own problem gave these
        return Problem(problem.network, problem.decisions, minima, [Case(duration=DAY)])


def _run_day(day: Problem, design: Sequence[int]) -> DayCheck:
    network = day.network
    with only_a_few_runs(day):
        record = record_of(day, design, case=0, may_hurry=True)
    if not record.notable or record.end.time < DAY:
        stop = hours_and_minutes(record.end.time)
        cause = (
            "takes too many steps" if record.end.margins.status == Status.STEP_LIMIT else "fails"
        )
        return DayCheck(f"{_OPENING} A run of 24 h {cause} at {stop}. {_REMEDY}", holds=False)

    lowest, tightest = _worst_pressures(day, record)
    levels = record.notable.level[1:].min(axis=0, initial=np.inf)
    dry_tanks = [
        tank.id
        for tank, level in zip(network.tanks, levels, strict=True)
        if level < tank.min_level + DRY_DEPTH
    ]
    falls_short = tightest is not None and tightest.pressure < tightest.required
    is_cut_off = record.end.margins.status == Status.CUT_OFF

    sentences = [_OPENING]
    if lowest:
        sentences.append(f"Over 24 h, the best design's {_lowest_in_words(network, lowest)}")
    if tightest and falls_short and not is_cut_off:
        shortfall = _pressure(network, tightest.required - tightest.pressure)
        sentences.append(f"It falls {shortfall} short of the minimum {_place(tightest)}.")
    if dry_tanks:
        sentences.append(f"These tanks run dry: {listed(dry_tanks)}.")
    if record.end.margins.status == Status.STEP_LIMIT:
        sentences.append("That is an estimate, since the run takes very many short steps.")
    return DayCheck(
        words=" ".join([*sentences, _REMEDY]),
        holds=not (falls_short or is_cut_off or dry_tanks),
        lowest=lowest,
        tightest=tightest,
        dry_tanks=tuple(dry_tanks),
    )


def _worst_pressures(day: Problem, record: Record) -> tuple[PressureAt | None, PressureAt | None]:
    """The lowest pressure at a junction with a demand, and that of the least margin."""
    solves = record.notable
    assert solves
    network = day.network
    numbering = prepare(day).numbering
    (case,) = day.load_cases
    elevation = np.array([junction.elevation for junction in network.junctions])
    required = np.maximum(case.limits["min_pressure"], case.limits["min_head"] - elevation)
    required = np.maximum(required, case.limits["min_delivery"])
    pressures = pressures_in(numbering, solves)
    is_checked = (numbering.connected & record.end.checked) | np.isneginf(pressures)

    def least(values: np.ndarray, where: np.ndarray) -> PressureAt | None:
        if not where.any():
            return None
        solve, row = np.unravel_index(np.where(where, values, np.inf).argmin(), values.shape)
        return PressureAt(
            junction=network.junctions[int(row)].id,
            time=int(solves.time[solve]),
            pressure=float(pressures[solve, row]),
            required=float(required[row]),
        )

    is_limited = np.isfinite(required)
    margins = pressures - np.where(is_limited, required, 0)
    is_customer = (solves.demands > 0).any(axis=0)
    return least(pressures, is_checked & is_customer), least(margins, is_checked & is_limited)


def _lowest_in_words(network: Network, lowest: PressureAt) -> str:
    if lowest.pressure == -np.inf:
        return f"supply fails: the demand is cut off {_place(lowest)}."
    return (
        f"lowest pressure at a demand is {_pressure(network, lowest.pressure)}, {_place(lowest)}."
    )


def _place(where: PressureAt) -> str:
    return f"at junction {where.junction} at {hours_and_minutes(where.time)}"


def _pressure(network: Network, metres: float) -> str:
    return f"{metres / network.units.pressure:.2f} {network.units.pressure_name}"
