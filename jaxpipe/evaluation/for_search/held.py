"""A few instants of one design's runs over time, held as plain load cases for a search to work on.

At a held instant the demands, the tanks' levels and the links' modes are those that the design had.
The limits are moved so that each margin of that design is what it is over the whole run, and a
limit on each tank's inflow stands in for those on its level. All this only guides: the farther a
candidate is from the design, the less it says, and only a whole run gives a verdict.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.kernels.margins import CHECKS
from jaxpipe.evaluation.period.exact import Solves
from jaxpipe.evaluation.period.extremes import margins_in, slack_by_solve
from jaxpipe.evaluation.period.record import Record, record_of, state_in
from jaxpipe.evaluation.prepared.model import Cases, InflowLimit, Model, Scenarios
from jaxpipe.evaluation.prepared.preparation import prepare, with_cases
from jaxpipe.hydraulics.builders.loads import build_loads
from jaxpipe.hydraulics.builders.timeline import volume_at
from jaxpipe.network.instant import Instant
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

_INSTANTS_PER_RUN = 8
_FEWEST_PER_RUN = 4  # where several runs share the room
_MOST_INSTANTS = 64
_MOST_PER_TILE = 16

_NEAR_ITS_WORST = 2.0  # m; an instant stands for a junction whose head is within about this of it
_GUARD = (
    0.002  # m by which the limits on heads are tightened, unless the design is nearer than that
)
_MOST_TIGHTENING = 3.0  # of a pipe's limit, where no held instant has much of its flow
_FELT_SHARE = 0.5  # of a lasting change of inflow that shows in a level; controls make up the rest
_LEAST_LEVEL_SLACK = 0.05  # m; with none at all, no move would seem to hold
_NO_LIMIT = 1e6  # m of slack


class Held(NamedTuple):
    """Held instants. The arrays of `cases` are (rows, instants), and the rest go by instant too."""

    cases: Cases
    load_case: np.ndarray  # the one that each belongs to
    states: list[Instant]
    is_peak: np.ndarray  # it is its load case's instant of the highest demand


def room_for_instants(problem: Problem) -> int:
    """How many instants a search holds: a power of two, so that they fill its tiles."""
    runs = sum(case.period is not None for case in problem.load_cases)
    wanted = _INSTANTS_PER_RUN * min(runs, 2) + len(problem.load_cases) - runs
    return min(1 << (wanted - 1).bit_length(), _MOST_INSTANTS)


def instants_per_tile(problem: Problem) -> int:
    return min(room_for_instants(problem), _MOST_PER_TILE)


def held_model(model: Model, held: Held, *, per_tile: int) -> Model:
    """The fast model with these instants as its cases."""
    groups = np.asarray(len(held.states) // per_tile, np.int32)
    groups_solved = to_device(groups, np.int32) if groups > 1 else None
    return replace(with_cases(model, held.cases, per_tile), groups_solved=groups_solved)


def hold_instants(problem: Problem, design: Sequence[int], load_cases: Sequence[int]) -> Held:
    """Hold a design's instants in as many of these load cases, the first first, as there is room.

    The design is given as option numbers.
    """
    room = room_for_instants(problem)
    instants = [case for case in load_cases if not problem.load_cases[case].period]
    runs = [case for case in load_cases if problem.load_cases[case].period]
    instants = instants[: room - _INSTANTS_PER_RUN * min(len(runs), 2)]
    runs = runs[: (room - len(instants)) // _FEWEST_PER_RUN]

    parts = [_first_instant(problem, case) for case in instants]
    for case in runs:
        record = record_of(problem, design, case, may_hurry=True)
        count = (room - len(instants)) // len(runs)
        parts.append(_of_run(problem, case, record, count))

    load_case = np.concatenate([part.load_case for part in parts])
    columns = np.resize(np.arange(len(load_case)), room)
    states = [state for part in parts for state in part.states]
    states = [states[column] for column in columns]
    cases = jax.tree.map(lambda *rows: np.hstack(rows)[:, columns], *(part.cases for part in parts))
    loads = build_loads(replace(prepare(problem).numbering, states=states), tolerance=0)
    return Held(
        cases=cases._replace(loads=loads._replace(tolerance=cases.loads.tolerance)),
        load_case=load_case[columns],
        states=states,
        is_peak=np.concatenate([part.is_peak for part in parts])[columns],
    )


def _first_instant(problem: Problem, case: int, copies: int = 1) -> Held:
    """A load case at its start, with its limits as they are and none on the tanks."""
    load_case = np.full(copies, case)
    cases = prepare(problem).cases_of(Scenarios(load_case), exact=False)
    ones = np.ones((len(problem.network.tanks), copies))
    no_limit = InflowLimit(least=-_NO_LIMIT * ones, metres_per_flow=ones) if ones.size else None
    return Held(
        cases=cases._replace(run=None, run_limits={}, inflow_limit=no_limit),
        load_case=load_case,
        states=[problem.load_cases[case].state] * copies,
        is_peak=np.ones(copies, bool),
    )


def _of_run(problem: Problem, case: int, record: Record, count: int) -> Held:
    """Up to `count` instants of one run. The loads in its `cases` are still those of time 0."""
    solves = record.notable
    if solves is None:
        return _first_instant(problem, case)
    peak = int(solves.demands.sum(axis=1).argmax())
    slack = slack_by_solve(prepare(problem).numbering, record, problem.load_cases[case])
    first = _first_instant(problem, case)
    likeness = _likeness_to_worst(problem, solves, first.cases)
    chosen = _most_telling(likeness, count, first=[peak, int(slack.argmin())])

    held = _first_instant(problem, case, copies=len(chosen))
    limits = {
        name: _tightened(name, bounds, solves, chosen) for name, bounds in held.cases.limits.items()
    }
    inflow_limit = None
    if problem.network.tanks:
        inflow_limit = _inflow_limit(problem, case, record, solves.inflow[chosen].T)
    is_peak = np.array(chosen) == peak
    extras = held.cases.extras
    if extras.is_ruling is not None:
        extras = extras._replace(is_ruling=extras.is_ruling & is_peak)
    if extras.well_demands is not None:
        extras = extras._replace(well_demands=np.minimum(solves.demands[chosen].T, 0))
    return held._replace(
        cases=held.cases._replace(limits=limits, inflow_limit=inflow_limit, extras=extras),
        states=[
            state_in(problem, problem.load_cases[case].state, solves.pick(row)) for row in chosen
        ],
        is_peak=is_peak,
    )


def _likeness_to_worst(problem: Problem, solves: Solves, cases: Cases) -> np.ndarray:
    """How well each solve stands for each place (solves, places), times that place's weight.

    The pipes, the junctions and the tanks each weigh 1 in all.
    """
    flow = abs(solves.flow)
    lengths = np.array([problem.network.pipes[link].length for link in prepare(problem).links])
    parts = [((flow / (flow.max(axis=0) + 1e-9)) ** 2, lengths * np.sqrt(flow.max(axis=0)))]
    for name in ("floor", "delivery", "ceiling"):
        if name in cases.limits:
            is_limited = np.isfinite(cases.limits[name][:, 0])
            margins = (CHECKS[name].sign * (solves.head - cases.limits[name].T))[:, is_limited]
            worst = margins.min(axis=0)
            nearness = 1 / (_NEAR_ITS_WORST + np.maximum(worst, 0))
            parts.append((np.exp((worst - margins) / _NEAR_ITS_WORST), nearness**2))
    filling = np.maximum(solves.inflow, 0)
    parts.append((filling / (filling.max(axis=0) + 1e-9), np.ones(filling.shape[1])))
    return np.hstack([likeness * weights / (weights.sum() + 1e-30) for likeness, weights in parts])


def _most_telling(likeness: np.ndarray, count: int, *, first: list[int]) -> list[int]:
    """The `first` solves, and then one by one those that add most for the places, up to `count`."""
    chosen = list(dict.fromkeys(first))
    while len(chosen) < min(count, len(likeness)):
        gains = np.maximum(likeness - likeness[chosen].max(axis=0), 0).sum(axis=1)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
    return chosen


def _tightened(name: str, bounds: np.ndarray, solves: Solves, chosen: list[int]) -> np.ndarray:
    """A check's array (places, instants), with each place's worst margin at its worst instant."""
    check = CHECKS[name]
    reading = {"head": solves.head, "velocity": solves.velocity, "loss": solves.loss}[check.reads]
    danger = -check.sign * reading
    places = np.arange(danger.shape[1])
    worst_held = danger[chosen].argmax(axis=0)
    held = danger[chosen].max(axis=0)
    whole = danger.max(axis=0)

    bounds = bounds.copy()
    if check.reads == "head":
        margin = -check.sign * bounds[:, 0] - whole
        bounds[places, worst_held] += check.sign * (whole - held + np.clip(margin / 2, 0, _GUARD))
    else:  # the array holds 1 / bound
        bounds[places, worst_held] *= np.clip(whole / (held + 1e-30), 1, _MOST_TIGHTENING)
    return bounds


def _inflow_limit(problem: Problem, case: int, record: Record, inflow: np.ndarray) -> InflowLimit:
    """Let each tank's inflow (tanks, instants) fall by as much as its levels have to spare."""
    load_case = problem.load_cases[case]
    assert load_case.period
    numbering = prepare(problem).numbering
    margins = [margins_in(numbering, record, load_case, name) for name in ("min_level", "refill")]
    slack = np.vstack(margins).min(axis=0, initial=_NO_LIMIT)[:, None]
    slack = np.where(slack < 0, slack, np.maximum(slack, _LEAST_LEVEL_SLACK))
    slack = np.where(inflow == 0, _NO_LIMIT, slack)  # a tank that is shut off stays so

    areas = [
        (volume_at(tank, tank.max_level) + 1e-9) / (tank.max_level - tank.min_level + 1e-9)
        for tank in problem.network.tanks
    ]
    per_flow = _FELT_SHARE * max(load_case.period.duration, 1) / np.array(areas)[:, None]
    return InflowLimit(
        least=inflow - slack / per_flow, metres_per_flow=np.broadcast_to(per_flow, inflow.shape)
    )
